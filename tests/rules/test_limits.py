"""Results are physically possible, for our methods and xsdba's."""

import numpy as np
import pytest
import xarray as xr

import qdm_ext
from cases import METHODS, about, adjusted, humidity, rain, rescaled, run, series, stations, told, train, trio

ALL = [*METHODS, "QuantileDeltaMapping"]
FACTORS = ["ECDFm", "QuantileDeltaChange"]


def nameless(da, name="x"):
    return da.rename(name).drop_attrs().assign_attrs(units=da.units)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.filterwarnings("ignore:ScaledDistributionMapping does not suit humidity")
def test_the_physical_limits_are_the_default(method):
    arrays = humidity()
    free = run(method, *arrays, valid_min=None, valid_max=None)
    if method == "ISIMIP3":  # The variable also chooses its equations, which themselves keep to the limits.
        assert free.max() <= 100 < run(method, *map(nameless, arrays)).max()
        np.testing.assert_array_equal(run(method, *map(nameless, arrays), variable="humidity"), free)
        return
    assert free.max() > 100 or method in ("CDFt", "QuantileMatching")
    np.testing.assert_array_equal(run(method, *arrays), free.clip(0, 100))
    np.testing.assert_array_equal(run(method, *map(nameless, arrays)), free)
    np.testing.assert_array_equal(run(method, *map(nameless, arrays), variable="humidity"), free.clip(0, 100))
    np.testing.assert_array_equal(run(method, *arrays, variable="other"), free)


@pytest.mark.parametrize("method", [*FACTORS, "QuantileDeltaMapping"])
@pytest.mark.parametrize("speaker", range(3))
def test_any_input_may_say_what_the_variable_is(method, speaker):
    arrays = [da if k == speaker else nameless(da) for k, da in enumerate(humidity())]
    assert run(method, *arrays).max() == 100


