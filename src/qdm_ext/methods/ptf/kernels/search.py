"""Fit the built-in transfer functions.

Each is y = a v(x) + b u(x), so `regression.solve` gives `a` and `b` exactly for any `c`, `tau` and `x0`. That leaves a
search in one or two dimensions: a grid finds the valleys of the cost, and the best few are refined.

The search has the coordinates s and t. s is the logarithm of the shape, `c` or `tau`. t places `x0` in relation to the
smallest x, so that neither depends on the units.
"""

from typing import NamedTuple

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.methods.ptf.kernels.functions import (
    COST,
    EXPASYMPT,
    EXPASYMPT_X0,
    LARGEST_EXPONENT,
    LINEAR,
    POWER,
    POWER_X0,
    SHAPE,
    SLOT_COUNT,
    X0,
    A,
    B,
)
from qdm_ext.methods.ptf.kernels.regression import HIGH, LOW, WORK_ROWS, solve

# The rows of scratch memory that come after those of `solve`.
_ALL_WORK_ROWS = WORK_ROWS + 3
_U, _V, _LOG_X = range(WORK_ROWS, _ALL_WORK_ROWS)

# The box that is searched, and its grid.
_S, _T = range(2)
_EXPONENT_RANGE = (0.02, 25.0)
_TAU_RANGE = (1e-5, 1e5)  # Times the size of the data.
_POWER_T_RANGE = (-20.0, 4.0)
_EXPASYMPT_T_RANGE = (-4.0, 4.0)
_POWER_S_POINTS = 11
_S_POINTS = 31
_T_POINTS = 21

_VALLEYS_ON_A_LINE = 4
_VALLEYS_IN_A_PLANE = 12
_USERS_START = -1  # The attempt that comes before the valleys.
_SAME_COST = 1e-9  # Relative, as are the next two.
_REAL_GAIN = 1e-6
_COST_TOLERANCE = 1e-13
_STEP_TOLERANCE = 1e-8  # In s and t.
_LEAST_X0_DISTANCE = 1e-8  # Times the size of the data.
_GOLDEN_SECTION = 0.3819660112501051  # (3 - sqrt(5)) / 2


class _PairsToFit(NamedTuple):
    """The fit of one row."""

    function: int
    mae: bool
    x: Array
    y: Array
    """(n,), both increasing."""
    bounds: Array
    """(4, 2): the limits of the parameters."""
    box: Array
    """(2, 2): the limits of s and of t."""
    work: Array
    best: Array
    """(5,): the parameters that have had the least cost so far, and that cost."""


@inner
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inner
def _cost(problem: _PairsToFit, s: float, t: float) -> float:
    """Give the least cost at a point of the search, and keep the parameters if they are the best so far."""
    function = problem.function
    x = problem.x
    bounds = problem.bounds

    s = _clip(s, problem.box[_S, LOW], problem.box[_S, HIGH])
    t = _clip(t, problem.box[_T, LOW], problem.box[_T, HIGH])
    shape = _clip(np.exp(s), bounds[SHAPE, LOW], bounds[SHAPE, HIGH])
    if function == POWER_X0:
        x0 = _clip(x[0] - (x[-1] - x[0]) * np.exp(t), bounds[X0, LOW], bounds[X0, HIGH])
    elif function == EXPASYMPT_X0:
        x0 = _clip(x[0] + shape * np.sinh(t), bounds[X0, LOW], bounds[X0, HIGH])
    else:
        x0 = 0.0

    # The terms that b and a multiply.
    u = problem.work[_U, : x.size]
    v = problem.work[_V, : x.size]
    log_x = problem.work[_LOG_X]
    for i in range(x.size):
        if function <= LINEAR:
            u[i] = x[i]
            v[i] = 1.0
        elif function == POWER:
            u[i] = np.copysign(np.exp(shape * log_x[i]), x[i])
            v[i] = 0.0
        elif function == POWER_X0:
            u[i] = max(x[i] - x0, 0.0) ** shape
            v[i] = 0.0
        else:
            v[i] = -np.expm1(min((x0 - x[i]) / shape, LARGEST_EXPONENT))
            u[i] = x[i] * v[i]

    a, b, cost = solve(u, v, problem.y, problem.mae, bounds, problem.work)
    best = problem.best
    if cost < best[COST]:
        best[A] = a
        best[B] = b
        best[SHAPE] = shape
        best[X0] = x0
        best[COST] = cost
    return np.inf if np.isnan(cost) else cost


