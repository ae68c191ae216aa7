"""Means over whole series, and the last correction that makes a mean change equal the model's."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled


@compiled
def series_mean(block: Array) -> Array:
    """Give the mean (cells,) of the finite values of `block` (cells, time), summed in time order in any layout."""
    cells, steps = block.shape
    total, count = np.zeros(cells), np.zeros(cells)
    if abs(block.strides[0]) < abs(block.strides[1]):
        for t in range(steps):
            for c in range(cells):
                finite = block[c, t] - block[c, t] == 0
                total[c] += block[c, t] if finite else 0.0
                count[c] += finite
    else:
        for c in range(cells):
            for t in range(steps):
                if np.isfinite(block[c, t]):
                    total[c] += block[c, t]
                    count[c] += 1
    return total / count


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
