import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from cases import told
from commands import cli, out, refused
from qdm_ext import HourlyDisaggregation

DAYS = 30
LEVELS = {"K": 283, "%": 60, "m/s": 8}
# The units, and the names of the mean, the minimum and the maximum.
FAMILIES = [
    ("K", "tas", "tasmin", "tasmax"),
    ("K", "tg", "tn", "tx"),
    ("K", "t2m", "mn2t", "mx2t"),
    ("%", "hurs", "hursmin", "hursmax"),
    ("m/s", "wind", "wind_min", "wind_max"),
]
ROLES = "--daily {0} --daily-min {0} --daily-max {0}"


def hours(name, units, seed=0):
    time = pd.date_range("2001", periods=24 * DAYS, freq="h")
    rng = np.random.default_rng(seed)
    values = LEVELS[units] + np.repeat(rng.uniform(2, 5, DAYS), 24) * np.cos(2 * np.pi * time.hour.values / 24)
    return xr.DataArray(values, {"time": time}, name=name, attrs={"units": units})


def statistics(da):
    by_day = da.coarsen(time=24, coord_func="min")
    return [by_day.reduce(function).assign_attrs(da.attrs) for function in (np.mean, np.min, np.max)]


@settings(max_examples=12)
@given(st.sampled_from(FAMILIES), st.sampled_from(["one.nc", "each_*.nc", "one.csv", None]), st.randoms())
def test_each_role_finds_its_variable(tmp_path_factory, family, files, random):
    units, *names = family
    expected = statistics(hours(names[0], units, random.randrange(99)))
    variables = [*zip(names, expected, strict=True), ("psl", expected[0].assign_attrs(units="Pa"))]
    random.shuffle(variables)
    ds = xr.Dataset(dict(variables))
    ref = hours(names[0], units)
    if files is None:
        result = HourlyDisaggregation.train(ref).adjust(ds, ds, ds)
    else:
        folder = tmp_path_factory.mktemp("days")
        ref.to_netcdf(folder / "ref.nc")
        if files == "one.csv":
            ds.to_dataframe().to_csv(folder / files)
        elif files == "one.nc":
            ds.to_netcdf(folder / files)
        else:
            for name in ds:
                ds[name].to_netcdf(folder / f"each_{name}.nc")
        named = f"--var {names[0]} --daily-units {units}" if files == "one.csv" or random.random() < 0.5 else ""
        cli(f"hourly --ref {folder}/ref.nc {ROLES.format(folder / files)} {named} -o {folder}/out.nc")
        result = out(folder / "out.nc")
    np.testing.assert_allclose(statistics(result), expected, atol=1e-6)


def test_a_file_without_extremes_does_not_give_its_mean(capsys):
    hours("tas", "K").to_netcdf("ref.nc")
    statistics(hours("tas", "K"))[0].to_netcdf("day.nc")
    assert "the same values" in refused(f"hourly --ref ref.nc {ROLES.format('day.nc')} -o out.nc", capsys)


@given(st.tuples(*[st.sampled_from([0, 1, 2, None])] * 3), st.booleans())
def test_only_values_in_their_order_pass(chosen, lazy):
    mean, low, high = statistics(hours("tas", "K"))
    in_celsius = (high - 273.15).astype("float32").assign_attrs(units="degC")
    if sum(k is not None for k in chosen) < 2:
        return
    arrays = [None if k is None else [low, mean, high][k] for k in chosen]
    if chosen[2] == 2:
        arrays[2] = in_celsius
    if lazy:
        arrays = [da if da is None else da.chunk() for da in arrays]
    trained = HourlyDisaggregation.train(hours("tas", "K"))
    given_roles = [k for k in chosen if k is not None]
    if given_roles == sorted(set(given_roles)):
        trained.adjust(arrays[1], arrays[0], arrays[2]).compute()
    else:
        with pytest.raises(ValueError, match="the same values|is above"):
            trained.adjust(arrays[1], arrays[0], arrays[2]).compute()


@pytest.mark.parametrize(("flat_days", "warns"), [(6, False), (7, True)])
def test_a_stretch_of_means_among_the_extremes_is_told(flat_days, warns):
    mean, low, high = statistics(hours("tas", "K"))
    low[:flat_days] = mean[:flat_days]
    high[:flat_days] = mean[:flat_days]
    said = told(HourlyDisaggregation.train(hours("tas", "K")).adjust, mean, low, high)[1]
    assert bool(said) == warns


@pytest.mark.parametrize("units", ["mm", "mm/h"])
def test_a_total_is_not_its_own_wettest_hour(units):
    rain = (hours("pr", "m/s") / 10).assign_attrs(units="mm")
    total = (24 * statistics(rain)[0]).assign_attrs(units="mm")
    trained = HourlyDisaggregation.train(rain.assign_attrs(units=units))
    with pytest.raises(ValueError, match="the same values"):
        trained.adjust(total[:20], daily_max=total[:20])
    with pytest.warns(UserWarning, match="equals the daily value"):
        trained.adjust(total[:19], daily_max=total[:19])
