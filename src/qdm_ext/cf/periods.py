"""The years that a series covers, and the moving windows over them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qdm_ext.cf.timeaxis import DAY, MONTH, TimeAxis
from qdm_ext.kernels.jit import Array

_BREAK_YEARS = 10


def _years(axis: TimeAxis) -> Array:
    """Give the calendar years of an axis, less a stub at either end such as a lone December."""
    years, steps = np.unique(axis.year, return_counts=True)
    stub = steps < np.median(steps) / 2
    stub[1:-1] = False
    return years[~stub]


class Period(NamedTuple):
    """When a series lies."""

    start: float
    end: float
    """In fractional years, as is `start`."""
    years: int
    """How many years have values."""

    @classmethod
    def of(cls, axis: TimeAxis) -> "Period":
        """Describe a time axis."""
        first, last = axis.span
        step = (axis.step or DAY) / (12 * MONTH)
        start, end = round(first - min(step, 1 / 365), 2), round(last + step - min(step, 1 / 365), 2)
        end = min(end, int(axis.year.max()) + 1.0)  # A month that is stamped in its middle ends no later.
        return cls(start, end, min(_years(axis).size, max(int(np.ceil(end - start - 0.05)), 1)))

    @property
    def middle(self) -> float:
        """The middle, in fractional years."""
        return (self.start + self.end) / 2

    def __str__(self) -> str:
        return f"{int(self.start)}-{int(self.end - 0.005)}"


@dataclass(frozen=True)
class Window:
    """Years that are ranked together, and those of them that take their results from that."""

    years: range
    kept: range


def within(axis: TimeAxis, years: range) -> Array:
    """Tell which steps lie in the years."""
    return (axis.year >= years.start) & (axis.year < years.stop)


def unbroken_parts(axis: TimeAxis) -> list[Array]:
    """Give the years of each part of an axis. Parts lie decades apart, as a past and a future slice do."""
    present = np.unique(axis.year)
    return np.split(present, np.flatnonzero(np.diff(present) > _BREAK_YEARS) + 1)


def moving_windows(axis: TimeAxis, length: int, stride: int) -> tuple[Window, ...]:
    """Centre `length` years on each block of `stride`. The first and last whole windows serve each part's ends."""
    counted, windows = _years(axis), []
    for part in unbroken_parts(axis):
        whole = np.intersect1d(part, counted)
        first, stop = (int(whole[0]), int(whole[-1]) + 1) if whole.size else (int(part[0]), int(part[-1]) + 1)
        kept: dict[int, list[int]] = {}
        for year in part.tolist():
            block = first + (max(year, first) - first) // stride * stride
            kept.setdefault(max(min(block - (length - stride) // 2, stop - length), first), []).append(year)
        for start, own in kept.items():
            years = range(min(start, own[0]), max(min(start + length, stop), own[-1] + 1))
            windows.append(Window(years, range(own[0], own[-1] + 1)))
    return tuple(windows)
