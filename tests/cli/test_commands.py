import itertools
import os
import pty
import re
import select
import shlex
import signal
import subprocess
import sys
import time
from html.parser import HTMLParser
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import LocalCluster
from scipy import stats

import forms
import qdm_ext
from cases import DELTAS, METHODS, field, humidity, needs, rescaled, run, stations, trio
from commands import FILES, cli, errors_of, out, save, started
from qdm_ext.cli.app import execute
from qdm_ext.io.reading import read_chunks

pytestmark = pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|Zarr (V3|format 3)|Using DQM)")
COMMAND = [str(Path(sys.executable).with_name("qdm-ext"))]


def flags(method, like, **given):
    chosen = needs(method, like) | given
    return f"--method {method} " + " ".join(f"--{name} {value}" for name, value in chosen.items())


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_the_demo_writes_files_and_a_figure():
    cli("demo")
    obs, scen = (xr.load_dataset(f"qdm-ext-demo-{name}.nc") for name in ("observations", "projection"))
    assert Path("qdm-ext-demo.png").read_bytes().startswith(b"\x89PNG") and scen.time.dt.year[0] == 2081
    assert 1 < scen.tas.mean() - obs.tas.mean() < 5 and scen.pr.min() == 0


@pytest.mark.parametrize("method", METHODS)
def test_files_as_they_come(method):
    ref, hist, sim = trio("pr")
    folder = Path("données été")
    folder.mkdir()
    ref.rename("rr").to_netcdf(folder / "obs [v2].nc", format="NETCDF3_CLASSIC")
    for name, da in (("b.nc", hist[:1000]), ("a.nc", rescaled(hist[1000:], "kg m-2 s-1", 1 / 86_400)[:, ::-1])):
        da.to_netcdf(folder / f"model {name}")
    sim[:900].to_dataset().to_zarr(folder / "model d.zarr", zarr_format=2)
    sim[900:].to_dataset().to_zarr(folder / "model c.zarr", zarr_format=None)  # 3, with a recent zarr.
    inputs = f"--ref '{folder}/obs [v2].nc' --ref-var rr --var pr"
    inputs += f" --hist '{folder}/model a.nc' '{folder}/model b.nc' --sim '{folder}/model *'"
    cli(
        f"run {flags(method, ref, group='time.month')} {inputs} --train-period 1981:1985"
        f" --sim-period 2072:2076-06 -o 'à b.zarr'"
    )
    expected = run(method, ref[:1825], hist[:1825], sim.sel(time=slice("2072", "2076-06")), group="time.month")
    np.testing.assert_allclose(out("à b.zarr"), expected, rtol=1e-6)


@pytest.mark.parametrize(("form", "method"), list(zip(forms.SAME, itertools.cycle(METHODS))))
def test_every_form(form, method):
    ref, *_ = save(*forms.SAME[form](*trio("pr")))
    cli(f"run {flags(method, ref)} {FILES} -o out.nc")
    np.testing.assert_allclose(forms.plainly(out()), run(method, *trio("pr")), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "suffix"), list(zip([*METHODS, "DetrendedQuantileMapping", "LOCI"], itertools.cycle(["nc", "zarr"])))
)
def test_train_then_adjust_is_run(method, suffix):
    ref, hist, sim = save(*trio("tas"))
    own = {"thresh": "270 K"} if method == "LOCI" else {}
    delta = method in DELTAS
    other, target = ("--sim sim.nc", "--ref ref.nc") if delta else ("--ref ref.nc", "--sim sim.nc")
    cli(
        f"train {flags(method, ref, group='time.season')} --hist hist.nc {other} -o t.{suffix}"
        + " --thresh '270 K'" * bool(own)
    )
    cli(f"adjust t.{suffix} {target} -o out.nc")
    np.testing.assert_array_equal(out(), run(method, ref, hist, sim, group="time.season", **own))


