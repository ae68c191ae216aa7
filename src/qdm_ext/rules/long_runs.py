"""Long runs: the options `keep_trend`, `window_years` and `stride_years`, and the rule that keeps the trend."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qdm_ext import notices, options
from qdm_ext.cf.periods import Period, Window, moving_windows, stray_years, unbroken_parts, without_strays
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import MONTH, TimeAxis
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
_TOO_LONG_FOR_ONE_WINDOW = 1.5  # In windows.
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
        keep_trend = given.get("keep_trend", "auto")
        window_years = given.get("window_years", "auto")
        stride_years = options.whole_number("stride_years", given.get("stride_years", 10), 1)
        if isinstance(window_years, str) and window_years != "auto":
            raise ValueError(f"window_years must be 'auto', None or a whole number of years, not {window_years!r}.")
        if isinstance(keep_trend, str) and keep_trend != "auto":
            raise ValueError(f"keep_trend must be 'auto', True or False, not {keep_trend!r}.")

        period = Period.of(sim.axis)
        is_one_climate = period.years <= ONE_CLIMATE and is_unbroken(sim)
        is_within_training = False
        if isinstance(keep_trend, str):
            is_long = isinstance(window_years, str) and not is_one_climate
            if is_long and hist and is_unbroken(sim):
                is_within_training = bool(lies_within(period, hist.start, hist.end))
            keep_trend = is_long and not is_within_training
        keep_trend = options.flag("keep_trend", keep_trend)

        if isinstance(window_years, str):
            if not keep_trend:
                window_years = _window_with_the_trend(sim.role, period, hist)
            else:
                window_years = None if is_one_climate else WINDOW_YEARS
        if window_years is not None:
            window_years = options.whole_number("window_years", window_years, 2)
            if stride_years > window_years:
                raise ValueError(
                    f"stride_years={stride_years} is longer than the window of {window_years} years. Lower it."
                )
        return cls(keep_trend, window_years, stride_years, is_within_training)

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
        notes = []
        if len(windows) > 1:
            shortest = min(len(window.years) for window in windows)
            notes.append(f"ranked in {len(windows)} moving windows of {shortest} years")
        if self.keep_trend:
            notes.append("with the model's slow change kept")
        return ", ".join(notes)


def lies_within(period: Period, start: float | Array, end: float | Array) -> Array:
    """Tell whether a period lies between two dates in fractional years, which may be those of each cell."""
    return np.logical_and(start - _LEEWAY <= period.start, period.end <= end + _LEEWAY)


def is_unbroken(series: Series) -> bool:
    """Tell whether no year is absent between the first and the last."""
    return bool(np.all(np.diff(np.unique(without_strays(series.axis).year)) == 1))


def _window_with_the_trend(role: str, period: Period, hist: Period | None) -> int | None:
    """Choose the window where the trend stays in the values. It must then hold as much of it as training did."""
    if hist is None:
        if period.years > _TOO_LONG_FOR_ONE_WINDOW * WINDOW_YEARS:
            notices.warn(
                f"`{role}` has {period.years} years and is ranked whole, which distorts its trend: this saved "
                "adjustment does not know its training years. Pass them as window_years=30, or train it again."
            )
        return None
    window_years = max(WINDOW_YEARS, hist.years)
    return window_years if period.years > _TOO_LONG_FOR_ONE_WINDOW * window_years else None


_SLOW_YEARS = 50
"""The period of a swing of which half counts as slow change. The curve is then about as free as a line per 25 years."""
_LARGEST_RATIO = 4.0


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
        sampler = cells.sampler
        first_year = int(sampler.groups.axis.year.min())
        monthly = sampler.means(cells.survey, True, self.multiply)
        means = np.moveaxis(monthly.mean, 1, 2)
        weights = np.moveaxis(monthly.size, 1, 2).copy()
        weights[..., stray_years(sampler.groups.axis) - first_year] = 0  # A day's weather is not its year's climate.
        curves = _slow_curves(means, weights, sampler.groups.axis)

        low, high = self.context.variable.limits
        if self.context.dry:
            low = self.context.dry.edge
        elif self.multiply:
            low = 0.0
        other_month, its_weight = _nearest_other_month(sampler)

        def trend_in(window: Window) -> Trend:
            years = slice(window.years.start - first_year, window.years.stop - first_year)
            table = self._departures(curves, weights, years)
            return Trend(table, sampler.slots, other_month, its_weight, self.multiply, low, high)

        cells.trend = trend_in

    def _departures(self, curves: Array, weights: Array, years: slice) -> Array:
        """Give the curves (cells, 12, years) less their mean in some years, as a table (cells, years x 12)."""
        no_departure = 1.0 if self.multiply else 0.0
        in_window = curves[..., years]
        has_values = weights[..., years] > 0
        with np.errstate(all="ignore"):
            total = np.where(has_values, in_window, 0).sum(axis=2, keepdims=True)
            level = total / has_values.sum(axis=2, keepdims=True)
            if self.multiply:
                departures = np.where(level > 0, in_window / level, 1).clip(1 / _LARGEST_RATIO, _LARGEST_RATIO)
            else:
                departures = in_window - level
        table = np.full((len(curves), curves.shape[2], 12), no_departure, np.float32)
        table[:, years] = np.moveaxis(np.where(np.isnan(departures), no_departure, departures), 2, 1)
        return table.reshape(len(table), -1)

    def correct(self, cells: AdjustingCells, sim: Sample, tables: Tables, result: dict[str, Array]) -> None:
        source, batch_cells, _ = sim.origin
        if source.trend:
            result["scen"] = np.ascontiguousarray(result["scen"])
            source.trend.move(result["scen"], batch_cells, tables.steps, restore=True)


def _slow_curves(means: Array, weights: Array, axis: TimeAxis) -> Array:
    """Smooth the monthly `means` (cells, 12, years) along the years. Each slice of a broken run has its own curve."""
    first_year = int(axis.year.min())
    stiffness = (_SLOW_YEARS / (2 * np.pi)) ** 4
    curves = np.full(means.shape, np.nan)
    for part in unbroken_parts(axis):
        years = slice(part[0] - first_year, part[-1] - first_year + 1)
        rows = np.ascontiguousarray(means[..., years]).reshape(12 * len(means), -1)
        row_weights = np.ascontiguousarray(weights[..., years]).reshape(rows.shape)
        curves[..., years] = smoothed(rows, row_weights, stiffness).reshape(len(means), 12, -1)
    return curves


def _nearest_other_month(sampler: Sampler) -> tuple[Array, Array]:
    """Give each step's nearest other month and its weight. Only groups by day must have no steps between months."""
    axis = sampler.groups.axis
    slots = sampler.slots
    past_mid_month = np.tile(axis.month_passed - 0.5, sampler.groups.members)
    other_month = np.where(past_mid_month > 0, slots + 1, slots - 1)
    is_by_day = sampler.groups.prop == "dayofyear" and (axis.step or 0) < MONTH
    is_blended = np.isin(other_month, slots) & is_by_day
    weight = np.abs(past_mid_month) * is_blended
    return np.where(is_blended, other_month, slots).astype(np.int32), weight.astype(np.float32)
