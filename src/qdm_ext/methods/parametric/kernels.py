"""Maximum-likelihood fits for many rows at once, and the map from one distribution to another."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from qdm_ext.kernels.dry import ratio
from qdm_ext.kernels.jit import Array, compiled
from qdm_ext.kernels.quantiles import moments
from qdm_ext.kernels.samples import Sample

NAMES = tuple(name for name in dir(stats) if isinstance(getattr(stats, name), stats.rv_continuous))
_KNOTS = 128
_BODY = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
_FAR_END = 2.0
Parameters = dict[str, Array]


def parameter_names(name: str) -> list[str]:
    """List the parameters of a distribution, in scipy's order."""
    return [*(getattr(stats, name).shapes or "").replace(",", " ").split(), "loc", "scale"]


@dataclass(frozen=True)
class Fitted:
    """A distribution with its parameters (rows,)."""

    name: str
    parameters: Mapping[str, Array]

    def call(self, method: str, values: Any, rows: Any = slice(None)) -> Array:
        """Call a method of scipy's distribution, with the parameters of `rows`."""
        arguments = {name: value[rows] for name, value in self.parameters.items()}
        return np.asarray(getattr(getattr(stats, self.name), method)(values, **arguments))


def _gamma(values: Array, count: Array) -> Parameters:
    mean = moments(values, count)[0]
    return gamma_from(mean, -moments(np.log(values / mean[:, None]), count)[0])


def gamma_from(mean: Array, gap: Array) -> Parameters:
    """Give the most likely gamma distributions, from the `mean` and its logarithm less the mean logarithm (rows,)."""
    a = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)  # Within 1.5 % (Minka 2002).
    for _ in range(4):  # Newton's method on log(a) - digamma(a) = gap, whose rounding shows where a is huge.
        b = 1 / (a + 3)  # The slope has the trigamma function by its series, which is much faster than scipy's.
        trigamma = 1 / a**2 + 1 / (a + 1) ** 2 + 1 / (a + 2) ** 2 + b * (1 + b * (1 / 2 + b * (1 / 6 - b**2 / 30)))
        step = (np.log(a) - special.digamma(a) - gap) / (1 / a - trigamma)
        a = np.where(a < 1e6, a - step, a)
    return {"a": a, "scale": mean / a}


def _lognorm(values: Array, count: Array) -> Parameters:
    mean, deviation = moments(np.log(values), count)
    return {"s": deviation, "scale": np.exp(mean)}


def _expon(values: Array, count: Array) -> Parameters:
    return {"scale": moments(values, count)[0]}


def _weibull(values: Array, count: Array) -> Parameters:
    logs = np.log(values)
    return weibull_from(logs, None, *moments(logs, count))


def weibull_from(logs: Array, weights: Array | None, mean: Array, deviation: Array) -> Parameters:
    """Give the most likely Weibull distributions, from `logs` (rows, n), their weights and their moments (rows,)."""
    shape, log_scale = _weibull_rows(logs, weights, mean, deviation, np.fmax.reduce(logs, axis=1))
    return {"c": shape, "scale": np.exp(log_scale)}


@compiled
def _weibull_rows(logs: Array, weights: Array | None, mean: Array, deviation: Array, top: Array) -> tuple[Array, Array]:
    """Solve the likelihood equation for the shape by Newton's method, from `logs` (rows, n) and their moments."""
    shape, log_scale = np.full(mean.size, np.nan), np.full(mean.size, np.nan)
    for r in range(mean.size):
        c = np.pi / np.sqrt(6.0) / deviation[r]
        for _ in range(100 if deviation[r] > 0 else 0):
            n, total, first, second = 0.0, 0.0, 0.0, 0.0
            for j, value in enumerate(logs[r]):
                if value == value:
                    own = 1.0 if weights is None else weights[r, j]
                    weight, centred = own * np.exp(c * (value - top[r])), value - mean[r]
                    n, total = n + own, total + weight
                    first, second = first + weight * centred, second + weight * centred**2
            first /= total
            step = (first - 1 / c) / (second / total - first**2 + 1 / c**2)
            if abs(step) < 1e-11 * c:
                shape[r], log_scale[r] = c, top[r] + np.log(total / n) / c
                break
            c = max(c - step, c / 4)
    return shape, log_scale


_POSITIVE: dict[str, Callable[[Array, Array], Parameters]] = {
    "gamma": _gamma,
    "lognorm": _lognorm,
    "expon": _expon,
    "weibull_min": _weibull,
}


FROM_ZERO = tuple(_POSITIVE)
"""The distributions whose location is held at zero."""


