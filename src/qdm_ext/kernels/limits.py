"""The limits of a variable: holding results within them, and finding data that are far outside."""

from dataclasses import dataclass

import numpy as np

from qdm_ext.kernels.jit import Array, compiled
from qdm_ext.kernels.sampling.survey import Survey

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
