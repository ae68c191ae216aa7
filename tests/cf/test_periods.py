import numpy as np
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from qdm_ext.cf.periods import Period, moving_windows
from qdm_ext.cf.timeaxis import TimeAxis


def months(*spans):
    dates = np.concatenate([np.arange(*span, dtype="M8[M]") for span in spans]).astype("M8[s]")
    return TimeAxis.of(xr.DataArray(dates, dims="time"), "sim")


@given(st.integers(2, 40), st.integers(1, 40), st.integers(1, 120))
def test_every_year_is_kept_once_from_a_whole_window(length, stride, extra):
    stride = min(stride, length)
    stop = 1950 + length + extra
    windows = moving_windows(months(("1950", str(stop))), length, stride)
    assert [year for window in windows for year in window.kept] == list(range(1950, stop))
    assert all(len(w.years) == length and set(w.kept) <= set(w.years) for w in windows)
    for window in windows[1:-1]:
        assert abs(np.mean(window.kept) - np.mean(window.years)) <= 0.5


def test_a_lone_december_is_no_year():
    axis = months(("1949-12", "2100"))
    assert Period.of(axis).years == 150 and str(Period.of(axis)) == "1949-2099"
    assert moving_windows(axis, 30, 10)[0].years == range(1949, 1980)


def test_slices_that_lie_apart_are_ranked_apart():
    windows = moving_windows(months(("1981", "2011"), ("2071", "2101")), 30, 10)
    assert [w.years for w in windows] == [range(1981, 2011), range(2071, 2101)]
