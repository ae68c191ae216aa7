"""Bilinear interpolation: where points lie in a grid, and the weighted sum of the four corners.

Each kind of grid finds a point's *position*: its fractional row and column, or NaN outside the grid. The corners and
their weights follow from that in the same way for all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial import KDTree

from qdm_ext.kernels.jit import Array, compiled, inner

TOLERANCE = 4e-5
"""Degrees within which two coordinates are the same: a little over float32's spacing at 360."""
_LONE_REACH = 1.5
"""Degrees that a lone row, column or cell serves where it has no bounds."""
_POLAR = 80.0
"""Poleward of this latitude, cells are too bent in the longitude-latitude plane."""
_WIDEST_SEAM = 1.5
"""A grid circles the globe if the gap between its ends is within this many of its steps."""
_NEGLIGIBLE = 1e-30
"""A weight that vanishes beside 1, and whose cube a float64 still holds."""
_MOST_CELLS_WALKED = 12
_NEWTON_STEPS = 8


def wrapped(degrees: Array) -> Array:
    """Bring differences of longitude into [-180, 180)."""
    return (degrees + 180.0) % 360.0 - 180.0


def on_sphere(lat: Array, lon: Array) -> Array:
    """Give points (..., 3) on the unit sphere."""
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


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


def _linear_weights(indices: Array, position: Array) -> tuple[Array, Array]:
    """Give the two source `indices` (..., 2) around each position along them, and their weights (..., 2)."""
    is_inside = np.isfinite(position)
    position = np.where(is_inside, position, 0.0)
    low = position.astype(np.int64)
    share = position - low
    high = np.where(share > 0, low + 1, low)
    weights = np.stack([1 - share, share], axis=-1)
    return indices[np.stack([low, high], axis=-1)], weights * is_inside[..., None]


def _stencil(rows: Array, y: Array, columns: Array, x: Array, width: int) -> Stencil:
    """Build a stencil from positions `y` and `x` along the `rows` and `columns` of a source that is `width` wide."""
    row_pairs, row_weights = _linear_weights(rows, y)
    column_pairs, column_weights = _linear_weights(columns, x)
    corners = row_pairs[..., :, None] * width + column_pairs[..., None, :]
    weights = row_weights[..., :, None] * column_weights[..., None, :]
    shape = (*corners.shape[:-2], 4)
    return Stencil(corners.reshape(shape), weights.reshape(shape))


@dataclass(frozen=True)
class Nearest:
    """Takes the heaviest valid corner of another grid's stencil."""

    grid: Grid

    def stencil(self, lat: Array, lon: Array) -> Stencil:
        """Locate points, whose `lat` and `lon` broadcast together."""
        bilinear = self.grid.stencil(lat, lon)
        heaviest_first = np.argsort(-bilinear.weights, axis=-1, kind="stable")
        rank = np.argsort(heaviest_first, axis=-1)
        # Each weight dwarfs the next, so a corner counts only where all the heavier ones are missing.
        weights = np.where(bilinear.weights > 0, _NEGLIGIBLE**rank, 0.0)
        return Stencil(bilinear.corners, weights)


def _position(points: Array, centres: Array, low: float, high: float) -> Array:
    """Give the positions of `points` along rising `centres`, or NaN outside the extent from `low` to `high`."""
    position = np.interp(points, centres, np.arange(centres.size))
    nearest = np.rint(np.nan_to_num(position)).astype(np.int64)
    is_on_centre = np.abs(points - centres[nearest]) <= TOLERANCE
    position = np.where(is_on_centre, nearest, position)
    is_inside = (points >= low - TOLERANCE) & (points <= high + TOLERANCE)
    return np.where(is_inside, position, np.nan)


def _extent(centres: Array, edges: Array | None) -> tuple[float, float]:
    """Give the ends of an axis, half a step beyond its rising `centres`. A lone centre goes by its `edges`."""
    if centres.size > 1:
        return 1.5 * centres[0] - 0.5 * centres[1], 1.5 * centres[-1] - 0.5 * centres[-2]
    if edges is None:
        reach = np.array([-_LONE_REACH, _LONE_REACH])
        return centres[0] + reach[0], centres[0] + reach[1]
    reach = wrapped(edges - centres[0])
    return centres[0] + reach.min(), centres[0] + reach.max()


