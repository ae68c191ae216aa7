"""The model's change, from H to S, given to an observed value o. Each rule keeps o' = S where o = H."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled

_MOST_RATIO = 100.0
_ADDITIVE_FROM = 9.0


@compiled
def mixed(observed: Array, past: Array, future: Array) -> Array:
    """Take the ratio where the model is not too low, and ever more of the difference where it is. All are (rows, n)."""
    out = np.empty(observed.shape)
    for r in range(observed.shape[0]):
        for k in range(observed.shape[1]):
            o, h, s = observed[r, k], past[r, k], future[r, k]
            weight = 1.0 if o <= h else 0.0
            if h < o < _ADDITIVE_FROM * h:
                weight = (1 + np.cos(np.pi * (o / h - 1) / (_ADDITIVE_FROM - 1))) / 2
            factor = min(max(s / h, 1 / _MOST_RATIO), _MOST_RATIO) if h != 0 else 1.0
            out[r, k] = weight * o * factor + (1 - weight) * (o + (s - h))
    return out


def bounded(observed: Array, past: Array, future: Array, low: float, high: float) -> Array:
    """Take a share of the room where the model moves towards a limit to which the observations are nearer."""
    down = low + (observed - low) * (future - low) / (past - low)
    up = high - (high - observed) * (high - future) / (high - past)
    found = np.where((past < observed) & (future >= past), up, observed + (future - past))
    return np.clip(np.where((past > observed) & (future <= past), down, found), low, high)
