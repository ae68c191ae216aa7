"""Statistics of years and of runs of days: what a method can get wrong while its distribution is right."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from qdm_ext.cf.timeaxis import DAY, TimeAxis, month_lengths
from qdm_ext.engine.groups import SEASONS, season_of
from qdm_ext.evaluation.kernels import lag_correlation, spell_days
from qdm_ext.kernels.gather import gather
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.means import by_label
from qdm_ext.kernels.quantiles import moments
from qdm_ext.kernels.samples import Sample

RETURN_YEARS = 10
SPELL_DAYS = 6
_SPELL_PROBABILITIES = (0.1, 0.9)
_HEAVY_PROBABILITY = 0.95
_MIN_YEAR_COVERAGE = 0.8  # For a year's mean and maximum to count.
_CLIMATOLOGY_DAYS = 31
_MIN_YEARS_FOR_SHAPE = 10
_SHAPE_LIMITS = (-0.9, 9)
_GUMBEL_SHAPE = 1e-8  # Gumbel's distribution is the limit at 0, where the formula itself is 0 / 0.


def _quantiles(values: Array, *probabilities: float) -> Array:
    """Give quantiles (cells, probabilities) of the valid `values` (cells, n)."""
    sample = Sample(values, np.isfinite(values).sum(axis=1))
    return sample.quantiles(np.array(probabilities))


def return_value(maxima: Array) -> Array:
    """Give the 10-year value (cells,) of a GEV distribution fitted to `maxima` (cells, years) by L-moments.

    The estimator is that of Hosking, Wallis and Wood (1985). Few years cannot tell a shape, and get Gumbel's.
    """
    # Missing years sort to the end, and add nothing as zeros.
    ordered = np.nan_to_num(np.sort(maxima, axis=1))
    years = np.isfinite(maxima).sum(axis=1)
    rank = np.arange(ordered.shape[1])
    n = years[:, None]

    # The probability-weighted moments, and the second L-moment.
    b0 = ordered.sum(axis=1) / years
    b1 = (ordered * (rank / (n - 1))).sum(axis=1) / years
    b2 = (ordered * (rank * (rank - 1) / ((n - 1) * (n - 2)))).sum(axis=1) / years
    l2 = 2 * b1 - b0

    # The paper's polynomial for the shape k.
    c = l2 / (3 * b2 - b0) - np.log(2) / np.log(3)
    k = np.clip(7.8590 * c + 2.9554 * c**2, *_SHAPE_LIMITS)
    has_shape = (years >= _MIN_YEARS_FOR_SHAPE) & (np.abs(c) > 1e-9)
    k = np.where(has_shape, k, _GUMBEL_SHAPE)

    # With its location and scale put in, the quantile at F is b0 + l2 ((-ln F)^k / Γ(1 + k) - 1) / (2^-k - 1).
    log_rate = np.log(-np.log(1 - 1 / RETURN_YEARS))
    return np.asarray(b0 + l2 * np.expm1(k * log_rate - special.gammaln(1 + k)) / np.expm1(-k * np.log(2)))


def heavy_level(days: Array, wet_threshold: float) -> Array:
    """Give the 95th percentile (cells,) of the wet `days` (cells, time)."""
    wet_days = np.where(days >= wet_threshold, days, np.nan)
    return _quantiles(wet_days, _HEAVY_PROBABILITY)[:, 0]


def heavy_share(days: Array, level: Array) -> Array:
    """Give the share (cells,) of the total that falls on days over `level` (cells,)."""
    total = np.nansum(days, axis=1, dtype=float)
    heavy_total = np.where(days > level[:, None], days, 0).sum(axis=1, dtype=float)
    share = np.where(total == 0, 0.0, heavy_total / total)
    return np.asarray(share + 0 * level)  # NaN where there is no level.


def interannual_std(means: Array) -> Array:
    """Give the standard deviation (cells,) of annual means (cells, years), if there are two."""
    count = np.isfinite(means).sum(axis=1)
    _, std = moments(means, count)
    return np.where(count > 1, std, np.nan)


class AnnualStatistics(NamedTuple):
    """A block by year. Years with many gaps are NaN."""

    mean: Array
    """(cells, years)."""
    maximum: Array
    """(cells, years)."""
    years_of_data: Array
    """(cells,): the length of the record without its gaps."""


@dataclass(frozen=True, eq=False)
class Years:
    """The calendar of arrays (cells, time) that have every day, or every month, from the first to the last."""

    axis: TimeAxis

    @cached_property
    def _month_number(self) -> Array:
        """Each step's month, counted from the first January."""
        year = self.axis.year - self.axis.year.min()
        return year * 12 + self.axis.month - 1

    @cached_property
    def _steps_per_month(self) -> Array:
        """(years, 12): the steps that each month should have."""
        years = np.arange(self.axis.year.min(), self.axis.year.max() + 1)
        days = month_lengths(years, self.axis.calendar)
        if self.axis.step == DAY:
            return days
        return np.ones_like(days)

    @cached_property
    def _day(self) -> Array:
        return self.axis.dayofyear - 1

    @cached_property
    def _season(self) -> Array:
        return season_of(self.axis.month)

    @cached_property
    def _steps_of_seasons(self) -> list[Array]:
        """The steps of each season. A last -1, which is read as NaN, keeps an absent season from being empty."""
        return [np.append(np.flatnonzero(self._season == season), -1) for season in range(len(SEASONS))]

    def annual(self, values: Array) -> AnnualStatistics:
        """Give the mean and the maximum of each year.

        A year has the months that the series has. A gap counts as its month's mean, and so brings in no seasonal cycle.
        """
        by_month = by_label(values, self._month_number, self._steps_per_month.size)
        total, count, maximum = (array.reshape(len(values), -1, 12) for array in by_month)

        climatology = np.nan_to_num(total.sum(axis=1) / count.sum(axis=1))
        expected_count = self._steps_per_month * count.any(axis=1, keepdims=True)
        filled_total = total + (expected_count - count) * climatology[:, None]
        year_length = expected_count.sum(axis=2)
        mean = filled_total.sum(axis=2) / year_length

        coverage = count.sum(axis=2) / year_length
        is_covered = coverage >= _MIN_YEAR_COVERAGE
        return AnnualStatistics(
            mean=np.where(is_covered, mean, np.nan),
            maximum=np.where(is_covered, maximum.max(axis=2), np.nan),
            years_of_data=coverage.sum(axis=1),
        )

    def autocorrelation(self, values: Array) -> Array:
        """Give the lag-1 correlation (cells,) of the anomalies from the mean of the 31 days around each date."""
        total, count, _ = by_label(values, self._day, self.axis.longest_year)
        window = np.ones(_CLIMATOLOGY_DAYS)
        total = ndimage.correlate1d(total, window, mode="wrap")
        count = ndimage.correlate1d(count, window, mode="wrap")
        return lag_correlation(values, self._day, total / count)

    def spell_levels(self, days: Array) -> Array:
        """Give the 10th and the 90th percentile of each season (cells, 4, 2)."""
        levels = [_quantiles(gather(days, steps), *_SPELL_PROBABILITIES) for steps in self._steps_of_seasons]
        return np.stack(levels, axis=1)

    def spells(self, days: Array, levels: Array) -> Array:
        """Count (2, cells) the days in cold and in warm spells."""
        return spell_days(days, self._season, levels, SPELL_DAYS)
