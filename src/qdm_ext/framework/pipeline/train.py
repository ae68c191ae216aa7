"""The whole of `train`, for every method."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from qdm_ext import notices, options
from qdm_ext.cf.periods import Period
from qdm_ext.cf.series import Series
from qdm_ext.framework.declaring.shared_options import sorted_out
from qdm_ext.framework.inputs import checks
from qdm_ext.framework.inputs.lookup import variable_parameters
from qdm_ext.framework.inputs.training_inputs import TrainingInputs
from qdm_ext.framework.pipeline.learning import learn
from qdm_ext.framework.pipeline.members import member_tables
from qdm_ext.framework.plans import Scheme, Training
from qdm_ext.framework.provenance import record
from qdm_ext.rules.setting import Setting, dry_days, resolve_wet_day


@notices.once_per_call()
def train(scheme: Scheme, first: Any, hist: Any, given: Mapping[str, Any]) -> tuple[xr.Dataset, dict[str, Any]]:
    """Give the trained tables and their parameters. `first` is the observations, or for delta change the future."""
    chosen, own = sorted_out(scheme.train_options, {"group": None, **given})
    inputs = _read_inputs(scheme, first, hist, chosen)
    if not scheme.roles.corrects:
        checks.check_one_model(record.of_input("hist", inputs.hist), record.of_input("sim", inputs.ref))
    shared = _resolve_options(scheme, inputs, chosen)
    dry = dry_days(shared["wet_day"], inputs.variable, scheme.stochastic_removal)
    setting = Setting(inputs.variable, inputs.kind, dry, guards=shared["guards"])
    plan, ds, notes = _learn_each_lead(scheme, inputs, setting, own)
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


def _learn_each_lead(
    scheme: Scheme, inputs: TrainingInputs, setting: Setting, own: dict[str, Any]
) -> tuple[Training, xr.Dataset, dict[str, Any]]:
    """Train. Each lead of a forecast has dates of its own, and any other series is one lead."""
    parts, unseen = [], []
    for lead in inputs.leads():
        plan = scheme.plan_training(setting, lead, own)
        ds, notes = learn(scheme, plan, lead, setting)
        parts.append(ds.assign(member_tables(scheme, lead, setting)))
        unseen.append(notes["unseen"])
    notes["unseen"] = [label for label in unseen[0] if all(label in others for others in unseen)]
    return plan, (inputs.hist if inputs.hist.lead_dim else inputs.ref).restacked(parts), notes


def _dated(hist: Series) -> dict[str, Any]:
    first, last = (Period.of(lead.axis) for lead in (hist.leads()[0], hist.leads()[-1]))
    return {"hist_period": list(first._replace(end=last.end)), "hist_calendar": hist.axis.calendar}
