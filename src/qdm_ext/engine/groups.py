"""xsdba's groups and windows as index arrays, and the samples that those draw from the blocks of one series."""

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
_HOUR = 3600
_LEAP_YEAR_DAYS = 366
_DATE_KEY_BITS = 48
"""The keys of dates take fewer bits than this, so a member's number can stand above them."""


def as_grouper(group: Any, window: Any = None, add_dims: Any = None, time_name: str = "time") -> Grouper:
    """Check a group given as a Grouper, or as a name with its window and pooled dimensions."""
    if isinstance(group, Grouper):
        if window is not None or add_dims is not None:
            raise ValueError("`window` and `add_dims` cannot be given beside a Grouper. Set them on the Grouper.")
        window = group.window
        add_dims = group.add_dims
        group = group.name
    if isinstance(group, str) and group.partition(".")[0] == time_name:
        group = "time" + group.removeprefix(time_name)
    name = options.one_of("group", group, GROUPS, also=["auto"])

    if window is None:
        window = 1
    window = options.whole_number("window", window, 1)
    if name == "time" and window > 1:
        raise ValueError("A window needs a group: 'time' takes the whole series. Use group='time.dayofyear'.")
    return Grouper(name, window=window, add_dims=_pooled_dims(add_dims))


def _pooled_dims(add_dims: Any) -> list[str]:
    """Check `add_dims`, and give each name once."""
    if isinstance(add_dims, str):
        return [add_dims]
    if not add_dims:
        return []
    if not isinstance(add_dims, list | tuple | set) or not all(isinstance(dim, str) for dim in add_dims):
        raise ValueError(f"add_dims must be a dimension's name or a list of them, not {add_dims!r}.")
    if isinstance(add_dims, set):
        return sorted(add_dims)
    return list(dict.fromkeys(add_dims))


def group_labels(prop: str, *axes: TimeAxis) -> Array:
    """Give the coordinate of the trained tables along their groups."""
    if prop == "season":
        return np.array(SEASONS)
    if prop == "hour":
        return np.arange(24)
    if prop == "month":
        return np.arange(1, 13)
    if prop == "dayofyear":
        return np.arange(1, 1 + max(axis.longest_year for axis in axes))
    return np.array([1])


def season_of(month: Array) -> Array:
    """Give the place in `SEASONS` of each month (1 to 12)."""
    return month % 12 // 3


def nearest_days(source: int, target: int) -> Array:
    """Map the groups of a year of `source` days to those of a year of `target` days, both from 0."""
    days = np.arange(source)
    if source != target and 360 in (source, target):
        # A year of 360 days is stretched. Other calendars differ only in their last day.
        days = ((days + 0.5) * min(target, 365) / min(source, 365)).astype(int)
    return np.minimum(days, target - 1)


def _stack_padded(rows: list[Array]) -> Array:
    """Stack rows of steps that differ in length, filling up with -1."""
    stacked = np.full((len(rows), max(row.size for row in rows)), -1, np.int32)
    for number, row in enumerate(rows):
        stacked[number, : row.size] = row
    return stacked


