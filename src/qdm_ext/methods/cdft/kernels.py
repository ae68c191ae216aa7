"""The CDF transform."""

from typing import Any

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.kernels.quantiles import at_position, count_below
from qdm_ext.kernels.ranks import order_row, spread_dry, unsort, untied
from qdm_ext.methods.matching.kernels import carried, merge, position, search

_OWN_SHARE, _OWN_DAYS = 0.0005, 2
"""The most extreme days, by share or at least by number, whose change is their own and is handed on to no other."""
_ROBUST_SHARE, _ROBUST_POINTS = 0.05, 16
_u = np.uint64


@compiled
def transform(
    sim: Array, count: Array, keys: Array, mask: int, edge: float, own: int,
    nodes: Array, ref_q: Array, hist_q: Array, shift: Array, multiply: bool, trace: Array, most: float, ranks: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Give Q_sim(F_hist(Q_ref(F_sim(sim)))) (rows, own), with `hist` and `sim` moved by `shift` (rows,).

    The first arguments are those of `Sample.keyed`; `ref_q` and `hist_q` are (rows, nodes). `ranks` (rows, own) is
    filled with F_sim(sim), unless it is empty. Every step of the chain increases, so the days stay in sorted order.

    A change from under `trace` (rows,) is at `most` that ratio. Where that is finite, the result without it follows.
    """
    out = np.empty((sim.shape[0], own), sim.dtype)
    plain, free = np.empty((sim.shape[0] if most < np.inf else 0, own), sim.dtype), np.empty(sim.shape[1])
    future, where = np.empty_like(sim[0]), np.empty(sim.shape[1], np.int32)
    p, observed = np.empty(sim.shape[1]), np.empty(sim.shape[1])
    past, work = np.empty(sim.shape[1] + 1), np.empty(sim.shape[1])
    ref, room = np.empty(nodes.size), np.empty(nodes.size + 1)
    hist = room[:-1]
    found = np.empty(sim.shape[1] + 1, np.int32)
    per_width, placed = np.empty(nodes.size - 1), -1
    for q in range(per_width.size):
        per_width[q] = 1 / (nodes[q + 1] - nodes[q])
    whole, below, share = np.empty(sim.shape[1]), np.empty(sim.shape[1], np.uint32), np.empty(sim.shape[1])
    for r in range(sim.shape[0]):
        n = 0 if np.isnan(hist_q[r, 0] + ref_q[r, 0]) else count[r]
        for q in range(nodes.size):
            ref[q], hist[q] = ref_q[r, q], hist_q[r, q]
        if n != placed:  # Most rows have the same count.
            placed = _place_ranks(untied(n, whole), nodes, per_width, whole, below, share)
        order_row(sim[r], keys[r], mask, n, whole, where, p)
        for k in range(n):
            future[k] = sim[r, _u(where[k])]
        if edge > 0:
            spread_dry(future[:n], p, n, edge)
        _quantiles_at(p[:n], nodes, per_width, whole, below, share, ref, observed)
        scale, offset = (1 / shift[r], 0.0) if multiply else (1.0, shift[r])
        for k in range(n):
            past[k] = observed[k] * scale - offset
        if _is_sorted(past[:n]) and _is_sorted(hist):  # Unless a table was edited.
            merge(room, past[: n + 1], found)
        else:
            search(hist, past[:n], found)
        _probabilities_of(past[:n], hist, nodes, found, work)
        own_share = min(max(_OWN_SHARE, _OWN_DAYS / max(n - 1, 1)), 0.5)
        lowest, highest = max(own_share, nodes[0]), min(1 - own_share, nodes[-1])
        _hold_in_tails(p[:n], past, work, nodes, hist, lowest, highest)
        for k in range(n):
            work[k] = carried(observed[k], past[k], at_position(future, n, work[k] * (n - 1)), multiply)
        for side, cut in ((-1, lowest), (1, highest)):
            step, reach = _outermost_excess(future[:n], nodes, hist, cut, side, multiply, trace[r]) if n else (0.0, 0.0)
            for k in range(n if step != 0 else 0):
                k = n - 1 - k if side > 0 else k
                beyond = side * _change(past[k], observed[k] * scale - offset, multiply)
                if not beyond > 0 and side * (p[k] - cut) < 0:
                    break
                # Past the model's range its outermost change gives way to the robust one.
                fade = step * np.expm1(-beyond / reach) if beyond > 0 else 0.0
                work[k] = work[k] * np.exp(fade) if multiply else work[k] + fade
        capped = False
        for k in range(n if plain.size else 0):
            free[k] = work[k]
        for k in range(count_below(past, n, trace[r]) if plain.size and trace[r] > 0 else 0):
            work[k] = min(work[k], most * observed[k]) if observed[k] >= 0 else observed[k]
            capped |= work[k] != free[k]
        _keep_order(work, p[:n])
        unsort(work, where, n, out[r])
        for j in range(own if plain.size and not capped else 0):
            plain[r, j] = out[r, j]
        if capped:
            _keep_order(free, p[:n])
            unsort(free, where, n, plain[r])
        if ranks.size:
            unsort(p, where, n, ranks[r])
    return out, plain


@inner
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


@inner
def _change(start: float, end: float, multiply: bool) -> float:
    """Give the change as a difference, of logarithms for a ratio."""
    return float(np.log(end / start) if multiply else end - start)


@inner
def _outermost_excess(
    future: Array, nodes: Array, hist: Array, cut: float, side: int, multiply: bool, trace: float
) -> tuple[float, float]:
    """Give how far the change at the probability `cut` exceeds the mean change in the tail that ends there.

    Also give the distance over which that excess fades: the tail's own length, or enough to keep the order of days.
    """
    start, end, first, outermost, past = 0.0, 0.0, np.nan, np.nan, np.nan
    for k in range(_ROBUST_POINTS):
        p = min(max(cut - side * _ROBUST_SHARE * k / _ROBUST_POINTS, 0.0), 1.0)
        past = _between(nodes, hist, min(max(count_below(nodes, nodes.size, p) - 1, 0), nodes.size - 2), p)
        later = at_position(future, future.size, p * (future.size - 1))
        if k == 0 and not (multiply and past < trace):
            first, outermost = _change(past, later, multiply), past
        start, end = start + past / _ROBUST_POINTS, end + later / _ROBUST_POINTS
    excess = first - _change(start, end, multiply)
    return (
        (excess, max(2 * abs(excess), abs(_change(past, outermost, multiply)))) if np.isfinite(excess) else (0.0, 0.0)
    )


@inner
def _between(nodes: Array, table: Array, q: int, p: float) -> float:
    share = min(max((p - nodes[q]) / (nodes[q + 1] - nodes[q]), 0.0), 1.0)
    return float(table[q] + share * (table[q + 1] - table[q]))


@inner
def _is_sorted(values: Array) -> bool:
    ordered = True
    for k in range(1, values.size):
        ordered &= values[_u(k)] >= values[_u(k - 1)]
    return ordered


@inner
def _keep_order(values: Array, p: Array) -> None:
    """Sort `values`, which a tail's own changes leave a little out of order. Days that tie in `p` share one result."""
    n = p.size
    ordered = _is_sorted(values[:n])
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
                middle = values[(first + k - 1) // 2]
                for i in range(first, k):
                    values[i] = middle
            first = k


@inner
def _place(p: float, q: Any, nodes: Array, per_width: Array) -> tuple[Any, float]:
    """Give the node at or before `p`, from `q` on, and the share of the way to the next."""
    while q + _u(2) < nodes.size and nodes[q + _u(1)] <= p:
        q += _u(1)
    return q, min(max((p - nodes[q]) * per_width[q], 0.0), 1.0)


@inner
def _place_ranks(n: int, nodes: Array, per_width: Array, whole: Array, below: Array, share: Array) -> int:
    """Fill the node and share of each of the probabilities `whole` (n,)."""
    q = _u(0)
    for k in range(n):
        q, share[k] = _place(whole[k], q, nodes, per_width)
        below[k] = q
    return n


@inner
def _quantiles_at(
    p: Array, nodes: Array, per_width: Array, whole: Array, below: Array, shares: Array, table: Array, out: Array
) -> None:
    """Interpolate `table` at increasing `p` (n,), most of which are those of `_place_ranks`."""
    for k in range(p.size):
        q, share = _u(below[k]), shares[k]
        if p[k] != whole[k]:
            q, share = _place(p[k], _u(below[_u(max(int(p[k] * (p.size - 1)), 0))]), nodes, per_width)
        out[k] = table[q] + share * (table[q + _u(1)] - table[q]) if share < 1 else table[q + _u(1)]


@inner
def _probabilities_of(values: Array, table: Array, nodes: Array, found: Array, out: Array) -> None:
    """Interpolate `values` (n,), `found` in `table`, to `nodes`. Its ties share their middle; the ends hold."""
    for k in range(values.size):
        q = _u(found[k])
        if q < table.size - 1 and table[q] < values[k]:
            share = (values[k] - table[q]) / (table[q + _u(1)] - table[q])
            out[k] = nodes[q] + share * (nodes[q + _u(1)] - nodes[q])
        elif k and min(values[k], table[-1]) == min(values[k - 1], table[-1]):
            out[k] = out[k - 1]
        else:
            out[k] = at_position(nodes, nodes.size, position(table, table[q], found[k]))
