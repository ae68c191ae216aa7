"""From daily values to the n steps of each day, one cell at a time.

`smooth`, `radiation` and `fragments` share these arguments:

- `mean`, `low` and `high` (days,): each day's mean, minimum and maximum step. An extreme that is not given is NaN.
- `group` (days,): each day's month or season.
- `offset` (days,): how far a day lies from the middle of its group, from -1/2 to 1/2.
- `out` (days, n): the result.
"""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inner, summing

_MARGIN = 1e-3  # Keeps other steps off the day's extremes, so that they remain free to move.
_MAX_BENDS = 80
_MIN_ROOM = 1e-12
_SUM_TOLERANCE = 1e-5
_SINGLE_ROUNDING = 1e-6
_DOUBLE_ROUNDING = 1e-14
_MAX_AMPLITUDE = 3.0  # Of a bounded variable's cycle, relative to that of the reference.
_CANDIDATES = 8  # A wet day borrows the pattern of one of this many reference days of the nearest totals.
_EQUAL_TOTALS = 1e-5  # The relative difference under which two totals are the same.
_DRY_STEP = 1e-9  # Relative to the day's mean.


@summing
def _stretch(steps: Array, mean: float, low: float, high: float, keeps_zeros: bool) -> None:
    """Give the `steps` (n,) of a day that mean, minimum and maximum, keeping their order.

    With `keeps_zeros`, steps at the minimum stay there as far as the mean allows: nights stay dark, dry hours dry.
    """
    n = steps.size
    lowest = steps[0]
    highest = steps[0]
    trough = 0
    peak = 0
    for h in range(1, n):
        if steps[h] < lowest:
            trough = h
            lowest = steps[h]
        if steps[h] > highest:
            peak = h
            highest = steps[h]
    if not high > low:
        steps[:] = mean
        return
    if peak == trough:
        peak = n // 2

    # Work on a scale from 0 at the minimum to 1 at the maximum, on which the steps must have a certain sum.
    target_sum = n * (mean - low) / (high - low)
    scale = 1 / (highest - lowest) if highest > lowest else 0.0
    floor = 0.0 if keeps_zeros else _MARGIN
    for h in range(n):
        steps[h] = max(min((steps[h] - lowest) * scale, 1 - _MARGIN), floor)
    steps[trough] = 0.0
    steps[peak] = 1.0

    # If too few steps are over zero to hold that sum, widen the peak, to its two sides in turn.
    if keeps_zeros:
        nonzero = 0
        for h in range(n):
            nonzero += steps[h] > 0
        if nonzero < target_sum - _SUM_TOLERANCE:
            for k in range(2, 2 * n):
                distance = k // 2
                h = peak + distance if k % 2 else peak - distance
                if 0 <= h < n and steps[h] == 0 and nonzero < min(target_sum - _SUM_TOLERANCE, n - 1):
                    steps[h] = 0.5
                    nonzero += 1

    # The map z + b z (1 - z) keeps 0, 1 and the order for |b| <= 1, and its sum is linear in the bend b.
    # Where a larger bend is needed, it is applied again.
    for _ in range(_MAX_BENDS):
        total = room = 0.0
        for h in range(n):
            total += steps[h]
            room += steps[h] * (1 - steps[h])
        bend = (target_sum - total) / room if room > _MIN_ROOM else 0.0
        for h in range(n):
            steps[h] += min(max(bend, -1.0), 1.0) * steps[h] * (1 - steps[h])
        if abs(bend) <= 1:
            break

    # Back to the variable's units. Where one step holds the whole total, the rest is rounding.
    rounding = _SINGLE_ROUNDING if target_sum < 1 + _SINGLE_ROUNDING else _DOUBLE_ROUNDING
    for h in range(n):
        if steps[h] > rounding:
            steps[h] = min(low + (high - low) * steps[h], high)
        else:
            steps[h] = low


