"""How in-memory runs scale with cores and years, what memory they add, and what the first run pays for compiling."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial

import qdm_ext
from harness import alternating, announce, daily, pin, row, seconds, trio

METHODS = {"QuantileDeltaChange": "tas", "ECDFm": "tas", "CDFt": "pr", "QuantileMatching": "pr", "PTF": "pr"}
METHODS |= {"NormalQuantileMapping": "tas", "ISIMIP3": "pr", "DeltaChange": "tas"}
monthly = partial(qdm_ext.adjust, "ECDFm", group="time.month")


def added_memory(method, ref, hist, sim):
    """Give the peak memory beyond the result and the trained state, in inputs."""
    first, second, target = (sim, hist, ref) if method.endswith("DeltaChange") else (ref, hist, sim)
    tracemalloc.start()  # It sees the arrays of numpy and of numba.
    trained = getattr(qdm_ext, method).train(first, second, group="time.month")
    scen = trained.adjust(target)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - scen.nbytes - trained.ds.nbytes) / ref.nbytes


def first_run(method):
    """Print the time of this process's first call."""
    arrays = [daily(METHODS[method], (4 - role % 2, 4), role, 3) for role in range(3)]
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):  # Three years are too few for the audit to like.
        qdm_ext.adjust(method, *arrays, group="time.month")
    print(time.perf_counter() - start)


def main():
    """Run everything."""
    announce()
    arrays = trio("tas", 64)
    pin(1)
    whole = partial(monthly, window_years=None)  # long_runs.py has the cost of moving windows.
    short, long = (seconds(whole, *trio("tas", 32, years), repeat=8) for years in (15, 150))
    one, two = alternating(
        lambda *a: (pin(1), monthly(*a)), lambda *a: (pin(2), monthly(*a)), *arrays, rounds=4, repeat=1
    )
    row("ECDFm, monthly", "before (s)", "after (s)", "ratio", "goal")
    row("two cores for one, 4,096 cells", one, two, one / two, "at least 1.7")
    row("150 years for 15, 1,024 cells", short, long, long / short, "at most 13")

    row("method", "added memory (inputs)", "first call, empty cache (s)", "first call, cached (s)")
    for method, name in METHODS.items():
        arrays = trio(name, 48)
        qdm_ext.adjust(method, *(da[:, :2].copy() for da in arrays), group="time.month")
        with tempfile.TemporaryDirectory() as cache:
            command, env = [sys.executable, __file__, method], os.environ | {"NUMBA_CACHE_DIR": cache}
            calls = [float(subprocess.check_output(command, env=env, text=True)) for _ in range(2)]
        row(method, added_memory(method, *arrays), *calls)


if __name__ == "__main__":
    first_run(sys.argv[1]) if sys.argv[1:] else main()
