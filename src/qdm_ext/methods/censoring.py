"""Turn the plans of a method into ones that adjust the wet-day frequency first."""

from dataclasses import replace
from functools import partial

from qdm_ext.framework.plans import Adjusting, Training
from qdm_ext.kernels.mapping.frequency import apply_wet_days, fit_wet_days
from qdm_ext.rules.setting import Setting
from qdm_ext.rules.tables import wet_tables


def trained_on_wet_days(plan: Training, setting: Setting, lift: float = 0.0) -> Training:
    """Fit wet days only, if the variable has dry days. The model's start at `lift`."""
    if setting.dry is None:
        return plan
    fit = partial(fit_wet_days, fit=plan.fit, dry=setting.dry, lift=lift)
    return replace(plan, fit=fit, tables={**plan.tables, **wet_tables(setting)}, of_moments=False)


def applied_to_wet_days(plan: Adjusting, setting: Setting, lift: float = 0.0) -> Adjusting:
    """Map wet days only, if the variable has dry days."""
    if setting.dry is None:
        return plan
    apply = partial(apply_wet_days, apply=plan.apply, dry=setting.dry, lift=lift)
    tables = tuple(dict.fromkeys([*plan.tables, *wet_tables(setting)]))
    return replace(plan, apply=apply, tables=tables, is_linear=False)
