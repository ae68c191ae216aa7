"""The function `qdm_ext.adjust`.

Adjust several variables, each as in a run of its own.

Adjust the runs of an ensemble, each as in a call of its own.
"""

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
from qdm_ext.pipeline.inputs import common_variables
from qdm_ext.steps.ordering import in_order

_ROOT = PurePosixPath("/")
RunsByPath = dict[PurePosixPath, xr.Dataset | xr.DataArray]


def is_tree(given: Any) -> bool:
    """Tell a collection of runs from one run."""
    return isinstance(given, Mapping | xr.DataTree) and not isinstance(given, xr.Dataset)


def _runs(given: Any, role: str, path: PurePosixPath = _ROOT) -> RunsByPath:
    if isinstance(given, xr.Dataset | xr.DataArray):
        return {path: given}
    if isinstance(given, xr.DataTree):
        return {path / node.relative_to(given): node.to_dataset() for node in given.subtree if node.data_vars}
    if not isinstance(given, Mapping):
        at = f" at '{path}'" * (path != _ROOT)
        raise ValueError(f"`{role}`{at} must be a Dataset or a DataArray, not {type(given).__name__}.")
    found: RunsByPath = {}
    for key, item in given.items():
        name = "/".join(map(str, key)) if isinstance(key, tuple) else str(key)
        own = _runs(item, role, path / name.lstrip("/"))
        if twice := found.keys() & own.keys():
            raise ValueError(f"`{role}` has two runs at '{twice.pop()}'. Give each a path of its own.")
        found |= own
    return found


def _trains_on(path: PurePosixPath, past: RunsByPath) -> PurePosixPath:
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
    return accounted_for(ds, last_runner.declaration.role.adjusts, {"temperature_order": "sort" if sort else None})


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
