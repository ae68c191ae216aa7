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
from qdm_ext.cf.axes import axis_of, is_grid_axis
from qdm_ext.cf.timeaxis import DAY, MONTH, TimeAxis, holds_dates
from qdm_ext.kernels.jit import Array

_PARENT, _NAME, _DIM = "bounds_of", "bounds_name", "bounds_dim"
_MOVED = "stamps_moved_by"


def vertices(obj: xr.DataArray | xr.Dataset, name: Hashable) -> list[xr.DataArray]:
    """Give the unfolded bounds of a coordinate. Those of time are in seconds from each stamp."""
    found = {str(key): obj[key] for key, c in obj.coords.variables.items() if c.attrs.get(_PARENT) == name}
    return [found[key] for key in sorted(found)]


def has_bounds(obj: xr.DataArray | xr.Dataset, name: Hashable) -> bool:
    """Tell whether a coordinate has unfolded bounds."""
    return bool(vertices(obj, name))


def _seconds(later: Array, earlier: Array) -> Array:
    return np.asarray((later - earlier).astype("m8[ms]") / np.timedelta64(1, "s"))


def _shifted(dates: Array, seconds: Array) -> Array:
    steps = np.rint(seconds).astype("m8[s]")
    return np.asarray(dates + (steps if dates.dtype.kind == "M" else steps.astype(object)))


def _with_time_bounds(ds: xr.Dataset, name: Hashable, bounds: Array, attrs: dict[str, Any]) -> xr.Dataset:
    """Unfold the bounds (steps, 2) of time, and move the stamps to the middle if they show another day or month."""
    time = ds[name]
    if bounds.dtype.kind != time.dtype.kind or bounds.shape[1:] != (2,):
        return ds
    edges = np.sort(_seconds(bounds, time.values[:, None]), axis=1)
    length = edges[:, 1] - edges[:, 0]
    if not np.all((edges[:, 0] <= 60) & (edges[:, 1] >= -60)) or not length.any():  # They are not this axis's.
        return ds
    if (length == 0).any():  # CESM begins a run with its initial state.
        ds, edges, length = ds.isel({time.dims[0]: length > 0}), edges[length > 0], length[length > 0]
        time = ds[name]
    middle = edges.mean(axis=1)
    stamps, inside = (xr.DataArray(dates).dt for dates in (time.values, _shifted(time.values, middle - 1)))
    part = "month" if length.min() >= 28 * DAY else "day"
    if length.max() <= 31 * DAY and (
        (edges[:, 1] <= 0).any() or (getattr(stamps, part) != getattr(inside, part)).any()
    ):
        ds = ds.assign_coords({name: time.variable.copy(data=_shifted(time.values, middle))})
        edges = edges - middle[:, None]
        if length.max() < DAY and np.ptp(np.rint(middle)) == 0:  # Sub-daily results get their own stamps back.
            attrs = attrs | {_MOVED: float(middle[0])}
    return ds.assign_coords({f"{name}_vertex{k}": (time.dims, edges[:, k], attrs) for k in (0, 1)})


def _centres_and_bounds(ds: xr.Dataset, name: Hashable) -> tuple[Array, Array]:
    """Give a coordinate (n,) and its bounds (n, vertices), with radians as degrees."""
    centres = ds[name].values.astype(float).ravel()
    columns = [vertex.transpose(*ds[name].dims).values.ravel() for vertex in vertices(ds, name)]
    bounds = np.stack(columns, axis=-1).astype(float)
    if str(ds[name].attrs.get("units")).startswith("rad"):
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


