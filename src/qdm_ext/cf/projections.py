"""Latitudes and longitudes of a projected or rotated grid, from its grid mapping (CF 5.6)."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from qdm_ext.cf.grids import Place, axis_of
from qdm_ext.cf.units import size_in
from qdm_ext.kernels.jit import Array

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
_AXES = {
    "X": (("projection_x_coordinate", "grid_longitude"), ("x", "rlon", "xc", "easting")),
    "Y": (("projection_y_coordinate", "grid_latitude"), ("y", "rlat", "yc", "northing")),
}


def _axis(obj: Any, axis: str) -> xr.DataArray | None:
    standard, names = _AXES[axis]
    for name, coord in obj.coords.items():
        says = (
            coord.attrs.get("standard_name") in standard
            or coord.attrs.get("axis") == axis
            or str(name).lower() in names
        )
        if says and coord.ndim <= 1 and coord.dtype.kind in "fiu":
            return coord
    return None


def is_unplaced(obj: Any) -> bool:
    """Tell whether an array has the axes of a projection, and no latitudes and longitudes."""
    return all(_axis(obj, axis) is not None for axis in _AXES) and Place.of(obj) is None


def _to_globe(obj: Any) -> Callable[[Array, Array], Array] | None:
    """Give the function from y and x to latitudes and longitudes, if an array has a whole grid mapping."""
    mapping = next((c.attrs for c in obj.coords.values() if {"grid_mapping_name", "crs_wkt"} & c.attrs.keys()), None)
    x = _axis(obj, "X")
    if mapping is None or x is None or _axis(obj, "Y") is None:
        return None
    import pyproj

    try:
        crs = pyproj.CRS.from_cf(dict(mapping))
    except (pyproj.exceptions.CRSError, KeyError):
        return None
    scale = 1.0
    if crs.is_projected:
        scale = size_in(str(x.attrs.get("units", "m")), "m") / crs.axis_info[0].unit_conversion_factor
    # A rotated pole is itself geographic, and has the true one as its source.
    transformer = pyproj.Transformer.from_crs(crs, crs.source_crs or crs.geodetic_crs, always_xy=True)

    def positions(y: Array, x: Array) -> Array:
        east, north = np.broadcast_arrays(scale * x.astype(float), scale * y.astype(float))
        found = np.array(transformer.transform(east, north))
        return np.where(np.isfinite(found), found, np.nan)[::-1]

    return positions


def with_positions(obj: Labelled) -> Labelled:
    """Add 2-D `lat` and `lon` to an array that has a whole grid mapping in their place."""
    x, y = _axis(obj, "X"), _axis(obj, "Y")
    if x is None or y is None or Place.of(obj) or not (to_globe := _to_globe(obj)):
        return obj
    ys, xs = xr.broadcast(*(c.reset_coords(drop=True) for c in (y, x)))
    lat, lon = to_globe(ys.values, xs.values)
    return obj.assign_coords(
        lat=(ys.dims, lat, {"standard_name": "latitude", "units": "degrees_north"}),
        lon=(ys.dims, lon, {"standard_name": "longitude", "units": "degrees_east"}),
    )


def _edges(ds: xr.Dataset, axis: xr.DataArray) -> Array:
    """Give the bounds (n, 2) of an axis in increasing order, or else the midpoints."""
    if axis.attrs.get("bounds") in ds.variables:
        return np.sort(ds[axis.attrs["bounds"]].values, axis=1)
    centres = np.pad(axis.values.astype(float), 1, "reflect", reflect_type="odd")
    middles = (centres[1:] + centres[:-1]) / 2
    return np.sort(np.c_[middles[:-1], middles[1:]], axis=1)


def with_corners(ds: xr.Dataset) -> xr.Dataset:
    """Give 2-D positions that follow from the grid mapping the corners which conservative remapping needs."""
    x, y = _axis(ds, "X"), _axis(ds, "Y")
    names = {axis_of(name, coord): name for name, coord in ds.coords.items() if coord.ndim == 2}
    lat, lon = names.get("latitude"), names.get("longitude")
    if x is None or y is None or not (lat and lon) or ds[lat].attrs.get("bounds") in ds.variables:
        return ds
    if ds[lat].dims != (*y.dims, *x.dims) or min(ds[lat].shape) < 2 or not (to_globe := _to_globe(ds)):
        return ds
    apart = (to_globe(y.values[:, None], x.values) - [ds[lat].values, ds[lon].values] + 180) % 360 - 180
    if not np.all(np.abs(apart) < 1e-2):
        return ds
    corners = to_globe(_edges(ds, y)[:, None, [0, 0, 1, 1]], _edges(ds, x)[None, :, [0, 1, 1, 0]])
    corners[1] -= 360 * np.round((corners[1] - ds[lon].values[..., None]) / 360)
    for name, values in zip((lat, lon), corners, strict=True):
        ds = ds.assign_coords({f"{name}_corners": ((*ds[lat].dims, "corner"), values)}).copy()
        ds.variables[name].attrs["bounds"] = f"{name}_corners"
    return ds
