"""The functions of cells that train on a sub-daily reference, and that spread daily values over their steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qdm_ext.cf.timeaxis import TimeAxis
from qdm_ext.engine.groups import Groups
from qdm_ext.kernels.dry import ratio, uniform
from qdm_ext.kernels.gather import scatter
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Reading
from qdm_ext.kernels.sweep import MIN_VALUES, Status
from qdm_ext.notices import Findings
from qdm_ext.rules.outcome import status_findings
from qdm_ext.steps.hourly.kernels import spreading, training
from qdm_ext.steps.hourly.roles import DailyValues

_INCONSISTENT = (
    "On {}, the mean and the extremes cannot all hold, and the mean comes first. Check that they belong together."
)
_BEYOND_LIMITS = (
    "On {}, the daily values are negative or over the variable's limit, and are set to the limit. Check the input."
)
_FLAT = "On {}, in unbroken runs, an extreme equals the daily value or the other extreme. Check the inputs."
_FLOAT32_ROUNDING = 1e-6
_PACKING_ROUNDING = 0.002  # Of the usual daily range: about 0.02 K, which covers values packed in 16 bits.
_MARGIN_STEPS = 1.5  # A mean nearer to an extreme than 1 / n of the range cannot be met by n steps.


def _solar_days(axis: TimeAxis) -> Array:
    """Give each step's place in a year of 365 days, from 0, in any calendar."""
    return ((axis.dayofyear - 0.5) * training.SOLAR_DAYS / axis.days_in_year).astype(int)


def _read_days(block: Array, steps: Array) -> tuple[Array, Array]:
    """Copy the `steps` (days, n) of a block to (cells, days, n), and count the valid values (cells,)."""
    values, count = Reading().read(block, steps.reshape(1, -1))
    return values.reshape(-1, *steps.shape), count


@dataclass(frozen=True, eq=False)
class TrainOnReference:
    """Fills the tables of each group from a sub-daily reference."""

    train_group: Callable[[Array], training.GroupTables]
    axis: TimeAxis
    steps_per_day: int
    group_of_day: Array
    group_count: int

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        """Fill the tables and `status`."""
        ref = inputs["ref"]
        steps = self.axis.by_day(self.steps_per_day)
        status = outputs["status"]
        tables = {
            name: out.reshape(len(ref), self.group_count, -1)
            for name, out in outputs.items()
            if name not in ("status", "daylight")
        }
        self._train_groups(ref, steps, tables, status)
        for table in tables.values():
            table[status != Status.TRAINED] = np.nan

        if "daylight" in outputs:
            days, _ = _read_days(ref, steps)
            dark = np.nan_to_num(training.dark_level(tables["cycle"]))[:, self.group_of_day]
            daylight = training.daylight(days, _solar_days(self.axis.days()), dark)
            outputs["daylight"][:] = daylight.reshape(len(ref), -1)
        return status_findings(status)

    def _train_groups(self, ref: Array, steps: Array, tables: dict[str, Array], status: Array) -> None:
        status[:] = Status.NO_DATA
        has_data = np.zeros(len(ref), bool)
        for group in np.unique(self.group_of_day):
            group_steps = steps[self.group_of_day == group]
            if group_steps.max() < 0:
                continue
            days, count = _read_days(ref, group_steps)
            with np.errstate(all="ignore"):
                trained = self.train_group(days)
            has_enough = trained.days_used >= MIN_VALUES
            for name, table in tables.items():
                table[:, group] = trained.tables[name].reshape(len(ref), -1)
                has_enough &= np.isfinite(table[:, group]).all(axis=1)
            status[:, group] = np.where(has_enough, Status.TRAINED, Status.TOO_FEW_VALUES)
            has_data |= count > 0
        status[~has_data] = Status.NO_DATA


def _position_of_mean(cycle: Array) -> Array:
    """Give where the mean lies (...,) between the ends of a `cycle` (..., n) of departures from it, from 0 to 1."""
    low = cycle.min(axis=-1)
    high = cycle.max(axis=-1)
    if_flat = 0.5 + 0 * low  # It is NaN for a cycle that was not trained.
    position = np.where(high > low, ratio(-low, high - low), if_flat)
    margin = _MARGIN_STEPS / cycle.shape[-1]
    return np.clip(position, margin, 1 - margin)


