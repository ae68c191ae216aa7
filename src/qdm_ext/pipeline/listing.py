"""The rules that apply to a job, in the order in which they act."""

import numpy as np
import xarray as xr

from qdm_ext.engine.context import MethodContext
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.pipeline.inputs import TrainingInputs
from qdm_ext.pipeline.plans import Adjusting, Job, Training
from qdm_ext.rules.base import Rule
from qdm_ext.rules.dry_days import ExactZeros, MembersDryDays, TraceAmount, WetShare
from qdm_ext.rules.impossible import Impossible
from qdm_ext.rules.long_runs import ONE_CLIMATE, KeepTrend
from qdm_ext.rules.mean_change import MeanChange
from qdm_ext.rules.plausibility import Plausibility
from qdm_ext.rules.ratio_limits import Ceiling, RecordLimit, Undefined
from qdm_ext.rules.scale import AdjustingScale, ScaleCheck, TrainingScale
from qdm_ext.rules.screening import NoRunningTotal, Screening, could_be_running_total
from qdm_ext.rules.short_records import ShortRecords, TrainedSpan
from qdm_ext.rules.status import Untrained
from qdm_ext.rules.valid_range import ValidRange


def _applying(*candidates: tuple[object, Rule]) -> tuple[Rule, ...]:
    return tuple(rule for applies, rule in candidates if applies)


def _undefined(context: MethodContext) -> Undefined:
    return Undefined(context.variable.units, context.guards and (context.multiply or context.variable.is_precipitation))


def training_rules(
    declaration: Declaration, context: MethodContext, plan: Training, inputs: TrainingInputs
) -> tuple[Rule, ...]:
    """List those of `train`."""
    variable, dry, guards, corrects = context.variable, bool(context.dry), context.guards, declaration.role.corrects
    labelled_units = (inputs.ref.variable.units, inputs.hist.variable.units)
    return _applying(
        (True, Impossible.of(inputs.ref, variable, "ref")),
        (True, Impossible.of(inputs.hist, variable, "hist")),
        (inputs.strict and could_be_running_total(inputs.ref, variable), NoRunningTotal(inputs.ref.role, "ref")),
        (inputs.strict and could_be_running_total(inputs.hist, variable), NoRunningTotal(inputs.hist.role, "hist")),
        (True, TrainingScale(ScaleCheck.of(variable), inputs.ref.role, labelled_units)),
        (corrects, ShortRecords()),
        # Only a run of over so many years is asked whether it lies within the training years.
        (corrects and np.ptp(inputs.hist.axis.year) >= ONE_CLIMATE, TrainedSpan()),
        (guards and dry, TraceAmount(context, "ref" if corrects else "hist")),
        (guards and dry and declaration.dry_days.is_stochastic, WetShare(context, corrects)),
        (guards and dry and corrects, Ceiling(variable.units)),
        (declaration.may_be_undefined, _undefined(context)),
        (True, Untrained()),
        (
            guards and context.starts_at_zero and declaration.dry_days.is_stochastic and corrects,
            RecordLimit(variable.units),
        ),
        (True, MeanChange(context, corrects, plan.parameters.get("max_factor"))),
        # A model may overshoot a limit, and is screened only where that would spoil its dry days.
        (np.isfinite(variable.noise) and (corrects or dry), Screening(variable, inputs.ref.role, dry)),
    )


def adjusting_rules(job: Job, plan: Adjusting, ds: xr.Dataset, valid: ValidRange, by_member: bool) -> tuple[Rule, ...]:
    """List those of `adjust`. Pooled members may have their dry days decided `by_member`."""
    declaration, context, sim = job.trained.declaration, job.context, job.sim
    variable, dry, guards, corrects = context.variable, bool(context.dry), context.guards, declaration.role.corrects
    may_be_nan, nodes = job.options.get("extrapolation") == "nan", ds.coords.get("quantiles")
    strict = not job.options.get("skip_input_checks", True)
    trained_on = job.trained.parameters.get("inputs", {})
    labelled_units = (sim.variable.units, trained_on.get("hist", {}).get("units"))
    listed = _applying(
        (True, Impossible.of(sim, variable)),
        (strict and could_be_running_total(sim, variable), NoRunningTotal(sim.role, "sim")),
        (True, AdjustingScale(ScaleCheck.of(variable), context, sim.role, labelled_units, corrects)),
        (guards and dry and corrects, TraceAmount(context, "ref")),
        (
            job.long_runs.keep_trend,
            KeepTrend(context, context.multiply if plan.takes_ratios is None else plan.takes_ratios),
        ),
        (declaration.may_be_undefined and not may_be_nan, _undefined(context)),
        (guards and dry and not by_member, WetShare(context, corrects, None if nodes is None else nodes.values)),
        (guards and dry and corrects, Ceiling(variable.units)),
        (dry, ExactZeros()),
        (corrects, Untrained()),
        (guards and plan.keeps_to_record is not None, RecordLimit(variable.units, plan.keeps_to_record)),
        (np.isfinite(variable.noise) and not corrects, Screening(variable, sim.role, dry)),
        (by_member, MembersDryDays(is_guard=declaration.dry_days.is_stochastic)),
        (True, valid),
        (True, Plausibility(context, context.multiply and "max_factor" in declaration.train_options)),
    )
    return tuple(rule for rule in listed if set(rule.reads) <= set(ds))
