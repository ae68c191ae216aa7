"""The statistics of a result, and the one test by which each is judged against its expected value.

The expected value is the observed one with the model's change: ref + (sim - hist), or ref * sim / hist. That needs no
years in common, and so it also serves a future period.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from qdm_ext.auditing.summary import Summary, mean_of
from qdm_ext.kernels.jit import Array

LEAST_YEARS = 3
_FALSE_ALARMS = 0.004  # The chance that weather alone passes for an error in a statistic of one cell.
_TOO_LITTLE = 0.25  # A model with under this share of the observed amount says little by its ratio.
Change = Literal["difference", "ratio", "either"]


@dataclass(frozen=True)
class Statistic:
    """Something that the audit measures in every year."""

    name: str
    """What `Audit.ds` calls it, before "_error" and "_off"."""
    yearly: Callable[[Summary], Array]
    """Takes it (cells, years, entries) from a summary."""
    limit: float
    """How far it may be off: in observed standard deviations for means, and else as a share of its expected value."""
    heading: str
    label: str


MONTHLY_MEAN = Statistic(
    name="month",
    yearly=attrgetter("means"),
    limit=0.3,
    heading="A bias is left",
    label="the mean of a calendar month",
)
WET_DAYS = Statistic(
    name="wet_days",
    yearly=attrgetter("wet_days"),
    limit=0.2,
    heading="The wet days are off",
    label="the share of days with 1 mm or more",
)
ANNUAL_MAXIMUM = Statistic(
    name="maximum",
    yearly=attrgetter("maxima"),
    limit=0.25,
    heading="The extremes are off",
    label="the mean annual maximum",
)
VARIABILITY = Statistic(
    name="variability",
    yearly=attrgetter("variability"),
    limit=0.3,
    heading="The variability is off",
    label="the standard deviation about the seasonal cycle and the trend",
)
STATISTICS = (MONTHLY_MEAN, WET_DAYS, ANNUAL_MAXIMUM, VARIABILITY)


class YearlyValues(NamedTuple):
    """A statistic (cells, years, entries) of the four series. Its entries are the twelve months, or one."""

    scen: Array
    source: Array
    """The input whose weather the result has, in the same years: `sim`, or for delta change `ref`."""
    other: Array
    """The other of `ref` and `sim`."""
    hist: Array


class Comparand(NamedTuple):
    """What a result has (cells, entries), beside what it should have."""

    value: Array
    expected: Array
    noise: Array
    """How far weather alone may set the two apart."""


def error_of_mean(yearly: Array) -> Array:
    """Give the standard error of a mean over axis 1, from the steps between years, which a trend hardly widens."""
    count = np.isfinite(yearly).sum(axis=1)
    if (count < yearly.shape[1]).any():  # The years that have a value are moved together.
        yearly = np.take_along_axis(yearly, np.argsort(np.isnan(yearly), axis=1, kind="stable"), axis=1)
    variance = mean_of(np.diff(yearly, axis=1) ** 2, 1) / 2
    return np.where(count >= LEAST_YEARS, np.sqrt(variance / count), np.inf)


def _as_difference(yearly: YearlyValues) -> tuple[Array, Array]:
    """Give the expected value, and the standard error of the result's distance from it."""
    expected = mean_of(yearly.source, 1) + mean_of(yearly.other, 1) - mean_of(yearly.hist, 1)
    parts = (yearly.scen - yearly.source, yearly.other, yearly.hist)
    return expected, np.sqrt(sum(error_of_mean(part) ** 2 for part in parts))


def _as_ratio(yearly: YearlyValues, is_extreme: bool) -> tuple[Array, Array]:
    """As `_as_difference`. Each input's error counts by how much the expected value depends on it."""
    scen, source, other, hist = (mean_of(values, 1)[:, None] for values in yearly)
    expected = source * other / hist
    of_result = error_of_mean(yearly.scen - yearly.source * scen / source)
    if is_extreme:  # A result that has wild values must not be excused by their noise.
        of_result = np.minimum(of_result, error_of_mean(yearly.source * other / hist))
    of_other = error_of_mean(yearly.other * source / hist)
    of_hist = error_of_mean(yearly.hist * expected / hist)
    return expected[:, 0], np.sqrt(of_result**2 + of_other**2 + of_hist**2)


def compared(
    statistic: Statistic, yearly: YearlyValues, observed: Array, change: Change, limits: tuple[float, float]
) -> Comparand:
    """Find the expected value within `limits`. Where the change may be kept either way, all between them will do."""
    value = mean_of(yearly.scen, 1)
    expected, standard_error = _as_difference(yearly)
    if change != "difference":
        by_ratio, error_of_ratio = _as_ratio(yearly, statistic is ANNUAL_MAXIMUM)
        either = (change == "either") | (mean_of(yearly.hist, 1) < _TOO_LITTLE * observed)
        has_no_ratio = either & ~np.isfinite(by_ratio)  # As in polar night.
        by_ratio = np.where(has_no_ratio, expected, by_ratio)
        error_of_ratio = np.where(has_no_ratio, standard_error, error_of_ratio)
        ways = [expected, by_ratio]
        if change == "either" and np.isfinite(limits[1]):  # As kind="bounded" keeps it: in the room that is left.
            source, other, hist = (limits[1] - mean_of(values, 1) for values in yearly[1:])
            ways.append(limits[1] - source * other / hist)
        nearest = np.clip(value, np.fmin.reduce(ways), np.fmax.reduce(ways))
        expected = np.where(either, nearest, by_ratio)
        standard_error = np.where(either, np.maximum(standard_error, error_of_ratio), error_of_ratio)

    years = np.min([np.isfinite(values).sum(axis=1) for values in yearly], axis=0)
    # Twelve months have twelve chances of an error.
    chance = _FALSE_ALARMS / 2 / value.shape[1]
    student = -special.stdtrit(np.arange(1, years.max(initial=2) + 1), chance)
    return Comparand(value, np.clip(expected, *limits), student[np.maximum(years - 2, 0)] * standard_error)


def judged(comparand: Comparand, unit: Array, limit: float, least: Array | float) -> tuple[Array, Array]:
    """Give the largest error (cells,) in that `unit`, and whether any is over the `limit`, its noise and `least`."""
    error = comparand.value - comparand.expected
    is_off = np.abs(error) > np.maximum(np.maximum(limit * unit, least), comparand.noise)
    relative = np.where(np.isfinite(comparand.noise), error / unit, np.nan)
    worst = np.nan_to_num(np.abs(relative), nan=-1).argmax(axis=1)
    return relative[np.arange(len(relative)), worst], is_off.any(axis=1)
