import numpy as np
import pyproj
import pytest
import xarray as xr

from qdm_ext.cf.projections import with_positions

PROJECTED = pyproj.database.query_crs_info("EPSG", "PROJECTED_CRS")
# Paris in grads, Ferro, Lisbon, US feet, axes to the south and west, north before east, both poles.
CODES = [27572, 31281, 20790, 2263, 2065, 3035, 3413, 3031, *(int(info.code) for info in PROJECTED[::45])]
ORIGIN = {"longitude_of_central_meridian": 10.0, "latitude_of_projection_origin": 50.0, "earth_radius": 6371229.0}


def placed(mapping, x, y, units):
    coords = {name: (name, [value], {"units": units} if units else {}) for name, value in (("x", x), ("y", y))}
    located = with_positions(xr.DataArray([[0.0]], coords | {"crs": ((), 0, mapping)}, ("y", "x")))
    return located.lon.item(), located.lat.item()


def test_a_wide_sample_of_national_grids():
    tried = 0
    for code in CODES:
        crs = pyproj.CRS(code)
        west, south, east, north = crs.area_of_use.bounds
        point = (west + (east - west) % 360 / 2 + 180) % 360 - 180, (south + north) / 2
        try:
            x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*point)
        except pyproj.exceptions.ProjError:  # PROJ lacks a few methods.
            continue
        tried += 1
        metres = crs.axis_info[0].unit_conversion_factor
        for scale, units in ((1, None), (metres / 1000, "km")):
            apart = np.subtract(placed({"crs_wkt": crs.to_wkt()}, x * scale, y * scale, units), point)
            assert np.abs((apart + 180) % 360 - 180).max() < 0.01, code
    assert tried > 100


@pytest.mark.parametrize(
    ("units", "metres"), [("m", 1), ("Kilometers", 1e3), ("100 km", 1e5), ("US_survey_feet", 1200 / 3937)]
)
@pytest.mark.parametrize(("name", "proj"), [("lambert_conformal_conic", "lcc"), ("albers_conical_equal_area", "aea")])
def test_a_bound_cone_with_one_parallel_and_a_false_origin(name, proj, units, metres):
    truth = f"+proj={proj} +lat_1=45 +lat_2=45 +lon_0=10 +lat_0=50 +R=6371229 +x_0=4e5 +y_0=2e5 +pm=2.5"
    x, y = pyproj.Transformer.from_crs(4326, truth, always_xy=True).transform(20, 52)
    mapping = ORIGIN | {"grid_mapping_name": name, "standard_parallel": 45.0, "longitude_of_prime_meridian": 2.5}
    mapping |= {"false_easting": 4e5 / metres, "false_northing": 2e5 / metres}
    np.testing.assert_allclose(placed(mapping, x / metres, y / metres, units), (20, 52), atol=1e-6)
    bound = pyproj.CRS(truth.replace("+R=6371229", "+ellps=bessel +towgs84=598,74,418"))
    x, y = pyproj.Transformer.from_crs(4326, bound, always_xy=True).transform(20, 52)
    np.testing.assert_allclose(placed({"crs_wkt": bound.to_wkt()}, x / metres, y / metres, units), (20, 52), atol=1e-6)


@pytest.mark.parametrize("key", ["longitude_of_projection_origin", "straight_vertical_longitude_from_pole"])
def test_both_names_of_the_polar_longitude(key):
    mapping = {"grid_mapping_name": "polar_stereographic", key: -45.0, "standard_parallel": 70.0}
    x, y = pyproj.Transformer.from_crs(4326, 3413, always_xy=True).transform(-30, 65)
    np.testing.assert_allclose(placed(mapping | {"latitude_of_projection_origin": 90.0}, x, y, "m"), (-30, 65))


def test_an_axis_that_is_no_length_is_refused():
    with pytest.raises(ValueError, match="'x' has the units 's'"):
        placed({"crs_wkt": pyproj.CRS(3035).to_wkt()}, 1.0, 1.0, "s")
