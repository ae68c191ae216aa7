"""Files are read as their conventions say."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import archives
import qdm_ext
from cases import field, rescaled, run, told, trio
from commands import FILES, cli, out, refused, save

RUN = f"run -m ECDFm {FILES} --group time.month -o out.nc --overwrite"


def expected(*arrays):
    return run("ECDFm", *arrays, group="time.month")


def stamped_at_the_end(ds):
    return ds.assign_coords(time=ds.time.copy(data=ds.time_bnds.values[:, 1]))


@pytest.mark.parametrize("datasets", [archives.monthly, archives.grids])
def test_time_bounds_decide_the_month_and_the_day(datasets):
    ref, hist, sim = datasets()
    save(ref, stamped_at_the_end(hist), stamped_at_the_end(sim))
    cli(RUN)
    np.testing.assert_array_equal(out(), expected(ref.tas, hist.tas, sim.tas))
    np.testing.assert_array_equal(out().time.dt.month, sim.time.dt.month)
    np.testing.assert_array_equal(xr.load_dataset("out.nc").time_bnds, sim.time_bnds)


def test_the_library_warns_of_months_stamped_at_their_end():
    ref, hist, sim = archives.monthly()
    assert not told(expected, ref.tas, hist.tas, sim.tas)[1]
    messages = told(expected, ref.tas, stamped_at_the_end(hist).tas, stamped_at_the_end(sim).tas)[1]
    assert messages and all("bounds" in message for message in messages)


def test_a_stamp_is_the_day_that_it_shows():
    ref, hist, sim = trio("tas", calendar="standard")
    late = ref.assign_coords(time=ref.indexes["time"] + pd.Timedelta("23:59:59"))
    zoned = hist.assign_coords(time=hist.indexes["time"].tz_localize("Asia/Tokyo"))
    np.testing.assert_array_equal(expected(late, zoned, sim), expected(ref, hist, sim))


@pytest.mark.parametrize(
    ("code", "attrs"),
    [(-5.0, {"valid_range": [100.0, 400.0]}), (555.0, {"valid_max": 400.0}), (netCDF4.default_fillvals["f8"], {})],
)
def test_what_cf_calls_missing_is_missing(code, attrs):
    ref, hist, sim = save(*trio("tas"))
    gaps = xr.DataArray(np.arange(ref.time.size) % 9 == 0, dims="time")
    ref.where(~gaps, code).assign_attrs(attrs).to_netcdf("ref.nc", encoding={"tas": {"_FillValue": None}})
    cli(RUN)
    np.testing.assert_array_equal(out(), expected(ref.where(~gaps), hist, sim))


def test_the_valid_range_of_packed_values_is_packed():
    ref, hist, sim = save(*(da.round(2) for da in trio("tas")))
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32768}
    ref.assign_attrs(valid_range=np.int16([-1000, 3000])).to_netcdf("ref.nc", encoding={"tas": packing})
    cli(RUN)
    np.testing.assert_allclose(out(), expected(ref.where(ref >= 270), hist, sim), rtol=1e-9)


@pytest.mark.parametrize(
    ("units", "per_day", "by_length", "cell_methods"),
    [
        ("mm/month", 1, True, ""),
        ("mm", 1, True, "time: sum"),
        ("m", 1e-3, False, "time: sum within days time: mean over days"),
    ],
)
def test_monthly_precipitation_meets_a_rate(units, per_day, by_length, cell_methods):
    ref, hist, sim = (ds.pr.assign_attrs(cell_methods="") for ds in archives.monthly("pr"))
    days = ref.time.dt.days_in_month.values[:, None, None] if by_length else 1
    amounts = (
        ref.copy(data=ref.values * per_day * days).drop_attrs().assign_attrs(units=units, cell_methods=cell_methods)
    )
    found = expected(amounts, hist, sim)
    np.testing.assert_allclose(found, expected(ref, hist, sim) * per_day * days, rtol=1e-6)
    assert found.units == units and found.min() > 0


def test_a_monthly_amount_that_could_be_either_gives_both_readings():
    ref, hist, sim = (ds.pr for ds in archives.monthly("pr"))
    with pytest.raises(ValueError, match="mm/month.*mm/d|mm/d.*mm/month"):
        expected(ref.drop_attrs().assign_attrs(units="mm"), hist, sim)


@pytest.mark.parametrize(
    ("name", "own", "other", "factor"),
    [("pr", "mm", "0.1 mm", 10), ("so", "psu", "0.001", 1), ("so", "1e-3", "1", 1e-3)],
)
def test_units_with_a_factor(name, own, other, factor):
    ref, hist, sim = (
        da.rename(name).drop_attrs().assign_attrs(units=own) for da in trio("pr" if name == "pr" else "tas")
    )
    found = expected(ref, rescaled(hist, other, factor), rescaled(sim, other, factor))
    np.testing.assert_allclose(found, expected(ref, hist, sim), rtol=1e-6)


@pytest.mark.parametrize("part", [{"lat": [0]}, {"lon": [0]}, {"lat": [0], "lon": [0]}], ids=str)
def test_a_model_cut_to_one_row_or_cell(part):
    ref, (_, hist, sim) = field("tas", lat=np.array([45.3]), lon=np.array([-2.0])), trio("tas")
    ref = ref if "lat" in part else ref.assign_coords(lat=[45.0])
    found = expected(ref, hist.isel(part), sim.isel(part))
    np.testing.assert_allclose(
        found.squeeze(), expected(*(da[:, 0, 0].reset_coords(drop=True) for da in (ref, hist, sim)))
    )


def test_a_lone_cell_reaches_to_its_bounds(capsys):
    ref, hist, sim = (ds.isel(lat=[0], lon=[0]) for ds in archives.grids())
    save(ref.drop_vars("lat_bnds").assign_coords(lat=[45.4]), hist, sim)
    cli(RUN)
    assert out().notnull().all()
    save(ref.drop_vars("lat_bnds").assign_coords(lat=[45.7]))
    assert "do not overlap" in refused(RUN, capsys)


@pytest.mark.parametrize("grid", ["rotated", "projected"])
def test_positions_come_from_the_grid_mapping(grid):
    ref = getattr(archives, grid)(field("tas"))
    hist = field("tas", lat=np.arange(48.0, 55), lon=np.arange(7.0, 13))
    sim = hist.copy(data=(hist + hist.lat + 2 * hist.lon).values).assign_coords(time=field("tas", 2071).time)
    save(ref, hist, sim)
    cli(f"run -m QuantileDeltaChange {FILES} -o out.nc")
    change = (out().values - ref.tas.values).mean(axis=0)
    if grid == "rotated":
        lat, lon = archives.unrotated(ref.rlat.values[:, None], ref.rlon.values)
        np.testing.assert_allclose(change, lat + 2 * lon, atol=1e-6)
    else:  # The projection is centred on 52°N 10°E.
        assert change[0, 0] == pytest.approx(72, abs=1e-6)


def test_a_vertical_axis_is_paired_by_its_values():
    def levels(da, name, order):
        stacked = xr.concat([da, da - 30], xr.DataArray([85000.0, 50000.0], dims=name, name=name))
        stacked[name].attrs = {"units": "Pa", "standard_name": "air_pressure"}
        return stacked.assign_attrs(da.attrs).isel({name: order})

    ref, hist, sim = trio("tas")
    found = expected(levels(ref, "level", [0, 1]), levels(hist, "plev", [1, 0]), levels(sim, "plev", [1, 0]))
    np.testing.assert_allclose(found.sel(level=50000), expected(ref, hist, sim) - 30)


def test_files_that_overlap(capsys):
    ref, hist, sim = save(*trio("tas"))
    sim[:1000].to_netcdf("a.nc")
    sim[999:].to_netcdf("b.nc")
    line = RUN.replace("sim.nc", "b.nc a.nc")
    cli(line)
    np.testing.assert_array_equal(out(), expected(ref, hist, sim))
    sim.values[999] += 3
    sim[999:].to_netcdf("b.nc")
    assert all(word in refused(line, capsys) for word in ("a.nc", "b.nc", "--keep-first"))
    cli(f"{line} --keep-first")
    np.testing.assert_array_equal(out(), expected(ref, hist, sim))


def test_an_intact_grib_file_is_not_called_damaged(capsys):
    if "cfgrib" in xr.backends.list_engines():
        pytest.skip("cfgrib would open it")
    save(*trio("tas"))
    Path("ref.nc").write_bytes(b"GRIB\0\0\0\x02" + bytes(200) + b"7777")
    assert "cfgrib" in refused(RUN, capsys)


def test_units_are_overridden_and_the_result_converted():
    ref, hist, sim = trio("pr")
    save(ref.drop_attrs(), hist.assign_attrs(units="K"), rescaled(sim, "mm/d", 1 / 24))
    cli(f"{RUN} --ref-units mm/d --hist-units mm/d --sim-units mm/h --output-units 'kg m-2 s-1' --valid-max 3e-4")
    np.testing.assert_allclose(out(), (expected(ref, hist, sim) / 86_400).clip(max=3e-4), rtol=1e-6)
    assert (out().units, out().standard_name) == ("kg m-2 s-1", "precipitation_flux")


def test_var_also_names_the_extremes_of_hourly():
    ref, mean = archives.hours(), field("tas", years=1, lon=np.arange(3.0))
    low, high = rescaled(mean, "K", offset=-3), rescaled(mean, "K", offset=4)
    for name, da in (("ref", ref), ("mean", mean), ("low", low), ("high", high)):
        ds = da if name == "ref" else da.to_dataset()
        ds.assign(other=ds.tas + 1).to_netcdf(f"{name}.nc")
    cli("hourly --ref ref.nc --daily mean.nc --daily-min low.nc --daily-max high.nc --var tas -o out.nc")
    np.testing.assert_array_equal(out(), qdm_ext.HourlyDisaggregation.train(ref.tas).adjust(mean, low, high))
