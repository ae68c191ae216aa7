import json
import os
import shlex
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qdm_ext
from cases import field, trio
from commands import FILES, cli, out, refused, save
from qdm_ext.cli import execution
from qdm_ext.cli.app import execute
from qdm_ext.engine.spooling import Scratch

NAMING = {
    "CMIP6": lambda m, e, r: {"source_id": m, "experiment_id": e, "variant_label": f"r{r}i1p1"},
    "CMIP5": lambda m, e, r: {
        "model_id": m,
        "experiment_id": e,
        "realization": r,
        "initialization_method": 1,
        "physics_version": 1,
    },
    "CORDEX": lambda m, e, r: {
        "model_id": "RCA4",
        "driving_model_id": m,
        "driving_experiment_name": e,
        "driving_model_ensemble_member": f"r{r}i1p1",
    },
}
RUN = "run -m ECDFm --ref obs.nc --train-period 1981:1986 --no-audit"
ALL = f"{RUN} --hist 'runs/*.nc' --sim 'runs/*.nc' -o 'out/{{source_id}}_{{experiment_id}}.nc'"


def write_run(model, experiment, first, years, member=1, naming="CMIP6", **attrs):
    calendar, seed = "360_day" if model == "B" else "noleap", sum(map(ord, model + experiment)) + first + member
    ds = field("tas", first, years, seed, calendar, bias=seed % 5).to_dataset()
    Path("runs").mkdir(exist_ok=True)
    path = f"runs/tas_{model}_{experiment}_r{member}_{first}-{first + years - 1}.nc"
    ds.assign_attrs(NAMING[naming](model, experiment, member) | attrs).to_netcdf(path)
    return path


def write_archive(naming="CMIP6"):
    field("tas").to_netcdf("obs.nc")
    for model in "AB":
        write_run(model, "historical", 1981, 4, naming=naming)  # The training years reach into the scenarios.
        for experiment in ("low", "high"):
            write_run(model, experiment, 1985, 2, naming=naming), write_run(model, experiment, 1987, 2, naming=naming)


@pytest.mark.parametrize("naming", NAMING)
def test_each_run_equals_that_run_alone(naming, capsys):
    write_archive(naming)
    cli(ALL.replace("{source_id}", "{driving_source_id}") if naming == "CORDEX" else ALL)
    assert sorted(os.listdir("out")) == ["A_high.nc", "A_low.nc", "B_high.nc", "B_low.nc"]
    assert not capsys.readouterr().err
    for model, experiment in (("A", "low"), ("B", "high")):
        own = f"'runs/*{model}_historical*' 'runs/*{model}_{experiment}*'"
        cli(f"{RUN} --hist {own} --sim {own} --overwrite -o alone.nc")
        found, alone = (xr.load_dataset(path) for path in (f"out/{model}_{experiment}.nc", "alone.nc"))
        xr.testing.assert_equal(found, alone)
        files = (sorted(json.loads(ds.qdm_ext_record)["inputs"]["sim"]["files"]) for ds in (found, alone))
        assert next(files) == next(files) and found.time.dt.year[0] == 1981


def test_large_observations_are_rearranged_once(monkeypatch):
    write_archive()
    field("tas", lat=np.linspace(45, 46, 6), lon=np.linspace(-2, 1, 8)).to_netcdf(
        "obs.nc", encoding={"tas": {"chunksizes": (1, 6, 8)}}
    )
    cli(ALL.replace("out/", "small/"))
    turned, rechunked = [], Scratch.rechunked
    monkeypatch.setattr(execution, "_IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(
        Scratch, "rechunked", lambda own, *args: turned.append(own._waiting is None) or rechunked(own, *args)
    )
    with dask.config.set({"array.chunk-size": "1MB"}):
        cli(ALL)
    assert turned == [False, True]  # In the dry run, which reads nothing, and then for all runs.
    for name in os.listdir("out"):
        np.testing.assert_array_equal(out(f"out/{name}"), out(f"small/{name}"))


