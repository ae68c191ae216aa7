"""The numerics of downscaling, in the order of its steps.

1. A smooth climatology of the year.
2. BCSD: interpolate a coarse series, with the detail of the fine climatology.
3. Analogues: find the observed day with the nearest coarse pattern, and take its detail.
4. Restore the coarse means.

A `floor` is added to both sides of a ratio. It is 0 for a variable that takes differences.
"""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.kernels.links import linked_mean
from qdm_ext.kernels.means import by_label

SLOTS = 120
"""The parts of the year that a climatology has."""
CORNERS = 4
"""The coarse cells between which a fine cell is interpolated."""
_MAX_MONTHS_APART = 2.0
_MAX_CONTRAST = 10.0  # A coarse cell that is all but dry says little of a wet fine one beside it.
_MAX_SCALING = 2.0  # An analogue's rain is scaled by at most this, and the rest is spread smoothly.
_NEIGHBOURS = 9  # A pattern has 3 by 3 coarse cells.
_CENTRE = 4
_TILE = 512  # Candidates that stay in the first cache. Their position fits in the last bits of a distance.
_POSITION_BITS = _TILE - 1
_DISTANCE_BITS = ~_POSITION_BITS
_LARGEST_KEY = 0x7FFFFFFF
_RESTORING_PASSES = 3
_u = np.uint64  # Unsigned indices spare numba's test for negative ones.


def smooth_climatology(series: Array, month: Array, width: float) -> Array:
    """Average `series` (cells, time) around each slot, with Gaussian weights of a `width` in months on each `month`.

    The result (cells, slots) is NaN where a cell has no value within two months.
    """
    slot_centres = (np.arange(SLOTS)[:, None] + 0.5) * 12 / SLOTS
    month_centres = np.arange(0.5, 12)
    months_apart = np.abs((slot_centres - month_centres + 6) % 12 - 6)
    weights = np.exp(-0.5 * (months_apart / width) ** 2) * (months_apart < _MAX_MONTHS_APART)
    total, count, _ = by_label(series, month, 12)
    return _weighted_means(total, count, weights)


@compiled
def _weighted_means(total: Array, count: Array, weights: Array) -> Array:
    """Give the means (cells, slots) of months with that `total` and `count` (cells, 12), by `weights` (slots, 12)."""
    out = np.empty((len(total), len(weights)))
    for cell in range(len(total)):
        for slot in range(len(weights)):
            weighted_total = 0.0
            weighted_count = 0.0
            for month in range(12):
                weighted_total += weights[slot, month] * total[cell, month]
                weighted_count += weights[slot, month] * count[cell, month]
            out[cell, slot] = weighted_total / weighted_count
    return out


@inner
def _climatological_detail(fine: Array, coarse: Array, floor: float, out: Array) -> None:
    """Fill `out` (4, slots) with the climatology `fine` (slots,) less, or over, those of its corners (4, slots)."""
    for corner in range(CORNERS):
        for slot in range(fine.size):
            if floor:
                ratio = (fine[slot] + floor) / (coarse[corner, slot] + floor)
                out[corner, slot] = _MAX_CONTRAST if ratio > _MAX_CONTRAST else ratio
            else:
                out[corner, slot] = fine[slot] - coarse[corner, slot]


@inner
def _interpolate_with_detail(
    series: Array, rows: Array, weights: Array, detail: Array, slot: Array, by_ratio: bool, out: Array
) -> None:
    """Fill `out` (time,) with the interpolated `series` of four `rows`, each given its `detail` (4, slots)."""
    for t in range(out.size):
        total = 0.0
        total_weight = 0.0
        for corner in range(CORNERS):
            if rows[corner] >= 0:
                value = np.float64(series[_u(rows[corner]), t])
                local = detail[corner, _u(slot[t])]
                value = value * local if by_ratio else value + local
                if value == value:
                    total += weights[corner] * value
                    total_weight += weights[corner]
        out[t] = total / total_weight if total_weight else np.nan