@dataclass(frozen=True)
class Rectilinear:
    """A grid with 1-D latitudes and longitudes, in any order and convention."""

    lat: Array
    lon: Array
    lat_edges: Array | None = None
    """The bounds of a lone latitude."""
    lon_edges: Array | None = None
    """The bounds of a lone longitude."""

    def stencil(self, lat: Array, lon: Array) -> Stencil:
        """Locate points, whose `lat` and `lon` broadcast together."""
        lats, rows = np.unique(self.lat, return_index=True)
        lons, columns = np.unique(self.lon % 360.0, return_index=True)
        gaps = np.diff(lons, append=lons[0] + 360.0)
        is_global = lons.size > 2 and gaps.max() < _WIDEST_SEAM * np.sort(gaps)[-2]
        south, north = _extent(lats, self.lat_edges)

        if is_global:
            # The first column comes again after the last.
            lons = np.append(lons, lons[0] + 360.0)
            columns = np.append(columns, columns[0])
            west = lons[0]
            east = lons[-1]
            # The pole is reached where no further row would fit before it; a tropical band does not reach it.
            if lats[0] - 2 * (lats[0] - south) <= -90 + TOLERANCE:
                south = -90.0
            if lats[-1] + 2 * (north - lats[-1]) >= 90 - TOLERANCE:
                north = 90.0
        else:
            # A regional grid starts after its widest gap.
            first = (gaps.argmax() + 1) % lons.size
            lons = np.append(lons[first:], lons[:first] + 360.0)
            columns = np.roll(columns, -first)
            west, east = _extent(lons, self.lon_edges)

        middle = (west + east) / 2
        x = _position(middle + wrapped(lon - middle), lons, west, east)
        y = _position(lat, lats, south, north)
        return _stencil(rows, y, columns, x, width=self.lon.size)


@dataclass(frozen=True)
class Row:
    """One row or column of a curvilinear grid. A point takes the nearest place along it."""

    lat: Array
    lon: Array

    def stencil(self, lat: Array, lon: Array) -> Stencil:
        """Locate points, whose `lat` and `lon` broadcast together."""
        cells = on_sphere(self.lat, self.lon)
        points = on_sphere(lat, lon)
        _, nearest = KDTree(cells).query(np.nan_to_num(points))

        # Project each point on the segments before and after its nearest cell, and keep the closer.
        x = np.zeros(points.shape[:-1])
        least_distance = np.full(points.shape[:-1], np.inf)
        for start in (np.maximum(nearest - 1, 0), np.minimum(nearest, len(cells) - 2)):
            segment = cells[start + 1] - cells[start]
            offset = points - cells[start]
            share = np.clip((offset * segment).sum(axis=-1) / (segment * segment).sum(axis=-1), 0, 1)
            distance = np.linalg.norm(offset - share[..., None] * segment, axis=-1)
            x = np.where(distance < least_distance, start + share, x)
            least_distance = np.fmin(distance, least_distance)

        is_inside = least_distance <= np.radians(_LONE_REACH)
        x = np.where(is_inside, x, np.nan)
        y = np.where(is_inside, 0.0, np.nan)
        return _stencil(np.zeros(1, int), y, np.arange(len(cells)), x, width=len(cells))


class _CurvilinearMesh(NamedTuple):
    """The quadrilaterals between the cell centres of a curvilinear grid."""

    rows: Array
    columns: Array
    """With `rows`, indices into the grid. The first comes again at the end where the grid circles the globe."""
    lat: Array
    lon: Array
    """With `lat`, the coordinates (rows, columns)."""
    quadrilaterals: Array
    """The flat indices of those that have all their coordinates."""
    tree: KDTree
    """A search tree of the middles of those."""


