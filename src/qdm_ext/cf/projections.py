"""Latitudes and longitudes of a projected or rotated grid, from its grid mapping (CF 5.6)."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from qdm_ext.cf.axes import axis_of, is_grid_axis, is_in_radians
from qdm_ext.cf.grids import Place
from qdm_ext.cf.units import repaired, size_in
from qdm_ext.kernels.jit import Array

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
_ToGlobe = Callable[[Array, Array], Array]
"""A function from a grid's y and x to positions (2, ...): degrees north, and degrees east of Greenwich."""

_CONIC_PROJECTIONS = ("lambert_conformal_conic", "albers_conical_equal_area")
_SAME_POSITION = 1e-2  # Degrees.


def _axis(obj: xr.DataArray | xr.Dataset, axis: str) -> xr.DataArray | None:
    for name, coord in obj.coords.items():
        if is_grid_axis(axis, name, coord):
            return coord
    return None


def _grid_mapping(obj: xr.DataArray | xr.Dataset) -> Mapping[str, Any] | None:
    for coord in obj.coords.values():
        if "grid_mapping_name" in coord.attrs or "crs_wkt" in coord.attrs:
            return coord.attrs
    return None


def is_unplaced(obj: xr.DataArray | xr.Dataset) -> bool:
    """Tell whether an array has the axes of a projection, and no latitudes and longitudes."""
    return _axis(obj, "X") is not None and _axis(obj, "Y") is not None and Place.of(obj) is None


def _units_of(axis: xr.DataArray) -> str:
    return str(axis.attrs.get("units", "")).strip()


def _unit_size(axis: xr.DataArray, target: str) -> float:
    """Give one unit of an axis in the `target` units. UDUNITS reads names in any case."""
    units = _units_of(axis)
    for spelling in (units, units.lower()):
        size = size_in(repaired(spelling), target)
        if np.isfinite(size):
            return size
    raise ValueError(
        f"The projected coordinate {axis.name!r} has the units {units!r}, which are no length. Correct them."
    )


def _metres_per_unit(axis: xr.DataArray, mapping: Mapping[str, Any], default: float) -> float:
    if "perspective_point_height" in mapping and is_in_radians(axis):  # The axes are a satellite's viewing angles.
        return float(mapping["perspective_point_height"])
    if not _units_of(axis):
        return default
    return _unit_size(axis, "m")


def _degrees_per_unit(axis: xr.DataArray) -> float:
    if _units_of(axis).startswith("rad"):
        return _unit_size(axis, "degree")
    return 1.0


def _for_pyproj(grid_mapping: Mapping[str, Any], x: xr.DataArray, y: xr.DataArray) -> dict[str, Any]:
    """Restate those parameters of CF's appendix F that pyproj reads otherwise."""
    mapping = dict(grid_mapping)
    name = mapping.get("grid_mapping_name")

    # CF gives the false origin in the units of the axes, and pyproj takes metres.
    has_wkt = "crs_wkt" in mapping or "spatial_ref" in mapping
    for key, axis in (("false_easting", x), ("false_northing", y)):
        if mapping.get(key) and not has_wkt:
            mapping[key] = float(mapping[key]) * _metres_per_unit(axis, mapping, default=1.0)

    # A cone with one standard parallel is one whose two parallels coincide.
    if name in _CONIC_PROJECTIONS and np.size(mapping.get("standard_parallel", ())) == 1:
        parallel = float(np.ravel(mapping["standard_parallel"])[0])
        mapping["standard_parallel"] = [parallel, parallel]
        mapping.setdefault("latitude_of_projection_origin", parallel)

    if name == "polar_stereographic" and "longitude_of_projection_origin" in mapping:
        mapping.setdefault("straight_vertical_longitude_from_pole", mapping["longitude_of_projection_origin"])
    return mapping


