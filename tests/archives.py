"""Datasets as archives publish them, with bounds, grid mappings and station IDs."""

from datetime import timedelta

import numpy as np
import pyproj
import xarray as xr

from cases import field, stations, trio

POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}
_AXES = {"lat": ("latitude", "degrees_north"), "lon": ("longitude", "degrees_east")}


def with_time_bounds(ds, frequency):
    """Stamps at the start of each step get the bounds of that step."""
    edges = xr.date_range(
        ds.time.item(0), periods=ds.time.size + 1, freq=frequency, calendar=ds.time.dt.calendar, use_cftime=True
    ).values
    ds = ds.assign(time_bnds=(("time", "bnds"), np.c_[edges[:-1], edges[1:]]))
    ds["time"] = ds.time.assign_attrs(bounds="time_bnds", standard_name="time")
    ds.time.encoding["units"] = "hours since 1950-01-01"
    return ds


def regular(da, frequency="D"):
    ds = with_time_bounds(da.assign_attrs(cell_methods="time: mean").to_dataset(), frequency)
    for name, (standard_name, units) in _AXES.items():
        ds[f"{name}_bnds"] = (name, "bnds"), ds[name].values[:, None] + np.diff(ds[name])[0] * np.array([-0.5, 0.5])
        ds[name] = ds[name].assign_attrs(standard_name=standard_name, units=units, bounds=f"{name}_bnds")
    return ds.assign_attrs(Conventions="CF-1.7", institution="Test")


def grids(name="tas", **shared):
    return [regular(da) for da in trio(name, lon=np.arange(3.0), **shared)]


def monthly(name="tas"):
    """Stamped in the middle of each month."""
    means = (da.resample(time="MS").mean(keep_attrs=True) for da in trio(name, years=12, lon=np.arange(3.0)))
    datasets = [regular(da, "MS") for da in means]
    return [ds.assign_coords(time=ds.time.copy(data=ds.time.values + timedelta(14))) for ds in datasets]


def unrotated(rlat, rlon):
    """By spherical trigonometry: a turn about the axis through the equator, for a pole at 39.25°N 162°W."""
    y, x, pole = np.radians(rlat), np.radians(rlon), np.radians(39.25)
    lat = np.arcsin(np.sin(pole) * np.sin(y) + np.cos(pole) * np.cos(y) * np.cos(x))
    lon = np.arctan2(np.cos(y) * np.sin(x), np.sin(pole) * np.cos(y) * np.cos(x) - np.cos(pole) * np.sin(y))
    return np.degrees(lat), 18 + np.degrees(lon)


def rotated(da):
    """A CORDEX-like grid around 50°N 10°E, without 2-D positions."""
    da = da.rename(lat="rlat", lon="rlon").assign_attrs(grid_mapping="rotated_pole")
    ds = with_time_bounds(da.to_dataset(), "D").assign(rotated_pole=xr.DataArray(np.int32(0), attrs=POLE))
    for name, first, standard_name in (("rlat", -0.5, "grid_latitude"), ("rlon", -5.5, "grid_longitude")):
        values = first + 0.44 * np.arange(ds.sizes[name])
        ds[name] = name, values, {"standard_name": standard_name, "units": "degrees", "bounds": f"{name}_bnds"}
        ds[f"{name}_bnds"] = (name, "bnds"), values[:, None] + [-0.22, 0.22]
    return ds


def projected(da):
    """A national grid in metres, without 2-D positions."""
    da = da.rename(lat="y", lon="x").assign_attrs(grid_mapping="crs")
    ds = da.to_dataset().assign(crs=xr.DataArray(np.int32(0), attrs=pyproj.CRS.from_epsg(3035).to_cf()))
    for name, centre in (("x", 4_321_000), ("y", 3_210_000)):
        ds[name] = (
            name,
            centre + 5e3 * np.arange(ds.sizes[name]),
            {"standard_name": f"projection_{name}_coordinate", "units": "m"},
        )
    return ds


def gauges(da):
    """CF's time series, with IDs and positions as plain variables."""
    ds = with_time_bounds(stations(da).drop_vars("station").to_dataset(), "D")
    ds["id"] = "station", list("abcdef"), {"cf_role": "timeseries_id"}
    for name, first in (("lat", 45.1), ("lon", 0.2)):
        ds[name] = (
            "station",
            first + 0.15 * np.arange(6),
            dict(zip(("standard_name", "units"), _AXES[name], strict=True)),
        )
    return ds.assign_attrs(featureType="timeSeries")


def hours():
    """A year of 3-hourly temperature."""
    day = field("tas", years=1, lon=np.arange(3.0))
    time = xr.date_range("1981", periods=365 * 8, freq="3h", calendar="noleap")
    cycle = np.tile(3 * np.sin(np.arange(8) * np.pi / 4), 365)[:, None, None]
    return regular(
        xr.DataArray(
            day.values.repeat(8, axis=0) + cycle,
            {"time": time, "lat": day.lat, "lon": day.lon},
            day.dims,
            "tas",
            day.attrs,
        ),
        "3h",
    )
