"""One of xsdba's univariate methods, as a pair of plans.

The options of xsdba's methods, as we offer them.
"""

import inspect
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import xsdba

from qdm_ext import options
from qdm_ext.cf.series import Series
from qdm_ext.cf.units import is_plain, quantity_text
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.context import EXTREMES, TABLE_DIMS, MethodContext, Table
from qdm_ext.engine.groups import as_grouper, group_labels
from qdm_ext.io import stored
from qdm_ext.methods.xsdba.bridge import Frame, XsdbaFit, XsdbaMap, on_one_axis
from qdm_ext.pipeline.adjust import adjust
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.pipeline.inputs import TrainingInputs
from qdm_ext.pipeline.lookup import variable_parameters
from qdm_ext.pipeline.options import AdjustOptions, KindOptions, Option, RankingOptions, check_options, declared
from qdm_ext.pipeline.plans import Adjusting, Adjustment, Training, no_tables
from qdm_ext.pipeline.train import train

NAMES = (
    "EmpiricalQuantileMapping",
    "DetrendedQuantileMapping",
    "QuantileDeltaMapping",
    "Scaling",
    "LOCI",
    "ExtremeValues",
)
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


def train_options(method: Any) -> dict[str, Option]:
    """Describe what a class takes in `train`."""
    shared = declared(KindOptions)
    return _options(method._train) | {name: shared[name] for name in ("variable", "guards", "skip_input_checks")}


def adjust_options(method: Any) -> dict[str, Option]:
    """Describe what a class takes in `adjust`. Only QuantileDeltaMapping ranks `sim`."""
    ranks = issubclass(method, xsdba.QuantileDeltaMapping)
    return _options(method._adjust) | declared(RankingOptions if ranks else AdjustOptions)


_OURS = "qdm_ext_parameters"


def _units(variable: Variable) -> str:
    """Give units that xsdba can read. It converts nothing, so any will do where it cannot read the real ones."""
    return str(variable.units) if is_plain(variable.units) and not variable.is_monthly_total else ""


@dataclass(frozen=True)
class Host:
    """A class of xsdba."""

    method: Any

    @property
    def declaration(self) -> Declaration:
        """What the pipeline needs to know of it."""
        group = inspect.signature(self.method._train).parameters.get("group")
        return Declaration(
            name=self.method.__name__,
            train_options=train_options(self.method),
            adjust_options=adjust_options(self.method),
            default_group=lambda kind: group.default if group else "time",
            least_values=1,
            may_be_undefined=True,
        )

    def train(self, ref: Any, hist: Any, **given: Any) -> "Hosted":
        """Train."""
        declaration = self.declaration
        check_options(given, declaration.train_options, declaration.name, "train", "the option ")
        ds, parameters = train(declaration, self._plan, ref, hist, given)
        theirs = self.method(parameters.pop("theirs"), _trained=True)
        ours = json.dumps(parameters | {"group": None})
        theirs.set_dataset(ds.assign_attrs({_OURS: ours, stored.FORMAT_ATTRIBUTE: stored.FORMAT}))
        return Hosted(theirs, parameters)

    def _plan(self, context: MethodContext, inputs: TrainingInputs, own: dict[str, Any]) -> Training:
        variable, group, known = context.variable, inputs.group, train_options(self.method)
        inputs.hist.check_step(inputs.ref.axis.step, inputs.ref.role)
        if group.prop == "hour":
            raise ValueError(
                f"xsdba cannot group by hour, so {self.method.__name__} cannot. Use ECDFm or QuantileMatching."
            )
        given = own | {name: getattr(inputs, name) for name in ("kind", "group") if name in known}
        if "nquantiles" in known:
            checked = options.nodes(given["nquantiles"], ends=False)
            given["nquantiles"] = checked if np.ndim(given["nquantiles"]) else given["nquantiles"]
        for name in (name for name in given if "thresh" in name and isinstance(quantity_text(given[name]), str)):
            # xsdba would not take mm/d to a flux.
            given[name] = f"{variable.value_of(quantity_text(given[name]), name)!r} {_units(variable)}"
        frames = on_one_axis(*(Frame.of(s, group.add_dims, _units(variable)) for s in (inputs.ref, inputs.hist)))
        fit = XsdbaFit(self.method, given, frames, group, inputs.labels)
        theirs, ds = fit.trained(*(frame.template() for frame in frames))
        tables = {
            str(name): Table(str(name), None, "quantiles" in t.dims, t.dtype, t.attrs, by_group=group.prop in t.dims)
            for name, t in ds.items()
        }
        nodes = ds["quantiles"].values if "quantiles" in ds.dims else None
        return Training(no_tables, tables, nodes, {"theirs": theirs.parameters, "tables": list(tables)}, describe=fit)


