"""Run a method over a block of cells, in batches that stay in cache."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from qdm_ext.kernels.gather import scatter
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag, Limits, Tally
from qdm_ext.kernels.quantiles import extremes, widen
from qdm_ext.kernels.samples import GroupIndex, Sample, Source

MIN_VALUES = 5
_BATCH_VALUES = 120_000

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
    """Tell where results are NaN. Data far below zero cannot be given dry days."""
    failed = (status >= Status.NO_DATA) & (status <= Status.FIT_FAILED)
    return failed | (has_dry_days & (status == Status.OUTSIDE_LIMITS))


@dataclass
class Outcome:
    """What adjusting a block works with, and what it comes to. Each window of years adds to it."""

    tables: Mapping[str, Array]
    out: Mapping[str, Array]
    """The results (cells, time): `scen`, and any others that are wanted of the method."""
    limits: Limits
    tally: Tally
    wants_ranks: bool

    def __post_init__(self) -> None:
        self.sim_range, self.scen_range = np.full((2, 2, len(self.out["scen"])), np.nan)


class Tables:
    """The trained tables (cells, groups, ...), seen from a batch: one entry per row of its sample."""

    def __init__(self, block: Outcome, index: GroupIndex, cells: slice, groups: slice) -> None:
        self._block, self._tables, self._cells, self._table = block, block.tables, cells, index.table[groups]
        self.steps, self.offset = index.pool[groups, : index.own], index.offset[groups]
        self.wants_ranks = block.wants_ranks

    def limits(self) -> tuple[Array, Array]:
        """Give the least and the most (rows, own) that each value may become."""
        own = self._block.limits.of(self._cells)
        low, high = (
            np.take(side, self.steps.ravel(), axis=1, mode="clip").reshape(-1, self.steps.shape[1])
            for side in (own.low, own.high)
        )
        return low, high

    def mark(self, flag: Flag, before: Array, after: Array) -> Array:
        """Flag the values (rows, own) that a guard has changed, and give them as they are `after` it."""
        self._block.tally.mark(flag, before, after)
        return after

    @property
    def of_block(self) -> Mapping[str, Array]:
        """The tables of all the cells of the block."""
        return self._tables

    def by_row(self, values: Array) -> Array:
        """Give each row (rows,) the entry of its cell, from those of the block (cells,)."""
        return values[self._cells].repeat(len(self.steps))

    def __contains__(self, name: str) -> bool:
        return name in self._tables

    def __getitem__(self, name: str) -> Array:
        table = self._tables[name][self._cells].take(self._table, axis=1)
        return table.reshape(-1, *table.shape[2:])

    def of_cells(self, name: str) -> Array:
        """Give a table (cells, n) that is not by group."""
        return self._tables[name][self._cells]

    def around(self, name: str, reach: int) -> Array:
        """Give a table (rows, 2 reach + 1, ...) for each row's group and its cyclic neighbours."""
        if not reach:
            return self[name][:, None]
        table = self._tables[name][self._cells]
        groups = (self._table[:, None] + np.arange(-reach, reach + 1)) % table.shape[1]
        return np.take(table, groups.ravel(), axis=1).reshape(-1, groups.shape[1], *table.shape[2:])


Fit = Callable[[Sample, Sample], dict[str, Array]]
"""From `ref` and `hist` to the tables (rows, ...). It may add a `status`, and tell the `doubtful` rows."""
Apply = Callable[[Sample, Tables], dict[str, Array]]
"""From `sim` and the tables to `scen` (rows, own). It may add `sim_q` (rows, own) and a `status` (rows,)."""
Batches = Iterable[tuple[slice, slice, tuple[Sample, ...]]]
"""Some cells and groups, and their samples of `ref` and `hist`."""


def _batches(cells: int, groups: int, width: int, slide: bool) -> Iterator[tuple[slice, slice]]:
    # Where time comes first, many cells are read fastest. Few calls also leave Python's lock free for other threads.
    tile = 8 if slide else max(min(3 * _BATCH_VALUES // width // 16 * 16, 384), min(32, 4 * _BATCH_VALUES // width), 1)
    tile = min(tile, 8 * -(-cells // (8 * -(-cells // tile))))  # Even tiles: a small last one costs as many calls.
    span = groups if slide else max(_BATCH_VALUES // (width * min(tile, cells)), 1)
    for g in range(0, groups, span):
        for c in range(0, cells, tile):
            yield slice(c, c + tile), slice(g, g + span)


def batched(ref: Source, hist: Source, slide: bool, width: int) -> Batches:
    """Read both series batch by batch. A row of the tables has at most `width` entries."""
    slide = slide and ref.index.slides and hist.index.slides
    width = max(ref.index.pool.shape[1], hist.index.pool.shape[1], width)
    for cells, groups in _batches(len(ref.block), ref.index.table.size, width, slide):
        yield cells, groups, (ref.sample(cells, groups, slide), hist.sample(cells, groups, slide))


def train(fit: Fit, ref: Source, hist: Source, batches: Batches, least: int, out: Mapping[str, Array]) -> Array:
    """Fill the `status`, and those tables of `out` (cells, groups, ...) that `fit` gives, from `least` values or more.

    Give the least and the largest value of `ref` and of `hist` (2, 2, cells).
    """
    status, table, filled = out["status"], ref.index.table, set()
    status[:] = Status.NO_DATA
    ranges = np.full((2, 2, len(status)), np.nan)
    for cells, groups, samples in batches:
        with np.errstate(all="ignore"):
            fitted = fit(*samples)
        count = np.array([s.distinct_count(x, cells, groups) for s, x in zip((ref, hist), samples, strict=True)])
        fitted["status"] = np.where(count.min(axis=0) < least, Status.TOO_FEW_VALUES, fitted.get("status", 0))
        place = table[groups]
        where = slice(place[0], place[-1] + 1) if place[-1] - place[0] + 1 == place.size else place
        for own, sample in zip(ranges, samples, strict=True):
            widen(own, cells.start, sample.extremes, place.size)
        for name in (filled := out.keys() & fitted.keys()):
            out[name][cells, where] = fitted[name].reshape(-1, place.size, *out[name].shape[2:])
        del samples, sample, fitted  # The next batch then gets this memory, which is still in cache.
    status[np.isnan(ranges).any(axis=(0, 1))] = Status.NO_DATA
    if (blank := unusable(status, False)).any():
        for name in filled - {"status"}:
            out[name][blank] = np.nan if out[name].dtype.kind == "f" else 0
    return ranges


def adjust(apply: Apply, sim: Source, slide: bool, block: Outcome) -> None:
    """Fill the own steps of the results of a block."""
    index, slide = sim.index, slide and sim.index.slides
    width = max(index.pool.shape[1], *(table[0, 0].size for table in block.tables.values()))
    for cells, groups in _batches(len(sim.block), index.table.size, width, slide):
        tables, sample = Tables(block, index, cells, groups), sim.sample(cells, groups, slide)
        with np.errstate(all="ignore"):
            result = apply(sample, tables)
        widen(block.sim_range, cells.start, sample.extremes, len(tables.steps))
        widen(block.scen_range, cells.start, extremes(result["scen"]), len(tables.steps))
        steps = tables.steps.ravel()
        block.tally.end_batch(cells, steps)
        for name, values in block.out.items():
            scatter(result[name].reshape(-1, steps.size), steps, values[cells])
        del sample, result
