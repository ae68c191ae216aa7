"""The areas that the cells of two grids share, and the sizes of cells."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from qdm_ext import notices
from qdm_ext.cf.bounds import axis_holds
from qdm_ext.cf.grids import Place
from qdm_ext.kernels.bilinear import TOLERANCE, Curvilinear, on_sphere, wrapped
from qdm_ext.kernels.jit import Array

_POINTS = 16
_BATCH_CELLS = 2048


def is_grid(place: Place | None) -> bool:
    """Tell whether positions are those of cells with an area."""
    if place is None or len(place.dims) != 2:
        return False
    return all(n > 1 for n in place.shape) or (is_plain(place) and not any(e is None for e in _known_edges(place)))


def is_plain(place: Place) -> bool:
    """Tell whether latitude runs along one dimension, and longitude along the other."""
    return any(own.lat.shape[1] == own.lon.shape[0] == 1 for own in (place, place.transposed()))


def _known_edges(place: Place) -> list[Array | None]:
    return [own if own.size > 1 else edges for own, edges in zip((place.lat, place.lon), place.edges, strict=True)]


def eastward(lon: Array) -> tuple[Array, bool]:
    """Give the order of longitudes from the west, and whether they circle the globe."""
    order = np.argsort(lon % 360, kind="stable")
    gaps = np.diff(lon[order] % 360, append=lon[order[0]] % 360 + 360)
    is_closed = lon.size > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2]
    return (order if is_closed else np.roll(order, -1 - gaps.argmax())), bool(is_closed)


def _halfway(centres: Array, order: Array, is_closed: bool = False) -> Array:
    own = centres[order]
    ends = (own[-1] - 360, own[0] + 360) if is_closed else (2 * own[0] - own[1], 2 * own[-1] - own[-2])
    edges = (np.r_[ends[0], own] + np.r_[own, ends[1]]) / 2
    return np.c_[edges[:-1], edges[1:]][np.argsort(order)]


def _edges(place: Place) -> tuple[Array, Array]:
    """Give the bounds (n, 2) of a plain grid's rows and columns: those stated, or halfway and at the poles."""
    lat, lon = place.lat.ravel(), place.lon.ravel()
    rows, columns = (own if own is None or own.shape[-1] == 2 else None for own in place.edges)
    order, is_closed = eastward(lon)
    if columns is None:
        columns = _halfway(lon[order[0]] + (lon - lon[order[0]]) % 360, order, is_closed)
    else:
        columns = lon[:, None] + np.sort(wrapped(columns.reshape(-1, 2) - lon[:, None]), axis=1)
    if rows is None:
        rows = _halfway(lat, np.argsort(lat))
        for row, side, pole in ((lat.argmin(), 0, -90), (lat.argmax(), 1, 90)):
            if is_closed and abs(pole - lat[row]) <= 2 * abs(rows[row, side] - lat[row]) + TOLERANCE:
                rows[row, side] = pole  # No further row would fit.
    return np.sort(rows.reshape(-1, 2), axis=1).clip(-90, 90), columns


def _shared(a: Array, b: Array, measure: Callable[[Array], Array], shifts: tuple[int, ...]) -> sparse.csr_array:
    """Give the overlap (len(a), len(b)) of intervals. What the rounding of coordinates explains is none."""
    total = np.zeros((len(a), len(b)))
    for shift in shifts:
        low, high = np.maximum.outer(a[:, 0], b[:, 0] + shift), np.minimum.outer(a[:, 1], b[:, 1] + shift)
        total += np.where(high - low > TOLERANCE, measure(high) - measure(low), 0)
    return sparse.csr_array(total)