@compiled
def with_climatology(
    series: Array, rows: Array, weights: Array, fine: Array, coarse: Array, slot: Array, floor: float
) -> Array:
    """Give BCSD's S(x) (cells, time) for the coarse `series` x (coarse cells, time).

    `rows` (cells, 4) places each fine cell's corners in `series`, or is -1, and `weights` (cells, 4) are bilinear.
    `fine` (cells, slots) and `coarse` (cells, 4, slots) are the climatologies, and `slot` (time,) is that of each step.
    """
    out = np.empty((len(rows), series.shape[1]), series.dtype)
    detail = np.empty((CORNERS, fine.shape[1]))
    for cell in range(len(rows)):
        _climatological_detail(fine[cell], coarse[cell], floor, detail)
        _interpolate_with_detail(series, rows[cell], weights[cell], detail, slot, floor > 0, out[cell])
    return out


@inner
def _patterns(series: Array, rows: Array, days: Array, is_relative: bool, out: Array, kept_days: Array) -> int:
    """Fill `out` (9, n) with the patterns of those `days` that the centre has. List them in `kept_days`, and count.

    The centre's value stands in for a gap, and a neighbour whose row is -1 is 0 on every day.
    """
    neighbours = 0
    for k in range(_NEIGHBOURS):
        neighbours += rows[k] >= 0

    n = 0
    for day in days:
        centre = series[rows[_CENTRE], day]
        if np.isnan(centre):
            continue
        total = np.float32(0)
        for k in range(_NEIGHBOURS):
            value = np.float32(0)
            if rows[k] >= 0:
                value = series[rows[k], day]
            out[k, n] = value if value == value else centre
            total += out[k, n]
        if is_relative:
            for k in range(_NEIGHBOURS):
                out[k, n] -= total / neighbours * (rows[k] >= 0)
        kept_days[n] = day
        n += 1
    return n


@inner
def _squared_distances(candidates: Array, start: int, size: int, patterns: Array, day: int, out: Array) -> None:
    """Fill `out` (size,) with the squared distance of one `day` of `patterns` (9, n) to `candidates` from `start` on.

    The nine cells are written out, so that the pattern stays in registers and the loop is vectorised.
    """
    row0 = candidates[0, start:]
    row1 = candidates[1, start:]
    row2 = candidates[2, start:]
    row3 = candidates[3, start:]
    row4 = candidates[4, start:]
    row5 = candidates[5, start:]
    row6 = candidates[6, start:]
    row7 = candidates[7, start:]
    row8 = candidates[8, start:]
    x0 = patterns[0, day]
    x1 = patterns[1, day]
    x2 = patterns[2, day]
    x3 = patterns[3, day]
    x4 = patterns[4, day]
    x5 = patterns[5, day]
    x6 = patterns[6, day]
    x7 = patterns[7, day]
    x8 = patterns[8, day]
    for j in range(size):
        first_line = _sum_of_squares(row0[j] - x0, row1[j] - x1, row2[j] - x2)
        second_line = _sum_of_squares(row3[j] - x3, row4[j] - x4, row5[j] - x5)
        third_line = _sum_of_squares(row6[j] - x6, row7[j] - x7, row8[j] - x8)
        out[j] = first_line + second_line + third_line


@inner
def _sum_of_squares(a: float, b: float, c: float) -> float:
    return a * a + b * b + c * c


@compiled
def nearest_days(
    coarse: Array,
    coarse_rows: Array,
    days: Array,
    observed: Array,
    observed_rows: Array,
    season: Array,
    is_relative: bool,
    out: Array,
) -> None:
    """Fill `out` (cells, time), on those `days` of `coarse`, with the nearest of the days `season` in `observed`.

    Both are float32 (series, time), and their rows (cells, 9) give each cell's neighbours there, or -1.
    With `is_relative`, patterns are compared less their mean.
    """
    patterns = np.empty((_NEIGHBOURS, days.size), np.float32)
    pattern_days = np.empty(days.size, np.int64)
    candidates = np.empty((_NEIGHBOURS, season.size), np.float32)
    candidate_days = np.empty(season.size, np.int64)
    least_distance = np.empty(days.size, np.int32)
    distances = np.empty(_TILE, np.float32)
    distance_bits = distances.view(np.int32)  # Floats that are not negative have the order of their bits.

    for cell in range(len(out)):
        if observed_rows[cell, _CENTRE] < 0:
            continue
        pattern_count = _patterns(coarse, coarse_rows[cell], days, is_relative, patterns, pattern_days)
        candidate_count = _patterns(observed, observed_rows[cell], season, is_relative, candidates, candidate_days)
        for start in range(0, candidate_count, _TILE):
            size = min(_TILE, candidate_count - start)
            for day in range(pattern_count):
                _squared_distances(candidates, start, size, patterns, day, distances)
                # A key holds a distance above its position, so that a plain minimum, which is vectorised, gives both.
                best = np.int32(_LARGEST_KEY)
                for j in range(size):
                    key = np.int32(np.int32(distance_bits[j] & np.int32(_DISTANCE_BITS)) | np.int32(j))
                    best = key if key < best else best
                distance = best & _DISTANCE_BITS
                if start == 0 or distance < least_distance[day]:
                    least_distance[day] = distance
                    out[cell, pattern_days[day]] = candidate_days[start + (best & _POSITION_BITS)]


