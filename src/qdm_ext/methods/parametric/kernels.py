"""Maximum-likelihood fits for many rows at once, and the map from one distribution to another."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from qdm_ext.kernels.dry import ratio
from qdm_ext.kernels.jit import Array, compiled
from qdm_ext.kernels.quantiles import moments
from qdm_ext.kernels.samples import Sample

DISTRIBUTION_NAMES = tuple(name for name in dir(stats) if isinstance(getattr(stats, name), stats.rv_continuous))
"""The continuous distributions of scipy."""

Parameters = dict[str, Array]
"""The parameters (rows,) of a distribution, under scipy's names."""


def parameter_names(name: str) -> list[str]:
    """List the parameters of a distribution, in scipy's order."""
    shapes = getattr(stats, name).shapes or ""
    return [*shapes.replace(",", " ").split(), "loc", "scale"]


@dataclass(frozen=True)
class Fitted:
    """A distribution of scipy, with its parameters (rows,)."""

    name: str
    parameters: Mapping[str, Array]

    def call(self, method: str, values: Array | float, rows: Array | slice = slice(None)) -> Array:
        """Call a method of the distribution, such as "cdf", with the parameters of `rows`."""
        function = getattr(getattr(stats, self.name), method)
        arguments = {name: value[rows] for name, value in self.parameters.items()}
        return np.asarray(function(values, **arguments))

    def column(self, parameter: str) -> Array:
        """Give a parameter as (rows, 1)."""
        return self.parameters[parameter][:, None]

    def repeated(self, rows: int) -> "Fitted":
        """Give a single distribution to each of so many rows."""
        return Fitted(self.name, {name: value.repeat(rows) for name, value in self.parameters.items()})


# Distributions that start at zero, fitted for all rows at once.

_GAMMA_ITERATIONS = 4
_HUGE_GAMMA_SHAPE = 1e6
_WEIBULL_ITERATIONS = 100
_WEIBULL_TOLERANCE = 1e-11


def _trigamma(a: Array) -> Array:
    """Give the trigamma function, by three steps of its recurrence and its series. scipy's is much slower."""
    b = 1 / (a + 3)
    series = b * (1 + b * (1 / 2 + b * (1 / 6 - b**2 / 30)))
    return np.asarray(1 / a**2 + 1 / (a + 1) ** 2 + 1 / (a + 2) ** 2 + series)


def gamma_from(mean: Array, gap: Array) -> Parameters:
    """Give the most likely gamma distributions, from the `mean` and `gap` = log(mean) - mean(log), both (rows,)."""
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)  # Within 1.5 % (Minka 2002).

    # Newton's method on the likelihood equation, log(shape) - digamma(shape) = gap.
    for _ in range(_GAMMA_ITERATIONS):
        residual = np.log(shape) - special.digamma(shape) - gap
        slope = 1 / shape - _trigamma(shape)
        # Where the shape is huge, the residual is mostly rounding, and the first guess is better.
        shape = np.where(shape < _HUGE_GAMMA_SHAPE, shape - residual / slope, shape)
    return {"a": shape, "scale": mean / shape}


def weibull_from(logs: Array, weights: Array | None, mean: Array, deviation: Array) -> Parameters:
    """Give the most likely Weibull distributions.

    `logs` (rows, n) are the logarithms of the values, and `weights` (rows, n) are equal if None. `mean` and
    `deviation` (rows,) are those of the logarithms.
    """
    largest = np.fmax.reduce(logs, axis=1)
    shape, log_scale = _solve_weibull(logs, weights, mean, deviation, largest)
    return {"c": shape, "scale": np.exp(log_scale)}


