import pytest
import xarray as xr

from qdm_ext.cf.units import Variable
from qdm_ext.cf.variables import recognise


def variable(name, units, standard_name=None):
    attrs = {"units": units} | ({"standard_name": standard_name} if standard_name else {})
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
    assert recognise(variable(name, units), name) == expected


def test_an_ambiguous_hourly_variable_is_refused():
    with pytest.raises(ValueError, match="variable="):
        recognise(variable("x", "mm"), "x")
