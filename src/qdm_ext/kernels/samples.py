"""Samples: what a method sees of a series. Each row is one group of one cell."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qdm_ext.kernels import dry, quantiles, ranks, sliding
from qdm_ext.kernels.gather import clean, gather
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.network import sorted_rows
from qdm_ext.kernels.survey import Survey, by_group
from qdm_ext.kernels.trends import Trend

_LEAST_VARIANCE = 1e-6  # Of the squared mean. Sums in float64 then give a variance more exact than float32.


@dataclass(frozen=True)
class GroupIndex:
    """The time steps of each group of one series, padded with -1."""

    pool: Array
    """(groups, n): the group's own steps in the first `own` columns, then the rest of their windows."""
    own: int
    table: Array
    """(groups,): the group's place in the trained tables."""
    offset: Array
    """(groups, own): each step's distance from the middle of its group, in groups."""

    @cached_property
    def distinct(self) -> Array | None:
        """Each pool with its repeats blanked, or None where no step repeats. Windows of one month overlap."""
        if self.pool.shape[1] == self.own:
            return None
        steps = np.sort(self.pool, axis=1)
        repeat = (steps[:, 1:] == steps[:, :-1]) & (steps[:, 1:] >= 0)
        steps[:, 1:][repeat] = -1
        return steps if repeat.any() else None

    @cached_property
    def slides(self) -> bool:
        """Whether the pools overlap enough for a sliding window to beat sorting each one."""
        return (self.pool >= 0).sum() >= 4.5 * self.steps.size and self.distinct is None

    @cached_property
    def steps(self) -> Array:
        """The steps that are in any pool, in order."""
        return np.flatnonzero(np.bincount(self.pool.ravel() + 1)[1:]).astype(np.int32)

    @cached_property
    def own_places(self) -> Array:
        """The own steps (groups, own) as places in `steps`, padded with -1."""
        own = self.pool[:, : self.own]
        return np.where(own >= 0, np.searchsorted(self.steps, own), -1).astype(np.int32)

    @cached_property
    def flips(self) -> tuple[Array, Array]:
        """The places in `steps` that enter or leave the pool from each group to the next, and each run's bounds."""
        pools = [self.pool[0, :0]] + [steps[steps >= 0] for steps in self.pool]
        runs = [np.setxor1d(a, b, assume_unique=True) for a, b in zip(pools, pools[1:], strict=False)]
        return np.searchsorted(self.steps, np.concatenate(runs)).astype(np.int32), np.cumsum(
            [0] + [run.size for run in runs]
        )


@dataclass(frozen=True)
class Reading:
    """How stored values become the numbers that a method works on."""

    scale: float = 1.0
    offset: float = 0.0
    edge: float | None = None
    """Values under it are dry, and read as zero."""
    spread: bool = False
    """Whether dry values are instead spread over (0, edge)."""
    draws: Array | None = None
    """(time,): numbers in (0, 1) that order the dry values."""
    is_observed: bool = False
    """Whether the series is the observations."""

    def read(self, block: Array, steps: Array) -> tuple[Array, Array]:
        """Take `steps` (groups, n) of `block` (cells, time): values (cells x groups, n) and their valid count."""
        flat = steps.ravel()
        values = gather(block, flat)
        rows = values.reshape(-1, steps.shape[1])
        count = clean(rows, self.scale, self.offset)
        if self.edge is not None:
            stand_in = np.zeros(flat.size) if self.draws is None else self.edge * self.draws[flat]
            dry.replace_dry(values, self.edge, stand_in.astype(values.dtype))
        return rows, count

    def extremes(self, found: Survey) -> Array:
        """Give the least and the largest value (2, cells) of a surveyed block that has no dry days."""
        ends = np.array([found.lowest, found.highest[0]], np.float64)
        return np.where(ends[0] <= ends[1], ends * self.scale + self.offset, np.nan).astype(found.lowest.dtype)

    @property
    def spread_edge(self) -> float:
        """The edge under which values are spread, or zero."""
        return self.edge if self.spread and self.edge else 0.0


class Dates(NamedTuple):
    """What a method may ask of the steps (time,) of a block."""

    year: Array
    """From 0."""
    day: Array
    """The day of the year, from 0."""
    common_day: Array
    """That day's place in a year of 366 days, which is the same for every calendar."""
    own_day: Array
    """(366,): the way back."""
    draws: Array
    """Numbers in (0, 1) that depend on the date and the seed alone."""


