"""ISIMIP3 against ibicus's, with the defaults of both, on one core: train + adjust, 30 daily years."""

from functools import partial

import numpy as np
from ibicus.debias import ISIMIP

import qdm_ext
from harness import announce, daily, pin, row, seconds

SIDE, THEIR_CELLS = 8, 2


def by_ibicus(ref, hist, sim):
    """Run ibicus, which takes its cells one by one, and rain as a flux."""
    dates = {f"time_{n}": da.indexes["time"].to_pydatetime() for n, da in (("obs", ref), ("cm_hist", hist))}
    size = 86_400 if ref.name == "pr" else 1
    arrays = (da.values.astype(float) / size for da in (ref, hist, sim))
    future = sim.indexes["time"].to_pydatetime()
    return size * ISIMIP.from_variable(ref.name).apply(*arrays, **dates, time_cm_future=future, progressbar=False)


if __name__ == "__main__":
    pin(1)
    announce("ibicus")
    row("variable", "ibicus (s a cell)", "ours (ms a cell)", "ratio", "goal", "difference (sd)")
    ours = partial(qdm_ext.adjust, "ISIMIP3")
    for name in ("tas", "pr"):
        arrays = [daily(name, (SIDE, SIDE), role, calendar="standard") for role in range(3)]
        few, kept = [da[:, :1, :THEIR_CELLS] for da in arrays], []
        before = seconds(ours, *arrays)
        theirs = seconds(lambda *a, kept=kept: kept.append(by_ibicus(*a)), *few, repeat=1, warm=False) / THEIR_CELLS
        found = min(before, seconds(ours, *arrays)) / SIDE**2
        difference = np.abs(ours(*few).values - kept[0]).mean() / few[0].values.std()
        row(name, theirs, 1000 * found, theirs / found, 100, float(difference))
