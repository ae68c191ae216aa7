"""Statistics of years and of runs of days: what a method can get wrong while its distribution is right."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from qdm_ext.cf.timeaxis import DAY, TimeAxis, month_lengths
from qdm_ext.evaluation.kernels import lag_correlation, spell_days
from qdm_ext.kernels.gather import gather
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.means import by_label
from qdm_ext.kernels.quantiles import moments
from qdm_ext.kernels.samples import Sample

RETURN_YEARS, SPELL_DAYS = 10, 6
_LEAST_COVER = 0.8  # Of a year, for its mean and its maximum to count.
_LEAST_FOR_SHAPE = 10
_CYCLE_DAYS = 31


def _sample(values: Array) -> Sample:
    return Sample(values, np.isfinite(values).sum(axis=1))


def return_value(maxima: Array) -> Array:
    """Give the 10-year value (cells,) of a GEV distribution fitted to `maxima` (cells, years) by L-moments.

    The estimator is that of Hosking, Wallis and Wood (1985). Few years cannot tell a shape, and get Gumbel's.
    """
    x, n = np.nan_to_num(np.sort(maxima, axis=1)), np.isfinite(maxima).sum(axis=1)
    rank, size = np.arange(x.shape[1]), n[:, None]
    b0, b1, b2 = (
        (x * weight).sum(axis=1) / n for weight in (1, rank / (size - 1), rank * (rank - 1) / ((size - 1) * (size - 2)))
    )
    spread, log_rate = 2 * b1 - b0, np.log(-np.log(1 - 1 / RETURN_YEARS))
    c = spread / (3 * b2 - b0) - np.log(2) / np.log(3)
    k = np.where((n >= _LEAST_FOR_SHAPE) & (np.abs(c) > 1e-9), np.clip(7.8590 * c + 2.9554 * c**2, -0.9, 9), 1e-8)
    return np.asarray(b0 + spread * np.expm1(k * log_rate - special.gammaln(1 + k)) / np.expm1(-k * np.log(2)))


def heavy_level(days: Array, wet: float) -> Array:
    """Give the 95th percentile (cells,) of the `days` (cells, time) that are `wet`."""
    return _sample(np.where(days >= wet, days, np.nan)).quantiles(np.array([0.95]))[:, 0]


def heavy_share(days: Array, level: Array) -> Array:
    """Give the share (cells,) of the total that falls on days over `level` (cells,)."""
    total = np.nansum(days, axis=1, dtype=float)
    heavy = np.where(days > level[:, None], days, 0).sum(axis=1, dtype=float)
    return np.asarray(np.where(total == 0, 0.0, heavy / total) + 0 * level)


@dataclass(frozen=True, eq=False)
class Years:
    """The calendar of arrays (cells, time) that have every day, or every month, from the first to the last."""

    axis: TimeAxis

    @cached_property
    def _slots(self) -> tuple[Array, Array]:
        """Each step's month, counted from the first January, and the steps (years, 12) that each month should have."""
        year = self.axis.year - self.axis.year.min()
        lengths = month_lengths(np.arange(self.axis.year.min(), self.axis.year.max() + 1), self.axis.calendar)
        return year * 12 + self.axis.month - 1, lengths if self.axis.step == DAY else np.ones_like(lengths)

    @cached_property
    def _day(self) -> Array:
        return self.axis.dayofyear - 1

    @cached_property
    def _seasons(self) -> tuple[Array, list[Array]]:
        season = self.axis.month % 12 // 3
        return season, [np.append(np.flatnonzero(season == k), -1) for k in range(4)]

    def annual(self, values: Array) -> tuple[Array, Array, Array]:
        """Give the mean and the maximum (cells, years), NaN in years with many gaps, and the count (cells,) of years.

        A year has the months that the series has. A gap counts as its month's mean, and so brings in no seasonal cycle.
        """
        slot, lengths = self._slots
        total, count, top = (x.reshape(len(values), -1, 12) for x in by_label(values, slot, lengths.size))
        usual, due = total.sum(axis=1) / count.sum(axis=1), lengths * count.any(axis=1, keepdims=True)
        mean = (total + (due - count) * np.nan_to_num(usual)[:, None]).sum(axis=2) / due.sum(axis=2)
        cover = count.sum(axis=2) / due.sum(axis=2)
        whole = cover >= _LEAST_COVER
        return np.where(whole, mean, np.nan), np.where(whole, top.max(axis=2), np.nan), cover.sum(axis=1)

    @staticmethod
    def deviation(means: Array) -> Array:
        """Give the standard deviation (cells,) of annual means (cells, years), if there are two."""
        count = np.isfinite(means).sum(axis=1)
        return np.where(count > 1, moments(means, count)[1], np.nan)

    def autocorrelation(self, values: Array) -> Array:
        """Give the lag-1 correlation (cells,) of the departures from the mean of the 31 days around each date."""
        total, count, _ = by_label(values, self._day, self.axis.longest_year)
        total, count = (ndimage.correlate1d(x, np.ones(_CYCLE_DAYS), mode="wrap") for x in (total, count))
        return lag_correlation(values, self._day, total / count)

    def spell_levels(self, days: Array) -> Array:
        """Give the 10th and the 90th percentile of each season (cells, 4, 2)."""
        samples = (_sample(gather(days, steps)) for steps in self._seasons[1])
        return np.stack([sample.quantiles(np.array([0.1, 0.9])) for sample in samples], axis=1)

    def spells(self, days: Array, levels: Array) -> Array:
        """Count (2, cells) the days in cold and in warm spells."""
        return spell_days(days, self._seasons[0], levels, SPELL_DAYS)