@inner
def _constrain(
    steps: Array, mean: float, low: float, high: float, lower_limit: float, upper_limit: float, keeps_zeros: bool
) -> None:
    """Make `steps` (n,) meet the day's mean, any extremes that are given, and the limits. The mean comes first."""
    n = steps.size
    has_low = not np.isnan(low)
    has_high = not np.isnan(high)
    if not (has_low and has_high):
        has_neither = not (has_low or has_high)
        if has_neither and lower_limit == -np.inf:
            return
        lowest = steps.min()
        highest = steps.max()
        if has_neither and lower_limit <= lowest and highest <= upper_limit:
            return

        # An extreme that is not given follows the other in proportion, and leaves room for the mean.
        scale = 1.0
        if has_low:
            scale = (mean - low) / (mean - lowest)
        elif has_high:
            scale = (high - mean) / (highest - mean)
        if keeps_zeros or not 0 <= scale < np.inf:
            scale = 1.0
        if not has_low:
            low = mean - scale * (mean - lowest)
            if has_high:
                low = min(low, mean - (high - mean) / (n - 1))
        if not has_high:
            high = mean + scale * (highest - mean)
            if has_low:
                high = max(high, mean + (mean - low) / (n - 1))

    low = min(max(low, lower_limit), mean)
    high = max(min(high, upper_limit), mean)
    # One step at each extreme must leave the others room between them.
    feasible_low = max(low, mean - (n - 1) * (high - mean))
    feasible_high = min(high, mean + (n - 1) * (mean - low))
    _stretch(steps, mean, feasible_low, feasible_high, keeps_zeros)


@inner
def _cycle_of_day(cycle: Array, group: int, offset: float, out: Array) -> None:
    """Fill `out` (n,) with `cycle` (groups, n), interpolated between the middles of two groups if both are trained."""
    groups = cycle.shape[0]
    side = 1 if offset > 0 else -1
    neighbour = (group + side) % groups
    if np.isnan(cycle[neighbour, 0]):
        neighbour = group
    for h in range(out.size):
        out[h] = cycle[group, h] + abs(offset) * (cycle[neighbour, h] - cycle[group, h])


def midnight_shapes(n: int) -> Array:
    """Give the shapes (sweeps, 2, n) that carry a change at midnight into a day: a parabola, then ever shorter ones.

    They have a mean of zero. The first of each pair rises to 1 at the day's end, and the second at its start.
    """
    t = (np.arange(n) + 0.5) / n
    # From each power goes a curve with the same mean.
    shapes = np.array(
        [
            t**2 - 2 / 3 * t,
            t**4 - 2 / 5 * (3 * t * (1 - t)),
            t**8 - 2 / 9 * (3 * t * (1 - t)),
        ]
    )
    shapes -= shapes.mean(axis=1, keepdims=True)
    # The parabola is 1 at midnight itself, and the others in the last step.
    end_values = np.array([1 / 3, shapes[1, -1], shapes[2, -1]])
    shapes /= end_values[:, None]
    return np.stack([shapes, shapes[:, ::-1]], axis=1)


@inner
def _close_midnight_jumps(out: Array, cycle_step: Array, follows: Array, shapes: Array, half_jump: Array) -> None:
    """Share each jump at midnight between its two days, by `shapes` (2, n), which keep their means.

    The `cycle_step` (days,) that the cycle itself takes at midnight is no jump. `half_jump` (days + 1,) is scratch
    space whose ends are 0.
    """
    days, n = out.shape
    for day in range(1, days):
        jump = out[day, 0] - out[day - 1, n - 1] - 0.5 * (cycle_step[day] + cycle_step[day - 1])
        if follows[day] and not np.isnan(jump):
            half_jump[day] = 0.5 * jump
        else:
            half_jump[day] = 0.0
    for day in range(days):
        at_start = half_jump[day]
        at_end = half_jump[day + 1]
        for h in range(n):
            out[day, h] += at_end * shapes[0, h] - at_start * shapes[1, h]


