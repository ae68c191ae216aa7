"""Forms in which users bring the same data. Each takes and gives (ref, hist, sim)."""

import datetime

import numpy as np
import xarray as xr

from cases import rescaled

PRECIPITATION_UNITS = {
    "mm day-1": 1,
    "mm s-1": 1 / 86_400,
    "kg m-2 s-1": 1 / 86_400,
    "kg/m2/s": 1 / 86_400,
    "kg m**-2 s**-1": 1 / 86_400,
    "mm": 1,
    "kg m-2": 1,
    "m": 0.001,
}
TEMPERATURE_UNITS = dict.fromkeys(["degC", "°C", "deg C", "Celsius", "degrees_Celsius"], (1, -273.15))
TEMPERATURE_UNITS["degF"] = (1.8, -459.67)


def model(change):
    return lambda ref, hist, sim: (ref, change(hist), change(sim))


def every(change):
    return lambda *arrays: tuple(map(change, arrays))


def with_cf_names(da):
    da = da.rename(lat="j", lon="i")
    return da.assign_coords(j=da.j.assign_attrs(units="degrees_north"), i=da.i.assign_attrs(standard_name="longitude"))


def with_2d_coordinates(da):
    lat, lon = (c.variable.to_base_variable() for c in xr.broadcast(da.lat, da.lon))
    return da.drop_vars(["lat", "lon"]).assign_coords(nav_lat=lat, nav_lon=lon).rename(lat="y", lon="x")


def with_coordinates_along_time(da):
    da = with_2d_coordinates(da)
    return da.assign_coords({name: da[name].broadcast_like(da).variable for name in ("nav_lat", "nav_lon")})


def shuffled(da):
    return da.isel(time=np.random.default_rng(0).permutation(da.time.size))


def read_only(da):
    da = da.copy()
    da.values.flags.writeable = False
    return da


SAME = {
    "latitude": model(lambda da: da.rename(lat="latitude", lon="longitude")),
    "LAT": model(lambda da: da.rename(lat="LAT", lon="LON")),
    "cf attributes": model(with_cf_names),
    "nav_lat": model(with_2d_coordinates),
    "coordinates along time": model(with_coordinates_along_time),
    "valid_time": lambda ref, hist, sim: (ref.rename(time="valid_time"), hist, sim.rename(time="Time")),
    "time last": lambda ref, hist, sim: (
        ref.transpose("lon", "lat", "time"),
        hist,
        sim.transpose("lat", "time", "lon"),
    ),
    "scalars": lambda ref, hist, sim: (ref.assign_coords(height=1.5, number=0), hist, sim.assign_coords(height=2.0)),
    "latitude descending": model(lambda da: da.isel(lat=slice(None, None, -1))),
    "longitude 0-360": model(lambda da: da.assign_coords(lon=da.lon % 360).sortby("lon")),
    "float32 coordinates": model(lambda da: da.assign_coords(lat=da.lat.astype("f4") + 1e-5)),
    "noon": model(lambda da: da.assign_coords(time=da.indexes["time"] + datetime.timedelta(hours=12))),
    "unsorted": every(shuffled),
    "big-endian": every(lambda da: da.astype(">f8")),
    "read-only": every(read_only),
    "yearly chunks": every(lambda da: da.chunk(time=365)),
}
SAME |= {f"model in {u}": model(lambda da, u=u, s=s: rescaled(da, u, s)) for u, s in PRECIPITATION_UNITS.items()}


def plainly(scen):
    """Give a result of any of these forms as values (time, lat, lon), in order of time."""
    names = {"valid_time": "time", "Time": "time"}
    return (
        scen.rename({k: v for k, v in names.items() if k in scen.dims}).sortby("time").transpose("time", "lat", "lon")
    )
