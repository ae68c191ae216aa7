"""Means by calendar month, and the last correction that makes a mean change equal the model's."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled


@compiled
def monthly_sums(block: Array, month: Array) -> tuple[Array, Array]:
    """Sum and count (cells, 12) the finite values of `block` (cells, time) by `month` (time,), in time order."""
    cells, steps = block.shape
    total, count = np.zeros((12, cells)), np.zeros((12, cells))
    if abs(block.strides[0]) < abs(block.strides[1]):
        for t in range(steps):
            sums, counts = total[month[t]], count[month[t]]
            for c in range(cells):
                finite = block[c, t] - block[c, t] == 0
                sums[c] += block[c, t] if finite else 0.0
                counts[c] += finite
    else:
        for c in range(cells):
            for t in range(steps):
                if np.isfinite(block[c, t]):
                    total[month[t], c] += block[c, t]
                    count[month[t], c] += 1
    return total.T.copy(), count.T.copy()


def covered(count: Array) -> Array:
    """Tell which months (cells, 12) have at least half as many values as the cell's fullest."""
    return np.asarray((2 * count >= count.max(axis=1, keepdims=True)) & (count > 0))


def weighted_mean(means: Array, weights: Array) -> Array:
    """Average `means` (cells, 12) over the months that have a weight."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(weights > 0, means * weights, 0.0).sum(axis=1) / weights.sum(axis=1))


@compiled
def match_mean(obs: Array, scen: Array, change: Array, multiply: bool, edge: float) -> None:
    """Offset or scale `scen` (cells, time) in place, so that its mean is that of `obs` after `change` (cells,).

    With `edge` zero or more, dry days stay dry, and days that the correction would take under `edge` become dry.
    """
    for c in range(scen.shape[0]):
        row = scen[c].astype(np.float64)
        target = 0.0
        for t in range(row.size):
            if row[t] == row[t]:
                target += obs[c, t] * change[c] if multiply else obs[c, t] + change[c]
        scale, shift, settled = 1.0, 0.0, False
        while not settled:
            total, movable = 0.0, 0
            for t in range(row.size):
                if row[t] == row[t] and (edge < 0 or row[t] > 0):
                    total += row[t]
                    movable += 1
            if multiply:
                scale = target / total if total != 0 else 1.0
            else:
                shift = (target - total) / movable if movable else 0.0
            settled = True
            for t in range(row.size if edge >= 0 else 0):
                if row[t] > 0 and row[t] * scale + shift < edge:
                    row[t], settled = 0.0, False
        for t in range(row.size):
            scen[c, t] = row[t] if edge >= 0 and row[t] == 0 else row[t] * scale + shift