def _with_sound_axis(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Check the bounds along one axis of a grid. The right ones in a wrong order are put back."""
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


def _with_sound_intervals(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Check the bounds of one coordinate of cells that are not in rows and columns."""
    centres, bounds = _centres_and_bounds(ds, name)
    cells = containment.sample_of(np.isfinite(centres + bounds.sum(axis=1)))
    if containment.mostly(containment.intervals_hold(centres[cells], bounds[cells], _is_longitude(name, ds[name]))):
        return ds
    return _without_bounds(ds, [name])


def _with_sound_polygons(ds: xr.Dataset, lat_name: Hashable, lon_name: Hashable) -> xr.Dataset:
    """Check the corners of a curvilinear or unstructured grid, which need both coordinates at once."""
    lat, lat_corners = _centres_and_bounds(ds, lat_name)
    lon, lon_corners = _centres_and_bounds(ds, lon_name)
    cells = containment.sample_of(np.isfinite(lat + lon + lat_corners.sum(axis=1) + lon_corners.sum(axis=1)))
    if containment.mostly(containment.polygons_hold(lat[cells], lon[cells], lat_corners[cells], lon_corners[cells])):
        return ds
    return _without_bounds(ds, [lat_name, lon_name])


def _with_sound_cells(ds: xr.Dataset) -> xr.Dataset:
    """Mend or drop horizontal bounds that do not hold their cells. The centres are believed, as they are elsewhere."""
    latitudes = [name for name, coord in ds.coords.items() if axis_of(name, coord) == "latitude"]
    longitudes = [name for name, coord in ds.coords.items() if axis_of(name, coord) == "longitude"]
    axes = [name for name, coord in ds.coords.items() for axis in "XY" if is_grid_axis(axis, name, coord)]
    horizontal = list(dict.fromkeys([*latitudes, *longitudes, *axes]))
    unchecked = [name for name in horizontal if has_bounds(ds, name)]

    for lat, lon in product(latitudes, longitudes):
        if lat not in unchecked or lon not in unchecked or ds[lat].dims != ds[lon].dims:
            continue
        if len(vertices(ds, lat)) == len(vertices(ds, lon)) > 2:
            ds = _with_sound_polygons(ds, lat, lon)
            unchecked.remove(lat)
            unchecked.remove(lon)

    for name in unchecked:
        dims = ds[name].dims
        # Along a list of stations or cells, two may well share a latitude.
        is_list = name not in dims and any(ds[other].dims == dims for other in horizontal if other != name)
        if ds[name].size == 1 or (len(dims) == 1 and not is_list):
            ds = _with_sound_axis(ds, name)
        else:
            ds = _with_sound_intervals(ds, name)
    return ds


def unfolded(ds: xr.Dataset) -> xr.Dataset:
    """Turn bounds into coordinates that a DataArray can carry. Those of time decide the day or month of each step."""
    for name, coord in list(ds.coords.items()):
        key = coord.attrs.get("bounds", coord.encoding.get("bounds"))
        if not isinstance(key, str) or key not in ds.variables:
            continue
        bounds = ds.variables[key]
        # Joining files along time repeats the bounds of their cells along it.
        bounds = bounds.isel(
            {d: 0 for d in bounds.dims if d not in coord.dims and d in ds.coords and holds_dates(ds[d])}
        )
        own = [dim for dim in bounds.dims if dim not in coord.dims]
        ds = ds.drop_vars(key).copy()
        ds.variables[name].attrs.pop("bounds", None), ds.variables[name].encoding.pop("bounds", None)
        if len(own) != 1 or bounds.ndim != coord.ndim + 1:
            continue
        values, attrs = bounds.transpose(*coord.dims, *own).values, {_PARENT: name, _NAME: key, _DIM: own[0]}
        if holds_dates(coord):
            ds = _with_time_bounds(ds, name, values, attrs) if coord.ndim == 1 else ds
        else:
            ds = ds.assign_coords(
                {f"{name}_vertex{k:02}": (coord.dims, values[..., k], attrs) for k in range(values.shape[-1])}
            )
    return _with_sound_cells(ds)


def with_regular_bounds(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Give new dates the bounds of the hour, day or month that each lies in."""
    axis = TimeAxis.of(ds[name], "the result")
    step = axis.step or DAY
    if step > MONTH or DAY < step < MONTH:
        return ds
    start = -(axis.seconds % min(step, DAY)) - (axis.day - 1) * DAY * (step == MONTH)
    end = start + (axis.month_days * DAY if step == MONTH else step)
    attrs = {_PARENT: name, _NAME: f"{name}_bnds", _DIM: "bnds"}
    return ds.assign_coords(
        {f"{name}_vertex{k}": (ds[name].dims, edge.astype(float), attrs) for k, edge in enumerate((start, end))}
    )


def folded(ds: xr.Dataset) -> xr.Dataset:
    """Turn unfolded bounds into CF's again."""
    parents = {coord.attrs[_PARENT] for coord in ds.coords.values() if _PARENT in coord.attrs}
    for name in sorted(parents):
        parts = vertices(ds, name)
        ds = ds.drop_vars([part.name for part in parts])
        if name not in ds.coords or set(ds[name].dims) != set(parts[0].dims):
            continue
        values = np.stack([part.transpose(*ds[name].dims).values for part in parts], axis=-1)
        if holds_dates(ds[name]):
            values = _shifted(ds[name].values[:, None], values)
            if _MOVED in parts[0].attrs:
                stamps = _shifted(ds[name].values, np.full(ds[name].shape, -parts[0].attrs[_MOVED]))
                ds = ds.assign_coords({name: ds[name].variable.copy(data=stamps)})
        key, dim = parts[0].attrs[_NAME], parts[0].attrs[_DIM]
        dim = dim if ds.sizes.get(dim, len(parts)) == len(parts) else f"{dim}{len(parts)}"
        ds = ds.assign_coords({key: ((*ds[name].dims, dim), values)}).copy()
        ds.variables[name].attrs["bounds"] = key
    return ds
