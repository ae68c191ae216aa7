"""The kernel of the CDF transform, and the finer nodes for its tails.

Every step of Q_sim(F_hist(Q_ref(F_sim(sim)))) increases. So `sim` is sorted once, each step is one pass over sorted
days, and the days return to their dates at the end.
"""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.kernels.quantiles import at_position, count_below
from qdm_ext.kernels.ranks import order_row, spread_dry, unsort, untied
from qdm_ext.methods.matching.kernels import apply_change, fractional_index, merge, search

_TAIL_NODES = 12
"""The number of finer nodes in each tail, where a few days hold the extremes."""
_EXTREME_SHARE = 0.0005
_EXTREME_DAYS = 2
"""The most extreme days, by share or at least by number. Their change applies to themselves, and to no other day."""
_TAIL_SHARE = 0.05
_TAIL_POINTS = 16
"""The share of days over which a tail's mean change is taken, and the number of quantiles that sample it."""
_unsigned = np.uint64  # An unsigned index spares numba its test for counting from the end.


def inner_nodes(nodes: Array) -> slice:
    """Select the nodes other than 0 and 1."""
    first = 1 if nodes[0] == 0 else 0
    stop = nodes.size - 1 if nodes[-1] == 1 else nodes.size
    return slice(first, stop)


def tail_nodes(nodes: Array) -> Array:
    """Give nodes from 0 to the first inner node and from the last one to 1, ever closer together towards the ends."""
    inside = nodes[inner_nodes(nodes)]
    if not inside.size:
        return np.empty(0)
    shares = np.append(2 ** (-np.arange(1, _TAIL_NODES) / 2), 0.0)
    lower = inside[0] * shares[::-1]
    upper = 1 - (1 - inside[-1]) * shares
    return np.concatenate([lower, upper])


def tail_offsets(inner_q: Array, tail_q: Array) -> Array:
    """Give the quantiles at `tail_nodes` (rows, n) as distances from the outermost inner ones."""
    return tail_q - inner_q[:, [0, -1]].repeat(_TAIL_NODES, axis=1)


def nodes_with_tails(nodes: Array) -> Array | None:
    """Give the probabilities of the quantiles from `with_tails`, or None where there are no inner nodes."""
    tails = tail_nodes(nodes)
    if not tails.size:
        return None
    return np.concatenate([tails[:_TAIL_NODES], nodes[inner_nodes(nodes)], tails[_TAIL_NODES:]])


@compiled
def with_tails(quantiles: Array, offsets: Array, first: int, stop: int) -> Array:
    """Join the inner columns `first:stop` of `quantiles` (rows, nodes) and their `tail_offsets` (rows, n).

    Where the table has the nodes 0 and 1, those bound the tails, since a user may have edited them.
    """
    inner_count = stop - first
    has_minimum = first > 0
    has_maximum = stop < quantiles.shape[1]
    joined = np.empty((quantiles.shape[0], inner_count + 2 * _TAIL_NODES), quantiles.dtype)
    for row in range(quantiles.shape[0]):
        source = quantiles[row]
        target = joined[row]
        for k in range(inner_count):
            target[_TAIL_NODES + k] = source[first + k]
        for k in range(_TAIL_NODES):
            lower = source[first] + offsets[row, k]
            upper = source[stop - 1] + offsets[row, _TAIL_NODES + k]
            target[k] = max(lower, source[0]) if has_minimum else lower
            target[k - _TAIL_NODES] = min(upper, source[-1]) if has_maximum else upper
        if has_minimum:
            target[0] = source[0]
        if has_maximum:
            target[-1] = source[-1]
    return joined


