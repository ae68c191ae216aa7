"""Run a plan over all the cells of labelled series: pair them, choose the rules, and lay out the results."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.periods import Period
from qdm_ext.cf.stamping import OTHER_STAMPS, stamp_shift
from qdm_ext.cf.units import quantity_text
from qdm_ext.engine.blocks import CellFunction, Operand, Result
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.engine.context import TABLE_DIMS, MethodContext, Table, extreme_tables, flag_attrs
from qdm_ext.engine.groups import Groups, Sampler
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag
from qdm_ext.notices import Findings
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.pipeline.listing import adjusting_rules, training_rules
from qdm_ext.pipeline.lookup import serving, stamping_from
from qdm_ext.pipeline.plans import Adjusting, Job, Training
from qdm_ext.pipeline.reading import TrainingInputs
from qdm_ext.pipeline.roles import Placement
from qdm_ext.pipeline.tasks import AdjustTask, SplitTask, TrainTask
from qdm_ext.rules.base import Rule
from qdm_ext.rules.impossible import Impossible
from qdm_ext.rules.mean_change import MeanChange
from qdm_ext.rules.short_records import TRAINED_SPAN
from qdm_ext.rules.valid_range import SIDES, Field, ValidRange, read_field

_SHARED_WITH_PLANS = {"status", "ceiling"}
"""The tables of rules that a plan may also name."""


def learn(
    declaration: Declaration, plan: Training, inputs: TrainingInputs, context: MethodContext
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Give the tables of the plan and of the rules, and what `adjust` must know of how they were made."""
    ref = inputs.ref
    hist = inputs.hist
    pooled = inputs.group.add_dims
    is_seen = _groups_seen_in_both(inputs)

    # A user's own method may have a table by the name of a later rule's, and then does without that rule.
    rules = training_rules(declaration, context, plan, inputs)
    rules = tuple(rule for rule in rules if rule.tables.keys() & plan.tables.keys() <= _SHARED_WITH_PLANS)
    tables, axes = _tables_and_axes(plan, rules, inputs, context)

    cells = pair(ref.da, hist.da, (ref.role, hist.role), {ref.time_dim, hist.time_dim, *pooled}, "neither")
    outside = cells.warn_outside()
    results = _laid_out(tables, axes, inputs, cells)
    task = TrainTask(
        plan=plan,
        rules=rules,
        shapes={name: tuple(results[name].core.values()) for name, table in tables.items() if table.by_group},
        samplers=_training_samplers(declaration, inputs, context, is_seen),
        slides=declaration.slides,
        trace=context.trace,
        least_values=declaration.least_values,
    )
    operands = {
        "ref": Impossible.of(ref, context.variable).ahead(operand(cells.obs, ref.core(pooled)), cells),
        "hist": Impossible.of(hist, context.variable).ahead(
            model_operand(cells.model, hist.core(pooled), cells), cells
        ),
    }
    variables = map_cells(f"{declaration.name}-train", task, operands, results, cells)

    for name, table in tables.items():
        variables[name].attrs = table.cf_attrs
    coords = cells.coords("neither").drop_vars([*axes, *results], errors="ignore").assign_coords(axes)
    notes: dict[str, Any] = {
        "unseen": inputs.labels[~is_seen].tolist(),
        "regridded": cells.note(hist.role),
        "outside": outside,
        "first_years": [int(ref.axis.year.min()), int(hist.axis.year.min())],
    }
    if inputs.stamping:
        notes["stamping"] = list(inputs.stamping)
    if inputs.group.prop == "dayofyear":
        notes["year_days"] = inputs.labels.size
    return coords.assign(variables), notes


def _groups_seen_in_both(inputs: TrainingInputs) -> Array:
    ref_groups, hist_groups = inputs.groups
    is_seen = ref_groups.seen() & hist_groups.seen()
    if not is_seen.any():
        prop = inputs.group.prop
        advice = OTHER_STAMPS if prop == "hour" else "Select the same seasons in both."
        raise ValueError(f"`{inputs.ref.role}` and `{inputs.hist.role}` share no {prop}. {advice}")
    return np.asarray(is_seen)


