import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from qdm_ext import regrid


def grid(lat, lon, f=lambda lat, lon: 2 * lat + 0.5 * lon):
    lat, lon = np.asarray(lat, float), np.asarray(lon, float)
    return xr.DataArray(f(lat[:, None], lon[None]) + 0 * lat[:, None] * lon, {"lat": lat, "lon": lon}, name="x")


def points(lat, lon):
    return xr.Dataset(coords={"lat": ("station", np.asarray(lat, float)), "lon": ("station", np.asarray(lon, float))})


def rotated(rlat, rlon, pole_lat=39.25, pole_lon=-162.0):
    """A rotated-pole grid that holds a field linear in true latitude and longitude."""
    y, x = np.radians(np.meshgrid(rlat, rlon, indexing="ij"))
    sin, cos = np.sin(np.radians(pole_lat)), np.cos(np.radians(pole_lat))
    lat = np.degrees(np.arcsin(sin * np.sin(y) + cos * np.cos(y) * np.cos(x)))
    lon = pole_lon + 180 + np.degrees(np.arctan2(np.cos(y) * np.sin(x), sin * np.cos(y) * np.cos(x) - cos * np.sin(y)))
    dims = ("rlat", "rlon")
    coords = {"rlat": rlat, "rlon": rlon, "lat": (dims, lat), "lon": (dims, (lon + 180) % 360 - 180)}
    return xr.DataArray(2 * lat + 0.5 * lon, coords, dims)


def test_matches_cdo_across_longitude_zero(reference):
    source = xr.load_dataset(next(reference.glob("data/tas_Amon_*.nc"))).tas
    expected = xr.load_dataset(reference / "expected/bilinear_cdo.nc").tas
    found = regrid(source, expected)
    assert found.dims == expected.dims and found.dtype == np.float32
    np.testing.assert_allclose(found, expected, atol=0.001, rtol=0)
    assert "bilinear" in found.history


@given(st.integers(0, 1000), st.booleans(), st.sampled_from([0, 360, -360]))
def test_matches_scipy_on_uneven_grids(seed, descending, turn):
    rng = np.random.default_rng(seed)
    lat, lon = np.cumsum(rng.uniform(1, 3, 6)), np.cumsum(rng.uniform(1, 3, 7)) - 8
    source = grid(lat, lon, lambda *_: rng.random((6, 7)))
    y, x = rng.uniform(lat[0], lat[-1], 20), rng.uniform(lon[0], lon[-1], 20)
    expected = RegularGridInterpolator((lat, lon), source.values)((y, x))
    source = source.assign_coords(lon=lon % 360).sortby("lon").sortby("lat", ascending=not descending)
    np.testing.assert_allclose(regrid(source, points(y, x + turn)), expected, atol=1e-4)


@pytest.mark.parametrize("pole_lon", [-162.0, 0.0])  # The second grid straddles the date line.
def test_reproduces_a_linear_field_from_a_rotated_pole(pole_lon):
    source = rotated(np.arange(-12, 12, 0.8), np.arange(-15, 15, 0.8), pole_lon=pole_lon)
    target = grid(np.arange(44, 57, 0.37), pole_lon + 180 + np.arange(-11, 11, 0.41))
    np.testing.assert_allclose(regrid(source, target), target, atol=2e-4, rtol=0)
    np.testing.assert_allclose(regrid(source.T, target).transpose("lat", "lon"), target, atol=2e-4, rtol=0)


def test_curvilinear_targets_and_edges():
    target = rotated(np.arange(-3.0, 3), np.arange(-4.0, 4))
    found = regrid(grid(np.arange(40, 61), np.arange(0, 41)), target)
    assert found.dims == ("rlat", "rlon")
    np.testing.assert_allclose(found, target, atol=2e-4)
    near = rotated(np.array([0.0]), np.array([3.4, 3.6, 40]))
    with pytest.warns(UserWarning, match="2 of 3 points"):
        found = regrid(target, points(near.lat[0], near.lon[0]))
    np.testing.assert_allclose(found, [target.sel(rlat=0, rlon=3), np.nan, np.nan], atol=0.02)


