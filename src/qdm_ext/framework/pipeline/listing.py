"""The rules that apply to a job, in the order in which they act."""

import numpy as np
import xarray as xr

from qdm_ext.framework.inputs.training_inputs import TrainingInputs
from qdm_ext.framework.plans import Adjusting, Job, Scheme, Training
from qdm_ext.rules.base import Rule
from qdm_ext.rules.ceiling import Ceiling, Undefined
from qdm_ext.rules.dry_days import ExactZeros, MembersDryDays, WetShare
from qdm_ext.rules.impossible import Impossible
from qdm_ext.rules.long_runs import ONE_CLIMATE
from qdm_ext.rules.mean_change import MeanChange
from qdm_ext.rules.plausibility import Plausibility
from qdm_ext.rules.record_limit import RecordLimit
from qdm_ext.rules.running_totals import NoRunningTotal, could_be_running_total
from qdm_ext.rules.scale import AdjustingScale, ScaleCheck, TrainingScale
from qdm_ext.rules.screening import Screening
from qdm_ext.rules.setting import Setting
from qdm_ext.rules.short_records import ShortRecords, TrainedSpan
from qdm_ext.rules.status import Untrained
from qdm_ext.rules.trace import TraceAmount
from qdm_ext.rules.trend import KeepTrend
from qdm_ext.rules.valid_range import ValidRange


def _applying(*candidates: tuple[object, Rule]) -> tuple[Rule, ...]:
    return tuple(rule for applies, rule in candidates if applies)


def _undefined(setting: Setting) -> Undefined:
    return Undefined(setting.variable.units, setting.guards and (setting.multiply or setting.variable.is_precipitation))


def training_rules(scheme: Scheme, setting: Setting, plan: Training, inputs: TrainingInputs) -> tuple[Rule, ...]:
    """List those of `train`."""
    variable, dry, guards, corrects = setting.variable, bool(setting.dry), setting.guards, scheme.roles.corrects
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
        (guards and dry, TraceAmount(setting, "ref" if corrects else "hist")),
        (guards and dry and scheme.stochastic_removal, WetShare(setting, corrects)),
        (guards and dry and corrects, Ceiling(variable.units)),
        (scheme.is_hosted, _undefined(setting)),
        (True, Untrained()),
        (guards and setting.starts_at_zero and scheme.stochastic_removal and corrects, RecordLimit(variable.units)),
        (True, MeanChange(setting, corrects, plan.parameters.get("max_factor"))),
        # A model may overshoot a limit, and is screened only where that would spoil its dry days.
        (np.isfinite(variable.noise) and (corrects or dry), Screening(variable, inputs.ref.role, dry)),
    )


def adjusting_rules(job: Job, plan: Adjusting, ds: xr.Dataset, valid: ValidRange, by_member: bool) -> tuple[Rule, ...]:
    """List those of `adjust`. Pooled members may have their dry days decided `by_member`."""
    scheme, setting, sim = job.trained.scheme, job.setting, job.sim
    variable, dry, guards, corrects = setting.variable, bool(setting.dry), setting.guards, scheme.roles.corrects
    may_be_nan, nodes = job.options.get("extrapolation") == "nan", ds.coords.get("quantiles")
    strict = not job.options.get("skip_input_checks", True)
    trained_on = job.trained.parameters.get("inputs", {})
    labelled_units = (sim.variable.units, trained_on.get("hist", {}).get("units"))
    listed = _applying(
        (True, Impossible.of(sim, variable)),
        (strict and could_be_running_total(sim, variable), NoRunningTotal(sim.role, "sim")),
        (True, AdjustingScale(ScaleCheck.of(variable), setting, sim.role, labelled_units, corrects)),
        (guards and dry and corrects, TraceAmount(setting, "ref")),
        (
            job.long_runs.keep_trend,
            KeepTrend(setting, setting.multiply if plan.takes_ratios is None else plan.takes_ratios),
        ),
        (scheme.is_hosted and not may_be_nan, _undefined(setting)),
        (guards and dry and not by_member, WetShare(setting, corrects, None if nodes is None else nodes.values)),
        (guards and dry and corrects, Ceiling(variable.units)),
        (dry, ExactZeros()),
        (corrects, Untrained()),
        (guards and plan.keeps_to_record is not None, RecordLimit(variable.units, plan.keeps_to_record)),
        (np.isfinite(variable.noise) and not corrects, Screening(variable, sim.role, dry)),
        (by_member, MembersDryDays(is_guard=scheme.stochastic_removal)),
        (True, valid),
        (True, Plausibility(setting, setting.multiply and "max_factor" in scheme.train_options)),
    )
    return tuple(rule for rule in listed if set(rule.reads) <= set(ds))