@compiled
def smooth(
    mean: Array,
    low: Array,
    high: Array,
    group: Array,
    offset: Array,
    follows: Array,
    cycle: Array,
    ref_mean: Array,
    ref_range: Array,
    lower_limit: float,
    upper_limit: float,
    shapes: Array,
    out: Array,
) -> None:
    """Fill `out` with the `cycle` (groups, n), on a curve through the daily means that has no jump at midnight.

    `follows` (days,) tells whether a day comes right after the one before. `ref_mean` and `ref_range` (groups,) are the
    reference's mean and daily range, and `shapes` are the `midnight_shapes`.
    """
    days, n = out.shape
    has_limits = lower_limit > -np.inf
    is_constrained = has_limits
    cycle_step = np.empty(days)
    half_jump = np.zeros(days + 1)

    for day in range(days):
        steps = out[day]
        g = group[day]
        _cycle_of_day(cycle, g, offset[day], steps)
        if high[day] - low[day] >= 0:
            amplitude = (high[day] - low[day]) / ref_range[g]
            is_constrained = True
        elif has_limits:
            # The cycle fades as the day's mean nears a limit.
            room = min(mean[day] - lower_limit, upper_limit - mean[day])
            ref_room = min(ref_mean[g] - lower_limit, upper_limit - ref_mean[g])
            amplitude = min(room / ref_room, _MAX_AMPLITUDE)
        else:
            amplitude = 1.0
            if not (np.isnan(low[day]) and np.isnan(high[day])):
                is_constrained = True
        if not 0 <= amplitude < np.inf:
            amplitude = 1.0
        cycle_step[day] = amplitude * (steps[0] - steps[n - 1])
        for h in range(n):
            steps[h] = mean[day] + amplitude * steps[h]

    # Meeting the extremes opens the jumps again, so the two take turns, with ever shorter shapes.
    for sweep in range(len(shapes)):
        _close_midnight_jumps(out, cycle_step, follows, shapes[sweep], half_jump)
        if not is_constrained:
            break
        for day in range(days):
            if not np.isnan(out[day, 0]):
                _constrain(out[day], mean[day], low[day], high[day], lower_limit, upper_limit, False)


@inner
def _share_out(steps: Array, mean: float, low: float, high: float) -> None:
    """Scale the pattern in `steps` (n,) to the day's mean, and meet any extremes. A pattern of zeros becomes flat."""
    total = steps.sum()
    for h in range(steps.size):
        share = steps[h] * steps.size / total if total != 0 else 1.0
        steps[h] = mean * share
    has_extreme = not (np.isnan(low) and np.isnan(high))
    if has_extreme and not np.isnan(steps[0]):
        _constrain(steps, mean, low, high, 0.0, np.inf, True)


@compiled
def radiation(
    mean: Array, low: Array, high: Array, group: Array, offset: Array, cycle: Array, is_lit: Array, out: Array
) -> None:
    """Fill `out` in proportion to `cycle` (groups, n), but dark where the group is, or not `is_lit` (days, n)."""
    days, n = out.shape
    for day in range(days):
        g = group[day]
        _cycle_of_day(cycle, g, offset[day], out[day])
        # Light on a day without sun, at the edge of the polar night, goes to its month's hours.
        has_sun = False
        for h in range(n):
            has_sun |= is_lit[day, h] and cycle[g, h] != 0
        for h in range(n):
            if cycle[g, h] == 0 or (has_sun and not is_lit[day, h]):
                out[day, h] = 0.0
        _share_out(out[day], mean[day], low[day], high[day])


@inner
def _nearest_totals(totals: Array, total: float) -> tuple[int, int]:
    """Give the start and the stop of the run of increasing `totals` that are nearest to `total`, by their ratio.

    Gauges give many equal totals, so the run goes on to all that equal one of its ends.
    """
    start = stop = np.searchsorted(totals, total)
    while stop - start < _CANDIDATES:
        upper_is_nearer = stop < totals.size and (start == 0 or totals[stop] * totals[start - 1] <= total**2)
        if upper_is_nearer:
            stop += 1
        else:
            start -= 1
    while stop < totals.size and totals[stop] <= totals[stop - 1] * (1 + _EQUAL_TOTALS):
        stop += 1
    while start > 0 and totals[start - 1] >= totals[start] * (1 - _EQUAL_TOTALS):
        start -= 1
    return int(start), int(stop)


@compiled
def fragments(
    mean: Array, low: Array, high: Array, group: Array, draws: Array, patterns: Array, ref_means: Array, out: Array
) -> None:
    """Fill `out` with the `patterns` (groups, k, n) of reference days, whose `ref_means` (groups, k) increase.

    The uniform `draws` (days,) choose among the reference days with the nearest totals.
    """
    for day in range(out.shape[0]):
        library = ref_means[group[day]]
        if not mean[day] > 0 or np.isnan(library[0]):
            out[day] = mean[day] + 0 * library[0]  # A dry day is flat. It is NaN if missing, or if not trained.
            continue
        start, stop = _nearest_totals(library, mean[day])
        pattern = patterns[group[day], start + int(draws[day] * (stop - start))]
        for h in range(out.shape[1]):
            out[day, h] = pattern[h] if pattern[h] > _DRY_STEP else 0.0
        _share_out(out[day], mean[day], low[day], high[day])
