"""The bounds of time steps and cells.

A DataArray cannot hold them, since they have a dimension of their own. So they are unfolded into one coordinate per
vertex, which then follows every selection and pairing, and are folded again for the file.
"""

from collections.abc import Hashable
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import notices
from qdm_ext.cf import containment
from qdm_ext.cf.axes import axis_of, is_grid_axis, is_in_radians
from qdm_ext.cf.timeaxis import DAY, MINUTE, MONTH, SHORTEST_MONTH, TimeAxis, holds_dates
from qdm_ext.kernels.jit import Array

# The attributes of a vertex: the coordinate that it bounds, and the name and dimension that the bounds had in the file.
_PARENT = "bounds_of"
_NAME = "bounds_name"
_DIM = "bounds_dim"
_MOVED = "stamps_moved_by"
"""The attribute that holds the seconds by which sub-daily stamps were moved to the middle of their steps."""
_LONGEST_MONTH = 31 * DAY


def vertices(obj: xr.DataArray | xr.Dataset, name: Hashable) -> list[xr.DataArray]:
    """Give the unfolded bounds of a coordinate. Those of time are in seconds from each stamp."""
    keys = [key for key, coord in obj.coords.variables.items() if coord.attrs.get(_PARENT) == name]
    return [obj[key] for key in sorted(keys, key=str)]


def has_bounds(obj: xr.DataArray | xr.Dataset, name: Hashable) -> bool:
    """Tell whether a coordinate has unfolded bounds."""
    return bool(vertices(obj, name))


def unfolded(ds: xr.Dataset) -> xr.Dataset:
    """Turn bounds into coordinates that a DataArray can carry. Those of time decide the day or month of each step."""
    for name, coord in list(ds.coords.items()):
        bounds_name = coord.attrs.get("bounds", coord.encoding.get("bounds"))
        if not isinstance(bounds_name, str) or bounds_name not in ds.variables:
            continue
        bounds = ds.variables[bounds_name]
        # Joining files along time repeats the bounds of their cells along it.
        extra_dims = [dim for dim in bounds.dims if dim not in coord.dims]
        bounds = bounds.isel({dim: 0 for dim in extra_dims if dim in ds.coords and holds_dates(ds[dim])})
        vertex_dims = [dim for dim in bounds.dims if dim not in coord.dims]

        ds = ds.drop_vars(bounds_name).copy()
        ds.variables[name].attrs.pop("bounds", None)
        ds.variables[name].encoding.pop("bounds", None)
        if len(vertex_dims) != 1 or bounds.ndim != coord.ndim + 1:
            continue

        values = bounds.transpose(*coord.dims, *vertex_dims).values
        attrs = {_PARENT: name, _NAME: bounds_name, _DIM: vertex_dims[0]}
        if not holds_dates(coord):
            corners = {f"{name}_vertex{k:02}": (coord.dims, values[..., k], attrs) for k in range(values.shape[-1])}
            ds = ds.assign_coords(corners)
        elif coord.ndim == 1:
            ds = _with_time_bounds(ds, name, values, attrs)
    return _with_checked_cells(ds)


def folded(ds: xr.Dataset) -> xr.Dataset:
    """Turn unfolded bounds into CF's again."""
    parents = {coord.attrs[_PARENT] for coord in ds.coords.values() if _PARENT in coord.attrs}
    for name in sorted(parents):
        parts = vertices(ds, name)
        attrs = parts[0].attrs
        ds = ds.drop_vars([part.name for part in parts])
        if name not in ds.coords or set(ds[name].dims) != set(parts[0].dims):
            continue

        values = np.stack([part.transpose(*ds[name].dims).values for part in parts], axis=-1)
        if holds_dates(ds[name]):
            values = _shifted(ds[name].values[:, None], values)
            if _MOVED in attrs:
                stamps = _shifted(ds[name].values, np.full(ds[name].shape, -attrs[_MOVED]))
                ds = ds.assign_coords({name: ds[name].variable.copy(data=stamps)})

        vertex_dim = attrs[_DIM]
        if ds.sizes.get(vertex_dim, len(parts)) != len(parts):  # Other bounds use that name for another size.
            vertex_dim = f"{vertex_dim}{len(parts)}"
        ds = ds.assign_coords({attrs[_NAME]: ((*ds[name].dims, vertex_dim), values)}).copy()
        ds.variables[name].attrs["bounds"] = attrs[_NAME]
    return ds


