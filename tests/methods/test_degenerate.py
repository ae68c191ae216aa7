"""Degenerate data, for every method. The other cells are untouched."""

import contextlib
import warnings

import numpy as np
import pytest
from xsdba import Grouper

from cases import CLASSES, DELTAS, METHODS, adjusted, rescaled, run, series, told, train, trio

pytestmark = [pytest.mark.parametrize("method", METHODS), pytest.mark.filterwarnings("error")]
GROUPS = pytest.mark.parametrize(
    "group", ["time", "time.month", Grouper("time.dayofyear", 31)], ids=["time", "month", "day"]
)


CLEAN = {}


@contextlib.contextmanager
def far_results_allowed():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*far outside anything")
        yield


def first_cell(method, name, change, **options):
    """Run with the first cell changed, check the others against the clean run, and give that cell's result."""
    arrays = trio(name)
    if (key := (method, name, str(options))) not in CLEAN:
        CLEAN[key] = run(method, *arrays, **options).values.reshape(-1, 6)
    expected = CLEAN[key]
    change(*(da.values[:, 0, 0] for da in arrays))
    found = run(method, *arrays, **options).values.reshape(-1, 6)
    np.testing.assert_array_equal(found[:, 1:], expected[:, 1:])
    return found[:, 0]


@pytest.mark.parametrize("name", ["tas", "pr"])
def test_scattered_gaps_are_left_out(method, name):
    gaps = np.random.default_rng(0).random(2190) < 0.2
    gaps[[0, -1]] = False

    def change(*cells):
        for cell in cells:
            cell[gaps] = np.resize([np.nan, np.inf, -np.inf], gaps.sum())

    found = first_cell(method, name, change, group="time.month")
    np.testing.assert_array_equal(np.isnan(found), gaps)
    without = run(method, *(da[~gaps, 0, 0] for da in trio(name)), group="time.month")
    np.testing.assert_allclose(found[~gaps], without, rtol=1e-6)


@pytest.mark.parametrize("name", ["tas", "pr"])
@pytest.mark.parametrize("which", [(0,), (1,), (2,), (0, 1, 2)], ids=str)
def test_a_sea_cell_is_nan_without_a_warning(method, name, which):
    def change(*cells):
        for k in which:
            cells[k][:] = np.nan

    assert np.isnan(first_cell(method, name, change, group="time.month")).all()


@pytest.mark.parametrize("name", ["tas", "pr"])
@pytest.mark.parametrize("window", [1, 3])
def test_too_few_values_cost_that_group_alone(method, name, window):
    ref, hist, sim = trio(name)
    near_march = ref.time.dt.dayofyear.isin(range(59, 92)).values
    hist.values[np.delete(np.flatnonzero(near_march), [10, 11, 12, 13]), 0, 0] = np.nan
    with pytest.warns(UserWarning, match="1 have fewer than 5 valid") as caught:
        found = run(method, ref, hist, sim, group=Grouper("time.month", window))
    assert len(caught) == 1
    expected = np.zeros(found.shape, bool)
    expected[ref.time.dt.month == 3, 0, 0] = True
    np.testing.assert_array_equal(found.isnull(), expected)
    trained, _ = train(method, ref, hist.chunk(), sim, group=Grouper("time.month", window))
    assert (trained.ds.status >= 2).sum() == 1


@GROUPS
def test_no_rain_anywhere_gives_zeros(method, group):
    ref, hist, sim = (
        series(np.zeros(n), "mm/d", "pr", first) for n, first in ((2000, 1981), (3000, 1981), (9000, 2071))
    )
    found, said = told(run, method, ref, hist, sim, group=group)
    assert (found == 0).all() and all("over twice as long" in message for message in said)


@GROUPS
@pytest.mark.parametrize("wet_days", [(0, 3, 2), (1, 1, 1), (3, 0, 4), (2, 40, 0), (40, 2, 3), (0, 0, 5)], ids=str)
@far_results_allowed()
def test_a_dry_season_is_finite(method, group, wet_days):
    def change(*cells):
        for cell, count in zip(cells, wet_days, strict=True):
            cell[np.flatnonzero(cell > 0)[count:]] = 0

    found = first_cell(method, "pr", change, group=group)
    assert 0 <= found.min() <= found.max() < 200


@GROUPS
@pytest.mark.parametrize("top", [0.0, 0.049, 0.4])
def test_trace_amounts_do_not_explode(method, group, top):
    rng = np.random.default_rng(0)

    def change(ref, hist, sim):
        ref[:] = np.where(rng.random(2190) < 0.04, rng.uniform(0.1, 20, 2190), 0)
        hist[:] = top * rng.random(2190)
        sim[:] = np.where(rng.random(2190) < 0.1, rng.uniform(0, 8, 2190), top * rng.random(2190))

    found = first_cell(method, "pr", change, group=group)
    assert 0 <= found.min() <= found.max() <= (100 if method in DELTAS else 40)


@pytest.mark.parametrize("name", ["tas", "pr"])
@pytest.mark.parametrize("which", [(0,), (1,), (2,), (0, 1, 2)], ids=str)
@far_results_allowed()
def test_a_constant_series_is_finite(method, name, which):
    def change(*cells):
        for k in which:
            cells[k][:] = 280.1 if name == "tas" else 3.3

    assert np.isfinite(first_cell(method, name, change, group="time.month")).all()


@pytest.mark.parametrize(("name", "units"), [("tas", "degC"), ("evspsbl", "mm/d"), ("uas", "m/s")])
def test_negative_values_survive(method, name, units):
    ref, hist, sim = (
        rescaled(da, units, offset=-280).drop_attrs().assign_attrs(units=units).rename(name) for da in trio("tas")
    )
    found = run(method, ref, hist, sim, group="time.month")
    assert found.min(skipna=False) < -10 and (found < 0).mean() > 0.3


@pytest.mark.parametrize("name", ["tas", "pr"])
@far_results_allowed()
def test_far_outside_the_training_range_is_finite(method, name):
    ref, hist, sim = trio(name)
    adjusted(method, ref, sim).values[:40:2] *= 1e4
    options = {"variable": "other"} | ({"wet_day": True} if name == "pr" else {})  # Else such values would be gaps.
    options |= {"kind": "*"} if name == "pr" and "kind" in CLASSES[method].declaration.train_options else {}
    assert np.isfinite(run(method, *(da.astype("f4") for da in (ref, hist, sim)), group="time.month", **options)).all()