@pytest.mark.parametrize(
    ("method", "words", "options"),
    [
        ("QuantileDeltaChange", "--max-factor none --preserve-mean-change --time-axis=future --interp cubic --seed 4",
         {"max_factor": None, "preserve_mean_change": True, "time_axis": "future", "interp": "cubic", "seed": 4}),
        ("ECDFm", "--kind + --nquantiles 0.1,0.5,0.9 --wet-day '0.5 mm/d' --group time.dayofyear --window 31",
         {"kind": "+", "nquantiles": [0.1, 0.5, 0.9], "wet_day": "0.5 mm/d", "group": "time.dayofyear", "window": 31}),
        ("CDFt", "--no-shift --wet-day false --add-dims lon", {"shift": False, "wet_day": False, "add_dims": ["lon"]}),
        ("ParametricQuantileMapping", "--dist expon --mapping cdft --sim-dist 'gamma(1.5, scale=4)'",
         {"dist": "expon", "mapping": "cdft", "sim_dist": stats.gamma(1.5, scale=4)}),
        ("PTF", "--transfun power.x0 --cost MAE --qstep none --start c=1,x0=-1"
         " --bounds c=0:0.9 --bounds x0=:-0.5 --maxiter 900",
         {"transfun": "power.x0", "cost": "MAE", "qstep": None, "start": {"c": 1, "x0": -1},
          "bounds": {"c": (0, 0.9), "x0": (None, -0.5)}, "maxiter": 900}),
        ("PTF", "--transfun own_functions:line --start b=1", {"transfun": lambda x, b: b * x, "start": {"b": 1}}),
        ("EmpiricalQuantileMapping", "--nquantiles 9 --interp linear --max-tail-factor 2",
         {"nquantiles": 9, "interp": "linear", "max_tail_factor": 2}),
    ],
)  # fmt: skip
def test_method_options_are_reachable(method, words, options, monkeypatch):
    Path("own_functions.py").write_text("def line(x, b): return b * x")
    monkeypatch.syspath_prepend(Path.cwd())
    arrays = save(*trio("pr"))
    cli(f"run -m {method} {words} {FILES} -o out.nc")
    np.testing.assert_array_equal(out(), run(method, *arrays, **options))


@pytest.mark.parametrize("in_memory", [2**28, 0])
def test_the_output_is_a_good_file(in_memory, monkeypatch):
    monkeypatch.setattr("qdm_ext.cli.execution._IN_MEMORY_BYTES", in_memory)
    ref, hist, sim = trio("tas", calendar="standard")
    ref = rescaled(ref, "degC", offset=-273.15).assign_coords(
        crs=xr.DataArray(0, attrs={"grid_mapping_name": "latitude_longitude"})
    )
    ref.encoding["grid_mapping"] = "crs"
    sim = sim.assign_attrs(long_name="Warmth", cell_methods="time: mean", valid_range=[260.0, 310.0])
    sim.encoding = {"dtype": "i2", "scale_factor": 0.002, "add_offset": 280.0, "_FillValue": -32768}
    save(ref, hist)
    sim.to_dataset().assign_attrs(source_id="Model-1", tracking_id="x").to_netcdf("sim.nc")
    line = f"run -m ECDFm {FILES} --valid-min -2 --valid-max '290 K' -o out.nc"
    monkeypatch.setattr(sys, "argv", ["qdm-ext", *shlex.split(line)])
    cli(line)
    ds = xr.load_dataset("out.nc")
    np.testing.assert_allclose(ds.tas, qdm_ext.adjust("ECDFm", ref, hist, out("sim.nc")).clip(-2, 16.85))
    assert ds.tas.encoding["zlib"] and "scale_factor" not in ds.tas.encoding and "valid_range" not in ds.tas.attrs
    assert (ds.tas.units, ds.tas.long_name, ds.tas.cell_methods, ds.tas.grid_mapping) == (
        "degC",
        "Warmth",
        "time: mean",
        "crs",
    )
    assert ds.source_id == "Model-1" and "tracking_id" not in ds.attrs and np.array_equal(ds.time, sim.time)
    assert f"qdm-ext {line}" in ds.history and f"qdm-ext {qdm_ext.__version__}, xsdba" in ds.history


def test_station_files_and_years_past_2262():
    ref, hist = (stations(field("tas", seed=k, calendar="standard")) for k in (1, 2))
    sim = stations(field("tas", 2259, seed=3, calendar="standard"))

    def as_archived(da):
        return da.drop_vars("station").to_dataset().assign(name=("station", da.station.values.astype("S1")))

    as_archived(ref).to_netcdf("ref.nc")
    as_archived(hist[:, ::-1]).to_netcdf("hist.nc")
    as_archived(sim[:700]).to_netcdf("sim1.nc")
    as_archived(sim[700:, ::-1]).to_netcdf("sim2.nc")
    cli("run -m ECDFm --ref ref.nc --hist hist.nc --sim sim2.nc sim1.nc -o out.nc")
    with pytest.warns(xr.SerializationWarning):
        np.testing.assert_array_equal(out(), run("ECDFm", ref, hist, sim))


