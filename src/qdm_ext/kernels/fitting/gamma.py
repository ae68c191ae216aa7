"""The gamma distribution of unit scale and its inverse, for rows that each have one shape.

They are several times faster than scipy's, which take the shape anew for every value and resolve tails of 1e-300. These
resolve 1e-10, and give NaN for shapes over 1000.
"""

import math

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inner

_MOST_SHAPE = 1000.0


@inner
def _series(a: float, x: float, log_x: float, log_gamma: float) -> tuple[float, float]:
    """Give P(a, x) by its power series (Abramowitz and Stegun 6.5.29), and its derivative in log x."""
    slope = math.exp(a * log_x - x - log_gamma)
    term = total = 1 / a
    while term > 1e-16 * total:
        a += 1
        term *= x / a
        total += term
    return slope * total, slope


@compiled
def cdf(x: Array, shape: Array) -> Array:
    """Give the probabilities of `x` (rows, n), for each row's `shape` (rows, 1)."""
    out = np.full(x.shape, np.nan)
    for r in range(x.shape[0]):
        a = shape[r, 0]
        log_gamma, end = math.lgamma(a), a + 12 * np.sqrt(a) + 40
        for j in range(x.shape[1] if 0 < a <= _MOST_SHAPE else 0):
            if 0 < x[r, j] < end:
                out[r, j] = min(_series(a, x[r, j], math.log(x[r, j]), log_gamma)[0], 1.0)
            elif x[r, j] == x[r, j]:
                out[r, j] = x[r, j] > 0
    return out


@inner
def _first_guess(a: float, p: float, log_gamma: float) -> float:
    """Give log x, from Wilson and Hilferty's cube (Abramowitz and Stegun 26.2.22, 26.4.17) or the first term."""
    t = math.sqrt(-2 * math.log(min(p, 1 - p)))
    z = math.copysign(t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)), p - 0.5)
    root, least = 1 - 1 / (9 * a) + z / (3 * math.sqrt(a)), (math.log(p * a) + log_gamma) / a
    return max(math.log(a * root**3), least) if root > 0 else least


@compiled
def ppf(p: Array, shape: Array) -> Array:
    """Give the quantiles at `p` (rows, n), which are strictly between 0 and 1, by Halley's method in log x."""
    out = np.full(p.shape, np.nan)
    for r in range(p.shape[0]):
        a = shape[r, 0]
        log_gamma = math.lgamma(a)
        for j in range(p.shape[1] if 0 < a <= _MOST_SHAPE else 0):
            if not 0 < p[r, j] < 1:
                continue
            u = _first_guess(a, p[r, j], log_gamma)
            for _ in range(100):
                x = math.exp(u)
                found, slope = _series(a, x, u, log_gamma)
                step = (found - p[r, j]) / slope
                step /= min(max(1 - step * (a - x) / 2, 0.5), 2.0)
                u -= min(max(step, -1 / math.sqrt(1 + x)), 1.0)
                if abs(step) * (1 + abs(a - x)) < 1e-3:  # The error that remains is about its cube.
                    break
            out[r, j] = math.exp(u)
    return out