def _training_samplers(
    declaration: Declaration, inputs: TrainingInputs, context: MethodContext, is_seen: Array
) -> dict[str, Sampler]:
    trained = tuple(np.flatnonzero(is_seen).tolist())
    ref_groups, hist_groups = (replace(groups, trained=trained) for groups in inputs.groups)
    removal = declaration.dry_days.is_stochastic
    ref_reading = context.reading((1.0, 0.0), is_observed=declaration.role.corrects, removal=removal)
    hist_reading = context.reading(inputs.conversion, is_observed=False, removal=removal)
    return {"ref": Sampler(ref_groups, ref_reading), "hist": Sampler(hist_groups, hist_reading)}


def _tables_and_axes(
    plan: Training, rules: tuple[Rule, ...], inputs: TrainingInputs, context: MethodContext
) -> tuple[dict[str, Table], dict[str, Array]]:
    """Gather the tables of the plan and of the rules, and the coordinates of their dimensions."""
    tables = dict(plan.tables)
    axes = {inputs.group.prop: inputs.labels}
    if plan.nodes is not None:
        axes["quantiles"] = plan.nodes
    axes |= plan.axes
    for rule in rules:
        tables |= rule.tables
        axes |= rule.axes
    return tables | extreme_tables(context.variable.units), axes


def _laid_out(
    tables: dict[str, Table], axes: dict[str, Array], inputs: TrainingInputs, cells: Pair
) -> dict[str, Result]:
    for dim in cells.cell_dims:
        if dim in axes or dim in tables:
            raise ValueError(f"The dimension {dim!r} has a name that the trained tables use. Rename it.")
    results = {}
    for name, table in tables.items():
        core = {dim: len(axes[dim]) for dim in table.dims(inputs.group.prop)}
        dtype = table.dtype
        if table.by_group and len(core) > 1:  # Such tables are large, and keep the inputs' float type.
            dtype = np.result_type(inputs.ref.dtype, inputs.hist.dtype)
        results[name] = Result((*cells.cell_dims, *core), core, dtype)
    return results


@dataclass(frozen=True)
class Applied:
    """The result of a job."""

    ds: xr.Dataset
    note: str
    """What was regridded."""
    findings: Findings
    """They are empty where the result is lazy."""


def apply_plan(plan: Adjusting, ds: xr.Dataset, job: Job, least_wet: xr.DataArray | None = None) -> Applied:
    """Give `scen`. `least_wet` decides the dry days where it is given: it is 0 on those, and else the least amount."""
    sim = job.sim
    declaration = job.trained.declaration
    core = sim.core(job.group.add_dims)
    groups = _groups_of(job, plan, ds)
    valid = _valid_range(job, plan, ds)
    by_member = least_wet is not None
    rules = adjusting_rules(job, plan, ds, valid, by_member)

    ds = serving(ds[_tables_in_use(job, plan, ds, rules, valid)], groups, job.unseen, sim.role)
    placed = declaration.role.place(sim, core, ds, (job.group.prop, *TABLE_DIMS), job.trained.parameters["outside"])
    operands = {"sim": Impossible.of(sim, job.context.variable).ahead(placed.series, placed.cells), **placed.tables}
    fields = _read_fields(job, plan, placed, operands)
    if least_wet is not None:
        operands["least_wet"] = operand(least_wet, core)

    task = _adjust_task(job, plan, groups, placed, rules, valid, fields, by_member)
    cell_function: CellFunction = task
    if job.where_untrained:
        long_job = replace(job, long_runs=job.where_untrained)
        long_task = replace(
            task,
            rules=adjusting_rules(long_job, plan, ds, valid, by_member),
            sampler=replace(task.sampler, groups=replace(groups, moving=job.where_untrained.windows(sim))),
        )
        cell_function = SplitTask(Period.of(sim.axis), task, long_task)

    findings: Findings = Counter()
    results = _results(job, plan, placed)
    variables = map_cells(f"{declaration.name}-adjust", cell_function, operands, results, placed.cells, findings)
    if "sim_q" in variables:
        variables["sim_q"].attrs = {"long_name": f"Group-wise probabilities of `{sim.role}`", "units": "1"}
    if "guarded" in variables:
        variables["guarded"].attrs = {"long_name": "The guard or limit that last changed the value", **flag_attrs(Flag)}
    return Applied(placed.coords.assign(variables), placed.note, findings)