class _RegularSteps(NamedTuple):
    """A series' groups on its regular axis, which has every step from the first to the last, in order."""

    centres: list[Array]
    """For each group, the steps on which its windows are centred."""
    group: Array
    """Each step's group."""
    position: Array
    """Each step's position in the series, or -1 if the series lacks it."""


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups of one series, whose block has `members` copies of the time axis end to end.

    It is pickled without its index arrays. Each process builds those once, when they are first needed.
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
    """The seconds to add to its time stamps, so that they name each hour as the trained tables do."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def check(self, role: str) -> None:
        """Refuse a grouping that the series cannot have."""
        length = int(self.axis.number.max()) + 1
        step = self.axis.step or 0
        if self.window > length:
            raise ValueError(f"window={self.window} is longer than `{role}` ({length} steps). Use a shorter window.")
        if self.prop == "dayofyear" and step >= MONTH:
            raise ValueError(f"`{role}` is not daily, so it cannot be grouped by day of year. Use group='time.month'.")
        if self.prop == "hour" and step >= DAY:
            raise ValueError(f"`{role}` is not sub-daily, so it cannot be grouped by hour. Use group='auto'.")

    @property
    def _calendar_size(self) -> int:
        """The number of groups in the series' calendar, which may differ from that of the tables."""
        return len(group_labels(self.prop, self.axis))

    def label(self, axis: TimeAxis) -> Array:
        """Give the group of each step of an axis, from 0, in its own calendar."""
        if self.prop == "group":
            return np.zeros(axis.seconds.size, int)
        if self.prop == "hour":
            return (axis.seconds + self.stamp_shift) % DAY // _HOUR
        if self.prop == "season":
            return season_of(axis.month)
        if self.prop == "month":
            return axis.month - 1
        return axis.dayofyear - 1

    @cached_property
    def _regular(self) -> _RegularSteps:
        axis = self.axis.filled()
        position = np.full(axis.seconds.size, -1)
        position[self.axis.number] = np.arange(self.axis.number.size)

        group = self.label(axis)
        by_group = np.argsort(group, kind="stable")
        group_starts = np.searchsorted(group[by_group], np.arange(1, self._calendar_size))
        centres = np.split(by_group, group_starts)
        if self._calendar_size == _LEAP_YEAR_DAYS:
            # Day 366 alone has too few values, so it takes the last day of every year.
            centres[-1] = np.flatnonzero(axis.dayofyear == axis.days_in_year)
        return _RegularSteps(centres, group, position)

    def seen(self) -> Array:
        """Tell, for each group of the tables, whether the series has a step in it, or enough in its windows."""
        is_present = self._regular.position >= 0
        present_before = np.append(0, np.cumsum(is_present))
        window_start = np.arange(is_present.size) - self.window // 2
        window_stop = np.clip(window_start + self.window, 0, is_present.size)
        present_in_window = present_before[window_stop] - present_before[np.clip(window_start, 0, None)]

        is_seen = []
        for centres in self._regular.centres:
            pooled_values = self.members * present_in_window[centres].sum()
            is_seen.append(is_present[centres].any() or pooled_values >= MIN_VALUES)
        return np.array(is_seen)[nearest_days(self.size, self._calendar_size)]

    def needed(self) -> Array:
        """Give the groups of the tables that adjusting the series uses."""
        table_group = nearest_days(self._calendar_size, self.size)
        return np.unique(table_group[self.label(self.axis)])

    def offsets(self) -> Array:
        """Give each step's distance from the middle of its group, in groups."""
        step = self.axis.step or 0
        if self.prop not in ("month", "season") or step > MONTH:
            return np.zeros(self.axis.seconds.size)
        if step == MONTH:
            month_passed = np.full(self.axis.seconds.size, 0.5)
        else:
            month_passed = self.axis.month_passed
        if self.prop == "month":
            return month_passed - 0.5
        season_passed = (self.axis.month % 3 + month_passed) / 3
        return season_passed - 0.5

    @property
    def typical_size(self) -> int:
        """The number of steps in a typical group of the series, its window and members included."""
        steps = np.bincount(self.label(self.axis))
        return int(np.median(steps[steps > 0])) * self.window * self.members

    @cached_property
    def index(self) -> GroupIndex:
        """The steps of each group."""
        everywhere = np.ones(self.axis.seconds.size, bool)
        return self._index(is_ranked=everywhere, is_kept=everywhere)

    @cached_property
    def indexes(self) -> list[GroupIndex]:
        """The steps of each group in each moving window. Every step is kept by exactly one window."""
        return [
            self._index(is_ranked=within(self.axis, window.years), is_kept=within(self.axis, window.kept))
            for window in self.moving
        ]

    def _index(self, is_ranked: Array, is_kept: Array) -> GroupIndex:
        """Index the groups. Steps that are ranked enter the samples, and those that are kept get a result."""
        if self.trained is None:
            groups = np.unique(self.label(self.axis)[is_kept])
            table_groups = nearest_days(self._calendar_size, self.size)[groups]
        else:
            table_groups = np.array(self.trained)
            groups = nearest_days(self.size, self._calendar_size)[table_groups]

        regular = self._regular
        ranked_steps = self.axis.number[is_ranked]
        first_step = ranked_steps.min()
        last_step = ranked_steps.max()
        position = np.where(is_ranked[regular.position], regular.position, -1)
        # Windows reach past the end into this padding. Steps before the start wrap into it too.
        position = np.append(position, np.full(self.window, -1))
        shifts = np.arange(self.window) - self.window // 2
        length = self.axis.seconds.size
        member_starts = np.arange(self.members)[:, None] * length

        # As in xsdba, a group pools the whole window of each of its steps, so a step may count several times.
        group_rows = []
        window_rows = []
        for group in groups:
            centres = regular.centres[group]
            centres = centres[(centres >= first_step) & (centres <= last_step)]
            steps = position[centres[:, None] + shifts]
            is_present = steps >= 0
            is_in_group = (shifts == 0) & (regular.group[centres] == group)[:, None] & is_kept[steps]
            group_rows.append((member_starts + steps[is_in_group & is_present]).ravel())
            window_rows.append((member_starts + steps[~is_in_group & is_present]).ravel())

        group_steps = _stack_padded(group_rows)
        pool = np.hstack([group_steps, _stack_padded(window_rows)])
        offset = np.where(group_steps >= 0, self.offsets()[group_steps % length], 0.0)
        return GroupIndex(pool, group_steps.shape[1], table_groups, offset)


