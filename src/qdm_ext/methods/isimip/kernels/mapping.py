"""Map the days between the thresholds from the model's distribution to that of the future observations.

A distribution is held as its quantiles (rows, nodes). Each stands for the probability that lies nearest to its node.

The gamma distribution of unit scale and its inverse, for rows that each have one shape.

They are several times faster than scipy's, which take the shape anew for every value and resolve tails of 1e-300. These
resolve 1e-10, and give NaN for shapes over 1000.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.kernels.quantiles import at_position
from qdm_ext.methods.parametric.kernels import gamma_from, weibull_from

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


AT_LOWER, AT_UPPER = -1.0, 2.0
"""What `place_days` gives, in place of a probability, for a day that goes to a limit."""
_LEAST_PROBABILITY = 1e-10
_EQUAL, _ROUNDED_EXCESS = 1e-4, 0.01
_CHECKED = np.array([0.2, 0.5, 0.8])
_MOST_MISFIT = 0.3  # Of the fitted probability at those quantiles.


@compiled
def count_ends(ordered: Array, count: Array, lower: float, upper: float) -> Array:
    """Count (2, rows) the values of `ordered` (rows, n) at or past each threshold."""
    out = np.empty((2, count.size), np.int64)
    for r in range(count.size):
        row = ordered[r, : count[r]]
        out[0, r], out[1, r] = np.searchsorted(row, lower, "right"), row.size - np.searchsorted(row, upper)
    return out


@compiled
def quantiles_of(ordered: Array, first: Array, stop: Array, nodes: Array) -> Array:
    """Give the quantiles (rows, nodes) of the values `first` to `stop` (rows,) of `ordered`, or NaN without any."""
    out = np.full((first.size, nodes.size), np.nan)
    for r in range(first.size):
        part = ordered[r, first[r] : stop[r]]
        for q in range(nodes.size if part.size else 0):
            out[r, q] = at_position(part, part.size, (part.size - 1) * nodes[q])
    return out


@compiled
def spread_ends(ordered: Array, count: Array, ends: Array, levels: tuple[float, float, float, float]) -> None:
    """Spread the `ends` (2, rows) of `ordered` evenly between the `levels`: limit, threshold, threshold, limit."""
    low, lower, upper, high = levels
    for r in range(count.size):
        for k in range(ends[0, r]):
            ordered[r, k] = low + (lower - low) * (k + 0.5) / ends[0, r]
        for k in range(ends[1, r]):
            ordered[r, count[r] - 1 - k] = high - (high - upper) * (k + 0.5) / ends[1, r]


@compiled
def place_days(own: Array, ordered: Array, count: Array, ends: Array, wanted: Array) -> tuple[Array, Array]:
    """Give each of `own` (rows, n) its probability among the days that stay off the limits, and the value there.

    `ends` (2, rows) counts the values of `ordered` past each threshold, and `wanted` those that are to go there. The
    value is read from those inside, so that the days that stay have their distribution however many they are.
    """
    value, p = np.full(own.shape, np.nan), np.full(own.shape, np.nan)
    for r in range(own.shape[0]):
        row, staying = ordered[r, : count[r]], count[r] - wanted[0, r] - wanted[1, r]
        inside = row[ends[0, r] : row.size - ends[1, r]]
        for j in range(own.shape[1]):
            if own[r, j] != own[r, j]:
                continue
            first = np.searchsorted(row, own[r, j])
            tied = first + 1 < row.size and row[first + 1] == own[r, j]
            rank = (first + np.searchsorted(row, own[r, j], "right") - 1) / 2 if tied else first
            rank -= wanted[0, r]
            if rank < 0 or rank > staying - 1:
                p[r, j] = AT_LOWER if rank < 0 and wanted[0, r] else AT_UPPER
                continue
            p[r, j] = rank / (staying - 1) if staying > 1 else 0.5
            if staying < inside.size:  # Each stands for several, so the largest takes their middle and not the record.
                p[r, j] = ((rank + 0.5) * inside.size / staying - 0.5) / (inside.size - 1)
            if inside.size:
                value[r, j] = at_position(inside, inside.size, p[r, j] * (inside.size - 1))
    return value, p


def node_edges(nodes: Array) -> Array:
    """Give the bounds (nodes + 1,) of the probability that each node stands for."""
    return np.concatenate([[0.0], (nodes[1:] + nodes[:-1]) / 2, [1.0]])


@inner
def _curve(q: Array, nodes: Array, edges: Array, lower: float, upper: float, value: Array, p: Array) -> int:
    """Put quantiles (nodes,) in order and keep those inside the thresholds. Fill their `value` and `p`; count them."""
    order = np.arange(q.size)
    for k in range(1, q.size):  # They are nearly in order.
        i = k
        while i > 0 and q[order[i - 1]] > q[k]:
            order[i] = order[i - 1]
            i -= 1
        order[i] = k
    n, passed = 0, 0.0
    for k in range(q.size):
        i = order[k]
        # The last one past a threshold stands at it, so that the curve reaches every value inside.
        if q[order[min(k + 1, q.size - 1)]] > lower and q[order[max(k - 1, 0)]] < upper:
            value[n], p[n] = min(max(q[i], lower), upper), passed + nodes[i] - edges[i]
            n, passed = n + 1, passed + edges[i + 1] - edges[i]
    start, width = p[0], p[n - 1] - p[0]
    for k in range(n):
        p[k] = (p[k] - start) / width if n > 1 else 0.5
    return n


@inner
def _read(x: float, xs: Array, ys: Array, tie: float) -> float:
    """Interpolate, and hold the ends. Where several `xs` equal `x`, give the value among theirs nearest to `tie`."""
    k, stop = np.searchsorted(xs, x), np.searchsorted(xs, x, "right")
    if k < stop:
        return float(min(max(tie, ys[k]), ys[stop - 1]))
    if k == 0 or k == xs.size:
        return float(ys[min(int(k), xs.size - 1)])
    return float(ys[k - 1] + (x - xs[k - 1]) / (xs[k] - xs[k - 1]) * (ys[k] - ys[k - 1]))


@compiled
def empirical(
    x: Array, p: Array, source: Array, target: Array, nodes: Array, edges: Array, lower: float, upper: float
) -> Array:
    """Map `x` (rows, n) between quantiles (rows, nodes). Its probabilities `p` decide where `source` does not."""
    out, work = np.empty(x.shape), np.empty((4, nodes.size))
    for r in range(x.shape[0]):
        n = _curve(source[r], nodes, edges, lower, upper, work[0], work[1])
        m = _curve(target[r], nodes, edges, lower, upper, work[2], work[3])
        for j in range(x.shape[1]):
            at = _read(x[r, j], work[0, :n], work[1, :n], p[r, j]) if n and x[r, j] == x[r, j] else p[r, j]
            if m and at == at:
                out[r, j] = _read(at, work[3, :m], work[2, :m], -np.inf)
            else:  # All future observations lie past a threshold.
                out[r, j] = upper if target[r, 0] >= upper else lower
    return out


class _Summary(NamedTuple):
    """The quantiles that lie inside the thresholds, less the origin of their distribution."""

    values: Array
    weights: Array
    """(rows, nodes), as `values` are. Those outside have no weight, and the others' add up to 1."""
    origin: float
    mean: Array
    deviation: Array