class _Days(NamedTuple):
    """The daily values of a block, in order of date, per step of the reference. A role that is not given is NaN."""

    mean: Array
    """(cells, days)."""
    low: Array
    high: Array
    order: Array
    """(days,): the position of each day in the input."""
    group: Array
    """(days,)."""
    offset: Array
    """(days,): the distance from the middle of the group."""


_FillCell = Callable[[int, Array], None]
"""Fills an array (days, n) with the steps of the cell that has a number."""


@dataclass(frozen=True, eq=False)
class SpreadDays:
    """Spreads daily values over the steps of their days, in order of date."""

    variable: str
    groups: Groups
    steps_per_day: int
    readings: dict[str, Reading]
    """For each role that is given, the conversion to one step of the reference."""
    limits: tuple[float, float]
    noise: float
    """How far past a limit rounding may take a value."""
    seed: int
    is_total: bool
    """Whether `daily` is the sum of its steps."""

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        """Fill `scen`, and count the days whose values contradict each other."""
        scen = outputs["scen"]
        days = self._read(inputs, len(scen))
        rounding = _FLOAT32_ROUNDING * np.fmax(np.abs(days.mean), np.abs(days.high))
        self._refuse_crossed_extremes(days, rounding)

        flat_days = 0
        if "daily_min" in inputs or "daily_max" in inputs:
            values = self._with_tolerance(days, inputs)
            values.check_roles()
            flat_days = values.count_flat_days()
        if "daily" not in inputs:
            position = _position_of_mean(self._by_group(inputs["cycle"]))[:, days.group]
            days = days._replace(mean=days.low + (days.high - days.low) * position)
        findings = self._count_contradictions(days, rounding)
        findings[_FLAT, "days"] = flat_days

        days = days._replace(mean=np.clip(days.mean, *self.limits))
        self._spread(days, inputs, scen)
        return findings

    def _by_group(self, table: Array) -> Array:
        """Give a table the shape (cells, groups, values)."""
        return table.reshape(len(table), self.groups.size, -1)

    def _read(self, inputs: dict[str, Array], cells: int) -> _Days:
        axis = self.groups.axis
        order = np.argsort(axis.seconds).astype(np.int32)
        absent = np.full((cells, order.size), np.nan)
        values = {}
        for role, reading in self.readings.items():
            values[role], _ = reading.read(inputs[role].astype(np.float64), order[None])
        return _Days(
            mean=values.get("daily", absent),
            low=values.get("daily_min", absent),
            high=values.get("daily_max", absent),
            order=order,
            group=self.groups.label(axis)[order],
            offset=self.groups.offsets()[order],
        )

    def _refuse_crossed_extremes(self, days: _Days, rounding: Array) -> None:
        is_crossed = days.low > days.high + rounding
        if not is_crossed.any():
            return
        axis = self.groups.axis
        _, crossed_days = np.nonzero(is_crossed)
        first = days.order[crossed_days[0]]
        date = f"{axis.year[first]}-{axis.month[first]:02}-{axis.day[first]:02}"
        raise ValueError(
            f"`daily_min` is above `daily_max`, first on {date}. "
            "Swap them on such days: adjusting minima and maxima apart can make them cross."
        )

    def _with_tolerance(self, days: _Days, inputs: dict[str, Array]) -> DailyValues:
        """Add to the daily values where they should differ from each other, and by how much."""
        lower_limit, upper_limit = self.limits
        level = np.where(np.isnan(days.mean), (days.low + days.high) / 2, days.mean)
        should_vary = (level > lower_limit + self.noise) & (level < upper_limit - self.noise)
        tolerance = _FLOAT32_ROUNDING * np.fmax(np.abs(level), np.abs(days.high))
        if "daily_range" in inputs:
            usual_range = self._by_group(inputs["daily_range"])[:, days.group, 0]
            should_vary &= usual_range > tolerance
            tolerance = tolerance + _PACKING_ROUNDING * usual_range
        steps_in_total = self.steps_per_day if self.is_total else None
        return DailyValues(days.mean, days.low, days.high, should_vary, tolerance, steps_in_total)

    def _count_contradictions(self, days: _Days, rounding: Array) -> Findings:
        n = self.steps_per_day
        # With one step at each extreme, the mean lies at least 1 / n of the range from both.
        room = np.fmin(n * (days.mean - days.low), n * (days.high - days.mean))
        is_inconsistent = room - np.nan_to_num(days.high - days.low) < -n * rounding

        lower_limit, upper_limit = self.limits
        tolerance = rounding + self.noise
        is_under = np.fmin(days.mean, days.low) < lower_limit - tolerance
        is_over = np.fmax(days.mean, days.high) > upper_limit + tolerance
        is_beyond = is_under | is_over

        findings = Findings()
        findings[_INCONSISTENT, "days"] = int((is_inconsistent & ~is_beyond).sum())
        findings[_BEYOND_LIMITS, "days"] = int(is_beyond.sum())
        return findings

    def _spread(self, days: _Days, inputs: dict[str, Array], scen: Array) -> None:
        if self.variable == "precipitation":
            fill_cell = self._by_fragments(days, inputs)
        elif self.variable == "radiation":
            fill_cell = self._in_proportion(days, inputs)
        else:
            fill_cell = self._on_a_smooth_curve(days, inputs)

        # Writing one cell at a time across a block that has time first would miss the cache at every step.
        rows = scen if scen.flags.c_contiguous else np.empty(scen.shape, scen.dtype)
        steps = np.empty((days.order.size, self.steps_per_day))
        for cell in range(len(scen)):
            fill_cell(cell, steps)
            rows[cell] = steps.ravel()
        if rows is not scen:
            scatter(rows, np.arange(steps.size, dtype=np.int32), scen)

    def _by_fragments(self, days: _Days, inputs: dict[str, Array]) -> _FillCell:
        draws = uniform(self.groups.axis.keys[days.order], self.seed)
        patterns = self._by_group(inputs["pattern"]).astype(np.float64)
        ref_means = self._by_group(inputs["daily_mean"]).astype(np.float64)

        def fill_cell(cell: int, out: Array) -> None:
            spreading.fragments(
                mean=days.mean[cell],
                low=days.low[cell],
                high=days.high[cell],
                group=days.group,
                draws=draws,
                patterns=patterns[cell].reshape(self.groups.size, -1, self.steps_per_day),
                ref_means=ref_means[cell],
                out=out,
            )

        return fill_cell

    def _in_proportion(self, days: _Days, inputs: dict[str, Array]) -> _FillCell:
        solar_day = _solar_days(self.groups.axis)[days.order]
        cycle = self._by_group(inputs["cycle"]).astype(np.float64)
        # The first stored format has no table of daylight.
        always_lit = np.broadcast_to(1.0, (len(cycle), training.SOLAR_DAYS * self.steps_per_day))
        daylight = inputs.get("daylight", always_lit)

        def fill_cell(cell: int, out: Array) -> None:
            # Interpolation between cells gives fractions.
            is_lit = daylight[cell].reshape(-1, self.steps_per_day)[solar_day] >= 0.5
            spreading.radiation(
                mean=days.mean[cell],
                low=days.low[cell],
                high=days.high[cell],
                group=days.group,
                offset=days.offset,
                cycle=cycle[cell],
                is_lit=is_lit,
                out=out,
            )

        return fill_cell

    def _on_a_smooth_curve(self, days: _Days, inputs: dict[str, Array]) -> _FillCell:
        follows = np.diff(self.groups.axis.number[days.order], prepend=-2) == 1
        shapes = spreading.midnight_shapes(self.steps_per_day)
        cycle = self._by_group(inputs["cycle"]).astype(np.float64)
        ref_mean = inputs["daily_mean"].astype(np.float64, order="C")
        ref_range = inputs["daily_range"].astype(np.float64, order="C")
        lower_limit, upper_limit = self.limits

        def fill_cell(cell: int, out: Array) -> None:
            spreading.smooth(
                mean=days.mean[cell],
                low=days.low[cell],
                high=days.high[cell],
                group=days.group,
                offset=days.offset,
                follows=follows,
                cycle=cycle[cell],
                ref_mean=ref_mean[cell],
                ref_range=ref_range[cell],
                lower_limit=lower_limit,
                upper_limit=upper_limit,
                shapes=shapes,
                out=out,
            )

        return fill_cell
