"""Plain matching through tables of empirical quantiles."""

from typing import Any

import numpy as np

from qdm_ext.kernels.instructions import COMPARED, count_up_to
from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.kernels.quantiles import at_position

EXTRAPOLATIONS = ("constant", "nan", "flat", "linear")
_u = np.uint64


@compiled
def search(table: Array, values: Array, found: Array) -> None:
    """Find the last entry of a sorted table that is at most each value, or the first. Compare in the values' type.

    Each step compares a value with 32 entries at once, so two steps search 1,024, with no branch to mispredict.
    """
    stride, level = 1, np.empty(table.size + COMPARED, values.dtype)
    while stride * COMPARED < table.size:
        stride *= COMPARED
    found[: values.size] = 0
    address = np.int64(level.ctypes.data)
    while stride:
        size = -(-table.size // stride)
        for k in range(size):
            level[k] = table[_u(k * stride)]
        level[size : size + COMPARED] = np.nan
        for j in range(values.size):
            first = found[j] * COMPARED
            found[j] = first + max(count_up_to(level, address + first * level.itemsize, values[j]) - 1, 0)
        stride //= COMPARED


@compiled
def merge(table: Array, values: Array, found: Array) -> None:
    """As `search`, for sorted `values`. Each array has one spare place at its end, which this may overwrite.

    One walk through both would wait for each comparison in turn. So four walks go at once, a quarter of the way each.
    """
    n, last = values.size - 1, table.size - 2
    values[n], table[last + 1] = np.inf, np.nan
    length = (n + last) // 4
    i0, i1, i2, i3 = (
        _u(0),
        _passed(table, values, length),
        _passed(table, values, 2 * length),
        _passed(table, values, 3 * length),
    )
    j0, j1, j2, j3 = _u(0), _u(length) - i1, _u(2 * length) - i2, _u(3 * length) - i3
    for _ in range(length):
        i0, j0 = _step(table, values, found, i0, j0)
        i1, j1 = _step(table, values, found, i1, j1)
        i2, j2 = _step(table, values, found, i2, j2)
        i3, j3 = _step(table, values, found, i3, j3)
    while i3 < n:
        i3, j3 = _step(table, values, found, i3, j3)
    for i, j in ((i0, j0), (i1, j1), (i2, j2)):  # A walk may end in the middle of a value.
        while table[j + _u(1)] <= values[i]:
            j += _u(1)
        found[i] = j


@inner
def _passed(table: Array, values: Array, steps: int) -> Any:
    """Count the values that a walk has passed after so many steps."""
    low, high = max(steps - (table.size - 2), 0), min(steps, values.size - 1)
    while low < high:
        i = (low + high) >> 1
        if values[i] < table[steps - i]:
            low = i + 1
        else:
            high = i
    return _u(low)


@inner
def _step(table: Array, values: Array, found: Array, i: Any, j: Any) -> tuple[Any, Any]:
    found[i] = j
    onward = _u(table[j + _u(1)] <= values[i])
    return i + (_u(1) - onward), j + onward


@inner
def position(table: Array, value: float, k: int) -> float:
    """Place a value at or after entry `k` of a sorted table, as a fractional index. Ties share their middle."""
    low = np.float64(table[_u(k)])
    if low < value:
        return k + (value - low) / (table[_u(k + 1)] - low)
    first = k
    while first > 0 and table[_u(first - 1)] == low:
        first -= 1
    return 0.5 * (first + k)


@inner
def carried(value: float, start: float, end: float, multiply: bool) -> float:
    """Give `value` the change that takes `start` to `end`."""
    if multiply:
        return value * (end / start) if start != 0 else value
    return value + (end - start)


@inner
def _outer_slope(hist_q: Array, ref_q: Array) -> float:
    for k in range(1, hist_q.size):
        if hist_q[k] != hist_q[0]:
            return (np.float64(ref_q[k]) - ref_q[0]) / (np.float64(hist_q[k]) - hist_q[0])
    return 1.0


@compiled
def match(x: Array, hist_q: Array, ref_q: Array, multiply: bool, extrapolation: int) -> Array:
    """Map `x` (rows, n) from `hist_q` to `ref_q` (rows, nodes). `extrapolation` indexes EXTRAPOLATIONS."""
    out = np.empty_like(x)
    last, found = hist_q.shape[1] - 1, np.empty(x.shape[1], np.int32)
    rounded = np.empty(x.shape[1], hist_q.dtype)
    for r in range(x.shape[0]):
        hist, ref = hist_q[r], ref_q[r]
        for j in range(x.shape[1]):  # In the table's own precision, or a value would miss its ties there.
            rounded[j] = x[r, j]
        search(hist, rounded, found)
        slopes = _outer_slope(hist[::-1], ref[::-1]), _outer_slope(hist[::1], ref[::1])
        for j in range(x.shape[1]):
            k = _u(found[j])
            if k < last and hist[k] < rounded[j]:  # Strictly between two nodes, as nearly all values are.
                low, base = np.float64(hist[k]), np.float64(ref[k])
                out[r, j] = base + (x[r, j] - low) / (hist[k + _u(1)] - low) * (ref[k + _u(1)] - base)
                continue
            value = np.float64(rounded[j] if rounded[j] == hist[_u(found[j])] else x[r, j])
            end = last if value > hist[last] else 0
            if hist[0] <= value <= hist[last]:
                out[r, j] = at_position(ref, last + 1, position(hist, value, found[j]))
            elif value != value or extrapolation == 1:
                out[r, j] = np.nan
            elif extrapolation == 2:
                out[r, j] = ref[end]
            elif extrapolation == 0:
                out[r, j] = carried(value, np.float64(hist[end]), np.float64(ref[end]), multiply)
            else:
                out[r, j] = ref[end] + (value - hist[end]) * (slopes[0] if end else slopes[1])
    return out


@compiled
def follow_edits(af: Array, hist_q: Array, ref_q: Array, af_sum: Array, multiply: bool) -> tuple[Array, bool]:
    """Give `ref_q` (rows, nodes), made anew from `af` in rows where that was edited. Tell if that cannot be known.

    Where the three tables disagree, the one that was edited is told by `af_sum` (rows,), the sum that training gave.
    """
    out, unknown = ref_q, False
    for r in range(af.shape[0]):
        apart = False
        for q in range(af.shape[1]):
            made = hist_q[r, q] * af[r, q] if multiply else hist_q[r, q] + af[r, q]
            slack = 1e-6 * (abs(ref_q[r, q]) + (0 if multiply else abs(hist_q[r, q])))
            apart |= (abs(made - ref_q[r, q]) > slack) & (hist_q[r, q] != 0 or not multiply)
        if not apart:
            continue
        unknown |= np.isnan(af_sum[r])
        given = implied = 0.0
        for q in range(af.shape[1]):
            given += af[r, q]
            implied += carried(1.0 * multiply, np.float64(hist_q[r, q]), np.float64(ref_q[r, q]), multiply)
        if abs(given - af_sum[r]) > abs(implied - af_sum[r]):
            out = ref_q.copy() if out is ref_q else out
            for q in range(af.shape[1]):
                if hist_q[r, q] != 0 or not multiply:
                    out[r, q] = hist_q[r, q] * af[r, q] if multiply else hist_q[r, q] + af[r, q]
    return out, unknown
