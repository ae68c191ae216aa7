"""Run a plan of adjusting over the cells of a series."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.periods import Period
from qdm_ext.cf.stamping import stamp_shift
from qdm_ext.cf.units import quantity_text
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, operand
from qdm_ext.engine.groups import Groups
from qdm_ext.engine.samplers import Sampler
from qdm_ext.framework.inputs.lookup import serving
from qdm_ext.framework.pipeline.listing import adjusting_rules
from qdm_ext.framework.pipeline.tasks import AdjustTask, SplitTask
from qdm_ext.framework.plans import Adjusting, Job
from qdm_ext.kernels.tally import Flag
from qdm_ext.notices import Findings
from qdm_ext.rules.fields import read_field
from qdm_ext.rules.impossible import Impossible
from qdm_ext.rules.mean_change import MeanChange
from qdm_ext.rules.short_records import TRAINED_SPAN
from qdm_ext.rules.tables import TABLE_DIMS, flag_attrs
from qdm_ext.rules.valid_range import SIDES, ValidRange


@dataclass(frozen=True)
class Applied:
    """The result of a job."""

    ds: xr.Dataset
    note: str
    """What was regridded."""
    findings: Findings
    """They are empty where the result is lazy."""


def _mean_change(job: Job, ds: xr.Dataset) -> MeanChange | None:
    if not options.flag("preserve_mean_change", job.options.get("preserve_mean_change", False)):
        return None
    rule = MeanChange(job.setting, job.trained.scheme.roles.corrects, job.trained.parameters.get("max_factor"))
    if next(iter(rule.tables)) not in ds:
        raise ValueError(
            "preserve_mean_change needs the means of training, which this adjustment lacks. Train it again."
        )
    return rule


def apply_plan(plan: Adjusting, ds: xr.Dataset, job: Job, least_wet: xr.DataArray | None = None) -> Applied:
    """Give `scen`. `least_wet` decides the dry days where it is given: it is 0 on those, and else the least amount."""
    sim, setting, scheme, prop = job.sim, job.setting, job.trained.scheme, job.group.prop
    members, core = sim.members(job.group.add_dims), sim.core(job.group.add_dims)
    window, windows = 1 if plan.pointwise else job.group.window, job.long_runs.windows(sim)
    shift = stamp_shift(sim, job.trained.stamping)
    groups = Groups(sim.axis, prop, window, members, ds.sizes[prop], moving=windows, stamp_shift=shift)
    groups.check(sim.role)
    matching = _mean_change(job, ds)
    valid = ValidRange.read(job.options, setting.variable, plan.finish, matching)
    if setting.kind == "bounded" and np.isinf(valid.ends).any() and not plan.has_own_limits:
        raise ValueError(
            "kind='bounded' needs a variable with two limits, such as relative humidity. "
            "Give valid_min and valid_max, or use another kind."
        )
    rules = adjusting_rules(job, plan, ds, valid, least_wet is not None)
    wanted = [*plan.optional, *(name for rule in rules for name in (*rule.reads, *rule.may_read))]
    wanted += matching.tables if matching else ()
    if job.where_untrained:
        wanted += TRAINED_SPAN
    wanted = [name for name in wanted if name in ds and (scheme.roles.corrects or name != "limited")]
    ds = serving(ds[list(dict.fromkeys([*plan.tables, *wanted]))], groups, job.unseen, sim.role)
    placed = scheme.roles.place(sim, core, ds, (prop, *TABLE_DIMS), job.trained.parameters["outside"])

    operands, fields = (
        {"sim": Impossible.of(sim, setting.variable).ahead(placed.series, placed.cells)} | placed.tables,
        {},
    )
    for name, value in ({side: quantity_text(job.options.get(side)) for side in SIDES} | dict(plan.fields)).items():
        if isinstance(value, xr.DataArray):
            fields[name], operands[name] = read_field(
                value, name, setting.variable, sim, placed.frame, members, plan.year
            )
    if least_wet is not None:
        operands["least_wet"] = operand(least_wet, core)
    sizes = {dim: sim.da.sizes[dim] for dim in core}
    results = {"scen": Result(placed.dims, sizes, sim.dtype)}
    if job.extra_output:
        results |= {"sim_q": results["scen"]} if plan.has_ranks else {}
        results["guarded"] = Result(placed.dims, sizes, np.int8)

    reading = setting.reading(job.conversion, not scheme.roles.corrects, scheme.stochastic_removal)
    sampler = Sampler(groups, reading, job.trained.parameters["seed"], job.member)
    shapes = {name: tuple(t.sizes[dim] for dim in t.core) for name, t in placed.tables.items() if prop in t.core}
    counts = setting.starts_at_zero or not np.isinf(valid.ends).all() or plan.takes_ratios
    # With dry days, nothing is under zero by the time that the limits come.
    twice = not (setting.dry and valid.ends[0] <= 0 and valid.ends[1] == np.inf and least_wet is None and not matching)
    task = AdjustTask(rules, shapes, scheme.slides, setting.trace, plan, sampler, fields, bool(counts), twice)
    cell_function: AdjustTask | SplitTask = task
    if job.where_untrained:
        long_job = replace(job, long_runs=job.where_untrained)
        long_groups = replace(groups, moving=job.where_untrained.windows(sim))
        long_task = replace(
            task,
            rules=adjusting_rules(long_job, plan, ds, valid, least_wet is not None),
            sampler=replace(sampler, groups=long_groups),
        )
        cell_function = SplitTask(Period.of(sim.axis), task, long_task)
    findings: Findings = Counter()
    variables = map_cells(f"{scheme.name}-adjust", cell_function, operands, results, placed.cells, findings)
    if "sim_q" in variables:
        variables["sim_q"].attrs = {"long_name": f"Group-wise probabilities of `{sim.role}`", "units": "1"}
    if "guarded" in variables:
        variables["guarded"].attrs = {"long_name": "The guard or limit that last changed the value", **flag_attrs(Flag)}
    return Applied(placed.coords.assign(variables), placed.note, findings)
