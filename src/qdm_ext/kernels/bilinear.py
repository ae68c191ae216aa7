"""Bilinear interpolation: where points lie in a grid, and the weighted sum of the four corners."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from qdm_ext.kernels.jit import Array, compiled, inner

TOLERANCE = 4e-5
"""Degrees within which two coordinates are the same: a little over float32's spacing at 360."""
_LONE_REACH = 1.5  # Degrees that a lone row, column or cell serves where it has no bounds.
_POLAR = 80.0  # Poleward of this latitude, cells are too bent in the longitude-latitude plane.


def wrapped(degrees: Array) -> Array:
    """Bring differences of longitude into [-180, 180)."""
    return (degrees + 180.0) % 360.0 - 180.0


@dataclass(frozen=True)
class Stencil:
    """Each point's four corners (..., 4), as flat indices into the source, and their weights (..., 4).

    All weights of a point outside the source are zero.
    """

    corners: Array
    weights: Array


class Grid(Protocol):
    """A source grid, which can locate points."""

    def stencil(self, lat: Array, lon: Array) -> Stencil:
        """Locate points, whose `lat` and `lon` broadcast together."""


@dataclass(frozen=True)
class Nearest:
    """Takes the heaviest valid corner of another grid's stencil, by weights that dwarf each other in turn."""

    grid: Grid

    def stencil(self, lat: Array, lon: Array) -> Stencil:
        """Locate points, whose `lat` and `lon` broadcast together."""
        bilinear = self.grid.stencil(lat, lon)
        rank = np.argsort(np.argsort(-bilinear.weights, axis=-1, kind="stable"), axis=-1)
        return Stencil(bilinear.corners, (bilinear.weights > 0) * 1e-30**rank)


def _stencil(rows: Array, y: Array, columns: Array, x: Array, width: int) -> Stencil:
    """Build a stencil from fractional positions (NaN outside) along the source indices `rows` and `columns`."""
    sides = []
    for order, position in ((rows, y), (columns, x)):
        inside = np.isfinite(position)
        position = np.where(inside, position, 0.0)
        low = position.astype(np.int64)
        share = position - low
        ends = order[np.stack([low, low + (share > 0)], axis=-1)]
        sides.append((ends, np.stack([1 - share, share], axis=-1) * inside[..., None]))
    (iy, wy), (ix, wx) = sides
    corners = iy[..., :, None] * width + ix[..., None, :]
    shape = (*corners.shape[:-2], 4)
    return Stencil(corners.reshape(shape), (wy[..., :, None] * wx[..., None, :]).reshape(shape))


def _position(points: Array, centres: Array, low: float, high: float) -> Array:
    position = np.interp(points, centres, np.arange(centres.size))
    nearest = np.rint(np.nan_to_num(position)).astype(np.int64)
    position = np.where(np.abs(points - centres[nearest]) <= TOLERANCE, nearest, position)
    return np.where((points >= low - TOLERANCE) & (points <= high + TOLERANCE), position, np.nan)


def _extent(centres: Array, edges: Array | None) -> tuple[float, float]:
    if centres.size == 1:
        reach = np.array([-_LONE_REACH, _LONE_REACH]) if edges is None else wrapped(edges - centres[0])
        return centres[0] + reach.min(), centres[0] + reach.max()
    return 1.5 * centres[0] - 0.5 * centres[1], 1.5 * centres[-1] - 0.5 * centres[-2]


@dataclass(frozen=True)
class Rectilinear:
    """A grid with 1-D latitudes and longitudes, in any order and convention."""

    lat: Array
    lon: Array
    lat_edges: Array | None = None
    """The bounds of a lone latitude."""
    lon_edges: Array | None = None

    def stencil(self, lat: Array, lon: Array) -> Stencil:
        """Locate points, whose `lat` and `lon` broadcast together."""
        ys, rows = np.unique(self.lat, return_index=True)
        xs, columns = np.unique(self.lon % 360.0, return_index=True)
        gaps = np.diff(xs, append=xs[0] + 360.0)
        is_global = xs.size > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2]
        south, north = _extent(ys, self.lat_edges)
        if is_global:
            xs, columns = np.append(xs, xs[0] + 360.0), np.append(columns, columns[0])
            west, east = xs[0], xs[-1]
            # The pole is reached where no further row would fit before it; a tropical band does not reach it.
            south = -90.0 if ys[0] - 2 * (ys[0] - south) <= -90 + TOLERANCE else south
            north = 90.0 if ys[-1] + 2 * (north - ys[-1]) >= 90 - TOLERANCE else north
        else:
            first = (gaps.argmax() + 1) % xs.size  # The grid starts after its widest gap.
            xs, columns = np.append(xs[first:], xs[:first] + 360.0), np.roll(columns, -first)
            west, east = _extent(xs, self.lon_edges)
        middle = (west + east) / 2
        x = _position(middle + wrapped(lon - middle), xs, west, east)
        return _stencil(rows, _position(lat, ys, south, north), columns, x, self.lon.size)


