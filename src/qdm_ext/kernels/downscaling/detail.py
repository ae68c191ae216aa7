"""Give a fine cell the detail of its climatology and of analogue days, and restore the coarse means."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.kernels.links import linked_mean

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
