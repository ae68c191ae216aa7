"""The stored form's description: plain JSON that xsdba's jsonpickle can also read, and that we never execute."""

import json
import numbers
from collections.abc import Mapping
from typing import Any

import xarray as xr
from xsdba import Grouper

from qdm_ext.cf.catalogue import recognise
from qdm_ext.engine.groups import as_grouper

FORMAT = 3
FORMAT_ATTRIBUTE = "qdm_ext_format"
ATTRIBUTE = "_xsdba_adjustment"
_GROUPER = "xsdba.base.Grouper"
_OBJECT_KEYS = {"py/object", "py/state"}
"""How jsonpickle writes an object: the path of its class, and its state."""


def describe(class_path: str, parameters: Mapping[str, Any]) -> str:
    """Write a class's path and its parameters."""
    state = {}
    for name, value in parameters.items():
        if isinstance(value, Grouper):
            value = {"py/object": _GROUPER, "py/state": value.parameters}
        state[name] = value
    return json.dumps({"py/object": class_path, "py/state": state}, allow_nan=False)


def check_format(ds: xr.Dataset) -> int:
    """Give the format of a dataset, and refuse one written by a later release."""
    version = ds.attrs.get(FORMAT_ATTRIBUTE, FORMAT)
    if not isinstance(version, numbers.Real) or version not in range(1, 2**15):
        raise ValueError(f"The attribute {FORMAT_ATTRIBUTE}={version!r} is not a format number. The file was edited.")
    if float(version) > FORMAT:
        raise ValueError(
            f"This adjustment is stored in format {version} ({FORMAT_ATTRIBUTE}), which is newer than this qdm-ext "
            f"reads (up to {FORMAT}). Upgrade qdm-ext."
        )
    return int(float(version))


def migrated(parameters: Mapping[str, Any], version: int) -> dict[str, Any]:
    """Bring the parameters of an earlier format up to this one."""
    defaults: dict[str, Any] = {}
    if version <= 1:
        variable = variable_of_format_1(
            parameters.get("standard_name"), parameters.get("train_units"), parameters.get("precipitation")
        )
        defaults |= {"variable": variable, "detail": "", "total": False, "span": "", "hist_period": None}
    if version <= 2 and "wet_day" in parameters:
        defaults["guards"] = True
    return defaults | dict(parameters)


def variable_of_format_1(standard_name: Any, units: Any, is_precipitation: Any) -> str | None:
    """Tell the variable from all that format 1 kept of it."""
    if is_precipitation:
        return "precipitation"
    if standard_name:
        standard_name = str(standard_name)
    if units:
        units = str(units)
    name, _ = recognise(None, standard_name, None, units)
    if name == "precipitation":  # Its name had marked it as an anomaly.
        return "signed"
    return name


def _decoded(value: Any) -> Any:
    """Build the Groupers in a value of JSON, and refuse any other object of jsonpickle."""
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == _OBJECT_KEYS and value["py/object"] == _GROUPER:
        state = _decoded(value["py/state"])
        return as_grouper(state["name"], state["window"], state["add_dims"])
    if any(key.startswith("py/") for key in value):
        raise ValueError("it names code to run")
    return {key: _decoded(item) for key, item in value.items()}


def read_description(ds: xr.Dataset) -> tuple[str, dict[str, Any]]:
    """Give the class's path and parameters. Only a Grouper is built; nothing is imported or called."""
    if not isinstance(ds, xr.Dataset) or ATTRIBUTE not in ds.attrs:
        raise ValueError(
            f"This is not a trained adjustment: it has no attribute {ATTRIBUTE}. Save one with adj.save(path)."
        )
    check_format(ds)
    try:
        description = json.loads(ds.attrs[ATTRIBUTE])
        if description.keys() != _OBJECT_KEYS:
            raise ValueError("it names code to run")
        return str(description["py/object"]), dict(_decoded(description["py/state"]))
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise ValueError(
            f"This is not a trained adjustment of qdm-ext: its attribute {ATTRIBUTE} is refused ({error}). "
            "Train it again."
        ) from None
