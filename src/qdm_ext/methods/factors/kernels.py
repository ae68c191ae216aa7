"""Apply adjustment factors at each value's probability, interpolated along quantiles and between groups.

Finer nodes for the outermost quantiles, where a few days hold the extremes, and in a desert all the rain.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qdm_ext.kernels.dry import ratio, trace_of
from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.kernels.limits import Flag, bounded
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import Tables

_STEPS = 12
_ARID_BINS = 2.5


def top_edge(nodes: Array) -> float:
    """Give the probability above which the last node is the nearest."""
    return float(nodes[-2:].mean()) if nodes.size > 1 else 0.0


def top_nodes(nodes: Array) -> Array:
    """Give the last node, a probe below its bin, then nodes that divide that bin ever more finely towards 1."""
    width = 1 - top_edge(nodes)
    finer = 1 - width * 2 ** (-(np.arange(_STEPS) + 0.5) / 2)
    return np.concatenate([[nodes[-1], max(1 - _ARID_BINS * width, 0.0)], finer])


def is_arid(ref_top: Array, hist_top: Array, trace: Array) -> Array:
    """Tell the rows (rows,) whose last node is dry or nearly so, from their quantiles at `top_nodes`."""
    return np.asarray(np.minimum(ref_top[:, 1], hist_top[:, 1]) < trace)


def inner_part(nodes: Array) -> slice:
    """Select the nodes that are not a sample's very ends."""
    return slice(int(nodes[0] == 0), nodes.size - int(nodes[-1] == 1))


def outer_nodes(nodes: Array) -> Array:
    """Give nodes from 0 to the first inner node and from the last one to 1, ever closer together towards the ends."""
    inner = nodes[inner_part(nodes)]
    share = np.append(2 ** (-np.arange(1, _STEPS) / 2), 0.0)
    return np.concatenate([inner[0] * share[::-1], 1 - (1 - inner[-1]) * share]) if inner.size else np.empty(0)


def outer_offsets(inner_q: Array, outer_q: Array) -> Array:
    """Give the quantiles at `outer_nodes` (rows, n) as distances from the outermost inner ones."""
    return outer_q - inner_q[:, [0, -1]].repeat(_STEPS, axis=1)


@compiled
def with_tails(q: Array, offsets: Array, first: int, stop: int) -> Array:
    """Join the inner part of quantiles (rows, nodes) and their `outer_offsets`.

    The table's own ends, which a user may edit, decide.
    """
    out = np.empty((q.shape[0], stop - first + 2 * _STEPS), q.dtype)
    for r in range(q.shape[0]):
        row, line = q[r], out[r]
        for k in range(stop - first):
            line[_STEPS + k] = row[first + k]
        for k in range(_STEPS):
            low, high = row[first] + offsets[r, k], row[stop - 1] + offsets[r, _STEPS + k]
            line[k] = (max(low, row[0]) if k else row[0]) if first else low
            line[k - _STEPS] = (min(high, row[-1]) if k < _STEPS - 1 else row[-1]) if stop < row.size else high
    return out


def nodes_with_tails(nodes: Array, outer: Array) -> Array:
    """Give the probabilities of what `with_tails` gives."""
    return np.concatenate([outer[:_STEPS], nodes[inner_part(nodes)], outer[_STEPS:]])


REACH = {"nearest": 0, "linear": 1, "cubic": 2}
"""How many groups to each side an interpolation looks."""
CUTS = {f"cut_by_{flag.name.lower()}": flag for flag in (Flag.RATIO_CAP, Flag.ARID_TAIL, Flag.MAX_FACTOR)}
"""The tables of what training took off `af`, in the order in which it did."""
_BINS = 4096
_STEEP = 4.0  # A node that the next exceeds this many times does not stand for the values that it serves.
_u = np.uint64


def difference(ref_q: Array, hist_q: Array, multiply: bool) -> Array:
    """Give the factors that take `hist_q` to `ref_q`."""
    return ratio(ref_q, hist_q) if multiply else ref_q - hist_q


@compiled
def _cap(af: Array, hist_q: Array, trace: Array, most: float) -> Array:
    """Give the most that a factor may make of a value, at nodes that are under `trace` (rows, groups) or steep."""
    out, last = np.empty(af.shape), af.shape[2] - 1
    for r in range(af.shape[0]):
        for g in range(af.shape[1]):
            for k in range(last + 1):
                level = np.float64(hist_q[r, g, k])
                thin = (level < trace[r, g]) | (hist_q[r, g, min(k + 1, last)] > _STEEP * level)
                out[r, g, k] = most * level * af[r, g, k] if thin and level > 0 else np.inf
    return out


