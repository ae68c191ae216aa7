"""The whole of `train`, for every method."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from qdm_ext import notices, options
from qdm_ext.cf.periods import Period
from qdm_ext.cf.series import Series
from qdm_ext.engine.context import MethodContext, dry_days, resolve_wet_day
from qdm_ext.pipeline import record
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.pipeline.lookup import variable_parameters
from qdm_ext.pipeline.members import member_tables
from qdm_ext.pipeline.options import SHARED_DEFAULTS, sorted_out
from qdm_ext.pipeline.plans import PlanTraining
from qdm_ext.pipeline.reading import TrainingInputs
from qdm_ext.pipeline.running import learn


@notices.once_per_call()
def train(
    declaration: Declaration, plan_training: PlanTraining, first: Any, hist: Any, given: Mapping[str, Any]
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Give the trained tables and their parameters. `first` is the observations, or for delta change the future."""
    chosen, method_options = sorted_out(declaration.train_options, {"group": None, **given})
    inputs = TrainingInputs.read(first, hist, chosen, declaration)
    role = declaration.role
    records = {role.trains: record.of_input(role.trains, inputs.ref), "hist": record.of_input("hist", inputs.hist)}
    role.check_training(inputs.ref, inputs.hist, records)

    resolved = _resolve_options(declaration, inputs, chosen)
    context = MethodContext(
        variable=inputs.variable,
        kind=inputs.kind,
        dry=dry_days(resolved["wet_day"], inputs.variable, declaration.dry_days.is_stochastic),
        guards=resolved["guards"],
        options=SHARED_DEFAULTS | chosen | resolved,
    )

    # Each lead of a forecast has dates of its own. Any other series is one lead.
    parts = []
    unseen_by_lead = []
    for lead in inputs.leads():
        plan = plan_training(context, lead, method_options)
        ds, notes = learn(declaration, plan, lead, context)
        parts.append(ds.assign(member_tables(declaration, lead, context)))
        unseen_by_lead.append(notes["unseen"])
    notes["unseen"] = [label for label in unseen_by_lead[0] if all(label in unseen for unseen in unseen_by_lead)]
    with_leads = inputs.hist if inputs.hist.lead_dim else inputs.ref

    parameters = resolved | dict(plan.parameters) | variable_parameters(inputs.variable) | notes
    parameters |= _training_years(inputs.hist) | role.dated_parameters(inputs.ref)
    parameters["options"] = record.of_options(declaration.train_options, chosen | parameters)
    parameters["inputs"] = records
    return with_leads.restacked(parts), parameters


def _resolve_options(declaration: Declaration, inputs: TrainingInputs, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """Check the shared options, and decide what "auto" means. xsdba's methods have no `wet_day` and no `seed`."""
    handling = declaration.dry_days
    wet_day = chosen.get("wet_day", False)
    return {
        "group": inputs.group,
        "kind": inputs.kind,
        "wet_day": resolve_wet_day(wet_day, inputs.variable, handling.is_stochastic, handling.threshold),
        "seed": options.whole_number("seed", chosen.get("seed", 0), 0),
        "guards": options.flag("guards", chosen["guards"]),
    }


def _training_years(hist: Series) -> dict[str, Any]:
    leads = hist.leads()
    period = Period.of(leads[0].axis)._replace(end=Period.of(leads[-1].axis).end)
    return {"hist_period": list(period), "hist_calendar": hist.axis.calendar}
