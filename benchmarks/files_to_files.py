"""The command from yearly NetCDF files to one file, beside an xsdba script and a plain copy, on two cores.

The goals: 22 times faster than xsdba, in 0.35 of the copy's time; reading the output at most 3 times slower than a file
chunked by day; a job on stations within 1.5 s of the import; six runs in one command in 0.6 of the time of six
commands, and in the memory of one; and analogues in 3 times the time of interpolating and mapping.

Usage: python benchmarks/files_to_files.py [speed] [reading] [stations] [ensemble] [downscaling]
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

import qdm_ext
from harness import announce, daily, pin, row, watched, write_yearly

BY_XSDBA = """
import xarray as xr, xsdba
ref = xr.open_mfdataset("obs_*.nc").tas.load()
hist, sim = (xr.load_dataarray(f"{n}.nc").interp(lat=ref.lat, lon=ref.lon).astype("f4") for n in ("hist", "sim"))
scen = xsdba.QuantileDeltaMapping.train(ref, hist, group="time.month", nquantiles=100).adjust(sim)
scen.to_dataset(name="tas").to_netcdf("xsdba.nc", encoding={"tas": {"zlib": True, "complevel": 1, "shuffle": True}})
"""
# Left to choose the chunks, netCDF4 repacks large ones for every day that it is given, which would flatter us.
BY_XARRAY = """
import xarray as xr
by_day = dict(zlib=True, complevel=1, shuffle=True, chunksizes=(1, 128, 128))
xr.open_mfdataset("obs_*.nc", chunks={chunks}).to_netcdf("copy.nc", encoding=dict(tas=by_day))
"""
RUN = "run -m ECDFm --group time.month --ref obs_*.nc --hist hist.nc --sim sim.nc --overwrite -o"


def ours(folder, output, *more):
    """Give the time and memory of the command."""
    return watched([sys.executable, "-m", "qdm_ext", *RUN.split(), output, *more], folder)[:2]


def script(folder, text):
    """Give the time and memory of a script."""
    return watched([sys.executable, "-c", text], folder)[:2]


def prepare(folder, shape, years):
    """Write observations a day per chunk, as archives have them, and a coarse model."""
    write_yearly(folder, shape, years, zlib=True, complevel=1, shuffle=True)
    for role, name in ((1, "hist"), (2, "sim")):
        daily("tas", (12, 12), role, years).to_netcdf(folder / f"{name}.nc")


def check(folder):
    """Compare a corner of the output with the library's result in memory."""
    cells = {"lat": slice(5), "lon": slice(-5, None)}
    ref = xr.concat([xr.open_dataarray(path).isel(cells).load() for path in sorted(folder.glob("obs_*"))], "time")
    model = (xr.load_dataarray(folder / f"{name}.nc") for name in ("hist", "sim"))
    with xr.open_dataset(folder / "out.nc") as found:
        np.testing.assert_array_equal(found.tas.isel(cells), qdm_ext.adjust("ECDFm", ref, *model, group="time.month"))


def speed(folder):
    """Time 30 years of 128 x 128 cells. Ours runs before and after the peers, and the better time counts."""
    prepare(folder, (128, 128), 30)
    found = {name: [ours(folder, name)] for name in ("out.nc", "out.zarr")}
    peer = script(folder, BY_XSDBA)
    copy, tuned = (script(folder, BY_XARRAY.format(chunks=chunks)) for chunks in (None, {"time": 365}))
    best = {name: min(*runs, ours(folder, name), ours(folder, name)) for name, runs in found.items()}
    check(folder)
    row("from 30 yearly files", "seconds", "memory (GB)", "times faster than xsdba", "share of the copy's time")
    cases = {"xsdba script": peer, "xarray copying the observations": copy, "the same, a year at a time": tuned}
    for label, (taken, memory) in (cases | {f"`qdm-ext run -o {name}`": run for name, run in best.items()}).items():
        row(label, taken, memory, peer[0] / taken, taken / copy[0])


