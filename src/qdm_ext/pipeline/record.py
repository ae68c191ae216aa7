"""The attribute `qdm_ext_record`: all that is needed to make a result again."""

import json
import math
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from contextvars import ContextVar
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import notices
from qdm_ext.cf.runs import facets
from qdm_ext.cf.series import Series
from qdm_ext.cf.units import quantity_text
from qdm_ext.pipeline.options import shown
from qdm_ext.pipeline.plans import Adjustment

ATTRIBUTE = "qdm_ext_record"
VERSION = version("qdm-ext")
_SOURCE = ("source_id", "experiment_id", "variant_label", "driving_source_id")
_LONGEST_LIST = 200
_ORIGINS: ContextVar[tuple[Mapping[str, Mapping[str, Any]], Mapping[str, Iterable[Any]]]] = ContextVar("origins")


def coming_from(
    attrs: Mapping[str, Mapping[str, Any]], files: Mapping[str, Iterable[Any]] | None = None
) -> AbstractContextManager[None]:
    """Say, for a block, what each role's array does not: the global attributes of its Dataset, and its files."""
    return notices.holding(_ORIGINS, (attrs, files or {}))


def origin(role: str) -> Mapping[str, Any]:
    """Give the global attributes that a role's array came with."""
    return _ORIGINS.get(({}, {}))[0].get(role, {})


def plain(value: Any) -> Any:
    """Write an option as JSON would. An array or a function is named, and an infinite limit is none."""
    value = quantity_text(value)
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value] if len(value) <= _LONGEST_LIST else f"<array of {len(value)} values>"
    if value is None or isinstance(value, str | int | float):
        return None if isinstance(value, float) and not math.isfinite(value) else value
    return f"<function {getattr(value, '__name__', type(value).__name__)}>" if callable(value) else shown(value)


def of_input(role: str, series: Series) -> dict[str, Any]:
    """Describe one input. If it is itself a result, its own record goes along."""
    files, days = _ORIGINS.get(({}, {}))[1].get(role), series.axis.ymd
    period = [f"{day // 10_000:04}-{day // 100 % 100:02}-{day % 100:02}" for day in (days.min(), days.max())]
    found = {"period": period, "units": series.variable.units, "calendar": series.axis.calendar}
    found |= {name: text for name, text in facets({**origin(role), **series.da.attrs}).items() if name in _SOURCE}
    found |= {"files": [str(path) for path in files]} if files else {}
    return found | ({"record": earlier} if (earlier := read(series.da)) else {})


def read(result: xr.DataArray | xr.Dataset) -> dict[str, Any] | None:
    """Give the record of a result, if it has a whole one."""
    try:
        found = json.loads(result.attrs[ATTRIBUTE])
        return {key: found[key] for key in ("version", "method", "options", "inputs")}
    except (KeyError, TypeError, ValueError):
        return None


def _options(known: Iterable[str], resolved: Mapping[str, Any]) -> dict[str, Any]:
    group = resolved["group"]
    found = {**resolved, "group": group.name, "window": group.window, "add_dims": group.add_dims or None}
    found["variable"] = found["variable"] or "auto"
    return {name: plain(found[name]) for name in known if name in found}


def of_training(known: Iterable[str], resolved: Mapping[str, Any], inputs: Mapping[str, Series]) -> dict[str, Any]:
    """Give the parameters in which a trained object keeps its part of the record."""
    return {"options": _options(known, resolved), "inputs": {role: of_input(role, s) for role, s in inputs.items()}}


def written(method: Any, options: Mapping[str, Any], inputs: Mapping[str, Any]) -> dict[str, str]:
    """Give the attribute."""
    return {ATTRIBUTE: json.dumps({"version": VERSION, "method": method, "options": options, "inputs": inputs})}


def of_result(trained: Adjustment, resolved: Mapping[str, Any], sim: Series) -> dict[str, str]:
    """Give the attribute of an adjusted series."""
    declaration, parameters = trained.declaration, trained.parameters
    options = parameters.get("options")
    if options is None:  # It was saved before there was a record, or made from known distributions.
        nodes = {"nquantiles": trained.ds["quantiles"].values} if "quantiles" in trained.ds.coords else {}
        options = _options(declaration.train_options, {"guards": True, **nodes, **parameters})
    later = {name: plain(resolved[name]) for name in declaration.adjust_options}
    later["skip_input_checks"] |= bool(options.get("skip_input_checks"))
    inputs = parameters.get("inputs", {}) | {declaration.role.adjusts: of_input(declaration.role.adjusts, sim)}
    return written(declaration.name, options | later, dict(sorted(inputs.items())))


def with_options(result: xr.DataArray, options: Mapping[str, Any]) -> xr.DataArray:
    """Add the options of the steps around a method to the record of its result."""
    found = read(result)
    if not (found and options):
        return result
    return result.assign_attrs(written(found["method"], found["options"] | dict(options), found["inputs"]))


def of_dataset(ds: xr.Dataset, shared: Mapping[str, Any]) -> dict[str, str]:
    """Give the attribute of several results. Its `method` has each variable's own, with its options."""
    records = {str(name): found for name, da in ds.items() if (found := read(da))}
    first = next(iter(records.values()))
    if len(records) == 1:
        return written(first["method"], first["options"], first["inputs"])
    inputs = {
        role: {
            key: value
            for key, value in own.items()
            if all(r["inputs"][role].get(key) == value for r in records.values())
        }
        | {"units": {name: found["inputs"][role]["units"] for name, found in records.items()}}
        for role, own in first["inputs"].items()
    }
    return written({name: [found["method"], found["options"]] for name, found in records.items()}, shared, inputs)
