"""Without any one of dask's private names, the package still imports and gives the same values."""

import re
import runpy
import sys
from pathlib import Path

import dask.array as dsk
import dask.highlevelgraph
import dask.system
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import qdm_ext
from qdm_ext.cf.pairing import Pair
from qdm_ext.engine import dask_internals
from qdm_ext.engine.blocks import Result, cores
from qdm_ext.engine.cells import map_cells, operand

VALUES = xr.DataArray(np.arange(12.0).reshape(4, 3), dims=("station", "time"))


def extremes(inputs, outputs):
    outputs["low"][:, 0] = inputs["values"].min(axis=1)
    outputs["high"][:, 0] = inputs["values"].max(axis=1)


def rescale(inputs, outputs):
    outputs["scaled"][:] = (inputs["values"] - inputs["low"]) / inputs["high"]


def two_stages(da):
    """As in training and adjusting, the second stage reads several results of the first."""
    cells = Pair(da, xr.Dataset(), ("ref", "hist"), ["time"])
    operands = {"values": operand(da, ("time",))}
    table = Result(("station",), {}, float)
    tables = map_cells("extremes", extremes, operands, {"low": table, "high": table}, cells)
    operands |= {name: operand(variable, ()) for name, variable in tables.items()}
    return map_cells("rescale", rescale, operands, {"scaled": Result(da.dims, {"time": 3}, float)}, cells)["scaled"]


def has_picking_tasks(variable):
    return any("extremes-low" in str(key) for key in variable.data.__dask_graph__())


def test_the_layer_that_picks_a_result_is_skipped():
    lazy = two_stages(VALUES.chunk(station=2))
    assert not has_picking_tasks(lazy)
    np.testing.assert_array_equal(lazy, two_stages(VALUES))


@pytest.mark.parametrize(
    "remove",
    [
        lambda patch: patch.delattr(dask.highlevelgraph, "MaterializedLayer"),
        lambda patch: patch.delattr(dask.highlevelgraph, "HighLevelGraph"),
        lambda patch: patch.delattr(dask.highlevelgraph.HighLevelGraph, "cull_layers"),
        lambda patch: patch.setitem(sys.modules, "dask.highlevelgraph", None),
    ],
    ids=["MaterializedLayer", "HighLevelGraph", "cull_layers", "module"],
)
def test_a_lost_name_of_graphs_means_the_slow_path(remove, monkeypatch):
    chunked = VALUES.chunk(station=2)
    with monkeypatch.context() as patch:
        # dask itself needs these names, so they go from a copy of the module, which only later look-ups see.
        copy = type(sys)("dask.highlevelgraph")
        vars(copy).update(vars(dask.highlevelgraph))
        patch.setitem(sys.modules, "dask.highlevelgraph", copy)
        patch.setattr(dask, "highlevelgraph", copy)
        remove(patch)
        runpy.run_path(dask_internals.__file__)
        lazy = two_stages(chunked)
    assert has_picking_tasks(lazy)
    np.testing.assert_array_equal(lazy, two_stages(VALUES))


@pytest.mark.parametrize(
    "remove",
    [
        lambda patch: patch.delattr(dask.system, "CPU_COUNT"),
        lambda patch: patch.setitem(sys.modules, "dask.system", None),
    ],
    ids=["CPU_COUNT", "module"],
)
def test_without_dasks_cpu_count_the_cores_are_those_of_the_process(remove, monkeypatch):
    expected = two_stages(VALUES)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(5)), raising=False)
    remove(monkeypatch)
    runpy.run_path(dask_internals.__file__)
    assert cores() == 5
    np.testing.assert_array_equal(two_stages(VALUES), expected)


def test_tasks_are_counted_for_a_progress_bar_or_else_left_unknown():
    totals, finished = [], []
    with Callback(
        start_state=lambda _, state: totals.append(dask_internals.local_task_count(state)),
        posttask=lambda key, *_: finished.append(key),
    ):
        dsk.ones(6, chunks=2).sum().compute(scheduler="sync")
    assert totals == [len(finished)]
    assert dask_internals.local_task_count({}) is None
    assert dask_internals.cluster_task_counts(object()) == (0, 0)


def test_no_other_module_uses_those_names():
    private = re.compile(r"highlevelgraph|HighLevelGraph|MaterializedLayer|cull_layers|\.dask\.layers|dask\.system")
    sources = Path(qdm_ext.__file__).parent.rglob("*.py")
    users = [path.name for path in sources if private.search(path.read_text(encoding="utf-8"))]
    assert users == ["dask_internals.py"]
