"""The limits of a variable: holding results within them, and finding data that are far outside."""

from dataclasses import dataclass

import numpy as np

from qdm_ext.kernels.jit import Array, compiled

_FAR_SHARE = 0.01
_FAR_RATIO, _FAR_SPAN = 4.0, 0.25


@dataclass(frozen=True)
class Limits:
    """The least and the most of a block, each (cells, 1) or (cells, time), and infinite where there is none."""

    low: Array
    high: Array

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


def far_outside(block: Array, low: float, high: float, any_value: bool) -> Array:
    """Tell which cells (cells,) of `block` (cells, time) have over 1 % of their values, or any, outside a range."""
    found = np.fmin.reduce(block, axis=1) < low
    if high < np.inf:
        found |= np.fmax.reduce(block, axis=1) > high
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


@compiled
def hold_to_record(scen: Array, highest: Array, sim: Array, observed: Array, modelled: Array, write: bool) -> bool:
    """Keep `scen` (rows, n), up to `highest` (rows,), near the `observed` record unless `sim` breaks the `modelled`.

    The limit rises with the model's own value, to twice the record at its record, so that nothing piles up on it.
    Tell whether any value is over it. Nothing is changed without `write`.
    """
    over = False
    for r in range(scen.shape[0]):
        row, record = scen[r], observed[r]
        for j in range(row.size if highest[r] > record > 0 else 0):
            if row[j] > record:
                share = sim[r, j] / modelled[r]
                most = record * max(1 + share, 2 * share, 1.0)
                over |= row[j] > most
                row[j] = min(row[j], most) if write else row[j]
    return over


def far_beyond(scen: Array, first: Array, past: Array, second: Array, from_zero: bool, least_margin: float) -> Array:
    """Tell in which cells (cells,) the extremes of `scen` (2, cells) lie far outside those of three inputs.

    `first` and `second` are the observations and the future, in either order: both roles give the same change.
    """
    with np.errstate(all="ignore"):
        expected = np.array([first, past, second, first + second - past])
        low, high = np.fmin.reduce(expected[:, 0]), np.fmax.reduce(expected[:, 1])
        if from_zero:
            return np.asarray(scen[1] > _FAR_RATIO * np.maximum(high, least_margin))
        margin = np.maximum(_FAR_SPAN * (high - low), least_margin) + 1e-4 * np.abs(high)
        return np.asarray((scen[0] < low - margin) | (scen[1] > high + margin))
