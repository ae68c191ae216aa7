"""Apply adjustment factors at each value's probability, interpolated along quantiles and between groups.

The three kernels `apply_nearest`, `apply_linear` and `apply_cubic` share these arguments:

values, p : (rows, n)
    The values and their probabilities, NaN where missing. The result has the same shape.
af : (rows, groups, nodes)
    The factors of each row's group, in the centre, and of its neighbours on either side.
cap : (rows, groups, nodes) or None
    The largest result at each node, from `result_caps`. Only ratios have one.
uncapped : (rows, n) or None
    Given with `cap`, and filled with the result without it.
upper, guess
    The tables of `node_search`.
group_offset : (m, n)
    Each step's distance from the middle of its group, in groups. Row r reads ``group_offset[r % m]``.

numba compiles a kernel anew for an argument that is None, so the tests of `cap` cost nothing in the loops.
"""

import numpy as np

from qdm_ext.kernels.dry import ratio
from qdm_ext.kernels.jit import Array, compiled, inner

_SEARCH_BINS = 4096
_STEEP_RATIO = 4.0
"""A node that the next one exceeds this many times does not stand for the values in its bin."""
_unsigned = np.uint64  # An unsigned index spares numba its test for counting from the end.


def difference(ref_q: Array, hist_q: Array, multiply: bool) -> Array:
    """Give the factors that take `hist_q` to `ref_q`: ratios or differences."""
    if multiply:
        return ratio(ref_q, hist_q)
    return ref_q - hist_q


def node_search(nodes: Array, nearest: bool) -> tuple[Array, Array]:
    """Give two tables that find a probability's node in about one step: the nearest node, or else the one below.

    `upper` is the largest probability that each node serves. `guess` is the node at the start of each of many equal
    bins of probability, from which `_find_node` walks up.
    """
    if nearest:
        upper = nodes[:-1] / 2 + nodes[1:] / 2
    else:
        upper = nodes[1:-1]
    bin_starts = np.arange(_SEARCH_BINS + 1) / _SEARCH_BINS
    guess = np.searchsorted(upper, bin_starts).astype(np.int32)
    return np.append(upper, np.inf), guess


@inner
def _find_node(p: float, upper: Array, guess: Array) -> int:
    node = np.int64(guess[_unsigned(np.int64(p * _SEARCH_BINS))])
    while upper[_unsigned(node)] < p:
        node += 1
    return int(node)


@compiled
def result_caps(af: Array, hist_q: Array, trace: Array, max_change: float) -> Array:
    """Give the largest result at each node: `max_change` times the observed quantile, or infinity.

    Only nodes at which `hist_q` is under `trace` (rows, groups), or rises steeply, have a cap. `af`, `hist_q` and the
    result are (rows, groups, nodes).
    """
    cap = np.empty(af.shape)
    last = af.shape[2] - 1
    for row in range(af.shape[0]):
        for group in range(af.shape[1]):
            for node in range(last + 1):
                quantile = np.float64(hist_q[row, group, node])
                is_trace = quantile < trace[row, group]
                is_steep = hist_q[row, group, min(node + 1, last)] > _STEEP_RATIO * quantile
                if (is_trace | is_steep) and quantile > 0:
                    cap[row, group, node] = max_change * quantile * af[row, group, node]
                else:
                    cap[row, group, node] = np.inf
    return cap


@inner
def _capped_product(value: float, factor: float, cap: float) -> float:
    """Multiply, up to `cap`. The cap never takes a result under the model's own value.

    Each node is capped before interpolation, so that a huge factor from a dry node cannot leak into a wet neighbour.
    """
    return min(value * factor, max(cap, value))


@inner
def _apply_node(value: float, af: Array, cap: Array | None, multiply: bool, row: int, group: int, node: int) -> float:
    """Adjust a value by the factor of one node."""
    factor = af[_unsigned(row), _unsigned(group), _unsigned(node)]
    if cap is not None:
        return _capped_product(value, factor, cap[_unsigned(row), _unsigned(group), _unsigned(node)])
    return value * factor if multiply else value + factor


