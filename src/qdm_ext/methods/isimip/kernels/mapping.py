"""The distributions of the days between the thresholds, fitted or empirical, for the last mapping.

A distribution is held as its quantiles (rows, nodes). Each stands for the probability that lies nearest to its node,
between two `edges` (nodes + 1,). `lower` and `upper` are the thresholds.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.methods.isimip.kernels import gamma
from qdm_ext.methods.parametric.kernels import gamma_from, weibull_from


def node_edges(nodes: Array) -> Array:
    """Give the bounds (nodes + 1,) of the probability that each node stands for."""
    return np.concatenate([[0.0], (nodes[1:] + nodes[:-1]) / 2, [1.0]])


# Empirical distributions.


@inner
def _fill_cdf(q: Array, nodes: Array, edges: Array, lower: float, upper: float, values: Array, p: Array) -> int:
    """Fill `values` and `p` (nodes,) with the distribution of the quantiles `q` (nodes,) inside the thresholds.

    Give the number of its points.
    """
    # The model's change may have crossed some quantiles. They are nearly in order, which suits an insertion sort.
    order = np.arange(q.size)
    for k in range(1, q.size):
        i = k
        while i > 0 and q[order[i - 1]] > q[k]:
            order[i] = order[i - 1]
            i -= 1
        order[i] = k

    count = 0
    cumulative = 0.0
    for k in range(q.size):
        node = order[k]
        following = q[order[min(k + 1, q.size - 1)]]
        preceding = q[order[max(k - 1, 0)]]
        # The nearest quantile past a threshold stands at it, so that the curve reaches every value inside.
        if following > lower and preceding < upper:
            values[count] = min(max(q[node], lower), upper)
            p[count] = cumulative + nodes[node] - edges[node]
            cumulative = cumulative + edges[node + 1] - edges[node]
            count += 1

    # Stretch the probabilities to run from 0 to 1.
    if count == 1:
        p[0] = 0.5
    elif count > 1:
        first = p[0]
        width = p[count - 1] - first
        for k in range(count):
            p[k] = (p[k] - first) / width
    return count


@inner
def _interpolate(x: float, xs: Array, ys: Array, preferred: float) -> float:
    """Interpolate, and hold the ends. Where several `xs` equal `x`, their range of y clips `preferred`."""
    k = np.searchsorted(xs, x)
    stop = np.searchsorted(xs, x, "right")
    if k < stop:
        return float(min(max(preferred, ys[k]), ys[stop - 1]))
    if k == 0:
        return float(ys[0])
    if k == xs.size:
        return float(ys[k - 1])
    share = (x - xs[k - 1]) / (xs[k] - xs[k - 1])
    return float(ys[k - 1] + share * (ys[k] - ys[k - 1]))


@compiled
def empirical(
    x: Array, p: Array, source: Array, target: Array, nodes: Array, edges: Array, lower: float, upper: float
) -> Array:
    """Give Q_target(F_source(x)) for `x` (rows, n), between quantiles (rows, nodes).

    The probabilities `p` (rows, n) of the days decide where `source` does not, as among equal quantiles.
    """
    out = np.empty(x.shape)
    source_values = np.empty(nodes.size)
    source_p = np.empty(nodes.size)
    target_values = np.empty(nodes.size)
    target_p = np.empty(nodes.size)
    for r in range(x.shape[0]):
        source_count = _fill_cdf(source[r], nodes, edges, lower, upper, source_values, source_p)
        target_count = _fill_cdf(target[r], nodes, edges, lower, upper, target_values, target_p)
        for j in range(x.shape[1]):
            probability = p[r, j]
            if source_count and not np.isnan(x[r, j]):
                probability = _interpolate(x[r, j], source_values[:source_count], source_p[:source_count], probability)

            if target_count and not np.isnan(probability):
                out[r, j] = _interpolate(probability, target_p[:target_count], target_values[:target_count], -np.inf)
            elif target[r, 0] >= upper:  # All future observations lie past a threshold.
                out[r, j] = upper
            else:
                out[r, j] = lower
    return out


# Fitted distributions.

_CHECKED_PROBABILITIES = np.array([0.2, 0.5, 0.8])
_MOST_MISFIT = 0.3  # Of the fitted probability at those quantiles.
_LEAST_DEVIATION = 1e-7  # Of the mean. A series with less is constant.
_AT_THRESHOLD = 1e-4  # An excess under this share of the threshold is a reading equal to it.
_ROUNDED_EXCESS = 0.01  # Of the mean excess.


class _WeightedQuantiles(NamedTuple):
    """The quantiles that lie inside the thresholds, less the `origin` of their distribution."""

    values: Array
    weights: Array
    """(rows, nodes), as `values` are. Those outside have no weight, and the others' add up to 1."""
    origin: float
    mean: Array
    deviation: Array
    """(rows,), as `mean` is."""

    def logs(self) -> Array:
        """Give the logarithms of the values.

        A reading equal to the threshold would rule the likelihood. It was rounded, and counts as a little over it.
        """
        is_over_threshold = self.values > _AT_THRESHOLD * self.origin
        return np.asarray(np.log(np.where(is_over_threshold, self.values, _ROUNDED_EXCESS * self.mean[:, None])))


