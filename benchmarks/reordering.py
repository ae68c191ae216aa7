"""The steps that reorder, on one core and 30 years: in time beside `ECDFm`, and between variables beside xsdba's MBCn.

The goals: the step in time takes at most 10 times `ECDFm` by month, and six variables run 50 times faster than MBCn.
"""

from functools import partial

import numpy as np
import xarray as xr
import xsdba

import qdm_ext
from harness import alternating, announce, daily, pin, row, seconds

monthly = partial(qdm_ext.adjust, "ECDFm", group="time.month")


def persistent(name, role, side):
    """Make a series in which the observations persist longer than the model."""
    da = daily(name, (side, side), role)
    memory = 0.15 if role else 0.45
    return da.copy(data=(1 - memory) * da.values + memory * np.roll(da.values, 1, axis=0))


def in_time(ref, hist, sim):
    """Run the step alone."""
    return qdm_ext.Persistence.train(ref, hist).adjust(sim)


def six(da):
    """Make six correlated variables of one."""
    noise = (da - da.mean(("lat", "lon"))).values
    return xr.Dataset({f"v{k}": da.copy(data=da.values + np.roll(noise, 400 * k, axis=0)) for k in range(6)})


def by_mbcn(ref, hist, sim):
    """Run MBCn with its defaults, which also adjust each variable. It takes no months."""
    return xsdba.MBCn.train(ref, hist).adjust(sim, ref, hist).values


def per_cell(func, inputs):
    """Time a function, after warming it up on a corner of the grid."""
    func(*(own.isel(lat=[0, 1], lon=[0, 1]) for own in inputs))
    return seconds(func, *inputs, repeat=1, warm=False) / (inputs[0].lat.size * inputs[0].lon.size)


if __name__ == "__main__":
    pin(1)
    announce("xsdba")
    row("1,296 cells", "`ECDFm` by month (s)", "`Persistence` (s)", "ratio")
    for name in ("tas", "pr"):
        method, step = alternating(
            monthly, in_time, *(persistent(name, role, 36) for role in range(3)), rounds=3, repeat=1
        )
        row(f"`{name}`", method, step, step / method)
    datasets = [six(daily("tas", (36, 36), role)) for role in range(3)]
    stacked = [xsdba.stack_variables(ds.isel(lat=slice(4), lon=slice(8))).copy() for ds in datasets]
    jobs = (by_mbcn, stacked), (partial(monthly, reorder="variables"), datasets)
    theirs, ours = np.min([[per_cell(*job) for job in jobs] for _ in range(2)], axis=0)
    row("six variables", "xsdba's MBCn (s a cell)", '`ECDFm` and `reorder="variables"` (ms a cell)', "ratio")
    row("train and adjust", theirs, 1000 * ours, theirs / ours)
