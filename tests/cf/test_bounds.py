"""Bounds that hold their cells are used in silence. Others never move a value."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from qdm_ext import AdjustmentWarning, regrid
from qdm_ext.cf.bounds import folded, unfolded

pytestmark = pytest.mark.filterwarnings("error::qdm_ext.AdjustmentWarning")

DAMAGE = {
    "reversed": lambda bounds: bounds[::-1, ::-1],
    "rolled": lambda bounds: np.roll(bounds, 1, axis=0),
    "two swapped": lambda bounds: bounds[[1, 0, *range(2, len(bounds))]],
    "shifted by a cell": lambda bounds: bounds + 2,
    "shifted by just over half": lambda bounds: bounds - 1.1,
    "half a turn": lambda bounds: bounds + 180,
    "radians": np.radians,
    "the whole domain": lambda bounds: np.tile([bounds.min(), bounds.max()], (len(bounds), 1)),
    "reshaped": lambda bounds: bounds.T.reshape(bounds.shape),
    "no width": lambda bounds: bounds.mean(axis=1, keepdims=True).repeat(2, axis=1),
    "unset": lambda bounds: bounds * np.nan,
}


def with_bounds(**axes):
    ds = xr.Dataset()
    for name, (centres, bounds) in axes.items():
        ds.coords[name] = name, centres, {"bounds": f"{name}_bnds"}
        ds[f"{name}_bnds"] = (name, "bnds"), bounds
    return ds


def cells(first_edge, count, width=2.0):
    edges = first_edge + width * np.arange(count + 1)
    return edges[:-1] + width / 2, np.c_[edges[:-1], edges[1:]]


@settings(max_examples=50)
@given(
    st.sampled_from(list(DAMAGE)),
    st.sampled_from(["lat", "lon"]),
    st.integers(4, 6),
    st.sampled_from([-4, 20, 176, 356]),
    st.booleans(),
)
def test_damaged_bounds_move_no_value(damage, name, count, west, is_descending):
    axes = {"lat": cells(-4, count), "lon": cells(west, count)}
    if is_descending:
        axes["lat"] = tuple(np.flip(values) for values in axes["lat"])
    expected = np.random.default_rng(0).random((count, count))
    fine_centres = {axis: (centres[:, None] + [-0.5, 0.5]).ravel() for axis, (centres, _) in axes.items()}
    fine = xr.DataArray(expected.repeat(2, axis=0).repeat(2, axis=1), fine_centres)
    centres, bounds = axes[name]
    axes[name] = centres, DAMAGE[damage](bounds)

    with pytest.warns(AdjustmentWarning, match=f"{name}_bnds") as caught:
        averaged = regrid(fine, with_bounds(**axes), "conservative")
    assert len(caught) == 1
    np.testing.assert_allclose(averaged, expected)


@given(st.permutations(range(5)), st.sampled_from(["lat", "lon", "rlat", "rlon", "x", "y"]))
def test_uneven_bounds_in_another_order_are_put_back(order, name):
    edges = np.array([-7.0, -6, -1, 1, 8, 9])
    bounds = np.c_[edges[:-1], edges[1:]]
    ds = with_bounds(**{name: (bounds @ [0.7, 0.3], bounds[order])})
    with warnings.catch_warnings(record=True, action="always") as caught:
        mended = folded(unfolded(ds))
    assert len(caught) == (order != sorted(order))
    np.testing.assert_array_equal(mended[f"{name}_bnds"], bounds)


@pytest.mark.parametrize(
    ("name", "centres", "bounds"),
    [
        ("lat", [-90, 0, 90], [[-90, -45], [-45, 45], [45, 90]]),
        ("lat", [0, 1, 2], [[0, 1], [1, 2], [2, 3]]),
        ("lat", [0, 10], [[0.5, -0.5], [10.5, 9.5]]),
        ("lat", np.float32([60.1, 60.2]), [[60.1, 60.2], [60.2, 60.3]]),
        ("lon", [-1, 0, 1], [[358.5, 359.5], [359.5, 0.5], [0.5, 1.5]]),
        ("lon", [179, 180, 181], [[178.5, 179.5], [179.5, -179.5], [-179.5, -178.5]]),
        ("lon", [0, 120, 240, 360], [[-60, 60], [60, 180], [180, 300], [300, 420]]),
        ("lon", [90, 270], [[0, 180], [180, 360]]),
        ("lon", [180], [[0, 360]]),
        ("lon", [0], [[0, 360]]),
        ("depth", [1, 2], [[5, 6], [7, 8]]),
    ],
)
def test_sound_bounds_are_kept_in_silence(name, centres, bounds):
    ds = with_bounds(**{name: (np.asarray(centres), np.asarray(bounds, float))})
    np.testing.assert_array_equal(folded(unfolded(ds))[f"{name}_bnds"], bounds)


def test_bounds_that_an_array_kept_from_other_coordinates_are_ignored():
    like = with_bounds(lat=cells(0, 2), lon=cells(0, 2))
    fine = xr.DataArray([[1.0, 2], [3, 4]], {"lat": [1.0, 3], "lon": [1.0, 3]})
    relabelled = regrid(fine, like, "conservative").assign_coords(lat=[3.0, 1])
    with pytest.warns(AdjustmentWarning, match="latitude"):
        np.testing.assert_allclose(regrid(fine, relabelled, "conservative"), [[3, 4], [1, 2]])


def polar_grid(offset, angle):
    """Give 6 by 6 cells of a plane at the North Pole, `offset` degrees from it."""

    def on_globe(y, x):
        points = (x + 1j * y + offset) * np.exp(1j * angle)
        return 90 - np.abs(points), np.degrees(np.angle(points))

    y, x = np.mgrid[-2:4, -2:4].astype(float)
    centres = on_globe(y, x)
    corners = on_globe(y[..., None] + [-0.5, -0.5, 0.5, 0.5], x[..., None] + [-0.5, 0.5, 0.5, -0.5])
    ds = xr.Dataset()
    for k, name in enumerate(("lat", "lon")):
        ds.coords[name] = ("j", "i"), centres[k], {"bounds": f"{name}_bnds"}
        ds[f"{name}_bnds"] = ("j", "i", "corner"), corners[k]
    return ds


@given(st.integers(0, 80), st.floats(0, 7), st.sampled_from(["flipped", "transposed", "rolled", "radians"]))
def test_corners_are_kept_only_if_they_hold_their_cells(offset, angle, damage):
    ds = polar_grid(offset, angle)
    ds["lat_bnds"][0, 0] = 0  # Sound grids have a few such cells.
    assert "lat_bnds" in folded(unfolded(ds))
    for name in ("lat_bnds", "lon_bnds"):
        corners = ds[name].values
        damaged = {
            "flipped": corners[::-1],
            "transposed": corners.swapaxes(0, 1),
            "rolled": np.roll(corners, 1, axis=1),
            "radians": np.radians(corners),
        }
        ds[name] = ds[name].copy(data=damaged[damage])
    with pytest.warns(AdjustmentWarning, match="ignored"):
        assert not {"lat_bnds", "lon_bnds"} & set(folded(unfolded(ds)).variables)
