"""The limits of a variable: holding results within them, and finding data that are far outside.

Which guard or limit changed each value of a block, and how many values each one changed.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from qdm_ext.kernels.jit import Array, compiled
from qdm_ext.kernels.survey import Survey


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
    """Set the `flags` where `before` and `after` differ. All are (n,)."""
    level, mark = after.dtype.type(edge), np.int8(flag)
    for j in range(flags.size):
        changed = (before[j] != after[j]) & (after[j] == after[j]) & ~((before[j] < level) & (after[j] < level))
        flags[j] += np.int8(changed) * (mark - flags[j])  # A branch would not be vectorised.


class Tally:
    """The `flags` (cells, time) of a block, and the `counts` of each. Values under `edge` all become the same zero.

    The flags of a batch are put in their places only if the tally `keeps_places`, since counting is much cheaper.
    """

    def __init__(self, shape: tuple[int, ...], edge: float, keeps_places: bool) -> None:
        self._shape, self.counts = shape, np.zeros(len(Flag), np.int64)
        self._edge, self._keeps_places = edge, keeps_places
        self._batch, self._used = np.empty(0, np.int8), set[Flag]()

    @cached_property
    def flags(self) -> Array:
        """They take memory only once one is set or asked for."""
        return np.zeros(self._shape, np.int8)

    def mark(self, flag: Flag, before: Array, after: Array) -> None:
        """Flag what differs between two results (cells x groups, n) of the batch at hand."""
        self._batch = self._batch if self._used else np.zeros(after.size, np.int8)
        self._used.add(flag)
        _mark(np.ascontiguousarray(before, after.dtype).ravel(), after.ravel(), self._edge, int(flag), self._batch)

    def end_batch(self, cells: slice, steps: Array) -> None:
        """Take in the flags of the batch, which had those `steps` (n,) of those cells."""
        for flag in self._used:
            self.counts[flag] += np.count_nonzero(self._batch == flag.value)
        if self._used and self._keeps_places:
            rows, columns = np.divmod(flagged := np.flatnonzero(self._batch), steps.size)
            self.flags[cells][rows, steps[columns]] = self._batch[flagged]
        self._used.clear()

    def mark_where(self, flag: Flag, changed: Array) -> None:
        """Flag the values that are `changed` (cells, time)."""
        if changed.flags.c_contiguous:
            where = np.divmod(np.flatnonzero(changed), changed.shape[1])
        else:
            where = np.divmod(np.flatnonzero(changed.T), len(changed))[::-1]
        self.counts -= np.bincount(self.flags[where], minlength=len(Flag))
        self.counts[flag] += where[0].size
        self.flags[where] = flag


_FAR_SHARE = 0.01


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
        """Tell which cells (cells,) of `values` (cells, n) have one outside its limits, or those of any step."""
        low, high = (
            (self.low.max(axis=1)[:, None], self.high.min(axis=1)[:, None]) if at_any_step else (self.low, self.high)
        )
        return np.asarray(((values < low.astype(values.dtype)) | (values > high.astype(values.dtype))).any(axis=1))

    def clip(self, scen: Array) -> None:
        """Hold `scen` (cells, time) within the limits, in place. NaN stays."""
        for limit, inward in ((self.high, np.minimum), (self.low, np.maximum)):
            if np.isfinite(limit).any():
                inward(scen, limit.astype(scen.dtype), out=scen)


def far_outside(block: Array, known: Survey, low: float, high: float, any_value: bool) -> Array:
    """Tell which cells (cells,) of `block` (cells, time) have over 1 % of their values, or any, outside a range."""
    found = (known.lowest < low) | (known.highest[0] > high)
    rows = block[found]
    valid = np.isfinite(rows)
    outside = (valid & ((rows < low) | (rows > high))).sum(axis=1)
    found[found] = outside > (0 if any_value else _FAR_SHARE * valid.sum(axis=1))
    return np.asarray(found)


@compiled
def bounded(x: Array, start: Array, change: Array, low: Array, high: Array) -> Array:
    """Give `x` the `change` of the quantile `start`, as a share of the room to the limit. All are (rows, n)."""
    out = np.empty_like(x)
    for r in range(x.shape[0]):
        for j in range(x.shape[1]):
            value, u, step, a, b = np.float64(x[r, j]), start[r, j], change[r, j], low[r, j], high[r, j]
            # A model may overshoot a limit (humidity does). The shares then stay between 0 and 1.
            if step < 0 and u > a > -np.inf:
                value = a + (value - a) * max(u + step - a, 0.0) / (u - a)
            elif step > 0 and u < b < np.inf:
                value = b - (b - value) * max(b - u - step, 0.0) / (b - u)
            elif not (u <= a if step < 0 else u >= b):  # There is no limit on that side, or the change is NaN.
                value += step
            out[r, j] = value
    return out
