"""The bounds of time steps and cells.

A DataArray cannot hold them, since they have a dimension of their own. So they are unfolded into one coordinate per
vertex, which then follows every selection and pairing, and are folded again for the file.

Whether bounds hold the centres of their cells. Those that do not would move values to other places on the map.
"""

from collections.abc import Hashable
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import notices
from qdm_ext.cf.axes import axis_of, is_grid_axis
from qdm_ext.cf.timeaxis import DAY, MONTH, TimeAxis, holds_dates
from qdm_ext.kernels.bilinear import on_sphere, wrapped
from qdm_ext.kernels.jit import Array

_ROUNDING = 0.01
"""How far a centre may lie past its bounds, as a share of the cell's width."""
_SINGLE_PRECISION = 2.5e-7
_BULGE = 0.2
"""Radians by which a side along a parallel may seem bent, seen from a centre that lies on it."""
_STRAY_SHARE = 0.05
"""Sound ocean grids have a few folded or unset cells, over land and at their seams."""
_SAMPLE_CELLS = 20_000


def _reach(centres: Array, bounds: Array, is_longitude: bool) -> tuple[Array, Array]:
    """Give the lowest and the highest of the bounds (n, vertices), counted from the centres (n,)."""
    offsets = bounds - centres[:, None]
    if is_longitude:
        # A cell goes the short way round, unless it is plainly written as wider, as for a zonal mean.
        turned = wrapped(offsets)
        is_narrow = np.ptp(turned, axis=1) <= 180
        is_around = (turned.min(axis=1) <= 0) & (turned.max(axis=1) >= 0)
        is_wide = (offsets.min(axis=1) <= 0) & (offsets.max(axis=1) >= 0)
        is_turned = is_narrow & (is_around | ~is_wide)
        offsets = np.where(is_turned[:, None], turned, offsets)
    return offsets.min(axis=1), offsets.max(axis=1)


def _slack(centres: Array, width: Array) -> Array:
    return np.asarray(_ROUNDING * width + _SINGLE_PRECISION * np.abs(centres))


def intervals_hold(centres: Array, bounds: Array, is_longitude: bool) -> Array:
    """Tell which centres (n,) lie between their bounds (n, vertices). CF allows a centre on the boundary."""
    low, high = _reach(centres, bounds, is_longitude)
    slack = _slack(centres, high - low)
    return np.asarray(np.isfinite(slack) & (low <= slack) & (high >= -slack))


def axis_holds(centres: Array, bounds: Array, is_longitude: bool) -> Array:
    """Tell which cells along one axis of a grid have a width, and hold their own centre and no other."""
    holds = intervals_hold(centres, bounds, is_longitude)
    if centres.size == 1:
        return holds
    low, high = _reach(centres, bounds, is_longitude)
    slack = _slack(centres, high - low)
    positions = centres
    all_centres = np.sort(centres)
    if is_longitude:
        positions = centres % 360
        all_centres = np.sort(np.r_[positions - 360, positions, positions + 360])

    def count_between(start: Array, end: Array) -> Array:
        return np.asarray(np.searchsorted(all_centres, end) - np.searchsorted(all_centres, start))

    # A column that repeats the first one, to close the globe, is no other centre.
    below = count_between(positions + low + slack, positions - slack)
    above = count_between(positions + slack, positions + high - slack)
    return np.asarray(holds & (high > low) & (below <= 0) & (above <= 0))


def in_order_of_centres(centres: Array, bounds: Array, is_longitude: bool) -> Array | None:
    """Give each centre (n,) the pair of the bounds (n, 2) that holds it, or None if they are no such permutation."""
    if bounds.shape[1] != 2:
        return None
    starts = bounds.min(axis=1)
    positions = centres
    if is_longitude:
        eastward = wrapped(bounds[:, 1] - bounds[:, 0]) >= 0
        starts = np.where(eastward, bounds[:, 0], bounds[:, 1]) % 360
        positions = centres % 360
    by_start = np.argsort(starts)
    # Before the first start comes index -1, which is the cell that runs over the meridian.
    order = by_start[np.searchsorted(starts[by_start], positions, "right") - 1]
    if axis_holds(centres, bounds[order], is_longitude).all():
        return np.asarray(order)
    return None


def polygons_hold(lat: Array, lon: Array, lat_corners: Array, lon_corners: Array) -> Array:
    """Tell which centres (n,) lie among their corners (n, vertices), which may come in any order."""
    corners = on_sphere(lat_corners, lon_corners)
    up = on_sphere(lat, lon)
    east = on_sphere(np.zeros_like(lat), lon + 90)
    north = np.cross(up, east)
    x, y, z = (np.einsum("nvk,nk->nv", corners, direction) for direction in (east, north, up))
    # Seen from a point inside, the corners leave no half of the horizon empty.
    bearings = np.sort(np.arctan2(y, x), axis=1)
    gaps = np.diff(bearings, axis=1, append=bearings[:, :1] + 2 * np.pi)
    is_surrounded = gaps.max(axis=1) <= np.pi + _BULGE
    distances = np.hypot(x, y)
    is_on_corner = distances.min(axis=1) <= _ROUNDING * distances.max(axis=1) + _SINGLE_PRECISION
    return np.asarray((is_surrounded | is_on_corner) & (z > 0).all(axis=1))


def sample_of(is_known: Array) -> Array:
    """Give the indices of enough of the known cells to judge a large grid."""
    known = np.flatnonzero(is_known)
    if known.size <= _SAMPLE_CELLS:
        return known
    return np.random.default_rng(0).choice(known, _SAMPLE_CELLS, replace=False)


def mostly(holds: Array) -> bool:
    """Tell whether no more cells fail than a sound curvilinear grid may have."""
    return bool((~holds).sum() <= _STRAY_SHARE * holds.size)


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
    if axis_holds(centres, bounds, is_longitude).all():
        return ds
    order = in_order_of_centres(centres, bounds, is_longitude)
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
    cells = sample_of(np.isfinite(centres + bounds.sum(axis=1)))
    if mostly(intervals_hold(centres[cells], bounds[cells], _is_longitude(name, ds[name]))):
        return ds
    return _without_bounds(ds, [name])


def _with_sound_polygons(ds: xr.Dataset, lat_name: Hashable, lon_name: Hashable) -> xr.Dataset:
    """Check the corners of a curvilinear or unstructured grid, which need both coordinates at once."""
    lat, lat_corners = _centres_and_bounds(ds, lat_name)
    lon, lon_corners = _centres_and_bounds(ds, lon_name)
    cells = sample_of(np.isfinite(lat + lon + lat_corners.sum(axis=1) + lon_corners.sum(axis=1)))
    if mostly(polygons_hold(lat[cells], lon[cells], lat_corners[cells], lon_corners[cells])):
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