def test_a_curvilinear_grid_over_the_pole():
    source = rotated(np.arange(-10, 10.1, 0.5), np.arange(-10, 10.1, 0.5), pole_lat=0.3)

    def smooth(lat, lon):
        return np.cos(np.radians(lat)) * np.sin(np.radians(lon))

    target = grid([83, 88, 89.9, 90], np.arange(0, 360, 30), smooth)
    np.testing.assert_allclose(regrid(source.copy(data=smooth(source.lat, source.lon)), target), target, atol=1e-5)


def test_a_global_curvilinear_grid_closes_its_seam():
    lat, lon = np.meshgrid(np.arange(-40.0, 41, 10), np.arange(0.0, 360, 10), indexing="ij")
    lat = lat + np.sin(np.radians(lon))
    source = xr.DataArray(lat, {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)}, ("y", "x"))
    np.testing.assert_allclose(regrid(source, points([3, 17, -8], [355, -2, 351])), [3, 17, -8], atol=1e-9)


def test_global_grids_wrap_and_reach_the_poles():
    source = grid(np.arange(-85, 86, 10), np.arange(5, 360, 10), lambda lat, lon: lat + lon)
    np.testing.assert_allclose(regrid(source, points([90, -90, 5], [5, 15, 0])), [90, -70, 5 + 180])
    with pytest.warns(UserWarning, match="1 of 2 points"):
        band = regrid(source.sel(lat=slice(-30, 30)), points([0, 60], [0, 0]))
    np.testing.assert_allclose(band, [180, np.nan])


def test_the_edge_holds_for_half_a_cell():
    with pytest.warns(UserWarning, match="2 of 4 points") as caught:
        found = regrid(grid([0, 2], [178, 180, 182]), points([3, 3.1, 1, 1], [180, 180, -177, -176.9]))
    assert len(caught) == 1
    np.testing.assert_allclose(found, [94, np.nan, 93, np.nan])


def test_missing_corners_drop_out():
    source = grid([0, 1], [0, 1], lambda *_: np.array([[1, 2], [4, np.nan]]))
    found = regrid(source, points([0.25, 1, 0], [0.5, 1, 1]))
    np.testing.assert_allclose(found, [(0.375 * 1 + 0.375 * 2 + 0.125 * 4) / 0.875, np.nan, 2])


def test_coordinates_decide_whether_grids_are_the_same():
    source = grid(np.arange(5) / 3 + 40, np.arange(4) / 3 + 300)
    rounded = source.assign_coords(lat=source.lat.astype("f4"), lon=source.lon.astype("f4") - 360)
    np.testing.assert_array_equal(regrid(source, rounded), source)
    moved = grid(source.lat, source.lon + 0.1)
    np.testing.assert_allclose(regrid(source, moved)[:, :3], moved[:, :3])


def test_lazy_input_stays_lazy_and_equal():
    source = grid(np.arange(10), np.arange(12), lambda *_: np.random.default_rng(0).random((10, 12)))
    source = source * xr.DataArray(np.arange(1.0, 7), dims="time")
    target = grid(np.arange(0, 9, 0.3), np.arange(0, 11, 0.4))
    lazy = regrid(source.chunk(lat=3, lon=5, time=2), target)
    assert lazy.chunksizes["time"] == (2, 2, 2)
    np.testing.assert_array_equal(lazy, regrid(source, target))


def test_stations_pair_by_label():
    source = xr.DataArray([1.0, 2, 3], {"station": ["a", "b", "c"]})
    np.testing.assert_array_equal(regrid(source, source.sel(station=["c", "a"])), [3, 1])


def test_refusals():
    with pytest.raises(ValueError, match="do not overlap"):
        regrid(grid([0, 1], [0, 1]), grid([50, 51], [0, 1]))
    with pytest.raises(ValueError, match="`da` has no latitude and longitude"):
        regrid(xr.DataArray(np.ones((2, 2))), grid([50, 51], [0, 1]))
