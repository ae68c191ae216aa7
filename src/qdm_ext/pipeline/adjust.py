"""The whole of `adjust`, for every method."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from xsdba.options import EXTRA_OUTPUT, OPTIONS

from qdm_ext import notices
from qdm_ext.cf.forecasts import lone_start, with_start_axis
from qdm_ext.cf.periods import Period
from qdm_ext.cf.series import Series
from qdm_ext.engine.context import MethodContext, dry_days, resolve_kind
from qdm_ext.pipeline import checks, history, record
from qdm_ext.pipeline.lookup import tables_by_label, variable_from
from qdm_ext.pipeline.members import least_wet
from qdm_ext.pipeline.options import sorted_out
from qdm_ext.pipeline.plans import Adjusting, Adjustment, Job
from qdm_ext.pipeline.roles import TRAINING_SET, WorkingUnits
from qdm_ext.pipeline.running import Applied, apply_plan
from qdm_ext.rules.long_runs import LongRuns
from qdm_ext.rules.short_records import TRAINED_SPAN, outruns_training
from qdm_ext.rules.valid_range import SIDES


@notices.once_per_call()
def adjust(trained: Adjustment, da: Any, given: Mapping[str, Any]) -> Any:
    """Give the adjusted series, or under xsdba's `extra_output` a Dataset with it."""
    declaration, parameters = trained.declaration, trained.parameters
    chosen, own = sorted_out(declaration.adjust_options, given)
    start = lone_start(da, trained.ds.dims) if isinstance(da, xr.DataArray) else None
    sim = _read_series(trained, with_start_axis(da, start) if start else da, strict=not chosen["skip_input_checks"])
    units = declaration.role.units(variable_from(parameters), sim, parameters["kind"])
    checks.check_same(variable_from(parameters), TRAINING_SET, sim)
    if declaration.role.corrects:
        checks.check_one_model(parameters.get("inputs", {}).get("hist", {}), record.of_input("sim", sim))
    context = _context(trained, units, chosen)
    tables, left_out = tables_by_label(trained.ds, parameters)

    parts: list[Applied] = []
    for series in units.series.parts(apart=bool(context.dry) and declaration.dry_days.is_stochastic):
        plan = trained.plan_adjusting(context, series, own)
        long_runs, where_untrained = _by_trained_years(_long_runs(trained, plan, series, chosen), series, tables)
        job = Job(
            trained, series, context, units.of_series, parameters["group"], long_runs,
            parameters["unseen"] + left_out, chosen, OPTIONS[EXTRA_OUTPUT], where_untrained=where_untrained,
        )  # fmt: skip
        parts.append(apply_plan(plan, tables, job, least_wet(tables, job)))
    out = _in_units_of_result(units.series.restacked([part.ds for part in parts]), sim, units)

    if where_untrained:
        # No one value holds for all cells, so the record keeps "auto", which gives this result again.
        resolved = chosen
        long_run_note = f"{where_untrained.described(series)} in any cell that was trained on fewer years"
    else:
        resolved = {**chosen, **vars(long_runs)}
        long_run_note = long_runs.described(series)
    notes = [parameters["regridded"], parts[0].note, long_run_note, history.shares(p.findings for p in parts)]
    out["scen"].attrs |= history.of_call(trained.label, declaration.adjust_options, given, sim, notes)
    out["scen"].attrs |= record.of_result(trained, resolved, sim)
    if plan.year is not None:
        checks.check_redating(sim, plan.year, parameters.get("future_years"))
        out = sim.moved_to(plan.year, out)
    out = out.squeeze(start) if start else out
    return out if OPTIONS[EXTRA_OUTPUT] else out["scen"]


def _read_series(trained: Adjustment, da: Any, strict: bool) -> Series:
    roles, variable = trained.declaration.role, variable_from(trained.parameters)
    series = Series.of(da, roles.argument, strict).at_step(variable.step)
    if strict:
        series.check_step(variable.step, TRAINING_SET)
    checks.check_stamps(series)
    checks.check_strays(series)
    if trained.hist_period and not roles.corrects:
        checks.check_reference(series, trained.hist_period)
    return series


def _context(trained: Adjustment, units: WorkingUnits, chosen: Mapping[str, Any]) -> MethodContext:
    parameters = trained.parameters
    resolve_kind(parameters["kind"], units.variable, units.series.role, bounded=True)
    if units.gives_totals and any(chosen[side] is not None and str(chosen[side]) != "auto" for side in SIDES):
        raise ValueError(
            "valid_min and valid_max cannot limit monthly totals that get a change in rates. Use kind='*'."
        )
    dry = dry_days(parameters["wet_day"], units.variable, trained.declaration.dry_days.is_stochastic)
    return MethodContext(units.variable, parameters["kind"], dry, *units.of_tables, parameters.get("guards", True))


def _long_runs(trained: Adjustment, plan: Adjusting, series: Series, chosen: Mapping[str, Any]) -> LongRuns:
    """Decide on windows and on the trend. A fixed map needs neither, unless it is to keep the change in the mean."""
    ranks = "window_years" in chosen and not plan.pointwise
    resolved = LongRuns.resolved(chosen, series, trained.hist_period)
    if ranks:
        checks.check_rankable(series, series.members(trained.parameters["group"].add_dims), resolved.windows(series))
    return resolved if ranks or (chosen["preserve_mean_change"] and trained.declaration.role.corrects) else LongRuns()


def _by_trained_years(long_runs: LongRuns, series: Series, tables: xr.Dataset) -> tuple[LongRuns, LongRuns | None]:
    """Give the choice for all cells, and any other for those whose training a short record has cut."""
    if not long_runs.is_within_training or not all(name in tables for name in TRAINED_SPAN):
        return long_runs, None
    is_lazy = any(tables[name].chunks for name in TRAINED_SPAN)
    if not is_lazy:
        is_untrained = outruns_training(Period.of(series.axis), tables)
        if not is_untrained.any():
            return long_runs, None
        if is_untrained.all():
            return long_runs.outside_training(), None
    return long_runs, long_runs.outside_training()


def _in_units_of_result(out: xr.Dataset, sim: Series, units: WorkingUnits) -> xr.Dataset:
    if units.gives_totals:
        out["scen"] = out["scen"].copy(data=(out["scen"].variable * sim.month_days).data)
    variable = sim.variable.fill_from(units.variable) if units.gives_totals else units.variable
    out["scen"].attrs = sim.result_attrs(variable, out)
    return out