def _between_plain(target: Place, source: Place) -> sparse.sparray:
    (rows, columns), (other_rows, other_columns) = _edges(target), _edges(source)
    columns, other_columns = (own - own[:, :1] // 360 * 360 for own in (columns, other_columns))
    by_row = _shared(rows, other_rows, lambda lat: np.sin(np.radians(lat)), (0,))
    both = sparse.coo_array(sparse.kron(by_row, _shared(columns, other_columns, np.radians, (-360, 0, 360)), "coo"))
    return sparse.coo_array((both.data, (_flat(target)[both.row], _flat(source)[both.col])), both.shape)


def _flat(place: Place) -> Array:
    """Give the flat index of each cell of a plain grid, taken row by row of latitude."""
    cells = np.arange(np.prod(place.shape)).reshape(place.shape)
    return (cells if place.lat.shape[1] == place.lon.shape[0] == 1 else cells.T).ravel()


def _corners(place: Place) -> Array:
    """Give the corners (rows + 1, columns + 1, 3) of the cells on the sphere, halfway between their centres."""
    centres = on_sphere(*np.broadcast_arrays(place.lat, place.lon))
    centres = np.pad(centres, ((1, 1), (1, 1), (0, 0)), "reflect", reflect_type="odd")
    return np.asarray(centres[1:, 1:] + centres[1:, :-1] + centres[:-1, 1:] + centres[:-1, :-1]) / 4


def cell_areas(place: Place) -> Array:
    """Give the areas of the cells on the unit sphere, 0 where a position is missing."""
    corners = _corners(place)
    diagonals = corners[1:, 1:] - corners[:-1, :-1], corners[1:, :-1] - corners[:-1, 1:]
    return np.asarray(np.nan_to_num(np.linalg.norm(np.cross(*diagonals), axis=-1) / 2))


def _degrees(points: Array) -> tuple[Array, Array]:
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def _within(edges: Array, points: Array) -> Array:
    order = np.argsort(edges[:, 0])
    found = order[np.searchsorted(edges[order, 0], points, "right") - 1]
    return np.where((points >= edges[found, 0]) & (points <= edges[found, 1]), found, -1)


def _locator(place: Place) -> Callable[[Array], Array]:
    """Give the function from points on the sphere (..., 3) to the flat index of the cell that holds each, or -1."""
    if is_plain(place):
        (rows, columns), flat = _edges(place), _flat(place)
        columns = columns - columns[:, :1] // 360 * 360

        def in_plain(points: Array) -> Array:
            lat, lon = _degrees(points)
            row, column = _within(rows, lat), np.maximum(*(_within(columns, lon % 360 + turn) for turn in (0, 360)))
            return np.where((row >= 0) & (column >= 0), flat[row * len(columns) + column], -1)

        return in_plain
    grid = Curvilinear(*(np.broadcast_to(own, place.shape).copy() for own in (place.lat, place.lon)))

    def in_curvilinear(points: Array) -> Array:
        stencil = grid.stencil(*_degrees(points))
        nearest = np.take_along_axis(stencil.corners, stencil.weights.argmax(axis=-1)[..., None], -1)[..., 0]
        return np.where(stencil.weights.any(axis=-1), nearest, -1)

    return in_curvilinear


def _by_points(coarse: Place, fine: Place) -> sparse.sparray:
    """Count points of each fine cell in the coarse ones. A cell with all corners in one of those lies in it."""
    corners, locate = _corners(fine), _locator(coarse)
    quads = [(slice(j, j + fine.shape[0]), slice(i, i + fine.shape[1])) for j in (0, 1) for i in (0, 1)]
    (a, b, c, d), holder = (corners[own].reshape(-1, 3) for own in quads), locate(corners)
    area = cell_areas(fine).ravel()
    holders = np.array([holder[own].ravel() for own in quads])
    is_cut = (holders != holders[0]).any(axis=0)
    found = [(holders[0, ~is_cut], np.flatnonzero(~is_cut), area[~is_cut])]
    s, t = (own.reshape(-1, 1) for own in np.meshgrid(*[(np.arange(_POINTS) + 0.5) / _POINTS] * 2))
    for cells in np.array_split(np.flatnonzero(is_cut), is_cut.sum() // _BATCH_CELLS + 1):
        pa, pb, pc, pd = (own[cells, None] for own in (a, b, c, d))
        inside = locate((1 - t) * (pa + s * (pb - pa)) + t * (pc + s * (pd - pc))) if cells.size else np.empty((0, 0))
        pairs, counts = np.unique((inside.astype(np.int64) + 1) * area.size + cells[:, None], return_counts=True)
        found.append((pairs // area.size - 1, pairs % area.size, counts * area[pairs % area.size] / _POINTS**2))
    rows, columns, shared = (np.concatenate(own) for own in zip(*found, strict=True))
    kept = rows >= 0
    return sparse.coo_array((shared[kept], (rows[kept], columns[kept])), (int(np.prod(coarse.shape)), area.size))


def _size_near(place: Place, point: Array) -> float:
    """Give the root of the area of the cell that is nearest to a point on the sphere."""
    lat, lon = np.broadcast_arrays(place.lat, place.lon)
    if min(place.shape) < 2:
        rows, columns = _edges(place)
        return float(np.sqrt(np.diff(np.sin(np.radians(rows))).mean() * np.radians(np.diff(columns)).mean()))
    nearest = np.unravel_index(np.nanargmax(on_sphere(place.lat, place.lon) @ point), place.shape)
    j, i = (min(max(int(k) - 1, 0), n - 2) for k, n in zip(nearest, place.shape, strict=True))
    (a, b), (c, d) = on_sphere(lat[j : j + 2, i : i + 2], lon[j : j + 2, i : i + 2])
    return float(np.sqrt(np.linalg.norm(np.cross(d - a, c - b)) / 2))


def coarser_by(first: Place, second: Place) -> float:
    """Give how many times wider the cells of one grid are than those of a second, in the middle of the smaller one."""
    spans = [np.nanstd(on_sphere(own.lat, own.lon).reshape(-1, 3), axis=0).sum() for own in (first, second)]
    smaller = first if spans[0] < spans[1] else second
    points = on_sphere(smaller.lat, smaller.lon)
    middle = points[smaller.shape[0] // 2, smaller.shape[1] // 2]
    middle = middle if np.isfinite(middle).all() else np.nanmean(points, axis=(0, 1))
    return _size_near(first, middle) / _size_near(second, middle)


def _with_sound_edges(place: Place, role: str) -> Place:
    """Drop bounds that no longer hold their cells. An array keeps them when its coordinates are given new values."""
    if len(place.dims) != 2 or not is_plain(place):
        return place
    edges = list(place.edges)
    for k, (axis, centres) in enumerate((("latitude", place.lat), ("longitude", place.lon))):
        bounds = edges[k]
        if bounds is None or axis_holds(centres.ravel(), bounds.reshape(centres.size, -1), axis == "longitude").all():
            continue
        notices.warn(f"The bounds of `{role}` do not hold the cells of its {axis}, and are ignored. Correct them.")
        edges[k] = None
    return replace(place, edges=(edges[0], edges[1]))


def overlaps(target: Place, source: Place, target_role: str, source_role: str) -> sparse.csr_array:
    """Give the area (target cells, source cells) that each two cells share. None at all is an error."""
    target = _with_sound_edges(target, target_role)
    source = _with_sound_edges(source, source_role)
    for place, role in ((target, target_role), (source, source_role)):
        if not is_grid(place):
            raise ValueError(
                f"`{role}` is not a grid of cells with an area. Give it two or more rows and columns, or their bounds. "
                "Stations are interpolated to, which is the default."
            )
        if np.any(np.abs(place.lat) > 90 + TOLERANCE):
            raise ValueError(f"`{role}` has latitudes beyond the poles ({place}). Check its coordinates.")
    if is_plain(target) and is_plain(source):
        shared = _between_plain(target, source)
    else:
        is_coarser = min(source.shape) > 1 and (min(target.shape) < 2 or coarser_by(target, source) >= 1)
        shared = _by_points(target, source) if is_coarser else _by_points(source, target).T
    if not shared.sum() > 0:
        raise ValueError(
            f"The grids of `{source_role}` ({source}) and `{target_role}` ({target}) do not overlap. "
            "Select a region that both cover."
        )
    return sparse.csr_array(shared)
