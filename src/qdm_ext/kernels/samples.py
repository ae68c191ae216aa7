"""Samples: what a method sees of a series.

Each row of a sample is one group of one cell, such as all the Januaries of a grid point. The row is the group's *pool*:
first the group's own time steps, which are to be adjusted, and then the rest of its window, which only helps to rank
them.
"""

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

_LEAST_VARIANCE = 1e-6
"""As a share of the squared mean. Over it, sums in float64 give a variance that is more exact than float32."""
_LEAST_OVERLAP = 4.5
"""The number of pools that the average step must be in, for a sliding window to be faster than a sort of each."""


class WindowFlips(NamedTuple):
    """The time steps that enter or leave the pool. Those at group g are ``steps[bounds[g]:bounds[g + 1]]``."""

    steps: Array
    """Indices into `GroupIndex.steps`."""
    bounds: Array
    """(groups + 1,)."""


@dataclass(frozen=True)
class GroupIndex:
    """The time steps of each group of one series, padded with -1."""

    pool: Array
    """(groups, n): the group's own steps in the first `own` columns, then the rest of their windows."""
    own: int
    """The number of columns for a group's own steps."""
    table: Array
    """(groups,): the group's index in the trained tables."""
    offset: Array
    """(groups, own): each step's distance from the middle of its group, in groups."""

    @cached_property
    def distinct(self) -> Array | None:
        """Each pool with its repeats set to -1, or None where no step repeats. The windows of one month overlap."""
        if self.pool.shape[1] == self.own:
            return None
        steps = np.sort(self.pool, axis=1)
        is_repeat = (steps[:, 1:] == steps[:, :-1]) & (steps[:, 1:] >= 0)
        if not is_repeat.any():
            return None
        steps[:, 1:][is_repeat] = -1
        return steps

    @cached_property
    def slides(self) -> bool:
        """Whether to use a sliding window. It is a set, and so cannot hold a step twice."""
        overlaps_enough = (self.pool >= 0).sum() >= _LEAST_OVERLAP * self.steps.size
        return overlaps_enough and self.distinct is None

    @cached_property
    def steps(self) -> Array:
        """The steps that are in any pool, in order."""
        uses = np.bincount(self.pool.ravel() + 1)[1:]  # The first bin counts the padding.
        return np.flatnonzero(uses).astype(np.int32)

    @cached_property
    def group_steps(self) -> Array:
        """Each group's own steps (groups, own) as indices into `steps`, padded with -1."""
        steps = self.pool[:, : self.own]
        return np.where(steps >= 0, np.searchsorted(self.steps, steps), -1).astype(np.int32)

    @cached_property
    def flips(self) -> WindowFlips:
        """The steps that enter or leave the pool at each group, starting from an empty pool."""
        changes = []
        previous = np.empty(0, self.pool.dtype)
        for padded in self.pool:
            pool = padded[padded >= 0]
            changes.append(np.setxor1d(previous, pool, assume_unique=True))
            previous = pool
        steps = np.searchsorted(self.steps, np.concatenate(changes)).astype(np.int32)
        bounds = np.cumsum([0] + [change.size for change in changes])
        return WindowFlips(steps, bounds)


@dataclass(frozen=True)
class Reading:
    """How stored values become the numbers that a method works on."""

    scale: float = 1.0
    offset: float = 0.0
    """With `scale`, the conversion of units."""
    edge: float | None = None
    """Values under it are dry, and read as zero."""
    spread: bool = False
    """Whether dry values are instead spread over (0, edge)."""
    draws: Array | None = None
    """(time,): random numbers in (0, 1) that order the dry values."""

    def read(self, block: Array, steps: Array) -> tuple[Array, Array]:
        """Take `steps` (groups, n) of `block` (cells, time): values (cells x groups, n) and their valid count."""
        flat_steps = steps.ravel()
        by_cell = gather(block, flat_steps)
        rows = by_cell.reshape(-1, steps.shape[1])
        count = clean(rows, self.scale, self.offset)
        if self.edge is not None:
            stand_in = np.zeros(flat_steps.size)
            if self.draws is not None:
                stand_in = self.edge * self.draws[flat_steps]
            dry.replace_dry(by_cell, self.edge, stand_in.astype(by_cell.dtype))  # `rows` is a view of it.
        return rows, count

    def extremes(self, survey: Survey) -> Array:
        """Give the least and the largest value (2, cells) of a surveyed block that has no dry days."""
        stored = np.array([survey.lowest, survey.highest[0]], np.float64)
        has_values = stored[0] <= stored[1]
        converted = np.where(has_values, stored * self.scale + self.offset, np.nan)
        return converted.astype(survey.lowest.dtype)

    @property
    def spread_edge(self) -> float:
        """The edge under which values are spread, or zero."""
        if self.spread and self.edge:
            return self.edge
        return 0.0


