"""The days among which values may move: those of one calendar month, in nearby years."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qdm_ext.cf.periods import unbroken_parts
from qdm_ext.cf.timeaxis import DAY, TimeAxis
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.gather import gather, scatter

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
