"""Adjust the runs of an ensemble, each as in a call of its own."""

from collections.abc import Callable, Mapping
from pathlib import PurePosixPath
from typing import Any

import xarray as xr

from qdm_ext import notices, options

_ROOT = PurePosixPath("/")
Runs = dict[PurePosixPath, xr.Dataset | xr.DataArray]


def is_tree(given: Any) -> bool:
    """Tell a collection of runs from one run."""
    return isinstance(given, Mapping | xr.DataTree) and not isinstance(given, xr.Dataset)


def _runs(given: Any, role: str, path: PurePosixPath = _ROOT) -> Runs:
    if isinstance(given, xr.Dataset | xr.DataArray):
        return {path: given}
    if isinstance(given, xr.DataTree):
        return {path / node.relative_to(given): node.to_dataset() for node in given.subtree if node.data_vars}
    if not isinstance(given, Mapping):
        at = f" at '{path}'" * (path != _ROOT)
        raise ValueError(f"`{role}`{at} must be a Dataset or a DataArray, not {type(given).__name__}.")
    found: Runs = {}
    for key, item in given.items():
        name = "/".join(map(str, key)) if isinstance(key, tuple) else str(key)
        own = _runs(item, role, path / name.lstrip("/"))
        if twice := found.keys() & own.keys():
            raise ValueError(f"`{role}` has two runs at '{twice.pop()}'. Give each a path of its own.")
        found |= own
    return found


def _trains_on(path: PurePosixPath, past: Runs) -> PurePosixPath:
    for place in (path, *path.parents):
        if place in past:
            return place
    raise ValueError(
        f"`sim` has a run at '{path}', and `hist` has none there or above it (it has {options.listed(past, 8)}). "
        "Put each model's historical run at the path that its scenarios share, as in hist={'A': ...} and "
        "sim={'A/ssp245': ..., 'A/ssp585': ...}."
    )


def _alike(*inputs: Any) -> list[Any]:
    """A DataTree holds Datasets alone, so a DataArray among them stands for the one variable that it names."""
    if all(isinstance(item, xr.DataArray) for item in inputs):
        return list(inputs)
    lone = next((name for item in inputs if isinstance(item, xr.Dataset) for name in item.data_vars), None)
    return [item.to_dataset(name=item.name or lone) if isinstance(item, xr.DataArray) else item for item in inputs]


def adjust_runs(adjust: Callable[..., Any], ref: Any, hist: Any, sim: Any) -> xr.DataTree:
    """Call `adjust(ref, hist, sim)` for each run of `sim`, with the run of `hist` at its path or the nearest above."""
    if is_tree(ref):
        raise ValueError("`ref` must be one set of observations. Only `hist` and `sim` may be DataTrees or dicts.")
    past, future = _runs(hist, "hist"), _runs(sim, "sim")
    if not future:
        raise ValueError("`sim` has no run. Put a Dataset at one of its paths.")
    pairs, digest = {path: _trains_on(path, past) for path in future}, notices.Digest()
    groups = sim.subtree if isinstance(sim, xr.DataTree) else ()
    results = {_ROOT / node.relative_to(sim): xr.Dataset(attrs=node.attrs) for node in groups}
    for path, trains in pairs.items():
        try:
            with digest.about(str(path.relative_to(_ROOT)) * (path != _ROOT)):
                scen = adjust(*_alike(ref, past[trains], future[path]))
        except ValueError as error:
            raise ValueError(f"The run '{path}' of `sim`: {error}") from None
        results[path] = scen if isinstance(scen, xr.Dataset) else scen.to_dataset(name=future[path].name or "scen")
    digest.emit()
    try:
        return xr.DataTree.from_dict({str(path): ds for path, ds in results.items()})
    except ValueError as error:
        raise ValueError(
            f"The results do not fit in a DataTree ({str(error).splitlines()[0]}). "
            "Put no run of `sim` above another with other dates: 'A/historical' beside 'A/ssp245', for instance."
        ) from None
