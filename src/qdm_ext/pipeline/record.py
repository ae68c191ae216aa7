"""The attribute `qdm_ext_record`: all that is needed to make a result again."""

import json
import math
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from contextvars import ContextVar
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from qdm_ext import notices
from qdm_ext.cf.runs import facets
from qdm_ext.cf.series import Series
from qdm_ext.cf.units import quantity_text
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.pipeline.options import shown
from qdm_ext.pipeline.plans import TrainedMethod

ATTRIBUTE = "qdm_ext_record"
VERSION = version("qdm-ext")
_REQUIRED_KEYS = ("version", "method", "options", "inputs")
_SOURCE = ("source_id", "experiment_id", "variant_label", "driving_source_id")
_LONGEST_LIST = 200


class _Origins(NamedTuple):
    attrs: Mapping[str, Mapping[str, Any]] = {}
    files: Mapping[str, Iterable[Any]] = {}


_ORIGINS: ContextVar[_Origins] = ContextVar("origins")


def coming_from(
    attrs: Mapping[str, Mapping[str, Any]], files: Mapping[str, Iterable[Any]] | None = None
) -> AbstractContextManager[None]:
    """Say, for a block, what each role's array does not: the global attributes of its Dataset, and its files."""
    return notices.set_context(_ORIGINS, _Origins(attrs, files or {}))


def origin(role: str) -> Mapping[str, Any]:
    """Give the global attributes that a role's array came with."""
    return _ORIGINS.get(_Origins()).attrs.get(role, {})


def plain(value: Any) -> Any:
    """Write an option as JSON would. An array or a function is named, and an infinite limit is none."""
    value = quantity_text(value)
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        if len(value) > _LONGEST_LIST:
            return f"<array of {len(value)} values>"
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if value is None or isinstance(value, str | int | float):
        return value
    if callable(value):
        return f"<function {getattr(value, '__name__', type(value).__name__)}>"
    return shown(value)


def iso_date(ymd: int) -> str:
    """Write a date that is given as 19810131, in any calendar."""
    return f"{ymd // 10_000:04}-{ymd // 100 % 100:02}-{ymd % 100:02}"


def of_input(role: str, series: Series) -> dict[str, Any]:
    """Describe one input. If it is itself a result, its own record goes along."""
    days = series.axis.ymd
    described: dict[str, Any] = {
        "period": [iso_date(days.min()), iso_date(days.max())],
        "units": series.variable.units,
        "calendar": series.axis.calendar,
    }
    for name, text in facets({**origin(role), **series.da.attrs}).items():
        if name in _SOURCE:
            described[name] = text
    if files := _ORIGINS.get(_Origins()).files.get(role):
        described["files"] = [str(path) for path in files]
    if earlier := read(series.da):
        described["record"] = earlier
    return described


def of_options(names: Iterable[str], resolved: Mapping[str, Any]) -> dict[str, Any]:
    """Give what the options of training came to. A Grouper is taken apart into the three that make it."""
    group = resolved["group"]
    values = {
        **resolved,
        "group": group.name,
        "window": group.window,
        "add_dims": group.add_dims or None,
        "variable": resolved["variable"] or "auto",
    }
    return {name: plain(values[name]) for name in names if name in values}


def of_both_steps(trained: TrainedMethod, resolved: Mapping[str, Any]) -> dict[str, Any]:
    """Give the options of training, and those that `adjust` has `resolved`."""
    declaration = trained.declaration
    of_training = trained.parameters.get("options")
    if of_training is None:  # It was saved before there was a record, or made from known distributions.
        implied: dict[str, Any] = {"guards": True}
        if "quantiles" in trained.ds.coords:
            implied["nquantiles"] = trained.ds["quantiles"].values
        of_training = of_options(declaration.train_options, {**implied, **trained.parameters})
    of_adjusting = {name: plain(resolved[name]) for name in declaration.adjust_options}
    of_adjusting["skip_input_checks"] |= bool(of_training.get("skip_input_checks"))
    return dict(of_training) | of_adjusting


def of_call(declaration: Declaration, options: Mapping[str, Any], inputs: Mapping[str, Any]) -> dict[str, str]:
    """Give the attribute of one result. A class from outside this package also says what it is."""
    content = {"version": VERSION, "method": declaration.name, "options": options, "inputs": inputs}
    if not declaration.is_built_in:
        content["declared"] = declaration.as_json()
    return _attribute(content)


def _attribute(content: Mapping[str, Any]) -> dict[str, str]:
    return {ATTRIBUTE: json.dumps(content)}


def read(result: xr.DataArray | xr.Dataset) -> dict[str, Any] | None:
    """Give the record of a result, if it has a whole one."""
    try:
        content = json.loads(result.attrs[ATTRIBUTE])
        whole = {key: content[key] for key in _REQUIRED_KEYS}
    except (KeyError, TypeError, ValueError):
        return None
    if "declared" in content:
        whole["declared"] = content["declared"]
    return whole


def with_options(result: xr.DataArray, options: Mapping[str, Any]) -> xr.DataArray:
    """Add the options of the steps around a method to the record of its result."""
    content = read(result)
    if not (content and options):
        return result
    return result.assign_attrs(_attribute(content | {"options": content["options"] | dict(options)}))


def of_dataset(ds: xr.Dataset, shared: Mapping[str, Any]) -> dict[str, str]:
    """Give the attribute of several results. Its `method` has each variable's own, with its options."""
    records = {str(name): content for name, da in ds.items() if (content := read(da))}
    first = next(iter(records.values()))
    if len(records) == 1:
        return _attribute(first | {"version": VERSION})

    # Of each input, it keeps what all variables agree on, and the units of each.
    inputs = {}
    for role, described in first["inputs"].items():
        by_variable = {name: content["inputs"][role] for name, content in records.items()}
        inputs[role] = {
            key: value
            for key, value in described.items()
            if all(other.get(key) == value for other in by_variable.values())
        }
        inputs[role]["units"] = {name: other["units"] for name, other in by_variable.items()}
    methods = {name: [content["method"], content["options"]] for name, content in records.items()}
    return _attribute({"version": VERSION, "method": methods, "options": shared, "inputs": inputs})
