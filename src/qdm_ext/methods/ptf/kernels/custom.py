"""Fit and apply a user's own transfer function, one row at a time, with scipy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from qdm_ext.kernels.jit import Array

_TOLERANCE = 1e-12
_SIMPLEX_STEP_TOLERANCE = 1e-8
_SIMPLEX_STARTS = 2  # A simplex can stall on a kink, so it starts a second time.


@dataclass(frozen=True)
class CustomFit:
    """Fits `function(x, **parameters)` from `start`, within `bounds` (parameters, 2)."""

    function: Callable[..., Array]
    start: Mapping[str, float]
    bounds: Array
    mae: bool
    """Whether the cost is the mean absolute error, and not the residual sum of squares."""
    maxiter: int

    def __call__(self, x: Array, y: Array, count: Array) -> tuple[Array, Array]:
        """Fit the first `count` (rows,) pairs of `x` and `y` (rows, n).

        Give the parameters and the cost (rows, parameters + 1), NaN for a failure, and whether it converged (rows,).
        """
        fits = np.full((len(x), len(self.start) + 1), np.nan)
        converged = np.zeros(len(x), bool)
        for r in np.flatnonzero(count > 1):
            try:
                fits[r], converged[r] = self._fit_row(x[r, : count[r]], y[r, : count[r]])
            except (TypeError, NameError):
                raise  # A fault in the function itself, which no cell could get past.
            except Exception:  # Whatever these data made it raise costs this row alone, and is reported as a failure.
                continue
        fits[~np.isfinite(fits).all(axis=1)] = np.nan
        return fits, converged

    def _fit_row(self, x: Array, y: Array) -> tuple[list[float], bool]:
        lowest, highest = self.bounds.T
        is_free = lowest < highest
        parameters = np.clip(list(self.start.values()), lowest, highest)
        unit = np.abs(y).max() or 1.0  # The optimisers' tolerances are absolute.

        def residuals(free_parameters: Array) -> Array:
            trial = parameters.copy()
            trial[is_free] = free_parameters
            by_name = dict(zip(self.start, trial, strict=True))
            return np.asarray(self.function(x, **by_name) - y) / unit

        converged = True
        if is_free.any():
            result = self._minimise(residuals, parameters[is_free], self.bounds[is_free])
            parameters[is_free] = result.x
            converged = bool(result.success)

        errors = residuals(parameters[is_free]) * unit
        cost = np.abs(errors).mean() if self.mae else errors @ errors
        return [*parameters, float(cost)], converged

    def _minimise(self, residuals: Callable[[Array], Array], start: Array, bounds: Array) -> optimize.OptimizeResult:
        """Find the least squares, and go on from there to the least absolute error if that is the cost."""
        result = optimize.least_squares(
            residuals,
            start,
            bounds=bounds.T,
            x_scale="jac",
            ftol=_TOLERANCE,
            xtol=_TOLERANCE,
            gtol=_TOLERANCE,
            max_nfev=self.maxiter,
        )
        if not self.mae:
            return result

        def mean_absolute_error(free_parameters: Array) -> float:
            return float(np.nan_to_num(np.abs(residuals(free_parameters)).mean(), nan=np.inf))

        for _ in range(_SIMPLEX_STARTS):
            result = optimize.minimize(
                mean_absolute_error,
                result.x,
                method="Nelder-Mead",
                bounds=bounds,
                options={"maxiter": self.maxiter, "xatol": _SIMPLEX_STEP_TOLERANCE, "fatol": _TOLERANCE},
            )
        return result


def evaluate_custom(function: Callable[..., Array], x: Array, parameters: Mapping[str, Array], is_dry: Array) -> Array:
    """Apply the function to `x` (rows, n), each row with its `parameters` (rows,). Dry values give zero."""
    out = np.where(is_dry, 0.0, np.nan)
    is_wanted = np.isfinite(x) & ~is_dry
    for r in range(len(x)):
        row_parameters = {name: float(values[r]) for name, values in parameters.items()}
        has_fit = np.isfinite(list(row_parameters.values())).all()
        if has_fit and is_wanted[r].any():
            values = x[r, is_wanted[r]].astype(np.float64)
            out[r, is_wanted[r]] = function(values, **row_parameters)
    return np.where(np.isfinite(out), out, np.nan)