class Dates(NamedTuple):
    """What a method may ask of the steps (time,) of a block."""

    year: Array
    """From 0."""
    day: Array
    """The day of the year, from 0."""
    common_day: Array
    """That day's place in a year of 366 days, which is the same for every calendar."""
    own_day: Array
    """(366,): the day of the series' calendar for each of those common days."""
    draws: Array
    """Random numbers in (0, 1) that depend on the date and the seed alone."""


@dataclass(frozen=True)
class Source:
    """A block (cells, time) with its groups and the way to read it."""

    block: Array
    index: GroupIndex
    reading: Reading
    dates: Callable[[], Dates]
    trace: Array | None = None
    """(cells,): the amounts that are too small to divide by, where the series has dry days."""
    trend: Trend | None = None
    """The trend that is removed from the values as they are read."""
    notes: dict[str, Array] = field(default_factory=dict)
    """What a method has derived from the whole block, kept for its other batches."""

    def read(self, cells: slice, steps: Array) -> tuple[Array, Array]:
        """Take `steps` (groups, n) of some cells: values (cells x groups, n) and their valid count."""
        values, count = self.reading.read(self.block[cells], steps)
        if self.trend:
            self.trend.move(values, cells, steps, restore=False)
        return values, count

    def sample(self, cells: slice, groups: slice, slide: bool) -> "Sample":
        """Give the sample of a batch. With `slide`, the batch must have all groups."""
        steps = self.index.pool[groups]
        sample: Sample
        if slide:
            sample = SlidingSample(self.block[cells], self.index, self.reading, trend=self.trend, cells=cells)
        else:
            pool, count = self.read(cells, steps)
            sample = Sample(pool, count, own=self.index.own, edge=self.reading.spread_edge)
        sample.origin = Origin(self, cells, steps)
        if self.trace is not None:
            sample.trace = self.trace[cells].repeat(len(steps))
        return sample

    def distinct_count(self, sample: "Sample", cells: slice, groups: slice) -> Array:
        """Count the valid values of each row (rows,). A step that is in several windows counts once."""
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


class KeyedRows(NamedTuple):
    """What a kernel needs to rank the rows of a sample, with `ranks.order_row`."""

    pool: Array
    valid_count: Array
    keys: Array
    mask: int
    """With `keys`, the result of `ranks.sorted_keys`."""
    edge: float
    """Values under it are dry, and are to be spread."""
    own: int
    """The number of columns that are to be adjusted."""


class Sample:
    """Rows of values, NaN where missing.

    Parameters
    ----------
    pool : ndarray
        The values (rows, n).
    count : ndarray
        The number of valid values (rows,).
    own : int, optional
        The first `own` columns belong to the group, and the rest to its window. By default all belong to the group.
    edge : float
        Values under it are stand-ins for dry days. They are spread evenly when they are sorted or ranked.
    """

    origin: Origin
    """Set where the sample comes straight from a source."""
    trace: Array | None = None
    """(rows,): the trace amounts of its source."""

    def __init__(self, pool: Array, count: Array, own: int | None = None, edge: float = 0.0) -> None:
        self.pool = pool
        self.count = count
        self.own = own
        self._edge = edge
        # Not cached_property: in Python 3.11 all instances share its lock, and threads would sort in turn.
        self._ordered: Array | None = None
        self._extremes: Array | None = None

    @property
    def values(self) -> Array:
        """The values to adjust (rows, own)."""
        return np.ascontiguousarray(self.pool[:, : self.own])

    @property
    def ordered(self) -> Array:
        """The sorted pool (rows, n). Only the first `count` values of a row are valid."""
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
        """Give the share (rows,) of the values under a `level` (rows,), which is at least the edge of dry days."""
        return dry.count_under(self.pool, level) / self.count

    def level_at(self, p: Array) -> tuple[Array, Array]:
        """Give the quantile at `p` (rows,), or the edge of dry days if that is more, and the share under it."""
        quantile = quantiles.at_probabilities(self.ordered, self.count, p)
        level = np.fmax(quantile, self._edge)
        return level, self.share_under(level)

    @property
    def mean(self) -> Array:
        """The mean (rows,), of the spread values where dry days are spread."""
        values = self.ordered if self._edge else self.pool
        mean, _ = quantiles.moments(values, self.count)
        return mean

    def moments(self) -> tuple[Array, Array]:
        """Give the mean and the maximum-likelihood standard deviation (rows,) of the pool."""
        return quantiles.moments(self.pool, self.count)

    def quantiles(self, nodes: Array) -> Array:
        """Give the quantiles (rows, nodes)."""
        return quantiles.quantiles(self.ordered, self.count, nodes)

    def ranked(self) -> tuple[Array, Array]:
        """Give the values to adjust and their probabilities in the pool (rows, own)."""
        p = np.empty(self.pool.shape)
        keys, mask = ranks.sorted_keys(self.pool, self.extremes)
        ranks.rank_rows(self.pool, self.count, keys, mask, self._edge, p)
        return self.values, np.ascontiguousarray(p[:, : self.own])

    def keyed(self) -> KeyedRows:
        """Give what a method's kernel needs to rank the rows itself."""
        keys, mask = ranks.sorted_keys(self.pool, self.extremes)
        return KeyedRows(self.pool, self.count, keys, mask, edge=self._edge, own=self.own or self.pool.shape[1])

    def above(self, level: Array, origin: Array) -> "Sample":
        """Keep the values over `level` (rows,), less `origin` (rows,). They are sorted."""
        excess, count = quantiles.excess(self.ordered, self.count, level, origin)
        sample = Sample(excess, count)
        sample._ordered = excess
        sample.trace = self.trace
        return sample


