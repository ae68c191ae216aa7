"""The days among which values may move: those of one calendar month, in nearby years."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qdm_ext.cf.periods import unbroken_parts
from qdm_ext.cf.timeaxis import DAY, TimeAxis
from qdm_ext.kernels.gather import gather, scatter
from qdm_ext.kernels.jit import Array

_LONGEST_UNCUT_YEARS = 36
_BLOCK_YEARS = 30
_BATCH_VALUES = 2**18
_CELLS_PER_CACHE_LINE = 16


def batches(cells: int, values: int) -> Iterator[slice]:
    """Cut cells of so many `values` each into batches that stay in the cache, and use whole lines of it."""
    cache_lines = max(_BATCH_VALUES // values // _CELLS_PER_CACHE_LINE, 1)
    size = cache_lines * _CELLS_PER_CACHE_LINE
    for start in range(0, cells, size):
        yield slice(start, min(start + size, cells))


def _block_count(years: Array) -> int:
    """Give the number of blocks into which an unbroken run of `years` is cut."""
    span = int(np.ptp(years)) + 1
    if span <= _LONGEST_UNCUT_YEARS:
        return 1
    return min(math.ceil(span / _BLOCK_YEARS), years.size)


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
        blocks = []
        for years in unbroken_parts(axis):
            for block_years in np.array_split(years, _block_count(years)):
                blocks.append(cls(axis, block_years))
        return blocks

    @cached_property
    def steps(self) -> Array:
        """The time steps (12, n) of each month in the order of their dates, padded with -1."""
        by_date = np.argsort(self.axis.seconds)
        by_date = by_date[np.isin(self.axis.year[by_date], self.years)]
        months = [by_date[self.axis.month[by_date] == month] for month in range(1, 13)]
        longest = max(month.size for month in months)
        steps = np.full((12, longest), -1, np.int32)
        for row, month in zip(steps, months, strict=True):
            row[: month.size] = month
        return steps

    @property
    def counts(self) -> Array:
        """The number of time steps (12,) in each month."""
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
    def _position_in_time(self) -> Array:
        """The position (12 x n,) of each entry on the regular time axis of these years, or -1 for padding."""
        steps = self.steps.ravel()
        is_present = steps >= 0
        number = self.axis.number[steps]
        return np.where(is_present, number - number[is_present].min(), -1)

    @cached_property
    def _position_in_rows(self) -> Array:
        """The entry of each step of the regular time axis, or -1 for a date that the series lacks."""
        in_time = self._position_in_time
        is_present = in_time >= 0
        in_rows = np.full(in_time.max() + 1, -1)
        in_rows[in_time[is_present]] = np.flatnonzero(is_present)
        return in_rows

    def members(self, block: Array) -> list[Array]:
        """Split a block (cells, members x time) into its pooled members."""
        count = math.ceil(block.shape[1] / self.axis.seconds.size)
        return np.split(block, count, axis=1)

    def rows(self, block: Array) -> Array:
        """Copy a block (cells, time) to rows (cells x 12, n)."""
        return gather(block, self.steps.ravel()).reshape(len(block) * 12, -1)

    def in_time(self, rows: Array) -> Array:
        """Put rows on the regular time axis (cells, steps), with NaN for absent steps."""
        return gather(rows.reshape(-1, self.steps.size), self._position_in_rows)

    def by_month(self, series: Array) -> Array:
        """Undo `in_time`."""
        return gather(series, self._position_in_time).reshape(len(series) * 12, -1)

    def move(self, block: Array, sources: Array, out: Array) -> None:
        """Give each day of `out` (cells, time) the value of `block` on the day that `sources` (rows, n) names."""
        rows = self.rows(block)
        row_starts = np.arange(0, rows.size, rows.shape[1], dtype=np.int32)
        moved = rows.take(sources + row_starts[:, None])
        scatter(moved.reshape(len(block), -1), self.steps.ravel(), out)
