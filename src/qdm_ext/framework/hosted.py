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

from qdm_ext import options
from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY, MONTH
from qdm_ext.cf.units import Variable
from qdm_ext.engine.cells import whole_series
from qdm_ext.engine.groups import nearest_days
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.files import stored
from qdm_ext.framework.inputs import TrainingInputs, read_adjusted
from qdm_ext.framework.roles import CorrectsModel, Roles
from qdm_ext.framework.shared_options import AdjustOptions, CheckOptions, KindOptions
from qdm_ext.framework.signatures import REQUIRED, Option, declared

NAMES = (
    "EmpiricalQuantileMapping",
    "DetrendedQuantileMapping",
    "QuantileDeltaMapping",
    "Scaling",
    "LOCI",
    "ExtremeValues",
)
_VARIABLE = "qdm_ext_variable"


_MEANINGS = {
    "nquantiles": "A count n gives the nodes (i + 0.5) / n.",
    "adapt_freq_thresh": "Give the model the observed share of days under this quantity.",
    "jitter_under_thresh_value": "Replace the model's training values under this quantity by random ones.",
    "jitter_over_thresh_value": "Replace the model's training values over this quantity by random ones.",
    "jitter_over_thresh_upper_bnd": "The quantity that those random values stay under.",
    "max_tail_factor": "Leave values alone that are over this many times the model's top quantile.",
    "interp": "How factors are interpolated: nearest, linear or cubic.",
    "extrapolation": "What becomes of values outside the nodes: constant or nan.",
    "detrend": "The degree of the polynomial trend that is kept.",
    "rank_window": "Rank each day in the window of its group, as training does.",
    "thresh": "The quantity under which an observation is dry.",
    "cluster_thresh": "The quantity over which consecutive days are one event.",
    "ref_params": "Known parameters of the observed extremes.",
    "q_thresh": "The probability over which events are extreme.",
    "scen": "The result of another method, which is refined.",
    "frac": "The share of the range of extremes over which the two results are blended.",
    "power": "The shape of that blend.",
}


def _options(func: Any) -> dict[str, Option]:
    """Describe what a step of xsdba takes after its series. Options that we prepare have our defaults."""
    shared, found = declared(KindOptions), {}
    for p in list(inspect.signature(func).parameters.values())[2:]:
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            own = Option(p.default, _MEANINGS.get(p.name, ""), bool if p.name == "rank_window" else Any)
            found[p.name] = shared[p.name] if p.name in ("kind", "group") else own
    return found | {name: shared[name] for name in ("window", "add_dims") if "group" in found}


def _check(method: Any, step: str, known: dict[str, Option], given: dict[str, Any]) -> None:
    options.only_known(given, known, f"{method.__name__}.{step}")
    lacking = [name for name, option in known.items() if option.default is REQUIRED and name not in given]
    if lacking:
        raise ValueError(
            f"{method.__name__} needs the option {options.listed(lacking)}. See its page in xsdba's manual."
        )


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


class Host:
    """A class of xsdba, with the interface of one of ours."""

    _roles: Roles = CorrectsModel()

    def __init__(self, method: Any) -> None:
        self.method, self.__name__ = method, method.__name__

    def _train_options(self) -> dict[str, Option]:
        return _options(self.method._train) | declared(CheckOptions)

    def _adjust_options(self) -> dict[str, Option]:
        return _options(self.method._adjust) | declared(AdjustOptions)

    def _default_group(self, kind: str) -> Any:
        group = inspect.signature(self.method._train).parameters.get("group")
        return group.default if group else "time"

    def train(self, ref: Any, hist: Any, **given: Any) -> "Hosted":
        """Train. As for our methods, `kind` is by default "*" for precipitation."""
        method, known = self.method, self._train_options()
        _check(method, "train", known, given)
        inputs = TrainingInputs.read(ref, hist, given, self._default_group)
        obs, model, variable = inputs.ref, inputs.hist, inputs.variable
        model.check_step(obs.axis.step, obs.role)
        given |= {name: getattr(inputs, name) for name in ("kind", "group") if name in known}
        if "nquantiles" in given:
            nodes = options.nodes(given["nquantiles"], ends=False)
            given["nquantiles"] = nodes if np.ndim(given["nquantiles"]) else given["nquantiles"]
        apart = ["time", *inputs.group.add_dims]
        arrays = _prepared(obs, variable, "ref"), _prepared(model, variable, "ref")
        cells = pair(*arrays, ("ref", "hist"), apart, whole="neither")
        cells.warn_outside()
        trained = method.train(*_alike(*_on_one_axis(cells.obs, onto_obs(cells)), apart=apart), **given)
        trained.ds = trained.ds.assign_coords(cells.coords("neither").coords)
        trained.ds.attrs[_VARIABLE] = json.dumps(vars(variable))
        return Hosted(trained, variable)


@dataclass(frozen=True)
class Hosted:
    """A trained object of xsdba, and the variable that it was trained on."""

    trained: Any
    _variable: Variable

    @property
    def ds(self) -> xr.Dataset:
        """The trained state."""
        ds: xr.Dataset = self.trained.ds
        return ds

    @classmethod
    def restore(cls, ds: xr.Dataset) -> "Hosted | None":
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
        _check(method, "adjust", Host(method)._adjust_options(), given)
        model = read_adjusted(sim, "sim", self._variable, given)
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