class SummedSample(Sample):
    """All groups of a block, from the sums of its survey alone. It has a count, moments and extremes, but no values.

    The groups are whole months, and cover the series. `months` (labels,) is the group of each label of the survey.
    """

    def __init__(self, source: Source, survey: Survey, months: Array) -> None:
        groups = len(source.index.pool)
        self._source = source
        self.count = by_group(survey.counts, months, groups).ravel().astype(np.int64)
        self._total = by_group(survey.total, months, groups).ravel()
        self._squares = by_group(survey.squares, months, groups).ravel()
        self._extremes = source.reading.extremes(survey).repeat(groups, axis=1)

    def moments(self) -> tuple[Array, Array]:
        """Give the mean and the maximum-likelihood standard deviation (rows,)."""
        source = self._source
        stored_mean = self._total / self.count
        stored_variance = self._squares / self.count - stored_mean**2
        mean = stored_mean * source.reading.scale + source.reading.offset
        deviation = np.sqrt(stored_variance) * source.reading.scale

        # That difference loses its digits where the values hardly vary. Such cells are read again.
        is_inexact = (self.count > 0) & ~(stored_variance > _LEAST_VARIANCE * stored_mean**2)
        groups = len(source.index.pool)
        for cell in np.unique(np.flatnonzero(is_inexact) // groups):
            values, count = source.read(slice(cell, cell + 1), source.index.pool)
            rows = slice(cell * groups, (cell + 1) * groups)
            mean[rows], deviation[rows] = quantiles.moments(values, count)
        return mean, deviation


class _SortedWindows(NamedTuple):
    """The first arguments of the kernels of `sliding`, which describes them."""

    ordered: Array
    valid_count: Array
    place: Array
    flips: Array
    bounds: Array


class SlidingSample(Sample):
    """All groups of a few cells, as windows that slide over one sort of each series. The pools are never built.

    So `values`, `count`, `maximum` and `dry_share` are by-products of `quantiles` or `ranked`, which must come first.
    `cells` tells which cells of the `trend` the block has.
    """

    def __init__(
        self, block: Array, index: GroupIndex, reading: Reading, trend: Trend | None = None, cells: slice = slice(None)
    ) -> None:
        all_steps = index.steps[None]
        series, count = reading.read(block, all_steps)
        if trend:
            trend.move(series, cells, all_steps, restore=False)
        self._series_extremes = quantiles.extremes(series)
        keys, mask = ranks.sorted_keys(series, self._series_extremes)
        ordered, place = sliding.order_series(series, count, keys, mask)
        self._windows = _SortedWindows(ordered, count, place, index.flips.steps, index.flips.bounds)
        self._index = index
        self._edge = reading.spread_edge

    @property
    def values(self) -> Array:
        """The values to adjust (rows, own), after `ranked`."""
        return self._values

    @property
    def maximum(self) -> Array:
        """The largest value (rows,), after `quantiles`."""
        return self._maximum

    @property
    def extremes(self) -> Array:
        """The least and the largest value (2, rows) of each row's whole series."""
        return self._series_extremes.repeat(self._index.table.size, axis=1)

    @property
    def dry_share(self) -> Array:
        """The share (rows,) of dry days, after `quantiles` or `ranked`."""
        return self._dry_share

    def share_under(self, level: Array) -> Array:
        """Give the share (rows,) of the values under a `level` (rows,), which is at least the edge of dry days."""
        _, share = sliding.window_levels(*self._windows, np.zeros(level.size), level)
        return share

    def level_at(self, p: Array) -> tuple[Array, Array]:
        """Give the quantile at `p` (rows,), or the edge of dry days if that is more, and the share under it."""
        return sliding.window_levels(*self._windows, p, np.full(p.size, self._edge))

    def quantiles(self, nodes: Array) -> Array:
        """Give the quantiles (rows, nodes)."""
        order = np.argsort(nodes)  # The kernel needs rising nodes.
        results = sliding.window_quantiles(*self._windows, nodes[order], self._edge)
        rising, self.count, self._maximum, self._dry_share = results
        if (np.diff(nodes) > 0).all():
            return rising
        return rising.take(np.argsort(order), axis=1)

    def ranked(self) -> tuple[Array, Array]:
        """Give the values to adjust and their probabilities in the window (rows, own)."""
        self._values, p, self._dry_share = sliding.window_ranks(*self._windows, self._index.group_steps, self._edge)
        return self._values, p
