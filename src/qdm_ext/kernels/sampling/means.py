"""Means by calendar month, and the last correction that makes a mean change equal the model's."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled


@compiled
def _sums(block: Array, label: Array, by_value: bool, total: Array, weight: Array) -> None:
    cells, steps = block.shape
    if abs(block.strides[0]) < abs(block.strides[1]):
        row = np.empty(cells, block.dtype)  # A copy that is known to be contiguous, so that the sums are vectorised.
        for t in range(steps):
            sums, weights = total[label[t]], weight[label[t]]
            for c in range(cells):
                row[c] = block[c, t]
            for c in range(cells):
                value = np.float64(row[c]) if row[c] - row[c] == 0 else 0.0
                own = max(value, 0.0) if by_value else np.float64(row[c] - row[c] == 0)
                sums[c] += own * value
                weights[c] += own
    else:
        for c in range(cells):
            place, part, size = label[0], 0.0, 0.0  # Steps of one label mostly follow one another.
            for t in range(steps):
                if label[t] != place:
                    total[place, c], weight[place, c] = part, size
                    place = label[t]
                    part, size = total[place, c], weight[place, c]
                finite = block[c, t] - block[c, t] == 0
                value = np.float64(block[c, t]) if finite else 0.0
                own = max(value, 0.0) if by_value else np.float64(finite)
                part, size = part + own * value, size + own
            total[place, c], weight[place, c] = part, size


def sums_by_label(block: Array, label: Array, size: int, by_value: bool = False) -> tuple[Array, Array]:
    """Sum and count (cells, size) the finite values of `block` (cells, time) by `label` (time,), in time order.

    `by_value`, each positive value counts with itself as its weight.
    """
    total, weight = np.zeros((2, size, len(block)))
    block = block.view()
    block.flags.writeable = False  # One compiled form serves all callers.
    _sums(block, label, by_value, total, weight)
    return total.T, weight.T


def monthly_sums(block: Array, month: Array) -> tuple[Array, Array]:
    """As `sums_by_label`, by calendar month."""
    total, count = sums_by_label(block, month, 12)
    return total.copy(), count.copy()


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
