"""The slow change of a series: how it is found, taken out of values, and put back."""

from dataclasses import dataclass

import numpy as np

from qdm_ext.kernels.jit import Array, compiled

_u = np.uint64


@compiled
def smoothed(values: Array, weights: Array, stiffness: float) -> Array:
    """Give the curves z (rows, n) with the least sum of w (y - z)² + stiffness × (second differences of z)².

    That is Whittaker's smoother. It keeps a straight line as it is, up to its ends. A row with under three weights
    gets its mean.
    """
    n, out = values.shape[1], np.empty(values.shape)
    pivot, first, second = np.ones(n + 2), np.zeros(n + 2), np.zeros(n + 2)  # L D L', after two spare places.
    work = np.zeros(n + 4)
    for r in range(values.shape[0]):
        total, mean, known = 0.0, 0.0, 0
        for k in range(n):
            if weights[r, k] > 0:
                total, mean, known = total + weights[r, k], mean + weights[r, k] * values[r, k], known + 1
        mean = mean / total if known else np.nan
        for k in range(n if known > 2 else 0):
            starts, centres, ends = k + 2 < n, 0 < k < n - 1, k > 1  # The differences that have this place.
            i, weight = k + 2, weights[r, k] * known / total
            diagonal = weight + stiffness * (int(starts) + 4 * int(centres) + int(ends))
            pivot[i] = diagonal - first[i - 1] ** 2 * pivot[i - 1] - second[i - 2] ** 2 * pivot[i - 2]
            beside = -2 * stiffness * (int(starts) + int(centres))
            first[i] = (beside - first[i - 1] * second[i - 1] * pivot[i - 1]) / pivot[i]
            second[i] = stiffness * int(starts) / pivot[i]
            given = weight * (values[r, k] - mean) if weight > 0 else 0.0
            work[i] = given - first[i - 1] * work[i - 1] - second[i - 2] * work[i - 2]
        for i in range(n + 1, 1, -1):
            work[i] = work[i] / pivot[i] - first[i] * work[i + 1] - second[i] * work[i + 2] if known > 2 else 0.0
            out[r, i - 2] = mean + work[i]
    return out


@compiled
def _move(
    values: Array, table: Array, slot: Array, beside: Array, share: Array,
    restore: bool, multiply: bool, low: float, high: float,
) -> None:  # fmt: skip
    """Move `values` (cells, n) by `table` (cells, slots), read `share` (n,) of the way from `slot` to `beside`."""
    change, blends = np.empty(values.shape[1], values.dtype), share.any()
    floor, top, sign = values.dtype.type(low), values.dtype.type(high), values.dtype.type(1 if restore else -1)
    # The shares of the room to a limit that a step may take, towards it and away. The way back undoes the way there.
    towards, away = values.dtype.type(1 / 3 if restore else 0.5), values.dtype.type(1 if restore else 0.5)
    for c in range(values.shape[0]):
        row, own = values[c], table[c]
        for j in range(row.size):
            change[j] = own[_u(slot[j])]
        for j in range(row.size if blends else 0):
            change[j] += share[j] * (own[_u(beside[j])] - change[j])
        if multiply:
            for j in range(row.size):
                moved = floor + ((row[j] - floor) * change[j] if restore else (row[j] - floor) / change[j])
                row[j] = moved if row[j] > floor else row[j]
        else:
            for j in range(row.size):
                under, over = row[j] - floor, top - row[j]
                step = min(max(sign * change[j], -min(towards * under, away * over)), min(towards * over, away * under))
                row[j] += step if min(under, over) > 0 else 0


@dataclass(frozen=True, eq=False)
class Trend:
    """How far each month of each year lies from the mean of its window, as a difference or a ratio.

    A value at a limit stays there, and one near it moves by at most half its room. So wet days stay wet.
    """

    table: Array
    """(cells, years x 12)."""
    slot: Array
    """(time,): the place of each step in the table."""
    beside: Array
    share: Array
    """(time,): the nearest other month, and its weight."""
    multiply: bool
    low: float
    high: float

    def move(self, values: Array, cells: slice, steps: Array, restore: bool) -> None:
        """Take it out of the `values` (cells x groups, n) of `steps` (groups, n), or `restore` it, in place."""
        steps, table = steps.ravel(), self.table[cells]
        places = self.slot[steps], self.beside[steps], self.share[steps]
        _move(values.reshape(len(table), -1), table, *places, restore, self.multiply, self.low, self.high)
