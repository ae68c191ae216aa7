"""Which coordinates are horizontal: latitude and longitude, or the axes of a rotated or projected grid."""

from collections.abc import Hashable

import xarray as xr
from cf_xarray.criteria import coordinate_criteria

GEOGRAPHIC_NAMES = {
    "latitude": ("lat", "latitude", "nav_lat", "lats", "xlat"),
    "longitude": ("lon", "longitude", "nav_lon", "lons", "long", "xlong"),
}
_PROJECTED_NAMES = {
    "X": (("projection_x_coordinate", "grid_longitude"), ("x", "rlon", "xc", "easting")),
    "Y": (("projection_y_coordinate", "grid_latitude"), ("y", "rlat", "yc", "northing")),
}


def evidence(axis: str, name: Hashable, coord: xr.DataArray | xr.Variable) -> int:
    """Tell how much speaks for a coordinate being the "latitude" or the "longitude". Its name counts most."""
    if coord.dtype.kind not in "fiu" or str(coord.attrs.get("standard_name")).startswith(("grid_", "projection_")):
        return 0
    by_cf = any(str(coord.attrs.get(key)) in values for key, values in coordinate_criteria[axis].items())
    return 2 * (str(name).lower() in GEOGRAPHIC_NAMES[axis]) + by_cf


def axis_of(name: Hashable, coord: xr.DataArray | xr.Variable) -> str | None:
    """Tell whether a coordinate is a "latitude", a "longitude" or neither."""
    return next((axis for axis in GEOGRAPHIC_NAMES if evidence(axis, name, coord)), None)


def is_grid_axis(axis: str, name: Hashable, coord: xr.DataArray | xr.Variable) -> bool:
    """Tell whether a coordinate is the "X" or the "Y" of a grid."""
    if coord.ndim > 1 or coord.dtype.kind not in "fiu":
        return False
    standard_names, names = _PROJECTED_NAMES[axis]
    return (
        coord.attrs.get("standard_name") in standard_names
        or coord.attrs.get("axis") == axis
        or str(name).lower() in names
    )
