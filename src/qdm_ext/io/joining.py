"""Join the files of one series along time."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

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

_OVERLAP_TOLERANCE = 1e-6
"""The relative difference up to which two files have the same value."""

# Gaps between files, in years.
_NO_GAP = 0.02
_ALMOST_A_MONTH = 0.07
_ALMOST_A_YEAR = 0.97

# Global attributes that differ among the files are listed, if they are this short and this few.
_MAX_NAME_LENGTH = 40
_MAX_NAMES = 3


def _values_like(first: Series, part: Series, flag: str) -> xr.Variable:
    """Give the values of a file in the units, cells and layout of the first."""
    if part.axis.longest_year != first.axis.longest_year:
        raise ValueError(f"{flag}: `{part.role}` and `{first.role}` have different calendars. Convert them to one.")
    da = part.da
    if part.variable.units != first.variable.units:
        da = part.converted(first.variable, first.role)

    cells = pair(first.da, da, (first.role, part.role), {first.time_dim, part.time_dim}, whole="obs")
    needs_regridding = cells.remap and (cells.remap.interpolates or cells.remap.outside)
    part_dims = set(cells.model_dims(da.dims)) - {part.time_dim}
    first_dims = set(first.da.dims) - {first.time_dim}
    if needs_regridding or part_dims != first_dims:
        raise ValueError(f"{flag}: `{part.role}` and `{first.role}` are on different grids. Pass one grid.")

    values = onto_obs(cells)
    dims = [first.time_dim if dim == part.time_dim else dim for dim in values.dims]
    return xr.Variable(dims, values.data).transpose(*first.da.dims)


def _step_keys(parts: Sequence[Series]) -> list[Array]:
    """Give each step a number that is the same for the same day or month, whatever its stamp."""
    step = min((part.axis.step for part in parts if part.axis.step), default=1)
    if step >= MONTH:
        return [part.axis.ymd // 100 for part in parts]
    if step >= DAY:
        return [part.axis.ymd * DAY for part in parts]
    return [part.axis.ymd * DAY + part.axis.seconds % DAY for part in parts]


def _time(part: Series) -> xr.DataArray:
    return part.da[part.time_name]


def _agree(later: xr.Variable, earlier: xr.Variable) -> bool:
    is_close = abs(later - earlier) <= _OVERLAP_TOLERANCE * abs(earlier)
    both_missing = later.isnull() & earlier.isnull()
    return bool((is_close | both_missing).all().compute())


def _new_steps(
    parts: Sequence[Series], values: Sequence[xr.Variable], dim: str, flag: str, keep_first: bool
) -> list[Array]:
    """Tell which steps of each file no earlier one has. Files that overlap must agree, unless the first is kept."""
    keys = _step_keys(parts)
    starts = np.array([file_keys.min() for file_keys in keys])
    ends = np.array([file_keys.max() for file_keys in keys])
    is_new = [np.ones(file_keys.size, bool) for file_keys in keys]
    for k, part in enumerate(parts):
        overlaps = (starts[:k] <= ends[k]) & (ends[:k] >= starts[k])
        for earlier in np.flatnonzero(overlaps).tolist():
            shared, in_this, in_earlier = np.intersect1d(keys[k], keys[earlier], return_indices=True)
            is_new[k][in_this] = False
            if keep_first or not shared.size:
                continue
            if not _agree(values[k].isel({dim: in_this}), values[earlier].isel({dim: in_earlier})):
                raise ValueError(
                    f"`{parts[earlier].role}` and `{part.role}` both have {shared.size} time steps, from "
                    f"{_time(part).values[in_this[0]]}, with different values. Leave one of them out of "
                    f"{flag}, or pass --keep-first to take those steps from the file that is named first."
                )
    return is_new


def _joined_coords(first: Series, parts: Sequence[Series], kept: Mapping[int, slice | Array]) -> xr.Dataset:
    """Give the coordinates of the `first` file, with the dates and time bounds of the `kept` steps of each."""
    # Standard dates after 2262 decode to cftime, and then all must.
    in_cftime = [_time(part) for part in parts if _time(part).dtype.kind == "O"]
    if 0 < len(in_cftime) < len(parts):
        dates = [parts[k].axis.dates(in_cftime[0])[steps] for k, steps in kept.items()]
    else:
        dates = [_time(parts[k]).values[steps] for k, steps in kept.items()]
    coords = first.redated(first.da.coords.to_dataset(), np.concatenate(dates))

    if all(has_bounds(part.da, part.time_name) for part in parts):
        for side, vertex in enumerate(vertices(first.da, first.time_name)):
            edges = [vertices(parts[k].da, parts[k].time_name)[side].values[steps] for k, steps in kept.items()]
            coords = coords.assign_coords({vertex.name: (first.time_dim, np.concatenate(edges), vertex.attrs)})
    coords[first.time_name].encoding = _time(first).encoding
    return coords


def joined(parts: Sequence[Series], flag: str, keep_first: bool) -> xr.DataArray:
    """Join files, given in the order in which they were named, in order of time."""
    by_time = sorted(range(len(parts)), key=lambda k: parts[k].axis.span)
    first = parts[by_time[0]]
    dim = first.time_dim
    values = [_values_like(first, part, flag) for part in parts]
    is_new = _new_steps(parts, values, dim, flag, keep_first)

    kept: dict[int, slice | Array] = {}
    for k in by_time:
        if is_new[k].all():
            kept[k] = slice(None)
        elif is_new[k].any():
            kept[k] = np.flatnonzero(is_new[k])
    data = xr.Variable.concat([values[k].isel({dim: steps}) for k, steps in kept.items()], dim).data
    coords = _joined_coords(first, parts, kept)
    da = xr.DataArray(data, coords=coords.coords, dims=first.da.dims, name=first.da.name, attrs=first.da.attrs)

    # Files may interleave, as those that hold a season each do.
    keys = _step_keys(parts)
    joined_keys = np.concatenate([keys[k][steps] for k, steps in kept.items()])
    if np.all(np.diff(joined_keys) >= 0):
        return da
    return da.isel({dim: np.argsort(joined_keys, kind="stable")})


class _Seam(NamedTuple):
    """Where one file follows the others. Days are YYYYMMDD."""

    gap: float
    """The time that no file has, in years."""
    day_before: int
    day_after: int


def _iso_date(day: int) -> str:
    return f"{day // 10_000:04}-{day // 100 % 100:02}-{day % 100:02}"


def warn_of_holes(axes: Sequence[TimeAxis], flag: str, first: float, last: float) -> None:
    """Warn of time that lies between files, within the days `first` to `last` (YYYYMMDD).

    A year is always a hole. A month is one where other files meet, and not among files that hold a season each.
    """
    step_in_years = max(axis.step or DAY for axis in axes) / (12 * MONTH)
    ordered = sorted(axes, key=lambda axis: axis.span)
    seams = []
    latest = ordered[0]
    for axis in ordered[1:]:
        gap = axis.span[0] - latest.span[1] - step_in_years
        seams.append(_Seam(gap, day_before=int(latest.ymd.max()), day_after=int(axis.ymd.min())))
        if axis.span[1] > latest.span[1]:
            latest = axis

    most_files_meet = 2 * sum(seam.gap < _NO_GAP for seam in seams) >= len(seams)
    min_gap = _ALMOST_A_MONTH if most_files_meet else _ALMOST_A_YEAR
    min_gap = max(min_gap, step_in_years / 2)
    holes = []
    for seam in seams:
        if seam.gap >= min_gap and seam.day_before < last and seam.day_after > first:
            holes.append(f"{_iso_date(seam.day_before)} and {_iso_date(seam.day_after)}")
    if holes:
        warn(f"{flag} has no file for the time between {listed(holes, 3)}. Add the files, unless that is meant.")


def common_attrs(files: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Keep the global attributes that hold for all the files. Short names that differ (experiments) are listed."""
    common = {}
    for key, value in files[0].items():
        texts = list(dict.fromkeys(str(attrs.get(key)) for attrs in files))
        is_text = all(isinstance(attrs.get(key), str) for attrs in files)
        is_name = is_text and max(map(len, texts)) < _MAX_NAME_LENGTH
        if len(texts) == 1 or key == "history":
            common[key] = value
        elif is_name and len(texts) <= _MAX_NAMES:
            common[key] = ", ".join(texts)
    return common
