import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from xsdba import Grouper

import qdm_ext
from cases import series, told
from qdm_ext.api.routing import plans_of
from qdm_ext.pipeline import record

# Each has its units and a typical value.
AMOUNTS = {"pr": ("mm/d", 3), "sfcWind": ("m s-1", 4), "hurs": ("%", 40), "huss": ("1", 0.005), "dtr": ("K", 8)}
AMOUNTS |= {"rsds": ("W m-2", 150), "rlds": ("W m-2", 300), "snd": ("m", 0.5)}
LEVELS = {"tas": ("K", 285), "tdps": ("degC", 5), "psl": ("Pa", 101_000), "uas": ("m s-1", 2), "hfss": ("W m-2", 30)}
KNOWN = AMOUNTS | LEVELS | {"tasmax": ("K", 290), "ozone": ("ppb", 30), "evspsbl": ("mm/d", 2), "foo": ("mm/d", 3)}


def dataset(names, factor=1.0, first=1981, years=1):
    variables = {}
    for name in names:
        units, level = KNOWN[name]
        values = level * factor * (1 + 0.01 * np.sin(np.arange(365 * years)))
        variables[name] = series(values, units, name, first)
    return xr.Dataset(variables)


def routed(names, option, method="ECDFm", **given):
    """Give the value of an option for each variable that gets it."""
    inputs = {name: (da, da, da) for name, da in dataset(names).items()}
    plans = plans_of(method, inputs, given)
    return {name: options[option] for name, (_, options) in plans.items() if option in options}


@settings(max_examples=12)
@given(st.sets(st.sampled_from(list(AMOUNTS)), min_size=1, max_size=2), st.sampled_from(list(LEVELS)), st.booleans())
def test_ratios_go_to_amounts_and_to_what_is_named(amounts, level, is_named):
    names = [level, *sorted(amounts)]
    ref = dataset(names)
    hist = dataset(names, 1.05)
    sim = dataset(names, 1.05 * 1.04, 2071)
    kind = {level: "*", ...: "*"} if is_named and level == "tas" else "*"
    scen, said = told(qdm_ext.adjust, "DeltaChange", ref, hist, sim, kind=kind, group="time", audit=False)
    assert not said
    for name in names:
        ratio = ref[name] * 1.04
        difference = ref[name] + 0.04 * hist[name].mean()
        expected = ratio if name in amounts or kind != "*" else difference
        np.testing.assert_allclose(scen[name], expected, rtol=1e-9)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("method", "names", "option", "value", "takers"),
    [
        ("ECDFm", "tas hurs pr", "kind", "bounded", "hurs"),
        ("ECDFm", "tas sfcWind", "kind", "+", "tas sfcWind"),
        ("ECDFm", "tas", "kind", "*", "tas"),
        ("ECDFm", "tas ozone", "kind", "*", "ozone"),
        ("ECDFm", "tdps pr uas", "valid_min", 0, "pr"),
        ("ECDFm", "tas hurs pr", "valid_max", 100, "hurs"),
        ("ECDFm", "tas sfcWind", "valid_max", 119, "sfcWind"),
        ("ECDFm", "tas sfcWind", "valid_max", 176, "tas"),
        ("ECDFm", "tas sfcWind", "valid_max", 1000, "tas sfcWind"),
        ("ECDFm", "tas tasmax", "valid_max", 300, "tas tasmax"),
        ("ECDFm", "sfcWind uas pr", "valid_min", "0 m/s", "sfcWind"),
        ("ECDFm", "sfcWind uas pr", "valid_max", "30 m/s", "sfcWind uas"),
        ("ECDFm", "hurs huss", "valid_min", "5 %", "hurs"),
        ("ECDFm", "hurs huss", "valid_max", "30 g/kg", "huss"),
        ("ECDFm", "tas dtr", "valid_min", "10 degC", "tas"),
        ("ECDFm", "tas dtr", "valid_max", "20 K", "dtr"),
        ("ECDFm", "pr snd sfcWind", "valid_max", "20 mm/d", "pr"),
        ("ECDFm", "tas pr", "max_factor", 3, "pr"),
        ("ECDFm", "tas pr", "wet_day", True, "pr"),
        ("ECDFm", "tas evspsbl foo", "variable", "precipitation", "foo"),
        ("ECDFm", "pr foo", "variable", "other", "foo"),
        ("NormalQuantileMapping", "tas sfcWind", "mapping", "equiratio", "sfcWind"),
        ("EmpiricalQuantileMapping", "tdps pr", "max_tail_factor", 2, "pr"),
        ("ISIMIP3", "tas sfcWind hurs", "dist", "gamma", "sfcWind"),
        ("ISIMIP3", "tas pr", "dist", "norm", "tas"),
        ("ISIMIP3", "tas pr", "detrend", True, "tas"),
        ("ISIMIP3", "tas rsds", "envelope", True, "rsds"),
        ("ISIMIP3", "tdps sfcWind", "lower_threshold", 0.5, "sfcWind"),
        ("PTF", "pr sfcWind", "start", {"pr": 1}, "pr sfcWind"),
        ("ECDFm", "tas pr", "group", Grouper("time.month"), "tas pr"),
    ],
)
def test_an_option_goes_where_it_suits(method, names, option, value, takers):
    assert routed(names.split(), option, method, **{option: value}) == dict.fromkeys(takers.split(), value)


