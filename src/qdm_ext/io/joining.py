"""Join the files of one series along time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.bounds import has_bounds, vertices
from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY, MONTH, TimeAxis
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.kernels.jit import Array
from qdm_ext.notices import warn
from qdm_ext.options import listed

_SHORT_TEXT = 40


def _like(first: Series, part: Series, flag: str) -> xr.Variable:
    """Give the values of a file in the units, cells and layout of the first."""
    if part.axis.longest_year != first.axis.longest_year:
        raise ValueError(f"{flag}: `{part.role}` and `{first.role}` have different calendars. Convert them to one.")
    da = part.da if part.variable.units == first.variable.units else part.converted(first.variable, first.role)
    cells = pair(first.da, da, (first.role, part.role), {first.time_dim, part.time_dim}, whole="obs")
    moved = cells.remap and (cells.remap.interpolates or cells.remap.outside)
    if moved or set(cells.model_dims(da.dims)) - {part.time_dim} != set(first.da.dims) - {first.time_dim}:
        raise ValueError(f"{flag}: `{part.role}` and `{first.role}` are on different grids. Pass one grid.")
    values = onto_obs(cells)
    dims = [first.time_dim if dim == part.time_dim else dim for dim in values.dims]
    return xr.Variable(dims, values.data).transpose(*first.da.dims)


def _keys(parts: Sequence[Series]) -> list[Array]:
    """Give each step a number that is the same for the same day or month, whatever its stamp."""
    step = min((part.axis.step for part in parts if part.axis.step), default=1)
    if step >= MONTH:
        return [part.axis.ymd // 100 for part in parts]
    return [part.axis.ymd * DAY + (part.axis.seconds % DAY if step < DAY else 0) for part in parts]


def _fresh_steps(
    parts: Sequence[Series], values: Sequence[xr.Variable], dim: str, flag: str, keep_first: bool
) -> list[Array]:
    """Tell which steps of each file no earlier one has. Files that overlap must agree, unless the first is kept."""
    keys = _keys(parts)
    fresh, spans = [np.ones(own.size, bool) for own in keys], np.array([(own.min(), own.max()) for own in keys])
    for k, part in enumerate(parts):
        for j in np.flatnonzero((spans[:k, 0] <= spans[k, 1]) & (spans[:k, 1] >= spans[k, 0])).tolist():
            shared, ours, theirs = np.intersect1d(keys[k], keys[j], return_indices=True)
            fresh[k][ours] = False
            if keep_first or not shared.size:
                continue
            a, b = values[k].isel({dim: ours}), values[j].isel({dim: theirs})
            if not ((abs(a - b) <= 1e-6 * abs(b)) | (a.isnull() & b.isnull())).all().compute():
                raise ValueError(
                    f"`{parts[j].role}` and `{part.role}` both have {shared.size} time steps, from "
                    f"{part.da[part.time_name].values[ours[0]]}, with different values. Leave one of them out of "
                    f"{flag}, or pass --keep-first to take those steps from the file that is named first."
                )
    return fresh


def joined(parts: Sequence[Series], flag: str, keep_first: bool) -> xr.DataArray:
    """Join files, given in the order in which they were named, in order of time."""
    order = sorted(range(len(parts)), key=lambda k: parts[k].axis.span)
    first = parts[order[0]]
    dim, time = first.time_dim, first.da[first.time_name]
    values = [_like(first, part, flag).to_base_variable() for part in parts]
    fresh = _fresh_steps(parts, values, dim, flag, keep_first)
    order = [k for k in order if fresh[k].any()]
    kept = {k: slice(None) if fresh[k].all() else np.flatnonzero(fresh[k]) for k in order}
    data = xr.Variable.concat([values[k].isel({dim: kept[k]}) for k in order], dim).data
    # Standard dates after 2262 decode to cftime, and then all must.
    late = [part.da[part.time_name] for part in parts if part.da[part.time_name].dtype.kind == "O"]
    mixed = 0 < len(late) < len(parts)
    dates = [
        (parts[k].axis.dates(late[0]) if mixed else parts[k].da[parts[k].time_name].values)[kept[k]] for k in order
    ]
    coords = first.redated(first.da.coords.to_dataset(), np.concatenate(dates))
    if all(has_bounds(part.da, part.time_name) for part in parts):
        for side, vertex in enumerate(vertices(first.da, first.time_name)):
            edges = [vertices(parts[k].da, parts[k].time_name)[side].values[kept[k]] for k in order]
            coords = coords.assign_coords({vertex.name: (dim, np.concatenate(edges), vertex.attrs)})
    coords[first.time_name].encoding = time.encoding
    da = xr.DataArray(data, coords.coords, first.da.dims, first.da.name, first.da.attrs)
    keys = np.concatenate([own[k][kept[k]] for own in [_keys(parts)] for k in order])  # Files may interleave.
    return da if np.all(np.diff(keys) >= 0) else da.isel({dim: np.argsort(keys, kind="stable")})


def warn_of_holes(axes: Sequence[TimeAxis], flag: str, first: float, last: float) -> None:
    """Warn of time that lies between files, within the days `first` to `last` (YYYYMMDD).

    A year is always a hole. A month is one where other files meet, and not among files that hold a season each.
    """
    step = max(axis.step or DAY for axis in axes) / (12 * MONTH)
    ordered = sorted(axes, key=lambda axis: axis.span)
    joins, reached = [], ordered[0]
    for axis in ordered[1:]:
        joins.append((axis.span[0] - reached.span[1] - step, int(reached.ymd.max()), int(axis.ymd.min())))
        reached = max(reached, axis, key=lambda own: own.span[1])
    least = 0.07 if 2 * sum(gap < 0.02 for gap, *_ in joins) >= max(len(joins), 1) else 0.97
    holes = [
        " and ".join(f"{day // 10_000:04}-{day // 100 % 100:02}-{day % 100:02}" for day in (before, after))
        for gap, before, after in joins
        if gap >= max(least, step / 2) and before < last and after > first
    ]
    if holes:
        warn(f"{flag} has no file for the time between {listed(holes, 3)}. Add the files, unless that is meant.")


def common_attrs(files: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Keep the global attributes that hold for all the files. Short names that differ (experiments) are listed."""
    found = {}
    for key, value in files[0].items():
        texts = list(dict.fromkeys(str(attrs.get(key)) for attrs in files))
        is_name = all(isinstance(attrs.get(key), str) for attrs in files) and max(map(len, texts)) < _SHORT_TEXT
        if len(texts) == 1 or key == "history":
            found[key] = value
        elif is_name and len(texts) <= 3:
            found[key] = ", ".join(texts)
    return found
