"""Delta change of the mean."""

import numpy as np
import pytest

import qdm_ext
from cases import field, humidity, rain, rescaled, run, series, trio


def monthly(da):
    return da.groupby("time.month").mean()


@pytest.mark.parametrize("name", ["tas", "pr"])
def test_the_monthly_change_in_the_mean_is_the_models(name):
    ref, hist, sim = trio(name)
    if name == "pr":
        ref = (ref**3 / 1e3).assign_attrs(units="mm/d")  # Much of that rain is drizzle.
        compare = np.divide
        apply = np.multiply
    else:
        ref = rescaled(ref, "degC", offset=-273.15)
        compare = np.subtract
        apply = np.add
    scen = qdm_ext.adjust("DeltaChange", ref, hist, sim)
    change = compare(monthly(sim), monthly(hist))
    np.testing.assert_allclose(compare(monthly(scen), monthly(ref)), change, rtol=1e-12)
    np.testing.assert_allclose(scen, apply(ref, change.sel(month=ref.time.dt.month)), rtol=1e-12, atol=1e-12)


def test_the_factors_are_interpolated_to_the_observed_cells():
    ref = field("pr", lat=[45.2, 45.9], lon=[-1.5, 0.3])
    _, hist, sim = trio("pr")
    change = (monthly(sim) / monthly(hist)).interp(lat=ref.lat, lon=ref.lon)
    np.testing.assert_allclose(monthly(run("DeltaChange", ref, hist, sim)) / monthly(ref), change)


def test_linear_factors_run_between_the_middles_of_months():
    hist = field("tas")[:, 0, 0]
    sim = series(hist.values + hist.time.dt.month.values, first=2071)
    change = (run("DeltaChange", hist, hist, sim, interp="linear") - hist).sel(time="1982-04")
    np.testing.assert_allclose(change, 3.5 + np.arange(1, 31) / 30)
    matched = run("DeltaChange", hist, hist, sim, interp="cubic", preserve_mean_change=True, time_axis="future")
    assert matched.mean() == pytest.approx(float(sim.mean())) and matched.indexes["time"].equals(sim.indexes["time"])


def test_the_bounded_kind_takes_the_pair_of_means():
    ref, hist, sim = humidity()
    expected = 100 - (100 - ref) * (100 - sim.mean()) / (100 - hist.mean())
    np.testing.assert_allclose(run("DeltaChange", ref, hist, sim, kind="bounded", group="time"), expected)


@pytest.mark.parametrize(("given", "factor"), [({}, 5), ({"max_factor": 2}, 2), ({"max_factor": None}, 8)])
def test_ratios_are_limited(given, factor):
    ref = rain(0.5, 0)
    hist = rain(0.5, 1)
    np.testing.assert_allclose(
        run("DeltaChange", ref, hist, series(8 * hist, "mm/d", "pr", 2071), **given), factor * ref
    )
