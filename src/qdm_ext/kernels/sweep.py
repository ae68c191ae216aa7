"""Run a method over a block of cells, in batches that stay in cache.

A batch is some groups of some cells. The method gets it as a `Sample`, with a row for each group of each cell.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from qdm_ext.kernels.gather import scatter
from qdm_ext.kernels.instructions import LANES
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag, Limits, Tally
from qdm_ext.kernels.quantiles import extremes, widen
from qdm_ext.kernels.samples import GroupIndex, Sample, Source

MIN_VALUES = 5
"""The fewest valid values on which a group is trained."""

_BATCH_VALUES = 120_000
"""The values that a batch aims at."""
_MOST_CELLS = 384
_FEW_CELLS = 32

# glibc keeps free memory up to twice the largest array that it has freed. Without this one, which is never touched,
# it would hand each batch's memory back to the system, and the next batch would wait for new pages.
np.empty(2**24, np.uint8)


class Status(IntEnum):
    """How training went, per cell and group."""

    TRAINED = 0
    NOT_CONVERGED = 1
    NO_DATA = 2
    TOO_FEW_VALUES = 3
    FIT_FAILED = 4
    OUTSIDE_LIMITS = 5
    POOR_FIT = 6


def unusable(status: Array, has_dry_days: bool) -> Array:
    """Tell where results are NaN."""
    failed = (status >= Status.NO_DATA) & (status <= Status.FIT_FAILED)
    if has_dry_days:  # Data far below zero cannot be given dry days.
        return failed | (status == Status.OUTSIDE_LIMITS)
    return failed


@dataclass
class Outcome:
    """The trained tables of a block, and the results of adjusting it. Each window of years adds to them."""

    tables: Mapping[str, Array]
    out: Mapping[str, Array]
    """The results (cells, time): `scen`, and any others that are wanted of the method."""
    limits: Limits
    tally: Tally
    wants_ranks: bool
    """Whether the method must also give `sim_q`, the probabilities of `sim`."""

    def __post_init__(self) -> None:
        # The least and the largest value (2, cells) so far.
        cells = len(self.out["scen"])
        self.sim_range = np.full((2, cells), np.nan)
        self.scen_range = np.full((2, cells), np.nan)


class Tables:
    """The trained tables (cells, groups, ...), seen from a batch: ``tables[name]`` has one entry per row of its sample.

    Attributes
    ----------
    steps : ndarray
        The time steps (groups, own) that the batch adjusts, padded with -1.
    offset : ndarray
        Each of those steps' distance from the middle of its group, in groups.
    wants_ranks : bool
        Whether the method must also give `sim_q`.
    """

    def __init__(self, outcome: Outcome, index: GroupIndex, cells: slice, groups: slice) -> None:
        self._outcome = outcome
        self._tables = outcome.tables
        self._cells = cells
        self._table_groups = index.table[groups]
        self.steps = index.pool[groups, : index.own]
        self.offset = index.offset[groups]
        self.wants_ranks = outcome.wants_ranks

    def __contains__(self, name: str) -> bool:
        return name in self._tables

    def __getitem__(self, name: str) -> Array:
        table = self.of_cells(name).take(self._table_groups, axis=1)
        return table.reshape(-1, *table.shape[2:])

    def around(self, name: str, reach: int) -> Array:
        """Give a table (rows, 2 reach + 1, ...) for each row's group and its cyclic neighbours."""
        if not reach:
            return self[name][:, None]
        table = self.of_cells(name)
        shifts = np.arange(-reach, reach + 1)
        groups = (self._table_groups[:, None] + shifts) % table.shape[1]
        return np.take(table, groups.ravel(), axis=1).reshape(-1, shifts.size, *table.shape[2:])

    def of_cells(self, name: str) -> Array:
        """Give a table (cells, ...) for the cells of the batch, without choosing groups."""
        return self._tables[name][self._cells]

    @property
    def of_block(self) -> Mapping[str, Array]:
        """The tables of all the cells of the block."""
        return self._tables

    def by_row(self, values: Array) -> Array:
        """Give each row (rows,) the entry of its cell, from those of the block (cells,)."""
        return values[self._cells].repeat(len(self.steps))

    def limits(self) -> tuple[Array, Array]:
        """Give the least and the most (rows, own) that each value may become."""
        limits = self._outcome.limits.of(self._cells)
        return self._at_steps(limits.low), self._at_steps(limits.high)

    def _at_steps(self, limit: Array) -> Array:
        # A limit that is constant in time has one column, to which "clip" sends every step.
        values = np.take(limit, self.steps.ravel(), axis=1, mode="clip")
        return values.reshape(-1, self.steps.shape[1])

    def mark(self, flag: Flag, before: Array, after: Array) -> Array:
        """Flag the values (rows, own) that a guard has changed, and give them as they are `after` it."""
        self._outcome.tally.mark(flag, before, after)
        return after


Fit = Callable[[Sample, Sample], dict[str, Array]]
"""From `ref` and `hist` to the tables (rows, ...). It may add a `status`, and tell the `doubtful` rows."""
Apply = Callable[[Sample, Tables], dict[str, Array]]
"""From `sim` and the tables to `scen` (rows, own). It may add `sim_q` (rows, own) and a `status` (rows,)."""
Batches = Iterable[tuple[slice, slice, tuple[Sample, ...]]]
"""Some cells and groups, and their samples of `ref` and `hist`."""


