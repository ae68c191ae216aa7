"""The whole of `train`, for every method."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from qdm_ext import notices, options
from qdm_ext.cf.periods import Period
from qdm_ext.cf.series import Series
from qdm_ext.framework.declaring.shared_options import sorted_out
from qdm_ext.framework.inputs.lookup import variable_parameters
from qdm_ext.framework.inputs.training_inputs import TrainingInputs
from qdm_ext.framework.pipeline.learning import learn
from qdm_ext.framework.pipeline.members import member_tables
from qdm_ext.framework.plans import Scheme
from qdm_ext.framework.provenance import record
from qdm_ext.rules.setting import Setting, dry_days, resolve_wet_day


@notices.once_per_call()
def train(scheme: Scheme, first: Any, hist: Any, given: Mapping[str, Any]) -> tuple[xr.Dataset, dict[str, Any]]:
    """Give the trained tables and their parameters. `first` is the observations, or for delta change the future."""
    chosen, own = sorted_out(scheme.train_options, {"group": None, **given})
    inputs = _read_inputs(scheme, first, hist, chosen)
    shared = _resolve_options(scheme, inputs, chosen)
    dry = dry_days(shared["wet_day"], inputs.variable, scheme.stochastic_removal)
    setting = Setting(inputs.variable, inputs.kind, dry, guards=shared["guards"])
    plan = scheme.plan_training(setting, inputs, own)
    ds, notes = learn(scheme, plan, inputs, setting)
    ds = ds.assign(member_tables(scheme, inputs, setting))
    parameters = shared | dict(plan.parameters) | variable_parameters(inputs.variable) | notes
    parameters |= _dated(inputs.hist) | scheme.roles.dated_parameters(inputs.ref)
    described = {scheme.roles.trains: inputs.ref, "hist": inputs.hist}
    return ds, parameters | record.of_training(scheme.train_options, chosen | parameters, described)


def _read_inputs(scheme: Scheme, first: Any, hist: Any, chosen: Mapping[str, Any]) -> TrainingInputs:
    bounded = "kind" in scheme.train_options and "bounded" in scheme.train_options["kind"].choices
    return TrainingInputs.read(first, hist, chosen, scheme.roles, scheme.default_group, scheme.default_kind, bounded)


def _resolve_options(scheme: Scheme, inputs: TrainingInputs, chosen: Mapping[str, Any]) -> dict[str, Any]:
    wet_day = chosen.get("wet_day", False if scheme.is_hosted else "auto")
    return {
        "group": inputs.group,
        "kind": inputs.kind,
        "wet_day": resolve_wet_day(wet_day, inputs.variable, scheme.stochastic_removal, scheme.dry_threshold),
        "seed": options.whole_number("seed", chosen.get("seed", 0), 0),
        "guards": options.flag("guards", chosen["guards"]),
    }


def _dated(hist: Series) -> dict[str, Any]:
    return {"hist_period": list(Period.of(hist.axis)), "hist_calendar": hist.axis.calendar}