def with_regular_bounds(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Give new dates the bounds of the hour, day or month that each lies in."""
    axis = TimeAxis.of(ds[name], "the result")
    step = axis.step or DAY
    if step == MONTH:
        start = -(axis.seconds % DAY) - (axis.day - 1) * DAY
        end = start + axis.month_days * DAY
    elif step <= DAY:
        start = -(axis.seconds % step)
        end = start + step
    else:
        return ds
    attrs = {_PARENT: name, _NAME: f"{name}_bnds", _DIM: "bnds"}
    return _with_time_vertices(ds, name, start.astype(float), end.astype(float), attrs)


def _with_time_vertices(ds: xr.Dataset, name: Hashable, start: Array, end: Array, attrs: dict[str, Any]) -> xr.Dataset:
    dims = ds[name].dims
    return ds.assign_coords({f"{name}_vertex0": (dims, start, attrs), f"{name}_vertex1": (dims, end, attrs)})


def _seconds_between(later: Array, earlier: Array) -> Array:
    return np.asarray((later - earlier).astype("m8[ms]") / np.timedelta64(1, "s"))


def _shifted(dates: Array, seconds: Array) -> Array:
    """Add seconds to numpy's or cftime's dates."""
    shifts = np.rint(seconds).astype("m8[s]")
    if dates.dtype.kind != "M":
        shifts = shifts.astype(object)  # cftime takes only datetime.timedelta.
    return np.asarray(dates + shifts)


def _are_stamps_misleading(dates: Array, edges: Array) -> bool:
    """Tell whether stamps lie at the end of their steps, or in another day or month than the steps' middles.

    The `edges` (steps, 2) are in seconds from each stamp.
    """
    length = edges[:, 1] - edges[:, 0]
    if length.max() > _LONGEST_MONTH:
        return False
    if (edges[:, 1] <= 0).any():
        return True
    stamps = xr.DataArray(dates).dt
    middles = xr.DataArray(_shifted(dates, edges.mean(axis=1) - 1)).dt  # A middle at midnight counts as the day before.
    if length.min() >= SHORTEST_MONTH:
        return bool((stamps.month != middles.month).any())
    return bool((stamps.day != middles.day).any())


def _with_time_bounds(ds: xr.Dataset, name: Hashable, bounds: Array, attrs: dict[str, Any]) -> xr.Dataset:
    """Unfold the bounds (steps, 2) of time, and move the stamps to the middle if they show another day or month."""
    time = ds[name]
    if bounds.dtype.kind != time.dtype.kind or bounds.shape[1:] != (2,):
        return ds
    edges = np.sort(_seconds_between(bounds, time.values[:, None]), axis=1)
    length = edges[:, 1] - edges[:, 0]
    hold_stamps = np.all((edges[:, 0] <= MINUTE) & (edges[:, 1] >= -MINUTE))
    if not hold_stamps or not length.any():  # They are the bounds of some other axis.
        return ds

    if (length == 0).any():  # CESM begins a run with its initial state.
        has_length = length > 0
        ds = ds.isel({time.dims[0]: has_length})
        time = ds[name]
        edges = edges[has_length]

    if _are_stamps_misleading(time.values, edges):
        middle = edges.mean(axis=1)
        ds = ds.assign_coords({name: time.variable.copy(data=_shifted(time.values, middle))})
        edges = edges - middle[:, None]
        if length.max() < DAY and np.ptp(np.rint(middle)) == 0:  # Sub-daily results get their own stamps back.
            attrs = attrs | {_MOVED: float(middle[0])}
    return _with_time_vertices(ds, name, edges[:, 0], edges[:, 1], attrs)


def _centres_and_bounds(ds: xr.Dataset, name: Hashable) -> tuple[Array, Array]:
    """Give a coordinate (n,) and its bounds (n, vertices), with radians as degrees."""
    centres = ds[name].values.astype(float).ravel()
    columns = [vertex.transpose(*ds[name].dims).values.ravel() for vertex in vertices(ds, name)]
    bounds = np.stack(columns, axis=-1).astype(float)
    if is_in_radians(ds[name]):
        return np.degrees(centres), np.degrees(bounds)
    return centres, bounds


def _is_longitude(name: Hashable, coord: xr.DataArray) -> bool:
    is_rotated = name == "rlon" or coord.attrs.get("standard_name") == "grid_longitude"
    return is_rotated or axis_of(name, coord) == "longitude"


def _without_bounds(ds: xr.Dataset, names: list[Hashable]) -> xr.Dataset:
    for name in names:
        parts = vertices(ds, name)
        notices.warn(
            f"The bounds {parts[0].attrs[_NAME]!r} do not hold the cells of {name!r}, and are ignored. Correct or drop "
            f"them, and check that {name!r} itself is right."
        )
        ds = ds.drop_vars([part.name for part in parts])
    return ds


def _with_checked_axis(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Check the bounds along one axis of a grid. The right ones in a wrong order are put back in order."""
    centres, bounds = _centres_and_bounds(ds, name)
    is_longitude = _is_longitude(name, ds[name])
    if containment.axis_holds(centres, bounds, is_longitude).all():
        return ds
    order = containment.in_order_of_centres(centres, bounds, is_longitude)
    if order is None:
        return _without_bounds(ds, [name])
    parts = vertices(ds, name)
    notices.warn(
        f"The bounds {parts[0].attrs[_NAME]!r} are not in the order of {name!r}, and were put in that order. "
        f"Correct them, and check that {name!r} itself is right."
    )
    return ds.assign_coords({part.name: part.variable.copy(data=part.values[order]) for part in parts})


def _with_checked_intervals(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Check the bounds of one coordinate of cells that are not in rows and columns."""
    centres, bounds = _centres_and_bounds(ds, name)
    cells = containment.sample_of(np.isfinite(centres + bounds.sum(axis=1)))
    holds = containment.intervals_hold(centres[cells], bounds[cells], _is_longitude(name, ds[name]))
    if containment.mostly_hold(holds):
        return ds
    return _without_bounds(ds, [name])


def _with_checked_polygons(ds: xr.Dataset, lat_name: Hashable, lon_name: Hashable) -> xr.Dataset:
    """Check the corners of a curvilinear or unstructured grid, which need both coordinates at once."""
    lat, lat_corners = _centres_and_bounds(ds, lat_name)
    lon, lon_corners = _centres_and_bounds(ds, lon_name)
    cells = containment.sample_of(np.isfinite(lat + lon + lat_corners.sum(axis=1) + lon_corners.sum(axis=1)))
    holds = containment.polygons_hold(lat[cells], lon[cells], lat_corners[cells], lon_corners[cells])
    if containment.mostly_hold(holds):
        return ds
    return _without_bounds(ds, [lat_name, lon_name])


def _with_checked_cells(ds: xr.Dataset) -> xr.Dataset:
    """Mend or drop horizontal bounds that do not hold their cells. The centres are trusted, as they are elsewhere."""
    latitudes = [name for name, coord in ds.coords.items() if axis_of(name, coord) == "latitude"]
    longitudes = [name for name, coord in ds.coords.items() if axis_of(name, coord) == "longitude"]
    grid_axes = [name for name, coord in ds.coords.items() if any(is_grid_axis(axis, name, coord) for axis in "XY")]
    horizontal = list(dict.fromkeys([*latitudes, *longitudes, *grid_axes]))
    unchecked = [name for name in horizontal if has_bounds(ds, name)]

    for lat, lon in product(latitudes, longitudes):
        if lat not in unchecked or lon not in unchecked or ds[lat].dims != ds[lon].dims:
            continue
        if len(vertices(ds, lat)) == len(vertices(ds, lon)) > 2:
            ds = _with_checked_polygons(ds, lat, lon)
            unchecked.remove(lat)
            unchecked.remove(lon)

    for name in unchecked:
        dims = ds[name].dims
        # Along a list of stations or cells, two may well share a latitude.
        is_list = name not in dims and any(ds[other].dims == dims for other in horizontal if other != name)
        if ds[name].size == 1 or (len(dims) == 1 and not is_list):
            ds = _with_checked_axis(ds, name)
        else:
            ds = _with_checked_intervals(ds, name)
    return ds