@compiled
def _solve_weibull(
    logs: Array, weights: Array | None, mean: Array, deviation: Array, largest: Array
) -> tuple[Array, Array]:
    """Give the shape and the logarithm of the scale (rows,), or NaN without convergence, from `logs` (rows, n).

    The likelihood equation for the shape c says that the mean of log x, weighted by x^c, lies 1 / c over its plain
    mean. Newton's method solves it. Powers are taken of x over the largest x, so that they cannot overflow.
    """
    shape = np.full(mean.size, np.nan)
    log_scale = np.full(mean.size, np.nan)
    for r in range(mean.size):
        if not deviation[r] > 0:
            continue

        c = np.pi / np.sqrt(6.0) / deviation[r]  # The estimate from the variance of the logarithms.
        for _ in range(_WEIBULL_ITERATIONS):
            total_weight = 0.0
            total_power = 0.0
            first_moment = 0.0
            second_moment = 0.0
            for j, log_x in enumerate(logs[r]):
                if np.isnan(log_x):
                    continue
                weight = 1.0 if weights is None else weights[r, j]
                power = weight * np.exp(c * (log_x - largest[r]))
                centred = log_x - mean[r]
                total_weight += weight
                total_power += power
                first_moment += power * centred
                second_moment += power * centred**2
            first_moment /= total_power
            second_moment /= total_power

            step = (first_moment - 1 / c) / (second_moment - first_moment**2 + 1 / c**2)
            if abs(step) < _WEIBULL_TOLERANCE * c:
                shape[r] = c
                log_scale[r] = largest[r] + np.log(total_power / total_weight) / c
                break
            c = max(c - step, c / 4)  # The shape must stay positive.
    return shape, log_scale


def _fit_gamma(values: Array, count: Array) -> Parameters:
    mean, _ = moments(values, count)
    mean_log_ratio, _ = moments(np.log(values / mean[:, None]), count)
    return gamma_from(mean, gap=-mean_log_ratio)


def _fit_lognormal(values: Array, count: Array) -> Parameters:
    mean, deviation = moments(np.log(values), count)
    return {"s": deviation, "scale": np.exp(mean)}


def _fit_exponential(values: Array, count: Array) -> Parameters:
    mean, _ = moments(values, count)
    return {"scale": mean}


def _fit_weibull(values: Array, count: Array) -> Parameters:
    logs = np.log(values)
    mean, deviation = moments(logs, count)
    return weibull_from(logs, None, mean, deviation)


_FITS_FROM_ZERO: dict[str, Callable[[Array, Array], Parameters]] = {
    "gamma": _fit_gamma,
    "lognorm": _fit_lognormal,
    "expon": _fit_exponential,
    "weibull_min": _fit_weibull,
}
FROM_ZERO = tuple(_FITS_FROM_ZERO)
"""The distributions whose location is held at zero."""


# Any other distribution, fitted by scipy one row at a time.

_LIKELIHOOD_TIE = 1e-3
_UNDER_THE_LOWEST = 1e-6  # In standard deviations.


class _ScipyFit(NamedTuple):
    """The outcome of one of scipy's searches."""

    parameters: Array
    """The shapes, then the location and the scale."""
    log_likelihood: float


def _scipy_fit(
    dist: stats.rv_continuous, x: Array, origin: float, unit: float, shapes: Sequence[float] = (), **guesses: float
) -> _ScipyFit | None:
    """Let scipy fit (x - origin) / unit, and express the result in the units of `x` (n,). A failure gives None."""
    try:
        *fitted_shapes, loc, scale = dist.fit((x - origin) / unit, *shapes, **guesses)
    except (ValueError, RuntimeError, ArithmeticError, NotImplementedError):
        return None
    parameters = np.array([*fitted_shapes, origin + loc * unit, scale * unit])
    log_likelihood = dist.logpdf(x, *parameters).sum()
    return _ScipyFit(parameters, np.nan_to_num(log_likelihood, nan=-np.inf, posinf=np.inf, neginf=-np.inf))


def _likelier(first: _ScipyFit | None, second: _ScipyFit | None) -> _ScipyFit | None:
    """Choose between two fits. A tie keeps the first, which is the same in any units."""
    if first is None:
        return second
    if second is not None and second.log_likelihood > first.log_likelihood + _LIKELIHOOD_TIE:
        return second
    return first


