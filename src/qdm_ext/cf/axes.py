"""Which coordinates are horizontal: latitude and longitude, or the axes of a rotated or projected grid."""

from collections.abc import Hashable

import xarray as xr
from cf_xarray.criteria import coordinate_criteria

GEOGRAPHIC_NAMES = {
    "latitude": ("lat", "latitude", "nav_lat", "lats", "xlat"),
    "longitude": ("lon", "longitude", "nav_lon", "lons", "long", "xlong"),
}
_PROJECTED_NAMES = {
    "X": ("x", "rlon", "xc", "easting"),
    "Y": ("y", "rlat", "yc", "northing"),
}
_PROJECTED_STANDARD_NAMES = {
    "X": ("projection_x_coordinate", "grid_longitude"),
    "Y": ("projection_y_coordinate", "grid_latitude"),
}


def evidence(axis: str, name: Hashable, coord: xr.DataArray | xr.Variable) -> int:
    """Score a coordinate as the "latitude" or the "longitude": 2 for its name, plus 1 for its CF attributes."""
    is_projected = str(coord.attrs.get("standard_name")).startswith(("grid_", "projection_"))
    if coord.dtype.kind not in "fiu" or is_projected:
        return 0
    score = 0
    if str(name).lower() in GEOGRAPHIC_NAMES[axis]:
        score += 2
    if any(str(coord.attrs.get(key)) in values for key, values in coordinate_criteria[axis].items()):
        score += 1
    return score


def axis_of(name: Hashable, coord: xr.DataArray | xr.Variable) -> str | None:
    """Tell whether a coordinate is a "latitude", a "longitude" or neither."""
    for axis in GEOGRAPHIC_NAMES:
        if evidence(axis, name, coord):
            return axis
    return None


def is_grid_axis(axis: str, name: Hashable, coord: xr.DataArray | xr.Variable) -> bool:
    """Tell whether a coordinate is the "X" or the "Y" of a grid."""
    if coord.ndim > 1 or coord.dtype.kind not in "fiu":
        return False
    return (
        coord.attrs.get("standard_name") in _PROJECTED_STANDARD_NAMES[axis]
        or coord.attrs.get("axis") == axis
        or str(name).lower() in _PROJECTED_NAMES[axis]
    )


def is_in_radians(coord: xr.DataArray | xr.Variable) -> bool:
    """Tell whether the units of a coordinate are radians."""
    return str(coord.attrs.get("units")).startswith("rad")