@compiled
def transform(
    sim: Array,
    count: Array,
    keys: Array,
    mask: int,
    dry_edge: float,
    group_size: int,
    nodes: Array,
    ref_q: Array,
    hist_q: Array,
    mean_shift: Array,
    multiply: bool,
    trace: Array,
    max_change: float,
    sim_q: Array,
) -> tuple[Array, Array]:
    """Give Q_sim(F_hist(Q_ref(F_sim(sim)))), with `hist` and `sim` moved by `mean_shift`.

    The model is never really shifted. Each observed value is shifted back instead, and then takes the model's change at
    that value. That is the same equation, and it extends past the model's range.

    Parameters
    ----------
    sim, count, keys, mask, dry_edge, group_size
        As `Sample.keyed` gives them. `sim` is (rows, n), and its first `group_size` columns are adjusted.
    nodes : (nodes,)
    ref_q, hist_q : (rows, nodes)
    mean_shift : (rows,)
    multiply
        Whether the shift and the changes are ratios.
    trace : (rows,)
    max_change
        The largest ratio by which the model may change from a value under `trace`.
    sim_q : (rows, group_size) or empty
        Filled with F_sim(sim).

    Returns
    -------
    scen : (rows, group_size)
    uncapped : (rows, group_size)
        The result without `max_change`. It is empty where that is infinite.
    """
    rows, size = sim.shape
    has_cap = max_change < np.inf
    scen = np.empty((rows, group_size), sim.dtype)
    uncapped = np.empty((rows if has_cap else 0, group_size), sim.dtype)

    # One row's days, in sorted order. `merge` needs a spare place at the end of its arrays.
    order = np.empty(size, np.int32)
    sorted_sim = np.empty_like(sim[0])
    p = np.empty(size)
    observed = np.empty(size)
    past = np.empty(size + 1)
    hist_node = np.empty(size + 1, np.int32)
    p_hist = np.empty(size)
    result = np.empty(size)
    uncapped_result = np.empty(size)

    # One row's tables, in double precision.
    ref = np.empty(nodes.size)
    padded_hist = np.empty(nodes.size + 1)
    hist = padded_hist[:-1]

    # Where ranks without ties lie among the nodes. That depends on the count alone, which most rows share.
    untied_count = -1
    untied_p = np.empty(size)
    untied_node = np.empty(size, np.uint32)
    untied_weight = np.empty(size)
    inverse_width = np.empty(nodes.size - 1)
    for node in range(inverse_width.size):
        inverse_width[node] = 1 / (nodes[node + 1] - nodes[node])

    for row in range(rows):
        is_untrained = np.isnan(hist_q[row, 0] + ref_q[row, 0])
        n = 0 if is_untrained else count[row]
        for node in range(nodes.size):
            ref[node] = ref_q[row, node]
            hist[node] = hist_q[row, node]
        if n != untied_count:
            untied(n, untied_p)
            _locate_all(untied_p[:n], nodes, inverse_width, untied_node, untied_weight)
            untied_count = n

        # 1. F_sim: sort the days, and give each its probability.
        order_row(sim[row], keys[row], mask, n, untied_p, order, p)
        for k in range(n):
            sorted_sim[k] = sim[row, _unsigned(order[k])]
        if dry_edge > 0:
            spread_dry(sorted_sim[:n], p, n, dry_edge)

        # 2. Q_ref: the observed value of that probability, and the model's past value that corresponds to it.
        _quantiles_at(p[:n], ref, nodes, inverse_width, untied_p, untied_node, untied_weight, observed)
        scale = 1 / mean_shift[row] if multiply else 1.0
        offset = 0.0 if multiply else mean_shift[row]
        for k in range(n):
            past[k] = observed[k] * scale - offset

        # 3. F_hist: the probability of that value in the model's past.
        if _is_sorted(past[:n]) and _is_sorted(hist):
            merge(padded_hist, past[: n + 1], hist_node)
        else:  # A table was edited.
            search(hist, past[:n], hist_node)
        _probabilities_of(past[:n], hist, nodes, hist_node, p_hist)
        extreme_share = min(max(_EXTREME_SHARE, _EXTREME_DAYS / max(n - 1, 1)), 0.5)
        lowest = max(extreme_share, nodes[0])
        highest = min(1 - extreme_share, nodes[-1])
        _limit_tails(p[:n], past, p_hist, nodes, hist, lowest, highest)

        # 4. Q_sim: the model's future value of that probability. The observed value takes the model's change.
        for k in range(n):
            future = at_position(sorted_sim, n, p_hist[k] * (n - 1))
            result[k] = apply_change(observed[k], past[k], future, multiply)

        # Past the model's range, its outermost change gives way to the mean change of its tail.
        for side, limit in ((-1, lowest), (1, highest)):
            excess, fade_length = _outermost_excess(sorted_sim[:n], nodes, hist, limit, side, multiply, trace[row])
            if excess == 0:
                continue
            for from_end in range(n):
                k = n - 1 - from_end if side > 0 else from_end
                # How far `_limit_tails` has moved this day's past value inwards.
                distance = side * _change(past[k], observed[k] * scale - offset, multiply)
                if not distance > 0 and side * (p[k] - limit) < 0:
                    break
                fade = excess * np.expm1(-distance / fade_length) if distance > 0 else 0.0
                result[k] = result[k] * np.exp(fade) if multiply else result[k] + fade

        # The guard on changes from trace amounts.
        is_capped = False
        if has_cap:
            for k in range(n):
                uncapped_result[k] = result[k]
            if trace[row] > 0:
                trace_days = count_below(past, n, trace[row])
                is_capped = _cap_changes(result[:trace_days], observed, max_change)

        # Return the days to their dates.
        _restore_order(result, p[:n])
        unsort(result, order, n, scen[row])
        if is_capped:
            _restore_order(uncapped_result, p[:n])
            unsort(uncapped_result, order, n, uncapped[row])
        elif has_cap:
            for j in range(group_size):
                uncapped[row, j] = scen[row, j]
        if sim_q.size:
            unsort(p, order, n, sim_q[row])
    return scen, uncapped


