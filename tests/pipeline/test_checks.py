"""A likely mistake gets one warning, from labels alone. A correct job gets none."""

import dask
import numpy as np
import pytest
import xarray as xr
from xsdba import Grouper

import qdm_ext
from cases import field, rain, run, series, told, train, trio


def years(first, count, name="tas", units="K", **attrs):
    da = series(np.zeros(365 * count), units, name, first).assign_attrs(attrs)
    return da.copy(data=dask.array.zeros(da.size))


PAST, FUTURE = years(1981, 6), years(2071, 6)
SUMMER = PAST[PAST.time.dt.month.isin([6, 7, 8])]
DELTA = "QuantileDeltaChange"
SLIPS = {
    "same dates": (DELTA, PAST, PAST, PAST, {}),
    "holds the reference period": (DELTA, PAST, PAST, years(1979, 10), {}),
    "lies before": (DELTA, PAST, PAST, years(1971, 6), {}),
    "over twice as long": (DELTA, PAST, PAST, years(2071, 13), {}),
    "`ref` covers 1951-1966 and `hist` 1981-1986": (DELTA, years(1951, 16), PAST, FUTURE, {}),
    "`hist` 1981-2030": ("Scaling", PAST, years(1981, 50), FUTURE, {}),
    "`hist` 2071-2076": ("ECDFm", PAST, FUTURE, PAST, {}),
    "too short to rank": ("CDFt", PAST, PAST, FUTURE[:700], {}),
    "wider `window`": ("ECDFm", PAST, PAST, FUTURE, {"group": Grouper("time.dayofyear", 15)}),
    "transfun='linear'": ("PTF", PAST, PAST, FUTURE, {}),
    "starts at zero": ("ParametricQuantileMapping", *[years(1981, 6, units="degC")] * 3, {"dist": "gamma"}),
    "temperature (maximum) and `hist` is temperature (minimum)": (
        "ECDFm",
        PAST.rename("tasmax"),
        PAST.rename("tasmin"),
        FUTURE.rename("x"),
        {},
    ),
    "longwave (downwelling) and `sim` is shortwave": (
        "ECDFm",
        *(years(1981, 6, n, "W m-2") for n in ("rlds", "rlds", "rsds")),
        {},
    ),
    "components": ("ECDFm", *[years(1981, 6, "wind_dir", "degrees")] * 3, {}),
    "the seasonal cycle goes into the result": ("ECDFm", SUMMER, PAST, FUTURE, {}),
}


@pytest.mark.parametrize("text", SLIPS)
def test_a_slip_is_one_line(text):
    method, *arrays, given = SLIPS[text]
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("Something was computed")):
        said = told(qdm_ext.adjust, method, *arrays, **given)[1]
    assert len(said) == 1 and text in said[0] and "\n" not in said[0]


def test_train_and_adjust_warn_too_and_point_at_the_caller():
    with pytest.warns(qdm_ext.AdjustmentWarning, match="lies before") as caught:
        change = qdm_ext.QuantileDeltaChange.train(PAST, FUTURE)
    assert caught[0].filename == __file__ and issubclass(qdm_ext.AdjustmentWarning, UserWarning)
    with pytest.warns(qdm_ext.AdjustmentWarning, match="`obs` covers 1981-1986"):
        change.adjust(PAST)


@pytest.mark.parametrize(
    ("method", "arrays"),
    [
        ("ECDFm", (PAST, PAST, FUTURE[:730])),
        ("ECDFm", (SUMMER, SUMMER, SUMMER[:184])),
        ("ECDFm", (years(1950, 64), years(1981, 30), FUTURE)),
        ("QuantileMatching", (PAST, PAST, FUTURE[:7])),
        (DELTA, (PAST, PAST, years(1984, 6))),
    ],
)
def test_near_misses_are_quiet(method, arrays):
    assert not told(qdm_ext.adjust, method, *arrays)[1]


def test_the_folds_of_compare_are_no_slip_and_a_real_one_is_said_once():
    ref, hist, sim = (da[:, 0, 0] for da in trio("tas"))
    assert not told(qdm_ext.compare, ref, hist, sim, [DELTA, "ECDFm"])[1]
    said = told(qdm_ext.compare, ref, hist, methods=[DELTA, "ECDFm"], group="time.dayofyear", window=9)[1]
    assert len(said) == 1 and said[0].startswith(f"{DELTA}, ECDFm: Each day")


def test_compare_takes_the_variable():
    ref, hist = (rain(wet, 0).rename("Moss") for wet in (0.3, 0.6))
    result, said = told(qdm_ext.compare, ref, hist, methods=["ECDFm"], variable="precipitation")
    assert not said and result.table().loc["ECDFm", "wet_day_frequency_bias"] < 0.03


@pytest.mark.parametrize("method", [DELTA, "ECDFm", "CDFt"])
def test_real_jobs_are_quiet(method, canada, norway):
    early, late = {"time": slice("1961", "1975")}, {"time": slice("1976", "1990")}
    for arrays in (canada, (norway[0].sel(early), norway[1].sel(early), norway[1].sel(late))):
        said = told(qdm_ext.adjust, method, *arrays, group="time.month")[1]
        # The model's Amos is its Vancouver, whose wet season is another, and that moves the annual change.
        assert [line[:54] for line in said] == ["pr: The model's change was altered: in 1 of 3 cells, t"] * (
            arrays is canada
        )
        assert not told(qdm_ext.adjust, method, *arrays, group="time.month", preserve_mean_change=True)[1]


def test_the_automatic_group():
    def chosen(*arrays, **given):
        return train("ECDFm", *arrays, group="auto", **given)[0].group

    assert chosen(*trio("tas")) == Grouper("time.dayofyear", 31)
    assert chosen(*trio("pr")) == Grouper("time.dayofyear", 61)
    assert chosen(*trio("pr"), window=45).window == 45
    assert chosen(*(da[da.time.dt.day == 1] for da in trio("pr"))) == Grouper("time.month")


def test_the_automatic_group_on_real_data(reference, norway):
    obs, model = (
        xr.load_dataset(reference / "data" / name).sel(time=slice("1951", "2010"))
        for name in ("ahccd_1950-2013.nc", "CanESM2_1950-2100.nc")
    )
    for ref, hist, goal in ((obs.pr, model.pr, 0.454), (*norway, 0.765), (obs.tasmax, model.tasmax, 0.92)):
        assert qdm_ext.compare(ref, hist, methods=["ECDFm"], group="auto").table().wasserstein["ECDFm"] < goal
    correction = qdm_ext.adjust("ECDFm", ref, hist, hist, group="auto") - hist
    steps = correction.sel(location="Kugluktuk").diff("time")
    assert abs(steps[steps.time.dt.day == 1].groupby("time.month").mean()).max() < 1


def test_groups_by_hour():
    time = xr.date_range("1981", periods=2 * 2920, freq="3h", calendar="noleap")
    ref = series(np.random.default_rng(0).normal(280, 2, time.size)).assign_coords(time=time)
    hist = ref.copy(data=ref.values + ref.time.dt.hour.values)
    np.testing.assert_allclose(run("ECDFm", ref, hist, hist, group="time.hour"), ref)
    assert len(train("ECDFm", ref, hist, hist, group="time.hour")[0].plot().axes[0].lines) > 4
    with pytest.raises(ValueError, match="not sub-daily"):
        run("ECDFm", field("tas"), field("tas"), field("tas"), group="time.hour")
    with pytest.raises(ValueError, match="xsdba cannot group by hour"):
        run("Scaling", ref, hist, hist, group="time.hour")