def _most_likely(dist: stats.rv_continuous, x: Array, mean: float, deviation: float) -> _ScipyFit | None:
    """Fit the sorted values `x` (n,) from several starts.

    scipy's search stops at the first local maximum, and its tolerances are absolute.
    """
    standardised = _scipy_fit(dist, x, origin=mean, unit=deviation)
    scaled = _scipy_fit(dist, x, origin=0.0, unit=deviation)
    best = _likelier(standardised, scaled)

    # If the support has a lower end, the maximum may have it start at the data.
    if best is None or np.isfinite(dist.support(*best.parameters)[0]):
        under_the_lowest = x[0] - _UNDER_THE_LOWEST * deviation
        best = _likelier(best, _scipy_fit(dist, x, origin=under_the_lowest, unit=deviation, floc=0.0))

    unscaled = _scipy_fit(dist, x, origin=0.0, unit=1.0)
    best = _likelier(best, unscaled)
    if best is None:
        return None

    *shapes, loc, scale = best.parameters
    restarted = _scipy_fit(dist, x, origin=loc, unit=scale, shapes=shapes, loc=0.0, scale=1.0)
    return _likelier(best, restarted)


def _fit_with_scipy(name: str, sample: Sample) -> Parameters:
    names = parameter_names(name)
    parameters = np.full((len(names), sample.count.size), np.nan)
    mean, deviation = moments(sample.pool, sample.count)
    for r in np.flatnonzero(deviation > 0):
        x = sample.ordered[r, : sample.count[r]].astype(np.float64)
        best = _most_likely(getattr(stats, name), x, mean[r], deviation[r])
        if best is not None:
            parameters[:, r] = best.parameters
    return dict(zip(names, parameters, strict=True))


# The fit, and its check.

_BODY_NODES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
_MOST_BODY_ERROR = 0.25  # Of the sample's range.
_MOST_END_ERROR = 2.0  # Likewise. The record of a heavy tail may lie far above its expected place.
_VALUES_TO_CHECK_BODY = 30  # Fewer say little of their quantiles.


class DistributionFit(NamedTuple):
    """The distribution of each row, and why some rows have none."""

    distribution: Fitted
    is_constant: Array
    """(rows,): all values are equal, so that no fit exists."""
    has_failed: Array
    """(rows,)"""


def fit(name: str, sample: Sample) -> DistributionFit:
    """Fit a distribution to each row by maximum likelihood."""
    if name == "norm":
        mean, deviation = sample.moments()
        normal = Fitted(name, {"loc": mean, "scale": deviation})
        return DistributionFit(normal, is_constant=np.zeros(mean.size, bool), has_failed=~np.isfinite(deviation))

    lowest = np.fmin.reduce(sample.pool, axis=1)
    highest = sample.maximum
    is_constant = lowest == highest
    if name in FROM_ZERO:
        # Zeros (calm hours, dark days) lie on the edge of the support, and only the exponential can fit them.
        is_kept = sample.pool >= 0 if name == "expon" else sample.pool > 0
        has_no_negatives = (lowest >= 0)[:, None]
        values = np.where(is_kept & has_no_negatives, sample.pool, np.nan).astype(np.float64)
        is_constant |= np.fmin.reduce(values, axis=1) == highest
        parameters = _FITS_FROM_ZERO[name](values, is_kept.sum(axis=1))
        parameters["loc"] = np.zeros(lowest.size)
    else:
        parameters = _fit_with_scipy(name, sample)

    is_valid = np.isfinite(sum(parameters.values())) & (parameters["scale"] > 0) & ~is_constant
    distribution = Fitted(name, {key: np.where(is_valid, parameters[key], np.nan) for key in parameter_names(name)})
    return DistributionFit(distribution, is_constant, has_failed=~is_valid & ~is_constant)


def is_poor(fitted: Fitted, sample: Sample) -> Array:
    """Tell the rows (rows,) whose fitted quantiles are far from the sample's."""
    if fitted.name == "norm":  # It has the sample's mean and spread, and cannot be far off.
        return np.zeros(sample.count.size, bool)
    if fitted.name in FROM_ZERO and fitted.name != "expon":  # Zeros were left out of the fit.
        zero = np.zeros(sample.count.size)
        sample = sample.above(zero, zero)

    sample_q = sample.quantiles(np.array([0.0, *_BODY_NODES, 1.0]))
    lowest = sample_q[:, 0]
    highest = sample_q[:, -1]
    sample_range = highest - lowest

    fitted_body = fitted.call("ppf", _BODY_NODES[:, None]).T
    body_error = np.abs(fitted_body - sample_q[:, 1:-1]).max(axis=1)
    misses_body = (body_error > _MOST_BODY_ERROR * sample_range) & (sample.count >= _VALUES_TO_CHECK_BODY)

    end_probability = 1 / (sample.count + 1)
    fitted_lowest, fitted_highest = fitted.call("ppf", np.array([end_probability, 1 - end_probability]))
    overshoot = np.maximum(fitted_highest - highest, lowest - fitted_lowest)
    return np.asarray(misses_body | (overshoot > _MOST_END_ERROR * sample_range))


