"""Read a table that is ten times as long, and one that is ten times as wide. The goal is 12 times the cost at most."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import qdm_ext
from harness import announce, pin, row, seconds

DAYS, STATIONS = 7300, 20


def cost(path, days, stations, is_long):
    """Give the time and the peak memory of reading, and the time that pandas takes over the same file."""
    values = np.random.default_rng(0).gamma(0.6, 6, (days, stations)).round(1)
    frame = pd.DataFrame(values, pd.date_range("1800", periods=days, name="date")).add_prefix("S")
    (frame.melt(var_name="station", value_name="pr", ignore_index=False) if is_long else frame).to_csv(path)
    read = partial(qdm_ext.read_table, path, name="pr")
    tracemalloc.start()
    np.testing.assert_array_equal(read(), values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds(read, warm=False), peak, seconds(partial(pd.read_csv, path), warm=False)])


if __name__ == "__main__":
    pin(1)
    announce("pandas")
    row("layout", "ten times the", "seconds", "time ratio", "memory ratio", "times `pandas.read_csv`")
    with tempfile.TemporaryDirectory() as folder:
        for label, is_long in (("a column per station", False), ("a row per station and date", True)):
            small = cost(Path(folder, "table.csv"), DAYS, STATIONS, is_long)
            for grown, sizes in (("days", (10 * DAYS, STATIONS)), ("stations", (DAYS, 10 * STATIONS))):
                large = cost(Path(folder, "table.csv"), *sizes, is_long)
                row(label, grown, large[0], *(large / small)[:2], large[0] / large[2])