def test_warnings_are_one_line_each(capsys):
    ref, hist, sim = trio("tas")
    ref.values[3:, 0, 0] = np.nan
    save(ref, hist, sim)
    cli(f"run -m ECDFm {FILES} --train-period 1971:1986 -o out.nc")
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 3 and "only a part of --train-period" in lines[0] and "1 have fewer than 5" in lines[2]


MISTAKES = {
    f"run -m ECDF {FILES} -o out.nc": "Did you mean 'ECDFm'",
    f"run -m ECDFm {FILES}": "--output",
    "run -m ECDFm --ref ref.nc -o out.nc": "Missing option --hist",
    f"run -m ECDFm {FILES} --intrep linear -o out.nc": "Did you mean '--interp'",
    f"run -m ECDFm {FILES} --interp spline -o out.nc": "'nearest', 'linear', 'cubic'",
    f"run -m ECDFm {FILES} --nquantiles 200000 -o out.nc": "100,000",
    f"run -m ECDFm {FILES} --var pr -o out.nc": "no variable 'pr'. It has: tas",
    f"run -m ECDFm {FILES} 'absent*.nc' -o out.nc": "no file matches",
    f"run -m ECDFm {FILES} short.nc -o out.nc": "cut short",
    f"run -m ECDFm {FILES} copy.nc -o out.nc": "--keep-first",
    f"run -m ECDFm {FILES} moved.nc -o out.nc": "different grids",
    f"run -m ECDFm {FILES} --sim-period 1900:1910 -o out.nc": "covers 2071 to 2076",
    f"run -m ECDFm {FILES} --sim-period 2071-2076 -o out.nc": "FIRST:LAST",
    f"run -m ECDFm {FILES} --valid-min 5 --valid-max 1 -o out.nc": "lower one first",
    f"run -m ECDFm {FILES} --workers 0 -o out.nc": "--workers",
    f"run -m ECDFm {FILES} --memory-limit lots -o out.nc": "such as 2GB",
    f"run -m ECDFm {FILES} -o copy.nc": "--overwrite",
    f"run -m ECDFm {FILES} -o ./ref.nc --overwrite": "would overwrite the input",
    f"run -m ECDFm {FILES} -o link.nc --overwrite": "would overwrite the input",
    f"run -m ECDFm {FILES} -o thesis.zarr --overwrite": "not a Zarr store",
    f"run -m ECDFm {FILES} -o nowhere/out.nc": "does not exist",
    "train -m QuantileDeltaChange --ref ref.nc --hist hist.nc -o out.nc": "Missing option --sim",
    "adjust --trained ref.nc --sim sim.nc -o out.nc": "not a trained adjustment",
    "hourly --ref ref.nc --daily sim.nc -o out.nc": "must be sub-daily",
    "compare --ref ref.nc --hist sim.nc": "share 0 years",
    f"run -m ECDFm {FILES} --output-period 1900:1910 -o out.nc": "covers 2071 to 2076",
    f"run -m ECDFm {FILES} --var tas --var pr -o out.nc": "no file has the variable 'pr'",
    f"run -m pr=ECDFm {FILES} --var tas -o out.nc": "--method names the variable pr",
    "train -m ECDFm --ref ref.nc --hist hist.nc --var tas --var pr -o out.nc": "takes one variable",
    f"run -m ecdfm {FILES} -o out.nc": "Did you mean 'ECDFm'",
    "run -m ECDFm --obs ref.nc --hist hist.nc --sim sim.nc -o out.nc": "Did you mean '--ref'",
    f"run -m ECDFm {FILES} -o out.grib": "cannot be written as .grib",
    f"run -m ECDFm {FILES} -o out.csv": "A table has a column per station",
    f"run -m ECDFm {FILES} --ref-units mm -o out.nc": "`ref` is ref.nc",
    "rnu": "rnu",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_is_one_line_and_harms_nothing(line, capsys):
    _, hist, sim = save(*trio("tas"))
    rescaled(sim, "K", offset=1).to_netcdf("copy.nc")
    hist.assign_coords(lon=hist.lon + 0.3).to_netcdf("moved.nc")
    Path("short.nc").write_bytes(Path("sim.nc").read_bytes()[:-999])
    Path("link.nc").hardlink_to("ref.nc")
    Path("thesis.zarr/chapter").mkdir(parents=True)
    before = snapshot()
    assert execute(shlex.split(line)) != 0
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 1 and MISTAKES[line] in lines[0] and "QDM_EXT_DEBUG" not in lines[0]
    assert snapshot() == before


@pytest.mark.parametrize("command", ["", "demo", "run", "train", "adjust", "compare", "hourly"])
def test_help_has_an_example(command, capsys):
    cli(f"{command} --help")
    assert f"qdm-ext {command}" in capsys.readouterr().out.partition("Example:")[2]


@pytest.mark.parametrize("target", ["out.nc", "out.zarr"])
def test_overwriting_replaces_the_whole_output(target):
    arrays = save(*trio("tas"))
    cli(f"run -m CDFt {FILES} -o {target}")
    cli(f"run -m ECDFm {FILES} -o {target} --overwrite")
    np.testing.assert_array_equal(out(target), run("ECDFm", *arrays))
    assert sorted(os.listdir()) == ["hist.nc", target, "ref.nc", "sim.nc"]


@pytest.mark.parametrize(
    ("blow", "target"),
    [(signal.SIGINT, "out.zarr"), (signal.SIGTERM, "out.nc"), (signal.SIGHUP, "out.nc"), (signal.SIGKILL, "out.zarr")],
)
def test_an_interrupted_run_leaves_the_earlier_output(blow, target):
    save(*trio("tas"))
    cli(f"run -m CDFt {FILES} -o {target}")
    before = snapshot()
    process = started(f"run -m ECDFm {FILES} -o {target} --overwrite", held=True)
    while not Path("held").exists() and process.is_alive():
        time.sleep(0.05)
    os.kill(process.pid, blow)
    errors = errors_of(process)
    Path("held").unlink()
    after = {path: data for path, data in snapshot().items() if blow != signal.SIGKILL or ".partial" not in str(path)}
    assert process.exitcode != 0 and after == before
    assert errors == ("" if blow == signal.SIGKILL else "qdm-ext: error: Interrupted. The output was not written.\n")


@pytest.mark.parametrize(("target", "room"), [("out.nc", 9_000), ("out.nc", 60_000), ("out.zarr", 30_000)])
def test_a_full_disk_leaves_the_earlier_output(target, room):
    save(*trio("tas"))
    cli(f"run -m ECDFm {FILES} -o {target}")
    before = snapshot()
    process = started(f"run -m ECDFm {FILES} -o {target} --overwrite", room=room)
    (message,) = errors_of(process).splitlines()
    assert process.exitcode == 1 and "disk space" in message and target in message
    assert snapshot() == before


def test_a_local_cluster_with_a_progress_bar():
    ref, hist, sim = save(*trio("pr"))
    for year, da in ref.groupby("time.year"):
        da.to_netcdf(f"obs_{year}.nc")
    words = shlex.split(
        "run -m ECDFm --ref 'obs_*' --hist hist.nc --sim sim.nc --workers 2 --memory-limit 1.5GB -o out.nc"
    )
    env = os.environ | {"TERM": "xterm", "DASK_ARRAY__CHUNK_SIZE": "200kB"}  # So that the years pass through disk.
    (leader, follower), shown = pty.openpty(), b""
    with subprocess.Popen([*COMMAND, *words], stderr=follower, env=env) as process:
        while process.poll() is None:
            shown += os.read(leader, 2**16) if select.select([leader], [], [], 0.1)[0] else b""
    os.close(leader), os.close(follower)
    assert process.returncode == 0 and re.search(rb"\d%", shown) and b"INFO" not in shown
    np.testing.assert_array_equal(out(), run("ECDFm", ref, hist, sim))


def test_joining_a_cluster():
    arrays = save(*trio("pr"))
    arrays[0].to_netcdf("ref.nc", encoding={"pr": {"chunksizes": (1, 2, 3)}})
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **local) as cluster:
        with dask.config.set({"array.chunk-size": "200kB"}):
            cli(f"run -m CDFt {FILES} --scheduler {cluster.scheduler_address} -o out.zarr")
        assert "shuffle-barrier" in cluster.scheduler.task_prefixes
    np.testing.assert_array_equal(out("out.zarr"), run("CDFt", *arrays))


