"""Fit and apply a user's own transfer function, one row at a time, with scipy.

The parametric transfer functions of Gudmundsson et al. (2012), and the quantile pairs that they are fitted to.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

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


@dataclass(frozen=True)
class CustomFit:
    """Fits `function(x, **parameters)` from `start`, within `bounds` (parameters, 2)."""

    function: Callable[..., Any]
    start: Mapping[str, float]
    bounds: Array
    mae: bool
    maxiter: int

    def __call__(self, x: Array, y: Array, count: Array) -> tuple[Array, Array]:
        """Give the parameters and the cost (rows, parameters + 1), NaN for a failure, and convergence (rows,)."""
        out, converged = np.full((len(x), len(self.start) + 1), np.nan), np.zeros(len(x), bool)
        for r in np.flatnonzero(count > 1):
            try:
                out[r], converged[r] = self._one(x[r, : count[r]], y[r, : count[r]])
            except (TypeError, NameError):
                raise  # A fault in the function itself, which no cell could get past.
            except Exception:  # Whatever these data made it raise costs this row alone, and is reported as a failure.
                continue
        out[~np.isfinite(out).all(axis=1)] = np.nan
        return out, converged

    def _one(self, x: Array, y: Array) -> tuple[list[float], bool]:
        size = np.abs(y).max() or 1.0  # The optimisers' tolerances are absolute.
        free = self.bounds[:, 0] < self.bounds[:, 1]
        values = np.clip(list(self.start.values()), *self.bounds.T)

        def misses(trial: Array) -> Array:
            values[free] = trial
            return np.asarray(self.function(x, **dict(zip(self.start, values, strict=True))) - y) / size

        def mean_miss(trial: Array) -> float:
            return float(np.nan_to_num(np.abs(misses(trial)).mean(), nan=np.inf))

        best, done = values[free], True
        if free.any():
            found = optimize.least_squares(
                misses, best, bounds=self.bounds[free].T, x_scale="jac", ftol=1e-12, xtol=1e-12, gtol=1e-12,
                max_nfev=self.maxiter,
            )  # fmt: skip
            for _ in range(2 * self.mae):  # A simplex can stall on a kink, so it starts a second time.
                found = optimize.minimize(
                    mean_miss, found.x, method="Nelder-Mead", bounds=self.bounds[free],
                    options={"maxiter": self.maxiter, "xatol": 1e-8, "fatol": 1e-12},
                )  # fmt: skip
            best, done = found.x, bool(found.success)
        left = misses(best) * size
        return [*values, float(np.abs(left).mean() if self.mae else left @ left)], done


def evaluate_custom(function: Callable[..., Any], x: Array, parameters: Mapping[str, Array], is_dry: Array) -> Array:
    """Apply the function to `x` (rows, n), each row with its `parameters` (rows,). Dry values give zero."""
    out = np.where(is_dry, 0.0, np.nan)
    for r, (row, wanted) in enumerate(zip(x, np.isfinite(x) & ~is_dry, strict=True)):
        values = {name: float(column[r]) for name, column in parameters.items()}
        if wanted.any() and np.isfinite(list(values.values())).all():
            out[r, wanted] = function(row[wanted].astype(np.float64), **values)
    return np.where(np.isfinite(out), out, np.nan)
