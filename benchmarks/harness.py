"""Data, timing and reporting that the benchmarks share."""

import contextlib
import os
import platform
import time
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from threadpoolctl import threadpool_limits


def pin(cores):
    """Restrict this process, with the threads that it already has, to that many cores."""
    allowed = sorted(os.sched_getaffinity(os.getppid()))[:cores]
    threadpool_limits(cores)  # Spare BLAS threads would spin on the same core, and slow the peers unfairly.
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), allowed)


def announce(*peers):
    """Print the hardware and versions, and silence the peers' warnings."""
    warnings.simplefilter("ignore")
    names = [
        line.partition(":")[2].strip()
        for line in Path("/proc/cpuinfo").read_text().splitlines()
        if "model name" in line
    ]
    versions = ", ".join(f"{name} {version(name)}" for name in ("qdm-ext", "numpy", "numba", *peers))
    print(
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores"
        f"; Python {platform.python_version()}, {versions}"
    )


def daily(name, shape, role, years=30, calendar="noleap"):
    """Make float32 `tas` or `pr` (time, lat, lon) for role 0 (ref), 1 (hist) or 2 (sim)."""
    first = 2071 if role == 2 else 1981
    dates = xr.date_range(str(first), str(first + years), calendar=calendar, inclusive="left")
    rng, size = np.random.default_rng(role), (dates.size, *shape)
    if name == "pr":
        values = rng.standard_gamma(0.8, size, "f4") * np.float32(6 - role)
        values *= rng.random(size, "f4") < (0.7 if role else 0.5)
    else:
        values = rng.standard_normal(size, "f4") * np.float32(3 + role / 2)
        values += (280 + 2 * role - 10 * np.cos(2 * np.pi * np.arange(dates.size) / 365)).astype("f4")[:, None, None]
    coords = {"time": dates, "lat": np.linspace(40, 50, shape[0]), "lon": np.linspace(0, 10, shape[1])}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), name, {"units": "mm/d" if name == "pr" else "K"})


def trio(name, side, years=30):
    """Make ref, hist and sim on a square grid."""
    return [daily(name, (side, side), role, years) for role in range(3)]


def seconds(func, *arrays, repeat=3, warm=True):
    """Give the best time of `func(*arrays)`, after warming it up on a corner of the grid."""
    if warm:
        func(*(da[:, :2, :2].copy() for da in arrays))
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        func(*arrays)
        times.append(time.perf_counter() - start)
    return min(times)


def alternating(theirs, ours, *arrays, rounds=2, repeat=3):
    """Give the best times of two functions run in turn, so that a noisy spell on the machine costs both alike."""
    times = [(seconds(theirs, *arrays, repeat=1), seconds(ours, *arrays, repeat=repeat)) for _ in range(rounds)]
    return tuple(map(min, zip(*times, strict=True)))


def write_yearly(folder, shape, years, **compression):
    """Write temperatures in °C, one NetCDF file per year and one day per chunk. They are noise, and hardly compress."""
    dates, like = daily("tas", (1, 1), 0, years).time, daily("tas", shape, 0, 1)
    for k in range(years):
        values = np.roll(like.values, 17 * k + 1) - np.float32(273.15)  # Each year gives a cell another cell's noise.
        da = like.copy(data=values).assign_coords(time=dates[365 * k : 365 * (k + 1)]).assign_attrs(units="degC")
        encoding = {"tas": {"chunksizes": (1, *shape), **compression}}
        da.to_netcdf(folder / f"obs_{1981 + k}.nc", unlimited_dims=["time"], encoding=encoding)
    return folder / "obs_*.nc"


def watched(command, folder=None):
    """Run a command. Give its time, the peak memory of its largest process, and that of all together."""
    start, largest, together = time.perf_counter(), 0, 0
    with psutil.Popen(command, cwd=folder) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                sizes = [p.memory_info().rss for p in (process, *process.children(recursive=True))]
                largest, together = max(largest, *sizes), max(together, sum(sizes))
            with contextlib.suppress(psutil.TimeoutExpired):
                process.wait(0.1)
    if process.returncode:
        raise SystemExit(f"The command failed: {command}")
    return time.perf_counter() - start, largest / 1e9, together / 1e9


def row(*cells):
    """Print a line of a Markdown table."""
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )
