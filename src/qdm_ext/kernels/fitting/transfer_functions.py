"""The parametric transfer functions of Gudmundsson et al. (2012), and the quantile pairs that they are fitted to."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled
from qdm_ext.kernels.sampling.quantiles import median_unbiased

PARAMETERS = {
    "scale": ("b",),
    "linear": ("a", "b"),
    "power": ("b", "c"),
    "power.x0": ("b", "c", "x0"),
    "expasympt": ("a", "b", "tau"),
    "expasympt.x0": ("a", "b", "x0", "tau"),
}
SCALE, LINEAR, POWER, POWER_X0, EXPASYMPT, EXPASYMPT_X0 = range(6)
SLOTS = {"a": 0, "b": 1, "c": 2, "tau": 2, "x0": 3}
"""Each parameter's place in the kernels' arrays of four."""


@compiled
def pairs(ref: Array, ref_count: Array, hist: Array, hist_count: Array, nodes: Array, wet: bool) -> tuple[Array, ...]:
    """Give the model and observed quantiles (rows, n) of sorted samples, and how many (rows,) are kept.

    With no `nodes` they are the samples themselves, or as many even quantiles as the shorter one has values.
    """
    shape = (ref.shape[0], nodes.size or min(ref.shape[1], hist.shape[1]))
    x, y, kept = np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(shape[0], np.int64)
    for r in range(shape[0]):
        observed, model = ref[r, : ref_count[r]], hist[r, : hist_count[r]]
        n = min(observed.size, model.size)
        if n < 2:
            continue
        if nodes.size or observed.size != model.size:
            p = nodes if nodes.size else np.arange(n) / (n - 1)
            xs, ys = median_unbiased(model, p), median_unbiased(observed, p)
        else:
            xs, ys = model.astype(np.float64), observed.astype(np.float64)
        for k in range(ys.size):
            if ys[k] > 0 or not wet:
                x[r, kept[r]], y[r, kept[r]] = xs[k], ys[k]
                kept[r] += 1
    return x, y, kept


@compiled
def evaluate(function: int, x: Array, parameters: Array, threshold: Array, wet: bool) -> Array:
    """Apply a function with `parameters` (rows, 4) to `x` (rows, n). If `wet`, dry values are not evaluated."""
    out = np.empty_like(x)
    for r in range(x.shape[0]):
        a, b, shape, x0 = parameters[r, 0], parameters[r, 1], parameters[r, 2], parameters[r, 3]
        for j in range(x.shape[1]):
            value = np.float64(x[r, j])
            if wet and (value < threshold[r] or value <= 0):
                out[r, j] = 0.0
            elif function <= LINEAR:
                out[r, j] = a + b * value
            elif function == POWER:  # Odd, so that negative values have a result.
                out[r, j] = b * np.copysign(np.exp(shape * np.log(abs(value))), value)
            elif function == POWER_X0:
                out[r, j] = 0.0 * b if value <= x0 else b * (value - x0) ** shape
            else:
                out[r, j] = (a + b * value) * -np.expm1(min((x0 - value) / shape, 50.0))
            if np.isinf(out[r, j]):  # A steep power overflows far outside the training range.
                out[r, j] = np.copysign(np.finfo(np.float32).max, out[r, j])
    return out
