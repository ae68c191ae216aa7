"""Open one series from files and globs, for a period, in chunks that suit the way it is stored."""

import contextlib
import glob
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import notices, options
from qdm_ext.cf.attributes import fitting_standard_name
from qdm_ext.cf.bounds import unfolded
from qdm_ext.cf.grids import is_location
from qdm_ext.cf.missing import masked
from qdm_ext.cf.periods import check_covered, in_period, period_bounds, without_strays
from qdm_ext.cf.runs import Run, mixture
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY, TimeAxis, find_time
from qdm_ext.cf.units import repaired
from qdm_ext.engine.graphs import grown
from qdm_ext.io.direct import lazy_values
from qdm_ext.io.joining import common_attrs, joined, warn_of_holes
from qdm_ext.io.opening import is_table, open_file, with_dates
from qdm_ext.io.tables.options import Format, Misfit
from qdm_ext.io.tables.reading import StationTable, table_of


def expand(patterns: Sequence[str] | None, flag: str) -> list[Path]:
    """List the files, each once. A name that exists is never read as a glob."""
    if not patterns:
        raise ValueError(f"Missing option {flag}: give it a file, several files or a glob.")
    paths: dict[Path, Path] = {}
    for pattern in patterns:
        path = Path(pattern).expanduser()
        matches = [path]
        if not path.exists():
            matches = sorted(map(Path, glob.glob(str(path), recursive=True)))
        if not matches:
            raise ValueError(f"{flag}: no file matches '{pattern}'; it does not exist. Check the path.")
        for match in matches:
            paths[match.resolve()] = match
    return list(paths.values())


def _numeric_variables(ds: xr.Dataset) -> dict[str, xr.DataArray]:
    return {str(name): da for name, da in ds.data_vars.items() if da.ndim and da.dtype.kind in "fiu"}


def _with_station_labels(ds: xr.Dataset, name: str) -> xr.DataArray:
    """Give a variable with the names and positions of its stations, which files often hold as plain variables."""
    dims = set(ds[name].dims)
    labels = []
    for key, da in ds.data_vars.items():
        if key == name or not set(da.dims) < dims:
            continue
        if da.dtype.kind in "USO" or is_location(key, da) or "cf_role" in da.attrs:
            labels.append(key)
    return ds.set_coords(labels)[name]


def _select_variable(ds: xr.Dataset, name: str | None, path: Path, flag: str) -> xr.DataArray:
    """Give the variable of that name, or else the only one that has the most dimensions."""
    numeric = _numeric_variables(ds)
    candidates = [key for key, da in numeric.items() if not da.attrs.keys() & {"cf_role", "flag_meanings"}]
    if not candidates:
        candidates = list(numeric)
    advice = f"It has: {options.listed(candidates) or 'none'}. Choose with --var, or {flag}-var for this input alone."

    if name is None:
        max_ndim = max((ds[key].ndim for key in candidates), default=0)
        widest = [key for key in candidates if ds[key].ndim == max_ndim and not key.endswith(("_bnds", "_bounds"))]
        if len(widest) != 1:
            raise ValueError(f"{flag}: '{path}' does not have exactly one variable. {advice}")
        name = widest[0]
    if name not in ds.data_vars:
        raise ValueError(f"{flag}: '{path}' has no variable {name!r}.{options.hint(name, candidates)} {advice}")
    return _with_station_labels(ds, name)


def with_units(da: xr.DataArray, units: str) -> xr.DataArray:
    """Override the units, and keep the standard name in step with them."""
    da = da.assign_attrs(units=units)
    if "standard_name" in da.attrs:
        da.attrs["standard_name"] = fitting_standard_name(str(da.attrs["standard_name"]), repaired(units))
    return da


def read_chunks(da: xr.DataArray, time_dim: str) -> dict[str, int]:
    """Grow the stored chunks by whole multiples, along time first, so that each stored byte is read once."""
    sizes = {str(dim): size for dim, size in da.sizes.items()}
    stored = da.encoding.get("preferred_chunks") or {da.dims[-1]: da.shape[-1]}
    return grown({dim: stored.get(dim, 1) for dim in sizes}, sizes, da.dtype.itemsize, time_dim)


def cut_to(ds: xr.Dataset, text: str | None, flag: str) -> xr.Dataset:
    """Select a period of a result."""
    if text is None:
        return ds
    series = Series.of(next(iter(ds.data_vars.values())), "the result", strict=False)
    wanted = np.flatnonzero(in_period(series.axis, text, flag, "the result"))
    if np.all(np.diff(wanted) == 1):
        return ds.isel({series.time_dim: slice(wanted[0], wanted[-1] + 1)})
    return ds.isel({series.time_dim: wanted})


