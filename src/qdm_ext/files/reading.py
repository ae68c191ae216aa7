"""Open one series from files and globs, for a period, in chunks that suit the way it is stored."""

import glob
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from dask.utils import parse_bytes

from qdm_ext import notices, options
from qdm_ext.cf.grids import is_location
from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import find_time
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.files.opening import open_file


def period_bounds(text: str, flag: str) -> tuple[int, int]:
    """Read `1981:2010` or `1981-06-01:2010-05-31` as the first and last day, each written as the number YYYYMMDD."""
    date = r"(\d{1,4})(?:-(\d\d?)(?:-(\d\d?))?)?"
    match = re.fullmatch(rf"{date}:{date}", text.strip())
    if match:
        defaults = (0, 1, 1, 0, 12, 31)
        parts = [int(part or default) for part, default in zip(match.groups(), defaults, strict=True)]
        first, last = (year * 10_000 + month * 100 + day for year, month, day in (parts[:3], parts[3:]))
        if first <= last and all(1 <= parts[k] <= 12 and 1 <= parts[k + 1] <= 31 for k in (1, 4)):
            return first, last
    raise ValueError(f"{flag} {text!r} must be FIRST:LAST, in order, such as 1981:2010 or 1981-06-01:2010-05-31.")


def expand(patterns: Sequence[str], flag: str) -> list[Path]:
    """List the files, each once. A name that exists is never read as a glob."""
    paths: dict[Path, Path] = {}
    for pattern in patterns:
        path = Path(pattern).expanduser()
        found = [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))
        if not found:
            raise ValueError(f"{flag}: no file matches '{pattern}'; it does not exist. Check the path.")
        paths |= {item.resolve(): item for item in found}
    return list(paths.values())


def _variable(ds: xr.Dataset, name: str | None, path: Path, flag: str) -> xr.DataArray:
    present = [str(key) for key, da in ds.data_vars.items() if da.ndim and da.dtype.kind in "fiu"]
    way_out = f"It has: {options.listed(present) or 'none'}. Choose with --var, or {flag}-var for this input alone."
    if name is None:
        most = max((ds[key].ndim for key in present), default=0)
        widest = [key for key in present if ds[key].ndim == most and not key.endswith(("_bnds", "_bounds"))]
        if len(widest) != 1:
            raise ValueError(f"{flag}: '{path}' does not have exactly one variable. {way_out}")
        name = widest[0]
    if name not in ds.data_vars:
        raise ValueError(f"{flag}: '{path}' has no variable {name!r}. {way_out}")
    # Station files often hold their names and positions as plain variables.
    dims = set(ds[name].dims)
    labels = [
        key
        for key, da in ds.data_vars.items()
        if key != name and set(da.dims) < dims and (da.dtype.kind in "USO" or is_location(key, da))
    ]
    return ds.set_coords(labels)[name]


