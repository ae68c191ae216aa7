"""A smooth climatology of the year."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled
from qdm_ext.kernels.scores import by_label

SLOTS = 120
"""The parts of the year that a climatology has."""
_REACH = 2.0  # Months.


def smooth_climatology(series: Array, month: Array, width: float) -> Array:
    """Average `series` (cells, time) around each slot, with Gaussian weights of a `width` in months on each `month`.

    It is NaN where a cell has no value within two months.
    """
    apart = np.abs(((np.arange(SLOTS)[:, None] + 0.5) * 12 / SLOTS - np.arange(0.5, 12) + 6) % 12 - 6)
    total, count, _ = by_label(series, month, 12)
    return _weighted(total, count, np.exp(-0.5 * (apart / width) ** 2) * (apart < _REACH))


@compiled
def _weighted(total: Array, count: Array, weights: Array) -> Array:
    out = np.empty((len(total), len(weights)))
    for c in range(len(total)):
        for slot in range(len(weights)):
            above = below = 0.0
            for month in range(12):
                above += weights[slot, month] * total[c, month]
                below += weights[slot, month] * count[c, month]
            out[c, slot] = above / below
    return out