@dataclass(frozen=True)
class Factors:
    """Adjust a sample by the table `af`."""

    nodes: Array
    kind: str
    interp: str
    extrapolate: bool
    conversion: tuple[float, float] = (1.0, 0.0)
    """The scale and offset that take the tables to the units of the sample."""
    most: float = np.inf
    """The largest change of the model from a node of `hist_q` that is a trace amount."""

    _start = "hist_q"

    @property
    def tables(self) -> tuple[str, ...]:
        """The tables that it reads."""
        return ("af", self._start) if self.kind == "bounded" or self.most < np.inf else ("af",)

    @cached_property
    def _search(self) -> tuple[Array, Array]:
        """The upper bounds of the probabilities that each node serves, and a first guess for each of many bins."""
        upper = self.nodes[:-1] / 2 + self.nodes[1:] / 2 if self.interp == "nearest" else self.nodes[1:-1]
        return np.append(upper, np.inf), np.searchsorted(upper, np.arange(_BINS + 1) / _BINS).astype(np.int32)

    def __call__(self, sample: Sample, tables: Tables) -> dict[str, Array]:
        """Give the adjusted values `scen` and their probabilities `sim_q`."""
        x, p = self._ranked(sample)
        reach = REACH[self.interp] if tables.offset.any() else 0
        af = self._around(tables, "af", reach)
        if self.kind != "*" and self.conversion[0] != 1:
            af = af * np.float64(self.conversion[0])
        if self._start not in self.tables:
            scen = self._applied(x, p, af, tables.offset)
        elif self.kind == "bounded":
            hist_q = self._around(tables, self._start, reach) * np.float64(self.conversion[0]) + self.conversion[1]
            start, change = (self._applied(np.zeros(x.shape), p, table, tables.offset) for table in (hist_q, af))
            scen = bounded(x, start, change, *tables.limits())
        else:
            hist_q = tables.around("hist_q", reach)
            trace = trace_of(hist_q * af, hist_q) if sample.trace is None else sample.trace[:, None]
            trace, plain = trace * np.ones(af.shape[:2]), np.empty_like(x)
            scen = self._applied(x, p, af, tables.offset, _cap(af, hist_q, trace, self.most), plain)
            tables.mark(Flag.RATIO_CAP, plain, scen)
            if "tail_af" in tables:
                scen = self._with_finer_top(scen, x, p, af[:, reach, -1], trace[:, :1], tables)
        for name in (name for name in CUTS if name in tables):
            self._mark_cut(CUTS[name], scen, x, p, self._around(tables, name, reach), tables)
        if not self.extrapolate:
            scen[(p < self.nodes[0]) | (p > self.nodes[-1])] = np.nan
        return {"scen": scen, "sim_q": p}

    def _ranked(self, sample: Sample) -> tuple[Array, Array]:
        return sample.ranked()

    def _around(self, tables: Tables, name: str, reach: int) -> Array:
        return tables.around(name, reach)

    def _mark_cut(self, flag: Flag, scen: Array, x: Array, p: Array, cut: Array, tables: Tables) -> None:
        if (rows := np.flatnonzero((np.abs(cut) > 0).any(axis=(1, 2)))).size:
            before = scen.copy()
            before[rows] += self._applied(x[rows], p[rows], cut[rows], tables.offset[rows % len(tables.offset)])
            tables.mark(flag, before, scen)

    def _with_finer_top(self, scen: Array, x: Array, p: Array, last: Array, trace: Array, tables: Tables) -> Array:
        """Adjust the last bin of arid rows by the finer tables, unless their `last` factor has been edited since."""
        af = tables["tail_af"]
        if not (rows := np.flatnonzero(af[:, 0] == last)).size:
            return scen
        af, hist_q = (np.ascontiguousarray(table[rows, None, 2:]) for table in (af, tables["tail_hist_q"]))
        finer, x, p = Factors(top_nodes(self.nodes)[2:], "*", "nearest", True), x[rows], p[rows]
        found = finer._applied(x, p, af, tables.offset, _cap(af, hist_q, trace[rows], self.most), np.empty_like(x))
        is_top, refined = p > top_edge(self.nodes), scen.copy()
        lesser = np.where(is_top | np.isnan(p), 0, scen[rows]).max(axis=1, keepdims=True)  # No record falls under it.
        refined[rows] = np.where(is_top, np.fmax(found, lesser), scen[rows])
        return tables.mark(Flag.ARID_TAIL, scen, refined)

    def _applied(
        self, x: Array, p: Array, af: Array, offset: Array, cap: Array | None = None, plain: Array | None = None
    ) -> Array:
        """Apply the factors. With a `cap`, also fill `plain` with the result without it."""
        arguments = self.kind == "*", *self._search
        if self.interp == "nearest":
            return _nearest(x, p, af, cap, plain, *arguments)
        if self.interp == "linear":
            return _linear(x, p, af, cap, plain, *arguments, self.nodes, offset)
        if plain is not None:
            plain[:] = self._applied(x, p, af, offset)
        return _cubic(x, p, af, cap, *arguments, self.nodes, offset)


