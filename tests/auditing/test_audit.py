"""The audit finds what is wrong with a result, and nothing in a sound one."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import qdm_ext
from cases import about, field, humidity, rescaled, series, told, trio
from commands import FILES, cli, save

run = qdm_ext.adjust
ROW = {"lat": [45.0], "lon": np.arange(20.0), "years": 10}


def changed(da, values, first=None):
    da = da.copy(data=np.asarray(values))
    return da.assign_coords(time=field("tas", first, da.time.size // 365).time) if first else da


def heads(findings):
    return [sentence.partition(":")[0] for sentence in findings]


@settings(max_examples=15)
@given(st.floats(3, 6), st.sampled_from([-0.3, -0.2, 0.2, 0.3]), st.integers(0, 3))
def test_a_difference_is_altered_by_over_a_quarter_in_a_tenth_of_the_cells(change, error, cells):
    ref = field("tas", **ROW)
    sim = changed(ref, ref + 2 + change, 2071)
    scen = changed(sim, sim - 2 + change * error * (np.arange(20) < cells))
    result = qdm_ext.audit(rescaled(ref, "degC", offset=-273.15), changed(ref, ref + 2), sim.chunk(time=999), scen)
    found = heads(result.findings)
    least_deviation = float(ref.groupby("time.month").std().min())
    if abs(error) < 0.25 and cells > 1 and change * abs(error) > 0.3 * least_deviation:
        assert found in ([], ["A bias is left"])  # A month may be off by 0.3 deviations, which has a test of its own.
    else:
        assert found == ["The model's change was altered"] * (abs(error) > 0.25 and cells > 1)
    np.testing.assert_allclose(result.ds.model_change, change)
    np.testing.assert_allclose(result.ds.result_change[0, :cells], change * (1 + error))


@pytest.mark.parametrize(("kept", "found"), [(0.72, False), (0.69, True), (0.91, True)])
@pytest.mark.parametrize("first", [2071, None], ids=["the model's dates", "the observed dates"])
def test_a_ratio_is_altered_by_over_ten_points(kept, found, first):
    ref = field("pr", years=10)
    result = qdm_ext.audit(ref, changed(ref, 2 * ref), changed(ref, 1.6 * ref, 2071), changed(ref, kept * ref, first))
    assert bool(result.findings) == found
    np.testing.assert_allclose([result.ds.model_change, result.ds.result_change + 80 - 100 * kept], -20)


def test_a_small_change_is_judged_by_the_observed_deviation():
    ref = field("tas", years=10)
    sim = changed(ref, ref, 2071)
    assert [len(qdm_ext.audit(ref, ref, sim, changed(sim, sim + off)).findings) for off in (0.25, 0.4)] == [0, 1]


@pytest.mark.parametrize(("off", "found"), [(0.4, False), (0.6, True)])
def test_a_bias_left_in_one_month(off, found):
    ref = field("tas", years=10)
    july = ref.time.dt.month == 7
    result = qdm_ext.audit(ref, ref, ref, changed(ref, ref + off * ref[july].std("time") * july))
    assert any("in the years that were observed" in sentence for sentence in result.findings) == found
    assert (result.ds.bias_left == found).all()
    np.testing.assert_allclose(result.ds.bias, off, rtol=1e-4)


def test_values_lost_are_told_from_gaps_and_sea():
    ref, hist, sim = trio("tas")
    ref.values[:, 0, 0] = sim.values[::5] = np.nan
    scen = run("ECDFm", ref, hist, sim)
    assert not qdm_ext.audit(ref, hist, sim, scen).findings
    scen.values[1::5, 1, 1] = scen.values[:, 0, 1] = np.nan
    result = qdm_ext.audit(ref, hist, sim, scen)
    assert heads(result.findings) == ["Values were lost"] and "2 of 5 cells" in result.findings[0]
    assert result.ds.lost[1, 1] == about(20, abs=0.1)


def test_values_pile_up_unless_the_kind_is_bounded():
    arrays = humidity()
    assert "Values pile up" in heads(told(run, "ECDFm", *arrays)[1])
    assert "Values pile up" not in heads(told(run, "ECDFm", *arrays, kind="bounded")[1])
    assert not told(run, "ECDFm", *trio("pr"), wet_day="3 mm/d", preserve_mean_change=True)[1]


@pytest.mark.parametrize("years", [2, 3, 5, 20])
def test_observed_drizzle_that_becomes_dry_is_no_pile(years):
    ref, hist, _ = trio("pr", **ROW | {"years": years})
    rng = np.random.default_rng(0)
    ref = changed(ref, np.where(rng.random(ref.shape) < 0.3, rng.uniform(0.04, 0.05, ref.shape), ref))
    assert qdm_ext.audit(ref, hist, hist, run("ECDFm", ref, hist, hist, audit=False)).ds.piled.max() < 8


@pytest.mark.parametrize("method", ["ECDFm", "QuantileDeltaChange"])
def test_a_dried_up_river_is_reported(method):
    flow = 20 * np.random.default_rng(0).lognormal(0, 0.4, 3650)
    arrays = [series(k * flow, "m3/s", "q", first) for k, first in ((1, 1981), (2.5, 1981), (1.5, 2071))]
    scen, said = told(run, method, *arrays, kind="+")
    assert (
        heads(said) == ["The model's change was altered", "Values pile up"]
        and said == qdm_ext.audit(*arrays, scen).findings
    )
    assert not told(run, method, *arrays)[1] and not told(run, method, *arrays, kind="+", audit=False)[1]


def test_inflated_warming_is_reported_and_drawn(reference):
    obs, model = (
        xr.load_dataset(reference / "data" / n).tasmax for n in ("ahccd_1950-2013.nc", "CanESM2_1950-2100.nc")
    )
    arrays = obs, model.sel(time=slice("1950", "2013")), model.sel(time=slice("2015", None))
    scen, said = told(run, "ECDFm", *arrays, group="auto", keep_trend=False)
    result = qdm_ext.audit(*arrays, scen)
    assert heads(said) == heads(result.findings) == ["The model's change was altered"] and said[0] in repr(result)
    for name, da in (("model_trend", arrays[2]), ("result_trend", scen)):
        late, early = (da.sel(time=slice(*years)).mean("time") for years in (("2071", "2100"), ("2015", "2044")))
        np.testing.assert_allclose(result.ds[name], late - early, atol=0.01)
    assert {line.get_label() for line in result.plot().axes[0].lines} >= {"model", "observations", "result"}
    assert not told(run, "ECDFm", *arrays, group="auto")[1]


@pytest.mark.parametrize("method", ["ECDFm", "CDFt", "ISIMIP3", "QuantileDeltaChange", "DeltaChange"])
def test_the_isimip_cells_are_sound(reference, method):
    datasets = [xr.load_dataset(reference / f"data/isimip_{name}.nc") for name in ("obs", "hist", "future")]
    scen, said = told(qdm_ext.adjust, method, *datasets, group="auto")
    assert not said and not any(qdm_ext.audit(*(ds[name] for ds in datasets), scen[name]).findings for name in scen)


@pytest.mark.parametrize("in_memory", [2**28, 0])
@pytest.mark.parametrize("method", ["ECDFm", "QuantileDeltaChange"])
def test_the_command_audits_a_sample_at_any_size(method, in_memory, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("qdm_ext.cli.execution._IN_MEMORY_BYTES", in_memory)
    ref, hist = (
        field("pr", years=4, lat=np.linspace(45, 46, 15), lon=np.linspace(-2, 1, 20)),
        field("pr", years=4, wet=1),
    )
    ref.values[:, :3] = np.nan
    save(ref, changed(hist, hist + 20), changed(hist, hist + 25, 2071))
    cli(f"run -m {method} {FILES} --kind + -o out.nc")
    said = capsys.readouterr().err
    assert said.count("change was altered") == 1 and 20 < int(said.split(" of ")[1].split()[0]) < 60
    cli(f"run -m {method} {FILES} --kind + --no-audit -o other.nc")
    assert not capsys.readouterr().err and xr.load_dataset("out.nc").equals(xr.load_dataset("other.nc"))
