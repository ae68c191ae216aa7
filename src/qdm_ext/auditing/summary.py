"""What the audit keeps of a series: a few numbers for each cell and year."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY, TimeAxis
from qdm_ext.cf.variables import Variable
from qdm_ext.kernels.gather import clean
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.survey import Survey, survey
from qdm_ext.rules.long_runs import WINDOW_YEARS

MONTH_DAYS = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
NODES = np.linspace(0, 1, 101)
_SORTED_STEPS = 1000
_BEFORE_THE_YEARS = 12 + 12 + 1 + NODES.size
_FOR_EACH_YEAR = 12 + 3
_STEEPER = 1.06  # An annual sine is so much steeper than the differences between its monthly means.
_LEAST_COVERAGE = 0.8  # Of a year whose maximum counts.


def mean_of(values: Array, axis: int, weights: Array | float = 1.0) -> Array:
    """Give the weighted mean of the finite values along an axis, or NaN."""
    is_known = np.isfinite(values)
    if np.ndim(weights) == 0 and values.size and is_known.all():
        return np.asarray(values.mean(axis=axis))
    weights = is_known * weights
    return np.asarray((np.where(is_known, values, 0) * weights).sum(axis=axis) / weights.sum(axis=axis))


@dataclass(frozen=True, eq=False)
class Summary:
    """A series in one row of numbers for each cell. All of them can be interpolated, and averaged over members."""

    values: Array
    first_year: int

    @property
    def deviation(self) -> Array:
        """(cells, 12): the standard deviation within each calendar month."""
        return self.values[:, :12]

    @property
    def missing(self) -> Array:
        """(cells, 12): the share of each calendar month's values that are missing."""
        return self.values[:, 12:24]

    @property
    def peak(self) -> Array:
        """(cells,): the largest value. It is NaN where all values are the same."""
        return self.values[:, 24]

    @property
    def quantiles(self) -> Array:
        """(cells, 101), for a variable with a limit."""
        return self.values[:, 25:_BEFORE_THE_YEARS]

    @cached_property
    def _by_year(self) -> Array:
        return self.values[:, _BEFORE_THE_YEARS:].reshape(len(self.values), -1, _FOR_EACH_YEAR)

    @property
    def means(self) -> Array:
        """(cells, years, 12): the mean of every month."""
        return self._by_year[:, :, :12]

    @property
    def variability(self) -> Array:
        """(cells, years, 1): the standard deviation about the seasonal cycle and the slow trend."""
        return self._by_year[:, :, 12:13]

    @property
    def wet_days(self) -> Array:
        """(cells, years, 1): the share of days with 1 mm or more."""
        return self._by_year[:, :, 13:14]

    @property
    def maxima(self) -> Array:
        """(cells, years, 1): the largest precipitation."""
        return self._by_year[:, :, 14:15]

    @cached_property
    def years(self) -> Array:
        """The years that have values."""
        return self.first_year + np.flatnonzero(np.isfinite(self.means).any(axis=(0, 2)))

    @cached_property
    def climatology(self) -> Array:
        """(cells, 12): the mean of each calendar month."""
        with np.errstate(invalid="ignore"):
            return mean_of(self.means, 1)

    def of_cells(self, cells: Array | slice) -> "Summary":
        """Keep some cells."""
        return Summary(self.values[cells], self.first_year)

    def during(self, years: Array) -> Array:
        """Give the means (cells, years, 12) of some of its years."""
        return self.means[:, years - self.first_year]

    def without(self, months: Array) -> "Summary":
        """Leave out some `months` (cells, years, 12), and the statistics of the years that lose one."""
        reduced = Summary(self.values.copy(), self.first_year)
        reduced.means[months] = np.nan
        reduced._by_year[months.any(axis=2), 12:] = np.nan
        return reduced

    def annual(self) -> pd.Series:
        """Give the mean of all cells in each year. A month that a cell lacks is taken to be as usual."""
        with np.errstate(invalid="ignore"):
            usual = self.climatology
            departures = mean_of(mean_of(self.means - usual[:, None], 2, MONTH_DAYS), 0)
            level = mean_of(mean_of(usual, 1, MONTH_DAYS), 0)
        return pd.Series(departures + level, self.first_year + np.arange(departures.size))


