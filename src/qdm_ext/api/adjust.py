"""The function `qdm_ext.adjust`: for one variable, for a Dataset, and for the runs of an ensemble."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import PurePosixPath
from typing import Any, Literal, overload

import xarray as xr

from qdm_ext import notices, options
from qdm_ext.api.chain import Downscale, Inputs, Reorder, run_chain
from qdm_ext.api.routing import for_lone_variable, plans_of
from qdm_ext.cf.bounds import folded, unfolded
from qdm_ext.io.conventions import lasting_globals
from qdm_ext.methods.registry import Runner
from qdm_ext.pipeline import history, record
from qdm_ext.pipeline.reading import common_variables
from qdm_ext.steps.ordering import in_order

_ROOT = PurePosixPath("/")
RunsByPath = dict[PurePosixPath, xr.Dataset | xr.DataArray]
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
    adjust_run = partial(_adjust_run, method, given=given, sort=temperature_order is not None, audit=audit)
    if any(map(_is_tree, (ref, hist, sim))):
        return _adjust_ensemble(adjust_run, ref, hist, sim)
    return adjust_run(ref, hist, sim)


def _adjust_run(method: Any, ref: Any, hist: Any, sim: Any, given: Mapping[str, Any], sort: bool, audit: bool) -> Any:
    """Adjust three DataArrays, or the variables of three Datasets."""
    if not all(isinstance(ds, xr.Dataset) for ds in (ref, hist, sim)):
        if isinstance(method, Mapping):
            raise ValueError("A method for each variable needs three Datasets. Pass them whole, or name one method.")
        given = for_lone_variable(given, (ref, hist, sim))
        return run_chain({"": (Runner.of(method), given)}, {"": (ref, hist, sim)}, audit)[""]

    datasets = {"ref": unfolded(ref), "hist": unfolded(hist), "sim": unfolded(sim)}
    chosen = list(method) if isinstance(method, Mapping) else None
    inputs = {}
    for name in common_variables(datasets, chosen):
        inputs[name] = (datasets["ref"][name], datasets["hist"][name], datasets["sim"][name])
    with record.coming_from({role: ds.attrs for role, ds in datasets.items()}):
        return folded(adjust_several(method, inputs, given, sort, audit))


# Several variables.


def adjust_several(method: Any, inputs: Inputs, shared: Mapping[str, Any], sort: bool, audit: bool) -> xr.Dataset:
    """Adjust each variable, and if asked to `sort`, keep the order that must hold between them."""
    plans = plans_of(method, inputs, shared)
    ds = run_chain(plans, inputs, audit, partial(_in_one_dataset, sort=sort))
    last_runner, _ = list(plans.values())[-1]
    return accounted_for(ds, last_runner.declaration.role.adjusts, {"temperature_order": "sort" if sort else None})


def _in_one_dataset(results: Mapping[Any, Any], sort: bool) -> xr.Dataset:
    arrays: dict[Any, xr.DataArray] = {}
    for name, result in results.items():
        if not isinstance(result, xr.Dataset):
            arrays[name] = result
            continue
        for output, da in result.data_vars.items():
            arrays[name if output == "scen" else f"{name}_{output}"] = da
    ds = merged(arrays)
    return in_order(ds) if sort else ds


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
    scalars = {name for da in arrays for name, coord in da.coords.items() if not coord.ndim}
    differing = [name for name in scalars if not _is_shared(name, arrays)]
    datasets = [da.drop_vars(differing, errors="ignore").to_dataset() for da in arrays]
    return xr.merge(datasets, compat="override", join="exact")


def _is_shared(coord: Any, arrays: list[xr.DataArray]) -> bool:
    if not all(coord in da.coords for da in arrays):
        return False
    return all(da[coord].variable.equals(arrays[0][coord].variable) for da in arrays)


# The runs of an ensemble.


def _is_tree(given: Any) -> bool:
    """Tell a collection of runs from one run."""
    return isinstance(given, Mapping | xr.DataTree) and not isinstance(given, xr.Dataset)


def _runs(given: Any, role: str, path: PurePosixPath = _ROOT) -> RunsByPath:
    """Flatten a DataTree, or dicts within dicts."""
    if isinstance(given, xr.Dataset | xr.DataArray):
        return {path: given}
    if isinstance(given, xr.DataTree):
        return {path / node.relative_to(given): node.to_dataset() for node in given.subtree if node.data_vars}
    if not isinstance(given, Mapping):
        subject = f"`{role}`" if path == _ROOT else f"`{role}` at '{path}'"
        raise ValueError(f"{subject} must be a Dataset or a DataArray, not {type(given).__name__}.")

    runs: RunsByPath = {}
    for key, item in given.items():
        name = "/".join(map(str, key)) if isinstance(key, tuple) else str(key)
        below = _runs(item, role, path / name.lstrip("/"))
        if repeated := runs.keys() & below.keys():
            raise ValueError(f"`{role}` has two runs at '{repeated.pop()}'. Give each a path of its own.")
        runs |= below
    return runs


def _historical_run_of(path: PurePosixPath, historical: RunsByPath) -> xr.Dataset | xr.DataArray:
    for place in (path, *path.parents):
        if place in historical:
            return historical[place]
    raise ValueError(
        f"`sim` has a run at '{path}', and `hist` has none there or above it (it has {options.listed(historical, 8)}). "
        "Put each model's historical run at the path that its scenarios share, as in hist={'A': ...} and "
        "sim={'A/ssp245': ..., 'A/ssp585': ...}."
    )


def _of_one_type(*inputs: Any) -> list[Any]:
    """A DataTree holds Datasets alone, so a DataArray among them stands for the one variable that it names."""
    if all(isinstance(item, xr.DataArray) for item in inputs):
        return list(inputs)
    names = [name for item in inputs if isinstance(item, xr.Dataset) for name in item.data_vars]
    datasets = []
    for item in inputs:
        if isinstance(item, xr.DataArray):
            item = item.to_dataset(name=item.name or next(iter(names), None))
        datasets.append(item)
    return datasets


def _adjust_ensemble(adjust_run: Callable[..., Any], ref: Any, hist: Any, sim: Any) -> xr.DataTree:
    """Adjust each run of `sim`, with the run of `hist` at its path or the nearest above."""
    if _is_tree(ref):
        raise ValueError("`ref` must be one set of observations. Only `hist` and `sim` may be DataTrees or dicts.")
    historical = _runs(hist, "hist")
    scenarios = _runs(sim, "sim")
    if not scenarios:
        raise ValueError("`sim` has no run. Put a Dataset at one of its paths.")
    trains_on = {path: _historical_run_of(path, historical) for path in scenarios}

    nodes = {}
    if isinstance(sim, xr.DataTree):  # Groups without data keep their attributes.
        nodes = {_ROOT / node.relative_to(sim): xr.Dataset(attrs=node.attrs) for node in sim.subtree}
    digest = notices.Digest()
    for path, scenario in scenarios.items():
        subject = "" if path == _ROOT else str(path.relative_to(_ROOT))
        try:
            with digest.about(subject):
                scen = adjust_run(*_of_one_type(ref, trains_on[path], scenario))
        except ValueError as error:
            raise ValueError(f"The run '{path}' of `sim`: {error}") from None
        nodes[path] = scen if isinstance(scen, xr.Dataset) else scen.to_dataset(name=scenario.name or "scen")
    digest.emit()

    try:
        return xr.DataTree.from_dict({str(path): ds for path, ds in nodes.items()})
    except ValueError as error:
        raise ValueError(
            f"The results do not fit in a DataTree ({str(error).splitlines()[0]}). "
            "Put no run of `sim` above another with other dates: 'A/historical' beside 'A/ssp245', for instance."
        ) from None
