"""What the audit and the counting of guards add to a run, each beside the same run without it.

The goals: 15 % and 5 %.
"""

import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from files_to_files import ours, prepare

import qdm_ext
from harness import announce, pin, row, trio
from qdm_ext.kernels.limits import Tally

CASES = [("ECDFm", "tas"), ("ECDFm", "pr"), ("CDFt", "pr"), ("QuantileDeltaChange", "pr")]
CASES += [("NormalQuantileMapping", "tas")]


def uncounted(func):
    """Run with guards that act and keep no tally."""
    with mock.patch.multiple(Tally, **dict.fromkeys(("mark", "mark_where", "end_batch"), lambda *_: None)):
        func()


def added(funcs, rounds):
    """Give the first function's time, and the per cent that it takes longer than each other one.

    That is the median over rounds, since a shared machine drifts by more than these differences.
    """
    times = np.empty((rounds, len(funcs)))
    for turn, k in np.ndindex(times.shape):
        k = k if turn % 2 else len(funcs) - 1 - k
        start = time.perf_counter()
        funcs[k]()
        times[turn, k] = time.perf_counter() - start
    return [times[:, 0].min(), *(round(100 * (x - 1)) for x in np.median(times[:, :1] / times[:, 1:], axis=0))]


if __name__ == "__main__":
    pin(1)
    announce()
    row("by month", "variable", "seconds", "the audit adds (%)", "counting adds (%)")
    for method, name in CASES:
        run = partial(qdm_ext.adjust, method, *trio(name, 32), group="time.month")
        row(f"`{method}`", f"`{name}`", *added([run, partial(run, audit=False), partial(uncounted, run)], 15))
    pin(2)
    with tempfile.TemporaryDirectory() as folder:
        prepare(Path(folder), (64, 128), 30)
        run = partial(ours, Path(folder), "out.nc")
        row("`ECDFm`, from files to files", "`tas`", *added([run, partial(run, "--no-audit")], 7), "")
