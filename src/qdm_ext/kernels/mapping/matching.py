"""Mappings through tables of empirical quantiles: plain matching, and the CDF transform."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inlined
from qdm_ext.kernels.sampling.dry import MAX_TRACE_CHANGE
from qdm_ext.kernels.sampling.quantiles import at_position
from qdm_ext.kernels.sampling.ranks import rank_row, unsort

EXTRAPOLATIONS = ("constant", "nan", "flat", "linear")
_u = np.uint64


@compiled
def _search(table: Array, values: Array, found: Array) -> None:
    """Find the last entry of a sorted table that is at most each value.

    All values take each halving together: no branch to mispredict, and no load that waits for the one before.
    """
    found[:] = 0
    size = table.size
    while size > 1:
        half = size >> 1
        for j in range(values.size):
            found[j] += half * (table[_u(found[j] + half)] <= values[j])
        size -= half


@inlined
def _position(table: Array, value: float, k: int) -> float:
    """Place a value at or after entry `k` of a sorted table, as a fractional index. Ties share their middle."""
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
def match(x: Array, hist_q: Array, ref_q: Array, multiply: bool, extrapolation: int, trace: Array) -> Array:
    """Map `x` (rows, n) from `hist_q` to `ref_q` (rows, nodes). `extrapolation` indexes EXTRAPOLATIONS.

    A ratio from an end of `hist_q` that is under `trace` (rows,) is limited.
    """
    out = np.empty_like(x)
    last, found = hist_q.shape[1] - 1, np.empty(x.shape[1], np.int64)
    for r in range(x.shape[0]):
        hist, ref = hist_q[r], ref_q[r]
        _search(hist, x[r], found)
        slopes = _outer_slope(hist[::-1], ref[::-1]), _outer_slope(hist[::1], ref[::1])
        for j in range(x.shape[1]):
            value = np.float64(x[r, j])
            end = last if value > hist[last] else 0
            if hist[0] <= value <= hist[last]:
                out[r, j] = at_position(ref, last + 1, _position(hist, value, found[j]))
            elif value != value or (extrapolation == 1 and hist.dtype.type(value) != hist[end]):
                out[r, j] = np.nan
            elif hist.dtype.type(value) == hist[end] or extrapolation == 2:
                out[r, j] = ref[end]
            elif extrapolation == 0:
                out[r, j] = _carried(value, np.float64(hist[end]), np.float64(ref[end]), multiply)
                if abs(hist[end]) < trace[r]:
                    out[r, j] = max(min(out[r, j], max(MAX_TRACE_CHANGE * ref[end], value)), min(value, ref[0], 0.0))
            else:
                out[r, j] = ref[end] + (value - hist[end]) * (slopes[0] if end else slopes[1])
    return out


@compiled
def transform(
    sim: Array, count: Array, keys: Array, mask: int, edge: float, own: int,
    nodes: Array, ref_q: Array, hist_q: Array, shift: Array, multiply: bool, trace: Array,
) -> Array:  # fmt: skip
    """Give Q_sim(F_hist(Q_ref(F_sim(sim)))) (rows, own), with `hist` and `sim` moved by `shift` (rows,).

    The first arguments are those of `ranks.rank_rows`; `ref_q` and `hist_q` are (rows, nodes). Every step of the chain
    increases, so in sorted order each is one walk along a table, with no search.
    """
    out = np.empty((sim.shape[0], own), sim.dtype)
    future, where = np.empty_like(sim[0]), np.empty(sim.shape[1], np.int32)
    observed, past, work = np.empty(sim.shape[1]), np.empty(sim.shape[1]), np.empty(sim.shape[1])
    ref, hist = np.empty(nodes.size), np.empty(nodes.size)
    for r in range(sim.shape[0]):
        n = 0 if np.isnan(hist_q[r, 0] + ref_q[r, 0]) else count[r]
        for q in range(nodes.size):
            ref[q], hist[q] = ref_q[r, q], hist_q[r, q]
        rank_row(sim[r], keys[r], mask, n, edge, future, where, work)
        _walk(work[:n], nodes, ref, observed)
        scale, offset = (1 / shift[r], 0.0) if multiply else (1.0, shift[r])
        low, high = hist[0], hist[-1]
        for k in range(n):  # Past the range of hist this stops at its end, so the model's outermost change goes on.
            value = observed[k] * scale - offset
            value = value if value > low else low
            past[k] = value if value < high else high
        _walk(past[:n], hist, nodes, work)
        for k in range(n):
            work[k] = _carried(observed[k], past[k], at_position(future, n, work[k] * (n - 1)), multiply)
        for k in range(np.searchsorted(past[:n], trace[r]) if trace[r] > 0 else 0):
            work[k] = min(work[k], MAX_TRACE_CHANGE * observed[k]) if observed[k] >= 0 else observed[k]
        unsort(work, where, n, out[r])
    return out


@compiled
def _walk(values: Array, x: Array, y: Array, out: Array) -> None:
    """Interpolate increasing `values` (n,) from the table `x` to `y`. Ties in `x` share their middle; the ends hold."""
    k, q, n = 0, 0, values.size
    while q < x.size and k < n:
        end, first = x[q], q
        if q and values[_u(k)] < end:
            start, base = x[q - 1], y[q - 1]
            slope = (y[q] - base) / (end - start)
            while k < n and values[_u(k)] < end:
                out[_u(k)] = base + (values[_u(k)] - start) * slope
                k += 1
        while q + 1 < x.size and x[q + 1] == end:
            q += 1
        while k < n and values[_u(k)] <= end:
            out[_u(k)] = 0.5 * (y[(first + q) // 2] + y[(first + q + 1) // 2])
            k += 1
        q += 1
    out[k:n] = y[-1]
