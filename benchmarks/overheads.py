"""What the audit and the counting of guards add to a run, each beside the same run without it."""

import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from files_to_files import ours, prepare

import qdm_ext
from harness import announce, pin, row, trio
from qdm_ext.kernels.tally import Tally

CASES = [("ECDFm", "tas"), ("ECDFm", "pr"), ("CDFt", "pr"), ("QuantileDeltaChange", "pr")]
CASES += [("NormalQuantileMapping", "tas")]


def uncounted(func):
    """Run with guards that act and keep no tally."""
    with mock.patch.multiple(Tally, **dict.fromkeys(("mark", "mark_where", "end_batch"), lambda *_: None)):
        func()


def best_in_turn(funcs, rounds):
    """Give the best time of each function. The differences are small, so that they must share every noisy spell."""
    times = np.empty((rounds, len(funcs)))
    for turn, k in np.ndindex(times.shape):
        start = time.perf_counter()
        funcs[k]()
        times[turn, k] = time.perf_counter() - start
    return times.min(axis=0).tolist()


if __name__ == "__main__":
    pin(1)
    announce()
    row("by month", "variable", "seconds", "the audit adds (%)", "counting adds (%)")
    for method, name in CASES:
        run = partial(qdm_ext.adjust, method, *trio(name, 48), group="time.month")
        whole, *without = best_in_turn([run, partial(run, audit=False), partial(uncounted, run)], 8)
        row(f"`{method}`", f"`{name}`", whole, *(f"{100 * (whole / less - 1):.0f}" for less in without))
    pin(2)
    with tempfile.TemporaryDirectory() as folder:
        prepare(Path(folder), (128, 128), 30)
        run = partial(ours, Path(folder), "out.nc")
        whole, less = best_in_turn([run, partial(run, "--no-audit")], 4)
        row("`ECDFm`, from files to files", "`tas`", whole, f"{100 * (whole / less - 1):.0f}", "")
