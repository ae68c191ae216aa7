"""Moving windows over 150 years, against one pass and against xsdba's `stack_periods`, on one core.

The goal: windows take at most 3.5 times one pass.
"""

import tracemalloc
from functools import partial

import numpy as np
import xsdba

import qdm_ext
from harness import alternating, announce, daily, pin, row, seconds

SHAPE = (16, 16)


def stacked(trained, sim):
    """Adjust a copy of the run that is cut into windows."""
    return xsdba.unstack_periods(trained.adjust(xsdba.stack_periods(sim, window=30, stride=10)))


def peak(func, sim):
    """Give the most memory that a call takes, in sizes of its input."""
    tracemalloc.start()
    func(sim)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most / sim.nbytes


def run(adjust, trained, sim):
    """Adjust `sim`, which may be a corner of the grid."""
    return adjust(trained.from_dataset(trained.ds.sel(lat=sim.lat, lon=sim.lon)), sim)


if __name__ == "__main__":
    pin(1)
    announce("xsdba")
    row("method", "one pass (s)", "windows", "`stack_periods`", "memory: one pass", "windows", "`stack_periods`")
    ref, hist, sim = (daily("tas", SHAPE, role, years) for role, years in enumerate((30, 30, 150)))
    for cls in (qdm_ext.ECDFm, qdm_ext.CDFt):
        trained = cls.train(ref, hist, group="time.month")
        ways = [partial(run, f, trained) for f in (partial(cls.adjust, window_years=None), cls.adjust, stacked)]
        told = trained.adjust(sim, window_years=30)
        np.testing.assert_array_equal(told, ways[2](sim).transpose(*sim.dims))
        whole, windows = alternating(ways[0], ways[1], sim, rounds=4, repeat=1)
        ratios = windows / whole, seconds(ways[2], sim, repeat=1) / whole
        row(cls.__name__, whole, *ratios, *(peak(way, sim) for way in ways))