@dataclass(frozen=True)
class Request:
    """What the flags say of one input."""

    flag: str
    patterns: Sequence[str] | None
    name: str | None = None
    period: tuple[str, str | None] = ("", None)
    """A flag and its value."""
    units: str | None = None
    among: Sequence[str | None] = ()
    """A file may lack the variable if it has another of these."""
    name_is_a_hint: bool = False
    """Whether a file that lacks it may give its only variable."""


@dataclass
class Inputs:
    """Opens the inputs of one command, and remembers them so that none is overwritten."""

    table_format: Format = field(default_factory=Format)
    positions: Path | None = None
    keep_first: bool = False
    files: dict[str, list[Path]] = field(default_factory=dict)
    """Those of each flag."""
    _attrs: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    _tables: dict[tuple[Path, str | None], StationTable | None] = field(default_factory=dict)
    _datasets: dict[Path, xr.Dataset] = field(default_factory=dict)

    @property
    def paths(self) -> list[Path]:
        """All that is read."""
        paths = [path for of_flag in self.files.values() for path in of_flag]
        if self.positions:
            paths.append(self.positions)
        return paths

    def branch(self) -> "Inputs":
        """Give a copy for one run, which shares what was read so far. What the run then reads is freed with it."""
        attrs = {flag: list(of_files) for flag, of_files in self._attrs.items()}
        return replace(self, files=dict(self.files), _attrs=attrs, _datasets=dict(self._datasets))

    def attrs(self, flag: str) -> dict[str, Any]:
        """Give the global attributes that hold for all the files that a flag's series came from."""
        return common_attrs(self._attrs.get(flag) or [{}])

    @contextlib.contextmanager
    def naming_files(self) -> Iterator[None]:
        """Add to an error that speaks of an input, such as `ref`, the files that it came from."""
        try:
            yield
        except ValueError as error:
            named = []
            for flag, paths in self.files.items():
                role = flag.removeprefix("--").replace("-", "_")
                if f"`{role}`" in str(error):
                    named.append(f"`{role}` is {options.listed(paths, 2)}")
            if not named:
                raise
            raise ValueError(f"{error} ({'; '.join(named)}.)") from error

    def unused(self, flag: str, patterns: Sequence[str] | None, step: str) -> None:
        """Note an input that this step does not need, so that one script can serve all methods."""
        if patterns:
            self.files[flag] = expand(patterns, flag)
            notices.warn(f"{flag} is not used in {step}.")

    def limit(self, flag: str, pattern: str) -> xr.DataArray:
        """Open the one variable of a file that need not have dates, or of files that have."""
        paths = expand([pattern], flag)
        self.files[flag] = paths
        if len(paths) > 1 or is_table(paths[0]):
            return self.series(Request(flag, [pattern]))
        ds = unfolded(open_file(paths[0], chunks="auto", decode_coords="all"))
        return _select_variable(ds, None, paths[0], flag)

    def variables(self, source: Request) -> dict[str, xr.DataArray]:
        """Give the variables that the files of a flag hold, for their labels. Tables are left out."""
        variables: dict[str, xr.DataArray] = {}
        for path in expand(source.patterns, source.flag):
            if not is_table(path):
                variables |= _numeric_variables(self._dataset(path))
        return variables

    def column_among(self, source: Request, names: Sequence[str]) -> str | None:
        """Give the first of some names that a table of a flag has."""
        for path in filter(is_table, expand(source.patterns, source.flag)):
            for name in names:
                with contextlib.suppress(ValueError):  # Reading the series reports what is wrong with a table.
                    if table_of(path, self.table_format, name, needs_name=True):
                        return name
        return None

    def _dataset(self, path: Path) -> xr.Dataset:
        if path not in self._datasets:  # One file often serves several inputs, and its dates are slow to decode.
            self._datasets[path] = unfolded(with_dates(open_file(path, decode_coords="all", cache=False)))
        return self._datasets[path]

    def _table(self, path: Path, source: Request) -> StationTable | None:
        """Read a table. The flags of a layout are seldom meant for the observations and the model alike."""
        needs_name = len(source.among) > 1
        try:
            return table_of(path, self.table_format, source.name, needs_name)
        except Misfit as misfit:
            try:
                table = table_of(path, self.table_format.without_layout, source.name, needs_name)
            except ValueError:
                raise misfit from None
            explanation = str(misfit).partition("cannot be read: ")[2]
            cause = explanation.partition(". ")[0]
            notices.warn(f"'{path}' was read without --header, --columns, --date and --station: {cause}.")
            return table

    def _from_table(self, path: Path, source: Request) -> xr.DataArray | None:
        """Give the series of a table, or None if it has another of the variables that are asked for."""
        if (path, source.name) not in self._tables:
            self._tables[path, source.name] = self._table(path, source)
        table = self._tables[path, source.name]
        if table is None:
            return None

        # A model's table has the observations' stations, or its own under other names.
        positions = self.positions if source.flag == "--ref" else None
        try:
            da = table.series(source.name, source.units, positions)
        except ValueError as error:
            raise ValueError(f"{source.flag}: the table '{path}' cannot be used: {error}.") from None
        if "units" not in da.attrs and not source.flag.startswith("--valid"):
            flag = "--daily" if source.flag.startswith("--daily") else source.flag
            raise ValueError(
                f"{source.flag}: the table '{path}' has no units. Give them with {flag}-units, or --units."
            )
        if not da.name:
            da = da.rename("value")
        return da.chunk()

    def _from_file(self, path: Path, source: Request) -> xr.DataArray | None:
        """Give the series of a file, or None if it has another of the variables that are asked for."""
        ds = self._dataset(path)
        name = source.name
        if name not in ds.data_vars:
            if any(other in ds.data_vars for other in source.among):
                return None
            if source.name_is_a_hint:
                name = None
        da = _select_variable(ds, name, path, source.flag)

        time_dim = str(da[find_time(da, f"{source.flag} {path}")].dims[0])
        da = da.copy(deep=False, data=lazy_values(da, path, read_chunks(da, time_dim)))
        loaded_coords = da.coords.to_dataset().compute().coords
        da = masked(da.assign_coords(loaded_coords), as_read=True)
        if source.units:
            da = with_units(da, source.units)
        return da

    def _open_parts(self, source: Request, first: float, last: float) -> tuple[list[Series], list[TimeAxis]]:
        """Give what each file has of the days `first` to `last` (YYYYMMDD), and the whole time axes of all files."""
        parts = []
        axes = []
        for path in self.files[source.flag]:
            if is_table(path):
                da = self._from_table(path, source)
                attrs = {}
            else:
                da = self._from_file(path, source)
                attrs = dict(self._dataset(path).attrs)
            if da is None:
                continue

            series = Series.of(da, f"{source.flag} {path}", strict=False)
            axes.append(without_strays(series.axis))
            is_wanted = (series.axis.ymd >= first) & (series.axis.ymd <= last)
            if not is_wanted.any():
                continue
            if not is_wanted.all():
                series = Series.of(series.steps(is_wanted), series.role, strict=False)
            parts.append(series)
            self._attrs.setdefault(source.flag, []).append(attrs)
        return parts, axes

    def _check_one_run(self, flag: str) -> None:
        mixed = mixture(map(Run.of, self._attrs[flag]))
        if mixed:
            raise ValueError(
                f"{flag} has files of {mixed}, which are not one series. Name those of one run, or have `qdm-ext run` "
                "adjust each, with placeholders: -o 'out/{source_id}_{experiment_id}_{variant_label}.nc'."
            )

    def series(self, source: Request) -> xr.DataArray:
        """Open a variable lazily."""
        flag = source.flag
        period_flag, period = source.period
        first = -np.inf
        last = np.inf
        if period:
            first, last = period_bounds(period, period_flag)

        self.files[flag] = expand(source.patterns, flag)
        parts, axes = self._open_parts(source, first, last)
        if not axes:
            raise ValueError(
                f"{flag}: no file has the variable {source.name!r}. Add its files, or name it with {flag}-var."
            )
        if period:
            years = []
            for axis in axes:
                years += [axis.year.min(), axis.year.max()]
            check_covered(years, period, period_flag, flag, not parts)
        if flag != "--ref":
            self._check_one_run(flag)
        warn_of_holes(axes, flag, first, last)

        da = parts[0].da
        if len(parts) > 1:
            da = joined(parts, flag, self.keep_first)
        is_subdaily = (parts[0].axis.step or DAY) < DAY
        if is_subdaily:
            da = Series.of(da, flag, strict=False).per_step().da
        return da