def _to_globe(obj: xr.DataArray | xr.Dataset, x: xr.DataArray, y: xr.DataArray) -> _ToGlobe | None:
    """Give the function from y and x to latitude and longitude, if an array has a complete grid mapping."""
    mapping = _grid_mapping(obj)
    if mapping is None:
        return None
    import pyproj

    try:
        crs = pyproj.CRS.from_cf(_for_pyproj(mapping, x, y))
        transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError):
        return None

    if crs.is_projected:
        crs_unit = crs.axis_info[0].unit_conversion_factor  # In metres.
        x_scale = _metres_per_unit(x, mapping, default=crs_unit) / crs_unit
        y_scale = _metres_per_unit(y, mapping, default=crs_unit) / crs_unit
    else:
        x_scale = _degrees_per_unit(x)
        y_scale = _degrees_per_unit(y)

    def positions(y: Array, x: Array) -> Array:
        east, north = np.broadcast_arrays(x_scale * x.astype(float), y_scale * y.astype(float))
        lon, lat = transformer.transform(east, north)
        degrees = np.array([lat, lon])
        return np.where(np.isfinite(degrees), degrees, np.nan)  # pyproj gives infinity for a point off the globe.

    return positions


def with_positions(obj: Labelled) -> Labelled:
    """Add 2-D `lat` and `lon` to an array that has a complete grid mapping in their place."""
    x = _axis(obj, "X")
    y = _axis(obj, "Y")
    if x is None or y is None or Place.of(obj) is not None:
        return obj
    to_globe = _to_globe(obj, x, y)
    if to_globe is None:
        return obj
    y, x = xr.broadcast(y.reset_coords(drop=True), x.reset_coords(drop=True))
    lat, lon = to_globe(y.values, x.values)
    return obj.assign_coords(
        lat=(y.dims, lat, {"standard_name": "latitude", "units": "degrees_north"}),
        lon=(y.dims, lon, {"standard_name": "longitude", "units": "degrees_east"}),
    )


def _edges(ds: xr.Dataset, axis: xr.DataArray) -> Array:
    """Give the bounds (n, 2) of an axis in increasing order: those stated, or else the midpoints."""
    if axis.attrs.get("bounds") in ds.variables:
        return np.sort(ds[axis.attrs["bounds"]].values, axis=1)
    centres = np.pad(axis.values.astype(float), 1, "reflect", reflect_type="odd")
    midpoints = (centres[1:] + centres[:-1]) / 2
    return np.sort(np.c_[midpoints[:-1], midpoints[1:]], axis=1)


def with_corners(ds: xr.Dataset) -> xr.Dataset:
    """Give 2-D positions that follow from the grid mapping the corners which conservative remapping needs."""
    x = _axis(ds, "X")
    y = _axis(ds, "Y")
    names = {axis_of(name, coord): name for name, coord in ds.coords.items() if coord.ndim == 2}
    if x is None or y is None or "latitude" not in names or "longitude" not in names:
        return ds
    lat = ds[names["latitude"]]
    lon = ds[names["longitude"]]
    if lat.attrs.get("bounds") in ds.variables or lat.dims != (*y.dims, *x.dims) or min(lat.shape) < 2:
        return ds

    try:
        to_globe = _to_globe(ds, x, y)
    except ValueError:  # The positions are given, so units that cannot be read cost only the corners.
        return ds
    if to_globe is None:
        return ds
    difference = to_globe(y.values[:, None], x.values) - [lat.values, lon.values]
    if not np.all(np.abs((difference + 180) % 360 - 180) < _SAME_POSITION):
        return ds

    # The four corners go anticlockwise from the lowest x and y, each within half a circle of its centre.
    y_corners = _edges(ds, y)[:, None, [0, 0, 1, 1]]
    x_corners = _edges(ds, x)[None, :, [0, 1, 1, 0]]
    lat_corners, lon_corners = to_globe(y_corners, x_corners)
    lon_corners -= 360 * np.round((lon_corners - lon.values[..., None]) / 360)

    for name, corners in ((lat.name, lat_corners), (lon.name, lon_corners)):
        ds = ds.assign_coords({f"{name}_corners": ((*lat.dims, "corner"), corners)}).copy()
        ds.variables[name].attrs["bounds"] = f"{name}_corners"
    return ds