@inner
def _proposal(smooth: float, observed: float, observed_smooth: float, by_ratio: bool) -> float:
    """Give a `smooth` value the detail of an analogue day: what was `observed` then, beside its own smooth value."""
    if not by_ratio:
        return smooth + observed - observed_smooth
    if smooth < _MAX_SCALING * observed_smooth:
        return observed * smooth / observed_smooth
    return _MAX_SCALING * (observed - observed_smooth) + smooth


@compiled
def with_analogues(
    scen: Array,
    observed: Array,
    observed_smooth: Array,
    analogues: Array,
    rows: Array,
    weights: Array,
    by_ratio: bool,
) -> None:
    """Replace BCSD's `scen` (cells, time) by the weighted mean of the proposals of each cell's four coarse cells.

    `observed` (cells, observed days) are the fine observations, and `observed_smooth` is what BCSD makes of their
    coarse means. `analogues` (coarse cells, time) holds observed days, and `rows` (cells, 4) places each cell's corners
    in it. Both are -1 where there is none. A day that a cell lacks proposes no detail.
    """
    for cell in range(len(scen)):
        for t in range(scen.shape[1]):
            smooth = np.float64(scen[cell, t])
            total = 0.0
            total_weight = 0.0
            for corner in range(CORNERS):
                if rows[cell, corner] < 0:
                    continue
                day = analogues[_u(rows[cell, corner]), t]
                if day < 0:
                    continue
                analogue = np.float64(observed[cell, _u(day)])
                analogue_smooth = np.float64(observed_smooth[cell, _u(day)])
                proposal = _proposal(smooth, analogue, analogue_smooth, by_ratio)
                if np.isnan(proposal):
                    proposal = smooth
                total += weights[cell, corner] * proposal
                total_weight += weights[cell, corner]
            scen[cell, t] = total / total_weight if total_weight else smooth


@compiled
def restore_means(
    maps: Array,
    coarse: Array,
    starts: Array,
    sources: Array,
    areas: Array,
    corners: Array,
    weights: Array,
    floor: float,
    low: float,
    high: float,
) -> None:
    """Bring the area means of `maps` (days, fine cells) to `coarse` (days, coarse cells), smoothly and within limits.

    `starts`, `sources` and `areas` are the `Links` that give the means, and `corners` and `weights` (fine cells, 4) the
    way back. The correction is interpolated, so that the edges of coarse cells do not show. One pass therefore leaves a
    part of the error, and it is repeated.
    """
    # For each coarse cell: the target, the present mean, and 1. All three are 0 if either is missing.
    means = np.empty((coarse.shape[1], 3))
    for t in range(len(maps)):
        field = maps[t]
        for _ in range(_RESTORING_PASSES):
            for cell in range(len(means)):
                target = float(coarse[t, cell])
                mean = linked_mean(field, starts, sources, areas, cell)
                has_both = not np.isnan(target + mean)
                means[cell, 0] = target if has_both else 0.0
                means[cell, 1] = mean if has_both else 0.0
                means[cell, 2] = 1.0 if has_both else 0.0

            for j in range(field.size):
                target = 0.0
                mean = 0.0
                total_weight = 0.0
                for k in range(CORNERS):
                    corner = _u(corners[j, k])
                    weight = weights[j, k]
                    target += weight * means[corner, 0]
                    mean += weight * means[corner, 1]
                    total_weight += weight * means[corner, 2]
                if not total_weight:
                    continue
                if floor:
                    value = field[j] * ((target + floor * total_weight) / (mean + floor * total_weight))
                else:
                    value = field[j] + (target - mean) / total_weight
                if value < low:
                    value = low
                elif value > high:
                    value = high
                field[j] = value
