"""Whether bounds hold the centres of their cells. Those that do not would move values to other places on the map."""

import numpy as np

from qdm_ext.kernels.bilinear import on_sphere, wrapped
from qdm_ext.kernels.jit import Array

_ROUNDING = 0.01
"""How far a centre may lie past its bounds, as a share of the cell's width."""
_SINGLE_PRECISION = 2.5e-7
_BULGE = 0.2
"""Radians by which a side along a parallel may seem bent, seen from a centre that lies on it."""
_STRAY_SHARE = 0.05
"""Sound ocean grids have a few folded or unset cells, over land and at their seams."""
_SAMPLE_CELLS = 20_000


def _extent(centres: Array, bounds: Array, is_longitude: bool) -> tuple[Array, Array]:
    """Give the lowest and the highest of the bounds (n, vertices), counted from the centres (n,)."""
    offsets = bounds - centres[:, None]
    if is_longitude:
        # A cell goes the short way round, unless it is plainly written as wider, as for a zonal mean.
        turned = wrapped(offsets)
        is_narrow = np.ptp(turned, axis=1) <= 180
        is_around = (turned.min(axis=1) <= 0) & (turned.max(axis=1) >= 0)
        is_wide = (offsets.min(axis=1) <= 0) & (offsets.max(axis=1) >= 0)
        is_turned = is_narrow & (is_around | ~is_wide)
        offsets = np.where(is_turned[:, None], turned, offsets)
    return offsets.min(axis=1), offsets.max(axis=1)


def _slack(centres: Array, width: Array) -> Array:
    """Give how far rounding may have moved each centre past its bounds."""
    return np.asarray(_ROUNDING * width + _SINGLE_PRECISION * np.abs(centres))


def intervals_hold(centres: Array, bounds: Array, is_longitude: bool) -> Array:
    """Tell which centres (n,) lie between their bounds (n, vertices). CF allows a centre on the boundary."""
    low, high = _extent(centres, bounds, is_longitude)
    slack = _slack(centres, high - low)
    return np.asarray(np.isfinite(slack) & (low <= slack) & (high >= -slack))


def axis_holds(centres: Array, bounds: Array, is_longitude: bool) -> Array:
    """Tell which cells along one axis of a grid have a width, and hold their own centre and no other."""
    holds = intervals_hold(centres, bounds, is_longitude)
    if centres.size == 1:
        return holds
    low, high = _extent(centres, bounds, is_longitude)
    slack = _slack(centres, high - low)
    positions = centres
    all_centres = np.sort(centres)
    if is_longitude:
        positions = centres % 360
        all_centres = np.sort(np.r_[positions - 360, positions, positions + 360])

    def count_between(start: Array, end: Array) -> Array:
        return np.asarray(np.searchsorted(all_centres, end) - np.searchsorted(all_centres, start))

    # A column that repeats the first one, to close the globe, is no other centre.
    below = count_between(positions + low + slack, positions - slack)
    above = count_between(positions + slack, positions + high - slack)
    return np.asarray(holds & (high > low) & (below <= 0) & (above <= 0))


def in_order_of_centres(centres: Array, bounds: Array, is_longitude: bool) -> Array | None:
    """Give each centre (n,) the pair of the bounds (n, 2) that holds it, or None if they are no such permutation."""
    if bounds.shape[1] != 2:
        return None
    starts = bounds.min(axis=1)
    positions = centres
    if is_longitude:
        eastward = wrapped(bounds[:, 1] - bounds[:, 0]) >= 0
        starts = np.where(eastward, bounds[:, 0], bounds[:, 1]) % 360
        positions = centres % 360
    by_start = np.argsort(starts)
    # Before the first start comes index -1, which is the cell that runs over the meridian.
    order = by_start[np.searchsorted(starts[by_start], positions, "right") - 1]
    if axis_holds(centres, bounds[order], is_longitude).all():
        return np.asarray(order)
    return None


def polygons_hold(lat: Array, lon: Array, lat_corners: Array, lon_corners: Array) -> Array:
    """Tell which centres (n,) lie among their corners (n, vertices), which may come in any order."""
    corners = on_sphere(lat_corners, lon_corners)
    up = on_sphere(lat, lon)
    east = on_sphere(np.zeros_like(lat), lon + 90)
    north = np.cross(up, east)
    # The corners in each centre's own frame, in which x and y span the tangent plane.
    x = np.einsum("nvk,nk->nv", corners, east)
    y = np.einsum("nvk,nk->nv", corners, north)
    z = np.einsum("nvk,nk->nv", corners, up)
    # Seen from a point inside, the corners leave no half of the horizon empty.
    bearings = np.sort(np.arctan2(y, x), axis=1)
    gaps = np.diff(bearings, axis=1, append=bearings[:, :1] + 2 * np.pi)
    is_surrounded = gaps.max(axis=1) <= np.pi + _BULGE
    distances = np.hypot(x, y)
    is_on_corner = distances.min(axis=1) <= _ROUNDING * distances.max(axis=1) + _SINGLE_PRECISION
    return np.asarray((is_surrounded | is_on_corner) & (z > 0).all(axis=1))


def sample_of(is_valid: Array) -> Array:
    """Give the indices of enough of the valid cells to judge a large grid."""
    cells = np.flatnonzero(is_valid)
    if cells.size <= _SAMPLE_CELLS:
        return cells
    return np.random.default_rng(0).choice(cells, _SAMPLE_CELLS, replace=False)


def mostly_hold(holds: Array) -> bool:
    """Tell whether no more cells fail than a sound curvilinear grid may have."""
    return bool((~holds).sum() <= _STRAY_SHARE * holds.size)
