"""The best a and b for y = a v + b u, within bounds, by least squares or least absolute error.

`u`, `v` and `y` are (n,) throughout. `mae` chooses the mean absolute error over the residual sum of squares. `work`
(`WORK_ROWS`, n), or larger, is scratch memory, since a search solves thousands of these problems for each row.
"""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inner, summing
from qdm_ext.methods.ptf.kernels.functions import A, B

LOW, HIGH = range(2)
"""The columns of an array of bounds."""

WORK_ROWS = 5
_REDUCED_Y, _REDUCED_U, _SLOPES, _WEIGHTS, _POINTS = range(WORK_ROWS)

_NO_POINT = -1
_COLLINEAR = 1e-24  # Where less than this share of the square of u is apart from v, b cannot be told from a.
_LEAST_GAIN = 1e-14  # Of the cost.


@summing
def _dot(u: Array, v: Array) -> float:
    total = 0.0
    for i in range(u.size):
        total += u[i] * v[i]
    return total


@summing
def _line_cost(u: Array, v: Array, y: Array, a: float, b: float, mae: bool) -> float:
    total = 0.0
    for i in range(y.size):
        error = y[i] - a * v[i] - b * u[i]
        total += abs(error) if mae else error * error
    return total / y.size if mae else total


@inner
def _weighted_median(u: Array, y: Array, work: Array) -> tuple[float, int]:
    """Give the b that minimises the sum of |y - b u|, and a point that it fits exactly, unless all u are zero.

    That b is the median of the slopes y / u, weighted by |u|.
    """
    slopes = work[_SLOPES]
    weights = work[_WEIGHTS]
    points = work[_POINTS]
    count = 0
    weight_to_median = 0.0
    for i in range(y.size):
        if abs(u[i]) > 0 and np.isfinite(y[i] / u[i]):
            slopes[count] = y[i] / u[i]
            weights[count] = abs(u[i])
            points[count] = i
            weight_to_median += abs(u[i]) / 2
            count += 1

    # Quickselect: split the slopes at a pivot, and keep the side that holds the middle of the weight. Comparisons are
    # used as numbers, since the processor could not predict branches on them.
    while count > 0:
        pivot = slopes[count // 2]
        pivot_point = int(points[count // 2])
        weight_under = 0.0
        weight_equal = 0.0
        for i in range(count):
            weight_under += weights[i] * (slopes[i] < pivot)
            weight_equal += weights[i] * (slopes[i] == pivot)

        median_is_under = weight_under >= weight_to_median
        if not median_is_under:
            if weight_under + weight_equal >= weight_to_median:
                return pivot, pivot_point
            weight_to_median -= weight_under + weight_equal

        kept = 0
        for i in range(count):
            slope = slopes[i]
            slopes[kept] = slope
            weights[kept] = weights[i]
            points[kept] = points[i]
            kept += slope < pivot if median_is_under else slope > pivot
        if kept == 0:
            return pivot, pivot_point
        count = kept
    return 0.0, _NO_POINT


@inner
def _best_coefficient(
    free: Array, held: Array, y: Array, held_coefficient: float, mae: bool, work: Array
) -> tuple[float, int]:
    """Give the best coefficient of the term `free` (n,), given that of the term `held` (n,).

    For the absolute error, also give a point that the fit passes through.
    """
    remainder = work[_REDUCED_Y, : y.size]
    for i in range(y.size):
        remainder[i] = y[i] - held_coefficient * held[i]
    if mae:
        return _weighted_median(free, remainder, work)

    squares = _dot(free, free)
    if squares > 0:
        return _dot(free, remainder) / squares, _NO_POINT
    return 0.0, _NO_POINT


@inner
def _best_unbounded(u: Array, v: Array, y: Array, mae: bool, work: Array) -> tuple[float, float]:
    """Give the best a and b where both are free."""
    reduced_y = work[_REDUCED_Y, : y.size]
    reduced_u = work[_REDUCED_U, : y.size]
    v_squares = _dot(v, v)
    if not v_squares > 0:
        return 0.0, 0.0

    # Least squares, from the part of u that is orthogonal to v. That is stabler than the normal equations.
    u_along_v = _dot(u, v) / v_squares
    for i in range(y.size):
        reduced_u[i] = u[i] - u_along_v * v[i]
    reduced_squares = _dot(reduced_u, reduced_u)
    if reduced_squares > _COLLINEAR * _dot(u, u):
        y_along_v = _dot(v, y) / v_squares
        b = (_dot(reduced_u, y) - y_along_v * _dot(reduced_u, v)) / reduced_squares
    else:
        b = 0.0
    a, pivot = _best_coefficient(v, u, y, b, mae, work)

    # The best absolute fit passes through two points. Turn about one to find the other, and repeat (Wesolowsky 1981).
    cost = _line_cost(u, v, y, a, b, mae)
    while pivot != _NO_POINT:
        for i in range(y.size):
            reduced_y[i] = y[i] - y[pivot] * (v[i] / v[pivot])
            reduced_u[i] = u[i] - u[pivot] * (v[i] / v[pivot])
        new_b, next_pivot = _weighted_median(reduced_u, reduced_y, work)
        new_a = (y[pivot] - new_b * u[pivot]) / v[pivot]
        new_cost = _line_cost(u, v, y, new_a, new_b, mae)
        if not new_cost < cost * (1 - _LEAST_GAIN):
            break

        a = new_a
        b = new_b
        cost = new_cost
        if next_pivot == _NO_POINT or v[next_pivot] == 0:
            break
        pivot = next_pivot
    return a, b


@compiled
def solve(u: Array, v: Array, y: Array, mae: bool, bounds: Array, work: Array) -> tuple[float, float, float]:
    """Give a, b and the cost. The first two rows of `bounds` (2 or more, 2) hold the limits of a and of b."""
    a_is_free = bounds[A, LOW] < bounds[A, HIGH]
    if a_is_free:
        a, b = _best_unbounded(u, v, y, mae, work)
        if bounds[A, LOW] <= a <= bounds[A, HIGH] and bounds[B, LOW] <= b <= bounds[B, HIGH]:
            return a, b, _line_cost(u, v, y, a, b, mae)

    # The cost is convex, so the best within the bounds is on one of their four edges. A fixed a leaves only the first.
    best_a = np.nan
    best_b = np.nan
    best_cost = np.inf
    edge_count = 4 if a_is_free else 1
    for edge in range(edge_count):
        held, side = divmod(edge, 2)
        limit = bounds[held, side]
        if not np.isfinite(limit):
            continue

        if held == A:
            a = limit
            b, _ = _best_coefficient(u, v, y, a, mae, work)
            b = min(max(b, bounds[B, LOW]), bounds[B, HIGH])
        else:
            b = limit
            a, _ = _best_coefficient(v, u, y, b, mae, work)
            a = min(max(a, bounds[A, LOW]), bounds[A, HIGH])

        cost = _line_cost(u, v, y, a, b, mae)
        if cost < best_cost:
            best_a = a
            best_b = b
            best_cost = cost
    return best_a, best_b, best_cost
