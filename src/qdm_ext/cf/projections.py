"""Latitudes and longitudes of a projected or rotated grid, from its grid mapping (CF 5.6)."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from qdm_ext.cf.axes import axis_of, is_grid_axis
from qdm_ext.cf.grids import Place
from qdm_ext.cf.units import repaired, size_in
from qdm_ext.kernels.jit import Array

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def _axis(obj: Any, axis: str) -> xr.DataArray | None:
    return next((coord for name, coord in obj.coords.items() if is_grid_axis(axis, name, coord)), None)


def is_unplaced(obj: Any) -> bool:
    """Tell whether an array has the axes of a projection, and no latitudes and longitudes."""
    return all(_axis(obj, axis) is not None for axis in ("X", "Y")) and Place.of(obj) is None


def _size(axis: xr.DataArray, unit: str, default: float) -> float:
    """Give one unit of an axis in metres or degrees. UDUNITS reads names in any case."""
    if not (units := str(axis.attrs.get("units", "")).strip()) or (unit == "degree" and not units.startswith("rad")):
        return default
    for spelling in (units, units.lower()):
        if np.isfinite(size := size_in(repaired(spelling), unit)):
            return size
    raise ValueError(
        f"The projected coordinate {axis.name!r} has the units {units!r}, which are no length. Correct them."
    )


def _for_pyproj(mapping: dict[str, Any], x: xr.DataArray, y: xr.DataArray) -> dict[str, Any]:
    """Restate those parameters of CF's appendix F that pyproj reads otherwise."""
    name = mapping.get("grid_mapping_name")
    for key, axis in (("false_easting", x), ("false_northing", y)):
        if mapping.get(key) and not {"crs_wkt", "spatial_ref"} & mapping.keys():
            mapping[key] = float(mapping[key]) * _metres(axis, mapping, 1.0)
    is_cone = name in ("lambert_conformal_conic", "albers_conical_equal_area")
    if is_cone and np.size(mapping.get("standard_parallel", ())) == 1:
        parallel = float(np.ravel(mapping["standard_parallel"])[0])
        mapping = {"latitude_of_projection_origin": parallel} | mapping | {"standard_parallel": [parallel] * 2}
    if name == "polar_stereographic" and "longitude_of_projection_origin" in mapping:
        mapping.setdefault("straight_vertical_longitude_from_pole", mapping["longitude_of_projection_origin"])
    return mapping


def _metres(axis: xr.DataArray, mapping: dict[str, Any], default: float) -> float:
    if "perspective_point_height" in mapping and str(axis.attrs.get("units")).startswith("rad"):  # A satellite's view.
        return float(mapping["perspective_point_height"])
    return _size(axis, "m", default)


def _to_globe(obj: Any) -> Callable[[Array, Array], Array] | None:
    """Give the function from y and x to degrees north and east of Greenwich, if an array has a whole grid mapping."""
    mapping = next((c.attrs for c in obj.coords.values() if {"grid_mapping_name", "crs_wkt"} & c.attrs.keys()), None)
    x, y = _axis(obj, "X"), _axis(obj, "Y")
    if mapping is None or x is None or y is None:
        return None
    import pyproj

    try:
        crs = pyproj.CRS.from_cf(_for_pyproj(dict(mapping), x, y))
        transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError):
        return None
    own = crs.axis_info[0].unit_conversion_factor
    scales = [_metres(axis, mapping, own) / own if crs.is_projected else _size(axis, "degree", 1.0) for axis in (x, y)]

    def positions(y: Array, x: Array) -> Array:
        east, north = np.broadcast_arrays(scales[0] * x.astype(float), scales[1] * y.astype(float))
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
    try:
        to_globe = ds[lat].dims == (*y.dims, *x.dims) and min(ds[lat].shape) > 1 and _to_globe(ds)
    except ValueError:  # The positions are given, so units that cannot be read cost only the corners.
        return ds
    if not to_globe:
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
