"""Apply adjustment factors at each value's probability, interpolated along quantiles and between groups."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inlined
from qdm_ext.kernels.sampling.dry import MAX_TRACE_CHANGE, ratio
from qdm_ext.kernels.sampling.samples import Sample
from qdm_ext.kernels.sweep import Tables

REACH = {"nearest": 0, "linear": 1, "cubic": 2}
"""How many groups to each side an interpolation looks."""
_BINS = 4096
_u = np.uint64


def difference(ref_q: Array, hist_q: Array, multiply: bool) -> Array:
    """Give the factors that take `hist_q` to `ref_q`."""
    return ratio(ref_q, hist_q) if multiply else ref_q - hist_q


def fit_factors(ref: Sample, hist: Sample, nodes: Array, multiply: bool, largest: float = np.inf) -> dict[str, Array]:
    """Give the tables `af` and `hist_q` (rows, nodes)."""
    hist_q = hist.quantiles(nodes)
    af = difference(ref.quantiles(nodes), hist_q, multiply)
    return {"af": np.minimum(af, largest) if largest < np.inf else af, "hist_q": hist_q}


@dataclass(frozen=True)
class Factors:
    """Adjust a sample by the table `af`."""

    nodes: Array
    multiply: bool
    interp: str
    extrapolate: bool
    scale: float = 1.0
    """Converts additive factors to the units of the sample."""
    trace: float = 0.0
    """Where the table `hist_q` is under it, the model's change is limited."""

    @cached_property
    def _search(self) -> tuple[Array, Array]:
        """The upper bounds of the probabilities that each node serves, and a first guess for each of many bins."""
        upper = self.nodes[:-1] / 2 + self.nodes[1:] / 2 if self.interp == "nearest" else self.nodes[1:-1]
        return np.append(upper, np.inf), np.searchsorted(upper, np.arange(_BINS + 1) / _BINS).astype(np.int32)

    def __call__(self, sample: Sample, tables: Tables) -> dict[str, Array]:
        """Give the adjusted values `scen` and their probabilities `sim_q`."""
        x, p = sample.ranked()
        reach = REACH[self.interp] if tables.offset.any() else 0
        af = tables.around("af", reach)
        if self.scale != 1:
            af = af * np.float64(self.scale)
        cap = None
        if self.trace:
            hist_q = tables.around("hist_q", reach)
            cap = np.where(hist_q < self.trace, MAX_TRACE_CHANGE * hist_q, np.inf)
        if self.interp == "nearest":
            scen = _nearest(x, p, af, cap, self.multiply, *self._search)
        else:
            between = _linear if self.interp == "linear" else _cubic
            scen = between(x, p, af, cap, self.multiply, *self._search, self.nodes, tables.offset)
        if not self.extrapolate:
            scen[(p < self.nodes[0]) | (p > self.nodes[-1])] = np.nan
        return {"scen": scen, "sim_q": p}


@inlined
def _node(p: float, upper: Array, guess: Array) -> int:
    k = np.int64(guess[_u(np.int64(p * _BINS))])
    while upper[_u(k)] < p:
        k += 1
    return int(k)


@compiled
def _corrected(x: float, af: Array, cap: Array | None, multiply: bool, r: int, g: int, k: int) -> float:
    # Each node is limited before interpolation. A huge factor from a dry node then cannot leak into a wet neighbour.
    if cap is not None:
        x = min(x, cap[_u(r), _u(g), _u(k)])
    factor = af[_u(r), _u(g), _u(k)]
    return x * factor if multiply else x + factor


@compiled
def _nearest(x: Array, p: Array, af: Array, cap: Array | None, multiply: bool, upper: Array, guess: Array) -> Array:
    """`x`, `p` and the result are (rows, n); `af` and `cap` are (rows, groups around, nodes)."""
    out = np.empty_like(x)
    for r in range(x.shape[0]):
        for j in range(x.shape[1]):
            if p[r, j] == p[r, j]:
                out[r, j] = _corrected(np.float64(x[r, j]), af, cap, multiply, r, 0, _node(p[r, j], upper, guess))
            else:
                out[r, j] = np.nan
    return out