@compiled
def _weighted_moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """Give the mean and the standard deviation (rows,) of `values` (rows, nodes), whose `weights` add up to 1."""
    means = np.empty(len(values))
    deviations = np.empty(len(values))
    for r in range(len(values)):
        mean = 0.0
        for k in range(values.shape[1]):
            mean += weights[r, k] * values[r, k]
        variance = 0.0
        for k in range(values.shape[1]):
            variance += weights[r, k] * (values[r, k] - mean) ** 2
        means[r] = mean
        deviations[r] = np.sqrt(variance)
    return means, deviations


@compiled
def _weigh_inside(q: Array, edges: Array, origin: float, lower: float, upper: float) -> tuple[Array, Array, Array]:
    """Give the values and the weights (rows, nodes) of `_WeightedQuantiles`, and those values (rows, 3) to check."""
    values = np.empty(q.shape)
    weights = np.empty(q.shape)
    checked = np.full((len(q), _CHECKED_PROBABILITIES.size), np.nan)
    for r in range(len(q)):
        total_weight = 0.0
        for k in range(q.shape[1]):
            if lower < q[r, k] < upper:
                values[r, k] = q[r, k] - origin
                weights[r, k] = edges[k + 1] - edges[k]
            else:
                values[r, k] = 0.0
                weights[r, k] = 0.0
            total_weight += weights[r, k]

        cumulative = 0.0
        reached = 0
        for k in range(q.shape[1]):
            weights[r, k] *= 1 / total_weight
            cumulative += weights[r, k]
            while reached < _CHECKED_PROBABILITIES.size and cumulative >= _CHECKED_PROBABILITIES[reached]:
                checked[r, reached] = values[r, k]
                reached += 1
    return values, weights, checked


def _fit_normal(sample: _WeightedQuantiles) -> tuple[Array, Array]:
    return sample.mean, sample.deviation


def _fit_gamma(sample: _WeightedQuantiles) -> tuple[Array, Array]:
    mean_log = np.einsum("ij,ij->i", sample.logs(), sample.weights)
    parameters = gamma_from(sample.mean, gap=np.log(sample.mean) - mean_log)
    return parameters["a"], parameters["scale"]


def _fit_weibull(sample: _WeightedQuantiles) -> tuple[Array, Array]:
    logs = sample.logs()
    mean, deviation = _weighted_moments(logs, sample.weights)
    parameters = weibull_from(logs, sample.weights, mean, deviation)
    return parameters["c"], parameters["scale"]


class _DistributionFamily(NamedTuple):
    """A family of distributions with two parameters."""

    fit: Callable[[_WeightedQuantiles], tuple[Array, Array]]
    cdf: Callable[[Array, Array, Array], Array]
    ppf: Callable[[Array, Array, Array], Array]


FAMILIES = {
    "norm": _DistributionFamily(
        fit=_fit_normal,
        cdf=lambda x, mean, deviation: special.ndtr((x - mean) / deviation),
        ppf=lambda p, mean, deviation: mean + deviation * special.ndtri(p),
    ),
    "gamma": _DistributionFamily(
        fit=_fit_gamma,
        cdf=lambda x, shape, scale: gamma.cdf(x / scale, shape),
        ppf=lambda p, shape, scale: scale * gamma.ppf(p, shape),
    ),
    "weibull_min": _DistributionFamily(
        fit=_fit_weibull,
        cdf=lambda x, shape, scale: -np.expm1(-((x / scale) ** shape)),
        ppf=lambda p, shape, scale: scale * (-np.log1p(-p)) ** (1 / shape),
    ),
}


class FitToQuantiles(NamedTuple):
    """A distribution for each row."""

    family: _DistributionFamily
    origin: float
    parameters: list[Array]
    """Each is (rows, 1)."""
    is_good: Array
    """(rows,): whether the row is not constant, and the fit is near its quantiles."""

    def cdf(self, x: Array) -> Array:
        """Give the probabilities of `x` (rows, n)."""
        return self.family.cdf(x - self.origin, *self.parameters)

    def ppf(self, p: Array) -> Array:
        """Give the quantiles at `p` (rows, n)."""
        return self.origin + self.family.ppf(p, *self.parameters)


def fit(name: str, q: Array, edges: Array, lower: float, upper: float) -> FitToQuantiles:
    """Fit the quantiles (rows, nodes) inside the thresholds. All families but the normal start at the lower one."""
    family = FAMILIES[name]
    origin = 0.0 if name == "norm" else lower
    values, weights, checked = _weigh_inside(q, edges, origin, lower, upper)
    mean, deviation = _weighted_moments(values, weights)
    sample = _WeightedQuantiles(values, weights, origin, mean, deviation)
    parameters = [parameter[:, None] for parameter in family.fit(sample)]

    varies = deviation > _LEAST_DEVIATION * np.abs(mean)
    misfit = np.abs(family.cdf(checked, *parameters) - _CHECKED_PROBABILITIES).max(axis=1)
    return FitToQuantiles(family, origin, parameters, is_good=varies & (misfit <= _MOST_MISFIT))
