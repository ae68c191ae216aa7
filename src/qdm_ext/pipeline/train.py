"""The whole of `train`, for every method."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from qdm_ext import notices, options
from qdm_ext.cf.periods import Period
from qdm_ext.cf.series import Series
from qdm_ext.engine.context import MethodContext, dry_days, resolve_wet_day
from qdm_ext.pipeline import checks, record
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.pipeline.inputs import TrainingInputs
from qdm_ext.pipeline.lookup import variable_parameters
from qdm_ext.pipeline.members import member_tables
from qdm_ext.pipeline.options import sorted_out
from qdm_ext.pipeline.plans import PlanTraining, Training
from qdm_ext.pipeline.running import learn


@notices.once_per_call()
def train(
    declaration: Declaration, plan_training: PlanTraining, first: Any, hist: Any, given: Mapping[str, Any]
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Give the trained tables and their parameters. `first` is the observations, or for delta change the future."""
    chosen, own = sorted_out(declaration.train_options, {"group": None, **given})
    inputs = _read_inputs(declaration, first, hist, chosen)
    if not declaration.role.corrects:
        checks.check_one_model(record.of_input("hist", inputs.hist), record.of_input("sim", inputs.ref))
    shared = _resolve_options(declaration, inputs, chosen)
    dry = dry_days(shared["wet_day"], inputs.variable, declaration.dry_days.is_stochastic)
    context = MethodContext(inputs.variable, inputs.kind, dry, guards=shared["guards"])
    plan, ds, notes = _learn_each_lead(declaration, plan_training, inputs, context, own)
    parameters = shared | dict(plan.parameters) | variable_parameters(inputs.variable) | notes
    parameters |= _dated(inputs.hist) | declaration.role.dated_parameters(inputs.ref)
    described = {declaration.role.trains: inputs.ref, "hist": inputs.hist}
    return ds, parameters | record.of_training(declaration.train_options, chosen | parameters, described)


def _read_inputs(declaration: Declaration, first: Any, hist: Any, chosen: Mapping[str, Any]) -> TrainingInputs:
    bounded = "kind" in declaration.train_options and "bounded" in declaration.train_options["kind"].choices
    return TrainingInputs.read(
        first, hist, chosen, declaration.role, declaration.default_group, declaration.default_kind, bounded
    )


def _resolve_options(declaration: Declaration, inputs: TrainingInputs, chosen: Mapping[str, Any]) -> dict[str, Any]:
    wet_day = chosen.get("wet_day", False)
    return {
        "group": inputs.group,
        "kind": inputs.kind,
        "wet_day": resolve_wet_day(
            wet_day, inputs.variable, declaration.dry_days.is_stochastic, declaration.dry_days.threshold
        ),
        "seed": options.whole_number("seed", chosen.get("seed", 0), 0),
        "guards": options.flag("guards", chosen["guards"]),
    }


def _learn_each_lead(
    declaration: Declaration,
    plan_training: PlanTraining,
    inputs: TrainingInputs,
    context: MethodContext,
    own: dict[str, Any],
) -> tuple[Training, xr.Dataset, dict[str, Any]]:
    """Train. Each lead of a forecast has dates of its own, and any other series is one lead."""
    parts, unseen = [], []
    for lead in inputs.leads():
        plan = plan_training(context, lead, own)
        ds, notes = learn(declaration, plan, lead, context)
        parts.append(ds.assign(member_tables(declaration, lead, context)))
        unseen.append(notes["unseen"])
    notes["unseen"] = [label for label in unseen[0] if all(label in others for others in unseen)]
    return plan, (inputs.hist if inputs.hist.lead_dim else inputs.ref).restacked(parts), notes


def _dated(hist: Series) -> dict[str, Any]:
    first, last = (Period.of(lead.axis) for lead in (hist.leads()[0], hist.leads()[-1]))
    return {"hist_period": list(first._replace(end=last.end)), "hist_calendar": hist.axis.calendar}