@dataclass(frozen=True)
class Source:
    """A block (cells, time) with its groups and the way to read it."""

    block: Array
    index: GroupIndex
    reading: Reading
    dates: Callable[[], Dates]
    trace: Array | None = None
    """(cells,): the amounts under which a denominator says nothing, where the series has dry days."""
    trend: Trend | None = None
    """What is taken out of the values as they are read."""
    notes: dict[str, Array] = field(default_factory=dict)
    """What a method has derived from the whole block, kept for its other batches."""

    def read(self, cells: slice, steps: Array) -> tuple[Array, Array]:
        """Take `steps` (groups, n) of some cells: values (cells x groups, n) and their valid count."""
        values, count = self.reading.read(self.block[cells], steps)
        if self.trend:
            self.trend.move(values, cells, steps, restore=False)
        return values, count

    def sample(self, cells: slice, groups: slice, slide: bool) -> "Sample":
        """Give the sample of a batch."""
        steps = self.index.pool[groups]
        if slide:
            sample: Sample = SlidingSample(self.block[cells], self.index, self.reading, self.trend, cells)
        else:
            sample = Sample(*self.read(cells, steps), self.index.own, self.reading.spread_edge)
        sample.origin = Origin(self, cells, steps)
        sample.trace = None if self.trace is None else self.trace[cells].repeat(len(steps))
        return sample

    def distinct_count(self, sample: "Sample", cells: slice, groups: slice) -> Array:
        """Count the valid values of each row, a step that is in several windows counting once."""
        if self.index.distinct is None:
            return sample.count
        values = gather(self.block[cells], self.index.distinct[groups].ravel())
        return np.isfinite(values).reshape(sample.count.size, -1).sum(axis=1)


class Origin(NamedTuple):
    """Where a sample was read."""

    source: Source
    cells: slice
    steps: Array
    """(groups, n), padded with -1. Row r of the sample has those of the group r % groups."""


class Sample:
    """Rows of values, NaN where missing. The first `own` columns belong to the group, the rest to its window."""

    origin: Origin
    """Known where the sample comes straight from a source."""
    trace: Array | None = None
    """(rows,): that of its source."""

    def __init__(self, pool: Array, count: Array, own: int | None = None, edge: float = 0.0) -> None:
        self.pool, self.count, self.own, self._edge = pool, count, own, edge
        self._ordered: Array | None = None
        self._extremes: Array | None = None

    @property
    def values(self) -> Array:
        """The values to adjust (rows, own)."""
        return np.ascontiguousarray(self.pool[:, : self.own])

    @property
    def ordered(self) -> Array:
        """The sorted pool (rows, n). Only the first `count` values of a row mean anything."""
        # Not a cached_property: in Python 3.11 all instances share its lock, and threads would sort in turn.
        if self._ordered is None:
            self._ordered = sorted_rows(self.pool)
            if self._edge:
                dry.spread_sorted(self._ordered, self.count, self._edge)
        return self._ordered

    @property
    def maximum(self) -> Array:
        """The largest value (rows,)."""
        return self.extremes[1]

    @property
    def extremes(self) -> Array:
        """The least and the largest value (2, rows)."""
        if self._extremes is None:
            self._extremes = quantiles.extremes(self.pool)
        return self._extremes

    @property
    def dry_share(self) -> Array:
        """The share (rows,) of the values that are dry days with a stand-in value."""
        return self.share_under(np.full(self.count.size, self._edge))

    def share_under(self, level: Array) -> Array:
        """Give the share (rows,) of the values under a `level` (rows,) that is no dry amount."""
        return dry.count_under(self.pool, level) / self.count

    def level_at(self, p: Array) -> tuple[Array, Array]:
        """Give the quantile at `p` (rows,), or the edge of dry days if that is more, and the share under it."""
        level = np.fmax(quantiles.at_probabilities(self.ordered, self.count, p), self._edge)
        return level, self.share_under(level)

    @property
    def mean(self) -> Array:
        """The mean (rows,), of the spread values where dry days are spread."""
        return quantiles.moments(self.ordered if self._edge else self.pool, self.count)[0]

    def moments(self) -> tuple[Array, Array]:
        """Give the mean and the maximum-likelihood standard deviation (rows,) of the pool."""
        return quantiles.moments(self.pool, self.count)

    def quantiles(self, nodes: Array) -> Array:
        """Give the quantiles (rows, nodes)."""
        return quantiles.quantiles(self.ordered, self.count, nodes)

    def ranked(self) -> tuple[Array, Array]:
        """Give the values to adjust and their probabilities in the pool (rows, own)."""
        p = np.empty(self.pool.shape)
        ranks.rank_rows(*self.keyed()[:-1], p)
        return self.values, np.ascontiguousarray(p[:, : self.own])

    def keyed(self) -> tuple[Array, Array, Array, int, float, int]:
        """Give what a kernel needs to rank the rows: pool, count, sorted keys, their mask, dry edge and `own`."""
        return (
            self.pool,
            self.count,
            *ranks.sorted_keys(self.pool, self.extremes),
            self._edge,
            self.own or self.pool.shape[1],
        )

    def above(self, level: Array, origin: Array) -> "Sample":
        """Keep the values over `level` (rows,), less `origin` (rows,)."""
        sample = Sample(*quantiles.excess(self.ordered, self.count, level, origin))
        sample._ordered, sample.trace = sample.pool, self.trace
        return sample


