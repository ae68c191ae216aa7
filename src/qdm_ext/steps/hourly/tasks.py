"""Daily to hourly on one block of cells."""

from collections import Counter
from dataclasses import dataclass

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
from qdm_ext.steps.hourly import kernels
from qdm_ext.steps.hourly.roles import DailyValues

_UNMET = "On {}, the mean and the extremes cannot all hold, and the mean comes first. Check that they belong together."
_BEYOND = (
    "On {}, the daily values are negative or over the variable's limit, and are set to the limit. Check the input."
)
_FLAT = "On {}, in unbroken runs, an extreme equals the daily value or the other extreme. Check the inputs."
_ROUNDING = 0.002  # Of the usual daily range: about 0.02 K, which covers values packed in 16 bits.
_LEARN = {"precipitation": kernels.wet_day_library, "radiation": kernels.radiation_cycle}


def solar_days(axis: TimeAxis) -> Array:
    """Give each step's place in a year of 365 days, from 0, in any calendar."""
    return ((axis.dayofyear - 0.5) * 365 / axis.days_in_year).astype(int)


@dataclass(frozen=True, eq=False)
class LearnBlock:
    """Learn the tables of each group from a sub-daily reference."""

    variable: str
    axis: TimeAxis
    per_day: int
    day_groups: Array
    groups: int

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        """Fill the tables and `status`."""
        block, steps, status = inputs["ref"], self.axis.by_day(self.per_day), outputs["status"]
        tables = {
            name: out.reshape(len(block), self.groups, -1)
            for name, out in outputs.items()
            if name not in ("status", "daylight")
        }
        status[:] = Status.NO_DATA
        seen = np.zeros(len(block), bool)
        for group in np.unique(self.day_groups):
            own = steps[self.day_groups == group]
            if own.max() < 0:
                continue
            days, valid = Reading().read(block, own.reshape(1, -1))
            with np.errstate(all="ignore"):
                found, count = _LEARN.get(self.variable, kernels.smooth_cycle)(days.reshape(-1, *own.shape))
            enough = count >= MIN_VALUES
            for name, table in tables.items():
                table[:, group] = found[name].reshape(len(block), -1)
                enough &= np.isfinite(table[:, group]).all(axis=1)
            status[:, group] = np.where(enough, Status.TRAINED, Status.TOO_FEW_VALUES)
            seen |= valid > 0
        status[~seen] = Status.NO_DATA
        for table in tables.values():
            table[status != Status.TRAINED] = np.nan
        if "daylight" in outputs:
            days = Reading().read(block, steps.reshape(1, -1))[0].reshape(-1, *steps.shape)
            dark = np.nan_to_num(kernels.dark_level(tables["cycle"]))[:, self.day_groups]
            outputs["daylight"][:] = kernels.daylight(days, solar_days(self.axis.days()), dark).reshape(len(block), -1)
        return status_findings(status)


def _place_of_mean(cycle: Array) -> Array:
    """Give where the mean lies (...,) between the ends of a `cycle` (..., n) of departures from it, from 0 to 1."""
    low, high, margin = cycle.min(axis=-1), cycle.max(axis=-1), 1.5 / cycle.shape[-1]
    return np.clip(np.where(high > low, ratio(-low, high - low), 0.5 + 0 * low), margin, 1 - margin)


def _bends(n: int) -> Array:
    """Give the shapes (sweeps, 2, n) that carry a change at midnight into a day: a parabola, then ever shorter."""
    t = (np.arange(n) + 0.5) / n
    shapes = np.array([t**power - 2 / (power + 1) * (t if power == 2 else 3 * t * (1 - t)) for power in (2, 4, 8)])
    shapes -= shapes.mean(axis=1, keepdims=True)
    shapes /= np.array([1 / 3, *shapes[1:, -1]])[:, None]
    return np.stack([shapes, shapes[:, ::-1]], axis=1)