@dataclass(frozen=True)
class Hosted:
    """A trained object of xsdba, and our parameters of it."""

    theirs: Any
    parameters: Mapping[str, Any]

    @property
    def ds(self) -> xr.Dataset:
        """The trained state, which xsdba too can restore."""
        ds: xr.Dataset = self.theirs.ds
        return ds

    @classmethod
    def restore(cls, ds: xr.Dataset) -> "Hosted | None":
        """Restore one of xsdba's univariate methods without running anything from the file. None if it is no such."""
        path, parameters = stored.read_description(ds)
        if (name := path.removeprefix("xsdba.adjustment.")) not in NAMES:
            return None
        theirs, group = (
            getattr(xsdba.adjustment, name)(parameters, _trained=True),
            parameters.get("group", as_grouper("time")),
        )
        for dim in {"quantiles", group.prop} - ds.coords.keys():
            ds = ds.assign_coords({dim: np.arange(ds.sizes.get(dim, 1)) + 1})
        theirs.set_dataset(ds)
        ours = json.loads(ds.attrs[_OURS]) if _OURS in ds.attrs else _earlier_parameters(ds, parameters)
        return cls(theirs, ours | {"group": group})

    def adjust(self, sim: xr.DataArray, /, **given: Any) -> Any:
        """Adjust `sim`."""
        declaration = Host(type(self.theirs)).declaration
        check_options(given, declaration.adjust_options, declaration.name, "adjust", "the option ")
        return adjust(Adjustment(declaration, self.ds, self.parameters, str(self.theirs), self._plan), sim, given)

    def _plan(self, context: MethodContext, sim: Series, own: dict[str, Any]) -> Adjusting:
        method, group, names = type(self.theirs), self.parameters["group"], self.parameters["tables"]
        known = adjust_options(method)
        given = dict(own)
        if "rank_window" in known:  # Without a value, xsdba warns that its default will change.
            given["rank_window"] = bool(given["rank_window"])
        fields = {name: given.pop(name) for name in given.keys() & {"scen"}}  # ExtremeValues refines another result.
        dims = {name: tuple(dim for dim in (group.prop, *TABLE_DIMS) if dim in self.ds[name].dims) for name in names}
        axes = {dim: np.sort(self.ds[dim].values) for own_dims in dims.values() for dim in own_dims}
        if group.prop in axes:
            days = self.parameters.get("year_days")
            axes[group.prop] = np.arange(days) + 1 if days else group_labels(group.prop)
        frame = Frame.of(sim, group.add_dims, self.theirs.train_units)
        apply = XsdbaMap(method, self.theirs.parameters, given, frame, dims, axes, sim.axis.longest_year, tuple(fields))
        blank = {name: np.ones((2, *(axes[dim].size for dim in own_dims))) for name, own_dims in dims.items()}
        apply.adjusted(blank, dict.fromkeys(["sim", *fields], frame.template()), False)
        ranks = "window_years" in known
        return Adjusting(apply, tuple(names), has_ranks=ranks, pointwise=not ranks, fields=fields)


def _earlier_parameters(ds: xr.Dataset, theirs: Mapping[str, Any]) -> dict[str, Any]:
    """Give our parameters of a file that xsdba saved, or an earlier release."""
    known = {"units": theirs.get("train_units") or None} | json.loads(ds.attrs.get("qdm_ext_variable", "{}"))
    if "name" not in known:
        rains = known.pop("is_precipitation", None)
        known["name"] = stored.variable_of_format_1(known.get("standard_name"), known["units"], rains)
    tables = [str(name) for name in ds.data_vars if name not in ("limited", "ceiling", *EXTREMES)]
    return (
        {"kind": "+", "wet_day": False, "seed": 0, "regridded": "", "outside": 0, "tables": tables}
        | {name: value for name, value in theirs.items() if name != "thresh"}
        | {"year_days": ds.sizes.get("dayofyear"), "unseen": json.loads(ds.attrs.get("qdm_ext_unseen", "[]"))}
        | {"hist_period": json.loads(ds.attrs.get("qdm_ext_hist_period", "null"))}
        | variable_parameters(Variable(**known))
    )
