import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import qdm_ext
from cases import rescaled, series, told
from qdm_ext import HourlyDisaggregation

UNITS = {"temp": "degC", "precip": "mm", "hum": "%", "glob": "W m-2", "wind": "m/s"}


def reference_of(name, hours=1, seed=0, days=365):
    """A plausible sub-daily series."""
    rng, time = np.random.default_rng(seed), pd.date_range("2001", periods=days * 24 // hours, freq=f"{hours}h")
    sun, noise = -np.cos(2 * np.pi * time.hour.values / 24), rng.standard_normal(time.size)
    values = {
        "temp": 8 + 4 * sun + noise,
        "precip": rng.gamma(0.7, 1, time.size).round(1) * (rng.random(time.size) < 0.1),
        "hum": np.clip(80 - 15 * sun + 5 * noise, 0, 100),
        "glob": np.clip(500 * sun - 1, 0, None) * rng.random(time.size),
        "wind": np.abs(3 + sun + noise),
    }[name]
    return xr.DataArray(values, {"time": time}, name=name, attrs={"units": UNITS[name]})


def days_of(da):
    """Daily means (totals for precipitation), minima and maxima."""
    by_day = da.coarsen(time=round(24 / (da.time.dt.hour[1] - da.time.dt.hour[0]).item()), coord_func="min")
    found = by_day.reduce(np.sum if da.name == "precip" else np.mean), by_day.reduce(np.min), by_day.reduce(np.max)
    return [item.assign_attrs(da.attrs).rename(da.name) for item in found]


def assert_limits(name, hourly):
    assert name == "temp" or hourly.min() >= 0
    assert name != "hum" or hourly.max() <= 100
    assert name != "glob" or hourly[hourly.time.dt.hour.isin([22, 23, 0, 1, 2, 3])].max() == 0


@pytest.fixture(scope="module")
def rosenthal(reference):
    table = pd.read_csv(reference / "data/rosenthal_hourly.csv.gz", index_col=0, parse_dates=True).rename_axis("time")

    def split(name):
        da = table[name].to_xarray().assign_attrs(units=UNITS[name])
        return HourlyDisaggregation.train(da.sel(time=slice("2014", "2015"))), da.sel(time="2016")

    return split


@pytest.mark.parametrize("name", UNITS)
@pytest.mark.parametrize("given_count", [1, 3])
def test_rosenthal_days_come_back(rosenthal, name, given_count):
    trained, observed = rosenthal(name)
    days = days_of(observed)[:given_count]
    hourly = trained.adjust(*days)
    assert hourly.time.equals(observed.time)
    np.testing.assert_allclose(days_of(hourly)[:given_count], days, atol=1e-9)
    assert_limits(name, hourly)


def test_rosenthal_temperature(rosenthal):
    trained, observed = rosenthal("temp")
    days = days_of(observed)

    def midnight_step(da):
        steps = abs(da.diff("time"))
        return steps[steps.time.dt.hour == 0].mean()

    for given_days, limit in ((days, 1.2), (days[:1], 1.5)):
        hourly = trained.adjust(*given_days)
        assert ((hourly - observed) ** 2).mean() ** 0.5 < limit
        assert midnight_step(hourly) < 2 * midnight_step(observed)


def test_rosenthal_precipitation(rosenthal):
    trained, observed = rosenthal("precip")
    hourly = trained.adjust(days_of(observed)[0])
    assert qdm_ext.pwet(hourly) / qdm_ext.pwet(observed) == pytest.approx(1, abs=0.15)
    assert hourly[hourly > 0].quantile(0.99) / observed[observed > 0].quantile(0.99) == pytest.approx(1, abs=0.3)


@given(st.sampled_from(list(UNITS)), st.sampled_from([1, 3, 6]), st.integers(0, 1000), st.booleans(), st.booleans())
def test_what_is_given_is_kept(name, hours, seed, has_min, has_max):
    trained = HourlyDisaggregation.train(reference_of(name, hours))
    days = days_of(reference_of(name, hours, seed + 1, 60))
    days[0].values[seed % 60] = np.nan
    hourly = trained.adjust(days[0], days[1] if has_min else None, days[2] if has_max else None)
    for back, day, was_given in zip(days_of(hourly), days, (True, has_min, has_max), strict=True):
        np.testing.assert_array_equal(back.isnull(), days[0].isnull())
        if was_given:
            np.testing.assert_allclose(back, day.where(days[0].notnull()), atol=1e-6)
    assert_limits(name, hourly)


@given(
    st.sampled_from(["hum", "wind", "glob"]),
    st.lists(st.sampled_from([0, 0.01, 50, 99.9, 100]), min_size=2, max_size=9),
)
def test_limits_hold_beside_any_neighbours(name, means):
    daily = series(means, UNITS[name], name)
    hourly = HourlyDisaggregation.train(reference_of(name)).adjust(daily)
    np.testing.assert_allclose(days_of(hourly)[0], means, atol=1e-9)
    assert_limits(name, hourly)


def test_a_cycle_on_a_trend_comes_back_through_gaps():
    time = pd.date_range("2001", periods=8760, freq="h")
    cycle = 4 * np.sin(2 * np.pi * np.arange(8760) / 24)
    rng = np.random.default_rng(0)
    ref = xr.DataArray(cycle + rng.normal(0, 5, 365).repeat(24), {"time": time}, name="temp", attrs={"units": "K"})
    trained = HourlyDisaggregation.train(ref[rng.random(8760) > 0.1].where(lambda da: da.time.dt.day != 9))
    truth = ref.copy(data=cycle + 0.05 * np.arange(8760))
    np.testing.assert_allclose(trained.adjust(days_of(truth)[0])[24:-24], truth[24:-24], atol=0.003)


def test_rain_takes_the_pattern_of_a_similar_day_of_its_season():
    time = pd.date_range("2001", periods=2 * 8760, freq="h")
    heavy, summer = time.day.values % 2 == 0, time.month.isin([6, 7, 8])
    ref = xr.DataArray((time.hour == 3 + 6 * heavy + 12 * summer) * (1 + 29.0 * heavy), {"time": time}, name="precip")
    trained = HourlyDisaggregation.train(ref.assign_attrs(units="mm"))
    daily = series(np.resize([2, 25, 0], 365), "mm/d", "precip")
    hourly = trained.adjust(daily).values.reshape(365, 24)
    hour = 3 + 6 * (daily.values > 10) + 12 * (daily.time.dt.season == "JJA").values
    np.testing.assert_allclose(hourly, (np.arange(24) == hour[:, None]) * daily.values[:, None])


@pytest.mark.parametrize(("ref_units", "ref_scale"), [("mm", 1), ("m", 1e-3), ("kg m-2 s-1", 1 / 3600), ("mm/h", 1)])
@pytest.mark.parametrize(("units", "scale"), [("mm", 1), ("mm/d", 1), ("kg m-2 s-1", 1 / 86_400)])
def test_amounts_and_rates(ref_units, ref_scale, units, scale):
    ref, daily = reference_of("precip"), series(np.random.default_rng(0).gamma(1, 4, 50), "mm", "precip")
    found = HourlyDisaggregation.train(rescaled(ref, ref_units, ref_scale)).adjust(rescaled(daily, units, scale))
    assert found.units == ref_units
    np.testing.assert_allclose(found / ref_scale, HourlyDisaggregation.train(ref).adjust(daily), rtol=1e-6)
    assert (found / ref_scale).sum() == pytest.approx(daily.sum())


def test_radiation_in_joules_and_temperature_in_other_units():
    daily = series([100, 200], "W m-2", "glob")
    found = HourlyDisaggregation.train(rescaled(reference_of("glob"), "J m**-2", 3600)).adjust(daily)
    np.testing.assert_allclose(found.values.reshape(2, 24).sum(axis=1), daily * 86_400)
    mean, low, high = days_of(reference_of("temp", days=9))
    found = HourlyDisaggregation.train(reference_of("temp")).adjust(
        rescaled(mean, "K", 1, 273.15), low, rescaled(high, "degF", 1.8, 32)
    )
    np.testing.assert_allclose(days_of(found), [mean, low, high])


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_calendars_absent_and_unsorted_days(calendar):
    trained = HourlyDisaggregation.train(
        reference_of("temp", 3).assign_coords(time=lambda da: da.time + pd.Timedelta("90min"))
    )
    daily = series(np.random.default_rng(0).normal(8, 3, 400), "degC", "temp", 2300, calendar)
    kept = np.arange(400) % 7 != 3
    expected = trained.adjust(daily.where(xr.DataArray(kept, dims="time")))
    np.testing.assert_array_equal(
        expected.time.dt.strftime("%F %R"),
        xr.date_range("2300-01-01T01:30", periods=3200, freq="3h", calendar=calendar, use_cftime=True).strftime(
            "%F %R"
        ),
    )
    found = trained.adjust(daily[kept][::-1].rename(time="valid_time"))
    np.testing.assert_array_equal(found, expected[kept.repeat(8)])
    assert found.dims == ("valid_time",)


def on_grid(name, lat, lon, days=365, first_seed=0):
    cells = [reference_of(name, 3, first_seed + k, days) for k in range(len(lat) * len(lon))]
    values = np.stack(cells, axis=1).reshape(-1, len(lat), len(lon))
    return xr.DataArray(values, {"time": cells[0].time, "lat": lat, "lon": lon}, name=name, attrs=cells[0].attrs)


@pytest.mark.parametrize("name", UNITS)
def test_grids_chunks_and_the_stored_form(name, tmp_path):
    ref = on_grid(name, [0.0, 1], [0.0, 1, 2])
    ref.values[:, 0, 0] = np.nan
    days = [da.astype("f4") for da in days_of(on_grid(name, [0.1, 0.4, 1], [0.2, 0.9, 1.5, 2], 40, 10))]
    trained = HourlyDisaggregation.train(ref, seed=2)
    hourly = trained.adjust(*days)
    assert hourly.dims == days[0].dims and hourly.dtype == np.float32 and hourly.lon.equals(days[0].lon)
    np.testing.assert_allclose(days_of(hourly), days, rtol=1e-5, atol=1e-5)
    lazy = HourlyDisaggregation.train(ref.chunk(time=1000, lon=2), seed=2).adjust(
        days[0].chunk(time=9, lat=2), days[1].T, days[2][::-1]
    )
    assert lazy.chunks
    np.testing.assert_array_equal(lazy, hourly)
    trained.ds.to_netcdf(tmp_path / "hourly.nc")
    np.testing.assert_array_equal(qdm_ext.load(tmp_path / "hourly.nc").adjust(*days), hourly)
    alone = HourlyDisaggregation.train(ref[:, 1, 2], seed=2).adjust(*(da[:, 2, 3] for da in days))
    np.testing.assert_array_equal(alone, hourly[:, 2, 3])
    assert len(trained.plot().axes[0].lines) > 4


def test_regridded_rain_is_not_smeared():
    ref = on_grid("precip", [0.0, 1], [0.0, 1])
    daily = days_of(on_grid("precip", [0.4], [0.7], 90, 9))[0]
    nearest = HourlyDisaggregation.train(ref[:, 0, 1].drop_vars(["lat", "lon"])).adjust(daily)
    np.testing.assert_allclose(HourlyDisaggregation.train(ref).adjust(daily), nearest, rtol=1e-6)
    assert not HourlyDisaggregation.train(ref, seed=1).adjust(daily).equals(nearest)


def test_contradictions_are_reported_and_the_mean_kept():
    mean, low, high = (series(values, "degC", "temp") for values in ([5, 5, 5], [0, 6, 4.99], [9, 9, 9]))
    with pytest.warns(UserWarning, match="On 2 days"):
        hourly = HourlyDisaggregation.train(reference_of("temp")).adjust(mean, low, high)
    np.testing.assert_allclose(days_of(hourly)[0], 5)


def test_refusals():
    ref = reference_of("temp")
    trained, (mean, low, high) = HourlyDisaggregation.train(ref), days_of(ref)
    summer = ref.time.dt.month.isin([6, 7, 8])
    for message, call in {
        "must be sub-daily.*1 day": lambda: HourlyDisaggregation.train(mean),
        "lacks a season.*month 1, 2, 3": lambda: HourlyDisaggregation.train(ref[summer]).adjust(mean),
        "must be daily.*1 hour": lambda: trained.adjust(ref),
        "must be daily.*1 month": lambda: trained.adjust(mean[mean.time.dt.day == 1]),
        "`daily_min` is above `daily_max`, first on 2001-01-01": lambda: trained.adjust(mean, high, low),
        "lacks some of the days": lambda: trained.adjust(mean, low[:9]),
        "cannot be converted": lambda: trained.adjust(mean.assign_attrs(units="m")),
        "Unknown option 'group'": lambda: HourlyDisaggregation.train(ref, group="time"),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(UserWarning, match="9 have fewer than 5"), pytest.raises(ValueError, match="lacks a season"):
        HourlyDisaggregation.train(ref.where(summer)).adjust(mean)


def hourly_of(name, units, values):
    time = pd.date_range("2001", periods=2 * 8760, freq="h")
    return xr.DataArray(values(time).astype(float), {"time": time}, name=name, attrs={"units": units})


def wave(time):
    return np.cos(2 * np.pi * time.hour.values / 24)


@pytest.mark.parametrize(
    ("name", "units", "daily_units", "daily_value", "expected"),
    [
        ("strd", "J m**-2", "W m-2", 300, 300 * 3600),
        ("strd", "J m**-2", "J m**-2", 48, 2),
        ("pev", "mm", "mm/d", 48, 2),
        ("runoff", "mm", "mm", 48, 2),
        ("snd", "mm", "mm", 48, 48),
    ],
)
def test_totals_are_shared_among_the_hours_and_states_are_not(name, units, daily_units, daily_value, expected):
    trained = HourlyDisaggregation.train(hourly_of(name, units, lambda time: 10 + wave(time)))
    assert trained.adjust(series([daily_value] * 3, daily_units, name)).mean() == pytest.approx(expected)


def test_the_sun_rises_and_sets_day_by_day():
    def height(time):
        tilt, lat = np.radians(-23.44 * np.cos(2 * np.pi * (time.day_of_year.values + 10) / 365)), np.radians(65)
        return np.sin(lat) * np.sin(tilt) - np.cos(lat) * np.cos(tilt) * wave(time)

    rng = np.random.default_rng(0)
    ref = hourly_of("rsds", "W m-2", lambda time: 1000 * height(time).clip(0) * (rng.random(time.size) > 0.1))
    hourly = HourlyDisaggregation.train(ref.where(ref.time.dt.day != 9)).adjust(
        days_of(ref.fillna(0) + 1e-3)[0].assign_attrs(ref.attrs)
    )
    sun = height(ref.indexes["time"])
    assert hourly[sun < -0.02].max() == 0 and (hourly[sun > 0.1] > 0).all()


def test_a_month_that_is_dark_takes_no_light_from_the_next():
    ref = hourly_of("rsds", "W m-2", lambda time: 100 * ((time.hour == 12) | (time.hour == 5) & (time.month == 2)))
    trained = HourlyDisaggregation.train(ref)
    trained.ds["daylight"][...] = 1  # As in a file of format 1, which has the months alone.
    hourly = trained.adjust(series([5.0] * 59, "W m-2", "rsds")).values.reshape(-1, 24)
    assert hourly[:31, 5].max() == 0 < hourly[31:, 5].min()


@pytest.mark.parametrize(
    ("name", "usual", "mean", "size"), [("wind", 4, 2, 0.5), ("wind", 4, 8, 2), ("hum", 80, 95, 0.25)]
)
def test_cycles_scale_with_the_room_to_the_limits(name, usual, mean, size):
    ref = hourly_of(name, UNITS[name], lambda time: usual + wave(time))
    hourly = HourlyDisaggregation.train(ref).adjust(series([mean] * 3, UNITS[name], name))
    np.testing.assert_allclose(hourly, mean + size * (ref.values[:72] - usual))


def test_cycles_pass_smoothly_from_month_to_month():
    ref = hourly_of("temp", "K", lambda time: 280 - time.month.values * wave(time))
    noon = HourlyDisaggregation.train(ref).adjust(series([280] * 90)).values[12::24] - 280
    np.testing.assert_allclose(noon[[20, 30, 44]], [1 + 21 / 31 - 0.5, 1.5, 2], atol=0.02)


def test_temperature_from_its_extremes_alone():
    ref = hourly_of("temp", "K", lambda time: 280 - 6 * wave(time) + 2 * wave(time) ** 2)
    _, low, high = days_of(ref[:240])
    trained = HourlyDisaggregation.train(ref)
    np.testing.assert_allclose(trained.adjust(daily_min=low, daily_max=high), ref[:240], atol=0.01)
    with pytest.raises(ValueError, match="`daily` is needed"):
        trained.adjust(daily_min=low)


def test_rounding_under_zero_is_no_news_and_more_is():
    trained = HourlyDisaggregation.train(reference_of("precip"))
    assert not told(trained.adjust, series([-1e-6, 3], "mm", "precip"))[1]
    assert "negative" in told(trained.adjust, series([-1, 3], "mm", "precip"))[1][0]
