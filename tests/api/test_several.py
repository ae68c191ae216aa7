import numpy as np
import pytest
import xarray as xr

import qdm_ext
from cases import humidity, rescaled, told, trio

TEMPERATURES = ["tasmin", "tas", "tasmax"]


def datasets():
    rng, found = np.random.default_rng(0), []
    for tas, pr, hurs, gap in zip(trio("tas"), trio("pr"), humidity(), (1, 3, 2.5), strict=True):
        tas = tas[:, 0, 0].drop_vars(["lat", "lon"])
        low, high = (tas.copy(data=tas.values + sign * rng.gamma(2, gap, tas.size)) for sign in (-1, 1))
        variables = {"tasmin": low, "tas": tas, "tasmax": high, "pr": pr[:, 0, 0].drop_vars(["lat", "lon"])}
        found.append(xr.Dataset(variables | {"hurs": hurs, "orog": 3.0}))
    return found


def single(name, method="ECDFm", **given):
    return qdm_ext.adjust(method, *(ds[name] for ds in datasets()), **given)


@pytest.mark.parametrize("lazy", [False, True])
def test_each_variable_is_its_own_run_but_for_the_order(lazy):
    ref, hist, sim = datasets()
    ref["tasmax"] = rescaled(ref.tasmax, "degC", offset=-273.15)
    sim.tas.values[::9] = np.nan
    sim = (sim.chunk() if lazy else sim).assign(extra=sim.tas)
    scen, free = (qdm_ext.adjust("ECDFm", ref, hist, sim, temperature_order=order) for order in ("sort", None))
    assert list(scen) == [*TEMPERATURES, "pr", "hurs"] and bool(scen.chunks) == lazy
    for name in ("pr", "hurs", "tasmin"):
        np.testing.assert_array_equal(free[name], single(name))
    before, after = (np.array([ds.tasmin, ds.tas, ds.tasmax + 273.15]) for ds in (free, scen))
    expected = np.sort(before, axis=0)
    expected[1:, ::9] = expected[:0:-1, ::9]  # The missing mean stays missing.
    moved = ~np.isclose(before, expected, rtol=0, atol=0, equal_nan=True).all(axis=0)
    assert moved[::9].any() and 0.01 < moved.mean() < 0.9
    np.testing.assert_allclose(after, expected, rtol=1e-14)
    np.testing.assert_array_equal(after[:, ~moved], before[:, ~moved])
    assert "sorted" in scen.history and "sorted" in scen.tasmax.history and "sorted" not in free.tasmax.history


def test_methods_and_options_by_variable():
    methods = {"pr": ("CDFt", {"nquantiles": 50}), "hurs": "ECDFm", "tas": "Scaling"}
    shared = {"nquantiles": 9, "kind": "bounded", "wet_day": "1 mm/d", "valid_max": "20 mm/d", "group": "time.season"}
    scen = qdm_ext.adjust(methods, *datasets(), **shared)
    assert list(scen) == list(methods)
    for name, given in (
        ("pr", {"method": "CDFt", "nquantiles": 50, "wet_day": "1 mm/d", "valid_max": 20}),
        ("hurs", {"nquantiles": 9, "kind": "bounded"}),
        ("tas", {"method": "Scaling"}),
    ):
        np.testing.assert_array_equal(scen[name], single(name, group="time.season", **given))


def test_a_slip_is_said_once_for_all_variables():
    ref, hist, _ = datasets()
    said = told(qdm_ext.adjust, "QuantileDeltaChange", ref, hist, hist, max_factor=3)[1]
    assert len(said) == 1 and said[0].startswith("tasmin, tas, tasmax, pr, hurs: ")


@pytest.mark.parametrize(
    ("method", "given", "message"),
    [
        ({"snow": "ECDFm"}, {}, "snow must be in all three"),
        ({"tas": "ECDFm", "pr": "QuantileDeltaChange"}, {}, "different dates"),
        ({"tas": "ECDFm"}, {"wet_day": "1 mm/d"}, "wet_day.*cannot be converted"),
        ("ECDFm", {"grup": "time"}, "Did you mean 'group'"),
        ("ECDFm", {"temperature_order": "swap"}, "temperature_order"),
    ],
)
def test_refusals(method, given, message):
    with pytest.raises(ValueError, match=message):
        qdm_ext.adjust(method, *datasets(), **given)


@pytest.mark.parametrize(("units", "scale"), [("mm/d", 1), ("kg m-2 s-1", 1 / 86_400)])
def test_snowfall_is_at_most_the_total(units, scale):
    shares = np.random.default_rng(0).random(trio("pr")[0].shape) ** np.reshape([0.1, 2, 2], (3, 1, 1, 1))
    sides = [
        xr.Dataset({"pr": da, "prsn": (da * own * scale).drop_attrs().assign_attrs(units=units)})
        for da, own in zip(trio("pr"), shares, strict=True)
    ]
    free, kept = (qdm_ext.adjust("ECDFm", *sides, temperature_order=order, audit=False) for order in (None, "sort"))
    assert (free.prsn > free.pr * scale).mean() > 0.02 and kept.pr.equals(free.pr)
    np.testing.assert_allclose(kept.prsn, np.minimum(free.prsn, free.pr * scale), rtol=1e-12)