def _indices_around(lines: Array) -> Array:
    """Number the `lines` (n, m, 3) of a grid on the sphere, with 0 again at the end if the last adjoins the first."""
    seam = np.linalg.norm(lines[-1] - lines[0], axis=-1)
    step = np.linalg.norm(lines[-1] - lines[-2], axis=-1)
    adjoins = len(lines) > 3 and np.all(seam <= _WIDEST_SEAM * step + 1e-9)
    is_repeated_already = seam.max() <= 1e-6
    indices = np.arange(len(lines))
    if adjoins and not is_repeated_already:
        return np.append(indices, 0)
    return indices


@dataclass(frozen=True)
class Curvilinear:
    """A grid with 2-D latitudes and longitudes, at least 2 by 2."""

    lat: Array
    lon: Array

    @cached_property
    def _mesh(self) -> _CurvilinearMesh:
        cells = on_sphere(self.lat, self.lon)
        rows = _indices_around(cells)
        columns = _indices_around(cells.swapaxes(0, 1))
        lat = self.lat[np.ix_(rows, columns)]
        lon = self.lon[np.ix_(rows, columns)]
        corners = on_sphere(lat, lon)
        middles = (corners[1:, 1:] + corners[1:, :-1] + corners[:-1, 1:] + corners[:-1, :-1]).reshape(-1, 3) / 4
        quadrilaterals = np.flatnonzero(np.isfinite(middles).all(axis=1))
        return _CurvilinearMesh(rows, columns, lat, lon, quadrilaterals, KDTree(middles[quadrilaterals]))

    def stencil(self, lat: Array, lon: Array) -> Stencil:
        """Locate points, whose `lat` and `lon` broadcast together."""
        mesh = self._mesh
        shape = np.broadcast_shapes(lat.shape, lon.shape)
        lat = np.broadcast_to(lat, shape).flatten()
        lon = np.broadcast_to(lon, shape).flatten()
        _, nearest = mesh.tree.query(np.nan_to_num(on_sphere(lat, lon)))
        y, x = _walk(mesh.lat, mesh.lon, lat, lon, mesh.quadrilaterals[nearest])
        return _stencil(mesh.rows, y.reshape(shape), mesh.columns, x.reshape(shape), width=self.lat.shape[1])


@inner
def _in_plane(lat: float, lon: float, point_lat: float, point_lon: float) -> complex:
    """Place a corner in a plane whose origin is the point, as x + iy in degrees."""
    east = (lon - point_lon + 180.0) % 360.0 - 180.0
    if abs(point_lat) < _POLAR:
        return complex(east, lat - point_lat)
    # Near a pole, use the azimuthal equidistant projection about it.
    radius = 90.0 - lat * np.sign(point_lat)
    point_radius = 90.0 - abs(point_lat)
    return complex(radius * np.sin(np.radians(east)), radius * np.cos(np.radians(east)) - point_radius)


@inner
def _cross(u: complex, v: complex) -> float:
    """Give the cross product of two vectors in the plane."""
    return (u.conjugate() * v).imag


@inner
def _invert_bilinear(a: complex, b: complex, c: complex, d: complex) -> tuple[float, float]:
    """Solve a + b s + c t + d s t = 0 for s and t, by Newton's method from the middle of the quadrilateral."""
    s = 0.5
    t = 0.5
    for _ in range(_NEWTON_STEPS):
        residual = a + b * s + c * t + d * s * t
        slope_s = b + d * t
        slope_t = c + d * s
        determinant = _cross(slope_s, slope_t)
        s -= _cross(residual, slope_t) / determinant
        t -= _cross(slope_s, residual) / determinant
    return s, t


@inner
def _snapped(share: float, side: complex) -> float:
    """Round a `share` of a `side` that is within the tolerance of an end, or of the limit half a cell beyond it."""
    nearest = np.rint(2 * share) / 2
    if abs(share - nearest) * abs(side) <= TOLERANCE and nearest != 0.5:
        return nearest
    return share