@inner
def _line_search(problem: _PairsToFit, low: float, s: float, high: float, cost: float, maxiter: int) -> bool:
    """Minimise between `low` and `high`, from `s` with its `cost`, and tell whether that converged.

    It takes the lowest point of the parabola through the three best points. Where that is outside the bracket, or the
    steps do not shrink, it takes a golden section (Brent 1973).
    """
    second = s
    second_cost = cost
    third = s
    third_cost = cost
    step = 0.0
    earlier_step = 0.0
    for _ in range(maxiter):
        if max(s - low, high - s) <= 2 * _STEP_TOLERANCE:
            return True

        p = (s - second) * (cost - third_cost)
        q = (s - third) * (cost - second_cost)
        parabolic_step = ((s - third) * q - (s - second) * p) / (2 * (p - q))
        is_inside = low + _STEP_TOLERANCE < s + parabolic_step < high - _STEP_TOLERANCE
        is_shrinking = abs(parabolic_step) < abs(earlier_step) / 2 and abs(earlier_step) > _STEP_TOLERANCE
        if is_inside and is_shrinking:
            earlier_step = step
            step = parabolic_step
        else:
            far_end = low if s - low > high - s else high
            earlier_step = far_end - s
            step = _GOLDEN_SECTION * earlier_step

        trial = s + step
        if not abs(step) > _STEP_TOLERANCE:  # Take the least step that can be told, towards the middle.
            trial = s + np.copysign(_STEP_TOLERANCE, low + high - 2 * s)
        trial_cost = _cost(problem, trial, 0.0)

        # Narrow the bracket, and keep the three best points.
        if trial_cost < cost:
            if trial < s:
                high = s
            else:
                low = s
            third = second
            third_cost = second_cost
            second = s
            second_cost = cost
            s = trial
            cost = trial_cost
        else:
            if trial < s:
                low = trial
            else:
                high = trial
            if trial_cost <= second_cost or second == s:
                third = second
                third_cost = second_cost
                second = trial
                second_cost = trial_cost
            elif trial_cost <= third_cost or third in (s, second):
                third = trial
                third_cost = trial_cost
    return False


@inner
def _simplex_search(problem: _PairsToFit, start: complex, size: complex, maxiter: int) -> tuple[complex, bool]:
    """Minimise over s and t by the method of Nelder and Mead (1965). Give the best point, and whether it converged.

    A point is the complex number s + t j, which adds and scales as a vector does, and needs no array.
    """
    best = start
    second = start + size.real
    worst = start + 1j * size.imag
    best_cost = _cost(problem, best.real, best.imag)
    second_cost = _cost(problem, second.real, second.imag)
    worst_cost = _cost(problem, worst.real, worst.imag)
    for _ in range(maxiter):
        for _ in range(2):  # Two passes sort three corners.
            if second_cost < best_cost:
                best, second = second, best
                best_cost, second_cost = second_cost, best_cost
            if worst_cost < second_cost:
                second, worst = worst, second
                second_cost, worst_cost = worst_cost, second_cost

        is_flat = worst_cost - best_cost <= _COST_TOLERANCE * best_cost
        if is_flat or abs(second - best) + abs(worst - best) < _STEP_TOLERANCE:
            return best, True

        # Reflect the worst corner through the middle of the others.
        middle = (best + second) / 2
        trial = 2 * middle - worst
        trial_cost = _cost(problem, trial.real, trial.imag)
        if trial_cost < best_cost or trial_cost >= second_cost:
            if trial_cost < best_cost:
                stretch = 2.0  # Expand.
            elif trial_cost < worst_cost:
                stretch = 0.5  # Contract, outside the simplex.
            else:
                stretch = -0.5  # Contract, inside it.
            stretched = middle + (middle - worst) * stretch
            stretched_cost = _cost(problem, stretched.real, stretched.imag)
            if stretched_cost < trial_cost:
                trial = stretched
                trial_cost = stretched_cost

        if trial_cost < worst_cost:
            worst = trial
            worst_cost = trial_cost
        else:  # Shrink towards the best corner.
            second = (best + second) / 2
            worst = (best + worst) / 2
            second_cost = _cost(problem, second.real, second.imag)
            worst_cost = _cost(problem, worst.real, worst.imag)
    return best, False


@inner
def _size_of_data(function: int, x: Array) -> float:
    """Give the length against which `tau` and `x0` are measured. Without `x0`, the curve counts from zero."""
    size = x[-1] - x[0]
    if function == EXPASYMPT:
        size = max(abs(x[0]), abs(x[-1]))
    return size if size > 0 else 1.0


@inner
def _fill_box(box: Array, function: int, bounds: Array, size: float) -> None:
    """Set the limits (2, 2) of s and t: the usual ranges, within the user's `bounds`."""
    if function < EXPASYMPT:
        least_shape, most_shape = _EXPONENT_RANGE
    else:
        least_shape = _TAU_RANGE[LOW] * size
        most_shape = _TAU_RANGE[HIGH] * size
    box[_S, LOW] = np.log(_clip(least_shape, bounds[SHAPE, LOW], bounds[SHAPE, HIGH]))
    box[_S, HIGH] = np.log(_clip(most_shape, bounds[SHAPE, LOW], bounds[SHAPE, HIGH]))

    t_range = _POWER_T_RANGE if function == POWER_X0 else _EXPASYMPT_T_RANGE
    box[_T, LOW] = t_range[LOW]
    box[_T, HIGH] = t_range[HIGH]


@inner
def _coordinates_of(start: Array, problem: _PairsToFit, size: float) -> tuple[float, float]:
    """Give s and t for the parameters `start` (4,). Without a starting `x0`, t is zero."""
    s = _clip(np.log(start[SHAPE]), problem.box[_S, LOW], problem.box[_S, HIGH])
    distance = start[X0] - problem.x[0]
    if problem.function == POWER_X0:
        t = np.log(max(-distance / size, _LEAST_X0_DISTANCE))
    else:
        t = np.arcsinh(distance / start[SHAPE])
    if np.isnan(t):
        t = 0.0
    return s, t


@inner
def _valleys_of(grid: Array) -> Array:
    """Give the costs (s, t) that no neighbour undercuts, and infinity elsewhere. `grid` has a border of infinity."""
    valleys = np.full((grid.shape[0] - 2, grid.shape[1] - 2), np.inf)
    for i in range(1, grid.shape[0] - 1):
        for j in range(1, grid.shape[1] - 1):
            if grid[i, j] <= min(grid[i - 1, j], grid[i + 1, j], grid[i, j - 1], grid[i, j + 1]):
                valleys[i - 1, j - 1] = grid[i, j]
    return valleys


@inner
def _strike_out(valleys: Array, cost: float) -> None:
    """Remove all `valleys` (s, t) that have this cost, so that a flat valley floor is tried once."""
    for i in range(valleys.shape[0]):
        for j in range(valleys.shape[1]):
            if abs(valleys[i, j] - cost) <= _SAME_COST * cost:
                valleys[i, j] = np.inf


