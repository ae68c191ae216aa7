"""Adjust with one of xsdba's methods."""

import json
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
import xsdba
from xsdba.adjustment import TrainAdjust

from qdm_ext import notices
from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.periods import Period, Window, within
from qdm_ext.cf.series import Series
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.cells import operand, whole_series
from qdm_ext.engine.groups import nearest_days
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.files import stored
from qdm_ext.framework.hosted.options import NAMES, adjust_options, check
from qdm_ext.framework.hosted.preparing import prepared
from qdm_ext.framework.hosted.rules import clipped
from qdm_ext.framework.inputs import read_adjusted
from qdm_ext.framework.limits import SIDES, ValidRange
from qdm_ext.framework.long_runs import LongRuns, described
from qdm_ext.framework.roles import TRAINING_SET, CorrectsModel

_VARIABLE, _PERIOD = "qdm_ext_variable", "qdm_ext_hist_period"


@dataclass(frozen=True)
class Hosted:
    """A trained object of xsdba, and what it was trained on."""

    trained: Any
    _variable: Variable
    _hist_period: Period | None

    @classmethod
    def of(cls, trained: Any, variable: Variable, hist: Period) -> "Hosted":
        """Record in the trained state what xsdba does not."""
        trained.ds.attrs |= {_VARIABLE: json.dumps(vars(variable)), _PERIOD: json.dumps(hist)}
        return cls(trained, variable, hist)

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
        known = {"units": parameters.get("train_units") or None} | json.loads(ds.attrs.get(_VARIABLE, "{}"))
        if "name" not in known:  # Saved by xsdba itself, or in format 1.
            known["name"] = stored.variable_of_format_1(
                known.get("standard_name"), known["units"], known.pop("is_precipitation", None)
            )
        period = json.loads(ds.attrs.get(_PERIOD, "null"))
        return cls(trained, Variable(**known), period and Period(*period))

    @notices.once_per_call()
    def adjust(self, sim: xr.DataArray, /, **given: Any) -> xr.DataArray:
        """Adjust `sim`, keeping its layout and time axis."""
        method = type(self.trained)
        known = adjust_options(method)
        check(method, "adjust", known, given)
        model = read_adjusted(sim, CorrectsModel(), self._variable, self._hist_period, given)
        variable, group = self._variable.informed_by(model.variable), self.trained.get("group")
        apart = ["time", *(group.add_dims if group else ())]
        limits = {name: given.pop(name) for name in SIDES if name in given}
        long_runs = LongRuns.read(given) if "window_years" in known else None
        moving = long_runs.windows(model, model.members(apart[1:]), self._hist_period) if long_runs else ()

        ignore = {*apart, "quantiles", group.prop if group else "group"}
        cells = pair(self.ds, prepared(model, variable, "ref"), (TRAINING_SET, "sim"), ignore, whole="model")
        if "scen" in given:  # ExtremeValues refines the result of another method.
            first = prepared(Series.of(given["scen"], "scen"), variable, "ref")
            given["scen"] = onto_obs(pair(cells.obs, first, (TRAINING_SET, "scen"), ignore, whole="obs"))
        scen = self._by_xsdba(cells, model, apart, moving, given)

        notes = {name: scen.attrs[name] for name in ("history", "bias_adjustment")}
        extra = "".join(f"; {note}" for note in (cells.note("sim"), described(moving)) if note)
        notes["history"] = notes["history"].replace(" - xsdba version", f"{extra} - xsdba version", 1)
        scen = _dated_like(scen.astype(model.dtype).assign_coords(cells.coords("model").coords), model)
        valid, operands = ValidRange.read(limits, variable, model, scen.isel({model.time_dim: 0}, drop=True), 1)
        operands |= {"limited": operand(cells.obs["limited"], ())} if "limited" in cells.obs else {}
        scen = clipped(scen, model.time_dim, valid, operands)
        out: xr.DataArray = scen.assign_attrs(model.result_attrs(variable, scen.coords.to_dataset()) | notes)
        return out

    def _by_xsdba(
        self, cells: Pair, model: Series, apart: list[str], moving: tuple[Window, ...], given: dict[str, Any]
    ) -> xr.DataArray:
        """Give the result in order of time, with no other coordinates."""
        ds, da = cells.obs.drop_vars("limited", errors="ignore"), onto_obs(cells)
        if "dayofyear" in ds.dims and ds.sizes["dayofyear"] != (days := model.axis.longest_year):
            ds = ds.isel(dayofyear=nearest_days(days, ds.sizes["dayofyear"])).assign_coords(
                dayofyear=np.arange(days) + 1
            )
        dims = (*(dim for dim in cells.cell_dims if dim not in da.dims), *da.dims)
        da = da.expand_dims({dim: ds.sizes[dim] for dim in dims if dim not in da.dims}).reset_coords(drop=True)
        if da.chunks or ds.chunks:
            da = whole_series(da if da.chunks else da.chunk(), *apart)
            ds = ds.chunk({dim: -1 if dim in cells.ignore else da.chunksizes[dim] for dim in ds.dims})
        # The cells are already paired, and xsdba's interpolation fails on labels that are text.
        places = {dim: np.arange(size) for dim, size in da.sizes.items() if dim != "time"}
        ds = ds.assign_coords({dim: index for dim, index in places.items() if dim in ds.dims})
        da = da.assign_coords(places)
        if "scen" in given:
            given["scen"] = given["scen"].reset_coords(drop=True).assign_coords(places)
        trained: TrainAdjust = type(self.trained)(self.trained.parameters, _trained=True)
        trained.set_dataset(ds.reset_coords(drop=True))
        axis, parts = replace(model.axis, seconds=np.sort(model.axis.seconds)), []
        with xsdba.set_options(extra_output=False), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "QDM method can now perform")
            for window in moving:
                ranked = within(axis, window.years)
                parts.append(
                    trained.adjust(da.isel(time=_run(ranked)), **given).isel(
                        time=_run(within(axis, window.kept)[ranked])
                    )
                )
            scen = (
                xr.concat(parts, "time", coords="minimal", compat="override") if parts else trained.adjust(da, **given)
            )
        out: xr.DataArray = whole_series(scen, "time").reset_coords(drop=True).drop_vars(places).transpose(*dims)
        return out


def _run(wanted: np.ndarray) -> slice:
    places = np.flatnonzero(wanted)
    return slice(places[0], places[-1] + 1)


def _dated_like(scen: xr.DataArray, model: Series) -> xr.DataArray:
    """Give a result, which is in order of time, the time axis of the series that was adjusted."""
    order = np.argsort(np.argsort(model.axis.seconds))
    scen = (scen if np.all(np.diff(order) == 1) else scen.isel(time=order)).drop_vars("time")
    along = {name: c.variable for name, c in model.da.coords.items() if c.dims == (model.time_dim,)}
    return scen.rename({"time": model.time_dim}).assign_coords(along).drop_attrs(deep=False)