@pytest.mark.parametrize(
    ("stored", "expected"),
    [((1, 750, 800), (13, 750, 800)), ((10_950, 10, 10), (10_950, 10, 70)), (None, (10_485, 1, 800))],
)
def test_chunks_are_multiples_of_the_stored_ones(stored, expected):
    da = xr.DataArray(np.broadcast_to(np.float32(0), (10_950, 750, 800)), dims=("time", "y", "x"))
    da.encoding = {"preferred_chunks": dict(zip(da.dims, stored, strict=True))} if stored else {}
    assert tuple(read_chunks(da, "time").values()) == expected


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href") or name.startswith("on")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_keeps_text_as_text(capsys):
    text = "<script>alert(1)</script><img src=x onerror=alert(2)> $\\frac$"
    arrays = save(*(da.assign_attrs(long_name=text, units=text) for da in trio("tas")))
    cli(f"compare --methods ECDFm,CDFt -m ParametricQuantileMapping {FILES} --group time.season -o report.html")
    expected = qdm_ext.compare(*arrays, ["ECDFm"], group="time.season").table().loc["ECDFm", "wasserstein"]
    page, printed = Page(Path("report.html").read_text(encoding="utf-8")), capsys.readouterr().out
    assert all(f"{expected:.3g}" in shown and "needs dist" in shown for shown in (page.text, printed))
    assert text in page.text and "script" not in page.tags
    assert len(page.links) == 4 and all(link.startswith("data:image/png") for link in page.links)


