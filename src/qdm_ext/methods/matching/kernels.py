"""Map values through tables of empirical quantiles, and the searches that this and the CDF transform need."""

import numpy as np

from qdm_ext.kernels.instructions import COMPARED, count_up_to
from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.kernels.quantiles import at_position

EXTRAPOLATIONS = ("constant", "nan", "flat", "linear")
_CONSTANT = EXTRAPOLATIONS.index("constant")
_NAN = EXTRAPOLATIONS.index("nan")
_FLAT = EXTRAPOLATIONS.index("flat")

_ROUNDING_TOLERANCE = 1e-6
"""The relative error by which tables in single precision may disagree without having been edited."""
_unsigned = np.uint64  # An unsigned index spares numba its test for counting from the end.


@compiled
def match(sim: Array, hist_q: Array, ref_q: Array, multiply: bool, extrapolation: int) -> Array:
    """Map `sim` (rows, n) from `hist_q` to `ref_q` (rows, nodes). `extrapolation` indexes EXTRAPOLATIONS."""
    scen = np.empty_like(sim)
    last = hist_q.shape[1] - 1
    below = np.empty(sim.shape[1], np.int32)
    rounded = np.empty(sim.shape[1], hist_q.dtype)
    for row in range(sim.shape[0]):
        hist = hist_q[row]
        ref = ref_q[row]
        # Search in the table's own precision, or a value would miss the nodes that it ties with.
        for j in range(sim.shape[1]):
            rounded[j] = sim[row, j]
        search(hist, rounded, below)
        # With a step in both slices, the two calls share one compiled form.
        upper_slope = _first_slope(hist[::-1], ref[::-1])
        lower_slope = _first_slope(hist[::1], ref[::1])

        for j in range(sim.shape[1]):
            node = _unsigned(below[j])
            if node < last and hist[node] < rounded[j]:  # Strictly between two nodes, as nearly all values are.
                above = node + _unsigned(1)
                hist_below = np.float64(hist[node])
                ref_below = np.float64(ref[node])
                weight = (sim[row, j] - hist_below) / (hist[above] - hist_below)
                scen[row, j] = ref_below + weight * (ref[above] - ref_below)
                continue

            # The value is on a node, outside the table, or missing.
            is_on_node = rounded[j] == hist[node]
            value = np.float64(rounded[j] if is_on_node else sim[row, j])
            end = last if value > hist[last] else 0
            if hist[0] <= value <= hist[last]:
                scen[row, j] = at_position(ref, last + 1, fractional_index(hist, value, below[j]))
            elif np.isnan(value) or extrapolation == _NAN:
                scen[row, j] = np.nan
            elif extrapolation == _FLAT:
                scen[row, j] = ref[end]
            elif extrapolation == _CONSTANT:
                scen[row, j] = apply_change(value, np.float64(hist[end]), np.float64(ref[end]), multiply)
            else:
                slope = upper_slope if end else lower_slope
                scen[row, j] = ref[end] + (value - hist[end]) * slope
    return scen


@inner
def fractional_index(table: Array, value: float, node: int) -> float:
    """Place a value at or after entry `node` of a sorted table. One that ties with several entries has their middle."""
    entry = np.float64(table[_unsigned(node)])
    if entry < value:
        return node + (value - entry) / (table[_unsigned(node + 1)] - entry)
    first = node
    while first > 0 and table[_unsigned(first - 1)] == entry:
        first -= 1
    return 0.5 * (first + node)


@inner
def apply_change(value: float, start: float, end: float, multiply: bool) -> float:
    """Give `value` the change that takes `start` to `end`. A ratio from zero is 1."""
    if not multiply:
        return value + (end - start)
    if start == 0:
        return value
    return value * (end / start)


@inner
def _first_slope(hist_q: Array, ref_q: Array) -> float:
    """Give the slope from the first pair of quantiles (nodes,) to the next that differs in `hist_q`, or else 1."""
    for node in range(1, hist_q.size):
        if hist_q[node] != hist_q[0]:
            return (np.float64(ref_q[node]) - ref_q[0]) / (np.float64(hist_q[node]) - hist_q[0])
    return 1.0


