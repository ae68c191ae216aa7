"""The trend of a series: how it is estimated, removed from the values, and restored."""

from dataclasses import dataclass

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, unsigned

_FEWEST_POINTS = 3
"""The points with a weight that a curve needs."""


@compiled
def smoothed(values: Array, weights: Array, stiffness: float) -> Array:
    """Give the curves z (rows, n) with the least sum of w (y - z)² + stiffness × (second differences of z)².

    That is Whittaker's smoother of the `values` y (rows, n), with `weights` w (rows, n) that are scaled so that the
    positive ones average 1. It keeps a straight line as it is, up to its ends. A row with under three weights gets
    its mean.

    The curve solves (W + stiffness × D'D) z = W y, where D takes second differences. That matrix has five diagonals.
    It is factored as L P L', where P is diagonal, and L has ones on its diagonal and two diagonals under that.
    """
    n = values.shape[1]
    out = np.empty(values.shape)
    # Point k is at index k + 2 of these, so that the ends need no special case.
    pivot = np.ones(n + 2)
    lower1 = np.zeros(n + 2)
    lower2 = np.zeros(n + 2)
    solution = np.zeros(n + 4)

    for r in range(values.shape[0]):
        total_weight = 0.0
        weighted_sum = 0.0
        points = 0
        for k in range(n):
            if weights[r, k] > 0:
                total_weight += weights[r, k]
                weighted_sum += weights[r, k] * values[r, k]
                points += 1
        mean = weighted_sum / total_weight if points else np.nan
        if points < _FEWEST_POINTS:
            for k in range(n):
                out[r, k] = mean
            continue

        # Factor the matrix, and solve with L, for the anomalies from the mean.
        for k in range(n):
            i = k + 2
            weight = weights[r, k] * points / total_weight
            # Whether a second difference (1, -2, 1) starts, is centred, or ends at this point.
            starts = int(k + 2 < n)
            centred = int(0 < k < n - 1)
            ends = int(k > 1)
            diagonal = weight + stiffness * (starts + 4 * centred + ends)
            off_diagonal = -2 * stiffness * (starts + centred)

            pivot[i] = diagonal - lower1[i - 1] ** 2 * pivot[i - 1] - lower2[i - 2] ** 2 * pivot[i - 2]
            lower1[i] = (off_diagonal - lower1[i - 1] * lower2[i - 1] * pivot[i - 1]) / pivot[i]
            lower2[i] = stiffness * starts / pivot[i]
            right_side = weight * (values[r, k] - mean) if weight > 0 else 0.0
            solution[i] = right_side - lower1[i - 1] * solution[i - 1] - lower2[i - 2] * solution[i - 2]

        # Solve with P L', backwards.
        for i in range(n + 1, 1, -1):
            solution[i] = solution[i] / pivot[i] - lower1[i] * solution[i + 1] - lower2[i] * solution[i + 2]
            out[r, i - 2] = mean + solution[i]
    return out


@compiled
def _move(
    values: Array,
    table: Array,
    slot: Array,
    beside: Array,
    share: Array,
    restore: bool,
    multiply: bool,
    low: float,
    high: float,
) -> None:
    """Remove a trend from `values` (cells, n) in place, or `restore` it. The other arguments are those of `Trend`."""
    # Constants have the type of the values, so that float32 is not widened.
    as_value = values.dtype.type
    lower = as_value(low)
    upper = as_value(high)
    sign = as_value(1 if restore else -1)
    # The shares of the room to a limit that a step may take, towards it and away from it. Restoring undoes removing:
    # a room that was halved may double, and one that grew by half may lose a third.
    towards = as_value(1 / 3 if restore else 0.5)
    away = as_value(1 if restore else 0.5)

    trend = np.empty(values.shape[1], values.dtype)
    interpolates = share.any()
    for c in range(values.shape[0]):
        row = values[c]
        monthly = table[c]
        for j in range(row.size):
            trend[j] = monthly[unsigned(slot[j])]
        if interpolates:
            for j in range(row.size):
                trend[j] += share[j] * (monthly[unsigned(beside[j])] - trend[j])

        if multiply:
            for j in range(row.size):
                room = row[j] - lower
                moved = lower + (room * trend[j] if restore else room / trend[j])
                row[j] = moved if row[j] > lower else row[j]
        else:
            for j in range(row.size):
                room_below = row[j] - lower
                room_above = upper - row[j]
                most_down = min(towards * room_below, away * room_above)
                most_up = min(towards * room_above, away * room_below)
                step = min(max(sign * trend[j], -most_down), most_up)
                row[j] += step if min(room_below, room_above) > 0 else 0


@dataclass(frozen=True, eq=False)
class Trend:
    """How far each month of each year lies from the mean of its window, as a difference or a ratio.

    A value at a limit stays there, and one near it moves by at most half its room. So wet days stay wet.
    """

    table: Array
    """(cells, years x 12)."""
    slot: Array
    """(time,): the column of each step's month in the table."""
    beside: Array
    """(time,): the column of the nearest other month."""
    share: Array
    """(time,): the weight of that other month."""
    multiply: bool
    """Whether the table holds ratios."""
    low: float
    high: float
    """With `low`, the limits of the values."""

    def move(self, values: Array, cells: slice, steps: Array, restore: bool) -> None:
        """Remove it from the `values` (cells x groups, n) of `steps` (groups, n), or `restore` it, in place."""
        steps = steps.ravel()
        table = self.table[cells]
        _move(
            values.reshape(len(table), -1),
            table,
            slot=self.slot[steps],
            beside=self.beside[steps],
            share=self.share[steps],
            restore=restore,
            multiply=self.multiply,
            low=self.low,
            high=self.high,
        )
