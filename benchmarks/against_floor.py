"""Our time beside three sorts of the same data, xsdba and python-cmethods, on one core: 2,304 cells, 30 years."""

import os
import subprocess
import sys
import timeit
from functools import partial

import cmethods
import numpy as np
import xsdba

import qdm_ext
from harness import announce, daily, pin, row, seconds, trio
from qdm_ext.kernels.network import sorted_rows

SIDE = 48
NO_AVX512 = os.environ | {"NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR"}
BY_NUMPY = """
import sys, timeit, numpy as np
rows = np.frombuffer(sys.stdin.buffer.read(), "f4").reshape(128, -1)
print(min(timeit.repeat(lambda: np.sort(rows), number=1, repeat=200)))
"""


def floor(arrays):
    """Time the fastest sort that the machine has, of each month of each cell, in contiguous rows that are in cache.

    numpy's is tried with and without AVX-512, which is the slower on some processors.
    """
    rows = np.ascontiguousarray(arrays[0].values[:912].reshape(912, -1).T[:128])
    without = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", BY_NUMPY], input=rows.tobytes(), env=NO_AVX512
    )
    times = [min(timeit.repeat(partial(sort, rows), number=1, repeat=200)) for sort in (np.sort, sorted_rows)]
    return min(*times, float(without)) / rows.size * sum(da.size for da in arrays)


def by_xsdba(group, ref, hist, sim):
    """Run xsdba's method of the same equation."""
    return xsdba.QuantileDeltaMapping.train(ref, hist, group=group, nquantiles=100).adjust(sim).values


def by_cmethods(ref, hist, sim):
    """Run python-cmethods, whose quantile methods take no groups."""
    return cmethods.adjust("quantile_delta_mapping", ref, hist, sim, n_quantiles=100, kind="+")


def as_they_come(name):
    """Make observations in other units on the standard calendar, and a model eight times coarser."""
    ref = daily(name, (SIDE, SIDE), 0, calendar="standard")
    model = [daily(name, (SIDE // 8, SIDE // 8), role) for role in (1, 2)]
    if name == "pr":
        return [ref, *((da / 86_400).assign_attrs(units="kg m-2 s-1") for da in model)]
    return [(ref - 273.15).assign_attrs(units="degC"), *model]


if __name__ == "__main__":
    pin(1)
    announce("xsdba", "python-cmethods")
    tas = trio("tas", SIDE)
    least, found = floor(tas), {}
    monthly, delta = (partial(qdm_ext.adjust, m, group="time.month") for m in ("ECDFm", "QuantileDeltaChange"))
    for label, func, arrays, repeat in (
        ("ECDFm, monthly", monthly, tas, 8),
        ("ECDFm, monthly, with dry days", monthly, trio("pr", SIDE), 8),
        ("ECDFm, monthly, with units, calendars and regridding", monthly, as_they_come("tas"), 8),
        ("ECDFm, monthly, with those and dry days", monthly, as_they_come("pr"), 8),
        ("delta change, monthly, with those and dry days", delta, as_they_come("pr"), 8),
        ("CDFt, monthly", partial(qdm_ext.adjust, "CDFt", group="time.month"), tas, 8),
        ("QuantileMatching, monthly", partial(qdm_ext.adjust, "QuantileMatching", group="time.month"), tas, 8),
        ("ECDFm, ungrouped", partial(qdm_ext.adjust, "ECDFm"), tas, 8),
        ("python-cmethods, ungrouped", by_cmethods, tas, 1),
        ("xsdba, ungrouped", partial(by_xsdba, "time"), tas, 1),
    ):
        found[label] = seconds(func, *arrays, repeat=repeat)
        least = min(least, floor(tas))  # One slow spell under the floor would flatter every row.
    row("case", "seconds", "times the floor")
    for label, taken in ({"floor: three sorts": least} | found).items():
        row(label, taken, taken / least)
