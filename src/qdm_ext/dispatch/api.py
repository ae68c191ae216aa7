"""The function `qdm_ext.adjust`."""

from collections.abc import Mapping
from typing import Any, Literal, overload

import xarray as xr

from qdm_ext import options
from qdm_ext.cf.bounds import folded, unfolded
from qdm_ext.dispatch.several import adjust_several, common_variables
from qdm_ext.dispatch.single import adjust_one
from qdm_ext.framework.provenance import record
from qdm_ext.framework.runner import Runner


@overload
def adjust(
    method: Any, ref: xr.DataArray, hist: xr.DataArray, sim: xr.DataArray, *, audit: bool = True, **kwargs: Any
) -> xr.DataArray: ...
@overload
def adjust(
    method: Any,
    ref: xr.Dataset,
    hist: xr.Dataset,
    sim: xr.Dataset,
    *,
    temperature_order: Literal["sort"] | None = "sort",
    audit: bool = True,
    **kwargs: Any,
) -> xr.Dataset: ...
def adjust(
    method: Any, ref: Any, hist: Any, sim: Any, *, temperature_order: Any = "sort", audit: bool = True, **kwargs: Any
) -> Any:
    """Train a method and adjust, in one call.

    Parameters
    ----------
    method : str, class or dict
        One of ours, or one of xsdba's univariate methods, which gets the same preparation of units, calendars, grids
        and chunks, the same default `kind`, and the same limits. For Datasets it may be ``{variable: method}`` or
        ``{variable: (method, options)}``, which also chooses the variables.
    ref : xarray.DataArray or xarray.Dataset
        The observations, for every method, delta change included.
    hist : xarray.DataArray or xarray.Dataset
        The model over the reference period.
    sim : xarray.DataArray or xarray.Dataset
        The model over the target period.
    temperature_order : {"sort", None}
        For Datasets. On days where the adjusted minimum, mean and maximum temperature are out of order, sort them.
    audit : bool, default True
        Look at the result as `audit` does, on a sample of cells, and warn of each finding. Lazy input is not audited.
    **kwargs
        Options of the method. Each goes to `train` or to `adjust`, as the method needs, and to those variables of a
        Dataset that can take it.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The adjusted series, in the units and on the grid of `ref`; lazy if an input is. From Datasets, every variable
        that all three have along time, under the model's global attributes. Its attribute ``qdm_ext_record`` has all
        that is needed to make it again.
    """
    if temperature_order is not None:
        options.one_of("temperature_order", temperature_order, ("sort",))
    options.flag("audit", audit)
    datasets = {"ref": ref, "hist": hist, "sim": sim}
    if all(isinstance(ds, xr.Dataset) for ds in datasets.values()):
        datasets = {role: unfolded(ds) for role, ds in datasets.items()}
        ref, hist, sim = datasets.values()
        names = common_variables(datasets, list(method) if isinstance(method, Mapping) else None)
        inputs = {name: (ref[name], hist[name], sim[name]) for name in names}
        with record.coming_from({role: ds.attrs for role, ds in datasets.items()}):
            return folded(adjust_several(method, inputs, kwargs, temperature_order is not None, audit))
    if isinstance(method, Mapping):
        raise ValueError("A method for each variable needs three Datasets. Pass them whole, or name one method.")
    return adjust_one(Runner.of(method), ref, hist, sim, kwargs, audit)