@compiled
def apply_nearest(
    values: Array,
    p: Array,
    af: Array,
    cap: Array | None,
    uncapped: Array | None,
    multiply: bool,
    upper: Array,
    guess: Array,
) -> Array:
    """Adjust `values` (rows, n) by the factor of the nearest node. `af` is (rows, 1, nodes)."""
    scen = np.empty_like(values)
    for row in range(values.shape[0]):
        for j in range(values.shape[1]):
            if np.isnan(p[row, j]):
                scen[row, j] = np.nan
                continue
            value = np.float64(values[row, j])
            node = _find_node(p[row, j], upper, guess)
            scen[row, j] = _apply_node(value, af, cap, multiply, row, 0, node)
            if uncapped is not None:
                uncapped[row, j] = _apply_node(value, af, None, multiply, row, 0, node)
    return scen


@inner
def _bilinear(
    below: float, above: float, neighbour_below: float, neighbour_above: float, node_weight: float, group_weight: float
) -> float:
    """Interpolate between two nodes, and then towards the neighbouring group, unless that is untrained (NaN)."""
    in_group = below + node_weight * (above - below)
    in_neighbour = neighbour_below + node_weight * (neighbour_above - neighbour_below)
    if np.isnan(in_neighbour):
        return in_group
    return in_group + group_weight * (in_neighbour - in_group)


@compiled
def apply_linear(
    values: Array,
    p: Array,
    af: Array,
    cap: Array | None,
    uncapped: Array | None,
    multiply: bool,
    upper: Array,
    guess: Array,
    nodes: Array,
    group_offset: Array,
) -> Array:
    """Adjust `values` (rows, n) by linearly interpolated factors. `af` is (rows, 1 or 3, nodes)."""
    scen = np.empty_like(values)
    centre = af.shape[1] // 2  # Zero where there are no neighbours, which then get no weight.
    last = nodes.size - 1
    node_step = _unsigned(last > 0)  # A single node is interpolated with itself.
    inverse_width = np.empty(nodes.size)
    inverse_width[last] = 0.0
    for node in range(last):
        inverse_width[node] = 1 / (nodes[node + 1] - nodes[node])

    for row in range(values.shape[0]):
        row_values = values[row]
        row_p = p[row]
        row_scen = scen[row]
        row_af = af[row]
        centre_af = af[row, centre]
        offsets = group_offset[row % group_offset.shape[0]]
        for j in range(row_values.size):
            if np.isnan(row_p[j]):
                row_scen[j] = np.nan
                continue
            value = np.float64(row_values[j])

            below = _unsigned(_find_node(row_p[j], upper, guess))
            above = below + node_step
            node_weight = (row_p[j] - nodes[below]) * inverse_width[below]
            if node_weight < 0:
                node_weight = 0.0
            elif node_weight > 1:
                node_weight = 1.0
            neighbour = 2 * centre if offsets[j] > 0 else 0
            group_weight = abs(offsets[j]) * centre

            af_below = np.float64(centre_af[below])
            af_above = np.float64(centre_af[above])
            neighbour_below = np.float64(row_af[_unsigned(neighbour), below])
            neighbour_above = np.float64(row_af[_unsigned(neighbour), above])
            if cap is None:
                factor = _bilinear(af_below, af_above, neighbour_below, neighbour_above, node_weight, group_weight)
                row_scen[j] = value * factor if multiply else value + factor
            elif uncapped is not None:
                uncapped[row, j] = _bilinear(
                    value * af_below,
                    value * af_above,
                    value * neighbour_below,
                    value * neighbour_above,
                    node_weight,
                    group_weight,
                )
                row_scen[j] = _bilinear(
                    _capped_product(value, af_below, cap[row, centre, below]),
                    _capped_product(value, af_above, cap[row, centre, above]),
                    _capped_product(value, neighbour_below, cap[row, neighbour, below]),
                    _capped_product(value, neighbour_above, cap[row, neighbour, above]),
                    node_weight,
                    group_weight,
                )
    return scen


@inner
def _inner_slope(near: float, far: float, near_width: float, far_width: float) -> float:
    """Give the slope at a node between two secants that keeps a cubic monotone (Fritsch and Butland 1984).

    It is their weighted harmonic mean, or zero at a local extreme.
    """
    if near * far <= 0:
        return 0.0
    near_weight = 2 * far_width + near_width
    far_weight = far_width + 2 * near_width
    return (near_weight + far_weight) * near * far / (near_weight * far + far_weight * near)


