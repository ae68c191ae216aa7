"""The gamma distribution of unit scale and its inverse, for rows that each have one shape.

They are several times faster than scipy's, which take the shape anew for every value and resolve tails of 1e-300. These
resolve 1e-10, and give NaN for shapes over 1000. Formulas are numbered as in Abramowitz and Stegun.
"""

import math

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inner

_MOST_SHAPE = 1000.0
_LAST_TERM = 1e-16  # Of the sum of the series.
_MOST_ITERATIONS = 100
_LAST_STEP = 1e-3  # The error that remains after a step of Halley's method is about its cube.


@inner
def _series(a: float, x: float, log_x: float, log_gamma: float) -> tuple[float, float]:
    """Give P(a, x) by its power series (6.5.29), and its derivative in log x. `log_gamma` is log Gamma(a)."""
    slope = math.exp(a * log_x - x - log_gamma)
    term = 1 / a
    total = term
    denominator = a
    while term > _LAST_TERM * total:
        denominator += 1
        term *= x / denominator
        total += term
    return slope * total, slope


@compiled
def cdf(x: Array, shape: Array) -> Array:
    """Give the probabilities of `x` (rows, n), for each row's `shape` (rows, 1)."""
    out = np.full(x.shape, np.nan)
    for r in range(x.shape[0]):
        a = shape[r, 0]
        if not 0 < a <= _MOST_SHAPE:
            continue

        log_gamma = math.lgamma(a)
        far_tail = a + 12 * np.sqrt(a) + 40  # From here on the probability rounds to 1.
        for j in range(x.shape[1]):
            value = x[r, j]
            if 0 < value < far_tail:
                p, _ = _series(a, value, math.log(value), log_gamma)
                out[r, j] = min(p, 1.0)
            elif value <= 0:
                out[r, j] = 0.0
            elif value >= far_tail:
                out[r, j] = 1.0
    return out


@inner
def _first_guess(a: float, p: float, log_gamma: float) -> float:
    """Give the logarithm of the quantile at `p`, roughly."""
    # The normal quantile (26.2.22), and Wilson and Hilferty's cube of it (26.4.17).
    t = math.sqrt(-2 * math.log(min(p, 1 - p)))
    z = math.copysign(t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)), p - 0.5)
    cube_root = 1 - 1 / (9 * a) + z / (3 * math.sqrt(a))

    # The cube fails near zero. There the first term of the series serves, which is a lower bound anywhere.
    from_first_term = (math.log(p * a) + log_gamma) / a
    if cube_root > 0:
        return max(math.log(a * cube_root**3), from_first_term)
    return from_first_term


@compiled
def ppf(p: Array, shape: Array) -> Array:
    """Give the quantiles at `p` (rows, n), for each row's `shape` (rows, 1), by Halley's method in log x.

    Probabilities that are not strictly between 0 and 1 give NaN.
    """
    out = np.full(p.shape, np.nan)
    for r in range(p.shape[0]):
        a = shape[r, 0]
        if not 0 < a <= _MOST_SHAPE:
            continue

        log_gamma = math.lgamma(a)
        for j in range(p.shape[1]):
            if not 0 < p[r, j] < 1:
                continue
            log_x = _first_guess(a, p[r, j], log_gamma)
            for _ in range(_MOST_ITERATIONS):
                x = math.exp(log_x)
                reached, slope = _series(a, x, log_x, log_gamma)
                newton_step = (reached - p[r, j]) / slope

                # The second derivative is (a - x) times the first. Its correction, and the step itself, are limited,
                # so that a poor guess cannot throw the search into a tail where the slope vanishes.
                correction = 1 - newton_step * (a - x) / 2
                step = newton_step / min(max(correction, 0.5), 2.0)
                log_x -= min(max(step, -1 / math.sqrt(1 + x)), 1.0)
                if abs(step) * (1 + abs(a - x)) < _LAST_STEP:
                    break
            out[r, j] = math.exp(log_x)
    return out
