"""Apply a straight line for each cell and group to a block as it lies, with no rows in between."""

import numpy as np

from qdm_ext.kernels.instructions import CACHE_LINE, anew, placed, prefetch, values_at
from qdm_ext.kernels.jit import Array, compiled

_AHEAD = 4


@compiled
def _along_steps(
    source: int, source_stride: int, target: int, target_stride: int, steps: Array,
    scale: float, offset: float, intercept: Array, slope: Array, ends: Array,
) -> None:  # fmt: skip
    low, high, cells, real = ends[0], ends[1], slope.size, ends.dtype.type
    for k in range(steps.size):
        later = steps[min(k + _AHEAD, steps.size - 1)]
        for line in range(0, cells * ends.itemsize + CACHE_LINE, CACHE_LINE):
            prefetch(source + source_stride * later + line)
            prefetch(target + target_stride * later + line)
        x = values_at(ends, source + source_stride * steps[k], cells)
        out = values_at(ends, target + target_stride * steps[k], cells)
        if scale != 1 or offset != 0:
            for c in range(cells):
                out[c] = intercept[c] + real(x[c] * scale + offset) * slope[c] + (x[c] - x[c])
        else:
            for c in range(cells):
                out[c] = intercept[c] + (x[c] + (x[c] - x[c])) * slope[c]  # An infinity becomes NaN.
        for c in range(cells):
            value, least, most = out[c], anew(low[c]), anew(high[c])
            low[c], high[c] = value if value < least else least, value if value > most else most


def apply_lines(block: Array, groups: Array, scale: float, offset: float, lines: Array, out: Array) -> Array:
    """Fill `out` from `block` (cells, time), both with time first in memory, and give its extremes (2, cells).

    `groups` (groups, n) has the steps, padded with -1, and `lines` (2, groups, cells) the intercepts and slopes.
    """
    ends, where = np.full((2, len(block)), np.inf, out.dtype), (*placed(block)[::2], *placed(out)[::2])
    ends[1] = -np.inf
    for steps, intercept, slope in zip(groups, *np.ascontiguousarray(lines), strict=True):
        _along_steps(*where, steps[steps >= 0].astype(np.int64), float(scale), float(offset), intercept, slope, ends)
    return np.where(ends[0] <= ends[1], ends, np.nan)