@compiled
def follow_edits(af: Array, hist_q: Array, ref_q: Array, af_sum: Array, multiply: bool) -> tuple[Array, bool]:
    """Give `ref_q` (rows, nodes), recomputed from `af` in the rows where a user has edited that.

    Where the three tables disagree, `af_sum` (rows,), the sum of `af` in training, shows which was edited. The second
    result tells whether any such row lacks that sum.
    """
    updated = ref_q
    is_ambiguous = False
    no_change = 1.0 if multiply else 0.0
    for row in range(af.shape[0]):
        disagree = False
        for node in range(af.shape[1]):
            hist = hist_q[row, node]
            ref = ref_q[row, node]
            expected = hist * af[row, node] if multiply else hist + af[row, node]
            magnitude = np.float64(abs(ref))
            if not multiply:
                magnitude += abs(hist)
            has_factor = hist != 0 or not multiply  # No ratio takes zero to `ref_q`.
            disagree |= (abs(expected - ref) > _ROUNDING_TOLERANCE * magnitude) & has_factor
        if not disagree:
            continue
        is_ambiguous |= np.isnan(af_sum[row])

        # The table whose factors have moved further from the trained sum is the edited one.
        sum_of_af = 0.0
        sum_from_quantiles = 0.0
        for node in range(af.shape[1]):
            sum_of_af += af[row, node]
            sum_from_quantiles += apply_change(
                no_change, np.float64(hist_q[row, node]), np.float64(ref_q[row, node]), multiply
            )
        if abs(sum_of_af - af_sum[row]) > abs(sum_from_quantiles - af_sum[row]):
            if updated is ref_q:
                updated = ref_q.copy()
            for node in range(af.shape[1]):
                if not multiply:
                    updated[row, node] = hist_q[row, node] + af[row, node]
                elif hist_q[row, node] != 0:
                    updated[row, node] = hist_q[row, node] * af[row, node]
    return updated, is_ambiguous


@compiled
def search(table: Array, values: Array, below: Array) -> None:
    """Fill `below` with the last entry of a sorted `table` that is at most each of `values` (n,), or else the first.

    It descends a tree whose levels are ever finer strides of the table, and compares in the type of the values. Each
    step compares a value with 32 entries at once, so two steps search 1,024, with no branch to mispredict.
    """
    stride = 1
    while stride * COMPARED < table.size:
        stride *= COMPARED
    level = np.empty(table.size + COMPARED, values.dtype)
    level_address = np.int64(level.ctypes.data)
    below[: values.size] = 0

    while stride:
        level_size = (table.size + stride - 1) // stride
        for k in range(level_size):
            level[k] = table[_unsigned(k * stride)]
        level[level_size : level_size + COMPARED] = np.nan  # A comparison that runs past the end counts none of these.
        for j in range(values.size):
            first = below[j] * COMPARED
            not_above = count_up_to(level, level_address + first * level.itemsize, values[j])
            below[j] = first + max(not_above - 1, 0)
        stride //= COMPARED


@compiled
def merge(table: Array, values: Array, below: Array) -> None:
    """As `search`, for sorted `values`. Each array has one spare place at its end, which this may overwrite.

    It walks through both arrays, each step passing either a value (index i) or an entry of the table (index j). One
    walk would wait for each comparison in turn. So four walks go at once, a quarter of the way each.
    """
    n = values.size - 1
    last = table.size - 2
    # These sentinels spare each step a test for the end of either array.
    values[n] = np.inf
    table[last + 1] = np.nan

    length = (n + last) // 4
    i0 = _unsigned(0)
    i1 = _values_passed(table, values, length)
    i2 = _values_passed(table, values, 2 * length)
    i3 = _values_passed(table, values, 3 * length)
    j0 = _unsigned(0)
    j1 = _unsigned(length) - i1
    j2 = _unsigned(2 * length) - i2
    j3 = _unsigned(3 * length) - i3

    for _ in range(length):
        i0, j0 = _merge_step(table, values, below, i0, j0)
        i1, j1 = _merge_step(table, values, below, i1, j1)
        i2, j2 = _merge_step(table, values, below, i2, j2)
        i3, j3 = _merge_step(table, values, below, i3, j3)
    while i3 < n:  # The last walk takes the remainder.
        i3, j3 = _merge_step(table, values, below, i3, j3)

    # A walk may end before it has found the entry of its last value.
    for i, j in ((i0, j0), (i1, j1), (i2, j2)):
        while table[j + _unsigned(1)] <= values[i]:
            j += _unsigned(1)
        below[i] = j


@inner
def _values_passed(table: Array, values: Array, steps: int) -> np.uint64:
    """Count, by bisection, the values that a walk from the start has passed after so many steps."""
    low = max(steps - (table.size - 2), 0)
    high = min(steps, values.size - 1)
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < table[steps - middle]:
            low = middle + 1
        else:
            high = middle
    return _unsigned(low)


@inner
def _merge_step(table: Array, values: Array, below: Array, i: np.uint64, j: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Pass the next entry of the table if it is at most value `i`, and else that value. There is no branch."""
    below[i] = j
    passes_entry = _unsigned(table[j + _unsigned(1)] <= values[i])
    return i + (_unsigned(1) - passes_entry), j + passes_entry
