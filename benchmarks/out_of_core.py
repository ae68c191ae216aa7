"""The command line on 8 GB of observations, on two workers of 1.5 GB each. It makes its data, and removes them.

Usage: python benchmarks/out_of_core.py [folder for the data] [gigabytes] [Zarr or NetCDF]
"""

import contextlib
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as dsk
import numpy as np
import psutil
import xarray as xr

import qdm_ext
from harness import announce, daily, row

COLUMNS, DAYS = 600, 10_950


def observations(rows, chunks):
    """Make lazy temperatures in °C, which are noise and so hardly compress."""
    like = daily("tas", (1, 1), 0)
    noise = dsk.random.default_rng(0).standard_normal((DAYS, rows, COLUMNS), dtype="f4", chunks=chunks)
    coords = {"time": like.time, "lat": np.linspace(40, 50, rows), "lon": np.linspace(0, 10, COLUMNS)}
    return xr.DataArray(2 * noise + (like.values - 275), coords, like.dims, "tas", {"units": "degC"})


def write_zarr(folder, rows):
    """Write a store that is chunked in space, uncompressed so that all its bytes are on disk."""
    observations(rows, (-1, 8, 100)).to_dataset().to_zarr(folder / "obs.zarr", encoding={"tas": {"compressors": None}})
    return folder / "obs.zarr"


def write_yearly(folder, rows):
    """Write one NetCDF file per year, stored one day per chunk as model archives are."""
    for year, da in observations(rows, (365, -1, -1)).groupby("time.year"):
        da.compute().to_netcdf(
            folder / f"obs_{year}.nc", unlimited_dims=["time"], encoding={"tas": {"chunksizes": (1, rows, COLUMNS)}}
        )
    return folder / "obs_*.nc"


def watched(command):
    """Run a command. Give its time, the peak memory of its largest process, and that of all together."""
    start, largest, together = time.perf_counter(), 0, 0
    with subprocess.Popen(command) as process:
        parent = psutil.Process(process.pid)
        time.sleep(0.5)  # Until the command has replaced its copy of this process.
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                sizes = [p.memory_info().rss for p in (parent, *parent.children(recursive=True))]
                largest, together = max(largest, *sizes), max(together, sum(sizes))
            time.sleep(0.1)
    if process.returncode:
        raise SystemExit(f"The command failed: {command}")
    return time.perf_counter() - start, largest / 1e9, together / 1e9


def run(method, folder, obs):
    """Adjust through the command line, and check sampled cells against the in-memory result."""
    out, model = folder / "out.zarr", [folder / f"{role}.nc" for role in ("hist", "sim")]
    files = ["--ref", obs, "--hist", model[0], "--sim", model[1], "-o", out]
    cluster = ["--workers", "2", "--memory-limit", "1.5GB"]
    figures = watched([sys.executable, "-m", "qdm_ext", "run", "-m", method, "--group", "time.month", *files, *cluster])
    with xr.open_zarr(out) as found:
        rng = np.random.default_rng(0)
        cells = {
            dim: np.unique([0, found.sizes[dim] - 1, *rng.integers(found.sizes[dim], size=3)]) for dim in ("lat", "lon")
        }
        ref = xr.concat(
            [xr.open_dataset(path).tas.isel(cells).load() for path in sorted(folder.glob(obs.name))], "time"
        )
        expected = qdm_ext.adjust(method, ref, *map(xr.load_dataarray, model), group="time.month")
        np.testing.assert_array_equal(found.tas.isel(cells), expected)
    shutil.rmtree(out)
    return figures


def main(parent=None, gigabytes=8.2, only=""):
    """Run every case at a tenth of the size and at full size."""
    announce("dask", "zarr")
    for method in ("QuantileDeltaChange", "ECDFm"):  # Compiles the kernels, which the workers then find cached.
        qdm_ext.adjust(method, *(daily("tas", (9 - 6 * (k > 0), 9), k, 2).chunk() for k in range(3))).compute()
    rows = 10 * int(np.ceil(float(gigabytes) * 1e9 / (4 * DAYS * COLUMNS) / 10))
    size = 4 * DAYS * COLUMNS * rows
    if shutil.disk_usage(parent or tempfile.gettempdir()).free < 3.5 * size:  # Input, rearranged copy and output.
        raise SystemExit(f"This needs {3.5 * size / 1e9:.0f} GB of free disk. Name another folder, or a smaller size.")
    print(
        f"{rows * COLUMNS:,} cells, {size / 1e9:.1f} GB; ratios are to a tenth of the cells; sampled cells are checked"
    )
    row("method", "observations", "seconds", "largest process (GB)", "all processes (GB)", "time ratio", "memory ratio")
    for layout, write in (("Zarr, chunked in space", write_zarr), ("yearly NetCDF", write_yearly)):
        if only not in layout:
            continue
        found = {"QuantileDeltaChange": [], "ECDFm": []}
        for count in (rows // 10, rows):
            with tempfile.TemporaryDirectory(dir=parent) as name:
                folder = Path(name)
                for role, label in ((1, "hist"), (2, "sim")):
                    daily("tas", (20, 30), role).to_netcdf(folder / f"{label}.nc")
                obs = write(folder, count)
                for method, figures in found.items():
                    figures.append(run(method, folder, obs))
        for method, (small, large) in found.items():
            row(method, layout, *large, large[0] / small[0], large[1] / small[1])


if __name__ == "__main__":
    main(*sys.argv[1:])
