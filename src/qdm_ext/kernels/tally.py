"""Which guard or limit changed each value of a block, and how many values each one changed."""

from enum import IntEnum

import numpy as np

from qdm_ext.kernels.jit import Array, compiled

_u = np.uint64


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
def _mark(before: Array, after: Array, edge: float, flag: int, steps: Array, flags: Array, counts: Array) -> None:
    """Flag where `before` and `after` (cells x groups, n) differ. Row r has the `steps[r % groups]` of `flags`."""
    changed, level = np.zeros(-(-before.shape[1] // 8) * 8, np.uint8), after.dtype.type(edge)
    words = changed.view(np.uint64)
    for r in range(before.shape[0]):
        old, new, own, line = before[r], after[r], steps[r % len(steps)], flags[r // len(steps)]
        for j in range(old.size):
            changed[j] = (old[j] != new[j]) & (new[j] == new[j]) & ~((old[j] < level) & (new[j] < level))
        for w in range(words.size):  # Few values change, so eight are passed over at a time.
            for j in range(8 * w, 8 * w + 8 if words[w] else 0):
                if changed[_u(j)] and own[_u(j)] >= 0:
                    step = _u(own[_u(j)])
                    counts[line[step]] -= 1
                    counts[flag] += 1
                    line[step] = flag


class Tally:
    """The `flags` (cells, time) of a block, and the `counts` of each. Values under `edge` all become the same zero."""

    def __init__(self, shape: tuple[int, ...], edge: float) -> None:
        self.flags, self.counts, self._edge = np.zeros(shape, np.int8), np.zeros(len(Flag), np.int64), edge

    def mark(self, flag: Flag, before: Array, after: Array, cells: slice, steps: Array) -> None:
        """Flag what differs between two results (cells x groups, n) for the `steps` (groups, n) of those cells."""
        before, after = (np.ascontiguousarray(values, after.dtype) for values in (before, after))
        _mark(before, after, self._edge, int(flag), np.ascontiguousarray(steps), self.flags[cells], self.counts)

    def mark_where(self, flag: Flag, changed: Array) -> None:
        """Flag the values that are `changed` (cells, time)."""
        if changed.flags.c_contiguous:
            where = np.divmod(np.flatnonzero(changed), changed.shape[1])
        else:
            where = np.divmod(np.flatnonzero(changed.T), len(changed))[::-1]
        self.counts -= np.bincount(self.flags[where], minlength=len(Flag))
        self.counts[flag] += where[0].size
        self.flags[where] = flag
