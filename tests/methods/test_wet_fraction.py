"""The steps of frequency adjustment: `pwet`, `wet_threshold` and `censor`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cases import field, rescaled, series, stations
from qdm_ext import censor, pwet, wet_threshold


def test_steps_by_hand():
    da = series([0, 0.5, np.nan, 2, 4, np.inf], "mm/d", "pr")
    assert pwet(da) == 0.75 and pwet(da, 2) == 0.25
    assert pwet(rescaled(da, "kg m-2 s-1", 1 / 86_400), "1 mm/d") == 0.5
    np.testing.assert_array_equal(censor(da, 1), [0, 0, np.nan, 1, 3, np.nan])
    assert censor(da, 1).attrs == {"units": "mm/d"}
    assert np.isnan(pwet(da * np.nan))


@given(st.floats(0, 1), st.booleans())
def test_censoring_gives_the_fraction_asked_for(p, lazy):
    da = rescaled(field("tas", years=2), "degC", offset=-273.15)
    if lazy:
        da = da.chunk(time=100, lon=2)
    u = wet_threshold(da, p)
    assert u.dims == ("lat", "lon") and bool(u.chunks) == lazy
    np.testing.assert_allclose(pwet(censor(da, u)), p, atol=1 / 730)


def test_fractions_pair_by_label():
    ref = stations(field("pr", wet=0.3))
    hist = stations(field("pr", seed=1, wet=0.8))
    share = pwet(ref)
    np.testing.assert_allclose(pwet(hist, wet_threshold(hist, share[::-1])), share, atol=1 / hist.time.size)
    with pytest.raises(ValueError, match="between 0 and 1"):
        wet_threshold(hist, 50)
