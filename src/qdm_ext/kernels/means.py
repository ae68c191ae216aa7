"""Means by calendar month, and the last correction that makes a mean change equal the model's."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled
from qdm_ext.kernels.survey import survey


def monthly_sums(block: Array, month: Array) -> tuple[Array, Array]:
    """Sum and count (cells, 12) the finite values of `block` (cells, time) by `month` (time,), in time order."""
    found = survey(block, month, 12)
    return found.total.T.copy(), found.counts.T.copy()


def covered(count: Array) -> Array:
    """Tell which months (cells, 12) have at least half as many values as the cell's fullest."""
    return np.asarray((2 * count >= count.max(axis=1, keepdims=True)) & (count > 0))


def weighted_mean(means: Array, weights: Array) -> Array:
    """Average `means` (cells, 12) over the months that have a weight."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(weights > 0, means * weights, 0.0).sum(axis=1) / weights.sum(axis=1))


@compiled
def match_mean(scen: Array, mean: Array, multiply: bool, edge: float) -> None:
    """Offset or scale `scen` (cells, time) in place, so that it has that `mean` (cells,).

    With `edge` zero or more, dry days stay dry, and days that the correction would take under `edge` become dry.
    """
    for c in range(scen.shape[0]):
        row = scen[c].astype(np.float64)
        target = 0.0
        for t in range(row.size):
            target += mean[c] if row[t] == row[t] else 0.0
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


@compiled
def by_label(values: Array, label: Array, size: int) -> tuple[Array, Array, Array]:
    """Give the sum, the count and the largest (cells, size) of the valid `values` (cells, time) of each `label`."""
    total, count = np.zeros((len(values), size)), np.zeros((len(values), size))
    top = np.full((len(values), size), -np.inf)
    for c in range(len(values)):
        for t in range(values.shape[1]):
            if values[c, t] == values[c, t]:
                k = np.uint64(label[t])
                total[c, k] += values[c, t]
                count[c, k] += 1
                top[c, k] = max(top[c, k], values[c, t])
    return total, count, top
