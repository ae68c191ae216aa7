"""xsdba's univariate methods, as a declaration and two plans, so that they get all that our methods get."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Literal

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
from qdm_ext.kernels.jit import Array
from qdm_ext.methods.xsdba.bridge import Frame, XsdbaFit, XsdbaMap, on_one_axis
from qdm_ext.pipeline import xsdba_internals
from qdm_ext.pipeline.adjust import adjust
from qdm_ext.pipeline.declaration import Declaration, Reference
from qdm_ext.pipeline.lookup import variable_parameters
from qdm_ext.pipeline.options import AdjustOptions, KindOptions, Option, RankingOptions, check_options, declared
from qdm_ext.pipeline.plans import Adjusting, Training, no_tables
from qdm_ext.pipeline.reading import TrainingInputs
from qdm_ext.pipeline.train import train

_OUR_PARAMETERS = "qdm_ext_parameters"
_CANNON = Reference("Cannon, Sobie and Murdock", 2015, "J. Climate 28, 6938-6959")
_REFERENCES = {
    "EmpiricalQuantileMapping": (Reference("Déqué", 2007, "Global Planet. Change 57, 16-26"),),
    "DetrendedQuantileMapping": (_CANNON,),
    "QuantileDeltaMapping": (_CANNON,),
    "Scaling": (),
    "LOCI": (Reference("Schmidli, Frei and Vidale", 2006, "Int. J. Climatol. 26, 679-689"),),
    "ExtremeValues": (Reference("Roy, Rondeau-Genesse, Jalbert and Fournier", 2023, "Can. Water Resour. J."),),
}
NAMES = tuple(_REFERENCES)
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


def _options_of(cls: type, step: Literal["train", "adjust"]) -> dict[str, Option]:
    """Describe what a step of xsdba takes after its series. Options that we prepare have our defaults."""
    shared = declared(KindOptions)
    described = {}
    for parameter in xsdba_internals.parameters_of(cls, step):
        name = parameter.name
        if name in ("kind", "group"):
            described[name] = shared[name]
        else:
            annotation = bool if name == "rank_window" else Any
            described[name] = Option(parameter.default, _MEANINGS.get(name, ""), annotation)
    if "group" in described:
        described |= {name: shared[name] for name in ("window", "add_dims")}
    return described


def _default_group(cls: type, kind: str) -> str:
    for parameter in xsdba_internals.parameters_of(cls, "train"):
        if parameter.name == "group":
            group: str = parameter.default
            return group
    return "time"


@cache
def declaration_of(cls: type) -> Declaration:
    """Declare one of xsdba's classes, or a user's subclass of one."""
    ancestors = [base.__name__ for base in cls.__mro__ if getattr(xsdba.adjustment, base.__name__, None) is base]
    based_on = next((name for name in ancestors if name in NAMES), "")
    shared = declared(KindOptions)
    of_the_pipeline = {name: shared[name] for name in ("variable", "guards", "skip_input_checks")}
    ranks_sim = issubclass(cls, xsdba.QuantileDeltaMapping)
    is_fixed_map = based_on in ("EmpiricalQuantileMapping", "LOCI")
    return Declaration(
        name=cls.__name__,
        based_on=based_on,
        is_built_in=getattr(xsdba.adjustment, based_on, None) is cls,
        package="xsdba",
        references=_REFERENCES.get(based_on, ()),
        train_options=_options_of(cls, "train") | of_the_pipeline,
        adjust_options=_options_of(cls, "adjust") | declared(RankingOptions if ranks_sim else AdjustOptions),
        default_group=partial(_default_group, cls),
        keeps_change=not is_fixed_map,
        least_values=1,
        may_be_undefined=True,
    )


def _units(variable: Variable) -> str:
    """Give units that xsdba can read. It converts nothing, so any will do where it cannot read the real ones."""
    if is_plain(variable.units) and not variable.is_monthly_total:
        return str(variable.units)
    return ""


def _training_arguments(cls: type, inputs: TrainingInputs, method_options: Mapping[str, Any]) -> dict[str, Any]:
    """Give the options as xsdba wants them."""
    takes = declaration_of(cls).train_options
    arguments = dict(method_options)
    if "kind" in takes:
        arguments["kind"] = inputs.kind
    if "group" in takes:
        arguments["group"] = inputs.group
    if "nquantiles" in takes:
        nodes = options.nodes(arguments["nquantiles"], ends=False)
        if np.ndim(arguments["nquantiles"]):
            arguments["nquantiles"] = nodes
    for name, value in arguments.items():
        quantity = quantity_text(value)
        if "thresh" in name and isinstance(quantity, str):  # xsdba would not take mm/d to a flux.
            arguments[name] = f"{inputs.variable.value_of(quantity, name)!r} {_units(inputs.variable)}"
    return arguments


def _plan_training(
    cls: type, context: MethodContext, inputs: TrainingInputs, method_options: dict[str, Any]
) -> Training:
    group = inputs.group
    inputs.hist.check_step(inputs.ref.axis.step, inputs.ref.role)
    if group.prop == "hour":
        raise ValueError(f"xsdba cannot group by hour, so {cls.__name__} cannot. Use ECDFm or QuantileMatching.")
    units = _units(context.variable)
    frames = on_one_axis(Frame.of(inputs.ref, group.add_dims, units), Frame.of(inputs.hist, group.add_dims, units))
    fit = XsdbaFit(cls, _training_arguments(cls, inputs, method_options), frames, group, inputs.labels)

    # A dry run shows which tables xsdba will give, and has it check its options.
    xsdba_object, ds = fit.trained(frames[0].template(), frames[1].template())
    tables = {}
    for name, table in ds.items():
        tables[str(name)] = Table(
            long_name=str(name),
            by_quantile="quantiles" in table.dims,
            dtype=table.dtype,
            attrs=table.attrs,
            by_group=group.prop in table.dims,
        )
    nodes = ds["quantiles"].values if "quantiles" in ds.dims else None
    parameters = {"of_xsdba": xsdba_object.parameters, "tables": list(tables)}
    return Training(no_tables, tables, nodes, parameters, describe=fit)


@dataclass(frozen=True)
class XsdbaMethod:
    """A trained object of xsdba, and our parameters of it."""

    xsdba_object: Any
    parameters: Mapping[str, Any]

    def __str__(self) -> str:
        return str(self.xsdba_object)

    @property
    def declaration(self) -> Declaration:
        """What the method is."""
        cls: type = type(self.xsdba_object)
        return declaration_of(cls)

    @property
    def ds(self) -> xr.Dataset:
        """The trained state, which xsdba too can restore."""
        ds: xr.Dataset = self.xsdba_object.ds
        return ds

    @classmethod
    def train(cls, method: type, ref: Any, hist: Any, /, **given: Any) -> "XsdbaMethod":
        """Train one of xsdba's classes."""
        declaration = declaration_of(method)
        check_options(given, declaration.train_options, declaration.name, "train", "the option ")
        ds, parameters = train(declaration, partial(_plan_training, method), ref, hist, given)
        xsdba_object: Any = xsdba_internals.as_trained(method, parameters.pop("of_xsdba"))
        ours = json.dumps(parameters | {"group": None})  # xsdba stores the group.
        xsdba_object.set_dataset(ds.assign_attrs({_OUR_PARAMETERS: ours, stored.FORMAT_ATTRIBUTE: stored.FORMAT}))
        return cls(xsdba_object, parameters)

    @classmethod
    def restore(cls, ds: xr.Dataset) -> "XsdbaMethod | None":
        """Restore one of xsdba's univariate methods without running anything from the file. None if it is no such."""
        path, of_xsdba = stored.read_description(ds)
        name = path.removeprefix("xsdba.adjustment.")
        if name not in NAMES:
            return None
        xsdba_object = xsdba_internals.as_trained(getattr(xsdba.adjustment, name), of_xsdba)
        group = of_xsdba.get("group", as_grouper("time"))
        for dim in {"quantiles", group.prop} - ds.coords.keys():
            ds = ds.assign_coords({dim: np.arange(ds.sizes.get(dim, 1)) + 1})
        xsdba_object.set_dataset(ds)
        ours = json.loads(ds.attrs[_OUR_PARAMETERS]) if _OUR_PARAMETERS in ds.attrs else _derived(ds, of_xsdba)
        return cls(xsdba_object, ours | {"group": group})

    def adjust(self, sim: xr.DataArray, /, **given: Any) -> Any:
        """Adjust `sim`."""
        check_options(given, self.declaration.adjust_options, self.declaration.name, "adjust", "the option ")
        return adjust(self, sim, given)

    def _dims_and_axes(self) -> tuple[dict[str, tuple[str, ...]], dict[str, Array]]:
        """Give the dimensions of each of xsdba's tables after the cells, and their whole coordinates."""
        prop = self.parameters["group"].prop
        dims = {}
        axes: dict[str, Array] = {}
        for name in self.parameters["tables"]:
            dims[name] = tuple(dim for dim in (prop, *TABLE_DIMS) if dim in self.ds[name].dims)
            axes |= {dim: np.sort(self.ds[dim].values) for dim in dims[name]}
        if prop in axes:
            days = self.parameters.get("year_days")
            axes[prop] = np.arange(days) + 1 if days else group_labels(prop)
        return dims, axes

    def _plan_for(self, context: MethodContext, series: Series, method_options: dict[str, Any]) -> Adjusting:
        takes = self.declaration.adjust_options
        arguments = dict(method_options)
        if "rank_window" in takes:  # Without a value, xsdba warns that its default will change.
            arguments["rank_window"] = bool(arguments["rank_window"])
        fields = {}
        if "scen" in arguments:  # ExtremeValues refines another result.
            fields["scen"] = arguments.pop("scen")

        dims, axes = self._dims_and_axes()
        frame = Frame.of(series, self.parameters["group"].add_dims, self.xsdba_object.train_units)
        apply = XsdbaMap(
            method=type(self.xsdba_object),
            parameters=self.xsdba_object.parameters,
            arguments=arguments,
            frame=frame,
            dims=dims,
            axes=axes,
            days=series.axis.longest_year,
            fields=tuple(fields),
        )
        apply.dry_run()
        ranks_sim = "window_years" in takes
        return Adjusting(apply, tuple(dims), has_ranks=ranks_sim, pointwise=not ranks_sim, fields=fields)


def _derived(ds: xr.Dataset, of_xsdba: Mapping[str, Any]) -> dict[str, Any]:
    """Give our parameters of a file that xsdba saved, or an earlier release."""
    labels = {"units": of_xsdba.get("train_units") or None} | json.loads(ds.attrs.get("qdm_ext_variable", "{}"))
    if "name" not in labels:
        is_precipitation = labels.pop("is_precipitation", None)
        labels["name"] = stored.variable_of_format_1(labels.get("standard_name"), labels["units"], is_precipitation)

    tables = [str(name) for name in ds.data_vars if name not in ("limited", "ceiling", *EXTREMES)]
    parameters: dict[str, Any] = {"kind": "+", "wet_day": False, "seed": 0, "regridded": "", "outside": 0}
    parameters["tables"] = tables
    parameters |= {name: value for name, value in of_xsdba.items() if name != "thresh"}
    parameters["year_days"] = ds.sizes.get("dayofyear")
    parameters["unseen"] = json.loads(ds.attrs.get("qdm_ext_unseen", "[]"))
    parameters["hist_period"] = json.loads(ds.attrs.get("qdm_ext_hist_period", "null"))
    return parameters | variable_parameters(Variable(**labels))