def read_chunks(da: xr.DataArray, time_dim: str) -> dict[str, int]:
    """Grow the stored chunks by whole multiples, along time first, so that each stored byte is read once."""
    dims = [str(dim) for dim in da.dims]
    stored = da.encoding.get("preferred_chunks") or {dims[-1]: da.shape[-1]}
    chunks = {dim: min(stored.get(dim, 1), da.sizes[dim]) for dim in dims}
    values = parse_bytes(dask.config.get("array.chunk-size")) // 4 // max(da.dtype.itemsize, 4)
    for dim in (time_dim, *reversed(dims)):
        chunks[dim] = min(chunks[dim] * max(values // max(math.prod(chunks.values()), 1), 1), da.sizes[dim])
    return chunks


def _joined(parts: list[Series], flag: str) -> xr.DataArray:
    first = parts[0]
    time = first.da[first.time_name]
    # Standard dates after 2262 decode to cftime, and then all must.
    late = [part.da[part.time_name] for part in parts if time.dtype.kind != part.da[part.time_name].dtype.kind == "O"]
    arrays = []
    for part in parts:
        if part.axis.longest_year != first.axis.longest_year:
            raise ValueError(f"{flag}: the files have different calendars. Convert them to one calendar.")
        da = part.da if part.variable.units == first.variable.units else part.converted(first.variable, first.role)
        cells = pair(first.da, da, (first.role, part.role), {first.time_dim, part.time_dim}, whole="obs")
        moved = cells.remap and (cells.remap.interpolates or cells.remap.outside)
        if moved or set(cells.model_dims(da.dims)) - {part.time_dim} != set(first.da.dims) - {first.time_dim}:
            raise ValueError(f"{flag}: `{part.role}` and `{first.role}` are on different grids. Pass one grid.")
        dates = part.axis.dates(late[0])[1] if late else part.da[part.time_name].values
        arrays.append((onto_obs(cells).variable.copy(deep=False), part.time_dim, dates))
    variables = [xr.Variable([first.time_dim if d == dim else d for d in v.dims], v.data) for v, dim, _ in arrays]
    values = xr.Variable.concat([v.transpose(*first.da.dims) for v in variables], first.time_dim)
    coords = first.redated(first.da.coords.to_dataset(), np.concatenate([dates for *_, dates in arrays]))
    coords[first.time_name].encoding = time.encoding
    return xr.DataArray(values.data, coords.coords, values.dims, first.da.name, first.da.attrs)


def cut_to(ds: xr.Dataset, text: str | None, flag: str) -> xr.Dataset:
    """Select a period of a result."""
    if text is None:
        return ds
    first, last = period_bounds(text, flag)
    series = Series.of(next(iter(ds.data_vars.values())), "the result", strict=False)
    days, years = series.axis.ymd, series.axis.year
    wanted, covers = np.flatnonzero((days >= first) & (days <= last)), f"covers {years.min()} to {years.max()}"
    if not wanted.size:
        raise ValueError(f"{flag} {text} leaves the time axis empty: the result {covers}. Choose a period within it.")
    if years.min() > first // 10_000 or years.max() < last // 10_000:
        notices.warn(f"The result {covers}, which is only a part of {flag} {text}.")
    return ds.isel({series.time_dim: slice(wanted[0], wanted[-1] + 1) if np.all(np.diff(wanted) == 1) else wanted})


@dataclass
class Inputs:
    """Opens the inputs of one command, and remembers them so that none is overwritten."""

    paths: list[Path] = field(default_factory=list)
    attrs: dict[str, dict[str, object]] = field(default_factory=dict)
    """The global attributes of the first file of each flag."""

    def unused(self, flag: str, patterns: Sequence[str] | None, step: str) -> None:
        """Note an input that this step does not need, so that one script can serve all methods."""
        if patterns:
            self.paths += expand(patterns, flag)
            notices.warn(f"{flag} is not used in {step}.")

    def field(self, flag: str, pattern: str) -> xr.DataArray:
        """Open the one variable of a file that need not have dates, or of files that have."""
        paths = expand([pattern], flag)
        self.paths += paths
        if len(paths) > 1:
            return self.series(flag, [pattern], None, ("", None))
        return _variable(open_file(paths[0], chunks="auto", decode_coords="all"), None, paths[0], flag)

    def series(
        self,
        flag: str,
        patterns: Sequence[str] | None,
        name: str | None,
        period: tuple[str, str | None],
        among: Sequence[str | None] = (),
    ) -> xr.DataArray:
        """Open the variable `name` lazily. `period` is a flag and its value.

        A file may lack it if it has another of those that it is `among`.
        """
        if not patterns:
            raise ValueError(f"Missing option {flag}: give it a file, several files or a glob.")
        first, last = period_bounds(period[1], period[0]) if period[1] else (-np.inf, np.inf)
        parts, years = [], []
        for path in expand(patterns, flag):
            self.paths.append(path)
            ds = open_file(path, decode_coords="all")
            if name not in ds.data_vars and any(other in ds.data_vars for other in among):
                continue
            self.attrs.setdefault(flag, dict(ds.attrs))
            da = _variable(ds, name, path, flag)
            role = f"{flag} {path}"
            da = da.chunk(read_chunks(da, str(da[find_time(da, role)].dims[0])))
            whole = Series.of(da.assign_coords(da.coords.to_dataset().compute().coords), role, strict=False)
            days = whole.axis.ymd
            years += [whole.axis.year.min(), whole.axis.year.max()]
            if (wanted := (days >= first) & (days <= last)).any():
                parts.append(whole if wanted.all() else Series.of(whole.steps(wanted), role, strict=False))
        if not years:
            raise ValueError(f"{flag}: no file has the variable {name!r}. Add its files, or name it with {flag}-var.")
        covers = f"{flag} covers {min(years)} to {max(years)}"
        if not parts:
            raise ValueError(
                f"{period[0]} {period[1]} leaves the time axis empty: {covers}. Choose a period within it."
            )
        if period[1] and (min(years) > first // 10_000 or max(years) < last // 10_000):
            notices.warn(f"{covers}, which is only a part of {period[0]} {period[1]}.")
        parts.sort(key=lambda part: part.axis.span)
        return parts[0].da if len(parts) == 1 else _joined(parts, flag)
