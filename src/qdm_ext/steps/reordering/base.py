"""What the two steps share: how they read their inputs, reach the cells, and account for a result.

The days among which values may move: those of one calendar month, in nearby years.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import xarray as xr
from xsdba.formatting import update_history

from qdm_ext import options
from qdm_ext.cf.pairing import pair
from qdm_ext.cf.periods import unbroken_parts
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY, MONTH, TimeAxis, step_name
from qdm_ext.engine.blocks import CellFunction, Result
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.engine.context import Table
from qdm_ext.engine.variables import handed, in_one_frame, several
from qdm_ext.kernels.gather import gather, scatter
from qdm_ext.kernels.jit import Array, float_type
from qdm_ext.notices import Findings
from qdm_ext.pipeline import checks, record
from qdm_ext.pipeline.lookup import tables_by_label
from qdm_ext.pipeline.roles import TRAINING_SET
from qdm_ext.pipeline.trained import Trained
from qdm_ext.rules.impossible import without_impossible

_ONE_PERIOD, _BLOCK_YEARS = 36, 30
_BATCH_VALUES = 2**18


def batches(cells: int, values: int) -> Iterator[slice]:
    """Cut cells of so many `values` each into batches that stay in cache, and use whole lines of it."""
    size = max(_BATCH_VALUES // values // 16, 1) * 16
    return (slice(start, min(start + size, cells)) for start in range(0, cells, size))


@dataclass(frozen=True, eq=False)
class MonthRows:
    """Some years of a series, laid out in a row for each calendar month."""

    axis: TimeAxis
    years: Array

    @classmethod
    def whole(cls, axis: TimeAxis) -> "MonthRows":
        """Lay out all years together."""
        return cls(axis, np.unique(axis.year))

    @classmethod
    def in_blocks(cls, axis: TimeAxis) -> list["MonthRows"]:
        """Cut a long run into blocks of equal length, between which no value moves."""
        parts = [(years, int(np.ptp(years)) + 1) for years in unbroken_parts(axis)]
        counts = [min(1 if span <= _ONE_PERIOD else -(-span // _BLOCK_YEARS), years.size) for years, span in parts]
        return [cls(axis, own) for (years, _), n in zip(parts, counts, strict=True) for own in np.array_split(years, n)]

    @cached_property
    def steps(self) -> Array:
        """The steps (12, n) of each month in the order of their dates, padded with -1."""
        order = np.argsort(self.axis.seconds)
        order = order[np.isin(self.axis.year[order], self.years)]
        months = [order[self.axis.month[order] == month] for month in range(1, 13)]
        width = max(own.size for own in months)
        return np.array([np.pad(own, (0, width - own.size), constant_values=-1) for own in months], np.int32)

    @property
    def counts(self) -> Array:
        """The steps (12,) in each month."""
        return np.asarray((self.steps >= 0).sum(axis=1))

    @cached_property
    def day(self) -> Array:
        """The day of the month (12, n)."""
        return self.axis.day[self.steps].astype(float)

    @cached_property
    def year(self) -> Array:
        """The year (12, n), from 0."""
        return (self.axis.year[self.steps] - self.years[0]).astype(float)

    @property
    def step_days(self) -> float:
        """The time step in days."""
        return (self.axis.step or DAY) / DAY

    @cached_property
    def _regular(self) -> tuple[Array, Array]:
        """Each entry's place on the regular axis of these years, and the way back. Both are -1 where absent."""
        steps = self.steps.ravel()
        number = self.axis.number[steps]
        places = np.where(steps >= 0, number - number[steps >= 0].min(), -1)
        entries = np.full(places.max() + 1, -1)
        entries[places[steps >= 0]] = np.flatnonzero(steps >= 0)
        return places, entries

    def rows(self, block: Array) -> Array:
        """Copy a block (cells, time) to rows (cells x 12, n)."""
        return gather(block, self.steps.ravel()).reshape(len(block) * 12, -1)

    def in_time(self, rows: Array) -> Array:
        """Put rows on the regular time axis (cells, steps), with NaN for absent steps."""
        return gather(rows.reshape(-1, self.steps.size), self._regular[1])

    def by_month(self, series: Array) -> Array:
        """Undo `in_time`."""
        return gather(series, self._regular[0]).reshape(len(series) * 12, -1)

    def move(self, block: Array, sources: Array, out: Array) -> None:
        """Give each day of `out` (cells, time) the value of `block` on the day that `sources` (rows, n) names."""
        rows = self.rows(block)
        moved = rows.take(sources + np.arange(0, rows.size, rows.shape[1], dtype=np.int32)[:, None])
        scatter(moved.reshape(len(block), -1), self.steps.ravel(), out)