def ensemble(folder):
    """Time three models with two scenarios each: in one command, and in six."""
    prepare(folder, (128, 128), 30)
    (folder / "runs").mkdir()
    for k, model in enumerate("ABC"):
        for role, experiment in ((1, "historical"), (2, "ssp245"), (2, "ssp585")):
            ds = daily("tas", (12 + k, 12), role).roll(time=365 * int(experiment[-3:] == "585")).to_dataset()
            names = {"source_id": model, "experiment_id": experiment, "variant_label": "r1i1p1f1"}
            ds.assign_attrs(names).to_netcdf(folder / f"runs/{model}_{experiment}.nc")

    def run(hist, sim, output):
        words = f"run -m ECDFm --group time.month --ref obs_*.nc --hist {hist} --sim {sim} --overwrite -o {output}"
        return watched([sys.executable, "-m", "qdm_ext", *words.split()], folder)[:2]

    def together():
        return run("runs/*_historical.nc", "runs/*_ssp*.nc", "out/{source_id}_{experiment_id}.nc")

    first, runs = together(), [(model, f"{model}_{own}.nc") for model in "ABC" for own in ("ssp245", "ssp585")]
    alone = np.array([run(f"runs/{model}_historical.nc", f"runs/{name}", name) for model, name in runs])
    taken, memory = min(first, together())
    for _, name in runs:
        xr.testing.assert_equal(*(xr.load_dataarray(own / name) for own in (folder, folder / "out")))
    row("six runs", "seconds", "memory (GB)", "share of the time", "of the memory")
    row("in six commands", alone[:, 0].sum(), alone[:, 1].max(), 1, 1)
    row("in one", taken, memory, taken / alone[:, 0].sum(), memory / alone[:, 1].max())


def downscaling(folder):
    """Time the routes to a fine grid, in turn."""
    prepare(folder, (128, 128), 30)
    routes = {"interpolate and map": [], **{f"`--downscale {m}`": ["--downscale", m] for m in ("bcsd", "analogues")}}
    found = np.min([[ours(folder, "out.nc", *more) for more in routes.values()] for _ in range(3)], axis=0)
    row("route", "seconds", "memory (GB)", "time ratio")
    for label, (taken, memory) in zip(routes, found, strict=True):
        row(label, taken, memory, taken / found[0, 0])


def map_by_map(path):
    """Time reading every map in turn."""
    start = time.perf_counter()
    with netCDF4.Dataset(path) as file:
        for step in range(len(file["tas"])):
            file["tas"][step]
    return time.perf_counter() - start


def year_means(path):
    """Time CDO."""
    start = time.perf_counter()
    subprocess.run(["cdo", "-s", "yearmean", path, path.with_name("means.nc")], check=True)
    return time.perf_counter() - start


def reading(folder):
    """Time tools that read map after map, on our output and on a copy of it that netCDF4 has chunked by day."""
    row("output", "reader", "chunked by day (s)", "ours (s)", "ratio")
    for shape, years in (((128, 128), 5), ((300, 600), 2)):
        (own := folder / str(shape[0])).mkdir()
        prepare(own, shape, years)
        ours(own, "out.nc")
        by_day = {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": (1, *shape)}
        xr.load_dataset(own / "out.nc").to_netcdf(own / "day.nc", encoding={"tas": by_day})
        for label, reader in [
            ("map by map", map_by_map),
            *[("`cdo yearmean`", year_means)] * bool(shutil.which("cdo")),
        ]:
            theirs, found = reader(own / "day.nc"), reader(own / "out.nc")
            row(f"{shape[1]} × {shape[0]} cells, {years} years", label, theirs, found, found / theirs)


def stations(folder):
    """Time a small job beside the import that it cannot do without."""
    for name, role, years in (("obs_0", 0, 30), ("hist", 1, 30), ("sim", 1, 151)):
        da = daily("tas", (3, 1), role, years).isel(lon=0, drop=True).rename(lat="station")
        da.assign_coords(station=list("abc")).to_netcdf(folder / f"{name}.nc")
    runs = [(script(folder, "import xsdba")[0], ours(folder, "out.nc")[0]) for _ in range(5)]
    alone, whole = np.min(runs, axis=0).tolist()
    row("three stations, 151 years", "`import xsdba` (s)", "the command (s)", "more (s)")
    row("`ECDFm`, monthly", alone, whole, whole - alone)


if __name__ == "__main__":
    pin(2)
    announce("xsdba", "xarray", "netCDF4", "h5py")
    for part in (
        stations,
        reading,
        speed,
        ensemble,
        downscaling,
    ):  # The first also compiles the kernels, if they are not cached.
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            with tempfile.TemporaryDirectory() as name:
                part(Path(name))
