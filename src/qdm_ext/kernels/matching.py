"""Mappings through tables of empirical quantiles: plain matching, and the CDF transform."""

import numpy as np

from qdm_ext.kernels.dry import MAX_TRACE_CHANGE
from qdm_ext.kernels.jit import Array, compiled, inlined
from qdm_ext.kernels.quantiles import at_position

EXTRAPOLATIONS = ("constant", "nan", "flat", "linear")
_u = np.uint64


@inlined
def _position(table: Array, value: float) -> float:
    """Find a value inside the range of a sorted table, as a fractional index. Ties share their middle."""
    k, size = 0, table.size
    while size > 1:  # Without branches, which the processor could not predict.
        half = size >> 1
        k += half * (table[_u(k + half)] <= value)
        size -= half
    low = np.float64(table[_u(k)])
    if low < value:
        return k + (value - low) / (table[_u(k + 1)] - low)
    first = k
    while first > 0 and table[_u(first - 1)] == low:
        first -= 1
    return 0.5 * (first + k)


@inlined
def _carried(value: float, start: float, end: float, multiply: bool) -> float:
    """Give `value` the change that takes `start` to `end`."""
    if multiply:
        return value * (end / start) if start != 0 else value
    return value + (end - start)


@compiled
def _outer_slope(hist_q: Array, ref_q: Array) -> float:
    for k in range(1, hist_q.size):
        if hist_q[k] != hist_q[0]:
            return (np.float64(ref_q[k]) - ref_q[0]) / (np.float64(hist_q[k]) - hist_q[0])
    return 1.0


@compiled
def match(x: Array, hist_q: Array, ref_q: Array, multiply: bool, extrapolation: int) -> Array:
    """Map `x` (rows, n) from `hist_q` to `ref_q` (rows, nodes). `extrapolation` indexes EXTRAPOLATIONS."""
    out = np.empty_like(x)
    last = hist_q.shape[1] - 1
    for r in range(x.shape[0]):
        hist, ref = hist_q[r], ref_q[r]
        slopes = _outer_slope(hist[::-1], ref[::-1]), _outer_slope(hist[::1], ref[::1])
        for j in range(x.shape[1]):
            value = np.float64(x[r, j])
            end = last if value > hist[last] else 0
            if hist[0] <= value <= hist[last]:
                out[r, j] = at_position(ref, last + 1, _position(hist, value))
            elif value != value or (extrapolation == 1 and hist.dtype.type(value) != hist[end]):
                out[r, j] = np.nan
            elif hist.dtype.type(value) == hist[end] or extrapolation == 2:
                out[r, j] = ref[end]
            elif extrapolation == 0:
                out[r, j] = _carried(value, np.float64(hist[end]), np.float64(ref[end]), multiply)
            else:
                out[r, j] = ref[end] + (value - hist[end]) * (slopes[0] if end else slopes[1])
    return out


@compiled
def transform(
    sim: Array, count: Array, nodes: Array, ref_q: Array, hist_q: Array, shift: Array, multiply: bool, trace: float,
    p: Array,
) -> Array:  # fmt: skip
    """Give Q_sim(F_hist(Q_ref(p))) for `p` (rows, n), with `hist` and `sim` moved by `shift` (rows,).

    `sim` (rows, pool) is sorted, with `count` (rows,) valid values. `ref_q` and `hist_q` are (rows, nodes).
    """
    out = np.empty(p.shape, sim.dtype)
    last = nodes.size - 1
    even = np.abs(nodes - np.arange(nodes.size) / last).max() < 1e-14
    for r in range(p.shape[0]):
        ref, hist, future, n = ref_q[r], hist_q[r], sim[r], count[r]
        for j in range(p.shape[1]):
            if p[r, j] != p[r, j] or np.isnan(hist[0]):
                out[r, j] = np.nan
                continue
            place = p[r, j] * last if even else _position(nodes, min(max(p[r, j], nodes[0]), nodes[last]))
            observed = at_position(ref, last + 1, place)
            unshifted = observed / shift[r] if multiply else observed - shift[r]
            # Past the range of hist this stops at its end, so the model's outermost change goes on.
            past = min(max(unshifted, np.float64(hist[0])), np.float64(hist[last]))
            u = at_position(nodes, last + 1, _position(hist, past))
            value = _carried(observed, past, at_position(future, n, u * (n - 1)), multiply)
            out[r, j] = min(value, MAX_TRACE_CHANGE * observed) if trace > 0 and past < trace else value
    return out