@compiled
def _walk(mesh_lat: Array, mesh_lon: Array, lat: Array, lon: Array, start: Array) -> tuple[Array, Array]:
    """Give the fractional row and column (points,) of each point in a mesh (rows, columns), or NaN outside it.

    The search begins in the quadrilateral `start` (points,). Inverting its bilinear map gives the point's shares s and
    t of its two sides. If either is outside [0, 1], the search steps to the neighbour on that side, and tries again.
    """
    rows, columns = mesh_lat.shape
    y = np.full(lat.size, np.nan)
    x = np.full(lat.size, np.nan)
    for n in range(lat.size):
        j = start[n] // (columns - 1)
        i = start[n] % (columns - 1)
        for _ in range(_MOST_CELLS_WALKED):
            # The quadrilateral is a + b s + c t + d s t, and the point is at the origin.
            a = _in_plane(mesh_lat[j, i], mesh_lon[j, i], lat[n], lon[n])
            b = _in_plane(mesh_lat[j, i + 1], mesh_lon[j, i + 1], lat[n], lon[n]) - a
            c = _in_plane(mesh_lat[j + 1, i], mesh_lon[j + 1, i], lat[n], lon[n]) - a
            d = _in_plane(mesh_lat[j + 1, i + 1], mesh_lon[j + 1, i + 1], lat[n], lon[n]) - a - b - c
            if max(abs(b.real), abs(c.real), abs((b + c + d).real)) > 180.0:
                break  # It straddles the meridian opposite the point.

            s, t = _invert_bilinear(a, b, c, d)
            if not np.isfinite(s + t):
                break
            has_converged = abs(a + b * s + c * t + d * s * t) < TOLERANCE
            s = _snapped(s, b)
            t = _snapped(t, c)

            next_i = min(max(i + int(s > 1) - int(s < 0), 0), columns - 2)
            next_j = min(max(j + int(t > 1) - int(t < 0), 0), rows - 2)
            if next_i == i and next_j == j:
                # A point up to half a cell outside the mesh takes the values on its border.
                if has_converged and -0.5 <= s <= 1.5 and -0.5 <= t <= 1.5:
                    y[n] = j + min(max(t, 0.0), 1.0)
                    x[n] = i + min(max(s, 0.0), 1.0)
                break
            i = next_i
            j = next_j
    return y, x


@compiled
def _from_all_corners(source: Array, corners: Array, weights: Array, out: Array, is_complete: Array) -> None:
    """Fill `out` (points, n) as if no corner were missing, and tell which points (points,) came out all finite."""
    for point in range(corners.shape[0]):
        a = source[corners[point, 0]]
        b = source[corners[point, 1]]
        c = source[corners[point, 2]]
        d = source[corners[point, 3]]
        weight_b = weights[point, 1]
        weight_c = weights[point, 2]
        weight_d = weights[point, 3]
        row = out[point]
        all_finite = True
        for k in range(row.size):
            # As differences from one corner, so that a uniform field comes back exactly.
            base = np.float64(a[k])
            difference = weight_b * (b[k] - base) + weight_c * (c[k] - base) + weight_d * (d[k] - base)
            value = source.dtype.type(base + difference)
            row[k] = value
            all_finite &= value - value == 0  # No early exit, so that the loop vectorises.
        is_complete[point] = all_finite


@compiled
def _from_valid_corners(source: Array, corners: Array, weights: Array, out: Array, points: Array) -> None:
    """Redo the values of some `points` in `out` (points, n) that are not finite, from their finite corners alone."""
    for point in points:
        for k in range(out.shape[1]):
            if out[point, k] - out[point, k] == 0:
                continue
            base = np.float64(np.nan)
            total = 0.0
            total_weight = 0.0
            for corner in range(4):
                value = np.float64(source[corners[point, corner], k])
                if value - value == 0 and weights[point, corner] > 0:
                    if total_weight == 0:
                        base = value
                    total += weights[point, corner] * (value - base)
                    total_weight += weights[point, corner]
            out[point, k] = base + total / total_weight


def weighted_sum(source: Array, corners: Array, weights: Array) -> Array:
    """Interpolate `source` (cells, n) to (points, n). Missing corners drop out and the rest are rescaled."""
    out = np.empty((len(corners), source.shape[1]), source.dtype)
    is_complete = np.empty(len(corners), bool)
    _from_all_corners(source, corners, weights, out, is_complete)
    if not is_complete.all():
        _from_valid_corners(source, corners, weights, out, np.flatnonzero(~is_complete))
    is_outside = ~weights.any(axis=1)
    out[is_outside] = np.nan
    return out
