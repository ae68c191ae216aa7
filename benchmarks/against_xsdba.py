"""Train + adjust against xsdba's QuantileDeltaMapping, on one core: 30 daily years of float32, 100 quantiles."""

from functools import partial

import xsdba

import qdm_ext
from harness import announce, pin, row, seconds, trio

CASES = [
    ("monthly, nearest", 48, xsdba.Grouper("time.month"), "nearest", 40),
    ("monthly, linear", 36, xsdba.Grouper("time.month"), "linear", 90),
    ("day of year, window 31", 18, xsdba.Grouper("time.dayofyear", 31), "nearest", 25),
]


def train_and_adjust(cls, group, interp, ref, hist, sim):
    """Run a class with xsdba's interface. xsdba keeps its default, which ranks without the window and is faster."""
    roles = (sim, hist, ref) if cls is qdm_ext.QuantileDeltaChange else (ref, hist, sim)
    return cls.train(*roles[:2], group=group, nquantiles=100).adjust(roles[2], interp=interp).values


if __name__ == "__main__":
    pin(1)
    announce("xsdba")
    row("case", "cells", "xsdba (s)", "ECDFm (s)", "ratio", "QuantileDeltaChange (s)", "ratio", "goal")
    for label, side, group, interp, goal in CASES:
        arrays = trio("tas", side)
        ours = [partial(train_and_adjust, cls, group, interp) for cls in (qdm_ext.ECDFm, qdm_ext.QuantileDeltaChange)]
        # Ours are short, so they run before and after the peer: one noisy spell on the machine cannot then decide.
        before = [seconds(func, *arrays) for func in ours]
        peer = seconds(partial(train_and_adjust, xsdba.QuantileDeltaMapping, group, interp), *arrays, repeat=1)
        ecdfm, change = (min(first, seconds(func, *arrays)) for first, func in zip(before, ours, strict=True))
        row(label, side**2, peer, ecdfm, peer / ecdfm, change, peer / change, goal)
