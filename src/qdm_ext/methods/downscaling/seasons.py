"""The seasonal cycle of a series, as differences or as ratios."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qdm_ext.cf.timeaxis import MONTH, TimeAxis
from qdm_ext.kernels.downscaling.climatology import SLOTS, smooth_climatology
from qdm_ext.kernels.jit import Array

# The widths of the climatology's Gaussian weights, in months. Amounts are the noisier.
_WIDTH_FOR_DIFFERENCES = 0.6
_WIDTH_FOR_RATIOS = 1.0
_LARGEST_RATIO = 10.0  # A place that is all but dry says little of a wet one.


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
