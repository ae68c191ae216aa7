"""The function `qdm_ext.adjust`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal, overload

import xarray as xr

from qdm_ext import options
from qdm_ext.cf.bounds import folded, unfolded
from qdm_ext.dispatch.chain import run_chain
from qdm_ext.dispatch.routing import for_lone_variable
from qdm_ext.dispatch.several import adjust_several
from qdm_ext.dispatch.steps import Downscale, Reorder
from qdm_ext.dispatch.trees import adjust_runs, is_tree
from qdm_ext.framework.inputs.datasets import common_variables
from qdm_ext.framework.provenance import record
from qdm_ext.framework.runner import Runner

Period = Sequence[str | int] | slice | str | None
ByVariable = Mapping[Any, Any]
Runs = xr.DataTree | dict[Any, Any]


@overload
def adjust(
    method: Any,
    ref: xr.DataArray,
    hist: xr.DataArray,
    sim: xr.DataArray,
    *,
    train_period: Period | ByVariable = None,
    reorder: Reorder | ByVariable | None = None,
    downscale: Downscale | ByVariable | None = None,
    audit: bool = True,
    **kwargs: Any,
) -> xr.DataArray: ...
@overload
def adjust(
    method: Any,
    ref: xr.Dataset,
    hist: xr.Dataset,
    sim: xr.Dataset,
    *,
    train_period: Period | ByVariable = None,
    reorder: Reorder | ByVariable | None = None,
    downscale: Downscale | ByVariable | None = None,
    temperature_order: Literal["sort"] | None = "sort",
    audit: bool = True,
    **kwargs: Any,
) -> xr.Dataset: ...
@overload
def adjust(
    method: Any,
    ref: xr.Dataset | xr.DataArray,
    hist: Runs | xr.Dataset | xr.DataArray,
    sim: Runs,
    *,
    train_period: Period | ByVariable = None,
    reorder: Reorder | ByVariable | None = None,
    downscale: Downscale | ByVariable | None = None,
    temperature_order: Literal["sort"] | None = "sort",
    audit: bool = True,
    **kwargs: Any,
) -> xr.DataTree: ...
def adjust(
    method: Any,
    ref: Any,
    hist: Any,
    sim: Any,
    *,
    train_period: Period | ByVariable = None,
    reorder: Reorder | ByVariable | None = None,
    downscale: Downscale | ByVariable | None = None,
    temperature_order: Any = "sort",
    audit: bool = True,
    **kwargs: Any,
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
    hist : xarray.DataArray, xarray.Dataset, xarray.DataTree or dict
        The model over the reference period.
    sim : xarray.DataArray, xarray.Dataset, xarray.DataTree or dict
        The model over the target period. A DataTree or a dict holds the runs of an ensemble. Each trains on the run of
        `hist` at its own path, or else the nearest above it, and has its own calendar and grid.
    train_period : (str, str), optional
        The first and last year or date of `ref` and `hist` to train on, such as ``("1981", "2010")``.
    reorder : {"time", "variables", "both"}, optional
        Then move the values between days of a month, to correct their persistence as `Persistence` does, or the
        dependence between the variables of a Dataset as `Dependence` does. Delta change has no need of it.
    downscale : {"analogues", "bcsd", "average"}, optional
        Average `ref` onto the model's grid, adjust there, and add the fine detail as `downscale` does. "average" is
        for a model that is finer than `ref`. By default the model is interpolated, and corrected cell by cell.
    temperature_order : {"sort", None}
        For Datasets. On days where the adjusted minimum, mean and maximum temperature are out of order, sort them.
        The dew point and the wet-bulb temperature are lowered to the temperature where they are over it, and snowfall
        to the total precipitation.
    audit : bool, default True
        Look at the result as `audit` does, on a sample of cells, and warn of each finding. Lazy input is not audited.
    **kwargs
        Options of the method. Each goes to `train` or to `adjust`, as the method needs, and to those variables of a
        Dataset that it suits: ``kind="*"`` leaves temperatures additive. Any of them, and `train_period`, `reorder`
        and `downscale`, may be a dict by variable, such as ``kind={"pr": "*"}``, whose key ``...`` serves the rest.

    Returns
    -------
    xarray.DataArray, xarray.Dataset or xarray.DataTree
        The adjusted series, in the units and on the grid of `ref`; lazy if an input is. From Datasets, every variable
        that all three have along time, under the model's global attributes. Its attribute ``qdm_ext_record`` has all
        that is needed to make it again. An ensemble gives a DataTree with the paths of `sim`.
    """
    if temperature_order is not None:
        options.one_of("temperature_order", temperature_order, ("sort",))
    options.flag("audit", audit)
    steps = {"train_period": train_period, "reorder": reorder, "downscale": downscale}
    given = kwargs | {name: value for name, value in steps.items() if value is not None}
    one_run = partial(_adjust_run, method, given=given, sort=temperature_order is not None, audit=audit)
    return adjust_runs(one_run, ref, hist, sim) if any(map(is_tree, (ref, hist, sim))) else one_run(ref, hist, sim)


def _adjust_run(method: Any, ref: Any, hist: Any, sim: Any, given: Mapping[str, Any], sort: bool, audit: bool) -> Any:
    datasets = {"ref": ref, "hist": hist, "sim": sim}
    if all(isinstance(ds, xr.Dataset) for ds in datasets.values()):
        datasets = {role: unfolded(ds) for role, ds in datasets.items()}
        ref, hist, sim = datasets.values()
        names = common_variables(datasets, list(method) if isinstance(method, Mapping) else None)
        inputs = {name: (ref[name], hist[name], sim[name]) for name in names}
        with record.coming_from({role: ds.attrs for role, ds in datasets.items()}):
            return folded(adjust_several(method, inputs, given, sort, audit))
    if isinstance(method, Mapping):
        raise ValueError("A method for each variable needs three Datasets. Pass them whole, or name one method.")
    given = for_lone_variable(given, (ref, hist, sim))
    return run_chain({"": (Runner.of(method), given)}, {"": (ref, hist, sim)}, audit)[""]