@compiled
def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    mean, deviation = np.empty(len(values)), np.empty(len(values))
    for r in range(len(values)):
        first = second = 0.0
        for k in range(values.shape[1]):
            first += weights[r, k] * values[r, k]
        for k in range(values.shape[1]):
            second += weights[r, k] * (values[r, k] - first) ** 2
        mean[r], deviation[r] = first, np.sqrt(second)
    return mean, deviation


@compiled
def _inside(q: Array, edges: Array, origin: float, lower: float, upper: float) -> tuple[Array, Array, Array]:
    """Give the values and weights of a `_Summary`, and its quantiles (rows, 3) at `_CHECKED`."""
    values, weights, checked = np.empty(q.shape), np.empty(q.shape), np.full((len(q), _CHECKED.size), np.nan)
    for r in range(len(q)):
        total, passed, n = 0.0, 0.0, 0
        for k in range(q.shape[1]):
            inside = (q[r, k] > lower) & (q[r, k] < upper)
            values[r, k], weights[r, k] = q[r, k] - origin if inside else 0.0, inside * (edges[k + 1] - edges[k])
            total += weights[r, k]
        for k in range(q.shape[1]):
            weights[r, k] *= 1 / total
            passed += weights[r, k]
            while n < _CHECKED.size and passed >= _CHECKED[n]:
                checked[r, n], n = values[r, k], n + 1
    return values, weights, checked