@pytest.mark.parametrize("method", [*FACTORS, "Scaling"])
@pytest.mark.parametrize("lazy", [False, True])
def test_limits_as_numbers_quantities_and_arrays(method, lazy):
    ref, hist, sim = map(stations, trio("tas", years=3))
    free, target = run(method, ref, hist, sim), adjusted(method, ref, sim)
    by_day = xr.DataArray(np.linspace(0, 15, 365), {"dayofyear": np.arange(1, 366)}, attrs={"units": "degC"})
    by_station = xr.DataArray([270, 271, np.nan, 273, 274, 275], {"station": list("abcdef")})
    by_date = (280 + 0 * target + np.arange(6)).assign_attrs(units="K")
    ref = ref.chunk(station=4) if lazy else ref
    for given, expected in (
        ({"valid_min": 275, "valid_max": "10 degC"}, free.clip(275, 283.15)),
        ({"valid_max": by_day}, np.minimum(free, np.tile(by_day + 273.15, 3)[:, None])),
        ({"valid_min": by_station[::-1]}, np.fmax(free, by_station)),
        ({"valid_max": by_date[::-1].T}, np.minimum(free, by_date)),
    ):
        np.testing.assert_allclose(run(method, ref, hist, sim, **given), expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"valid_min": 3, "valid_max": 2}, "lower one first"),
        ({"valid_min": [1]}, "must be 'auto', None"),
        ({"valid_max": "3 mm"}, "cannot be converted"),
        ({"valid_max": xr.DataArray([1.0], {"month": [7]})}, "lacks month 1, 2"),
        ({"valid_max": xr.DataArray([1.0, 2], dims="level")}, r"`valid_max` \(level\)"),
        ({"valid_max": series(np.ones(9))}, "lacks some of the dates"),
        ({"kind": "bounded"}, "two limits"),
        ({"variable": "wind"}, "does not fit the units"),
        ({"variable": "rain"}, "Unknown variable"),
        ({"max_factor": 2}, "limits ratios"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(ValueError, match=message):
        run("ECDFm", *trio("tas", years=2), **given)


@pytest.mark.parametrize("method", FACTORS)
def test_bounded_matches_its_equation(method):
    ref, hist, sim = humidity()
    hist = hist.copy(data=84 + 0.1 * (hist.values - 70))  # Narrow, so that both directions occur.
    x, other = (sim, ref) if method == "ECDFm" else (ref, sim)
    node = np.minimum(((x.rank("time").values - 1) / (x.size - 1) * 19).astype(int), 18)
    u, v = (np.quantile(da, (np.arange(19) + 0.5) / 19)[node] for da in (hist, other))
    expected = np.where(v < u, x * v / u, 100 - (100 - x) * (100 - v) / (100 - u))
    assert (v < u).any() and (v > u).any()
    found = run(
        method, ref, rescaled(hist, "1", 0.01), rescaled(sim, "1", 0.01), kind="bounded", nquantiles=19, group="time"
    )
    np.testing.assert_allclose(found, expected)


def test_the_mean_change_is_matched_within_the_limits():
    ref, hist, sim = humidity()
    scen = run("QuantileDeltaChange", ref, hist, rescaled(sim, "%", offset=-5), preserve_mean_change=True)
    assert scen.max() == 100 and (scen - ref).mean() == about(sim.mean() - 5 - hist.mean(), abs=0.01)


@pytest.mark.parametrize("method", [*FACTORS, "QuantileDeltaMapping"])
def test_unrecognised_rain_is_not_negative_unless_the_observations_are(method):
    trios = [rain(*law, scale=scale) for law, scale in (((0.4, 0), 8), ((0.8, 1), 9), ((0.7, 2, 2071), 5))]
    ref, hist, sim = (nameless(xr.concat([da, da - 1], "site"), "Moss") for da in trios)
    scen, said = told(run, method, ref, hist, sim)
    assert len(said) == 1 and 'variable="precipitation"' in said[0]
    assert scen[0].min() == 0 and scen[1].min() < -1


@pytest.mark.parametrize("method", FACTORS)
def test_anomalies_are_told_from_rounding_noise(method):
    ref, hist, sim = (xr.concat([da, da], "site") for da in humidity())
    ref.values[0] -= 80
    scen, said = told(run, method, ref, hist, sim)
    assert len(said) == 1 and "In 1 cells" in said[0] and scen[0].min() < -10 and scen[1].max() == 100

    ref, hist, sim = (xr.concat([rain(0.5, k, 1981 + 90 * (k == 2))] * 2, "site") for k in range(3))
    clean = run(method, ref, hist, sim)
    ref.values[0] -= 3
    ref.values[1] -= 1e-7 * (ref.values[1] == 0)
    scen, said = told(run, method, ref, hist, sim)
    assert len(said) == 1 and scen[0].isnull().all() and scen[1].equals(clean[1])
    if method == "ECDFm":
        np.testing.assert_array_equal(train(method, ref.chunk(), hist, sim)[0].ds.status.squeeze(), [5, 0])


@pytest.mark.parametrize(
    ("method", "given"),
    [
        *((name, {"kind": "*"}) for name in (*FACTORS, "CDFt", "QuantileMatching")),
        ("ParametricQuantileMapping", {"dist": "gamma", "mapping": "equiratio"}),
    ],
)
def test_ratios_of_tiny_values_do_not_explode(method, given):
    rng = np.random.default_rng(0)

    def cover(first, level):
        values = level + 50 * np.cos(2 * np.pi * np.arange(3650) / 365) + 15 * rng.normal(size=3650)
        return series(np.where(values > 1, values, 10 ** rng.uniform(-6, 0, 3650)), "m", "x", first)

    arrays = cover(1981, 60), cover(1981, 10), cover(2071, 25)
    scen, said = told(run, method, *arrays, group="time.month", **given)
    if "dist" in given:  # No gamma law fits these, so its own tail is far too long. The ratio adds little to that.
        assert any("far from" in message for message in said)
        arrays = [*arrays, told(run, method, arrays[0], arrays[2], arrays[2], group="time.month", dist="gamma")[0]]
    assert scen.max() < 4 * max(da.max() for da in arrays)


def test_max_factor_of_ecdfm():
    ramp = np.linspace(1, 9, 800)
    ref, hist = series(8 * ramp, "m/s", "wind"), series(ramp, "m/s", "wind")
    np.testing.assert_allclose(run("ECDFm", ref, hist, hist, kind="*", max_factor=3), 3 * ramp)


@pytest.mark.parametrize("method", METHODS)
def test_the_isimip_variables(reference, method):
    datasets = [xr.load_dataset(reference / f"data/isimip_{name}.nc") for name in ("obs", "hist", "future")]
    given = {"ParametricQuantileMapping": {"dist": "norm"}, "PTF": {"transfun": "linear"}}.get(method, {})
    scen, said = told(qdm_ext.adjust, method, *datasets, group="time.month", **given)
    assert len(scen) == 7 and all(da.min() >= 0 for da in scen.values())
    assert scen.hurs.max() <= 100 and scen.tasskew.max() <= 1
    assert not said or method not in (*FACTORS, "CDFt")
    if method in FACTORS:
        bounded = qdm_ext.adjust(method, *(ds.hurs for ds in datasets), group="time.month", kind="bounded")
        assert (bounded == 100).mean() < 0.002
