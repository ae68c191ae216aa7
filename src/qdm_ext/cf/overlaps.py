"""The areas that the cells of two grids share, and the sizes of cells. Areas are on the unit sphere."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from qdm_ext import notices
from qdm_ext.cf.containment import axis_holds
from qdm_ext.cf.grids import Place, no_overlap_error
from qdm_ext.kernels.bilinear import TOLERANCE, on_sphere, wrapped
from qdm_ext.kernels.jit import Array

_POINTS_PER_SIDE = 16
"""A cell that straddles others is sampled at this many points along each side."""
_BATCH_CELLS = 2048
_WIDEST_CLOSING_GAP = 1.5
"""Longitudes circle the globe if their widest gap is less than this many times the next widest."""

_Locator = Callable[[Array], Array]
"""A function from points on the sphere (..., 3) to the flat index of the cell that holds each, or -1."""


def overlaps(target: Place, source: Place, target_role: str, source_role: str) -> sparse.csr_array:
    """Give the area (target cells, source cells) that each two cells share. None at all is an error."""
    target = _with_checked_edges(target, target_role)
    source = _with_checked_edges(source, source_role)
    for place, role in ((target, target_role), (source, source_role)):
        if not is_grid(place):
            raise ValueError(
                f"`{role}` is not a grid of cells with an area. Give it two or more rows and columns, or their bounds. "
                "Stations are interpolated to, which is the default."
            )
        place.check_latitudes(role)

    if is_rectilinear(target) and is_rectilinear(source):
        shared = _exact_overlaps(target, source)
    elif min(source.shape) > 1 and (min(target.shape) < 2 or coarser_by(target, source) >= 1):
        shared = _sampled_overlaps(coarse=target, fine=source)
    else:
        shared = _sampled_overlaps(coarse=source, fine=target).T
    if not shared.sum() > 0:
        raise no_overlap_error(source, target, source_role, target_role)
    return sparse.csr_array(shared)


def is_grid(place: Place | None) -> bool:
    """Tell whether positions are those of cells with an area. A single row or column needs bounds for that."""
    if place is None or len(place.dims) != 2:
        return False
    if min(place.shape) > 1:
        return True
    lat_edges, lon_edges = place.edges
    has_heights = place.lat.size > 1 or lat_edges is not None
    has_widths = place.lon.size > 1 or lon_edges is not None
    return is_rectilinear(place) and has_heights and has_widths


def is_rectilinear(place: Place) -> bool:
    """Tell whether a grid is rectilinear: latitude runs along one dimension, and longitude along the other."""
    return place.is_lat_by_lon or place.transposed().is_lat_by_lon


def eastward(lon: Array) -> tuple[Array, bool]:
    """Give the order of longitudes from the west, and whether they circle the globe."""
    order = np.argsort(lon % 360, kind="stable")
    ascending = lon[order] % 360
    gaps = np.diff(ascending, append=ascending[0] + 360)
    is_global = lon.size > 2 and gaps.max() < _WIDEST_CLOSING_GAP * np.sort(gaps)[-2]
    if is_global:
        return order, True
    # A region begins east of its widest gap.
    return np.roll(order, -1 - gaps.argmax()), False


def cell_areas(place: Place) -> Array:
    """Give the areas of the cells, and 0 where a position is missing."""
    corners = _corners(place)
    # A quadrilateral's area is half the cross product of its diagonals.
    diagonal = corners[1:, 1:] - corners[:-1, :-1]
    other_diagonal = corners[1:, :-1] - corners[:-1, 1:]
    areas = np.linalg.norm(np.cross(diagonal, other_diagonal), axis=-1) / 2
    return np.asarray(np.nan_to_num(areas))


def coarser_by(first: Place, second: Place) -> float:
    """Give how many times wider the cells of one grid are than those of a second, in the middle of the smaller one."""
    smaller = first if _spread(first) < _spread(second) else second
    points = on_sphere(smaller.lat, smaller.lon)
    middle = points[smaller.shape[0] // 2, smaller.shape[1] // 2]
    if not np.isfinite(middle).all():
        middle = np.nanmean(points, axis=(0, 1))
    return _cell_width_near(first, middle) / _cell_width_near(second, middle)


def _spread(place: Place) -> float:
    """Give a measure of how much of the globe a grid covers."""
    points = on_sphere(place.lat, place.lon).reshape(-1, 3)
    return float(np.nanstd(points, axis=0).sum())


def _cell_width_near(place: Place, point: Array) -> float:
    """Give the root of the area of the cell that is nearest to a point on the sphere."""
    if min(place.shape) < 2:
        height = np.diff(_sine(_row_edges(place))).mean()
        width = np.radians(np.diff(_column_edges(place))).mean()
        return float(np.sqrt(height * width))

    # The nearest centre and three of its neighbours span the area of one cell.
    nearest = np.unravel_index(np.nanargmax(on_sphere(place.lat, place.lon) @ point), place.shape)
    row = np.clip(nearest[0] - 1, 0, place.shape[0] - 2)
    column = np.clip(nearest[1] - 1, 0, place.shape[1] - 2)
    block = np.s_[row : row + 2, column : column + 2]
    lat, lon = np.broadcast_arrays(place.lat, place.lon)
    centres = on_sphere(lat[block], lon[block])
    area = np.linalg.norm(np.cross(centres[1, 1] - centres[0, 0], centres[1, 0] - centres[0, 1])) / 2
    return float(np.sqrt(area))


def _with_checked_edges(place: Place, role: str) -> Place:
    """Drop bounds that no longer hold their cells. An array keeps them when its coordinates are given new values."""
    if len(place.dims) != 2 or not is_rectilinear(place):
        return place

    def checked(axis: str, centres: Array, bounds: Array | None) -> Array | None:
        if bounds is None or axis_holds(centres.ravel(), bounds.reshape(centres.size, -1), axis == "longitude").all():
            return bounds
        notices.warn(f"The bounds of `{role}` do not hold the cells of its {axis}, and are ignored. Correct them.")
        return None

    lat_edges = checked("latitude", place.lat, place.edges[0])
    lon_edges = checked("longitude", place.lon, place.edges[1])
    return replace(place, edges=(lat_edges, lon_edges))


# Two rectilinear grids: an overlap is the product of those in latitude and in longitude.


def _halfway_edges(centres: Array, order: Array, is_global: bool = False) -> Array:
    """Give bounds (n, 2) halfway between centres (n,), which ascend when taken in `order`."""
    ascending = centres[order]
    if is_global:
        before = ascending[-1] - 360
        after = ascending[0] + 360
    else:
        before = 2 * ascending[0] - ascending[1]
        after = 2 * ascending[-1] - ascending[-2]
    edges = (np.r_[before, ascending] + np.r_[ascending, after]) / 2
    return np.c_[edges[:-1], edges[1:]][np.argsort(order)]


def _row_edges(place: Place) -> Array:
    """Give the bounds (n, 2) of a rectilinear grid's rows: those stated, or else halfway and at the poles."""
    edges = place.edges[0]
    if edges is None or edges.shape[-1] != 2:
        lat = place.lat.ravel()
        edges = _halfway_edges(lat, np.argsort(lat))
        _, is_global = eastward(place.lon.ravel())
        for row, side, pole in ((lat.argmin(), 0, -90), (lat.argmax(), 1, 90)):
            row_height = 2 * abs(edges[row, side] - lat[row])
            if is_global and abs(pole - lat[row]) <= row_height + TOLERANCE:
                edges[row, side] = pole  # No further row would fit.
    return np.sort(edges.reshape(-1, 2), axis=1).clip(-90, 90)


