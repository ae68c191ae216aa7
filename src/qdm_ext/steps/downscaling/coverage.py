"""Climatologies and area means of observations whose cells do not all report on the same days.

The plain mean of a coarse cell jumps when its mountains begin to report. And the plain climatology of a cell that was
observed late holds the weather and the warming of its own years. Both are mended here, and a complete record is left as
it is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qdm_ext.cf.timeaxis import MONTH, TimeAxis
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sweep import MIN_VALUES
from qdm_ext.steps.downscaling.kernels import SLOTS, smooth_climatology

# The widths of the climatology's Gaussian weights, in months. Amounts are the noisier.
_WIDTH_FOR_DIFFERENCES = 0.6
_WIDTH_FOR_RATIOS = 1.0
_LARGEST_RATIO = 10.0  # A place that is all but dry says little of a wet one.
_COMPLETENESS_POWER = 8  # A cell with half of the days then hardly counts beside a complete one.


@dataclass(frozen=True, eq=False)
class Seasons:
    """Where the steps of a time axis lie in the year, which is cut into slots of about three days."""

    axis: TimeAxis
    floor: float
    """What is added to both sides of a ratio. It is 0 for a variable that takes differences."""

    @cached_property
    def month(self) -> Array:
        """The month of each step, from 0."""
        return self.axis.month - 1

    @cached_property
    def slot(self) -> Array:
        """The slot of each step."""
        if self.axis.step == MONTH:
            part_of_month = np.full(self.month.size, 0.5)
        else:
            part_of_month = (self.axis.day - 0.5) / self.axis.month_days
        return np.asarray((self.month + part_of_month) * SLOTS / 12).astype(np.int64)

    @property
    def month_of_slot(self) -> Array:
        """The month of each slot, from 0."""
        return np.arange(SLOTS) * 12 // SLOTS

    def climatology(self, series: Array) -> Array:
        """Give the smooth climatology (cells, slots) of `series` (cells, time)."""
        width = _WIDTH_FOR_RATIOS if self.floor else _WIDTH_FOR_DIFFERENCES
        return smooth_climatology(series, self.month, width)

    def moved(self, values: Array, old_level: Array, new_level: Array) -> Array:
        """Change `values` by the difference between two levels, or by their ratio."""
        if not self.floor:
            return np.asarray(values + (new_level - old_level))
        ratio = (new_level + self.floor) / (old_level + self.floor)
        return np.asarray(values * np.minimum(ratio, _LARGEST_RATIO))


def is_in_or_beside(month: Array, centre: Array) -> Array:
    """Tell whether each `month` is the month `centre`, or one of the two beside it."""
    return np.asarray((month - centre + 1) % 12 < 3)


def is_too_sparse(observed: Array, seasons: Seasons) -> Array:
    """Tell in which months (cells, 12) the cells of `observed` (cells, time) have too few values for a climatology.

    The two months beside a month count towards it.
    """
    in_season = is_in_or_beside(seasons.month[:, None], np.arange(12))
    counts = np.isfinite(observed).astype(np.float32) @ in_season.astype(np.float32)
    return np.asarray(counts < np.minimum(MIN_VALUES, in_season.sum(axis=0)))


def on_shared_days(observed: Array, regional: Array, seasons: Seasons) -> tuple[Array, Array]:
    """Give the climatologies (cells, slots) of `observed` and of `regional` (cells, time), on the days that both have.

    Their difference, or their ratio, is then free of the weather and the warming of those days. It is NaN in the months
    that have too few of them.
    """
    either_lacks = np.isnan(observed) | np.isnan(regional)
    observed = np.where(either_lacks, np.nan, observed)
    regional = np.where(either_lacks, np.nan, regional)
    too_sparse = is_too_sparse(observed, seasons)[:, seasons.month_of_slot]
    return np.where(too_sparse, np.nan, seasons.climatology(observed)), seasons.climatology(regional)


def _weighted_mean(series: Array, weights: Array) -> Array:
    """Average `series` (cells, time) over the cells that have a value, to (time,)."""
    is_valid = np.isfinite(series)
    with np.errstate(invalid="ignore"):
        return np.asarray((weights @ np.where(is_valid, series, 0)) / (weights @ is_valid))


def _as_if_complete(observed: Array, climatology: Array, weights: Array, seasons: Seasons) -> Array:
    """Give the mean (time,) of the anomalies of the cells that report, added to the mean climatology of all cells."""
    usual = climatology[:, seasons.slot]
    reports = np.isfinite(observed) & np.isfinite(usual)
    mean_of_reporting = _weighted_mean(np.where(reports, observed, np.nan), weights)
    usual_of_reporting = _weighted_mean(np.where(reports, usual, np.nan), weights)
    usual_of_all = _weighted_mean(climatology, weights)[seasons.slot]
    return seasons.moved(mean_of_reporting, usual_of_reporting, usual_of_all)


def area_mean(observed: Array, areas: Array, seasons: Seasons) -> Array:
    """Give the mean (time,) of one coarse cell, whose fine cells `observed` (cells, time) have those `areas` in it."""
    # The most complete cells say what the weather was in the years that the others lack.
    days = np.isfinite(observed).sum(axis=1)
    weights = areas * (days / days.max()) ** _COMPLETENESS_POWER
    regional = _as_if_complete(observed, seasons.climatology(observed), weights, seasons)

    # Each cell's climatology is moved from its own days to the whole period.
    climatology, regional_on_same_days = on_shared_days(observed, regional[None], seasons)
    climatology = seasons.moved(climatology, regional_on_same_days, seasons.climatology(regional[None]))
    return _as_if_complete(observed, climatology, areas, seasons)
