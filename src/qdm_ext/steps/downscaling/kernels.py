"""Give a fine cell the detail of its climatology and of analogue days, and restore the coarse means.

Find the observed day whose pattern over 3 by 3 coarse cells is nearest to each day's.

A smooth climatology of the year.
"""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.kernels.links import linked_mean
from qdm_ext.kernels.means import by_label

SLOTS = 120
"""The parts of the year that a climatology has."""
_REACH = 2.0  # Months.


def smooth_climatology(series: Array, month: Array, width: float) -> Array:
    """Average `series` (cells, time) around each slot, with Gaussian weights of a `width` in months on each `month`.

    It is NaN where a cell has no value within two months.
    """
    apart = np.abs(((np.arange(SLOTS)[:, None] + 0.5) * 12 / SLOTS - np.arange(0.5, 12) + 6) % 12 - 6)
    total, count, _ = by_label(series, month, 12)
    return _weighted(total, count, np.exp(-0.5 * (apart / width) ** 2) * (apart < _REACH))


@compiled
def _weighted(total: Array, count: Array, weights: Array) -> Array:
    out = np.empty((len(total), len(weights)))
    for c in range(len(total)):
        for slot in range(len(weights)):
            above = below = 0.0
            for month in range(12):
                above += weights[slot, month] * total[c, month]
                below += weights[slot, month] * count[c, month]
            out[c, slot] = above / below
    return out


NEIGHBOURS, CENTRE = 9, 4
_TILE = 512  # Candidates that stay in the first cache. Their place fits under the bits of a distance.


@inner
def _patterns(series: Array, rows: Array, days: Array, is_relative: bool, out: Array, kept: Array) -> int:
    """Fill `out` (9, n) for those `days` that the centre has, and list them in `kept`. It stands in for any gap."""
    n, cells = 0, 0
    for k in range(NEIGHBOURS):
        cells += rows[k] >= 0
    for day in days:
        centre, total = series[rows[CENTRE], day], np.float32(0)
        if centre == centre:
            for k in range(NEIGHBOURS):
                value = series[rows[k], day] if rows[k] >= 0 else np.float32(0)
                out[k, n] = value if value == value else centre
                total += out[k, n]
            for k in range(NEIGHBOURS if is_relative else 0):
                out[k, n] -= total / cells * (rows[k] >= 0)
            kept[n], n = day, n + 1
    return n


@inner
def _distances(candidates: Array, start: int, size: int, wanted: Array, q: int, out: Array) -> None:
    a, b, c = candidates[0, start:], candidates[1, start:], candidates[2, start:]
    d, e, f = candidates[3, start:], candidates[4, start:], candidates[5, start:]
    g, h, i = candidates[6, start:], candidates[7, start:], candidates[8, start:]
    xa, xb, xc, xd, xe = wanted[0, q], wanted[1, q], wanted[2, q], wanted[3, q], wanted[4, q]
    xf, xg, xh, xi = wanted[5, q], wanted[6, q], wanted[7, q], wanted[8, q]
    for j in range(size):
        da, db, dc, dd, de = a[j] - xa, b[j] - xb, c[j] - xc, d[j] - xd, e[j] - xe
        df, dg, dh, di = f[j] - xf, g[j] - xg, h[j] - xh, i[j] - xi
        out[j] = (da * da + db * db + dc * dc) + (dd * dd + de * de + df * df) + (dg * dg + dh * dh + di * di)


@compiled
def nearest_days(
    x: Array, x_rows: Array, days: Array, observed: Array, rows: Array, season: Array, is_relative: bool, out: Array
) -> None:
    """Fill `out` (cells, time) on those `days` of `x` with the nearest day of the `season` in `observed`.

    Both are float32 (series, time), and `x_rows` and `rows` (cells, 9) give each cell's neighbours there, or -1.
    Patterns that are `relative` are compared less their mean.
    """
    wanted, asked = np.empty((NEIGHBOURS, days.size), np.float32), np.empty(days.size, np.int64)
    candidates, offered = np.empty((NEIGHBOURS, season.size), np.float32), np.empty(season.size, np.int64)
    distance, least = np.empty(_TILE, np.float32), np.empty(days.size, np.int32)
    bits = distance.view(np.int32)  # Floats that are not negative have the order of their bits.
    for cell in range(len(out)):
        if rows[cell, CENTRE] < 0:
            continue
        count = _patterns(x, x_rows[cell], days, is_relative, wanted, asked)
        total = _patterns(observed, rows[cell], season, is_relative, candidates, offered)
        for start in range(0, total, _TILE):
            size = min(_TILE, total - start)
            for q in range(count):
                _distances(candidates, start, size, wanted, q, distance)
                best = np.int32(0x7FFFFFFF)
                for j in range(size):
                    key = np.int32(np.int32(bits[j] & np.int32(-_TILE)) | np.int32(j))
                    best = key if key < best else best
                if not start or best & -_TILE < least[q]:
                    least[q], out[cell, asked[q]] = best & -_TILE, offered[start + (best & _TILE - 1)]