def _column_edges(place: Place) -> Array:
    """Give the western and eastern bounds (n, 2) of a rectilinear grid's columns: those stated, or else halfway."""
    lon = place.lon.ravel()
    edges = place.edges[1]
    if edges is not None and edges.shape[-1] == 2:
        offsets = wrapped(edges.reshape(-1, 2) - lon[:, None])
        return np.asarray(lon[:, None] + np.sort(offsets, axis=1))
    order, is_global = eastward(lon)
    westmost = lon[order[0]]
    return _halfway_edges(westmost + (lon - westmost) % 360, order, is_global)


def _from_greenwich(columns: Array) -> Array:
    """Turn columns (n, 2) by whole circles, so that each begins between 0 and 360 degrees."""
    return np.asarray(columns - columns[:, :1] // 360 * 360)


def _sine(degrees: Array) -> Array:
    return np.asarray(np.sin(np.radians(degrees)))


def _interval_overlaps(
    first: Array, second: Array, measure: Callable[[Array], Array], shifts: tuple[int, ...]
) -> sparse.csr_array:
    """Give the overlaps (n, m) of intervals (n, 2) and (m, 2), as differences of `measure`, summed over `shifts`.

    An overlap that the rounding of coordinates explains counts as none.
    """
    total = np.zeros((len(first), len(second)))
    for shift in shifts:
        low = np.maximum.outer(first[:, 0], second[:, 0] + shift)
        high = np.minimum.outer(first[:, 1], second[:, 1] + shift)
        total += np.where(high - low > TOLERANCE, measure(high) - measure(low), 0)
    return sparse.csr_array(total)


def _flat_indices(place: Place) -> Array:
    """Give the flat index of each cell of a rectilinear grid, taken row by row of latitude."""
    cells = np.arange(np.prod(place.shape)).reshape(place.shape)
    if not place.is_lat_by_lon:
        cells = cells.T
    return cells.ravel()


def _exact_overlaps(target: Place, source: Place) -> sparse.sparray:
    """Give the overlaps of two rectilinear grids. An area is the span of sin(latitude) times that of longitude."""
    by_row = _interval_overlaps(_row_edges(target), _row_edges(source), _sine, shifts=(0,))
    target_columns = _from_greenwich(_column_edges(target))
    source_columns = _from_greenwich(_column_edges(source))
    by_column = _interval_overlaps(target_columns, source_columns, np.radians, shifts=(-360, 0, 360))

    areas = sparse.coo_array(sparse.kron(by_row, by_column, "coo"))
    target_cells = _flat_indices(target)[areas.row]
    source_cells = _flat_indices(source)[areas.col]
    return sparse.coo_array((areas.data, (target_cells, source_cells)), areas.shape)


# Any other grids: points of each fine cell are located in the coarse grid, and counted.


def _corners(place: Place) -> Array:
    """Give the corners (rows + 1, columns + 1, 3) of the cells on the sphere, halfway between their centres."""
    centres = on_sphere(*np.broadcast_arrays(place.lat, place.lon))
    # An odd reflection extrapolates one more row or column of centres on each side.
    centres = np.pad(centres, ((1, 1), (1, 1), (0, 0)), "reflect", reflect_type="odd")
    return np.asarray(centres[1:, 1:] + centres[1:, :-1] + centres[:-1, 1:] + centres[:-1, :-1]) / 4


def _lat_and_lon(points: Array) -> tuple[Array, Array]:
    x, y, z = np.moveaxis(points, -1, 0)
    lat = np.degrees(np.arctan2(z, np.hypot(x, y)))
    lon = np.degrees(np.arctan2(y, x))
    return lat, lon


def _interval_of(edges: Array, points: Array) -> Array:
    """Give the index of the interval among `edges` (n, 2) that holds each point, or -1."""
    order = np.argsort(edges[:, 0])
    candidate = order[np.searchsorted(edges[order, 0], points, "right") - 1]
    is_inside = (points >= edges[candidate, 0]) & (points <= edges[candidate, 1])
    return np.where(is_inside, candidate, -1)


def _rectilinear_locator(place: Place) -> _Locator:
    rows = _row_edges(place)
    columns = _from_greenwich(_column_edges(place))
    flat_indices = _flat_indices(place)

    def locate(points: Array) -> Array:
        lat, lon = _lat_and_lon(points)
        row = _interval_of(rows, lat)
        # A column that straddles Greenwich ends beyond 360 degrees.
        column = np.maximum(_interval_of(columns, lon % 360), _interval_of(columns, lon % 360 + 360))
        return np.where((row >= 0) & (column >= 0), flat_indices[row * len(columns) + column], -1)

    return locate


def _curvilinear_locator(place: Place) -> _Locator:
    grid = place.as_curvilinear()

    def locate(points: Array) -> Array:
        # A point lies in the cell whose centre has the largest bilinear weight.
        stencil = grid.stencil(*_lat_and_lon(points))
        heaviest = stencil.weights.argmax(axis=-1)[..., None]
        cell = np.take_along_axis(stencil.corners, heaviest, -1)[..., 0]
        return np.where(stencil.weights.any(axis=-1), cell, -1)

    return locate


def _by_cell(at_corners: Array) -> Array:
    """Regroup values (rows + 1, columns + 1, ...) at the corners of a grid as (4, cells, ...)."""
    four = np.array([at_corners[:-1, :-1], at_corners[:-1, 1:], at_corners[1:, :-1], at_corners[1:, 1:]])
    return four.reshape(4, -1, *at_corners.shape[2:])


def _sample_points(corners: Array) -> Array:
    """Spread points (cells, points, 3) evenly over cells, bilinearly between their corners (4, cells, 3)."""
    fractions = (np.arange(_POINTS_PER_SIDE) + 0.5) / _POINTS_PER_SIDE
    across = np.tile(fractions, _POINTS_PER_SIDE)[:, None]
    down = np.repeat(fractions, _POINTS_PER_SIDE)[:, None]
    top_left, top_right, bottom_left, bottom_right = corners[:, :, None]
    top = top_left + across * (top_right - top_left)
    bottom = bottom_left + across * (bottom_right - bottom_left)
    return np.asarray((1 - down) * top + down * bottom)


def _sampled_overlaps(coarse: Place, fine: Place) -> sparse.sparray:
    """Give the overlaps (coarse cells, fine cells), by counting the points of each fine cell in the coarse ones."""
    locate = _rectilinear_locator(coarse) if is_rectilinear(coarse) else _curvilinear_locator(coarse)
    corners = _corners(fine)
    areas = cell_areas(fine).ravel()
    fine_count = areas.size

    # A fine cell with all its corners in one coarse cell lies wholly in it.
    coarse_at_corners = _by_cell(locate(corners))
    straddles = (coarse_at_corners != coarse_at_corners[0]).any(axis=0)
    coarse_parts = [coarse_at_corners[0, ~straddles]]
    fine_parts = [np.flatnonzero(~straddles)]
    area_parts = [areas[~straddles]]

    corners_by_cell = _by_cell(corners)
    for cells in np.array_split(np.flatnonzero(straddles), straddles.sum() // _BATCH_CELLS + 1):
        if not cells.size:
            continue
        coarse_at_points = locate(_sample_points(corners_by_cell[:, cells])).astype(np.int64)
        # One integer for each pair of cells lets `unique` count them. The 1 makes room for "outside", which is -1.
        pairs, counts = np.unique((coarse_at_points + 1) * fine_count + cells[:, None], return_counts=True)
        fine_cells = pairs % fine_count
        coarse_parts.append(pairs // fine_count - 1)
        fine_parts.append(fine_cells)
        area_parts.append(counts * areas[fine_cells] / _POINTS_PER_SIDE**2)

    rows = np.concatenate(coarse_parts, dtype=np.int64)
    columns = np.concatenate(fine_parts)
    shared = np.concatenate(area_parts)
    is_inside = rows >= 0
    shape = (int(np.prod(coarse.shape)), fine_count)
    return sparse.coo_array((shared[is_inside], (rows[is_inside], columns[is_inside])), shape)