def _most_likely(law: Any, x: Array, mean: float, deviation: float) -> Array | None:
    """Fit from several starts, since scipy's search stops at the first local maximum and has absolute tolerances."""
    best, most = None, -np.inf

    def attempt(origin: float, size: float, *start: float, **given: float) -> None:
        nonlocal best, most
        try:
            *shapes, loc, scale = law.fit((x - origin) / size, *start, **given)
        except (ValueError, RuntimeError, ArithmeticError, NotImplementedError):
            return
        found = np.array([*shapes, origin + loc * size, scale * size])
        likelihood = np.nan_to_num(law.logpdf(x, *found).sum(), nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        if best is None or likelihood > most + 1e-3:  # A tie keeps the first, which is the same in any units.
            best, most = found, likelihood

    attempt(mean, deviation)
    attempt(0.0, deviation)
    if best is None or np.isfinite(law.support(*best)[0]):  # Then the maximum may have the support start at the data.
        attempt(x[0] - 1e-6 * deviation, deviation, floc=0.0)
    attempt(0.0, 1.0)
    if best is not None:
        attempt(best[-2], best[-1], *best[:-2], loc=0.0, scale=1.0)
    return best


def _by_scipy(name: str, sample: Sample) -> Parameters:
    names = parameter_names(name)
    out = np.full((len(names), sample.count.size), np.nan)
    for r, (mean, deviation) in enumerate(zip(*moments(sample.pool, sample.count), strict=True)):
        if deviation > 0:
            x = sample.ordered[r, : sample.count[r]].astype(np.float64)
            found = _most_likely(getattr(stats, name), x, mean, deviation)
            out[:, r] = np.nan if found is None else found
    return dict(zip(names, out, strict=True))


def is_poor(fitted: Fitted, sample: Sample) -> Array:
    """Tell the rows (rows,) whose fitted quantiles are far from the sample's, as shares of the sample's range."""
    if fitted.name == "norm":  # It has the sample's mean and spread, and cannot be far off.
        return np.zeros(sample.count.size, bool)
    if fitted.name in _POSITIVE and fitted.name != "expon":
        sample = sample.above(*np.zeros((2, sample.count.size)))
    own = sample.quantiles(np.array([0.0, *_BODY, 1.0]))
    end, span = 1 / (sample.count + 1), own[:, -1] - own[:, 0]
    ends = fitted.call("ppf", np.array([end, 1 - end])).T - own[:, [0, -1]]
    body = fitted.call("ppf", _BODY[:, None]).T - own[:, 1:-1]
    # Few values say little of their quantiles, and the record of a heavy tail may lie far above its expected place.
    far = (np.abs(body).max(axis=1) > 0.25 * span) & (sample.count >= 30)
    return np.asarray(far | (np.maximum(ends[:, 1], -ends[:, 0]) > _FAR_END * span))


def fit(name: str, sample: Sample) -> tuple[Fitted, Array, Array]:
    """Fit each row. Also tell which rows (rows,) are constant, so that no fit exists, and in which it failed."""
    if name == "norm":
        mean, deviation = sample.moments()
        return Fitted(name, {"loc": mean, "scale": deviation}), np.zeros(mean.size, bool), ~np.isfinite(deviation)
    lowest, highest = np.fmin.reduce(sample.pool, axis=1), sample.maximum
    constant = lowest == highest
    if name in _POSITIVE:
        # Zeros (calm hours, dark days) lie on the edge of the support, and only the exponential can fit them.
        kept = sample.pool >= 0 if name == "expon" else sample.pool > 0
        values = np.where(kept & (lowest >= 0)[:, None], sample.pool, np.nan).astype(np.float64)
        constant |= np.fmin.reduce(values, axis=1) == highest
        found = _POSITIVE[name](values, kept.sum(axis=1)) | {"loc": np.zeros(lowest.size)}
    else:
        found = _by_scipy(name, sample)
    bad = ~np.isfinite(sum(found.values())) | ~(found["scale"] > 0) | constant
    parameters = {key: np.where(bad, np.nan, found[key]) for key in parameter_names(name)}
    return Fitted(name, parameters), constant, bad & ~constant


@compiled
def _affine(x: Array, start: Array, slope: Array, end: Array) -> Array:
    out = np.empty_like(x)
    for r in range(x.shape[0]):
        row, line, intercept, b = x[r], out[r], end[r] - start[r] * slope[r], slope[r]
        for j in range(row.size):
            line[j] = intercept + row[j] * b
    return out


def transfer(x: Array, source: Fitted, target: Fitted) -> Array:
    """Give Q_target(F_source(x)) for `x` (rows, n). The result is finite and increasing in both tails."""
    a, b = source.parameters, target.parameters
    if source.name == target.name and len(a) == 2:
        return _affine(x, a["loc"], ratio(b["scale"], a["scale"]), b["loc"])
    if source.name == target.name and source.name in ("lognorm", "weibull_min"):
        power = b["s"] / a["s"] if source.name == "lognorm" else a["c"] / b["c"]
        z = (x - a["loc"][:, None]) / a["scale"][:, None]
        return b["loc"][:, None] + b["scale"][:, None] * np.where(z > 0, np.abs(z) ** power[:, None], z)
    if source.name == target.name == "gamma" and x.shape[1] > 2 * _KNOTS:
        return _between_gammas(x, source, target)
    return _through_probability(x, source, target)


def _between_gammas(x: Array, source: Fitted, target: Fitted) -> Array:
    """Invert the gamma distribution, which is slow, at a few knots only. Between them is within 1e-9 of exact."""
    (a, loc, scale), (b, new_loc, new_scale) = ((v[:, None] for v in f.parameters.values()) for f in (source, target))
    first = np.log(special.gammaincinv(a, 1e-3))
    width = (np.log(special.gammainccinv(a, 1e-7)) - first) / (_KNOTS - 1)
    s = first + width * np.arange(_KNOTS)
    u = np.exp(s)
    p = special.gammainc(a, u)
    v, upper = special.gammaincinv(b, np.where(p < 0.99, p, np.nan)), np.nonzero(p >= 0.99)
    v[upper] = special.gammainccinv(b[upper[0], 0], special.gammaincc(a[upper[0], 0], u[upper]))
    # With g = log v as a function of s = log u, the two densities give g' and g'' exactly.
    g = np.log(v)
    slope = np.exp((a * s - u - special.gammaln(a)) - (b * g - v - special.gammaln(b)))
    curve = slope * (a - u - (b - v) * slope)
    place = (np.log((x - loc) / scale) - first) / np.where(width <= 0.2, width, np.nan)
    out = new_loc + new_scale * np.exp(_quintic(place, g, slope * width, curve * width**2))
    rest = np.isnan(out) & ~np.isnan(x)
    return np.where(rest, _through_probability(np.where(rest, x, np.nan), source, target), out)


@compiled
def _quintic(place: Array, value: Array, slope: Array, curve: Array) -> Array:
    """Interpolate at `place` (rows, n), from two derivatives at each knot (rows, knots). Outside them is NaN."""
    out = np.full(place.shape, np.nan)
    for r in range(place.shape[0]):
        for j in range(place.shape[1]):
            if 0 <= place[r, j] < value.shape[1] - 1:
                k = int(place[r, j])
                t = place[r, j] - k
                gap = value[r, k + 1] - value[r, k] - slope[r, k] - curve[r, k] / 2
                turn, bend = slope[r, k + 1] - slope[r, k] - curve[r, k], curve[r, k + 1] - curve[r, k]
                high = (
                    10 * gap
                    - 4 * turn
                    + bend / 2
                    + t * (7 * turn - 15 * gap - bend + t * (6 * gap - 3 * turn + bend / 2))
                )
                out[r, j] = value[r, k] + t * (slope[r, k] + t * (curve[r, k] / 2 + t * high))
    return out


def _through_probability(x: Array, source: Fitted, target: Fitted) -> Array:
    """Map each half through the probability of its own tail, which cannot round to 1, and go on straight past it."""
    # Many of scipy's distributions take their upper tail as 1 - cdf, which has only 16 digits.
    least = 1e-250 if {source.name, target.name} <= {"norm", *_POSITIVE} else 1e-12
    quartiles = np.array([[0.25], [0.5], [0.75]])
    ours, theirs = source.call("ppf", quartiles), target.call("ppf", quartiles)
    slope = (theirs[2] - theirs[0]) / (ours[2] - ours[0])
    out = np.full(x.shape, np.nan)
    for side, cdf, inverse, inner in (
        (x <= ours[1][:, None], "cdf", "ppf", np.maximum),
        (x > ours[1][:, None], "sf", "isf", np.minimum),
    ):
        rows, values = np.nonzero(side)[0], x[side]
        reached = inner(values, source.call(inverse, least)[rows])
        p = np.maximum(source.call(cdf, reached, rows), least)
        out[side] = target.call(inverse, p, rows) + (values - reached) * slope[rows]
    if source.name in _POSITIVE and target.name in _POSITIVE:
        out = np.where(x == source.parameters["loc"][:, None], target.parameters["loc"][:, None] + 0 * out, out)
    return out
