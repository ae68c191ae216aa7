"""xclim and xsdba as clients."""

import subprocess
import sys

import numpy as np
import pytest
import xclim
import xsdba

import qdm_ext
from cases import METHODS, field, rescaled, run, trio


@pytest.mark.parametrize("imports", ["qdm_ext, xclim.sdba", "xclim.sdba, qdm_ext"])
def test_xclim_sdba_has_our_classes_in_either_order(imports):
    script = f"import xsdba; xsdba.PTF = 'theirs'; import {imports}"
    script += "; assert xclim.sdba.CDFt is qdm_ext.CDFt; print(xsdba.PTF)"
    assert subprocess.check_output([sys.executable, "-W", "ignore", "-c", script], text=True).strip() == "theirs"


@pytest.mark.filterwarnings("ignore:Variable (does not have|has a non-conforming)")
@pytest.mark.parametrize("method", METHODS)
def test_indicators_accept_our_output(method):
    ref, hist, sim = trio("tas")
    tasmax = run(method, rescaled(ref, "deg C", offset=-273.15), hist, sim)
    np.testing.assert_array_equal(
        xclim.atmos.tx_days_above(tasmax, thresh="10 degC"), (tasmax > 10).resample(time="YS").sum()
    )
    pr = run(method, *trio("pr"))
    np.testing.assert_array_equal(xclim.atmos.wetdays(pr, thresh="1 mm/d"), (pr >= 1).resample(time="YS").sum())


@pytest.mark.parametrize("method", ["ECDFm", "CDFt"])
def test_moving_windows_over_150_years(method):
    one = {"lat": [0.0], "lon": [0.0]}
    ref, model = field("tas", 1981, 30, **one), field("tas", 1950, 151, 1, bias=2, **one)
    model = model.copy(data=model.values + np.linspace(0, 6, model.size).reshape(model.shape))
    trained = getattr(qdm_ext, method).train(ref, model.sel(time=slice("1981", "2010")), group="time.month")
    scen = xsdba.unstack_periods(trained.adjust(xsdba.stack_periods(model, window=30, stride=10, min_length=21)))
    assert scen.time.equals(model.time) and scen.notnull().all()
    for year, window in (
        ("1950", slice("1950", "1979")),
        ("2055", slice("2040", "2069")),
        ("2100", slice("2080", "2100")),
    ):
        expected = trained.adjust(model.sel(time=window)).sel(time=year)
        np.testing.assert_array_equal(scen.sel(time=year), expected)
