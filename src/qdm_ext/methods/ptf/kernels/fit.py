"""Fit the built-in transfer functions.

`a` and `b` enter linearly and are solved exactly for given `c`, `tau` and `x0`. That leaves a search in one or two
dimensions: a grid finds the valleys, and the best few are refined.

The best b, or a and b, for y = a v + b u, by least squares or least absolute error, within bounds.
"""

from typing import Any

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inner, summing
from qdm_ext.methods.ptf.kernels.functions import EXPASYMPT, EXPASYMPT_X0, LINEAR, POWER, POWER_X0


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
    best = _line_cost(u, v, y, a, b, mae)
    while pivot >= 0:
        for i in range(y.size):
            rest[i], apart[i] = y[i] - y[pivot] * (v[i] / v[pivot]), u[i] - u[pivot] * (v[i] / v[pivot])
        new_b, following = _weighted_median(apart, rest, work)
        new_a = (y[pivot] - new_b * u[pivot]) / v[pivot]
        cost = _line_cost(u, v, y, new_a, new_b, mae)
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
            return a, b, _line_cost(u, v, y, a, b, mae)
    best_a, best_b, best = np.nan, np.nan, np.inf
    for edge in range(4 if bounds[0, 0] < bounds[0, 1] else 1):  # The cost is convex, so the best is on an edge.
        a = b = bounds[edge // 2, edge % 2]
        if not np.isfinite(a):
            continue
        if edge < 2:
            b = min(max(_free_one(u, v, y, a, mae, work)[0], bounds[1, 0]), bounds[1, 1])
        else:
            a = min(max(_free_one(v, u, y, b, mae, work)[0], bounds[0, 0]), bounds[0, 1])
        cost = _line_cost(u, v, y, a, b, mae)
        if cost < best:
            best_a, best_b, best = a, b, cost
    return best_a, best_b, best


_GOLDEN = 0.3819660112501051
_VALLEYS = 4


@inner
def _cost(problem: Any, s: float, t: float) -> float:
    """Give the least cost at a point of the search, and keep the parameters if they are the best so far.

    `s` is the logarithm of `c` or `tau`, and `t` places `x0`. `best` holds four parameters and their cost.
    """
    function, mae, x, y, bounds, box, work, best = problem
    s, t = min(max(s, box[0, 0]), box[0, 1]), min(max(t, box[1, 0]), box[1, 1])
    shape, x0 = min(max(np.exp(s), bounds[2, 0]), bounds[2, 1]), 0.0
    if function == POWER_X0:
        x0 = min(max(x[0] - (x[-1] - x[0]) * np.exp(t), bounds[3, 0]), bounds[3, 1])
    elif function == EXPASYMPT_X0:
        x0 = min(max(x[0] + shape * np.sinh(t), bounds[3, 0]), bounds[3, 1])
    u, v, logs = work[5, : x.size], work[6, : x.size], work[7]
    for i in range(x.size):
        if function <= LINEAR:
            u[i], v[i] = x[i], 1.0
        elif function == POWER:
            u[i], v[i] = np.copysign(np.exp(shape * logs[i]), x[i]), 0.0
        elif function == POWER_X0:
            u[i], v[i] = max(x[i] - x0, 0.0) ** shape, 0.0
        else:
            v[i] = -np.expm1(min((x0 - x[i]) / shape, 50.0))
            u[i] = x[i] * v[i]
    a, b, cost = solve(u, v, y, mae, bounds, work)
    if cost < best[4]:
        best[0], best[1], best[2], best[3], best[4] = a, b, shape, x0, cost
    return cost if cost == cost else np.inf


@inner
def _line_search(problem: Any, low: float, s: float, high: float, cost: float, maxiter: int) -> bool:
    """Minimise between `low` and `high` by parabolas guarded with golden sections (Brent 1973)."""
    second = third = s
    second_cost = third_cost = cost
    step = earlier = 0.0
    for _ in range(maxiter):
        if max(s - low, high - s) <= 2e-8:
            return True
        p, q = (s - second) * (cost - third_cost), (s - third) * (cost - second_cost)
        leap = ((s - third) * q - (s - second) * p) / (2 * (p - q))
        if abs(leap) < abs(earlier) / 2 and low + 1e-8 < s + leap < high - 1e-8 and abs(earlier) > 1e-8:
            earlier, step = step, leap
        else:
            earlier = low - s if s - low > high - s else high - s
            step = _GOLDEN * earlier
        trial = s + (step if abs(step) > 1e-8 else np.copysign(1e-8, low + high - 2 * s))
        found = _cost(problem, trial, 0.0)
        if found < cost:
            low, high = (low, s) if trial < s else (s, high)
            third, third_cost, second, second_cost, s, cost = second, second_cost, s, cost, trial, found
        else:
            low, high = (trial, high) if trial < s else (low, trial)
            if found <= second_cost or second == s:
                third, third_cost, second, second_cost = second, second_cost, trial, found
            elif found <= third_cost or third in (s, second):
                third, third_cost = trial, found
    return False


@inner
def _simplex_search(problem: Any, start: complex, size: complex, maxiter: int) -> tuple[complex, bool]:
    """Minimise over the plane (s + t j) by the method of Nelder and Mead (1965)."""
    a, b, c = start, start + size.real, start + 1j * size.imag
    fa, fb, fc = _cost(problem, a.real, a.imag), _cost(problem, b.real, b.imag), _cost(problem, c.real, c.imag)
    for _ in range(maxiter):
        for _ in range(2):
            if fb < fa:
                a, fa, b, fb = b, fb, a, fa
            if fc < fb:
                b, fb, c, fc = c, fc, b, fb
        if fc - fa <= 1e-13 * fa or abs(b - a) + abs(c - a) < 1e-8:
            return a, True
        middle = (a + b) / 2
        trial = 2 * middle - c
        found = _cost(problem, trial.real, trial.imag)
        if found < fa or found >= fb:
            other = middle + (middle - c) * (2.0 if found < fa else 0.5 if found < fc else -0.5)
            other_cost = _cost(problem, other.real, other.imag)
            if other_cost < found:
                trial, found = other, other_cost
        if found < fc:
            c, fc = trial, found
        else:
            b, c = (a + b) / 2, (a + c) / 2
            fb, fc = _cost(problem, b.real, b.imag), _cost(problem, c.real, c.imag)
    return a, False


@inner
def _search(problem: Any, start: Array, maxiter: int) -> bool:
    function, _, x, _, bounds, box, _, best = problem
    reach = max(abs(x[0]), abs(x[-1])) if function == EXPASYMPT else x[-1] - x[0]
    reach = reach if reach > 0 else 1.0
    low, high = (0.02, 25.0) if function < EXPASYMPT else (1e-5 * reach, 1e5 * reach)
    box[0, 0] = np.log(min(max(low, bounds[2, 0]), bounds[2, 1]))
    box[0, 1] = np.log(max(min(high, bounds[2, 1]), bounds[2, 0]))
    box[1, 0], box[1, 1] = (-20.0, 4.0) if function == POWER_X0 else (-4.0, 4.0)
    planar = function in (POWER_X0, EXPASYMPT_X0)
    ns, nt = 11 if function == POWER else 31, 21 if planar else 1
    ds, dt = (box[0, 1] - box[0, 0]) / (ns - 1), (box[1, 1] - box[1, 0]) / 20
    grid = np.full((ns + 2, nt + 2), np.inf)
    for i in range(ns):
        for j in range(nt):
            grid[i + 1, j + 1] = _cost(problem, box[0, 0] + i * ds, box[1, 0] + j * dt)
    valleys = np.full((ns, nt), np.inf)
    for i in range(ns):
        for j in range(nt):
            here = grid[i + 1, j + 1]
            if here <= min(grid[i, j + 1], grid[i + 2, j + 1], grid[i + 1, j], grid[i + 1, j + 2]):
                valleys[i, j] = here
    converged = False
    for attempt in range(-1, _VALLEYS * (3 if planar else 1)):
        if attempt >= 0:
            i, j = divmod(int(valleys.argmin()), nt)
            s, t, cost = box[0, 0] + i * ds, box[1, 0] + j * dt, valleys[i, j]
            if cost == np.inf:
                break
            for k in range(valleys.size):  # A flat valley floor is tried once.
                if abs(valleys[k // nt, k % nt] - cost) <= 1e-9 * cost:
                    valleys[k // nt, k % nt] = np.inf
        elif start[2] > 0:  # The user's starting point is one more valley.
            s, gap = min(max(np.log(start[2]), box[0, 0]), box[0, 1]), start[3] - x[0]
            t = np.log(max(-gap / reach, 1e-8)) if function == POWER_X0 else np.arcsinh(gap / start[2])
            t = t if t == t else 0.0
            cost = _cost(problem, s, t)
        else:
            continue
        before = best[4]
        if planar:
            point, _ = _simplex_search(problem, complex(s, t), complex(ds, dt) / 2, maxiter)
            done = _simplex_search(problem, point, complex(ds, dt) / -8, maxiter)[1]  # A simplex can stall on a kink.
        else:
            done = _line_search(problem, max(s - ds, box[0, 0]), s, min(s + ds, box[0, 1]), cost, maxiter)
        if attempt == 0 or best[4] < before * (1 - 1e-6):
            converged = done
    return converged


@compiled
def fit_rows(
    function: int, mae: bool, x: Array, y: Array, count: Array, bounds: Array, start: Array, maxiter: int
) -> tuple[Array, Array]:
    """Fit the first `count` (rows,) pairs of `x` and `y` (rows, n), within `bounds` (4, 2), trying `start` (4,) too.

    Give the four parameters and the cost (rows, 5), NaN where the fit failed, and whether it converged (rows,).
    """
    out, converged = np.full((x.shape[0], 5), np.nan), np.zeros(x.shape[0], np.bool_)
    work = np.empty((8, x.shape[1] + 1))
    for r in range(x.shape[0]):
        if count[r] < 2:
            continue
        out[r, 4] = np.inf
        problem = (function, mae, x[r, : count[r]], y[r, : count[r]], bounds, np.zeros((2, 2)), work, out[r])
        for i in range(count[r] if function == POWER else 0):
            work[7, i] = np.log(abs(x[r, i]))
        if function <= LINEAR:
            converged[r] = _cost(problem, 0.0, 0.0) < np.inf
        else:
            converged[r] = _search(problem, start, maxiter)
        if out[r, 4] == np.inf:
            out[r, 4] = np.nan
    return out, converged