# The map from one distribution to another.

_KNOTS = 128
_FIRST_KNOT_PROBABILITY = 1e-3
_LAST_KNOT_EXCEEDANCE = 1e-7
_WIDEST_KNOT_SPACING = 0.2  # In the logarithm of the value.
_UPPER_TAIL_FROM = 0.99
_LEAST_EXACT_PROBABILITY = 1e-250
_LEAST_ROUNDED_PROBABILITY = 1e-12


def transfer(x: Array, source: Fitted, target: Fitted) -> Array:
    """Give Q_target(F_source(x)) for `x` (rows, n). The result is finite and increasing in both tails.

    Within some families the map has a closed form, which spares the probabilities.
    """
    if source.name != target.name:
        return _through_probability(x, source, target)

    has_no_shape = len(source.parameters) == 2
    if has_no_shape:
        slope = ratio(target.parameters["scale"], source.parameters["scale"])
        return _straight_line(x, source.parameters["loc"], slope, target.parameters["loc"])
    if source.name == "lognorm":
        return _power_law(x, source, target, exponent=target.column("s") / source.column("s"))
    if source.name == "weibull_min":
        return _power_law(x, source, target, exponent=source.column("c") / target.column("c"))
    if source.name == "gamma" and x.shape[1] > 2 * _KNOTS:
        return _between_gammas(x, source, target)
    return _through_probability(x, source, target)


@compiled
def _straight_line(x: Array, source_loc: Array, slope: Array, target_loc: Array) -> Array:
    """Give target_loc + (x - source_loc) slope, in the type of `x` (rows, n). The others are (rows,)."""
    out = np.empty_like(x)
    for r in range(x.shape[0]):
        row = x[r]
        out_row = out[r]
        row_slope = slope[r]
        intercept = target_loc[r] - source_loc[r] * row_slope
        for j in range(row.size):
            out_row[j] = intercept + row[j] * row_slope
    return out


def _power_law(x: Array, source: Fitted, target: Fitted, exponent: Array) -> Array:
    """Raise the standardised `x` (rows, n) to an `exponent` (rows, 1). Under the support, the map is straight."""
    z = (x - source.column("loc")) / source.column("scale")
    mapped = np.where(z > 0, np.abs(z) ** exponent, z)
    return np.asarray(target.column("loc") + target.column("scale") * mapped)


def _between_gammas(x: Array, source: Fitted, target: Fitted) -> Array:
    """Invert the gamma distribution, which is slow, at a few knots only. Between them is within 1e-9 of exact.

    u is a value of the source, and v its image in the target, both at unit scale. log v is a smooth function of log u,
    so that is what is interpolated.
    """
    a = source.column("a")
    b = target.column("a")

    # The knots (rows, knots) are evenly spaced in log u.
    first_knot = np.log(special.gammaincinv(a, _FIRST_KNOT_PROBABILITY))
    last_knot = np.log(special.gammainccinv(a, _LAST_KNOT_EXCEEDANCE))
    spacing = (last_knot - first_knot) / (_KNOTS - 1)
    log_u = first_knot + spacing * np.arange(_KNOTS)
    u = np.exp(log_u)

    # Their exact images. The upper tail goes through its own probability, which keeps its digits.
    p = special.gammainc(a, u)
    v = special.gammaincinv(b, np.where(p < _UPPER_TAIL_FROM, p, np.nan))
    rows, knots = np.nonzero(p >= _UPPER_TAIL_FROM)
    exceedance = special.gammaincc(a[rows, 0], u[rows, knots])
    v[rows, knots] = special.gammainccinv(b[rows, 0], exceedance)
    log_v = np.log(v)

    # The densities of log u and of log v give the first two derivatives exactly.
    source_log_density = a * log_u - u - special.gammaln(a)
    target_log_density = b * log_v - v - special.gammaln(b)
    slope = np.exp(source_log_density - target_log_density)
    curvature = slope * (a - u - (b - v) * slope)

    usable_spacing = np.where(spacing <= _WIDEST_KNOT_SPACING, spacing, np.nan)
    position = (np.log((x - source.column("loc")) / source.column("scale")) - first_knot) / usable_spacing
    out = np.exp(_quintic(position, log_v, slope * spacing, curvature * spacing**2))
    out = target.column("loc") + target.column("scale") * out

    # Values outside the knots, and rows whose knots are too far apart, take the slow way.
    is_left = np.isnan(out) & ~np.isnan(x)
    exact = _through_probability(np.where(is_left, x, np.nan), source, target)
    return np.where(is_left, exact, out)