class SummedSample(Sample):
    """All groups of a block, known by their sums alone. The groups are whole months, and cover the series."""

    def __init__(self, source: Source, found: Survey, months: Array) -> None:
        self._source = source
        count, self._total, self._squares = (
            by_group(sums, months, len(source.index.pool)).ravel() for sums in found[2:]
        )
        self.count = count.astype(np.int64)
        self._extremes = source.reading.extremes(found).repeat(len(source.index.pool), axis=1)

    def moments(self) -> tuple[Array, Array]:
        """Give the mean and the standard deviation (rows,). Rows are read where the sums have too few digits."""
        source, mean = self._source, self._total / self.count
        variance = self._squares / self.count - mean**2
        is_rough = (self.count > 0) & ~(variance > _LEAST_VARIANCE * mean**2)
        found = np.array(
            [mean * source.reading.scale + source.reading.offset, np.sqrt(variance) * source.reading.scale]
        )
        by_cell, groups = found.reshape(2, len(source.block), -1), source.index.pool
        for c in np.unique(np.flatnonzero(is_rough) // len(groups)):
            by_cell[:, c] = quantiles.moments(*source.read(slice(c, c + 1), groups))
        return found[0], found[1]


class SlidingSample(Sample):
    """All groups of a few cells, whose windows are never built. It has no values of its own but through its ranks."""

    def __init__(
        self, block: Array, index: GroupIndex, reading: Reading, trend: Trend | None = None, cells: slice = slice(None)
    ) -> None:
        series, count = reading.read(block, index.steps[None])
        if trend:
            trend.move(series, cells, index.steps[None], restore=False)
        self._ends = quantiles.extremes(series)
        ordered, place = sliding.order_series(series, count, *ranks.sorted_keys(series, self._ends))
        self._windows = (ordered, count, place, *index.flips)
        self._index, self._edge = index, reading.spread_edge

    @property
    def values(self) -> Array:
        """The values to adjust (rows, own), known once their ranks are."""
        return self._values

    @property
    def maximum(self) -> Array:
        """The largest value (rows,), known once the quantiles are."""
        return self._maximum

    @property
    def extremes(self) -> Array:
        """The least and the largest value (2, rows) of each row's whole series."""
        return self._ends.repeat(self._index.table.size, axis=1)

    @property
    def dry_share(self) -> Array:
        """The share (rows,) of dry days, known once the quantiles or the ranks are."""
        return self._dry_share

    def share_under(self, level: Array) -> Array:
        """Give the share (rows,) of the values under a `level` (rows,) that is no dry amount."""
        return sliding.window_levels(*self._windows, np.zeros(level.size), level)[1]

    def level_at(self, p: Array) -> tuple[Array, Array]:
        """Give the quantile at `p` (rows,), or the edge of dry days if that is more, and the share under it."""
        return sliding.window_levels(*self._windows, p, np.full(p.size, self._edge))

    def quantiles(self, nodes: Array) -> Array:
        """Give the quantiles (rows, nodes)."""
        order = np.argsort(nodes)
        found = sliding.window_quantiles(*self._windows, nodes[order], self._edge)
        out, self.count, self._maximum, self._dry_share = found
        return out if (np.diff(nodes) > 0).all() else out.take(np.argsort(order), axis=1)

    def ranked(self) -> tuple[Array, Array]:
        """Give the values to adjust and their probabilities in the window (rows, own)."""
        self._values, p, self._dry_share = sliding.window_ranks(*self._windows, self._index.own_places, self._edge)
        return self._values, p