@compiled
def _linear(
    x: Array, p: Array, af: Array, cap: Array | None, multiply: bool,
    upper: Array, guess: Array, nodes: Array, offset: Array,
) -> Array:  # fmt: skip
    """As `_nearest`. Row r has the offsets `offset[r % groups]`. An untrained neighbour is left out."""
    out = np.empty_like(x)
    own, last = af.shape[1] // 2, nodes.size - 1
    per_width = np.zeros(nodes.size)
    for k in range(last):
        per_width[k] = 1 / (nodes[k + 1] - nodes[k])
    for r in range(x.shape[0]):
        offsets = offset[r % offset.shape[0]]
        for j in range(x.shape[1]):
            if p[r, j] != p[r, j]:
                out[r, j] = np.nan
                continue
            value, k = np.float64(x[r, j]), _node(p[r, j], upper, guess)
            after = min(k + 1, last)
            t = min(max((p[r, j] - nodes[_u(k)]) * per_width[_u(k)], 0.0), 1.0)
            here = _corrected(value, af, cap, multiply, r, own, k)
            here += t * (_corrected(value, af, cap, multiply, r, own, after) - here)
            if own:
                g = own + 1 if offsets[j] > 0 else own - 1
                there = _corrected(value, af, cap, multiply, r, g, k)
                there += t * (_corrected(value, af, cap, multiply, r, g, after) - there)
                if there == there:
                    here += abs(offsets[j]) * (there - here)
            out[r, j] = here
    return out


@compiled
def _slope(near: float, far: float, near_width: float, far_width: float, is_end: bool) -> float:
    """Give the slope at a node that keeps a cubic monotone (Fritsch and Butland 1984), from two secants."""
    if is_end:
        slope = ((2 * near_width + far_width) * near - near_width * far) / (near_width + far_width)
        if slope * near <= 0:
            return 0.0
        return 3 * near if near * far < 0 and abs(slope) > 3 * abs(near) else slope
    if near * far <= 0:
        return 0.0
    w_near, w_far = 2 * far_width + near_width, far_width + 2 * near_width
    return (w_near + w_far) * near * far / (w_near * far + w_far * near)


@compiled
def _monotone(y: Array, h0: float, h1: float, h2: float, t: float) -> float:
    """Interpolate at `t` in [0, 1] between `y[1]` and `y[2]`. The widths of absent outer intervals are zero."""
    secant = (y[2] - y[1]) / h1
    left = right = secant
    if h0 > 0:
        left = _slope(secant, (y[1] - y[0]) / h0, h1, h0, False)
    elif h2 > 0:
        left = _slope(secant, (y[3] - y[2]) / h2, h1, h2, True)
    if h2 > 0:
        right = _slope(secant, (y[3] - y[2]) / h2, h1, h2, False)
    elif h0 > 0:
        right = _slope(secant, (y[1] - y[0]) / h0, h1, h0, True)
    value = y[1] + h1 * t * (left + t * (3 * secant - 2 * left - right + t * (left + right - 2 * secant)))
    return min(max(value, min(y[1], y[2])), max(y[1], y[2]))


@compiled
def _cubic(
    x: Array, p: Array, af: Array, cap: Array | None, multiply: bool,
    upper: Array, guess: Array, nodes: Array, offset: Array,
) -> Array:  # fmt: skip
    """As `_linear`, with monotone cubics, which stay between their nodes and so never turn a ratio negative."""
    out = np.empty_like(x)
    own, last = af.shape[1] // 2, nodes.size - 1
    along, across = np.empty(4), np.empty(4)
    for r in range(x.shape[0]):
        offsets = offset[r % offset.shape[0]]
        for j in range(x.shape[1]):
            if p[r, j] != p[r, j] or np.isnan(af[r, own, 0]):
                out[r, j] = np.nan
                continue
            k, side = _node(p[r, j], upper, guess), 1 if offsets[j] > 0 else -1
            h0 = nodes[k] - nodes[max(k - 1, 0)]
            h1 = nodes[k + 1] - nodes[k] if last else 1.0
            h2 = nodes[min(k + 2, last)] - nodes[min(k + 1, last)]
            t = min(max((p[r, j] - nodes[k]) / h1, 0.0), 1.0)
            for i in range(4) if own else range(1, 2):
                for q in range(4):
                    node = min(max(k + q - 1, 0), last)
                    along[q] = _corrected(np.float64(x[r, j]), af, cap, multiply, r, own + side * (i - 1), node)
                across[i] = _monotone(along, h0, h1, h2, t) if along[1] == along[1] else np.nan
            if own and across[2] == across[2]:
                h0, h2 = 1.0 * (across[0] == across[0]), 1.0 * (across[3] == across[3])
                out[r, j] = _monotone(across, h0, 1.0, h2, abs(offsets[j]))
            else:
                out[r, j] = across[1]
    return out
