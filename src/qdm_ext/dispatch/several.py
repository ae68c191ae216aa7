"""Adjust several variables, each as in a run of its own."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from qdm_ext import options
from qdm_ext.dispatch.chain import Inputs, run_chain
from qdm_ext.dispatch.routing import plans_of
from qdm_ext.files.conventions import lasting_globals
from qdm_ext.framework.provenance import history, record
from qdm_ext.rules.ordering import in_order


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