def on_sphere(lat: Array, lon: Array) -> Array:
    """Give points (..., 3) on the unit sphere."""
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


@dataclass(frozen=True)
class Row:
    """One row or column of a curvilinear grid. A point takes the nearest place along it."""

    lat: Array
    lon: Array

    def stencil(self, lat: Array, lon: Array) -> Stencil:
        """Locate points, whose `lat` and `lon` broadcast together."""
        cells, points = on_sphere(self.lat, self.lon), on_sphere(*np.broadcast_arrays(lat, lon))
        nearest = KDTree(cells).query(np.nan_to_num(points))[1]
        place, distance = np.zeros(points.shape[:-1]), np.full(points.shape[:-1], np.inf)
        for start in (np.maximum(nearest - 1, 0), np.minimum(nearest, len(cells) - 2)):
            side, offset = cells[start + 1] - cells[start], points - cells[start]
            share = np.clip((offset * side).sum(axis=-1) / (side * side).sum(axis=-1), 0, 1)
            apart = np.linalg.norm(offset - share[..., None] * side, axis=-1)
            place, distance = np.where(apart < distance, start + share, place), np.fmin(apart, distance)
        place = np.where(distance <= np.radians(_LONE_REACH), place, np.nan)
        return _stencil(np.zeros(1, int), 0 * place, np.arange(len(cells)), place, len(cells))


@dataclass(frozen=True)
class Curvilinear:
    """A grid with 2-D latitudes and longitudes, at least 2 by 2."""

    lat: Array
    lon: Array

    @cached_property
    def _mesh(self) -> tuple[Array, Array, Array, Array, KDTree, Array]:
        """Row and column orders (closed where the grid circles the globe), their coordinates, and a search tree."""
        xyz = on_sphere(self.lat, self.lon)
        orders = []
        for lines in (xyz, xyz.swapaxes(0, 1)):
            seam, step = (np.linalg.norm(lines[-1] - lines[k], axis=-1) for k in (0, -2))
            closed = len(lines) > 3 and np.all(seam <= 1.5 * step + 1e-9) and seam.max() > 1e-6
            orders.append(np.arange(len(lines) + int(closed)) % len(lines))
        lat, lon = self.lat[np.ix_(*orders)], self.lon[np.ix_(*orders)]
        centres = on_sphere(lat, lon)
        centres = (centres[1:, 1:] + centres[1:, :-1] + centres[:-1, 1:] + centres[:-1, :-1]).reshape(-1, 3) / 4
        known = np.flatnonzero(np.isfinite(centres).all(axis=1))
        return orders[0], orders[1], lat, lon, KDTree(centres[known]), known

    def stencil(self, lat: Array, lon: Array) -> Stencil:
        """Locate points, whose `lat` and `lon` broadcast together."""
        rows, columns, mesh_lat, mesh_lon, tree, known = self._mesh
        shape = np.broadcast_shapes(lat.shape, lon.shape)
        lat, lon = (np.broadcast_to(a, shape).flatten() for a in (lat, lon))
        start = known[tree.query(np.nan_to_num(on_sphere(lat, lon)))[1]]
        y, x = _walk(mesh_lat, mesh_lon, lat, lon, start)
        return _stencil(rows, y.reshape(shape), columns, x.reshape(shape), self.lat.shape[1])


@inner
def _plane(lat: float, lon: float, lat0: float, lon0: float) -> complex:
    """Place a corner relative to the point (lat0, lon0), in degrees."""
    turn = (lon - lon0 + 180.0) % 360.0 - 180.0
    if abs(lat0) < _POLAR:
        return complex(turn, lat - lat0)
    radius = 90.0 - lat * np.sign(lat0)
    return complex(radius * np.sin(np.radians(turn)), radius * np.cos(np.radians(turn)) - (90.0 - abs(lat0)))


