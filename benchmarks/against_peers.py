"""The other methods against their peers, on one core: train + adjust, 30 daily years, ungrouped, 1,600 cells.

Usage: python benchmarks/against_peers.py [METHOD ...]
"""

import sys
from functools import partial

import numpy as np
import pycdft
from ibicus.debias import QuantileMapping
from scipy import optimize

import qdm_ext
from harness import alternating, announce, pin, row, trio


def by_pycdft(*arrays):
    """Run pycdft on all cells at once, with its defaults."""
    return pycdft.cdft_transform(*(da.values.reshape(len(da), -1) for da in arrays))


def by_ibicus(*arrays):
    """Run ibicus's quantile mapping for that variable, without running windows."""
    name = arrays[0].name
    debiaser = QuantileMapping.from_variable(name, running_window_mode=False)
    return debiaser.apply(*(da.values / 86_400 if name == "pr" else da.values for da in arrays), progressbar=False)


def by_scipy(ref, hist, sim):
    """Fit and apply b x^c in a loop over cells."""
    nodes, out = np.linspace(0, 1, 1001), np.empty_like(sim.values)
    for cell in np.ndindex(ref.shape[1:]):
        index = (slice(None), *cell)
        y, x = (np.quantile(da.values[index], nodes, method="median_unbiased") for da in (ref, hist))
        x, y = x[y > 0], y[y > 0]
        b, c = optimize.least_squares(lambda p, x, y: p[0] * x ** p[1] - y, [1.0, 1.0], args=(x, y)).x
        out[index] = np.where(sim.values[index] < x[0], 0, b * sim.values[index] ** c)
    return out


CASES = [
    ("CDFt", {}, "tas", "pycdft", by_pycdft, 7),
    ("NormalQuantileMapping", {}, "tas", "ibicus", by_ibicus, 20),
    ("ParametricQuantileMapping", {"dist": "gamma"}, "pr", "ibicus", by_ibicus, 1),
    ("PTF", {}, "pr", "numpy and scipy loop", by_scipy, 5),
]

if __name__ == "__main__":
    pin(1)
    announce("pycdft", "ibicus", "scipy")
    row("method", "variable", "peer", "peer (s)", "ours (s)", "ratio", "goal")
    for method, options, name, peer_name, peer, goal in (case for case in CASES if case[0] in (sys.argv[1:] or case)):
        arrays = trio(name, 40)
        theirs, ours = alternating(peer, partial(qdm_ext.adjust, method, **options), *arrays)
        row(method, name, peer_name, theirs, ours, theirs / ours, goal)
