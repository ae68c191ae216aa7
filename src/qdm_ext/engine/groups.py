"""How the blocks of one series become sources of samples.

xsdba's groups and windows as index arrays.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from xsdba import Grouper

from qdm_ext import options
from qdm_ext.cf.periods import Window, within
from qdm_ext.cf.timeaxis import DAY, MONTH, TimeAxis
from qdm_ext.kernels.dry import uniform
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Dates, GroupIndex, Reading, Source
from qdm_ext.kernels.survey import Survey, survey
from qdm_ext.kernels.sweep import MIN_VALUES
from qdm_ext.kernels.trends import Trend

GROUPS = ("time", "time.month", "time.season", "time.dayofyear", "time.hour")
SEASONS = ("DJF", "MAM", "JJA", "SON")


def as_grouper(group: Any, window: Any = None, add_dims: Any = None, time_name: str = "time") -> Grouper:
    """Check a group given as a Grouper, or as a name with its window and pooled dimensions."""
    if isinstance(group, Grouper):
        if window is not None or add_dims is not None:
            raise ValueError("`window` and `add_dims` cannot be given beside a Grouper. Set them on the Grouper.")
        group, window, add_dims = group.name, group.window, group.add_dims
    if isinstance(group, str) and group.partition(".")[0] == time_name:
        group = "time" + group.removeprefix(time_name)
    name = options.one_of("group", group, GROUPS, also=["auto"])
    size = options.whole_number("window", 1 if window is None else window, 1)
    if name == "time" and size > 1:
        raise ValueError("A window needs a group: 'time' takes the whole series. Use group='time.dayofyear'.")
    pooled = [add_dims] if isinstance(add_dims, str) else add_dims or []
    if not isinstance(pooled, list | tuple | set) or not all(isinstance(dim, str) for dim in pooled):
        raise ValueError(f"add_dims must be a dimension's name or a list of them, not {add_dims!r}.")
    return Grouper(name, window=size, add_dims=sorted(pooled) if isinstance(pooled, set) else [*dict.fromkeys(pooled)])


def group_labels(prop: str, *axes: TimeAxis) -> Array:
    """Give the coordinate of the trained tables along their groups."""
    if prop == "season":
        return np.array(SEASONS)
    if prop == "hour":
        return np.arange(24)
    return np.arange(
        1, 1 + (max(a.longest_year for a in axes) if prop == "dayofyear" else 12 if prop == "month" else 1)
    )


def nearest_days(source: int, target: int) -> Array:
    """Map the groups of a year of `source` days to those of a year of `target` days, both from 0."""
    if source != target and 360 in (source, target):
        return np.minimum(((np.arange(source) + 0.5) * min(target, 365) / min(source, 365)).astype(int), target - 1)
    return np.minimum(np.arange(source), target - 1)


def _padded(rows: list[Array], fill: float, dtype: type) -> Array:
    out: Array = np.full((len(rows), max(row.size for row in rows)), fill, dtype)
    for line, row in zip(out, rows, strict=True):
        line[: row.size] = row
    return out


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups of one series, whose block has `members` copies of the time axis end to end.

    It travels small. Each process builds the index arrays once, when they are first needed.
    """

    axis: TimeAxis
    prop: str
    window: int
    members: int
    size: int
    """The number of groups in the trained tables."""
    trained: tuple[int, ...] | None = None
    """For training, the tables' groups to fill. None takes the series' own groups, to adjust them."""
    moving: tuple[Window, ...] = ()
    """For adjusting, the windows of years that are ranked apart."""
    stamp_shift: int = 0
    """The seconds that take its stamps to those by which the tables name the same hours."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def check(self, role: str) -> None:
        """Refuse a grouping that the series cannot have."""
        length = int(self.axis.number.max()) + 1
        if self.window > length:
            raise ValueError(f"window={self.window} is longer than `{role}` ({length} steps). Use a shorter window.")
        if self.prop == "dayofyear" and (self.axis.step or 0) >= MONTH:
            raise ValueError(f"`{role}` is not daily, so it cannot be grouped by day of year. Use group='time.month'.")
        if self.prop == "hour" and (self.axis.step or 0) >= DAY:
            raise ValueError(f"`{role}` is not sub-daily, so it cannot be grouped by hour. Use group='auto'.")

    @property
    def _own_size(self) -> int:
        return len(group_labels(self.prop, self.axis))

    def label(self, axis: TimeAxis) -> Array:
        """Give the group of each step of an axis, from 0, in its own calendar."""
        if self.prop == "group":
            return np.zeros(axis.seconds.size, int)
        if self.prop == "hour":
            return (axis.seconds + self.stamp_shift) % DAY // 3600
        return axis.month % 12 // 3 if self.prop == "season" else getattr(axis, self.prop) - 1

    @cached_property
    def _centres(self) -> tuple[list[Array], Array, Array]:
        """On the regular axis: the centres of each group's windows, each step's group, and its place (-1: absent)."""
        regular, number = self.axis.filled(), self.axis.number
        place = np.full(regular.seconds.size, -1)
        place[number] = np.arange(number.size)
        label = self.label(regular)
        order = np.argsort(label, kind="stable")
        centres = np.split(order, np.searchsorted(label[order], np.arange(1, self._own_size)))
        if self._own_size == 366:  # Day 366 alone has too few values, so it takes the last day of every year.
            centres[-1] = np.flatnonzero(regular.dayofyear == regular.days_in_year)
        return centres, label, place

    def seen(self) -> Array:
        """Tell, for each group of the tables, whether the series has a step in it, or enough in its windows."""
        centres, _, place = self._centres
        present = np.append(0, np.cumsum(place >= 0))
        start = np.arange(place.size) - self.window // 2
        reached = present[np.clip(start + self.window, 0, place.size)] - present[np.clip(start, 0, None)]
        found = [(place[own] >= 0).any() or self.members * reached[own].sum() >= MIN_VALUES for own in centres]
        return np.array(found)[nearest_days(self.size, self._own_size)]

    def needed(self) -> Array:
        """Give the groups of the tables that adjusting the series uses."""
        return np.unique(nearest_days(self._own_size, self.size)[self.label(self.axis)])

    def offsets(self) -> Array:
        """Give each step's distance from the middle of its group, in groups."""
        step = self.axis.step or 0
        if self.prop not in ("month", "season") or step > MONTH:
            return np.zeros(self.axis.seconds.size)
        passed = np.full(self.axis.seconds.size, 0.5) if step == MONTH else self.axis.month_passed
        return (passed if self.prop == "month" else (self.axis.month % 3 + passed) / 3) - 0.5

    @property
    def typical_size(self) -> int:
        """The number of steps in a typical group of the series, its window and members included."""
        steps = np.bincount(self.label(self.axis))
        return int(np.median(steps[steps > 0])) * self.window * self.members

    @cached_property
    def index(self) -> GroupIndex:
        """The steps of each group."""
        everywhere = np.ones(self.axis.seconds.size, bool)
        return self._index(everywhere, everywhere)

    @cached_property
    def indexes(self) -> list[GroupIndex]:
        """The steps of each group in each moving window. Every step is one window's own."""
        return [self._index(within(self.axis, w.years), within(self.axis, w.kept)) for w in self.moving]

    def _index(self, ranked: Array, kept: Array) -> GroupIndex:
        centres, label, place = self._centres
        number = self.axis.number[ranked]
        centres = [steps[(steps >= number.min()) & (steps <= number.max())] for steps in centres]
        place = np.where(ranked[place], place, -1)
        if self.trained is None:
            groups = np.unique(self.label(self.axis)[kept])
            table = nearest_days(self._own_size, self.size)[groups]
        else:
            table = np.array(self.trained)
            groups = nearest_days(self.size, self._own_size)[table]
        # As in xsdba, a group pools the whole window of each of its steps, so a step may count several times.
        shifts = np.arange(self.window) - self.window // 2
        padded = np.append(place, np.full(self.window, -1))  # Steps before the start wrap into this padding too.
        copies = np.arange(self.members)[:, None] * self.axis.seconds.size
        own, rest = [], []
        for group in groups:
            steps = padded[centres[group][:, None] + shifts]
            is_own = (shifts == 0) & (label[centres[group]] == group)[:, None] & kept[steps]
            own.append((copies + steps[is_own & (steps >= 0)]).ravel())
            rest.append((copies + steps[~is_own & (steps >= 0)]).ravel())
        first = _padded(own, -1, np.int32)
        offset = np.where(first >= 0, self.offsets()[first % self.axis.seconds.size], 0.0)
        return GroupIndex(np.hstack([first, _padded(rest, -1, np.int32)]), first.shape[1], table, offset)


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
