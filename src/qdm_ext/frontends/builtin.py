"""xsdba's own univariate methods, given the same preparation of units, calendars, grids and chunks as ours."""

import inspect
import json
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
import xsdba
from xsdba.adjustment import TrainAdjust

from qdm_ext.labelled import options, stored
from qdm_ext.labelled.cells import whole_series
from qdm_ext.labelled.groups import as_grouper, nearest_days
from qdm_ext.labelled.pairing import pair
from qdm_ext.labelled.regridding import onto_obs
from qdm_ext.labelled.series import Series
from qdm_ext.labelled.timeaxis import DAY, MONTH
from qdm_ext.labelled.units import Variable
from qdm_ext.methods.settings import resolve_kind

NAMES = (
    "EmpiricalQuantileMapping",
    "DetrendedQuantileMapping",
    "QuantileDeltaMapping",
    "Scaling",
    "LOCI",
    "ExtremeValues",
)
_VARIABLE = "qdm_ext_variable"


def _parameters(func: Any, skip: int) -> dict[str, inspect.Parameter]:
    found = list(inspect.signature(func).parameters.values())[skip:]
    return {p.name: p for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def train_options(cls: Any) -> list[str]:
    """List what a class of xsdba takes in `train`."""
    names = list(_parameters(cls._train, 2))
    return names + ["window", "add_dims"] * ("group" in names) + ["skip_input_checks"]


def adjust_options(cls: Any) -> list[str]:
    """List what a class of xsdba takes in `adjust`."""
    return [*_parameters(cls._adjust, 2), "skip_input_checks"]


def _check_required(cls: Any, parameters: dict[str, inspect.Parameter], given: dict[str, Any]) -> None:
    lacking = [name for name, p in parameters.items() if p.default is p.empty and name not in given]
    if lacking:
        raise ValueError(f"{cls.__name__} needs the option {options.listed(lacking)}. See its page in xsdba's manual.")


def _prepared(series: Series, target: Variable, target_role: str) -> xr.DataArray:
    """Give floats in the target's units, NaN for infinities, on an increasing axis named time."""
    da = series.converted(target, target_role)
    da = da.drop_vars([name for name, coord in da.coords.items() if series.time_dim in coord.dims or name == "time"])
    da = da.rename({series.time_dim: "time"}).assign_coords(time=series.da[series.time_name].values)
    return da if da.indexes["time"].is_monotonic_increasing else da.sortby("time")


def _on_one_axis(ref: xr.DataArray, hist: xr.DataArray) -> tuple[xr.DataArray, ...]:
    """Give both the same regular dates, as xsdba demands. Steps that one lacks are NaN, so no year is lost."""
    axes = [Series.of(da, "ref", strict=False).axis for da in (ref, hist)]
    if ref.indexes["time"].equals(hist.indexes["time"]) and axes[0].number[-1] + 1 == ref.time.size:
        return ref, hist
    calendar = axes[0].calendar if axes[0].longest_year == axes[1].longest_year else "noleap"
    step = axes[0].step or axes[1].step or DAY
    moved = []
    for da in (ref, hist):
        da = da.convert_calendar(calendar, align_on="date" if step >= MONTH else "year", use_cftime=True)
        axis = Series.of(da, "ref", strict=False).axis
        starts = (
            (axis.seconds // DAY - axis.day + 1) * DAY
            if step >= MONTH
            else axis.seconds - axis.seconds % min(step, DAY)
        )
        moved.append(da.assign_coords(time=replace(axis, seconds=starts).dates(da.time)[1]))
    union = xr.DataArray(0.0).expand_dims(time=moved[0].indexes["time"].union(moved[1].indexes["time"]))
    dates = Series.of(union, "ref", strict=False).axis.filled().dates(union.time)[1]
    return tuple(whole_series(da, "time").reindex(time=dates) for da in moved)


def _alike(*arrays: xr.DataArray, apart: list[str]) -> list[xr.DataArray]:
    """Give arrays the same cells, and the same chunks where any is lazy."""
    arrays = xr.broadcast(*(da.reset_coords(drop=True) for da in arrays), exclude=apart)
    chunks = next((whole_series(da, *apart).chunksizes for da in arrays if da.chunks), None)
    return [da.chunk({dim: chunks.get(dim, -1) for dim in da.dims}) if chunks else da for da in arrays]


@dataclass(frozen=True)
class BuiltIn:
    """A trained object of xsdba, and the variable that it was trained on."""

    trained: Any
    _variable: Variable

    @classmethod
    def train(cls, method: Any, ref: xr.DataArray, hist: xr.DataArray, **given: Any) -> "BuiltIn":
        """Train `method`. As for our methods, `kind` is by default "*" for precipitation."""
        options.only_known(given, train_options(method), f"{method.__name__}.train")
        parameters = _parameters(method._train, 2)
        _check_required(method, parameters, given)
        strict = not given.pop("skip_input_checks", False)
        obs, model = Series.of(ref, "ref", strict), Series.of(hist, "hist", strict)
        model.check_step(obs.axis.step, "ref")
        variable = obs.variable.informed_by(model.variable)
        if "kind" in parameters:
            given["kind"] = resolve_kind(given.get("kind", "auto"), variable, "ref")
        if "nquantiles" in given:
            nodes = options.nodes(given["nquantiles"], ends=False)
            given["nquantiles"] = nodes if np.ndim(given["nquantiles"]) else given["nquantiles"]
        if "group" in parameters:
            name = given.get("group", parameters["group"].default)
            given["group"] = as_grouper(name, given.pop("window", None), given.pop("add_dims", None), obs.time_name)
        apart = ["time", *(given["group"].add_dims if "group" in given else ())]
        arrays = _prepared(obs, variable, "ref"), _prepared(model, variable, "ref")
        cells = pair(*arrays, ("ref", "hist"), apart, whole="neither")
        cells.warn_outside()
        trained = method.train(*_alike(*_on_one_axis(cells.obs, onto_obs(cells)), apart=apart), **given)
        trained.ds = trained.ds.assign_coords(cells.coords("neither").coords)
        trained.ds.attrs[_VARIABLE] = json.dumps(vars(variable))
        return cls(trained, variable)

    @property
    def ds(self) -> xr.Dataset:
        """The trained state."""
        ds: xr.Dataset = self.trained.ds
        return ds

    @classmethod
    def restore(cls, ds: xr.Dataset) -> "BuiltIn | None":
        """Restore one of xsdba's univariate methods without running anything from the file. None if it is no such."""
        path, parameters = stored.read_description(ds)
        name = path.removeprefix("xsdba.adjustment.")
        if name not in NAMES:
            return None
        trained = getattr(xsdba.adjustment, name)(parameters, _trained=True)
        trained.set_dataset(ds)
        known = json.loads(ds.attrs.get(_VARIABLE, "{}"))
        return cls(trained, Variable(**{"units": parameters.get("train_units") or None, **known}))

    def adjust(self, sim: xr.DataArray, **given: Any) -> xr.DataArray:
        """Adjust `sim`, keeping its layout and time axis."""
        method, ds = type(self.trained), self.ds
        options.only_known(given, adjust_options(method), f"{method.__name__}.adjust")
        _check_required(method, _parameters(method._adjust, 2), given)
        model = Series.of(sim, "sim", not given.pop("skip_input_checks", False))
        model.check_step(self._variable.step, "the training set")
        group = self.trained.get("group")
        apart = ["time", *(group.add_dims if group else ())]
        ignore = {*apart, "quantiles", group.prop if group else "group"}
        cells = pair(ds, _prepared(model, self._variable, "ref"), ("the training set", "sim"), ignore, whole="model")
        ds, da = cells.obs, onto_obs(cells)
        if "dayofyear" in ds.dims and ds.sizes["dayofyear"] != (days := model.axis.longest_year):
            ds = ds.isel(dayofyear=nearest_days(days, ds.sizes["dayofyear"])).assign_coords(
                dayofyear=np.arange(days) + 1
            )
        coords, dims = cells.coords("model").coords, (*(dim for dim in cells.cell_dims if dim not in da.dims), *da.dims)
        da = da.expand_dims({dim: ds.sizes[dim] for dim in dims if dim not in da.dims}).reset_coords(drop=True)
        if da.chunks or ds.chunks:
            da = whole_series(da if da.chunks else da.chunk(), *apart)
            ds = ds.chunk({dim: -1 if dim in ignore else da.chunksizes[dim] for dim in ds.dims})
        # The cells are already paired, and xsdba's interpolation fails on labels that are text.
        places = {dim: np.arange(size) for dim, size in da.sizes.items() if dim != "time"}
        ds = ds.assign_coords({dim: index for dim, index in places.items() if dim in ds.dims})
        da = da.assign_coords(places)
        if "scen" in given:  # ExtremeValues refines the result of another method.
            first = _prepared(Series.of(given["scen"], "scen"), self._variable, "ref")
            first = onto_obs(pair(cells.obs, first, ("the training set", "scen"), ignore, whole="obs"))
            given["scen"] = first.reset_coords(drop=True).assign_coords(places)
        trained: TrainAdjust = method(self.trained.parameters, _trained=True)
        trained.set_dataset(ds.reset_coords(drop=True))
        with xsdba.set_options(extra_output=False), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "QDM method can now perform")
            scen = trained.adjust(da, **given)
        notes = {name: scen.attrs[name] for name in ("history", "bias_adjustment")}
        if cells.remap:
            notes["history"] = notes["history"].replace(" - xsdba version", f"; {cells.note('sim')} - xsdba version", 1)
        scen = scen.reset_coords(drop=True).drop_vars(places).transpose(*dims).astype(model.dtype).assign_coords(coords)
        order = np.argsort(np.argsort(model.axis.seconds))
        scen = (scen if np.all(np.diff(order) == 1) else scen.isel(time=order)).drop_vars("time")
        along = {name: c.variable for name, c in model.da.coords.items() if c.dims == (model.time_dim,)}
        scen = scen.rename({"time": model.time_dim}).assign_coords(along).drop_attrs(deep=False)
        out: xr.DataArray = scen.assign_attrs(model.result_attrs(self._variable, scen.coords.to_dataset()) | notes)
        return out