class Monthly(NamedTuple):
    """A series by month: (cells, 12), or (cells, years, 12)."""

    mean: Array
    size: Array


def _by_month(sums: Array, by_year: bool) -> Array:
    """Rearrange sums (years x 12, cells) as (cells, years, 12), or add up the years to (cells, 12)."""
    sums = sums.reshape(-1, 12, sums.shape[1])
    if by_year:
        return np.moveaxis(sums, 2, 0)
    return sums.sum(axis=0).T


@dataclass(frozen=True, eq=False)
class Sampler:
    """The groups of one series, and the way to read its values."""

    groups: Groups
    reading: Reading
    seed: int | None = None
    member: int = 0
    """Its place among members that are taken one by one, so that each has draws of its own."""

    def _for_all_members(self, per_step: Array) -> Array:
        return np.tile(per_step, self.groups.members)

    @cached_property
    def _reading(self) -> Reading:
        if self.seed is None or not self.reading.spread:
            return self.reading
        return replace(self.reading, draws=self._draws)

    @cached_property
    def _draws(self) -> Array:
        # Keyed on the date and not on the cell: chunks cannot matter, and new wet days are coherent in space.
        members = self.member * self.groups.members + np.arange(self.groups.members)
        keys = self.groups.axis.keys + (members[:, None] << _DATE_KEY_BITS)
        return uniform(keys.ravel(), self.seed or 0)

    @cached_property
    def _dates(self) -> Dates:
        axis = self.groups.axis
        year = self._for_all_members(axis.year - axis.year.min())
        day = self._for_all_members(axis.dayofyear - 1)
        to_common_day = nearest_days(axis.longest_year, _LEAP_YEAR_DAYS)
        from_common_day = nearest_days(_LEAP_YEAR_DAYS, axis.longest_year)
        return Dates(year, day, to_common_day[day], from_common_day, self._draws)

    @cached_property
    def months(self) -> Array:
        """The month of each step of a block, from 0."""
        return self._for_all_members(self.groups.axis.month - 1)

    @cached_property
    def slots(self) -> Array:
        """The month of each step of a block, counted from January of the first year."""
        axis = self.groups.axis
        year = self._for_all_members(axis.year - axis.year.min())
        return (12 * year + self.months).astype(np.int32)

    @cached_property
    def years(self) -> int:
        """The number of years from the first to the last."""
        return int(self.slots.max()) // 12 + 1

    @cached_property
    def group_of_month(self) -> Array | None:
        """The group of each of the `slots`, if the groups are whole months that hold every step once."""
        index = self.groups.index
        groups, columns = np.nonzero(index.pool >= 0)
        slots = self.slots[index.pool[groups, columns]]
        group_of_month = np.zeros(12 * self.years, np.int64)
        group_of_month[slots] = groups

        holds_each_step_once = slots.size == index.steps.size == self.slots.size
        if holds_each_step_once and np.array_equal(group_of_month[slots], groups):
            return group_of_month
        return None

    def survey(self, block: Array, cells: Array | None = None) -> Survey:
        """Give the extremes of a block (cells, time), or of some `cells`, and the sums of each of its months."""
        return survey(block, self.slots, 12 * self.years, cells)

    def means(self, sums: Survey, by_year: bool = False, by_value: bool = False) -> Monthly:
        """Give monthly means in the working units. Amounts may be weighted `by_value`."""
        if by_value:
            total = _by_month(sums.squares, by_year)
            size = _by_month(sums.total, by_year)
        else:
            total = _by_month(sums.total, by_year)
            size = _by_month(sums.counts, by_year)
        with np.errstate(invalid="ignore", divide="ignore"):
            return Monthly(total / size * self.reading.scale + self.reading.offset, size)

    def source(
        self, block: Array, trace: Array | None, index: GroupIndex | None = None, trend: Trend | None = None
    ) -> Source:
        """Wrap a block (cells, time), for all its years or for the `index` of one window."""
        return Source(
            block=block,
            index=index or self.groups.index,
            reading=self._reading,
            dates=lambda: self._dates,
            trace=trace,
            trend=trend,
        )
