import numpy as np
import pytest
import xarray as xr

import qdm_ext
from qdm_ext.cf.variables import Variable


def variable(name, units, standard_name=None, **more):
    attrs = {"units": units, **more} | ({"standard_name": standard_name} if standard_name else {})
    return Variable.of(xr.DataArray(0.0, name=name, attrs=attrs), "ref", 86_400)


@pytest.mark.parametrize(
    ("name", "units", "standard_name", "expected"),
    [
        ("x", "kg m-2 s-1", "precipitation_flux", True),
        ("rr", "mm", "thickness_of_rainfall_amount", True),
        ("tp", "m", "unknown", True),
        ("PRECT", "m/s", None, True),
        ("prAdjust", "mm/d", None, True),
        ("precip_obs", "mm", None, True),
        ("x", "mm/d", "precipitation", True),
        ("sfcWind", "m/s", None, False),
        ("evspsbl", "kg m-2 s-1", None, False),
        ("pr", "kg m-2 s-1", "water_evapotranspiration_flux", False),
        ("pr", "hPa", None, False),
        ("prw", "kg m-2", None, False),
        ("pr_anomaly", "mm/d", "precipitation_flux", False),
        (None, "mm/d", None, False),
    ],
)
def test_precipitation_is_recognised(name, units, standard_name, expected):
    assert variable(name, units, standard_name).is_precipitation is expected


@pytest.mark.parametrize(
    ("source", "target", "scale", "offset"),
    [
        ("deg C", "K", 1, 273.15),
        ("Kelvin", "degrees_C", 1, -273.15),
        ("degF", "degC", 5 / 9, -160 / 9),
        ("mb", "Pa", 100, 0),
        ("(0 - 1)", "%", 100, 0),
        ("J m**-2", "W m-2", 1 / 86_400, 0),
        ("kg m-2 s-1", "mm/d", 86_400, 0),
    ],
)
def test_conversions(source, target, scale, offset):
    assert variable("x", source).conversion(variable("x", target), "a", "b") == pytest.approx(
        (scale, offset), rel=1e-12
    )


@pytest.mark.parametrize(
    ("name", "units", "expected"),
    [
        ("t2m", "K", "temperature"),
        ("hurs", "%", "humidity"),
        ("huss", "kg kg-1", "humidity"),
        ("sfcWind", "m s-1", "wind"),
        ("u10", "m s**-1", "other"),
        ("ssrd", "J m**-2", "radiation"),
        ("rlds", "W m-2", "other"),
        ("psl", "Pa", "other"),
    ],
)
def test_hourly_variables_are_recognised(name, units, expected):
    assert variable(name, units).hourly == expected


def test_an_ambiguous_hourly_variable_is_refused():
    with pytest.raises(ValueError, match="variable="):
        time = xr.date_range("2001", periods=48, freq="h")
        qdm_ext.HourlyDisaggregation.train(xr.DataArray(np.ones(48), {"time": time}, name="x", attrs={"units": "mm"}))


NONE = (-np.inf, np.inf)
FROM_ZERO = (0, np.inf)


@pytest.mark.parametrize(
    ("name", "units", "labels", "expected", "limits"),
    [
        ("PRECTOTCORR", "kg m-2 s-1", {"standard_name": "total_precipitation"}, "precipitation", FROM_ZERO),
        ("pr_bias_corrected", "mm/d", {}, "precipitation", FROM_ZERO),
        ("var228", "m", {"long_name": "Total precipitation"}, "precipitation", FROM_ZERO),
        ("x", "mm/d", {"long_name": "Bias-Adjusted Precipitation"}, "precipitation", FROM_ZERO),
        ("pr", "mm/d", {"long_name": "Precipitation anomaly"}, "signed", NONE),
        ("pr", "", {"standard_name": "precipitation_flux", "xsdba_transform": "log"}, "signed", NONE),
        ("x", "kg m-2", {"long_name": "Precipitable water"}, None, NONE),
        ("Moss", "mm/d", {}, None, FROM_ZERO),
        ("Windsor", "mm/d", {}, None, FROM_ZERO),
        ("mrro", "kg m-2 s-1", {"standard_name": "runoff_flux"}, "runoff", FROM_ZERO),
        ("q", "m3 s-1", {"standard_name": "water_volume_transport_in_river_channel"}, "river_flow", FROM_ZERO),
        ("tasmax", "K", {}, "temperature", NONE),
        ("dtr", "degC", {}, "temperature_range", FROM_ZERO),
        ("tasskew", "1", {"standard_name": "air_temperature_skewness"}, "fraction", (0, 1)),
        ("hurs", "%", {}, "humidity", (0, 100)),
        ("rh", "1", {}, "humidity", (0, 1)),
        ("tcc", "(0 - 1)", {}, "fraction", (0, 1)),
        ("x", "%", {"standard_name": "sea_ice_area_fraction"}, "fraction", (0, 100)),
        ("x", "%", {"standard_name": "surface_snow_area_fraction"}, "fraction", (0, 100)),
        ("huss", "1", {"standard_name": "specific_humidity"}, "specific_humidity", FROM_ZERO),
        ("snw", "kg m-2", {"standard_name": "surface_snow_amount"}, "snow", FROM_ZERO),
        ("x", "cm", {"long_name": "Snow depth"}, "snow", FROM_ZERO),
        ("sfcWindmax", "km/h", {}, "wind", FROM_ZERO),
        ("x", "m s-1", {"standard_name": "eastward_wind"}, "signed", NONE),
        ("u10", "m s**-1", {"long_name": "10 metre U wind component"}, "signed", NONE),
        ("x", "degree", {"standard_name": "wind_from_direction"}, "direction", NONE),
        ("ssrd", "J m**-2", {"long_name": "Surface solar radiation downwards"}, "radiation", FROM_ZERO),
        ("x", "W m-2", {"long_name": "Net radiation"}, "other", NONE),
        ("hfss", "W m-2", {"standard_name": "surface_upward_sensible_heat_flux"}, "other", NONE),
    ],
)
def test_the_catalogue(name, units, labels, expected, limits):
    recognised = variable(name, units, **labels)
    assert (recognised.name, recognised.limits) == (expected, limits)


def test_a_range_converts_as_a_difference():
    assert variable("dtr", "K").conversion(variable("dtr", "degC"), "a", "b") == (1, 0)
