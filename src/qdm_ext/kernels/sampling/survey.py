"""One pass over a block, for all that the rules ask of whole series: their extremes, and their sums by month."""

from typing import Any, NamedTuple

import numpy as np

from qdm_ext.kernels.instructions import LANES, prefetch, survey_lanes
from qdm_ext.kernels.jit import Array, compiled


class Survey(NamedTuple):
    """The finite values of a block, as it is stored."""

    lowest: Array
    """(cells,), and inf for an empty cell."""
    highest: Array
    """(3, cells): the three largest values in falling order, or -inf."""
    counts: Array
    total: Array
    squares: Array
    """(labels, cells), as are `counts` and `total`."""


@compiled
def _in_lanes(like: Array, block: Any, stride: Any, starts: Array, label: Array, ends: Array, sums: Array) -> None:
    """Take eight cells of a time-first block at once, through each run of steps that have one label."""
    size, cells = like.itemsize, ends.shape[1] // LANES * LANES
    for run in range(starts.size - 1):
        first, steps = block + stride * starts[run], starts[run + 1] - starts[run]
        for c in range(0, cells, LANES):
            for t in range(steps if c * size % 64 == 0 else 0):  # Each step lies on another page.
                prefetch(first + stride * (steps + t) + c * size)
            own, known = np.int64(sums[0, label[starts[run]], c:].ctypes.data), np.int64(ends[0, c:].ctypes.data)
            survey_lanes(like, first + c * size, stride, steps, known, ends.strides[0], own, sums.strides[0])


@compiled
def _one_by_one(block: Array, first: int, starts: Array, label: Array, ends: Array, sums: Array) -> None:
    for c in range(first, block.shape[0]):
        low, third = ends[0, c], ends[3, c]
        for run in range(starts.size - 1):
            place = label[starts[run]]
            count, total, squares = sums[0, place, c], sums[1, place, c], sums[2, place, c]
            for t in range(starts[run], starts[run + 1]):
                value = block[c, np.uint64(t)]
                if value - value == 0:
                    count, total, squares = count + 1, total + np.float64(value), squares + np.float64(value) ** 2
                    low = min(low, value)
                    if value > third:
                        for k in range(1, 4):
                            ends[k, c], value = max(ends[k, c], value), min(ends[k, c], value)
                        third = ends[3, c]
            sums[0, place, c], sums[1, place, c], sums[2, place, c] = count, total, squares
        ends[0, c] = low


def survey(block: Array, label: Array, size: int) -> Survey:
    """Survey a block (cells, time) whose steps have a `label` (time,) under `size`. Sums run in time order."""
    ends, sums = np.full((4, len(block)), -np.inf, block.dtype), np.zeros((3, size, len(block)))
    ends[0], block, label = np.inf, block.view(), np.asarray(label, np.int32)
    block.flags.writeable = False  # One compiled form serves all callers.
    starts = np.flatnonzero(np.diff(label, prepend=-1, append=-1))
    done = len(block) // LANES * LANES * (block.strides[0] == block.itemsize)
    if done:
        _in_lanes(ends, np.int64(block.ctypes.data), np.int64(block.strides[1]), starts, label, ends, sums)
    if done < len(block):
        _one_by_one(block, done, starts, label, ends, sums)
    return Survey(ends[0], ends[1:], *sums)
