"""The rule that keeps the model's slow change.

The options `keep_trend`, `window_years` and `stride_years`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qdm_ext import notices, options
from qdm_ext.cf.periods import Period, Window, moving_windows, stray_years, unbroken_parts, without_strays
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import MONTH
from qdm_ext.engine.context import MethodContext
from qdm_ext.engine.groups import Sampler
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import Tables
from qdm_ext.kernels.trends import Trend, smoothed
from qdm_ext.rules.base import AdjustingCells, Rule

WINDOW_YEARS = 30
ONE_CLIMATE = 36
"""The longest period that is taken for one climate, as the methods were published."""
_LONG = 1.5
_LEEWAY = 0.1  # Years.


@dataclass(frozen=True)
class LongRuns:
    """What the options come to for one series."""

    keep_trend: bool = False
    window_years: int | None = None
    stride_years: int = 10
    is_within_training: bool = False
    """Whether a long run does without both steps only because it lies within the years of `hist`."""

    @classmethod
    def resolved(cls, given: Mapping[str, Any], sim: Series, hist: Period | None) -> "LongRuns":
        """Check the options, and decide what "auto" means. `hist` is None where training left no record of it."""
        keep, length = given.get("keep_trend", "auto"), given.get("window_years", "auto")
        stride, period = options.whole_number("stride_years", given.get("stride_years", 10), 1), Period.of(sim.axis)
        if isinstance(length, str) and length != "auto":
            raise ValueError(f"window_years must be 'auto', None or a whole number of years, not {length!r}.")
        if isinstance(keep, str) and keep != "auto":
            raise ValueError(f"keep_trend must be 'auto', True or False, not {keep!r}.")
        is_short = period.years <= ONE_CLIMATE and is_unbroken(sim)
        was_trained = hist and is_unbroken(sim) and lies_within(period, hist.start, hist.end)
        is_within_training = False
        if isinstance(keep, str):
            is_long = isinstance(length, str) and not is_short
            is_within_training = is_long and bool(was_trained)
            keep = is_long and not was_trained
        keep = options.flag("keep_trend", keep)
        if isinstance(length, str):
            length = (None if is_short else WINDOW_YEARS) if keep else _window_alone(sim.role, period, hist)
        if length is not None and stride > (length := options.whole_number("window_years", length, 2)):
            raise ValueError(f"stride_years={stride} is longer than the window of {length} years. Lower it.")
        return cls(keep, length, stride, is_within_training)

    def outside_training(self) -> "LongRuns":
        """Give what "auto" comes to in a cell that was trained on fewer years than `hist` has."""
        return LongRuns(True, WINDOW_YEARS, min(self.stride_years, WINDOW_YEARS))

    def windows(self, sim: Series) -> tuple[Window, ...]:
        """Place the windows. There is at least one."""
        if self.window_years and (self.keep_trend or Period.of(sim.axis).years > self.window_years):
            return moving_windows(sim.axis, self.window_years, self.stride_years)
        years = range(int(sim.axis.year.min()), int(sim.axis.year.max()) + 1)
        return (Window(years, years),)

    def described(self, sim: Series) -> str:
        """Put it in words, for the history."""
        windows = self.windows(sim)
        moving = f"ranked in {len(windows)} moving windows of {min(len(w.years) for w in windows)} years"
        return ", ".join([moving] * (len(windows) > 1) + ["with the model's slow change kept"] * self.keep_trend)


def lies_within(period: Period, start: float | Array, end: float | Array) -> Array:
    """Tell whether a period lies between two dates in fractional years, which may be those of each cell."""
    return np.logical_and(start - _LEEWAY <= period.start, period.end <= end + _LEEWAY)


def is_unbroken(series: Series) -> bool:
    """Tell whether no year is absent between the first and the last."""
    return bool(np.all(np.diff(np.unique(without_strays(series.axis).year)) == 1))


def _window_alone(role: str, period: Period, hist: Period | None) -> int | None:
    """Choose the window where the trend stays in the values. It must then hold as much of it as training did."""
    length = max(WINDOW_YEARS, hist.years if hist else 0)
    if period.years > _LONG * length and hist is None:
        notices.warn(
            f"`{role}` has {period.years} years and is ranked whole, which distorts its trend: this saved "
            "adjustment does not know its training years. Pass them as window_years=30, or train it again."
        )
    return length if hist and period.years > _LONG * length else None


_SLOW_YEARS = 50
"""The period of a swing of which half counts as slow change. The curve is then about as free as a line per 25 years."""
_MOST_RATIO = 4.0


@dataclass(frozen=True)
class KeepTrend(Rule):
    """A method would take warming for weather, and scale it by the ratio of observed to modelled spread.

    So a smooth curve through the years, one for each calendar month, is taken out before the method sees the values,
    and put back afterwards. The curve runs through all windows, and so leaves no steps between them. For ratios it
    follows the mean weighted by the values, which a change in the number of dry or drizzly days does not move.
    """

    context: MethodContext
    multiply: bool

    def before_adjusting(self, cells: AdjustingCells) -> None:
        sampler, context = cells.sampler, self.context
        means, weights = (np.moveaxis(x, 1, 2) for x in sampler.means(cells.survey, True, self.multiply))
        curves, first = np.full(means.shape, np.nan), int(sampler.groups.axis.year.min())
        weights = weights.copy()
        weights[..., stray_years(sampler.groups.axis) - first] = 0  # A day's weather is not its year's climate.
        for part in unbroken_parts(sampler.groups.axis):
            years = slice(part[0] - first, part[-1] - first + 1)
            values, known = (np.ascontiguousarray(x[..., years]).reshape(12 * len(means), -1) for x in (means, weights))
            curves[..., years] = smoothed(values, known, (_SLOW_YEARS / (2 * np.pi)) ** 4).reshape(len(means), 12, -1)
        low, high = context.variable.limits
        low = context.dry.edge if context.dry else 0.0 if self.multiply else low
        places = sampler.slots, *_neighbours(sampler)

        def of_window(window: Window) -> Trend:
            table = self._departures(curves, weights, slice(window.years.start - first, window.years.stop - first))
            return Trend(table, *places, self.multiply, low, high)

        cells.trend = of_window

    def _departures(self, curves: Array, weights: Array, years: slice) -> Array:
        """Give the curves (cells, 12, years) less their mean in some years, as a table (cells, years x 12)."""
        table = np.full((len(curves), curves.shape[2], 12), float(self.multiply), np.float32)
        own, known = curves[..., years], weights[..., years] > 0
        with np.errstate(all="ignore"):
            level = np.where(known, own, 0).sum(axis=2, keepdims=True) / known.sum(axis=2, keepdims=True)
            found = (
                np.where(level > 0, own / level, 1).clip(1 / _MOST_RATIO, _MOST_RATIO) if self.multiply else own - level
            )
        table[:, years] = np.moveaxis(np.where(np.isnan(found), float(self.multiply), found), 2, 1)
        return table.reshape(len(table), -1)

    def correct(self, cells: AdjustingCells, sim: Sample, tables: Tables, result: dict[str, Array]) -> None:
        source, own, _ = sim.origin
        if source.trend:
            result["scen"] = np.ascontiguousarray(result["scen"])
            source.trend.move(result["scen"], own, tables.steps, restore=True)


def _neighbours(sampler: Sampler) -> tuple[Array, Array]:
    """Give each step's nearest other month and its weight. Only groups by day must have no steps between months."""
    axis, slots = sampler.groups.axis, sampler.slots
    offset = np.tile(axis.month_passed - 0.5, sampler.groups.members)
    beside = np.where(offset > 0, slots + 1, slots - 1)
    blends = np.isin(beside, slots) & (sampler.groups.prop == "dayofyear") & ((axis.step or 0) < MONTH)
    return np.where(blends, beside, slots).astype(np.int32), (np.abs(offset) * blends).astype(np.float32)
