"""The best b, or a and b, for y = a v + b u, by least squares or least absolute error, within bounds."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inner, summing


@summing
def _dot(u: Array, v: Array) -> float:
    total = 0.0
    for i in range(u.size):
        total += u[i] * v[i]
    return total


@summing
def _cost(u: Array, v: Array, y: Array, a: float, b: float, mae: bool) -> float:
    total = 0.0
    for i in range(y.size):
        miss = y[i] - a * v[i] - b * u[i]
        total += abs(miss) if mae else miss * miss
    return total / y.size if mae else total


@inner
def _weighted_median(u: Array, y: Array, work: Array) -> tuple[float, int]:
    """Give the b that minimises the sum of |y - b u|, and a point that it fits exactly (-1 if all u are zero)."""
    slope, weight, point = work[2], work[3], work[4]
    high, wanted = 0, 0.0
    for i in range(y.size):
        if abs(u[i]) > 0 and np.isfinite(y[i] / u[i]):
            slope[high], weight[high], point[high] = y[i] / u[i], abs(u[i]), i
            wanted += abs(u[i]) / 2
            high += 1
    while high > 0:  # Quickselect, keeping the side that holds the middle of the weight.
        pivot, found = slope[high // 2], int(point[high // 2])
        under = equal = 0.0
        for i in range(high):
            under += weight[i] * (slope[i] < pivot)
            equal += weight[i] * (slope[i] == pivot)
        lower = under >= wanted
        if not lower:
            if under + equal >= wanted:
                return pivot, found
            wanted -= under + equal
        kept = 0
        for i in range(high):
            value = slope[i]
            slope[kept], weight[kept], point[kept] = value, weight[i], point[i]
            kept += value < pivot if lower else value > pivot
        if kept == 0:
            return pivot, found
        high = kept
    return 0.0, -1


@inner
def _free_one(u: Array, v: Array, y: Array, a: float, mae: bool, work: Array) -> tuple[float, int]:
    """Give the best b for a given a."""
    rest = work[0, : y.size]
    for i in range(y.size):
        rest[i] = y[i] - a * v[i]
    if mae:
        return _weighted_median(u, rest, work)
    norm = _dot(u, u)
    return (_dot(u, rest) / norm if norm > 0 else 0.0), -1


@inner
def _free_both(u: Array, v: Array, y: Array, mae: bool, work: Array) -> tuple[float, float]:
    rest, apart = work[0, : y.size], work[1, : y.size]
    norm = _dot(v, v)
    if not norm > 0:
        return 0.0, 0.0
    along = _dot(u, v) / norm
    for i in range(y.size):  # Orthogonalising is stabler than the normal equations.
        apart[i] = u[i] - along * v[i]
    size = _dot(apart, apart)
    if size > 1e-24 * _dot(u, u):
        level = _dot(v, y) / norm
        b = (_dot(apart, y) - level * _dot(apart, v)) / size
    else:
        b = 0.0
    a, pivot = _free_one(v, u, y, b, mae, work)
    # The best absolute fit passes through two points. Turn about one to find the other, and repeat (Wesolowsky 1981).
    best = _cost(u, v, y, a, b, mae)
    while pivot >= 0:
        for i in range(y.size):
            rest[i], apart[i] = y[i] - y[pivot] * (v[i] / v[pivot]), u[i] - u[pivot] * (v[i] / v[pivot])
        new_b, following = _weighted_median(apart, rest, work)
        new_a = (y[pivot] - new_b * u[pivot]) / v[pivot]
        cost = _cost(u, v, y, new_a, new_b, mae)
        if not cost < best * (1 - 1e-14):
            break
        a, b, best, pivot = new_a, new_b, cost, following if following >= 0 and v[following] != 0 else -1
    return a, b


@compiled
def solve(u: Array, v: Array, y: Array, mae: bool, bounds: Array, work: Array) -> tuple[float, float, float]:
    """Give a, b and the cost. `bounds` (2, 2) holds the limits of a and of b; `work` is (5, n) or wider."""
    if bounds[0, 0] < bounds[0, 1]:
        a, b = _free_both(u, v, y, mae, work)
        if bounds[0, 0] <= a <= bounds[0, 1] and bounds[1, 0] <= b <= bounds[1, 1]:
            return a, b, _cost(u, v, y, a, b, mae)
    best_a, best_b, best = np.nan, np.nan, np.inf
    for edge in range(4 if bounds[0, 0] < bounds[0, 1] else 1):  # The cost is convex, so the best is on an edge.
        a = b = bounds[edge // 2, edge % 2]
        if not np.isfinite(a):
            continue
        if edge < 2:
            b = min(max(_free_one(u, v, y, a, mae, work)[0], bounds[1, 0]), bounds[1, 1])
        else:
            a = min(max(_free_one(v, u, y, b, mae, work)[0], bounds[0, 0]), bounds[0, 1])
        cost = _cost(u, v, y, a, b, mae)
        if cost < best:
            best_a, best_b, best = a, b, cost
    return best_a, best_b, best