def _by_month(sums: Array) -> Array:
    """Turn the sums (months, cells) of a survey to (cells, years, 12)."""
    return sums.T.reshape(sums.shape[1], -1, 12)


def _about_the_trend(means: Array) -> Array:
    """Give the squared departures of monthly `means` (cells, years, 12) from the slow trend of their calendar month.

    The trend is a straight line through the 30 years around each. It follows the weather of a year by that year's
    leverage, which the squares are corrected for.
    """
    years = np.arange(means.shape[1])
    middle = years.clip(WINDOW_YEARS // 2, max(years.size - 1 - WINDOW_YEARS // 2, WINDOW_YEARS // 2))
    in_window = (np.abs(years - middle[:, None]) <= WINDOW_YEARS // 2).astype(float)
    lag = years - years[:, None]

    is_known = np.isfinite(means).astype(float)
    anomalies = np.nan_to_num(means - mean_of(means, 1)[:, None])
    count = in_window @ is_known
    sum_of_lags = (in_window * lag) @ is_known
    sum_of_squared_lags = (in_window * lag**2) @ is_known
    determinant = count * sum_of_squared_lags - sum_of_lags**2
    trend = sum_of_squared_lags * (in_window @ anomalies) - sum_of_lags * ((in_window * lag) @ anomalies)
    trend /= determinant
    leverage = sum_of_squared_lags / determinant
    return np.where((is_known > 0) & (count > 2), (anomalies - trend) ** 2 / (1 - leverage), np.nan)


@dataclass(frozen=True, eq=False)
class Summariser:
    """Summarises blocks of one series, in the units of `variable`."""

    axis: TimeAxis
    variable: Variable
    months: tuple[int, ...]
    """The calendar months, from 0, that all series of the audit have. A year's statistics cover those."""
    conversion: tuple[float, float]
    """The scale and the offset that take a block to those units."""

    @classmethod
    def of(cls, series: Series, variable: Variable, months: tuple[int, ...]) -> "Summariser":
        """Make the one for blocks of ``series.comparable(variable)``."""
        conversion = series.comparable(variable).variable.conversion(variable, series.role, "ref")
        return cls(series.axis, variable, months, conversion)

    @cached_property
    def first_year(self) -> int:
        """The first year of the series."""
        return int(self.axis.year.min())

    @cached_property
    def _years(self) -> int:
        return int(self.axis.year.max()) - self.first_year + 1

    @cached_property
    def _slots(self) -> Array:
        """The month of each step, counted from January of the first year."""
        return 12 * (self.axis.year - self.first_year) + self.axis.month - 1

    @cached_property
    def _steps(self) -> Array:
        """(years, 12): the number of steps in each month."""
        return np.bincount(self._slots, minlength=12 * self._years).reshape(-1, 12)

    @property
    def size(self) -> int:
        """The length of a cell's row."""
        return _BEFORE_THE_YEARS + _FOR_EACH_YEAR * self._years

    def survey(self, block: Array) -> Survey:
        """Give the extremes of a block (cells, time), and the sums of each of its months."""
        return survey(block, self._slots, 12 * self._years)

    def __call__(self, block: Array, sums: Survey | None = None) -> Summary:
        """Summarise a block (cells, time), whose survey may be known."""
        summary = Summary(np.full((len(block), self.size), np.nan), self.first_year)
        sums = sums or self.survey(block)
        count, total, squares = map(_by_month, (sums.counts, sums.total, sums.squares))
        scale, _ = self.conversion
        with np.errstate(all="ignore"):
            summary.peak[:] = np.where(sums.highest[0] > sums.lowest, self._converted(sums.highest[0]), np.nan)
            valid = count.sum(axis=1)
            variance = squares.sum(axis=1) / valid - (total.sum(axis=1) / valid) ** 2
            summary.deviation[:] = scale * np.sqrt(np.maximum(variance, 0))
            summary.missing[:] = 1 - valid / self._steps.sum(axis=0)
            summary.means[:] = self._converted(total / count)
            # Quantiles serve only to judge the days at a limit.
            summary.quantiles[:] = self._converted(self._quantiles(block)) if np.isfinite(self.variable.noise) else 0

            if not (self.variable.is_precipitation or self.variable.is_likely_rain):
                summary.variability[..., 0] = scale * self._variability(total / count, squares / count)
            elif np.isfinite(self.variable.noise) and (self.axis.step or DAY) <= DAY:
                summary.maxima[..., 0] = self._converted(self._maxima(block, count))
                if self.axis.step == DAY:
                    summary.wet_days[..., 0] = self._wet_days(block, count)
        summary.values[~valid.any(axis=1)] = np.nan
        return summary

    def _converted(self, values: Array) -> Array:
        scale, offset = self.conversion
        return values.astype(np.float64) * scale + offset

    def _of_whole_years(self, monthly: Array) -> Array:
        """Average `monthly` values (cells, years, 12) over each year. One that lacks a month is NaN."""
        days = MONTH_DAYS[list(self.months)]
        return np.asarray(monthly[:, :, list(self.months)] @ days / days.sum())

    def _quantiles(self, block: Array) -> Array:
        # The steps are drawn at random, since regular ones could stay in some hours of the day.
        steps = np.sort(np.random.default_rng(0).permutation(block.shape[1])[:_SORTED_STEPS])
        sample = np.ascontiguousarray(block[:, steps])
        last = clean(sample, 1.0, 0.0)[:, None] - 1
        # They are values that occur. One between a dry day and a wet one would pass for drizzle.
        return np.take_along_axis(np.sort(sample), np.rint(last * NODES).astype(int), axis=1)

    def _variability(self, means: Array, mean_squares: Array) -> Array:
        within_months = np.maximum(mean_squares - means**2, 0)
        if (self.axis.step or DAY) <= DAY:
            # The seasonal cycle also rises within a month. A ramp has a twelfth of its squared rise as its variance.
            usual = mean_of(means, 1)
            rises = [np.roll(usual, -1, axis=1) - usual, usual - np.roll(usual, 1, axis=1)]
            rise = _STEEPER * np.nan_to_num(mean_of(np.array(rises), 0))
            within_months -= rise[:, None] ** 2 / 12
        return np.sqrt(np.maximum(self._of_whole_years(within_months + _about_the_trend(means)), 0))

    def _wet_days(self, block: Array, count: Array) -> Array:
        one_millimetre = self.variable.value_of("1 mm/d", "a wet day") * (1 - 1e-5)  # Conversions round.
        scale, offset = self.conversion
        is_wet = (block >= (one_millimetre - offset) / scale).astype(np.float32)
        return self._of_whole_years(_by_month(self.survey(is_wet).total) / count)

    def _maxima(self, block: Array, count: Array) -> Array:
        months = list(self.months)
        year = np.where(np.isin(self.axis.month - 1, months), self.axis.year - self.first_year, -1)
        maxima = np.full((len(block), self._years), np.nan)
        starts = np.flatnonzero(np.diff(year, prepend=-2))
        for start, stop in itertools.pairwise([*starts, year.size]):
            if year[start] >= 0:
                largest = np.fmax.reduce(block[:, start:stop], axis=1)
                maxima[:, year[start]] = np.fmax(maxima[:, year[start]], largest)
        coverage = count[:, :, months].sum(axis=2) / self._steps[:, months].max(axis=0).sum()
        return np.where(coverage >= _LEAST_COVERAGE, maxima, np.nan)


def shared_months(axes: list[TimeAxis]) -> tuple[int, ...]:
    """List the calendar months, from 0, that all time axes have."""
    return tuple(month for month in range(12) if all((axis.month == month + 1).any() for axis in axes))
