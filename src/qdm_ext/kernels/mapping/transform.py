"""The CDF transform."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled
from qdm_ext.kernels.mapping.matching import carried
from qdm_ext.kernels.sampling.dry import MAX_TRACE_CHANGE
from qdm_ext.kernels.sampling.quantiles import at_position
from qdm_ext.kernels.sampling.ranks import rank_row, unsort

TAIL = 0.02
"""The share of days at each end whose change is their own, and is not handed on to days nearer the middle."""
_u = np.uint64


@compiled
def transform(
    sim: Array, count: Array, keys: Array, mask: int, edge: float, own: int,
    nodes: Array, ref_q: Array, hist_q: Array, shift: Array, multiply: bool, trace: Array, ranks: Array,
) -> Array:  # fmt: skip
    """Give Q_sim(F_hist(Q_ref(F_sim(sim)))) (rows, own), with `hist` and `sim` moved by `shift` (rows,).

    The first arguments are those of `ranks.rank_rows`; `ref_q` and `hist_q` are (rows, nodes). `ranks` (rows, own) is
    filled with F_sim(sim), unless it is empty. Every step of the chain increases, so in sorted order each is one walk
    along a table, with no search.
    """
    out = np.empty((sim.shape[0], own), sim.dtype)
    future, where = np.empty_like(sim[0]), np.empty(sim.shape[1], np.int32)
    p, observed = np.empty(sim.shape[1]), np.empty(sim.shape[1])
    past, work = np.empty(sim.shape[1]), np.empty(sim.shape[1])
    ref, hist = np.empty(nodes.size), np.empty(nodes.size)
    lowest, highest = max(TAIL, nodes[0]), min(1 - TAIL, nodes[-1])
    for r in range(sim.shape[0]):
        n = 0 if np.isnan(hist_q[r, 0] + ref_q[r, 0]) else count[r]
        for q in range(nodes.size):
            ref[q], hist[q] = ref_q[r, q], hist_q[r, q]
        rank_row(sim[r], keys[r], mask, n, edge, future, where, p)
        _walk(p[:n], nodes, ref, observed)
        scale, offset = (1 / shift[r], 0.0) if multiply else (1.0, shift[r])
        for k in range(n):
            past[k] = observed[k] * scale - offset
        _walk(past[:n], hist, nodes, work)
        _hold_in_tails(p[:n], past, work, nodes, hist, lowest, highest)
        for k in range(n):
            work[k] = carried(observed[k], past[k], at_position(future, n, work[k] * (n - 1)), multiply)
        for k in range(np.searchsorted(past[:n], trace[r]) if trace[r] > 0 else 0):
            work[k] = min(work[k], MAX_TRACE_CHANGE * observed[k]) if observed[k] >= 0 else observed[k]
        _keep_order(work, p[:n])
        unsort(work, where, n, out[r])
        if ranks.size:
            unsort(p, where, n, ranks[r])
    return out


@compiled
def _hold_in_tails(p: Array, past: Array, at: Array, nodes: Array, hist: Array, lowest: float, highest: float) -> None:
    """Let no day take its change from further out in a tail than it is itself, nor from outside the model's range.

    A day of probability `p` takes the change of the value `past`, whose probability in `hist` is `at`.
    """
    n, q = p.size, 0
    for k in range(n):
        if at[k] > lowest and past[k] > hist[0]:
            break
        if at[k] <= min(p[k], lowest) or past[k] < hist[0]:
            at[k] = min(p[k], lowest)
            while q < nodes.size - 2 and nodes[q + 1] < at[k]:
                q += 1
            past[k] = _between(nodes, hist, q, at[k])
    q = nodes.size - 2
    for k in range(n - 1, -1, -1):
        if at[k] < highest and past[k] < hist[-1]:
            break
        if at[k] >= max(p[k], highest) or past[k] > hist[-1]:
            at[k] = max(p[k], highest)
            while q > 0 and nodes[q] > at[k]:
                q -= 1
            past[k] = _between(nodes, hist, q, at[k])


@compiled
def _between(nodes: Array, table: Array, q: int, p: float) -> float:
    share = min(max((p - nodes[q]) / (nodes[q + 1] - nodes[q]), 0.0), 1.0)
    return float(table[q] + share * (table[q + 1] - table[q]))


@compiled
def _keep_order(values: Array, p: Array) -> None:
    """Sort `values`, which a tail's own changes leave a little out of order. Days that tie in `p` share one result."""
    n, ordered = p.size, True
    for k in range(1, n):
        ordered &= values[k] >= values[k - 1]
    for k in range(1, 0 if ordered else n):
        value, i = values[k], k
        while i > 0 and values[_u(i - 1)] > value:
            values[_u(i)] = values[_u(i - 1)]
            i -= 1
        values[_u(i)] = value
    first = 0
    for k in range(1, 0 if ordered else n + 1):
        if k == n or p[k] != p[first]:
            if k > first + 1:
                values[first:k] = values[(first + k - 1) // 2]
            first = k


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
