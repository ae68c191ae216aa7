"""The rules that apply to a job, in the order in which they act."""

import numpy as np

from qdm_ext.framework.plans import Adjusting, Scheme
from qdm_ext.rules.base import Rule
from qdm_ext.rules.ceiling import Ceiling, Undefined
from qdm_ext.rules.dry_days import ExactZeros, MembersDryDays, WetShare
from qdm_ext.rules.plausibility import Plausibility
from qdm_ext.rules.record_limit import RecordLimit
from qdm_ext.rules.screening import Screening
from qdm_ext.rules.setting import Setting
from qdm_ext.rules.status import Untrained
from qdm_ext.rules.valid_range import ValidRange


def _applying(*candidates: tuple[object, Rule]) -> tuple[Rule, ...]:
    return tuple(rule for applies, rule in candidates if applies)


def _undefined(setting: Setting) -> Undefined:
    return Undefined(setting.variable.units, setting.guards and (setting.multiply or setting.variable.is_precipitation))


def training_rules(scheme: Scheme, setting: Setting, role: str) -> tuple[Rule, ...]:
    """List those of `train`, whose first series has that `role`."""
    variable, dry, guards, corrects = setting.variable, bool(setting.dry), setting.guards, scheme.roles.corrects
    return _applying(
        (guards and dry and scheme.stochastic_removal, WetShare()),
        (guards and dry and corrects, Ceiling(variable.units)),
        (scheme.is_hosted, _undefined(setting)),
        (True, Untrained()),
        # A model may overshoot a limit, and is screened only where that would spoil its dry days.
        (np.isfinite(variable.noise) and (corrects or dry), Screening(variable, role, dry)),
    )


def adjusting_rules(
    scheme: Scheme, setting: Setting, plan: Adjusting, role: str, valid: ValidRange, by_member: bool, may_be_nan: bool
) -> tuple[Rule, ...]:
    """List those of `adjust`. Pooled members may have their dry days decided `by_member`."""
    variable, dry, guards, corrects = setting.variable, bool(setting.dry), setting.guards, scheme.roles.corrects
    return _applying(
        (scheme.is_hosted and not may_be_nan, _undefined(setting)),
        (guards and dry and not by_member, WetShare()),
        (guards and dry and corrects, Ceiling(variable.units)),
        (dry, ExactZeros()),
        (corrects, Untrained()),
        (guards and plan.keeps_to_record is not None, RecordLimit(np.asarray(plan.keeps_to_record))),
        (np.isfinite(variable.noise) and not corrects, Screening(variable, role, dry)),
        (by_member, MembersDryDays(is_guard=scheme.stochastic_removal)),
        (True, valid),
        (True, Plausibility(setting)),
    )