def test_hourly():
    mean = field("tas", years=1)
    low, high = rescaled(mean, "K", offset=-3), rescaled(mean, "degC", offset=4 - 273.15)
    hours = pd.date_range("2001", periods=365 * 8, freq="3h")
    ref = xr.DataArray(np.sin(np.arange(hours.size) * np.pi / 4), {"valid_time": hours}) + mean[0].drop_vars("time")
    ref.assign_attrs(units="K").rename("t2m").to_netcdf("era5.nc")
    xr.Dataset({"tas": mean, "tasmin": low}).to_netcdf("day.nc")
    high.to_netcdf("max.nc")
    cli("hourly --ref era5.nc --daily day.nc --daily-var tas --daily-min-var tasmin --daily-max max.nc -o out.nc")
    expected = qdm_ext.HourlyDisaggregation.train(out("era5.nc")).adjust(mean, low, high)
    xr.testing.assert_equal(out(), expected)
    assert out().name == "tas"


def test_several_variables_from_their_own_files():
    tas, pr = trio("tas"), trio("pr")
    datasets = [
        xr.Dataset({"tasmin": t, "tasmax": t.copy(data=t.values[::-1]), "pr": p}) for t, p in zip(tas, pr, strict=True)
    ]
    datasets[0].rename(pr="rr").to_netcdf("ref.nc")
    for role, ds in zip(("hist", "sim"), datasets[1:], strict=True):
        for name in ds:
            ds[name].to_netcdf(f"{role}_{name}.nc")
    cli(
        "run -m ECDFm -m pr=CDFt --var tasmin --var tasmax --var pr --ref-var tasmin --ref-var tasmax --ref-var rr"
        " --ref ref.nc --hist 'hist_*' --sim 'sim_*' --interp linear --output-period 2072:2073 -o out.nc"
    )
    expected = qdm_ext.adjust({"tasmin": "ECDFm", "tasmax": "ECDFm", "pr": "CDFt"}, *datasets, interp="linear")
    found = xr.load_dataset("out.nc")
    xr.testing.assert_equal(found, expected.sel(time=slice("2072", "2073")))
    assert (found.tasmin <= found.tasmax).all() and "sorted" in found.history


def test_limits_from_flags_and_files():
    arrays = save(*humidity())
    xr.DataArray(np.arange(80.0, 92), {"month": np.arange(1, 13)}, name="top").to_netcdf("top.nc")
    free = run("ECDFm", *arrays, valid_max=None)
    for words, most in (("", 100), ("--valid-max none", np.inf), ("--valid-max top.nc", 79 + free.time.dt.month)):
        cli(f"run -m ECDFm {FILES} {words} -o out.nc --overwrite")
        np.testing.assert_array_equal(out(), np.minimum(free, most))


@pytest.mark.parametrize("command", ["run -m ECDFm", "run -m QuantileDeltaChange", "train -m ECDFm"])
def test_failed_cells_are_counted_at_any_size(command, capsys, monkeypatch):
    monkeypatch.setattr("qdm_ext.cli.execution._IN_MEMORY_BYTES", 0)
    ref, hist, sim = trio("tas")
    hist.values[3:, :, 0] = np.nan
    save(ref, hist, sim)
    with dask.config.set({"array.chunk-size": "200kB"}):
        cli(f"{command} {FILES.removesuffix(' --sim sim.nc' * command.startswith('train'))} --group time -o out.nc")
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 1 and "2 have fewer than 5" in lines[0]
    assert sorted(os.listdir()) == ["hist.nc", "out.nc", "ref.nc", "sim.nc"]
