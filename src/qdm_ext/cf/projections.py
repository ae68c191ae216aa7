"""Latitudes and longitudes of a projected or rotated grid, from its grid mapping (CF 5.6)."""

from typing import Any, TypeVar

import numpy as np
import xarray as xr

from qdm_ext.cf.grids import Place
from qdm_ext.cf.units import size_in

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


def with_positions(obj: Labelled) -> Labelled:
    """Add 2-D `lat` and `lon` to an array that has a whole grid mapping in their place."""
    mapping = next((c.attrs for c in obj.coords.values() if {"grid_mapping_name", "crs_wkt"} & c.attrs.keys()), None)
    x, y = _axis(obj, "X"), _axis(obj, "Y")
    if mapping is None or x is None or y is None or Place.of(obj):
        return obj
    import pyproj

    try:
        crs = pyproj.CRS.from_cf(dict(mapping))
    except (pyproj.exceptions.CRSError, KeyError):
        return obj
    scale = 1.0
    if crs.is_projected:
        scale = size_in(str(x.attrs.get("units", "m")), "m") / crs.axis_info[0].unit_conversion_factor
    ys, xs = xr.broadcast(*(c.reset_coords(drop=True).astype(float) * scale for c in (y, x)))
    # A rotated pole is itself geographic, and has the true one as its source.
    to_globe = pyproj.Transformer.from_crs(crs, crs.source_crs or crs.geodetic_crs, always_xy=True)
    lon, lat = (np.where(np.isfinite(values), values, np.nan) for values in to_globe.transform(xs.values, ys.values))
    return obj.assign_coords(
        lat=(ys.dims, lat, {"standard_name": "latitude", "units": "degrees_north"}),
        lon=(ys.dims, lon, {"standard_name": "longitude", "units": "degrees_east"}),
    )