def _groups_of(job: Job, plan: Adjusting, ds: xr.Dataset) -> Groups:
    sim = job.sim
    prop = job.group.prop
    window = 1 if plan.pointwise else job.group.window
    groups = Groups(
        sim.axis,
        prop,
        window,
        sim.members(job.group.add_dims),
        ds.sizes[prop],
        moving=job.long_runs.windows(sim),
        stamp_shift=stamp_shift(sim, stamping_from(job.trained.parameters)),
    )
    groups.check(sim.role)
    return groups


def _mean_change(job: Job, ds: xr.Dataset) -> MeanChange | None:
    if not options.flag("preserve_mean_change", job.options.get("preserve_mean_change", False)):
        return None
    rule = job.trained.declaration.role.mean_change(job.context, job.trained.parameters.get("max_factor"))
    if next(iter(rule.tables)) not in ds:
        raise ValueError(
            "preserve_mean_change needs the means of training, which this adjustment lacks. Train it again."
        )
    return rule


def _valid_range(job: Job, plan: Adjusting, ds: xr.Dataset) -> ValidRange:
    valid = ValidRange.read(job.options, job.context.variable, plan.finish, _mean_change(job, ds))
    if job.context.kind == "bounded" and np.isinf(valid.ends).any() and not plan.has_own_limits:
        raise ValueError(
            "kind='bounded' needs a variable with two limits, such as relative humidity. "
            "Give valid_min and valid_max, or use another kind."
        )
    return valid


def _tables_in_use(job: Job, plan: Adjusting, ds: xr.Dataset, rules: tuple[Rule, ...], valid: ValidRange) -> list[str]:
    """List the tables that the plan needs, and those others that anything would read and `ds` has."""
    wanted = list(plan.optional)
    for rule in rules:
        wanted += [*rule.reads, *rule.may_read]
    if valid.mean_change:
        wanted += valid.mean_change.tables
    if job.where_untrained:
        wanted += TRAINED_SPAN
    return list(dict.fromkeys([*plan.tables, *(name for name in wanted if name in ds)]))


def _read_fields(job: Job, plan: Adjusting, placed: Placement, operands: dict[str, Operand]) -> dict[str, Field]:
    """Add the options that are arrays to the `operands`, and give the way to read each."""
    limits = {side: quantity_text(job.options.get(side)) for side in SIDES}
    members = job.sim.members(job.group.add_dims)
    fields = {}
    for name, value in {**limits, **plan.fields}.items():
        if isinstance(value, xr.DataArray):
            field, values = read_field(value, name, job.context.variable, job.sim, placed.frame, members, plan.year)
            fields[name] = field
            operands[name] = values
    return fields


def _adjust_task(
    job: Job,
    plan: Adjusting,
    groups: Groups,
    placed: Placement,
    rules: tuple[Rule, ...],
    valid: ValidRange,
    fields: dict[str, Field],
    by_member: bool,
) -> AdjustTask:
    context = job.context
    declaration = job.trained.declaration
    reading = context.reading(
        job.conversion, is_observed=not declaration.role.corrects, removal=declaration.dry_days.is_stochastic
    )
    shapes = {}
    for name, table in placed.tables.items():
        if job.group.prop in table.core:
            shapes[name] = tuple(table.sizes[dim] for dim in table.core)
    # With dry days, nothing is under zero by the time that the limits come.
    limits_are_idle = context.dry is not None and valid.ends[0] <= 0 and valid.ends[1] == np.inf
    return AdjustTask(
        plan=plan,
        rules=rules,
        shapes=shapes,
        sampler=Sampler(groups, reading, job.trained.parameters["seed"], job.member),
        slides=declaration.slides,
        trace=context.trace,
        fields=fields,
        is_guarded=bool(context.starts_at_zero or valid.has_limits or plan.takes_ratios),
        marks_twice=not limits_are_idle or by_member or valid.mean_change is not None,
    )


def _results(job: Job, plan: Adjusting, placed: Placement) -> dict[str, Result]:
    sizes = {dim: job.sim.da.sizes[dim] for dim in job.sim.core(job.group.add_dims)}
    results = {"scen": Result(placed.dims, sizes, job.sim.dtype)}
    if job.extra_output:
        if plan.has_ranks:
            results["sim_q"] = results["scen"]
        results["guarded"] = Result(placed.dims, sizes, np.int8)
    return results
