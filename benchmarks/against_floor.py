"""Our time beside three numpy sorts of the same data, xsdba and python-cmethods, on one core: 2,304 cells, 30 years."""

import time
from functools import partial

import cmethods
import numpy as np
import xsdba

import qdm_ext
from harness import announce, daily, pin, row, seconds, trio

SIDE = 48


def floor(arrays):
    """Time sorting every cell's series, in place and already contiguous, which is the least that the work needs."""
    total = 0.0
    for da in arrays:
        times = []
        for _ in range(3):
            rows = np.ascontiguousarray(da.values.reshape(len(da), -1).T)
            start = time.perf_counter()
            rows.sort(axis=1)
            times.append(time.perf_counter() - start)
        total += min(times)
    return total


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
