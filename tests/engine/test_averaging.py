import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from weather import block_means, maps

from cases import stations, told
from forms import with_2d_coordinates
from qdm_ext import regrid


def averaged(da, like):
    return regrid(da, like, "conservative")


def globe(rows, columns, west=0.0):
    lat, lon = -90 + 180 * (np.arange(rows) + 0.5) / rows, west + 360 * np.arange(columns) / columns
    return xr.DataArray(np.random.default_rng(0).random((rows, columns)), {"lat": lat, "lon": lon})


@given(st.integers(3, 30), st.integers(3, 30), st.integers(3, 30), st.integers(3, 30), st.integers(-720, 720))
def test_the_global_mean_is_conserved(rows, columns, other_rows, other_columns, west):
    source, target = globe(rows, columns), globe(other_rows, other_columns, west / 4)
    means = [own.weighted(np.cos(np.radians(own.lat))).mean() for own in (source, averaged(source, target))]
    np.testing.assert_allclose(*means, rtol=1e-9)


@pytest.mark.parametrize(
    "form",
    [
        lambda da: da,
        lambda da: da.isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat"),
        lambda da: da.assign_coords(lon=da.lon % 360).sortby("lon"),
        lambda da: da.chunk(time=100, lat=5, lon=4),
        with_2d_coordinates,
    ],
)
def test_nested_cells_give_the_mean_of_their_valid_part(form):
    fine = maps("tas", 0, years=1, west=-1.5)
    fine[:, :4, :4], fine[5, 7, 7] = np.nan, np.nan
    expected = block_means(fine)
    with dask.config.set({"array.chunk-size": "50kB"}):
        found = averaged(form(fine), expected)
    np.testing.assert_allclose(
        found.transpose(*expected.dims), expected, atol=1e-4 if "nav_lat" in form(fine).coords else 1e-9, rtol=0
    )
    assert found.units == "K"


def test_stated_bounds_come_before_the_centres():
    source = xr.DataArray([[1.0, 2, 4], [1, 2, 4]], {"lat": [0.5, 1.5], "lon": [0.5, 1.5, 2.5]})
    like = xr.Dataset({"lat_bnds": (("lat", "b"), [[0.0, 2]]), "lon_bnds": (("lon", "b"), [[0, 0.5], [0.5, 3]])})
    like = like.assign_coords(
        lat=("lat", [1.0], {"bounds": "lat_bnds"}), lon=("lon", [0.25, 1.75], {"bounds": "lon_bnds"})
    )
    np.testing.assert_allclose(averaged(source, like), [[1, (0.5 + 2 + 4) / 2.5]])


def test_what_has_no_area_or_no_overlap_is_named():
    fine = maps("tas", 0, years=1, shape=(2, 3))
    points = stations(fine).assign_coords(lat=("station", np.linspace(44.1, 44.4, 6)), lon=("station", np.full(6, 3.3)))
    for like, cause in ((points, "not a grid"), (fine.assign_coords(lon=fine.lon + 9), "do not overlap")):
        with pytest.raises(ValueError, match=cause):
            averaged(fine, like)
    found, (text,) = told(averaged, fine, fine.assign_coords(lon=fine.lon + 0.25))
    assert "2 of 6 cells" in text and found[:, :, 2].isnull().all()


def test_against_cdo(reference):
    expected = xr.load_dataset(reference / "expected/conservative_global_cdo.nc").isel(time=0)
    tas = xr.load_dataset(next(reference.glob("data/tas_Amon_CanESM2*.nc"))).tas[0]
    np.testing.assert_allclose(averaged(tas, expected), expected.tas, atol=1e-4, rtol=0)
    np.testing.assert_allclose(averaged(tas.where(tas > 280), expected), expected.tas_gaps, atol=1e-4, rtol=0)
    expected = xr.load_dataset(reference / "expected/conservative_rotated_cdo.nc")
    for name, tolerance in (("tas", 0.01), ("pr", 0.07)):
        fine = xr.load_dataset(reference / f"data/iberia_fine_hist_{name}.nc")[name].sel(time=expected.time)
        error = told(averaged, fine, expected)[0] - expected[name]
        assert np.abs(error.values[:, expected.covered > 0.99]).max() <= tolerance