@inner
def _locate(p: float, node: np.uint64, nodes: Array, inverse_width: Array) -> tuple[np.uint64, float]:
    """Give the node at or below `p`, searching up from `node`, and the weight of the next one."""
    while node + _unsigned(2) < nodes.size and nodes[node + _unsigned(1)] <= p:
        node += _unsigned(1)
    weight = (p - nodes[node]) * inverse_width[node]
    return node, min(max(weight, 0.0), 1.0)


@inner
def _locate_all(p: Array, nodes: Array, inverse_width: Array, below: Array, weights: Array) -> None:
    """Fill `below` and `weights` with what `_locate` gives for each of the increasing `p` (n,)."""
    node = _unsigned(0)
    for k in range(p.size):
        node, weight = _locate(p[k], node, nodes, inverse_width)
        below[k] = node
        weights[k] = weight


@inner
def _quantiles_at(
    p: Array,
    table: Array,
    nodes: Array,
    inverse_width: Array,
    untied_p: Array,
    untied_node: Array,
    untied_weight: Array,
    out: Array,
) -> None:
    """Fill `out` with `table` (nodes,) interpolated at the increasing `p` (n,). Only tied days need a search."""
    for k in range(p.size):
        node = _unsigned(untied_node[k])
        weight = untied_weight[k]
        if p[k] != untied_p[k]:
            rank = _unsigned(max(int(p[k] * (p.size - 1)), 0))
            node, weight = _locate(p[k], _unsigned(untied_node[rank]), nodes, inverse_width)
        above = node + _unsigned(1)
        if weight < 1:
            out[k] = table[node] + weight * (table[above] - table[node])
        else:
            out[k] = table[above]


@inner
def _probabilities_of(values: Array, table: Array, nodes: Array, below: Array, out: Array) -> None:
    """Fill `out` with the probabilities of `values` (n,) in `table` (nodes,), given the node `below` each.

    A value that ties with several nodes takes their middle. One outside the table takes that of the nearer end.
    """
    for k in range(values.size):
        node = _unsigned(below[k])
        if node < table.size - 1 and table[node] < values[k]:
            above = node + _unsigned(1)
            weight = (values[k] - table[node]) / (table[above] - table[node])
            out[k] = nodes[node] + weight * (nodes[above] - nodes[node])
        elif k and min(values[k], table[-1]) == min(values[k - 1], table[-1]):
            out[k] = out[k - 1]  # This spares a walk through the tied nodes for each day.
        else:
            out[k] = at_position(nodes, nodes.size, fractional_index(table, table[node], below[k]))


@inner
def _interpolate(nodes: Array, table: Array, node: int, p: float) -> float:
    """Interpolate `table` at `p`, between `node` and the next one."""
    weight = (p - nodes[node]) / (nodes[node + 1] - nodes[node])
    weight = min(max(weight, 0.0), 1.0)
    return float(table[node] + weight * (table[node + 1] - table[node]))