Tables = Mapping[str, tuple[Table, tuple[str, ...]]]
"""Each table, with its dimensions after the cells."""


def read_series(da: Any, role: str) -> Series:
    """Read an input. Only its ranks count, so it needs no units."""
    series = Series.of(da, role, strict="units" in getattr(da, "attrs", {}))
    if series.lead_dim or series.axis.step not in (None, DAY, MONTH):
        what = "is a forecast" if series.lead_dim else f"has a time step of {step_name(series.axis.step or 0)}"
        raise ValueError(f"`{role}` {what}, and only the days or months of a climate run can be reordered.")
    return series


def pooled_dims(add_dims: Any, inputs: Sequence[Series]) -> list[str]:
    """Check the option `add_dims`."""
    valid = [str(dim) for series in inputs for dim in series.da.dims if dim != series.time_dim]
    return [options.one_of("add_dims", d, valid) for d in ([add_dims] if isinstance(add_dims, str) else add_dims or ())]


@dataclass(frozen=True)
class TrainingPair:
    """The variables of the observations and of the model's past, each side on one frame."""

    ref: Series
    hist: Series
    values: tuple[xr.Dataset, xr.Dataset]
    pooled: list[str]

    @classmethod
    def read(cls, pairs: Sequence[tuple[Any, Any]], add_dims: Any) -> "TrainingPair":
        """Check the `ref` and `hist` of each variable."""
        cleaned = []
        for observed, modelled in pairs:
            ref, hist = read_series(observed, "ref"), read_series(modelled, "hist")
            hist.check_step(ref.axis.step, "ref")
            checks.check_same(ref.variable, "ref", hist)
            variable = ref.variable.fill_from(hist.variable)
            hist.comparable(variable).variable.conversion(variable, "hist", "ref")
            cleaned.append(
                [replace(without_impossible(ref, variable), variable=variable), without_impossible(hist, variable)]
            )
        (ref, observed), (hist, modelled) = map(in_one_frame, zip(*cleaned, strict=True))
        ref = replace(ref, variable=cleaned[0][0].variable)
        return cls(ref, hist, (observed, modelled), pooled_dims(add_dims, (ref, hist)))

    @property
    def rows(self) -> tuple[MonthRows, MonthRows]:
        """The layout of both."""
        return MonthRows.whole(self.ref.axis), MonthRows.whole(self.hist.axis)

    @property
    def parameters(self) -> dict[str, Any]:
        """What the stored form keeps of them."""
        return {"inputs": {series.role: record.of_input(series.role, series) for series in (self.ref, self.hist)}}

    def learn(self, label: str, task: CellFunction, tables: Tables, axes: Mapping[str, Any]) -> xr.Dataset:
        """Fill the tables, on the cells of the observations."""
        cells = pair(*self.values, ("ref", "hist"), {self.ref.time_dim, self.hist.time_dim, *self.pooled}, "neither")
        cells.warn_outside()
        for dim in {*axes, *tables} & set(cells.cell_dims):
            raise ValueError(f"The dimension {dim!r} has a name that the trained tables use. Rename it.")
        operands = several("ref", (operand(da, self.ref.core(self.pooled)) for da in cells.obs.values()))
        operands |= several(
            "hist", (model_operand(da, self.hist.core(self.pooled), cells) for da in cells.model.values())
        )
        results = {
            name: Result((*cells.cell_dims, *dims), {dim: len(axes[dim]) for dim in dims}, table.dtype)
            for name, (table, dims) in tables.items()
        }
        found = map_cells(f"{label}-train", task, operands, results, cells)
        for name, (table, _) in tables.items():
            found[name].attrs = table.cf_attrs
        return cells.coords("neither").drop_vars([*axes, *results], errors="ignore").assign_coords(axes).assign(found)


class Arranger(Protocol):
    """Gives the source of each day (rows, n), for each variable's rows (cells x 12, n)."""

    def __call__(self, rows: list[Array], months: MonthRows, tables: dict[str, Array], found: Findings) -> list[Array]:
        """Arrange one batch of cells, in one block of years."""


