import json

import numpy as np
import pytest
import xarray as xr

import qdm_ext
from cases import field, told, trio


def model(name, first, seed, **grid):
    return field("tas", first, seed=seed, bias=seed, **grid).to_dataset().assign_attrs(source_id=name)


@pytest.fixture(scope="module")
def ensemble():
    own = {"A": {}, "B": {"calendar": "360_day", "lat": [44.0, 47.0], "lon": [-3.0, 2.0]}}
    hist = {name: model(name, 1981, k + 1, **grid) for k, (name, grid) in enumerate(own.items())}
    sim = {f"{n}/ssp{s}": model(n, 2071, 3 + s + k, **grid) for k, (n, grid) in enumerate(own.items()) for s in (1, 5)}
    return field("tas").to_dataset(), hist, sim


@pytest.mark.parametrize("gather", [dict, xr.DataTree.from_dict])
@pytest.mark.parametrize("method", ["ECDFm", "QuantileDeltaChange"])
def test_each_run_equals_that_run_alone(ensemble, gather, method):
    ref, hist, sim = ensemble
    tree = qdm_ext.adjust(method, ref, gather(hist), gather(sim), group="time.month")
    assert {node.path for node in tree.leaves} == {f"/{path}" for path in sim}
    for path, ds in sim.items():
        alone = qdm_ext.adjust(method, ref, hist[path[0]], ds, group="time.month")
        xr.testing.assert_equal(tree[path].to_dataset(), alone)
        assert tree[path].attrs.get("source_id") == alone.attrs.get("source_id")


def test_the_nearest_run_above_trains():
    ref, hist, sim = trio("tas")
    warmer = hist.copy(data=hist.values + 5)
    tree = qdm_ext.adjust("ECDFm", ref, {"/": hist, "A/r2": warmer}, {"A": {"r1": {"x": sim}, "r2": {"x": sim}}})
    np.testing.assert_allclose(tree["A/r1/x"].tas - tree["A/r2/x"].tas, 5)


def test_a_run_without_a_past_is_named(ensemble):
    ref, hist, sim = ensemble
    with pytest.raises(ValueError, match="'/B/ssp1', and `hist` has none"):
        qdm_ext.adjust("ECDFm", ref, {"A": hist["A"]}, sim)
    with pytest.raises(ValueError, match="`ref` must be one set"):
        qdm_ext.adjust("ECDFm", hist, hist, sim)


@pytest.mark.parametrize("method", ["ECDFm", "DeltaChange", "Scaling"])
@pytest.mark.parametrize(("other", "warns"), [("ACCESS1-3", False), ("ACCESS1-0", True)])
def test_training_on_another_model_warns(method, other, warns):
    inputs = field("tas").to_dataset(), model("ACCESS1.3", 1981, 1), model(other, 2071, 2)
    said = told(qdm_ext.adjust, method, *inputs, audit=False)[1]
    assert len(said) == warns and all(f"`sim` from {other}" in text for text in said)


@pytest.mark.parametrize("period", [("1982", "1985"), (1982, 1985), slice("1982", "1985"), "1982-01-01:1985-12"])
def test_the_training_period_is_selected_and_recorded(period):
    (ref, hist, sim), years = trio("tas"), {"time": slice("1982", "1985")}
    scen = qdm_ext.adjust("ECDFm", ref, hist, sim, train_period=period)
    np.testing.assert_array_equal(scen, qdm_ext.adjust("ECDFm", ref.sel(years), hist.sel(years), sim))
    record = json.loads(scen.qdm_ext_record)
    np.testing.assert_array_equal(scen, qdm_ext.adjust(record["method"], ref, hist, sim, **record["options"]))


def test_a_training_period_must_be_covered():
    with pytest.raises(ValueError, match="`ref` covers 1981 to 1986"):
        qdm_ext.adjust("ECDFm", *trio("tas"), train_period=("1991", "2020"))
    assert "only a part" in told(qdm_ext.adjust, "ECDFm", *trio("tas"), train_period=("1981", "1990"))[1][0]