def test_a_failed_run_leaves_the_others_and_is_resumed(capsys):
    write_archive()
    damaged = Path("runs/tas_A_low_r1_1987-1988.nc")
    damaged.write_bytes(damaged.read_bytes()[:500])
    assert execute(shlex.split(ALL)) == 1
    first, last = capsys.readouterr().err.splitlines()
    assert "out/A_low.nc" in first and damaged.name in first and "1 of 4 runs failed" in last
    assert sorted(os.listdir("out")) == ["A_high.nc", "B_high.nc", "B_low.nc"]
    written = Path("out/B_low.nc").stat().st_mtime_ns
    write_run("A", "low", 1987, 2)
    cli(f"{ALL} --skip-existing")
    assert len(os.listdir("out")) == 4 and Path("out/B_low.nc").stat().st_mtime_ns == written


def test_members_need_names_of_their_own_and_find_their_parent(capsys):
    write_archive()
    write_run("A", "low", 1985, 4, member=7, parent_variant_label="r1i1p1")
    assert "Add {variant_label} to -o" in refused(ALL, capsys) and not Path("out").exists()
    assert "Did you mean 'source_id'" in refused(ALL.replace("source_id", "sourceid"), capsys)
    cli(ALL.replace("}.nc", "}/{variant_label}.nc"))
    assert np.unique(out("out/A_low/r7i1p1.nc").time.dt.year).tolist() == list(range(1981, 1989))


@pytest.mark.parametrize(
    ("second", "said"),
    [
        (("C", "low", 1989, 2), "two models"),
        (("A", "high", 1985, 2), "two scenarios"),
        (("A", "low", 1985, 2, 2), "two members"),
    ],
)
@pytest.mark.parametrize("flag", ["", "--keep-first"])
def test_two_runs_are_not_one_series(second, said, flag, capsys):
    save(*trio("tas"))
    files = f"{write_run('A', 'low', 1985, 2)} {write_run(*second)}"
    assert said in refused(f"run -m ECDFm --ref ref.nc --hist hist.nc --sim {files} {flag} -o out.nc", capsys)


def test_runs_outside_the_period_and_a_branching_scenario_are_no_mixture():
    write_archive()
    branch = write_run("A", "over", 1989, 2, parent_experiment_id="high")
    cli(f"run -m ECDFm --ref obs.nc --hist 'runs/*A_*' --train-period 1981:1984 --sim {branch} 'runs/*A_hig*' -o o.nc")
    assert out("o.nc").sizes["time"] == 6 * 365


@pytest.mark.parametrize(
    ("periods", "warns"),
    [
        (["2071-01:2072-12", "2073-01:2076-12"], False),
        (["2071-01:2072-12", "2074-01:2076-12"], True),
        (["2071-01:2072-12", "2073-01:2073-05", "2073-07:2076-12"], True),
        (["2071-06:2071-08", "2072-06:2072-08", "2073-06:2073-08"], False),
        (["2071-06:2071-08", "2072-06:2072-08", "2074-06:2074-08"], True),
    ],
)
def test_a_hole_between_files_warns(periods, warns, capsys):
    sim = save(*trio("tas"))[2]
    for k, period in enumerate(periods):
        sim.sel(time=slice(*period.split(":"))).to_netcdf(f"part{k}.nc")
    cli("run -m QuantileMatching --ref ref.nc --hist hist.nc --sim 'part*.nc' -o out.nc")
    assert ("--sim has no file for the time between" in capsys.readouterr().err) == warns


def test_compare_writes_its_table_or_a_report_that_opens_with_the_methods(capsys):
    ref, hist, _ = save(*trio("tas"))
    line = f"compare -m ECDFm,CDFt {FILES} --resamples 0 -o"
    cli(f"{line} scores.csv")
    expected = qdm_ext.compare(ref, hist, methods=["ECDFm", "CDFt"], resamples=0).table("auto")
    table = pd.read_csv("scores.csv", index_col=0)
    np.testing.assert_allclose(table[expected.columns], expected)
    assert set(table["units"]) == {"degC"}
    cli(f"{line} report.html")
    opening = Path("report.html").read_text(encoding="utf-8").partition("<table")[0]
    assert "cross-validation" in opening and "Michelangeli" in opening.partition("References")[2]
    assert ".html or .csv" in refused(f"{line} scores.xlsx", capsys)


def test_help_is_short_and_a_method_adds_its_options(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    cli("run --help")
    short = capsys.readouterr().out
    assert len(short.splitlines()) <= 72 and "--day-first" in short and "--shift" not in short
    for line in ("run --method CDFt --help", "run --help -m pr=CDFt", "run --method=CDFt -h"):
        cli(line)
        text = capsys.readouterr().out
        assert "--shift" in text and "--transfun" not in text
