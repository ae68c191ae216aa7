"""The limits of a variable, and the record of which guard or limit changed each value."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from qdm_ext.kernels.jit import Array, compiled
from qdm_ext.kernels.survey import Survey

_FAR_SHARE = 0.01
"""The share of a cell's values that may lie outside a range before the cell counts as far outside."""


@dataclass(frozen=True)
class Limits:
    """The least and the most of a block, each (cells, 1) or (cells, time), and infinite where there is none."""

    low: Array
    high: Array

    @classmethod
    def none(cls, cells: int) -> "Limits":
        """Give no limits."""
        return cls(np.full((cells, 1), -np.inf), np.full((cells, 1), np.inf))

    def of(self, cells: slice | Array) -> "Limits":
        """Select cells."""
        return Limits(self.low[cells], self.high[cells])

    def exceeded(self, values: Array, at_any_step: bool = False) -> Array:
        """Tell which cells (cells,) of `values` (cells, n) have one outside its limits.

        With `at_any_step`, each value is held to the narrowest limits that its cell has at any time.
        """
        low = self.low
        high = self.high
        if at_any_step:
            low = low.max(axis=1, keepdims=True)
            high = high.min(axis=1, keepdims=True)
        is_outside = (values < low.astype(values.dtype)) | (values > high.astype(values.dtype))
        return np.asarray(is_outside.any(axis=1))

    def clip(self, scen: Array) -> None:
        """Hold `scen` (cells, time) within the limits, in place. NaN stays."""
        if np.isfinite(self.high).any():
            np.minimum(scen, self.high.astype(scen.dtype), out=scen)
        if np.isfinite(self.low).any():
            np.maximum(scen, self.low.astype(scen.dtype), out=scen)


def far_outside(block: Array, survey: Survey, low: float, high: float, any_value: bool) -> Array:
    """Tell which cells (cells,) of `block` (cells, time) have over 1 % of their values, or any, outside a range."""
    # Only the cells whose extremes are outside need to be read.
    is_suspect = (survey.lowest < low) | (survey.highest[0] > high)
    rows = block[is_suspect]
    valid = np.isfinite(rows)
    outside = (valid & ((rows < low) | (rows > high))).sum(axis=1)
    allowed = 0 if any_value else _FAR_SHARE * valid.sum(axis=1)

    is_far = np.zeros(is_suspect.shape, bool)
    is_far[is_suspect] = outside > allowed
    return is_far


@compiled
def bounded(x: Array, start: Array, change: Array, low: Array, high: Array) -> Array:
    """Give `x` the `change` of the quantile `start`, as a share of the room to the limit. All are (rows, n).

    If the quantile goes a third of the way to `low` or `high`, so does `x`. A quantile that is already at the limit,
    or past it, changes nothing.
    """
    out = np.empty_like(x)
    for r in range(x.shape[0]):
        for j in range(x.shape[1]):
            value = np.float64(x[r, j])
            quantile = start[r, j]
            step = change[r, j]
            lower = low[r, j]
            upper = high[r, j]
            # A model may overshoot a limit (humidity does). No room is then left, so the share stays from 0 to 1.
            if step < 0 and quantile > lower > -np.inf:
                room_left = max(quantile + step - lower, 0.0)
                value = lower + (value - lower) * room_left / (quantile - lower)
            elif step > 0 and quantile < upper < np.inf:
                room_left = max(upper - quantile - step, 0.0)
                value = upper - (upper - value) * room_left / (upper - quantile)
            else:
                is_at_limit = quantile <= lower if step < 0 else quantile >= upper
                if not is_at_limit:  # There is no limit on that side, or the change is NaN.
                    value += step
            out[r, j] = value
    return out


class Flag(IntEnum):
    """What changed a value. Where several did, it is the last. Files hold these numbers, so they never change."""

    NONE = 0
    RATIO_CAP = 1
    ARID_TAIL = 2
    WET_SHARE = 3
    CEILING = 4
    RECORD_LIMIT = 5
    UNDEFINED_RATIO = 6
    MAX_FACTOR = 7
    VALID_MIN = 8
    VALID_MAX = 9


@compiled
def _mark(before: Array, after: Array, edge: float, flag: int, flags: Array) -> None:
    """Set the `flags` where `before` and `after` differ, unless `after` is NaN or both are dry. All are (n,)."""
    dry_edge = after.dtype.type(edge)
    new_flag = np.int8(flag)
    for j in range(flags.size):
        stays_dry = (before[j] < dry_edge) & (after[j] < dry_edge)
        is_changed = (before[j] != after[j]) & (after[j] == after[j]) & ~stays_dry
        flags[j] += np.int8(is_changed) * (new_flag - flags[j])  # A branch would not be vectorised.


class Tally:
    """Which guard or limit changed each value of a block, and how many values each of them changed.

    Parameters
    ----------
    shape : tuple of int
        That of the block (cells, time).
    edge : float
        Values under it all become the same zero, so a change among them does not count.
    keeps_places : bool
        Whether the flags of each batch are put in `flags`. To count them alone is much cheaper.
    """

    def __init__(self, shape: tuple[int, ...], edge: float, keeps_places: bool) -> None:
        self.counts = np.zeros(len(Flag), np.int64)
        self._shape = shape
        self._edge = edge
        self._keeps_places = keeps_places
        self._batch_flags = np.empty(0, np.int8)
        self._used_in_batch: set[Flag] = set()

    @cached_property
    def flags(self) -> Array:
        """The flag of each value (cells, time). They take memory only once one is set or asked for."""
        return np.zeros(self._shape, np.int8)

    def mark(self, flag: Flag, before: Array, after: Array) -> None:
        """Flag what differs between two results (cells x groups, n) of the current batch."""
        if not self._used_in_batch:
            self._batch_flags = np.zeros(after.size, np.int8)
        self._used_in_batch.add(flag)
        before = np.ascontiguousarray(before, after.dtype)
        _mark(before.ravel(), after.ravel(), self._edge, int(flag), self._batch_flags)

    def end_batch(self, cells: slice, steps: Array) -> None:
        """Add the flags of the current batch, which had those `steps` (n,) of those cells."""
        for flag in self._used_in_batch:
            self.counts[flag] += np.count_nonzero(self._batch_flags == flag.value)
        if self._used_in_batch and self._keeps_places:
            flagged = np.flatnonzero(self._batch_flags)
            rows, columns = np.divmod(flagged, steps.size)
            self.flags[cells][rows, steps[columns]] = self._batch_flags[flagged]
        self._used_in_batch.clear()

    def mark_where(self, flag: Flag, changed: Array) -> None:
        """Flag the values that are `changed` (cells, time), in place of any earlier flag."""
        # This is np.nonzero(changed), but searched in the order of memory, which is faster.
        if changed.flags.c_contiguous:
            cells, steps = np.divmod(np.flatnonzero(changed), changed.shape[1])
        else:
            steps, cells = np.divmod(np.flatnonzero(changed.T), changed.shape[0])
        self.counts -= np.bincount(self.flags[cells, steps], minlength=len(Flag))
        self.counts[flag] += cells.size
        self.flags[cells, steps] = flag
