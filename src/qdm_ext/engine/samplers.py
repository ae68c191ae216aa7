"""How the blocks of one series become sources of samples."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qdm_ext.engine.groups import Groups, nearest_days
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.dry import uniform
from qdm_ext.kernels.sampling.samples import Dates, GroupIndex, Reading, Source
from qdm_ext.kernels.sampling.survey import Survey, survey
from qdm_ext.kernels.sampling.trends import Trend


class Monthly(NamedTuple):
    """A series by month: (cells, 12), or (cells, years, 12)."""

    mean: Array
    size: Array


@dataclass(frozen=True, eq=False)
class Sampler:
    """The groups of one series, and the way to read its values."""

    groups: Groups
    reading: Reading
    seed: int | None = None
    member: int = 0
    """Its place among members that are taken one by one, so that each has draws of its own."""

    @cached_property
    def _reading(self) -> Reading:
        if self.seed is None or not self.reading.spread:
            return self.reading
        return replace(self.reading, draws=self._draws)

    @cached_property
    def _draws(self) -> Array:
        # Keyed on the date and not on the cell: chunks cannot matter, and new wet days are coherent in space.
        members = self.member * self.groups.members + np.arange(self.groups.members)
        return uniform((self.groups.axis.keys + (members[:, None] << 48)).ravel(), self.seed or 0)

    @cached_property
    def _dates(self) -> Dates:
        axis, days = self.groups.axis, self.groups.axis.longest_year
        year, day = (np.tile(x, self.groups.members) for x in (axis.year - axis.year.min(), axis.dayofyear - 1))
        return Dates(year, day, nearest_days(days, 366)[day], nearest_days(366, days), self._draws)

    @cached_property
    def months(self) -> Array:
        """The month of each step of a block, from 0."""
        return np.tile(self.groups.axis.month - 1, self.groups.members)

    @cached_property
    def slots(self) -> Array:
        """The month of each step of a block, counted from January of the first year."""
        year = self.groups.axis.year
        return (12 * np.tile(year - year.min(), self.groups.members) + self.months).astype(np.int32)

    @cached_property
    def years(self) -> int:
        """The number of years from the first to the last."""
        return int(self.slots.max()) // 12 + 1

    @cached_property
    def group_of_slot(self) -> Array | None:
        """The group of each of the `slots`, if the groups are whole months that hold every step once."""
        pool, group = self.groups.index.pool, np.zeros(12 * self.years, np.int64)
        own, places = np.nonzero(pool >= 0)
        slots = self.slots[pool[own, places]]
        group[slots] = own
        once = slots.size == self.groups.index.steps.size == self.slots.size
        return group if once and np.array_equal(group[slots], own) else None

    @cached_property
    def unconverted(self) -> "Sampler":
        """That of a result on the same dates."""
        return Sampler(self.groups, Reading())

    def survey(self, block: Array, cells: Array | None = None) -> Survey:
        """Give the extremes of a block (cells, time), or of some `cells`, and the sums of each of its months."""
        return survey(block, self.slots, 12 * self.years, cells)

    def means(self, found: Survey, by_year: bool = False, by_value: bool = False) -> Monthly:
        """Give monthly means in the units of the work. Amounts may be weighted `by_value`."""
        sums = (found.squares, found.total) if by_value else (found.total, found.counts)
        total, size = (x.reshape(-1, 12, x.shape[1]) for x in sums)
        total, size = (np.moveaxis(x, 2, 0) if by_year else x.sum(axis=0).T for x in (total, size))
        with np.errstate(invalid="ignore", divide="ignore"):
            return Monthly(total / size * self.reading.scale + self.reading.offset, size)

    def source(
        self, block: Array, trace: Array | None, index: GroupIndex | None = None, trend: Trend | None = None
    ) -> Source:
        """Wrap a block (cells, time), for all its years or for the `index` of one window."""
        return Source(block, index or self.groups.index, self._reading, lambda: self._dates, trace, trend)