@inner
def _limit_tails(
    p: Array, past: Array, p_hist: Array, nodes: Array, hist: Array, lowest: float, highest: float
) -> None:
    """Let no day take its change from further out in a tail than it is itself, nor from outside the model's range.

    A day of probability `p` (n,) takes the change at the value `past`, whose probability in `hist` is `p_hist`. Those
    two are moved inwards, in place. The tails are the probabilities outside `lowest` and `highest`.
    """
    node = 0
    for k in range(p.size):
        if p_hist[k] > lowest and past[k] > hist[0]:
            break
        limit = min(p[k], lowest)
        if p_hist[k] <= limit or past[k] < hist[0]:
            while node < nodes.size - 2 and nodes[node + 1] < limit:
                node += 1
            p_hist[k] = limit
            past[k] = _interpolate(nodes, hist, node, limit)

    node = nodes.size - 2
    for k in range(p.size - 1, -1, -1):
        if p_hist[k] < highest and past[k] < hist[-1]:
            break
        limit = max(p[k], highest)
        if p_hist[k] >= limit or past[k] > hist[-1]:
            while node > 0 and nodes[node] > limit:
                node -= 1
            p_hist[k] = limit
            past[k] = _interpolate(nodes, hist, node, limit)


@inner
def _change(start: float, end: float, multiply: bool) -> float:
    """Give the change as a difference, of logarithms for a ratio."""
    if multiply:
        return float(np.log(end / start))
    return float(end - start)


@inner
def _outermost_excess(
    sorted_sim: Array, nodes: Array, hist: Array, limit: float, side: int, multiply: bool, trace: float
) -> tuple[float, float]:
    """Give how far the change at the probability `limit` exceeds the mean change in the tail that ends there.

    Also give the distance over which that excess fades: the tail's own length, or enough to keep the order of days.
    `side` is -1 for the lower tail and 1 for the upper. Both results are zero where the excess is undefined.
    """
    n = sorted_sim.size
    if n == 0:
        return 0.0, 0.0
    past_mean = 0.0
    future_mean = 0.0
    outermost_change = np.nan
    outermost_past = np.nan
    past = np.nan
    for k in range(_TAIL_POINTS):  # From the outside inwards.
        p = min(max(limit - side * _TAIL_SHARE * k / _TAIL_POINTS, 0.0), 1.0)
        node = min(max(count_below(nodes, nodes.size, p) - 1, 0), nodes.size - 2)
        past = _interpolate(nodes, hist, node, p)
        future = at_position(sorted_sim, n, p * (n - 1))
        if k == 0 and not (multiply and past < trace):  # A ratio from a trace amount says nothing.
            outermost_change = _change(past, future, multiply)
            outermost_past = past
        past_mean += past / _TAIL_POINTS
        future_mean += future / _TAIL_POINTS

    excess = outermost_change - _change(past_mean, future_mean, multiply)
    if not np.isfinite(excess):
        return 0.0, 0.0
    tail_length = abs(_change(past, outermost_past, multiply))
    return excess, max(2 * abs(excess), tail_length)


@inner
def _cap_changes(result: Array, observed: Array, max_change: float) -> bool:
    """Limit `result` (n,) to `max_change` times `observed`, in place, and tell whether that changed any of it."""
    is_capped = False
    for k in range(result.size):
        if observed[k] >= 0:
            capped = min(result[k], max_change * observed[k])
        else:  # Noise under zero takes no change.
            capped = observed[k]
        is_capped |= capped != result[k]
        result[k] = capped
    return is_capped


@inner
def _is_sorted(values: Array) -> bool:
    # Without an early exit the loop is vectorised.
    is_sorted = True
    for k in range(1, values.size):
        is_sorted &= values[_unsigned(k)] >= values[_unsigned(k - 1)]
    return is_sorted


@inner
def _restore_order(values: Array, p: Array) -> None:
    """Sort the first n `values`, which the changes of the extreme days leave a little out of order.

    Days that tie in `p` (n,) then share one result, the middle one of theirs.
    """
    n = p.size
    if _is_sorted(values[:n]):
        return

    # An insertion sort, since few values are out of place.
    for k in range(1, n):
        value = values[k]
        place = k
        while place > 0 and values[_unsigned(place - 1)] > value:
            values[_unsigned(place)] = values[_unsigned(place - 1)]
            place -= 1
        values[_unsigned(place)] = value

    first = 0
    for stop in range(1, n + 1):
        if stop == n or p[stop] != p[first]:
            if stop > first + 1:
                middle = values[(first + stop - 1) // 2]
                for k in range(first, stop):
                    values[k] = middle
            first = stop