_MOST_CONTRAST = 10.0  # A coarse cell that is all but dry says little of a wet fine one beside it.
_MOST_SCALING = 2.0
_PASSES = 3
_u = np.uint64


@inner
def _spread(series: Array, rows: Array, weights: Array, detail: Array, slot: Array, by_ratio: bool, out: Array) -> None:
    """Fill `out` (time,) with the interpolated `series` of four `rows`, each given its `detail` (4, slots)."""
    for t in range(out.size):
        total = weight = 0.0
        for k in range(4):
            if rows[k] >= 0:
                value, own = np.float64(series[_u(rows[k]), t]), detail[k, _u(slot[t])]
                value = value * own if by_ratio else value + own
                if value == value:
                    total, weight = total + weights[k] * value, weight + weights[k]
        out[t] = total / weight if weight else np.nan


@inner
def _detail(fine: Array, coarse: Array, rows: Array, floor: float, out: Array) -> None:
    """Fill `out` (4, slots) with a cell's climatology less that of each corner, or with a `floor` over it."""
    for k in range(4):
        for slot in range(fine.size if rows[k] >= 0 else 0):
            own, other = fine[slot], coarse[rows[k], slot]
            ratio = (own + floor) / (other + floor)
            out[k, slot] = (_MOST_CONTRAST if ratio > _MOST_CONTRAST else ratio) if floor else own - other


@compiled
def with_climatology(
    series: Array,
    rows: Array,
    weights: Array,
    fine: Array,
    coarse: Array,
    coarse_rows: Array,
    slot: Array,
    floor: float,
) -> Array:
    """Give BCSD's S(x) (cells, time): by ratios of climatologies over a `floor`, or by differences where that is 0.

    `rows` and `coarse_rows` (cells, 4) place each cell's corners in `series` and in its climatology `coarse`.
    """
    out, detail = np.empty((len(rows), series.shape[1]), series.dtype), np.empty((4, fine.shape[1]))
    for c in range(len(rows)):
        _detail(fine[c], coarse, coarse_rows[c], floor, detail)
        _spread(series, rows[c], weights[c], detail, slot, floor > 0, out[c])
    return out


@compiled
def with_analogues(
    smooth: Array, observed: Array, expected: Array, analogues: Array, rows: Array, weights: Array, by_ratio: bool
) -> None:
    """Replace `smooth` (cells, time) by the mean of the proposals of each cell's four coarse cells.

    `observed` and `expected` (cells, observed days) are o and S(M o). A day that a cell lacks proposes no detail.
    """
    for c in range(len(smooth)):
        for t in range(smooth.shape[1]):
            u, total, weight = np.float64(smooth[c, t]), 0.0, 0.0
            for k in range(4):
                day = analogues[_u(rows[c, k]), t] if rows[c, k] >= 0 else -1
                if day >= 0:
                    o, v = np.float64(observed[c, _u(day)]), np.float64(expected[c, _u(day)])
                    if not by_ratio:
                        own = u + o - v
                    elif u < _MOST_SCALING * v:
                        own = o * u / v
                    else:
                        own = _MOST_SCALING * (o - v) + u
                    total, weight = total + weights[c, k] * (own if own == own else u), weight + weights[c, k]
            smooth[c, t] = total / weight if weight else u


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

    The links give the means, and `corners` and `weights` (fine cells, 4) the way back. With a `floor` it takes ratios.
    """
    state = np.empty((coarse.shape[1], 3))  # What is wanted, what there is, and whether both are known.
    for t in range(len(maps)):
        field = maps[t]
        for _ in range(_PASSES):
            for c in range(len(state)):
                wanted, mean = float(coarse[t, c]), linked_mean(field, starts, sources, areas, c)
                is_known = wanted + mean == wanted + mean
                state[c, 0], state[c, 1], state[c, 2] = (wanted, mean, 1.0) if is_known else (0.0, 0.0, 0.0)
            for j in range(field.size):
                wanted = mean = weight = 0.0
                for k in range(4):
                    corner, own = _u(corners[j, k]), weights[j, k]
                    wanted, mean = wanted + own * state[corner, 0], mean + own * state[corner, 1]
                    weight += own * state[corner, 2]
                if weight:
                    if floor:
                        value = field[j] * ((wanted + floor * weight) / (mean + floor * weight))
                    else:
                        value = field[j] + (wanted - mean) / weight
                    field[j] = low if value < low else high if value > high else value
