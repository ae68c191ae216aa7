"""Fit and apply a user's own transfer function, one row at a time, with scipy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from qdm_ext.kernels.jit import Array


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
