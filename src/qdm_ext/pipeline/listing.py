"""The rules that apply to a job, in the order in which they act. A rule finds any option in `context.options`."""

import numpy as np
import xarray as xr

from qdm_ext.engine.context import MethodContext
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.pipeline.plans import Adjusting, Job, Training
from qdm_ext.pipeline.reading import TrainingInputs
from qdm_ext.rules.base import Rule
from qdm_ext.rules.dry_days import ExactZeros, MembersDryDays, TraceAmount
from qdm_ext.rules.impossible import Impossible
from qdm_ext.rules.long_runs import ONE_CLIMATE, KeepTrend
from qdm_ext.rules.outcome import Plausibility, Untrained
from qdm_ext.rules.ratio_limits import Ceiling, RecordLimit, Undefined
from qdm_ext.rules.scale import AdjustingScale, ScaleCheck, TrainingScale
from qdm_ext.rules.screening import NoRunningTotal, Screening, could_be_running_total
from qdm_ext.rules.short_records import ShortRecords, TrainedSpan
from qdm_ext.rules.valid_range import ValidRange


def _undefined(context: MethodContext) -> Undefined:
    takes_ratios = context.multiply or context.variable.is_precipitation
    return Undefined(context.variable.units, fills=context.guards and takes_ratios)


def training_rules(
    declaration: Declaration, context: MethodContext, plan: Training, inputs: TrainingInputs
) -> tuple[Rule, ...]:
    """List those of `train`."""
    role = declaration.role
    variable = context.variable
    has_dry_days = context.dry is not None
    guards_rain = context.guards and has_dry_days
    both = {"ref": inputs.ref, "hist": inputs.hist}

    # The values are checked first.
    rules: list[Rule] = [Impossible.of(series, variable, key) for key, series in both.items()]
    for key, series in both.items():
        if inputs.strict and could_be_running_total(series, variable):
            rules.append(NoRunningTotal(series.role, key))
    labelled_units = (inputs.ref.variable.units, inputs.hist.variable.units)
    rules.append(TrainingScale(ScaleCheck.of(variable), inputs.ref.role, labelled_units))
    if role.corrects:
        rules.append(ShortRecords())
        if np.ptp(inputs.hist.axis.year) >= ONE_CLIMATE:  # No shorter run is asked whether it was trained on.
            rules.append(TrainedSpan())

    # The guards learn what they need.
    if guards_rain:
        rules.append(TraceAmount(context, role.present_climate))
        if declaration.dry_days.is_stochastic:
            rules.append(role.wet_share(context))
        if role.corrects:
            rules.append(Ceiling(variable.units))
    if declaration.may_be_undefined:
        rules.append(_undefined(context))
    rules.append(Untrained())
    if role.corrects and context.guards and context.starts_at_zero and declaration.dry_days.is_stochastic:
        rules.append(RecordLimit(variable.units))
    rules.append(role.mean_change(context, plan.parameters.get("max_factor")))

    # A model may overshoot a limit, and is screened only where that would spoil its dry days.
    if np.isfinite(variable.noise) and (role.corrects or has_dry_days):
        rules.append(Screening(variable, inputs.ref.role, has_dry_days))
    return tuple(rules)


def adjusting_rules(job: Job, plan: Adjusting, ds: xr.Dataset, valid: ValidRange, by_member: bool) -> tuple[Rule, ...]:
    """List those of `adjust`. Pooled members may have their dry days decided `by_member`."""
    declaration = job.trained.declaration
    corrects = declaration.role.corrects
    context = job.context
    variable = context.variable
    sim = job.sim
    has_dry_days = context.dry is not None
    guards_rain = context.guards and has_dry_days

    # The values are checked and prepared first.
    rules: list[Rule] = [Impossible.of(sim, variable)]
    if not job.options.get("skip_input_checks", True) and could_be_running_total(sim, variable):
        rules.append(NoRunningTotal(sim.role, "sim"))
    hist_units = job.trained.parameters.get("inputs", {}).get("hist", {}).get("units")
    rules.append(AdjustingScale(ScaleCheck.of(variable), context, sim.role, (sim.variable.units, hist_units), corrects))
    if guards_rain and corrects:
        rules.append(TraceAmount(context, "ref"))
    if job.long_runs.keep_trend:
        rules.append(KeepTrend(context, context.multiply if plan.takes_ratios is None else plan.takes_ratios))

    # The guards correct what the method gives.
    if declaration.may_be_undefined and job.options.get("extrapolation") != "nan":
        rules.append(_undefined(context))
    if guards_rain and not by_member:
        nodes = ds["quantiles"].values if "quantiles" in ds.coords else None
        rules.append(declaration.role.wet_share(context, nodes))
    if guards_rain and corrects:
        rules.append(Ceiling(variable.units))
    if has_dry_days:
        rules.append(ExactZeros())
    if corrects:
        rules.append(Untrained())
    if context.guards and plan.keeps_to_record is not None:
        rules.append(RecordLimit(variable.units, plan.keeps_to_record))

    # The limits come last, and then the check of the result.
    if not corrects and np.isfinite(variable.noise):
        rules.append(Screening(variable, sim.role, has_dry_days))
    if by_member:
        rules.append(MembersDryDays(is_guard=declaration.dry_days.is_stochastic))
    rules.append(valid)
    rules.append(Plausibility(context, has_max_factor=context.multiply and "max_factor" in declaration.train_options))

    # An earlier stored form may lack a rule's tables, and then does without that rule.
    return tuple(rule for rule in rules if set(rule.reads) <= set(ds))
