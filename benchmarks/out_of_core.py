"""The command line on ten times the cells: its time and peak memory. It makes its data, and removes them.

The goals: at most 11 times the time, and 1.3 times the memory.

Usage: python benchmarks/out_of_core.py [folder for the data] [gigabytes] [a word of the cases to run]
"""

import shutil
import sys
import tempfile
from pathlib import Path

import dask.array as dsk
import numpy as np
import xarray as xr

import qdm_ext
from harness import announce, daily, row, watched, write_yearly

COLUMNS = 120
BOTH = ["--var", "tas", "--var", "uas"]
CLUSTER = ["--workers", "2", "--memory-limit", "1.5GB"]


def coarse_model(folder):
    """Write 30 years of the past and of the future, on 20 x 30 cells."""
    for role, label in ((1, "hist"), (2, "sim")):
        daily("tas", (20, 30), role).to_netcdf(folder / f"{label}.nc")
    return {"hist": "hist.nc", "sim": "sim.nc"}


def in_space(folder, rows):
    """Write observations as a store that is chunked in space."""
    like = daily("tas", (1, 1), 0)
    noise = dsk.random.default_rng(0).standard_normal((like.size, rows, COLUMNS), dtype="f4", chunks=(-1, 8, 60))
    coords = {"time": like.time, "lat": np.linspace(40, 50, rows), "lon": np.linspace(0, 10, COLUMNS)}
    da = xr.DataArray(2 * noise + (like.values - 275), coords, like.dims, "tas", {"units": "degC"})
    da.to_dataset().to_zarr(folder / "obs.zarr", encoding={"tas": {"compressors": None}})
    return {"ref": "obs.zarr", **coarse_model(folder)}


def by_year(folder, rows):
    """Write observations as yearly files."""
    write_yearly(folder, (rows, COLUMNS), 30)
    return {"ref": "obs_*.nc", **coarse_model(folder)}


def long_run(folder, rows):
    """Write yearly files for 150 years. Their first 30 serve as `hist`, and the next 30 as `ref`."""
    write_yearly(folder, (rows, COLUMNS), 150)
    for year in range(1981, 2041):
        (folder / f"{'hist' if year < 2011 else 'ref'}_{year}.nc").symlink_to(folder / f"obs_{year}.nc")
    return {"ref": "ref_*.nc", "hist": "hist_*.nc", "sim": "obs_*.nc"}


def two_variables(folder, rows):
    """Write yearly files and a coarse model with a second variable."""
    files = by_year(folder, rows)
    for path in folder.glob("*.nc"):
        ds = xr.load_dataset(path).drop_encoding()
        other = ds.tas.copy(data=np.roll(ds.tas.values, 1, axis=2) + ds.tas.values).assign_attrs(units="m s-1")
        ds.assign(uas=other).to_netcdf(path)
    return files


CASES = {
    "30 yearly files": (by_year, 30, [("QuantileDeltaChange", []), ("ECDFm", []), ("ECDFm", CLUSTER)]),
    "150 yearly files": (long_run, 150, [("ECDFm", [])]),
    "Zarr, chunked in space": (in_space, 30, [("ECDFm", [])]),
    "30 yearly files, downscaled to": (by_year, 30, [("ECDFm", ["--downscale", "analogues"])]),
    "30 yearly files of two variables": (two_variables, 60, [("ECDFm", ["--reorder", "both", *BOTH])]),
}


def run(method, more, folder, files):
    """Adjust through the command line, and check sampled cells against the in-memory result."""
    flags = [word for role, name in files.items() for word in (f"--{role}", name)]
    command = [sys.executable, "-m", "qdm_ext", "run", "-m", method, "--group", "time.month", *flags, *more]
    figures = watched([*command, "-o", "out.nc"], folder)
    with xr.open_dataset(folder / "out.nc") as found:
        cells = {dim: slice(found.sizes[dim] - 2, None) for dim in ("lat", "lon")}

        def read(name):
            parts = (xr.open_dataset(path) for path in sorted(folder.glob(name)))
            return xr.concat([(ds if name in ("hist.nc", "sim.nc") else ds.isel(cells)).load() for ds in parts], "time")

        if "--downscale" in more:  # A cell depends on its neighbours, so a sample cannot be made again.
            assert found.tas.isel(cells).notnull().all()
        else:
            inputs, reorder = (read(files[role]) for role in ("ref", "hist", "sim")), "both" if "both" in more else None
            expected = qdm_ext.adjust(method, *inputs, group="time.month", reorder=reorder)
            np.testing.assert_array_equal(found.tas.isel(cells), expected.tas)
    (folder / "out.nc").unlink()
    return figures


def main(parent=None, gigabytes=4.2, only=""):
    """Run every case at a tenth of the size and at full size."""
    announce("dask", "zarr")
    if shutil.disk_usage(parent or tempfile.gettempdir()).free < (needed := 5 * float(gigabytes)) * 1e9:
        raise SystemExit(f"This needs {needed:.0f} GB of free disk. Name another folder, or a smaller size.")
    row("input", "method", "cells", "seconds", "largest process (GB)", "time ratio", "memory ratio")
    for label, (write, years, runs) in CASES.items():
        if only not in label:
            continue
        rows, found = max(round(float(gigabytes) * 1e9 / (4 * 365 * years * COLUMNS) / 10), 2), []
        for count in (rows, 10 * rows):
            with tempfile.TemporaryDirectory(dir=parent) as name:
                files = write(Path(name), count)
                found.append([run(method, more, Path(name), files) for method, more in runs])
        for (method, more), small, large in zip(runs, *found, strict=True):
            name = f"`{' '.join([method, *more[:2]])}`"
            row(label, name, 10 * rows * COLUMNS, *large[:2], large[0] / small[0], large[1] / small[1])


if __name__ == "__main__":
    main(*sys.argv[1:])