class MeanFactors(Factors):
    """Adjust a sample by one factor per group, which stands at a single node. Nothing is ranked."""

    _start = "hist_mean"

    def _ranked(self, sample: Sample) -> tuple[Array, Array]:
        x = sample.values
        return x, np.where(np.isnan(x), np.nan, self.nodes[0])

    def _around(self, tables: Tables, name: str, reach: int) -> Array:
        return np.ascontiguousarray(tables.around(name, reach)[..., None])


@inner
def _node(p: float, upper: Array, guess: Array) -> int:
    k = np.int64(guess[_u(np.int64(p * _BINS))])
    while upper[_u(k)] < p:
        k += 1
    return int(k)


@inner
def _held(x: float, factor: float, cap: float) -> float:
    # Each node is limited before interpolation. A huge factor from a dry node then cannot leak into a wet neighbour.
    return min(x * factor, max(cap, x))  # The limit never takes away what the model itself has.


@inner
def _corrected(x: float, af: Array, cap: Array | None, multiply: bool, r: int, g: int, k: int) -> float:
    factor = af[_u(r), _u(g), _u(k)]
    if cap is not None:
        return _held(x, factor, cap[_u(r), _u(g), _u(k)])
    return x * factor if multiply else x + factor


@compiled
def _nearest(
    x: Array, p: Array, af: Array, cap: Array | None, plain: Array | None, multiply: bool, upper: Array, guess: Array
) -> Array:
    """`x`, `p`, `plain` and the result are (rows, n); `af` and `cap` are (rows, groups around, nodes)."""
    out = np.empty_like(x)
    for r in range(x.shape[0]):
        for j in range(x.shape[1]):
            if p[r, j] == p[r, j]:
                value, k = np.float64(x[r, j]), _node(p[r, j], upper, guess)
                out[r, j] = _corrected(value, af, cap, multiply, r, 0, k)
                if plain is not None:
                    plain[r, j] = _corrected(value, af, None, multiply, r, 0, k)
            else:
                out[r, j] = np.nan
    return out


@inner
def _blended(here: float, here_after: float, there: float, there_after: float, t: float, away: float) -> float:
    """Interpolate at `t` between two nodes, and by `away` to the next group, if that is trained."""
    here, there = here + t * (here_after - here), there + t * (there_after - there)
    return here + away * (there - here) if there == there else here


@compiled
def _linear(
    x: Array, p: Array, af: Array, cap: Array | None, plain: Array | None, multiply: bool,
    upper: Array, guess: Array, nodes: Array, offset: Array,
) -> Array:  # fmt: skip
    """As `_nearest`. Row r has the offsets `offset[r % groups]`."""
    out, own, last = np.empty_like(x), af.shape[1] // 2, nodes.size - 1
    per_width = np.empty(nodes.size)
    for node in range(nodes.size):
        per_width[node] = 1 / (nodes[node + 1] - nodes[node]) if node < last else 0.0
    for r in range(x.shape[0]):
        row, ranks, line, offsets, here = x[r], p[r], out[r], offset[r % offset.shape[0]], af[r, own]
        factors, step = af[r], _u(last > 0)
        for j in range(row.size):
            if ranks[j] != ranks[j]:
                line[j] = np.nan
                continue
            value, k = np.float64(row[j]), _u(_node(ranks[j], upper, guess))
            t = (ranks[j] - nodes[k]) * per_width[k]
            t, g, away = 0.0 if t < 0 else 1.0 if t > 1 else t, 2 * own * (offsets[j] > 0), abs(offsets[j]) * own
            a, b, c, d = here[k], here[k + step], factors[_u(g), k], factors[_u(g), k + step]
            if cap is None:
                factor = _blended(np.float64(a), np.float64(b), np.float64(c), np.float64(d), t, away)
                line[j] = value * factor if multiply else value + factor
            elif plain is not None:
                plain[r, j] = _blended(value * a, value * b, value * c, value * d, t, away)
                line[j] = _blended(
                    _held(value, a, cap[r, own, k]), _held(value, b, cap[r, own, k + step]),
                    _held(value, c, cap[r, g, k]), _held(value, d, cap[r, g, k + step]),
                    t, away,
                )  # fmt: skip
    return out


@inner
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


@inner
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
