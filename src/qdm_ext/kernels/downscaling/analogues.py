"""Find the observed day whose pattern over 3 by 3 coarse cells is nearest to each day's."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inner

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
