"""Every name of dask's that we use and that is private, or may change without notice.

All of them serve only speed, or a progress bar. Each is looked up when it is needed. Without it the work takes a slower
path to the same values, or the bar has no known length.
"""

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as dsk

Graph = Mapping[Any, Any]
"""Tasks by their keys."""

_RESULT_ATTRIBUTE = "qdm_ext_result"
"""Marks a layer whose tasks each pick one result, and holds that result's name."""


def _lookup(module: str, name: str) -> Any:
    """Give a name of one of dask's modules, or None if this version lacks it."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


def cpu_quota() -> int | None:
    """Give dask's count of the cores, which keeps to a container's quota. It dates from when dask was imported."""
    return _lookup("dask.system", "CPU_COUNT")


def local_task_count(state: Any) -> int | None:
    """Count the tasks that dask's threads have to run, from the `state` that a callback gets at the start."""
    try:
        return len(state["waiting"]) + len(state["ready"])
    except (KeyError, TypeError):
        return None


def cluster_task_counts(dask_scheduler: Any) -> tuple[int, int]:
    """Count a cluster's finished tasks, and all its tasks, or give zeros. This is for `Client.run_on_scheduler`."""
    finished = 0
    total = 0
    try:
        for group in dask_scheduler.task_groups.values():
            finished += sum(group.states[state] for state in ("memory", "released", "forgotten"))
            total += sum(group.states.values())
    except (AttributeError, KeyError):
        return 0, 0
    return finished, total


def _layered_graph_type() -> Any:
    """Give dask's `HighLevelGraph`, or None unless it has the methods that we call."""
    graph_type = _lookup("dask.highlevelgraph", "HighLevelGraph")
    if hasattr(graph_type, "from_collections") and hasattr(graph_type, "cull_layers"):
        return graph_type
    return None


def _has_layers(graph: Graph) -> bool:
    return _layered_graph_type() is not None and hasattr(graph, "layers") and hasattr(graph, "dependencies")


@dataclass(frozen=True, eq=False)
class PickLayer:
    """The last layer of an array, if all that it does is to pick one result from tasks that give several.

    Our own tasks skip such a layer, and read its sources. A graph then needs no task for each trained table.
    """

    result: str
    tasks: Graph

    def source_key(self, key: tuple[Any, ...]) -> Any:
        """Give the key of the task from whose results a chunk is picked."""
        _, source = self.tasks[key]
        return source


def pick_layer(array: dsk.Array) -> PickLayer | None:
    """Give the layer that `add_pick_layer` has put on top of an array, if it is there and can be skipped."""
    graph: Any = array.__dask_graph__()
    if not _has_layers(graph):
        return None
    layer = graph.layers.get(array.name)
    result = getattr(layer, _RESULT_ATTRIBUTE, None)
    if result is None:
        return None
    return PickLayer(result, layer)


def graph_of(name: str, tasks: Graph, inputs: Sequence[dsk.Array]) -> Graph:
    """Join `tasks` to the graphs of their `inputs`, as the layer `name`. They must skip any `pick_layer` of those."""
    graph_type = _layered_graph_type()
    if graph_type is None:
        merged: dict[Any, Any] = {}
        for array in inputs:
            merged.update(array.__dask_graph__())
        merged.update(tasks)
        return merged

    graph = graph_type.from_collections(name, tasks, dependencies=list(inputs))
    if not _has_layers(graph):
        return graph
    needed_layers = set()
    for array in inputs:
        if pick_layer(array) is None:
            needed_layers.add(array.name)
        else:
            needed_layers.update(graph.dependencies[array.name])
    dependencies = {**graph.dependencies, name: needed_layers}
    return graph_type(graph.layers, dependencies).cull_layers([name])


def add_pick_layer(graph: Any, name: str, tasks: Graph, *, source: str, result: str) -> Graph:
    """Add the layer `name`, whose `tasks` (getter, key) each pick one `result` from a task of the layer `source`."""
    if not _has_layers(graph):
        return {**graph, **tasks}

    layer = tasks
    layer_type = _lookup("dask.highlevelgraph", "MaterializedLayer")
    if layer_type is not None:
        layer = layer_type(tasks)
        setattr(layer, _RESULT_ATTRIBUTE, result)
    layers = {**graph.layers, name: layer}
    dependencies = {**graph.dependencies, name: {source}}
    return _layered_graph_type()(layers, dependencies)