def _logs(own: _Summary) -> Array:
    # A reading equal to the threshold would rule the likelihood. It was rounded, and counts as 1 % of the mean over it.
    return np.asarray(
        np.log(np.where(own.values > _EQUAL * own.origin, own.values, _ROUNDED_EXCESS * own.mean[:, None]))
    )


def _fit_gamma(own: _Summary) -> tuple[Array, Array]:
    found = gamma_from(own.mean, np.log(own.mean) - np.einsum("ij,ij->i", _logs(own), own.weights))
    return found["a"], found["scale"]


def _fit_weibull(own: _Summary) -> tuple[Array, Array]:
    logs = _logs(own)
    found = weibull_from(logs, own.weights, *_moments(logs, own.weights))
    return found["c"], found["scale"]


class _Law(NamedTuple):
    """A family of distributions with two parameters."""

    fit: Callable[[_Summary], tuple[Array, Array]]
    cdf: Callable[[Array, Array, Array], Array]
    ppf: Callable[[Array, Array, Array], Array]


LAWS = {
    "norm": _Law(
        lambda own: (own.mean, own.deviation),
        lambda x, a, b: special.ndtr((x - a) / b),
        lambda p, a, b: a + b * special.ndtri(p),
    ),
    "gamma": _Law(_fit_gamma, lambda x, a, b: cdf(x / b, a), lambda p, a, b: b * ppf(p, a)),
    "weibull_min": _Law(
        _fit_weibull, lambda x, a, b: -np.expm1(-((x / b) ** a)), lambda p, a, b: b * (-np.log1p(-p)) ** (1 / a)
    ),
}


def _fitted(law: _Law, q: Array, edges: Array, origin: float, lower: float, upper: float) -> tuple[list[Array], Array]:
    """Fit the quantiles that lie inside the thresholds. Give the parameters (rows, 1), and tell the rows that fit."""
    values, weights, checked = _inside(q, edges, origin, lower, upper)
    own = _Summary(values, weights, origin, *_moments(values, weights))
    parameters = [found[:, None] for found in law.fit(own)]
    misfit = np.abs(law.cdf(checked, *parameters) - _CHECKED).max(axis=1)
    return parameters, (own.deviation > 1e-7 * np.abs(own.mean)) & (misfit <= _MOST_MISFIT)


def parametric(
    name: str, x: Array, source: Array, target: Array, edges: Array, lower: float, upper: float
) -> tuple[Array, Array]:
    """Map `x` (rows, n) between distributions fitted to quantiles. Also tell the rows (rows,) where both fit."""
    law, origin = LAWS[name], 0.0 if name == "norm" else lower
    (ours, fits), (theirs, fits_too) = (_fitted(law, q, edges, origin, lower, upper) for q in (source, target))
    p = np.clip(law.cdf(x - origin, *ours), _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    return origin + law.ppf(p, *theirs), fits & fits_too
