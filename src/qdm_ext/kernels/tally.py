"""Which guard or limit changed each value of a block, and how many values each one changed."""

from enum import IntEnum
from functools import cached_property

import numpy as np

from qdm_ext.kernels.jit import Array, compiled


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