@inner
def _end_slope(near: float, far: float, near_width: float, far_width: float) -> float:
    """Give the slope at an end node, from the two secants next to it, limited so that the cubic stays monotone."""
    slope = ((2 * near_width + far_width) * near - near_width * far) / (near_width + far_width)
    if slope * near <= 0:
        return 0.0
    if near * far < 0 and abs(slope) > 3 * abs(near):
        return 3 * near
    return slope


@inner
def _monotone_cubic(y: Array, left_width: float, width: float, right_width: float, t: float) -> float:
    """Interpolate four points `y` at `t` in [0, 1] between `y[1]` and `y[2]`. An absent outer interval has width 0."""
    secant = (y[2] - y[1]) / width

    left_slope = secant
    if left_width > 0:
        left_slope = _inner_slope(secant, (y[1] - y[0]) / left_width, width, left_width)
    elif right_width > 0:
        left_slope = _end_slope(secant, (y[3] - y[2]) / right_width, width, right_width)

    right_slope = secant
    if right_width > 0:
        right_slope = _inner_slope(secant, (y[3] - y[2]) / right_width, width, right_width)
    elif left_width > 0:
        right_slope = _end_slope(secant, (y[1] - y[0]) / left_width, width, left_width)

    # The cubic Hermite polynomial, in Horner's form. Rounding must not take it past its two nodes.
    quadratic = 3 * secant - 2 * left_slope - right_slope
    cubic = left_slope + right_slope - 2 * secant
    value = y[1] + width * t * (left_slope + t * (quadratic + t * cubic))
    return min(max(value, min(y[1], y[2])), max(y[1], y[2]))


@compiled
def apply_cubic(
    values: Array,
    p: Array,
    af: Array,
    cap: Array | None,
    multiply: bool,
    upper: Array,
    guess: Array,
    nodes: Array,
    group_offset: Array,
) -> Array:
    """Adjust `values` (rows, n) by monotone cubics along quantiles, then between groups. `af` is (rows, 1 or 5, nodes).

    Such cubics stay between their nodes, and so never turn a ratio negative.
    """
    scen = np.empty_like(values)
    centre = af.shape[1] // 2
    last = nodes.size - 1
    by_node = np.empty(4)
    # The four groups run in the direction of the step's offset: one behind, the step's group, and two ahead.
    by_group = np.empty(4)
    first_group = 0 if centre else 1
    stop_group = 4 if centre else 2

    for row in range(values.shape[0]):
        offsets = group_offset[row % group_offset.shape[0]]
        for j in range(values.shape[1]):
            if np.isnan(p[row, j]) or np.isnan(af[row, centre, 0]):
                scen[row, j] = np.nan
                continue
            value = np.float64(values[row, j])
            below = _find_node(p[row, j], upper, guess)
            left_width = nodes[below] - nodes[max(below - 1, 0)]
            width = nodes[below + 1] - nodes[below] if last else 1.0
            right_width = nodes[min(below + 2, last)] - nodes[min(below + 1, last)]
            t = min(max((p[row, j] - nodes[below]) / width, 0.0), 1.0)

            direction = 1 if offsets[j] > 0 else -1
            for i in range(first_group, stop_group):
                group = centre + direction * (i - 1)
                for k in range(4):
                    node = min(max(below + k - 1, 0), last)
                    by_node[k] = _apply_node(value, af, cap, multiply, row, group, node)
                if np.isnan(by_node[1]):  # The group is untrained.
                    by_group[i] = np.nan
                else:
                    by_group[i] = _monotone_cubic(by_node, left_width, width, right_width, t)

            if centre and not np.isnan(by_group[2]):
                width_behind = 0.0 if np.isnan(by_group[0]) else 1.0
                width_ahead = 0.0 if np.isnan(by_group[3]) else 1.0
                scen[row, j] = _monotone_cubic(by_group, width_behind, 1.0, width_ahead, abs(offsets[j]))
            else:
                scen[row, j] = by_group[1]
    return scen
