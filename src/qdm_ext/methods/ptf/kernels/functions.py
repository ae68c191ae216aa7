"""The transfer functions of Gudmundsson et al. (2012), and the quantile pairs that they are fitted to."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled
from qdm_ext.kernels.quantiles import median_unbiased

PARAMETERS = {
    "scale": ("b",),
    "linear": ("a", "b"),
    "power": ("b", "c"),
    "power.x0": ("b", "c", "x0"),
    "expasympt": ("a", "b", "tau"),
    "expasympt.x0": ("a", "b", "x0", "tau"),
}

# Compiled code knows a function by its place in `PARAMETERS`.
SCALE, LINEAR, POWER, POWER_X0, EXPASYMPT, EXPASYMPT_X0 = range(len(PARAMETERS))

# It holds the parameters of any function in four slots, with zero for those that the function lacks. The shape is `c`
# or `tau`. A fit has its cost in a fifth slot.
SLOT_COUNT = 4
A, B, SHAPE, X0, COST = range(SLOT_COUNT + 1)
SLOTS = {"a": A, "b": B, "c": SHAPE, "tau": SHAPE, "x0": X0}

LARGEST_EXPONENT = 50.0
"""Keeps exp((x0 - x) / tau) finite far under x0."""


def code_of(transfun: str) -> int:
    """Give the number by which compiled code knows a function."""
    return list(PARAMETERS).index(transfun)


@compiled
def quantile_pairs(
    ref: Array, ref_count: Array, hist: Array, hist_count: Array, nodes: Array, has_dry_days: bool
) -> tuple[Array, Array, Array]:
    """Give the model's quantiles x and the observed quantiles y (rows, pairs), and how many (rows,) are kept.

    `ref` and `hist` (rows, n) are sorted, with `ref_count` and `hist_count` (rows,) values. With no `nodes`, the pairs
    are the samples themselves, or as many even quantiles as the shorter one has values. With dry days, only the pairs
    whose observed value is wet are kept.
    """
    rows = ref.shape[0]
    most_pairs = nodes.size or min(ref.shape[1], hist.shape[1])
    x = np.full((rows, most_pairs), np.nan)
    y = np.full((rows, most_pairs), np.nan)
    count = np.zeros(rows, np.int64)
    for r in range(rows):
        ref_row = ref[r, : ref_count[r]]
        hist_row = hist[r, : hist_count[r]]
        shorter = min(ref_row.size, hist_row.size)
        if shorter < 2:
            continue

        if nodes.size or ref_row.size != hist_row.size:
            p = nodes
            if not nodes.size:
                p = np.arange(shorter) / (shorter - 1)
            hist_q = median_unbiased(hist_row, p)
            ref_q = median_unbiased(ref_row, p)
        else:
            hist_q = hist_row.astype(np.float64)
            ref_q = ref_row.astype(np.float64)

        for k in range(ref_q.size):
            if ref_q[k] > 0 or not has_dry_days:
                x[r, count[r]] = hist_q[k]
                y[r, count[r]] = ref_q[k]
                count[r] += 1
    return x, y, count


@compiled
def evaluate(function: int, x: Array, parameters: Array, wet_threshold: Array, has_dry_days: bool) -> Array:
    """Apply a function with `parameters` (rows, 4) to `x` (rows, n).

    With dry days, zeros and values under `wet_threshold` (rows,) give zero.
    """
    out = np.empty_like(x)
    for r in range(x.shape[0]):
        a = parameters[r, A]
        b = parameters[r, B]
        shape = parameters[r, SHAPE]
        x0 = parameters[r, X0]
        for j in range(x.shape[1]):
            value = np.float64(x[r, j])
            if has_dry_days and (value < wet_threshold[r] or value <= 0):
                out[r, j] = 0.0
            elif function <= LINEAR:
                out[r, j] = a + b * value
            elif function == POWER:  # It keeps the sign, so that negative values have a result.
                out[r, j] = b * np.copysign(np.exp(shape * np.log(abs(value))), value)
            elif function == POWER_X0 and value <= x0:
                out[r, j] = 0.0 * b  # NaN in a row without a fit.
            elif function == POWER_X0:
                out[r, j] = b * (value - x0) ** shape
            else:
                out[r, j] = (a + b * value) * -np.expm1(min((x0 - value) / shape, LARGEST_EXPONENT))

            if np.isinf(out[r, j]):  # A steep power overflows far outside the training range.
                out[r, j] = np.copysign(np.finfo(np.float32).max, out[r, j])
    return out
