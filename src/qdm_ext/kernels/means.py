"""Means by calendar month, and the last correction that makes a mean change equal the model's."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, unsigned
from qdm_ext.kernels.survey import survey

_MONTHS = 12


def monthly_sums(block: Array, month: Array) -> tuple[Array, Array]:
    """Sum and count (cells, 12) the finite values of `block` (cells, time) by `month` (time,), in time order."""
    by_month = survey(block, month, _MONTHS)
    return by_month.total.T.copy(), by_month.counts.T.copy()


def covered(count: Array) -> Array:
    """Tell which months (cells, 12) have at least half as many values as the cell's fullest."""
    fullest = count.max(axis=1, keepdims=True)
    return np.asarray((2 * count >= fullest) & (count > 0))


def weighted_mean(means: Array, weights: Array) -> Array:
    """Average `means` (cells, 12) over the months that have a weight."""
    with np.errstate(invalid="ignore"):
        total = np.where(weights > 0, means * weights, 0.0).sum(axis=1)
        return np.asarray(total / weights.sum(axis=1))


@compiled
def by_label(values: Array, label: Array, size: int) -> tuple[Array, Array, Array]:
    """Give the sum, the count and the largest (cells, size) of the valid `values` (cells, time) of each `label`."""
    total = np.zeros((len(values), size))
    count = np.zeros((len(values), size))
    largest = np.full((len(values), size), -np.inf)
    for c in range(len(values)):
        for t in range(values.shape[1]):
            if values[c, t] == values[c, t]:
                k = unsigned(label[t])
                total[c, k] += values[c, t]
                count[c, k] += 1
                largest[c, k] = max(largest[c, k], values[c, t])
    return total, count, largest


@compiled
def match_mean(scen: Array, mean: Array, multiply: bool, edge: float) -> None:
    """Offset or scale `scen` (cells, time) in place, so that it has that `mean` (cells,).

    With `edge` zero or more, dry days stay dry, and days that the correction would take under `edge` become dry.
    """
    has_dry_days = edge >= 0
    for c in range(scen.shape[0]):
        row = scen[c].astype(np.float64)
        target_total = 0.0
        for t in range(row.size):
            target_total += mean[c] if row[t] == row[t] else 0.0

        # Each day that becomes dry changes the correction that the others need. So repeat until none does.
        scale = 1.0
        shift = 0.0
        is_settled = False
        while not is_settled:
            total = 0.0
            movable = 0
            for t in range(row.size):
                if row[t] == row[t] and (edge < 0 or row[t] > 0):
                    total += row[t]
                    movable += 1
            if multiply:
                scale = target_total / total if total != 0 else 1.0
            else:
                shift = (target_total - total) / movable if movable else 0.0

            is_settled = True
            if has_dry_days:
                for t in range(row.size):
                    if row[t] > 0 and row[t] * scale + shift < edge:
                        row[t] = 0.0
                        is_settled = False

        for t in range(row.size):
            is_dry = has_dry_days and row[t] == 0
            scen[c, t] = row[t] if is_dry else row[t] * scale + shift
