"""Adjust several variables, each as in a run of its own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.timeaxis import DAY
from qdm_ext.cf.units import is_speed, is_water, quantity_text, split_quantity
from qdm_ext.cf.variables import Variable
from qdm_ext.dispatch.chain import Inputs, run_chain
from qdm_ext.dispatch.steps import STEP_OPTIONS, takes
from qdm_ext.files.conventions import lasting_globals
from qdm_ext.framework.provenance import history, record
from qdm_ext.framework.runner import Runner, variable_of
from qdm_ext.rules.ordering import in_order
from qdm_ext.rules.valid_range import SIDES


def _measures(value: Any, variable: Variable) -> bool:
    """Tell whether a quantity or an array can be one of this variable. What has no units can."""
    value = quantity_text(value)
    units = (
        value.attrs.get("units")
        if isinstance(value, xr.DataArray)
        else isinstance(value, str) and split_quantity(value)[1]
    )
    if not units:
        return True
    if variable.name in ("wind", "signed") and is_water(units) and not is_speed(units):
        return False  # mm/d has the dimensions of a speed, and is not one.
    if variable.is_precipitation and is_speed(units):
        return is_speed(variable.units or "")
    try:
        Variable(units, step=variable.step).conversion(variable, "", "")
    except ValueError:
        return False
    return True


def _can_take(name: str, value: Any, variable: Variable, kind: Any, runner: Runner, limited: bool) -> bool:
    if name not in runner.options:
        return takes(runner, name)
    if name == "kind" and value == "bounded":
        return value in runner.options[name].choices and limited
    if name == "kind":
        return value != "*" or not variable.has_offset
    if name == "max_factor":
        return not options.is_number(value) or kind == "*" or (kind == "auto" and variable.takes_ratios)
    if name == "wet_day":
        return value is False or (isinstance(value, str) and value == "auto") or variable.is_precipitation
    return _measures(value, variable) if name in SIDES or "thresh" in name else True


def options_for(
    runner: Runner, own: Mapping[str, Any], shared: Mapping[str, Any], variable: Variable
) -> dict[str, Any]:
    """Add the shared options that a variable can take to its own."""
    found, variable = dict(own), variable.told(own.get("variable", shared.get("variable", "auto")))
    for name in sorted(shared, key=[*SIDES, "kind", *shared].index):  # What the later ones can do depends on these.
        if name in own or (name in ("window", "add_dims") and "group" in own):
            continue
        limited = all(
            found.get(side) is not None or np.isfinite(end) for side, end in zip(SIDES, variable.limits, strict=True)
        )
        if _can_take(name, shared[name], variable, found.get("kind", "auto"), runner, limited):
            found[name] = shared[name]
    return found


def plans_of(method: Any, inputs: Inputs, shared: Mapping[str, Any]) -> dict[Any, tuple[Runner, dict[str, Any]]]:
    """Give each variable its method, and those of the `shared` options that it can take."""
    plans, taken = {}, set()
    for name, arrays in inputs.items():
        entry = method[name] if isinstance(method, Mapping) else method
        entry = entry if isinstance(entry, tuple | list) else (entry, {})
        if len(entry) != 2 or not isinstance(entry[1], Mapping):
            raise ValueError(f"method needs {{variable: method}} or {{variable: (method, options)}}, not {entry!r}.")
        runner = Runner.of(entry[0])
        plans[name] = runner, options_for(runner, entry[1], shared, replace(variable_of(arrays), step=DAY))
        taken |= plans[name][1].keys() | ({"window", "add_dims"} if "group" in entry[1] else set())
    options.only_known(
        shared,
        {n: o for runner, _ in plans.values() for n, o in runner.options.items()} | STEP_OPTIONS,
        "these methods",
    )
    for runner, given in plans.values():
        valid = runner.options | STEP_OPTIONS
        given |= {name: shared[name] for name in shared.keys() - taken if name in valid}  # Its error says why.
    return plans


def adjust_several(method: Any, inputs: Inputs, shared: Mapping[str, Any], sort: bool, audit: bool) -> xr.Dataset:
    """Adjust each variable, and if asked to `sort`, keep the order that must hold between them."""
    plans = plans_of(method, inputs, shared)

    def in_one_dataset(results: Mapping[Any, Any]) -> xr.Dataset:
        arrays: dict[Any, xr.DataArray] = {}
        for name, result in results.items():
            outputs = result.data_vars if isinstance(result, xr.Dataset) else {"scen": result}
            arrays |= {name if key == "scen" else f"{name}_{key}": da for key, da in outputs.items()}
        ds = merged(arrays)
        return in_order(ds) if sort else ds

    ds = run_chain(plans, inputs, audit, in_one_dataset)
    last_runner, _ = list(plans.values())[-1]
    return accounted_for(ds, last_runner.roles.adjusts, {"temperature_order": "sort" if sort else None})


def accounted_for(ds: xr.Dataset, role: str, shared: Mapping[str, Any]) -> xr.Dataset:
    """Give results the lasting global attributes of the input in that `role`, a history and a record."""
    kept = lasting_globals(record.origin(role))
    calls = [f"{name}: {history.last_call(da)}" for name, da in ds.items() if "bias_adjustment" in da.attrs]
    lines = [ds.attrs.get("history"), *calls, kept.get("history")]
    text = "\n".join(str(line).strip() for line in lines if line)
    return ds.assign_attrs(kept | {"history": text} | record.of_dataset(ds, shared))


def merged(results: Mapping[Any, xr.DataArray]) -> xr.Dataset:
    """Put results that share their dates and cells in one Dataset."""
    try:
        aligned = xr.align(*results.values(), join="exact", copy=False)
    except ValueError as error:
        raise ValueError(
            f"The results of {options.listed(results)} have different dates or cells, and do not fit in one Dataset "
            f"({str(error).splitlines()[0]}). Delta change keeps the observed dates. Adjust them in separate calls."
        ) from None
    arrays = [da.rename(name) for name, da in zip(results, aligned, strict=True)]
    # Files give each variable its own height, and no one of them holds for all.
    scalars = {n for da in arrays for n, c in da.coords.items() if not c.ndim}
    differing = [
        n
        for n in scalars
        if any(n not in da.coords for da in arrays)
        or any(not da[n].variable.equals(arrays[0][n].variable) for da in arrays)
    ]
    return xr.merge(
        [da.drop_vars(differing, errors="ignore").to_dataset() for da in arrays], compat="override", join="exact"
    )