class Reordering(Trained, stored=False):
    """A step that is trained on `ref` and `hist`, and applied to a result."""

    _repr_hide_params = [*Trained._repr_hide_params, "kind", "group"]
    along: tuple[str, ...] = ()
    """The dimensions of the tables that are not cells."""

    def arranger(self, ds: xr.Dataset, series: Series) -> Arranger:
        """Give what arranges the days of a series by the tables `ds`."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class _MovingTask:
    arrange: Arranger
    blocks: list[MonthRows]
    follows: tuple[int, ...]
    """The variable with whose values each of the arrays moves. The first arrays are the variables."""

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        arrays, results, found = handed(inputs, "scen"), handed(outputs, "scen"), Findings()
        for months in self.blocks:
            for cells in batches(len(arrays[0]), months.steps.size * len(arrays)):
                rows = [months.rows(block[cells]) for block in arrays[: max(self.follows) + 1]]
                tables = {name: table[cells] for name, table in inputs.items() if "/" not in name}
                sources = self.arrange(rows, months, tables, found)
                for block, out, k in zip(arrays, results, self.follows, strict=True):
                    months.move(block[cells], sources[k], out[cells])
        return found


def reordered(trained: Reordering, results: Sequence[Sequence[xr.DataArray]]) -> list[list[xr.DataArray]]:
    """Reorder variables. Each comes first in a list of arrays, whose values all move together."""
    listed = [(k, own[0]) for k, own in enumerate(results)] + [
        (k, da) for k, own in enumerate(results) for da in own[1:]
    ]
    series = read_series(listed[0][1], "scen")
    series.check_step(trained.time_step, TRAINING_SET)
    for _, da in listed:
        if da.sizes != series.da.sizes or not all(
            series.da.indexes[d].equals(da.indexes.get(d)) for d in series.da.indexes
        ):
            raise ValueError(f"{series.da.name} and {da.name} have different dates or cells. Give them the same.")
    ds, _ = tables_by_label(trained.ds, trained)
    tables = ds[[name for name, table in ds.items() if set(ds["status"].dims) <= set(table.dims)]]
    cells = pair(series.da, tables, ("scen", TRAINING_SET), {series.time_dim, *trained.along}, whole="obs")
    is_cut = cells.obs.sizes != series.da.sizes or set(cells.cell_dims) - set(series.da.dims)
    if is_cut or (cells.remap and (cells.remap.interpolates or cells.remap.outside)):
        raise ValueError(
            f"`scen` is not on the cells that {type(trained).__name__} was trained on. Pass a result that was adjusted "
            "with the same `ref`, and pool any members that it lacks with add_dims."
        )
    operands = several("scen", (operand(da, series.core()) for _, da in listed))
    for name, table in cells.model.items():
        operands[name] = model_operand(table, tuple(dim for dim in trained.along if dim in table.dims), cells)
    core, dims = {series.time_dim: series.axis.seconds.size}, tuple(map(str, series.da.dims))
    outputs = several("scen", (Result(dims, core, float_type(da.dtype)) for _, da in listed))
    task = _MovingTask(trained.arranger(ds, series), MonthRows.in_blocks(series.axis), tuple(k for k, _ in listed))
    moved = handed(map_cells(f"{type(trained).__name__}-adjust", task, operands, outputs, cells), "scen")
    found: list[list[xr.DataArray]] = [[] for _ in results]
    for (k, da), values in zip(listed, moved, strict=True):
        own = da.copy(deep=False, data=values.transpose(*da.dims).astype(da.dtype, copy=False).data).drop_encoding()
        note = {} if found[k] else {"history": update_history(f"Reordered within months by {trained}", da)}
        found[k].append(own.assign_attrs(note))
    return found


def recorded(trained: Reordering, before: xr.DataArray, after: xr.DataArray) -> xr.DataArray:
    """Give a result the record of a step that was called on its own."""
    inputs = trained.inputs | {"scen": record.of_input("scen", read_series(before, "scen"))}
    return after.assign_attrs(record.written(type(trained).__name__, trained.options, inputs))


def members_of(block: Array, months: MonthRows) -> list[Array]:
    """Split a block (cells, members x time) into its pooled members."""
    return np.split(block, math.ceil(block.shape[1] / months.axis.seconds.size), axis=1)
