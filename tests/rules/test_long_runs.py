"""A long run is ranked in moving windows."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import xsdba

import qdm_ext
from cases import field, run, series, told, train

ONE = {"lat": [0.0], "lon": [0.0]}
RANKING = [
    ("ECDFm", {}),
    ("CDFt", {}),
    ("ISIMIP3", {}),
    ("ScaledDistributionMapping", {}),
    ("NormalQuantileMapping", {"mapping": "equidistant"}),
    ("QuantileDeltaMapping", {}),
]


def inputs(name="tas", calendar="noleap", years=15):
    sim = field(name, 2001, years, 2, calendar, bias=2, **ONE)
    sim = sim.copy(data=sim.values * np.linspace(1, 1.03, sim.size).reshape(sim.shape))
    return field(name, **ONE), field(name, seed=1, bias=2, **ONE), sim


@pytest.mark.parametrize(("method", "given"), RANKING)
def test_each_block_is_that_of_its_window_alone(method, given):
    ref, hist, sim = inputs(calendar="standard")
    given = given | {"group": "time.season"}
    scen = run(method, ref, hist, sim[::-1].chunk(time=2000), window_years=6, stride_years=2, **given)
    assert scen.chunks and "6 moving windows" in scen.history
    scen = scen[::-1].compute()
    for kept, window in (((2001, 2004), (2001, 2006)), ((2007, 2008), (2005, 2010)), ((2013, 2015), (2010, 2015))):
        kept, window = ({"time": slice(*map(str, years))} for years in (kept, window))
        np.testing.assert_allclose(
            scen.sel(kept), run(method, ref, hist, sim.sel(window), **given).sel(kept), rtol=1e-14
        )


@pytest.mark.parametrize(("method", "group"), [("ECDFm", "auto"), ("CDFt", "time.month")])
def test_rain_equals_the_recipe_of_stack_periods(method, group):
    trained, sim = train(method, *inputs("pr", years=10), group=group)
    expected = xsdba.unstack_periods(trained.adjust(xsdba.stack_periods(sim, window=6, stride=2)))
    np.testing.assert_array_equal(trained.adjust(sim, window_years=6, stride_years=2), expected)


@pytest.mark.parametrize(("trained", "years", "window"), [(6, 45, None), (6, 46, 30), (40, 60, None), (40, 61, 40)])
def test_what_auto_means_without_keep_trend(trained, years, window):
    rng = np.random.default_rng(0)
    ref, hist = (series(rng.normal(280, sd, 365 * trained)) for sd in (4, 2))
    sim = series(rng.normal(280, 2, 365 * years) + np.linspace(0, 5, 365 * years))
    found, whole = (run("ECDFm", ref, hist, sim, window_years=choice, keep_trend=False) for choice in ("auto", None))
    np.testing.assert_array_equal(found, run("ECDFm", ref, hist, sim, window_years=window))
    assert found.equals(whole) == (window is None)


def test_format_1_warns_and_takes_a_window():
    trained = qdm_ext.load(Path(__file__).parents[1] / "stored/format1/ECDFm.nc")
    sim = series(np.random.default_rng(0).gamma(1, 4, 365 * 46), "mm/d", "pr")
    whole, said = told(trained.adjust, sim, keep_trend=False)
    assert len(said) == 1 and "window_years" in said[0] and whole.equals(trained.adjust(sim, window_years=None))
    windowed, said = told(trained.adjust, sim, window_years=30)
    assert not said and not windowed.equals(whole) and not told(trained.adjust, sim)[1]


@pytest.mark.parametrize(
    "given", [{"window_years": "long"}, {"window_years": 4, "stride_years": 5}, {"stride_years": 0}]
)
def test_refusals(given):
    with pytest.raises(ValueError, match="window_years|stride_years"):
        run("ECDFm", *inputs(), **given)


@pytest.mark.parametrize(
    ("method", "calendar"),
    [("ECDFm", "noleap"), ("CDFt", "standard"), ("ISIMIP3", "noleap"), ("QuantileDeltaMapping", "standard")],
)
def test_the_canadian_run_keeps_its_warming(reference, canada, method, calendar):
    model = xr.load_dataset(reference / "data/CanESM2_1950-2100.nc").tasmax.convert_calendar(calendar)
    scen, said = told(qdm_ext.adjust, method, canada[0].tasmax, canada[1].tasmax, model, group="time.month")

    def warming(da):
        return da.sel(time=slice("2071", "2100")).mean("time") - da.sel(time=slice("1981", "2010")).mean("time")

    assert not said and abs(warming(scen) - warming(model)).max() < 0.5
