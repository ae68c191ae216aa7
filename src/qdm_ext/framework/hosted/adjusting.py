"""Adjust with one of xsdba's methods."""

import json
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
import xsdba
from xsdba.adjustment import TrainAdjust
from xsdba.options import EXTRA_OUTPUT, OPTIONS

from qdm_ext import notices
from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.periods import Period, Window, within
from qdm_ext.cf.series import Series
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.cells import operand, whole_series
from qdm_ext.engine.groups import Groups, nearest_days
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.files import stored
from qdm_ext.framework import slips
from qdm_ext.framework.hosted.options import NAMES, adjust_options, check
from qdm_ext.framework.hosted.preparing import prepared
from qdm_ext.framework.hosted.rules import OURS, FinishBlock, finished
from qdm_ext.framework.inputs import read_adjusted
from qdm_ext.framework.limits import SIDES, ValidRange
from qdm_ext.framework.long_runs import LongRuns, described
from qdm_ext.framework.lookup import neighbours
from qdm_ext.framework.plausibility import Plausibility
from qdm_ext.framework.roles import TRAINING_SET, CorrectsModel

_VARIABLE, _PERIOD, _UNSEEN = "qdm_ext_variable", "qdm_ext_hist_period", "qdm_ext_unseen"


@dataclass(frozen=True)
class Hosted:
    """A trained object of xsdba, and what it was trained on."""

    trained: Any
    _variable: Variable
    _hist_period: Period | None

    @classmethod
    def of(cls, trained: Any, variable: Variable, hist: Period, unseen: list[Any]) -> "Hosted":
        """Record in the trained state what xsdba does not."""
        trained.ds.attrs |= {
            _VARIABLE: json.dumps(vars(variable)),
            _PERIOD: json.dumps(hist),
            _UNSEEN: json.dumps(unseen),
        }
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
    def adjust(self, sim: xr.DataArray, /, **given: Any) -> Any:
        """Adjust `sim`, keeping its layout and time axis. Under xsdba's `extra_output` the result is a Dataset."""
        method = type(self.trained)
        known = adjust_options(method)
        check(method, "adjust", known, given)
        model = read_adjusted(sim, CorrectsModel(), self._variable, self._hist_period, given)
        slips.check_same(self._variable, TRAINING_SET, model)
        variable, group = self._variable.informed_by(model.variable), self.trained.get("group")
        apart = ["time", *(group.add_dims if group else ())]
        limits = {name: given.pop(name) for name in SIDES if name in given}
        long_runs = LongRuns.read(given) if "window_years" in known else None
        moving = long_runs.windows(model, model.members(apart[1:]), self._hist_period) if long_runs else ()

        ignore = {*apart, "quantiles", group.prop if group else "group"}
        cells = pair(
            self._for_calendar(model), prepared(model, variable, "ref"), (TRAINING_SET, "sim"), ignore, whole="model"
        )
        if "scen" in given:  # ExtremeValues refines the result of another method.
            first = prepared(Series.of(given["scen"], "scen"), variable, "ref")
            given["scen"] = onto_obs(pair(cells.obs, first, (TRAINING_SET, "scen"), ignore, whole="obs"))
        da = onto_obs(cells)
        out = self._by_xsdba(cells, da, model, apart, moving, given)

        notes = {name: out["scen"].attrs[name] for name in ("history", "bias_adjustment")}
        extra = "".join(f"; {note}" for note in (cells.note("sim"), described(moving)) if note)
        notes["history"] = notes["history"].replace(" - xsdba version", f"{extra} - xsdba version", 1)
        out = _dated_like(out.astype(model.dtype).assign_coords(cells.coords("model").coords), model)
        scen, prop = out["scen"], group.prop if group else "group"
        valid, operands = ValidRange.read(limits, variable, model, scen.isel({model.time_dim: 0}, drop=True), 1)
        ours = {name: cells.obs[name] for name in OURS if name in cells.obs}
        operands |= {name: operand(table, (prop,) * (prop in table.dims)) for name, table in ours.items()}
        operands["sim"] = operand(_dated_like(da, model), (model.time_dim,))
        fills = (variable.is_precipitation or self.trained.get("kind") == "*") and given.get("extrapolation") != "nan"
        groups = Groups(model.axis, prop, 1, 1, 0).label(model.axis) if fills else None
        scen = finished(scen, model.time_dim, FinishBlock(valid, Plausibility(variable), groups), operands)
        scen = scen.drop_attrs(deep=False).assign_attrs(model.result_attrs(variable, scen.coords.to_dataset()) | notes)
        return out.assign(scen=scen) if OPTIONS[EXTRA_OUTPUT] else scen

    def _for_calendar(self, model: Series) -> xr.Dataset:
        """Give the tables for the days of the year that the series has."""
        ds = self.ds
        if "dayofyear" not in ds.dims:
            return ds
        days = model.axis.longest_year
        places = neighbours(ds["dayofyear"].values, json.loads(ds.attrs.get(_UNSEEN, "[]")))[
            nearest_days(days, ds.sizes["dayofyear"])
        ]
        if np.array_equal(places, np.arange(ds.sizes["dayofyear"])):
            return ds
        return ds.isel(dayofyear=places).assign_coords(dayofyear=np.arange(days) + 1)

    def _by_xsdba(
        self,
        cells: Pair,
        da: xr.DataArray,
        model: Series,
        apart: list[str],
        moving: tuple[Window, ...],
        given: dict[str, Any],
    ) -> xr.Dataset:
        """Give xsdba's result for `da`, in order of time and with no other coordinates."""
        ds = cells.obs.drop_vars(OURS, errors="ignore")
        ds = ds.drop_dims([dim for dim in ("group",) if dim in ds.dims and not any(dim in t.dims for t in ds.values())])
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
        everything = range(axis.year.min(), axis.year.max() + 1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "QDM method can now perform")
            for window in moving or [Window(everything, everything)]:
                ranked = within(axis, window.years)
                part = trained.adjust(da.isel(time=_run(ranked)), **given)
                part = part if isinstance(part, xr.Dataset) else part.to_dataset(name="scen")
                parts.append(part.isel(time=_run(within(axis, window.kept)[ranked])))
        out = xr.concat(parts, "time", data_vars="all", coords="minimal", compat="override") if moving else parts[0]
        out = out.assign({name: whole_series(array, "time") for name, array in out.items()})
        return out.reset_coords(drop=True).drop_vars(places).transpose(*dims).drop_attrs(deep=False)


def _run(wanted: np.ndarray) -> slice:
    places = np.flatnonzero(wanted)
    return slice(places[0], places[-1] + 1)


def _dated_like(scen: Any, model: Series) -> Any:
    """Give a result, which is in order of time, the time axis of the series that was adjusted."""
    order = np.argsort(np.argsort(model.axis.seconds))
    scen = (scen if np.all(np.diff(order) == 1) else scen.isel(time=order)).drop_vars("time")
    along = {name: c.variable for name, c in model.da.coords.items() if c.dims == (model.time_dim,)}
    return scen.rename({"time": model.time_dim}).assign_coords(along)