@pytest.mark.parametrize(
    ("names", "kind", "takers", "message"),
    [
        ("sfcWind ozone tas", "*", "sfcWind ozone", "also goes to ozone"),
        ("pr tas", "+", "pr tas", "also goes to pr"),
        ("tas tasmax", "*", "tas tasmax", "suits none"),
        ("tas pr", {"pr": "+", ...: "*"}, "pr", "is not used"),
    ],
)
def test_doubt_is_told(names, kind, takers, message):
    with pytest.warns(UserWarning, match=message):
        assert list(routed(names.split(), "kind", kind=kind)) == takers.split()


def test_dicts_by_variable():
    names = ["tas", "pr"]
    assert routed(names, "start", "PTF", start={"pr": {"b": 1}}) == {"pr": {"b": 1}}
    assert routed(names, "window", group={"pr": "time.month", ...: "time.dayofyear"}, window=31) == {"tas": 31}
    assert routed(names, "reorder", reorder={"pr": "time"}) == {"pr": "time"}


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("ECDFm", {"kind": {"prr": "*"}}, "'prr', which is not among the variables: tas, pr"),
        ("ECDFm", {"valid_max": 320}, "no units, and could be meant for any of tas"),
        ("ECDFm", {"shift": {"pr": False}}, "Unknown option 'shift'"),
        ({"tas": "CDFt", "pr": "ECDFm"}, {"shift": {"pr": False}}, "pr: Unknown option 'shift'"),
        ({"pr": ("ECDFm", {"kind": "+"})}, {"kind": {"pr": "*"}}, "given twice for pr"),
        ("NormalQuantileMapping", {"sim_dist": object()}, "describes one variable"),
    ],
)
def test_refusals(method, options, message):
    ds = dataset(["tas", "pr"])
    with pytest.raises(ValueError, match=message):
        qdm_ext.adjust(method, ds, ds, ds, **options)


def test_a_data_array_is_known_by_its_name():
    tas = dataset(["tas"]).tas
    scen = qdm_ext.adjust("ECDFm", tas.rename("t2m"), tas, tas, valid_max={"t2m": 285})
    assert scen.max() == 285
    with pytest.raises(ValueError, match="'pr', which is not among"):
        qdm_ext.adjust("ECDFm", tas, tas, tas, kind={"pr": "*"})


def test_compare_routes_as_adjust_does():
    ref, hist = (dataset(["tas", "sfcWind"], factor, years=2) for factor in (1, 1.02))
    methods = {"shared": "ECDFm", "own": ("ECDFm", {"kind": {"sfcWind": "+"}, "nquantiles": 7})}
    result = qdm_ext.compare(ref, hist, hist, methods, kind="*", nquantiles={"tas": 9}, resamples=0)
    found = {}
    for name, comparison in result.variables.items():
        for label in methods:
            options = record.read(comparison.scen[label])["options"]
            found[label, name] = options["kind"], options["nquantiles"]
    assert found == {
        ("shared", "tas"): ("+", 9),
        ("shared", "sfcWind"): ("*", 100),
        ("own", "tas"): ("+", 7),
        ("own", "sfcWind"): ("+", 7),
    }