def _cells_per_batch(cells: int, width: int) -> int:
    """Choose how many of the `cells` of a block go in a batch whose rows have `width` values."""
    # Where time comes first, many cells are read fastest. Few calls also leave the GIL free for other threads.
    # So one group of a batch may have three times the usual values, in whole sixteens of cells for the sorting network.
    many = min(3 * _BATCH_VALUES // width // 16 * 16, _MOST_CELLS)
    # Long rows may have four times, to keep a few cells together.
    few = min(4 * _BATCH_VALUES // width, _FEW_CELLS)
    most = max(many, few, 1)

    # Even out the batches, in whole vectors of cells: a small last one would cost as many calls as a full one.
    batches = math.ceil(cells / most)
    even = LANES * math.ceil(cells / (LANES * batches))
    return min(most, even)


def _batch_slices(cells: int, groups: int, width: int, slide: bool) -> Iterator[tuple[slice, slice]]:
    """Cut a block into batches, and give the cells and the groups of each."""
    if slide:  # A window slides through all groups.
        batch_cells = LANES
        batch_groups = groups
    else:
        batch_cells = _cells_per_batch(cells, width)
        batch_groups = max(_BATCH_VALUES // (width * min(batch_cells, cells)), 1)
    for g in range(0, groups, batch_groups):
        for c in range(0, cells, batch_cells):
            yield slice(c, c + batch_cells), slice(g, g + batch_groups)


def batched(ref: Source, hist: Source, slide: bool, width: int) -> Batches:
    """Read both series batch by batch. A row of the tables has at most `width` entries."""
    slide = slide and ref.index.slides and hist.index.slides
    width = max(ref.index.pool.shape[1], hist.index.pool.shape[1], width)
    for cells, groups in _batch_slices(len(ref.block), ref.index.table.size, width, slide):
        yield cells, groups, (ref.sample(cells, groups, slide), hist.sample(cells, groups, slide))


def _store(fitted: Array, table: Array, cells: slice, groups: Array) -> None:
    """Write the rows that were `fitted` (cells x groups, ...) into a `table` (all cells, all groups, ...)."""
    values = fitted.reshape(-1, groups.size, *table.shape[2:])
    are_consecutive = groups[-1] - groups[0] + 1 == groups.size
    if are_consecutive:  # A slice is faster.
        table[cells, groups[0] : groups[-1] + 1] = values
    else:
        table[cells, groups] = values


def train(fit: Fit, ref: Source, hist: Source, batches: Batches, least: int, out: Mapping[str, Array]) -> Array:
    """Fill the `status`, and those tables of `out` (cells, groups, ...) that `fit` gives, from `least` values or more.

    Give the least and the largest value of `ref` and of `hist` (2, 2, cells).
    """
    status = out["status"]
    status[:] = Status.NO_DATA
    ranges = np.full((2, 2, len(status)), np.nan)
    ref_range, hist_range = ranges
    filled: set[str] = set()

    for cells, groups, samples in batches:
        ref_sample, hist_sample = samples
        with np.errstate(all="ignore"):
            fitted = fit(ref_sample, hist_sample)

        ref_count = ref.distinct_count(ref_sample, cells, groups)
        hist_count = hist.distinct_count(hist_sample, cells, groups)
        has_too_few = np.minimum(ref_count, hist_count) < least
        fitted["status"] = np.where(has_too_few, Status.TOO_FEW_VALUES, fitted.get("status", Status.TRAINED))

        table_groups = ref.index.table[groups]
        widen(ref_range, cells.start, ref_sample.extremes, table_groups.size)
        widen(hist_range, cells.start, hist_sample.extremes, table_groups.size)
        filled = out.keys() & fitted.keys()
        for name in filled:
            _store(fitted[name], out[name], cells, table_groups)
        # The next batch then gets this memory, which is still in cache.
        del samples, ref_sample, hist_sample, fitted

    is_empty = np.isnan(ranges).any(axis=(0, 1))
    status[is_empty] = Status.NO_DATA
    failed = unusable(status, has_dry_days=False)
    if failed.any():
        for name in filled - {"status"}:
            out[name][failed] = np.nan if out[name].dtype.kind == "f" else 0
    return ranges


def adjust(apply: Apply, sim: Source, slide: bool, outcome: Outcome) -> None:
    """Adjust the groups of `sim`, and write their time steps in the results of the `outcome`."""
    index = sim.index
    slide = slide and index.slides
    table_widths = [table[0, 0].size for table in outcome.tables.values()]
    width = max(index.pool.shape[1], *table_widths)

    for cells, groups in _batch_slices(len(sim.block), index.table.size, width, slide):
        tables = Tables(outcome, index, cells, groups)
        sample = sim.sample(cells, groups, slide)
        with np.errstate(all="ignore"):
            result = apply(sample, tables)

        batch_groups = len(tables.steps)
        widen(outcome.sim_range, cells.start, sample.extremes, batch_groups)
        widen(outcome.scen_range, cells.start, extremes(result["scen"]), batch_groups)
        steps = tables.steps.ravel()
        outcome.tally.end_batch(cells, steps)
        for name, values in outcome.out.items():
            scatter(result[name].reshape(-1, steps.size), steps, values[cells])
        # The next batch then gets this memory, which is still in cache.
        del sample, result