@compiled
def _quintic(position: Array, value: Array, slope: Array, curvature: Array) -> Array:
    """Interpolate at `position` (rows, n), which counts knots. Outside the knots is NaN.

    Between two knots it is Hermite's polynomial of the fifth degree, which has the `value`, the `slope` and the
    `curvature` (rows, knots) of both.
    """
    out = np.full(position.shape, np.nan)
    last_knot = value.shape[1] - 1
    for r in range(position.shape[0]):
        for j in range(position.shape[1]):
            if not 0 <= position[r, j] < last_knot:
                continue
            k = int(position[r, j])
            t = position[r, j] - k

            # What the parabola from knot k misses at the next knot. The three highest terms make up for it.
            value_gap = value[r, k + 1] - value[r, k] - slope[r, k] - curvature[r, k] / 2
            slope_gap = slope[r, k + 1] - slope[r, k] - curvature[r, k]
            curvature_gap = curvature[r, k + 1] - curvature[r, k]
            cubic = 10 * value_gap - 4 * slope_gap + curvature_gap / 2
            quartic = 7 * slope_gap - 15 * value_gap - curvature_gap
            quintic = 6 * value_gap - 3 * slope_gap + curvature_gap / 2

            highest_terms = cubic + t * (quartic + t * quintic)
            out[r, j] = value[r, k] + t * (slope[r, k] + t * (curvature[r, k] / 2 + t * highest_terms))
    return out


class _HalfOfDistribution(NamedTuple):
    """How to go through the probability of one tail."""

    probability: str
    inverse: str
    """The names of scipy's two methods."""
    nearer_to_median: Callable[[Array, Array], Array]


_LOWER_HALF = _HalfOfDistribution("cdf", "ppf", np.maximum)
_UPPER_HALF = _HalfOfDistribution("sf", "isf", np.minimum)


def _through_probability(x: Array, source: Fitted, target: Fitted) -> Array:
    """Map each half of `x` (rows, n) through the probability of its own tail, which cannot round to 1.

    Past the least probability that can be told, the map goes on as a straight line.
    """
    if {source.name, target.name} <= {"norm", *FROM_ZERO}:
        least_p = _LEAST_EXACT_PROBABILITY
    else:  # Many of scipy's distributions take their upper tail as 1 - cdf, which has only 16 digits.
        least_p = _LEAST_ROUNDED_PROBABILITY

    quartiles = np.array([[0.25], [0.5], [0.75]])
    source_low, source_median, source_high = source.call("ppf", quartiles)
    target_low, _, target_high = target.call("ppf", quartiles)
    slope = (target_high - target_low) / (source_high - source_low)

    out = np.full(x.shape, np.nan)
    is_lower = x <= source_median[:, None]
    is_upper = x > source_median[:, None]
    for half, is_in_half in ((_LOWER_HALF, is_lower), (_UPPER_HALF, is_upper)):
        rows = np.nonzero(is_in_half)[0]
        values = x[is_in_half]
        farthest = source.call(half.inverse, least_p)[rows]
        clipped = half.nearer_to_median(values, farthest)
        p = np.maximum(source.call(half.probability, clipped, rows), least_p)
        out[is_in_half] = target.call(half.inverse, p, rows) + (values - clipped) * slope[rows]

    if source.name in FROM_ZERO and target.name in FROM_ZERO:
        # Zero maps to exactly zero. The product keeps the NaN of a row without a fit.
        out = np.where(x == source.column("loc"), target.column("loc") + 0 * out, out)
    return out