@dataclass(frozen=True, eq=False)
class SpreadBlock:
    """Spread daily values over the steps of their days, in order of date."""

    variable: str
    days: Groups
    per_day: int
    readings: dict[str, Reading]
    limits: tuple[float, float]
    noise: float
    """How far past a limit rounding may take a value."""
    seed: int
    is_total: bool = False
    """Whether `daily` is the sum of its steps."""

    def _with_tolerance(
        self, inputs: dict[str, Array], group: Array, mean: Array, low: Array, high: Array
    ) -> DailyValues:
        """Add to the daily values where they should differ from each other, and by how much."""
        level = np.where(np.isnan(mean), (low + high) / 2, mean)
        should_vary = (level > self.limits[0] + self.noise) & (level < self.limits[1] - self.noise)
        tolerance = 1e-6 * np.fmax(np.abs(level), np.abs(high))
        if "daily_range" in inputs:
            usual_range = inputs["daily_range"].reshape(len(mean), self.days.size)[:, group]
            should_vary &= usual_range > tolerance
            tolerance = tolerance + _ROUNDING * usual_range
        return DailyValues(mean, low, high, should_vary, tolerance, self.per_day if self.is_total else None)

    def _daily(self, inputs: dict[str, Array], order: Array) -> list[Array]:
        absent = np.full((len(inputs["cycle" if "cycle" in inputs else "pattern"]), order.size), np.nan)
        return [
            self.readings[name].read(inputs[name].astype(np.float64), order[None])[0] if name in inputs else absent
            for name in ("daily", "daily_min", "daily_max")
        ]

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        """Fill `scen`, and count the days whose values contradict each other."""
        axis, n = self.days.axis, self.per_day
        order = np.argsort(axis.seconds).astype(np.int32)
        mean, low, high = self._daily(inputs, order)
        slack = 1e-6 * np.fmax(np.abs(mean), np.abs(high))  # Rounding in float32.
        crossed = low > high + slack
        if crossed.any():
            day = order[np.nonzero(crossed)[1][0]]
            raise ValueError(
                f"`daily_min` is above `daily_max`, first on {axis.year[day]}-{axis.month[day]:02}-{axis.day[day]:02}. "
                "Swap them on such days: adjusting minima and maxima apart can make them cross."
            )
        group, offset = self.days.label(axis)[order], self.days.offsets()[order]
        flat_days = 0
        if "daily_min" in inputs or "daily_max" in inputs:
            values = self._with_tolerance(inputs, group, mean, low, high)
            values.check_roles()
            flat_days = values.count_flat_days()
        if "daily" not in inputs:
            mean = low + (high - low) * _place_of_mean(inputs["cycle"].reshape(len(low), self.days.size, n))[:, group]
        room = np.fmin(n * (mean - low), n * (high - mean)) - np.nan_to_num(high - low) < -n * slack
        slack += self.noise
        beyond = (np.fmin(mean, low) < self.limits[0] - slack) | (np.fmax(mean, high) > self.limits[1] + slack)
        findings = Counter({(_UNMET, "days"): int((room & ~beyond).sum()), (_BEYOND, "days"): int(beyond.sum())})
        findings[_FLAT, "days"] = flat_days
        mean = np.clip(mean, *self.limits)
        follows = np.diff(axis.number[order], prepend=-2) == 1
        draws, bends = uniform(axis.keys[order], self.seed), _bends(n)
        tables = {
            name: table.reshape(len(mean), self.days.size, -1).astype(np.float64)
            for name, table in inputs.items()
            if name not in (*self.readings, "daylight")
        }
        solar, daylight = (
            solar_days(axis)[order],
            inputs.get("daylight", np.broadcast_to(1.0, (len(mean), 365 * n))),
        )
        scen = outputs["scen"]
        rows = scen if scen.flags.c_contiguous else np.empty(scen.shape, scen.dtype)
        x = np.empty((order.size, n))
        for c, daily in enumerate(zip(mean, low, high, strict=True)):
            if self.variable == "precipitation":
                patterns = tables["pattern"][c].reshape(self.days.size, -1, n)
                kernels.fragments(*daily, group, draws, patterns, tables["daily_mean"][c], x)
            elif self.variable == "radiation":
                kernels.radiation(
                    *daily, group, offset, tables["cycle"][c], daylight[c].reshape(-1, n)[solar] >= 0.5, x
                )
            else:
                usual = np.hstack([tables["daily_mean"][c], tables["daily_range"][c]])
                kernels.smooth(*daily, group, offset, follows, tables["cycle"][c], usual, *self.limits, bends, x)
            rows[c] = x.ravel()
        if rows is not scen:
            scatter(rows, np.arange(x.size, dtype=np.int32), scen)
        return findings
