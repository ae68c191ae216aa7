"""The whole of `adjust`, for every method."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from qdm_ext import notices
from qdm_ext.cf.forecasts import lone_start, with_start_axis
from qdm_ext.cf.periods import Period
from qdm_ext.cf.series import Series
from qdm_ext.engine.context import MethodContext, dry_days, resolve_kind
from qdm_ext.pipeline import checks, history, record
from qdm_ext.pipeline.labelling import labelled, with_record
from qdm_ext.pipeline.lookup import hist_period_from, tables_by_label, variable_from
from qdm_ext.pipeline.members import least_wet
from qdm_ext.pipeline.options import SHARED_DEFAULTS, sorted_out
from qdm_ext.pipeline.plans import Adjusting, Job, TrainedMethod
from qdm_ext.pipeline.roles import TRAINING_SET, WorkingUnits
from qdm_ext.pipeline.running import Applied, apply_plan
from qdm_ext.pipeline.xsdba_internals import wants_extra_output
from qdm_ext.rules.long_runs import LongRuns
from qdm_ext.rules.short_records import TRAINED_SPAN, outruns_training
from qdm_ext.rules.valid_range import SIDES


@notices.once_per_call()
def adjust(trained: TrainedMethod, da: Any, given: Mapping[str, Any]) -> Any:
    """Give the adjusted series, or under xsdba's `extra_output` a Dataset with it."""
    declaration = trained.declaration
    parameters = trained.parameters
    chosen, method_options = sorted_out(declaration.adjust_options, given)

    # A single forecast is given the shape of many, until the end.
    start = lone_start(da, trained.ds.dims) if isinstance(da, xr.DataArray) else None
    if start:
        da = with_start_axis(da, start)
    sim = _read_series(trained, da, strict=not chosen["skip_input_checks"])
    units = declaration.role.units(variable_from(parameters), sim, parameters["kind"])
    context = _context(trained, units, chosen)
    tables, left_out = tables_by_label(trained.ds, parameters)

    # Leads have dates of their own, and so have stacked periods, whose dry days must also be drawn apart.
    parts: list[Applied] = []
    draws_dry_days = context.dry is not None and declaration.dry_days.is_stochastic
    for series in units.series.parts(apart=draws_dry_days):
        plan = trained._plan_for(context, series, method_options)
        job = Job(
            trained=trained,
            sim=series,
            context=context,
            conversion=units.of_series,
            group=parameters["group"],
            long_runs=_long_runs(trained, plan, series, chosen),
            unseen=parameters["unseen"] + left_out,
            options=chosen,
            extra_output=wants_extra_output(),
        )
        job = _allowing_for_short_records(job, tables)
        parts.append(apply_plan(plan, tables, job, least_wet(tables, job)))

    out = units.series.restacked([part.ds for part in parts])
    out["scen"] = _finished(out["scen"], sim, units, job, parts, given)
    if plan.year is not None:
        checks.check_redating(sim, plan.year, parameters.get("future_years"))
        out = sim.moved_to(plan.year, out)
    if start:
        out = out.squeeze(start)
    return out if job.extra_output else out["scen"]


def _read_series(trained: TrainedMethod, da: Any, strict: bool) -> Series:
    role = trained.declaration.role
    variable = variable_from(trained.parameters)
    series = Series.of(da, role.argument, strict).at_step(variable.step)
    if strict:
        series.check_step(variable.step, TRAINING_SET)
    checks.check_stamps(series)
    checks.check_strays(series)
    checks.check_same(variable, TRAINING_SET, series)
    records = {**trained.parameters.get("inputs", {}), role.adjusts: record.of_input(role.adjusts, series)}
    role.check_adjusting(series, hist_period_from(trained.parameters), records)
    return series


def _context(trained: TrainedMethod, units: WorkingUnits, chosen: Mapping[str, Any]) -> MethodContext:
    parameters = trained.parameters
    resolve_kind(parameters["kind"], units.variable, units.series.role, bounded=True)
    has_own_limits = any(chosen[side] is not None and str(chosen[side]) != "auto" for side in SIDES)
    if units.gives_totals and has_own_limits:
        raise ValueError(
            "valid_min and valid_max cannot limit monthly totals that get a change in rates. Use kind='*'."
        )
    scale, offset = units.of_tables
    return MethodContext(
        variable=units.variable,
        kind=parameters["kind"],
        dry=dry_days(parameters["wet_day"], units.variable, trained.declaration.dry_days.is_stochastic),
        scale=scale,
        offset=offset,
        guards=parameters.get("guards", True),
        # An adjustment that was saved before an option existed has that option's default.
        options={**SHARED_DEFAULTS, **parameters.get("options", {}), **chosen},
    )


def _long_runs(trained: TrainedMethod, plan: Adjusting, series: Series, chosen: Mapping[str, Any]) -> LongRuns:
    """Decide on windows and on the trend. A fixed map needs neither, unless it is to keep the change in the mean."""
    resolved = LongRuns.resolved(chosen, series, hist_period_from(trained.parameters))
    ranks_the_series = "window_years" in chosen and not plan.pointwise
    if ranks_the_series:
        members = series.members(trained.parameters["group"].add_dims)
        checks.check_rankable(series, members, resolved.windows(series))
        return resolved
    if chosen["preserve_mean_change"] and trained.declaration.role.corrects:
        return resolved
    return LongRuns()


def _allowing_for_short_records(job: Job, tables: xr.Dataset) -> Job:
    """Treat a run as beyond the training years in the cells whose training a short record has cut."""
    if not job.long_runs.is_within_training or not all(name in tables for name in TRAINED_SPAN):
        return job
    outside_training = job.long_runs.outside_training()
    is_lazy = any(tables[name].chunks for name in TRAINED_SPAN)
    if not is_lazy:
        is_untrained = outruns_training(Period.of(job.sim.axis), tables)
        if not is_untrained.any():
            return job
        if is_untrained.all():
            return replace(job, long_runs=outside_training)
    return replace(job, where_untrained=outside_training)


def _finished(
    scen: xr.DataArray, sim: Series, units: WorkingUnits, job: Job, parts: list[Applied], given: Mapping[str, Any]
) -> xr.DataArray:
    """Give the result its units, its history and its record."""
    trained = job.trained
    declaration = trained.declaration
    variable = units.variable
    if units.gives_totals:
        scen = scen.copy(data=(scen.variable * sim.month_days).data)
        variable = sim.variable.fill_from(variable)

    if job.where_untrained:
        # No one value holds for all cells, so the record keeps "auto", which gives this result again.
        resolved = job.options
        long_run_note = f"{job.where_untrained.described(job.sim)} in any cell that was trained on fewer years"
    else:
        resolved = {**job.options, **vars(job.long_runs)}
        long_run_note = job.long_runs.described(job.sim)

    call = history.call_of(str(trained), declaration.adjust_options, given, sim.role)
    shares = history.shares(part.findings for part in parts)
    notes = [f"Bias-adjusted with {call}", trained.parameters["regridded"], parts[0].note, long_run_note, shares]
    scen = labelled(scen, sim, variable, "; ".join(filter(None, notes))).assign_attrs(bias_adjustment=call)

    recorded_options = record.of_both_steps(trained, resolved)
    trained_on = trained.parameters.get("inputs", {})
    return with_record(scen, declaration, recorded_options, {declaration.role.adjusts: sim}, trained_on, in_order=True)
