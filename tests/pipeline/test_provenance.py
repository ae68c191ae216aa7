"""A result accounts for itself."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import xsdba

import qdm_ext
from cases import CLASSES, METHODS, field, humidity, rescaled, run, told, train, trio
from commands import FILES, cli, refused, save
from qdm_ext.methods.registry import Runner
from stored.make import doubled, hourly_cycle

RUN = {"source_id": "A", "experiment_id": "ssp245", "variant_label": "r1i1p1f1"}


def record_of(result):
    return json.loads(result.qdm_ext_record, parse_constant=pytest.fail)


def again(result, *inputs):
    record = record_of(result)
    return told(qdm_ext.adjust, record["method"], *inputs, **record["options"])[0]


@pytest.mark.parametrize("method", [*METHODS, "QuantileDeltaMapping", "Scaling"])
@pytest.mark.parametrize("name", ["tas", "pr", "hurs"])
def test_the_record_makes_the_result_again(method, name):
    arrays = humidity() if name == "hurs" else [da[:, 0, 0] for da in trio(name)]
    group = "auto" if method in METHODS else xsdba.Grouper("time.season")
    scen = told(run, method, *arrays, group=group, valid_max=np.inf if name == "pr" else "auto")[0]
    record = record_of(scen)
    assert record["version"] == qdm_ext.__version__ and record["options"].keys() == Runner.of(method).options.keys()
    assert {key for key, value in record["options"].items() if value == "auto"} <= {"valid_min", "valid_max"}
    np.testing.assert_array_equal(again(scen, *arrays), scen)


def test_it_has_the_inputs_and_names_arrays_and_functions():
    ref, hist, sim = trio("pr")
    sim = rescaled(field("pr", 2071, calendar="360_day"), "mm/h", 1 / 24).assign_attrs(RUN)

    def root(x, k):
        return k * np.sqrt(x)

    record = record_of(told(run, "PTF", ref, hist, sim, transfun=root, start={"k": 1}, valid_max=ref.max("time"))[0])
    assert record["inputs"]["ref"] == {"period": ["1981-01-01", "1986-12-31"], "units": "mm/d", "calendar": "noleap"}
    assert (
        record["inputs"]["sim"]
        == {"period": ["2071-01-01", "2076-12-30"], "units": "mm/h", "calendar": "360_day"} | RUN
    )
    assert (record["options"]["transfun"], record["options"]["valid_max"]) == ("<function root>", "<pr over lat, lon>")


@pytest.mark.parametrize("method", ["ECDFm", "QuantileDeltaChange"])
def test_a_saved_adjustment_keeps_its_part(method, tmp_path):
    arrays = trio("pr")
    trained, target = train(method, *arrays, nquantiles=7, guards=False)
    trained.ds.to_netcdf(tmp_path / "trained.nc")
    expected = run(method, *arrays, nquantiles=7, guards=False, interp="linear")
    found = qdm_ext.load(tmp_path / "trained.nc").adjust(target, interp="linear")
    assert record_of(found) == record_of(expected) and found.equals(expected)


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[1].glob("stored/format*/ECDFm.nc")), ids=str)
def test_an_earlier_file_gives_what_it_knows(path):
    ref, hist = doubled()
    scen = qdm_ext.load(path).adjust(hist)
    np.testing.assert_allclose(again(scen, ref, hist, hist).values[hist > 2], scen.values[hist > 2])
    assert "ECDFm" in qdm_ext.describe(scen)


def test_datasets_keep_global_attributes_and_have_a_record_of_their_own():
    pairs = zip(trio("tas"), trio("pr"), strict=True)
    ref, hist, sim = (xr.Dataset({"tas": tas, "pr": pr}) for tas, pr in pairs)
    sim.attrs = RUN | {"license": "CC BY 4.0", "tracking_id": "stale", "history": "made"}
    hist.attrs = {"model_id": "A", "realization": 2, "initialization_method": 1, "physics_version": 1}
    scen = qdm_ext.adjust({"tas": "ECDFm", "pr": ("CDFt", {"seed": 4})}, ref, hist, sim, group="time.month")
    assert RUN.items() <= scen.attrs.items() and scen.license == "CC BY 4.0" and "tracking_id" not in scen.attrs
    assert scen.history.endswith("made") and "CDFt" in scen.history
    inputs = record_of(scen.pr)["inputs"]
    assert (
        inputs["sim"]["source_id"] == inputs["hist"]["source_id"] == "A" and inputs["hist"]["variant_label"] == "r2i1p1"
    )
    xr.testing.assert_equal(again(scen, ref, hist, sim), scen)
    text = qdm_ext.describe(scen)
    for part in ("tas was", "pr was", "2071-2076 (A, ssp245, r1i1p1f1)", "Li et al. 2010", "seed=4", "calendar month"):
        assert part in text
    assert [line.split()[0] for line in text.partition("References\n")[2].splitlines()] == [
        "Li,",
        "Michelangeli,",
        "Vrac,",
        "Wang",
    ]


def test_a_chain_of_steps_is_described_whole():
    daily = run("ECDFm", *(da[:, 0, 0].drop_vars(["lat", "lon"]) for da in trio("tas")))
    text = qdm_ext.describe(qdm_ext.HourlyDisaggregation.train(hourly_cycle()).adjust(daily))
    assert 0 < text.index("ECDFm") < text.index("disaggregated")
    with pytest.raises(ValueError, match="no attribute qdm_ext_record"):
        qdm_ext.describe(trio("tas")[0])


@pytest.mark.parametrize(("in_memory", "output"), [(2**28, "out.nc"), (0, "out.nc"), (0, "out.zarr")])
def test_the_command_adds_its_files_and_counts_at_any_size(in_memory, output, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("qdm_ext.cli.execution._IN_MEMORY_BYTES", in_memory)
    expected = run("ECDFm", *save(*trio("pr")))
    cli(f"run -m ECDFm {FILES} -o {output}")
    found = xr.load_dataset(output)
    shares = re.search(r"share of values.*%", expected.history)[0]
    assert found.pr.history.count(shares) == found.history.count(shares) == 1
    assert record_of(found) == record_of(found.pr) and record_of(found)["inputs"]["hist"]["files"] == ["hist.nc"]
    cli(f"describe {output}")
    assert capsys.readouterr().out.strip() == qdm_ext.describe(expected.rename("pr"))
    assert "ref.nc" in refused("describe ref.nc", capsys)


@pytest.mark.parametrize("method", METHODS)
def test_the_steps_can_be_sent_to_another_process(method):
    cls = CLASSES[method]
    assert pickle.loads(pickle.dumps(cls.adjust)) is cls.adjust and pickle.loads(pickle.dumps(cls.train)) == cls.train


def test_the_citation_has_this_version():
    text = (Path(__file__).parents[2] / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\nversion: {qdm_ext.__version__}\n" in text