@inner
def _search(problem: _PairsToFit, start: Array, maxiter: int) -> bool:
    """Leave the best parameters in `problem.best`, and tell whether the local search that found them converged."""
    box = problem.box
    size = _size_of_data(problem.function, problem.x)
    _fill_box(box, problem.function, problem.bounds, size)

    # Take the cost on a grid.
    has_x0 = problem.function in (POWER_X0, EXPASYMPT_X0)
    s_points = _POWER_S_POINTS if problem.function == POWER else _S_POINTS
    t_points = _T_POINTS if has_x0 else 1
    s_step = (box[_S, HIGH] - box[_S, LOW]) / (s_points - 1)
    t_step = (box[_T, HIGH] - box[_T, LOW]) / (_T_POINTS - 1)
    grid = np.full((s_points + 2, t_points + 2), np.inf)
    for i in range(s_points):
        for j in range(t_points):
            grid[i + 1, j + 1] = _cost(problem, box[_S, LOW] + i * s_step, box[_T, LOW] + j * t_step)
    valleys = _valleys_of(grid)

    # Refine the user's starting point, if there is one, and then the valleys from the deepest on.
    converged = False
    most_valleys = _VALLEYS_IN_A_PLANE if has_x0 else _VALLEYS_ON_A_LINE
    for attempt in range(_USERS_START, most_valleys):
        if attempt == _USERS_START:
            if not start[SHAPE] > 0:
                continue
            s, t = _coordinates_of(start, problem, size)
            cost = _cost(problem, s, t)
        else:
            i, j = divmod(int(valleys.argmin()), t_points)
            cost = valleys[i, j]
            if cost == np.inf:
                break
            _strike_out(valleys, cost)
            s = box[_S, LOW] + i * s_step
            t = box[_T, LOW] + j * t_step

        cost_before = problem.best[COST]
        if has_x0:
            # A simplex can stall on a kink, so a smaller one starts again where it ends.
            grid_step = complex(s_step, t_step)
            point, _ = _simplex_search(problem, complex(s, t), grid_step / 2, maxiter)
            _, attempt_converged = _simplex_search(problem, point, grid_step / -8, maxiter)
        else:
            low = max(s - s_step, box[_S, LOW])
            high = min(s + s_step, box[_S, HIGH])
            attempt_converged = _line_search(problem, low, s, high, cost, maxiter)

        if attempt == 0 or problem.best[COST] < cost_before * (1 - _REAL_GAIN):
            converged = attempt_converged
    return converged


@compiled
def fit_rows(
    function: int, mae: bool, x: Array, y: Array, count: Array, bounds: Array, start: Array, maxiter: int
) -> tuple[Array, Array]:
    """Fit the first `count` (rows,) pairs of `x` and `y` (rows, n), within `bounds` (4, 2), trying `start` (4,) too.

    Give the four parameters and the cost (rows, 5), NaN where the fit failed, and whether it converged (rows,).
    """
    fits = np.full((x.shape[0], SLOT_COUNT + 1), np.nan)
    converged = np.zeros(x.shape[0], np.bool_)
    work = np.empty((_ALL_WORK_ROWS, x.shape[1] + 1))
    for r in range(x.shape[0]):
        if count[r] < 2:
            continue

        if function == POWER:  # Every power of the search is taken from these.
            for i in range(count[r]):
                work[_LOG_X, i] = np.log(abs(x[r, i]))
        fits[r, COST] = np.inf
        problem = _PairsToFit(
            function=function,
            mae=mae,
            x=x[r, : count[r]],
            y=y[r, : count[r]],
            bounds=bounds,
            box=np.zeros((2, 2)),
            work=work,
            best=fits[r],
        )

        if function <= LINEAR:  # There is nothing to search.
            converged[r] = _cost(problem, 0.0, 0.0) < np.inf
        else:
            converged[r] = _search(problem, start, maxiter)
        if fits[r, COST] == np.inf:
            fits[r, COST] = np.nan
    return fits, converged