@inner
def _snapped(share: float, side: complex) -> float:
    nearest = np.rint(2 * share) / 2  # Cell edges, and the limit half a cell outside the grid.
    return nearest if abs(share - nearest) * abs(side) <= TOLERANCE and nearest != 0.5 else share


@compiled
def _walk(mesh_lat: Array, mesh_lon: Array, lat: Array, lon: Array, start: Array) -> tuple[Array, Array]:
    """Give the fractional row and column (points,) of each point, by inverting the bilinear map of its cell."""
    ny, nx = mesh_lat.shape
    y, x = np.full(lat.size, np.nan), np.full(lat.size, np.nan)
    for n in range(lat.size):
        j, i = start[n] // (nx - 1), start[n] % (nx - 1)
        for _ in range(12):
            a = _plane(mesh_lat[j, i], mesh_lon[j, i], lat[n], lon[n])
            b = _plane(mesh_lat[j, i + 1], mesh_lon[j, i + 1], lat[n], lon[n]) - a
            c = _plane(mesh_lat[j + 1, i], mesh_lon[j + 1, i], lat[n], lon[n]) - a
            d = _plane(mesh_lat[j + 1, i + 1], mesh_lon[j + 1, i + 1], lat[n], lon[n]) - a - b - c
            if max(abs(b.real), abs(c.real), abs((b + c + d).real)) > 180.0:
                break  # The cell straddles the meridian opposite the point.
            s = t = 0.5
            for _ in range(8):  # Newton's method on a + b s + c t + d s t = 0.
                miss, by_s, by_t = a + b * s + c * t + d * s * t, b + d * t, c + d * s
                area = (by_s.conjugate() * by_t).imag
                s -= (miss.conjugate() * by_t).imag / area
                t -= (by_s.conjugate() * miss).imag / area
            if not np.isfinite(s + t):
                break
            solved = abs(a + b * s + c * t + d * s * t) < TOLERANCE
            s, t = _snapped(s, b), _snapped(t, c)
            next_i = min(max(i + int(s > 1) - int(s < 0), 0), nx - 2)
            next_j = min(max(j + int(t > 1) - int(t < 0), 0), ny - 2)
            if next_i == i and next_j == j:
                if solved and -0.5 <= s <= 1.5 and -0.5 <= t <= 1.5:
                    y[n], x[n] = j + min(max(t, 0.0), 1.0), i + min(max(s, 0.0), 1.0)
                break
            i, j = next_i, next_j
    return y, x


@compiled
def _of_all_corners(source: Array, corners: Array, weights: Array, out: Array, is_whole: Array) -> None:
    for point in range(corners.shape[0]):
        a, b = source[corners[point, 0]], source[corners[point, 1]]
        c, d = source[corners[point, 2]], source[corners[point, 3]]
        row, wb, wc, wd, whole = out[point], weights[point, 1], weights[point, 2], weights[point, 3], True
        for k in range(row.size):
            # As differences from one corner, so that a uniform field comes back exactly.
            first = np.float64(a[k])
            value = source.dtype.type(first + (wb * (b[k] - first) + wc * (c[k] - first) + wd * (d[k] - first)))
            row[k], whole = value, whole & (value - value == 0)
        is_whole[point] = whole


@compiled
def _of_valid_corners(source: Array, corners: Array, weights: Array, out: Array, points: Array) -> None:
    for point in points:
        for k in range(out.shape[1]):
            if out[point, k] - out[point, k] != 0:
                total, weight, first = 0.0, 0.0, np.float64(np.nan)
                for corner in range(4):
                    value = np.float64(source[corners[point, corner], k])
                    if value - value == 0 and weights[point, corner] > 0:
                        first = value if weight == 0 else first
                        total += weights[point, corner] * (value - first)
                        weight += weights[point, corner]
                out[point, k] = first + total / weight


def weighted_sum(source: Array, corners: Array, weights: Array) -> Array:
    """Interpolate `source` (cells, n) to (points, n). Missing corners drop out and the rest are rescaled."""
    out, is_whole = np.empty((len(corners), source.shape[1]), source.dtype), np.empty(len(corners), bool)
    _of_all_corners(source, corners, weights, out, is_whole)
    if not is_whole.all():
        _of_valid_corners(source, corners, weights, out, np.flatnonzero(~is_whole))
    out[~weights.any(axis=1)] = np.nan
    return out
