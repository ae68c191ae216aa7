import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import qdm_ext
from cases import series
from qdm_ext.steps.ordering import in_order

FROM_KELVIN = {"K": (1, 0), "degC": (1, -273.15), "degF": (1.8, -459.67)}
DEW_POINTS = [("tdps", {}), ("d2m", {}), ("td", {}), ("x", {"standard_name": "dew_point_temperature"})]
DEW_POINTS += [("twb", {}), ("tw", {"long_name": "Daily mean wet-bulb temperature"})]
MEANS = [("tas", {}), ("t2m", {}), ("temperature_2m", {}), ("y", {"standard_name": "air_temperature"})]


def temperature(kelvins, name, units="K", attrs=(), dtype=float):
    scale, offset = FROM_KELVIN[units]
    return series(np.asarray(kelvins) * scale + offset, units, name).astype(dtype).assign_attrs(dict(attrs))


def kelvins(da):
    scale, offset = FROM_KELVIN[da.units]
    return (da.values.astype(float) - offset) / scale


@given(
    seed=st.integers(0, 99),
    dew=st.sampled_from(DEW_POINTS),
    mean=st.sampled_from([*MEANS, None]),
    units=st.tuples(*[st.sampled_from(list(FROM_KELVIN))] * 2),
    dtype=st.sampled_from(["float32", "float64"]),
    lazy=st.booleans(),
)
def test_the_dew_point_is_lowered_to_the_temperature(seed, dew, mean, units, dtype, lazy):
    rng = np.random.default_rng(seed)
    air = 280 + 8 * rng.normal(size=60)
    moist = air + 4 * rng.normal(size=60)
    air[::7] = np.nan
    moist[::11] = np.nan
    ds = xr.Dataset({dew[0]: temperature(moist, dew[0], units[0], dew[1], dtype)})
    if mean:
        ds[mean[0]] = temperature(air, mean[0], units[1], mean[1])
    else:
        ds["tasmin"] = temperature(air - 9, "tasmin", units[1])
        ds["tasmax"] = temperature(air, "tasmax", units[1])

    result = in_order(ds.chunk(time=25) if lazy else ds)
    assert bool(result.chunks) == lazy and result[dew[0]].dtype == dtype
    np.testing.assert_allclose(kelvins(result[dew[0]]), np.where(moist > air, air, moist), atol=1e-4)
    assert not (kelvins(result[dew[0]]) > air + 1e-10).any()
    xr.testing.assert_equal(result.drop_vars(dew[0]), ds.drop_vars(dew[0]))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"tas": 280, "twb": 283, "tdps": 285}, {"tas": 280, "twb": 280, "tdps": 280}),
        ({"tas": 290, "twb": 283, "tdps": 285}, {"tas": 290, "twb": 283, "tdps": 283}),
        ({"tasmin": 290, "tasmax": 280, "tdps": 285}, {"tasmin": 280, "tasmax": 290, "tdps": 285}),
        ({"tas": 280, "tasmin": 275, "tdpsmin": 278}, {"tas": 280, "tasmin": 275, "tdpsmin": 275}),
        ({"tas": 280, "tdpsmax": 285}, None),
        ({"tas": 280, "wbgt": 285}, None),
        ({"tos": 280, "tdps": 285}, None),
        ({"ta850": 280, "tdps": 285}, None),
    ],
)
def test_what_is_kept_under_what(before, after):
    ds = xr.Dataset({name: temperature([value], name) for name, value in before.items()})
    assert {name: da.item() for name, da in in_order(ds).items()} == (after or before)


def test_other_extremes_are_sorted():
    values = {"hursmax": (60, "%"), "hurs": (0.7, "1"), "sfcWind": (5, "m/s"), "sfcWindmax": (4, "m/s")}
    ds = xr.Dataset({name: series([value], units, name) for name, (value, units) in values.items()})
    assert [da.item() for da in in_order(ds).values()] == pytest.approx([70, 0.6, 4, 5])


@pytest.mark.parametrize("reorder", [None, "time"])
def test_the_finished_result_is_in_order_and_says_so(reorder):
    rng = np.random.default_rng(0)

    def weather(depression):
        air = 283 + 3 * rng.normal(size=730)
        dew = air - rng.gamma(1.5, depression, 730)
        return xr.Dataset({"tas": temperature(air, "tas"), "tdps": temperature(dew, "tdps")})

    inputs = weather(1), weather(3), weather(3)
    free = qdm_ext.adjust("ECDFm", *inputs, reorder=reorder, temperature_order=None, audit=False)
    kept = qdm_ext.adjust("ECDFm", *inputs, reorder=reorder, audit=False)
    assert (free.tdps > free.tas).any()
    np.testing.assert_array_equal(kept.tas, free.tas)
    np.testing.assert_array_equal(kept.tdps, np.minimum(free.tdps, free.tas))
    assert "tdps was lowered to the temperature (tas)" in qdm_ext.describe(kept)
    assert "Snowfall" not in qdm_ext.describe(kept) and "lowered" not in qdm_ext.describe(free)
