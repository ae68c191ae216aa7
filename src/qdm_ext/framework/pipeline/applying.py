"""Run a plan of adjusting over the cells of a series."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from xsdba import Grouper

from qdm_ext.cf.periods import Window
from qdm_ext.cf.series import Series
from qdm_ext.cf.units import quantity_text
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, operand
from qdm_ext.engine.groups import Groups
from qdm_ext.engine.samplers import Sampler
from qdm_ext.framework.inputs.lookup import serving
from qdm_ext.framework.pipeline.listing import adjusting_rules
from qdm_ext.framework.pipeline.tasks import AdjustTask
from qdm_ext.framework.plans import Adjusting, Adjustment
from qdm_ext.kernels.tally import Flag
from qdm_ext.notices import Findings
from qdm_ext.rules.fields import read_field
from qdm_ext.rules.setting import Setting
from qdm_ext.rules.tables import TABLE_DIMS, flag_attrs
from qdm_ext.rules.valid_range import SIDES, ValidRange


@dataclass(frozen=True)
class Job:
    """One series to adjust, and all that does not depend on the plan."""

    trained: Adjustment
    sim: Series
    setting: Setting
    conversion: tuple[float, float]
    """Takes the series to the units of the work."""
    group: Grouper
    windows: tuple[Window, ...]
    unseen: list[Any]
    options: Mapping[str, Any] = field(default_factory=dict)
    extra_output: bool = False
    member: int = 0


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
    sim, setting, scheme, prop = job.sim, job.setting, job.trained.scheme, job.group.prop
    members, core = sim.members(job.group.add_dims), sim.core(job.group.add_dims)
    groups = Groups(
        sim.axis, prop, 1 if plan.pointwise else job.group.window, members, ds.sizes[prop], None, job.windows
    )
    groups.check(sim.role)
    valid = ValidRange.read(job.options, setting.variable, plan.finish)
    if setting.kind == "bounded" and np.isinf(valid.ends).any() and not plan.has_own_limits:
        raise ValueError(
            "kind='bounded' needs a variable with two limits, such as relative humidity. "
            "Give valid_min and valid_max, or use another kind."
        )
    may_be_nan = job.options.get("extrapolation") == "nan"
    rules = adjusting_rules(scheme, setting, plan, sim.role, valid, least_wet is not None, may_be_nan)
    rules = tuple(rule for rule in rules if set(rule.reads) <= set(ds))
    wanted = [*plan.optional, *(name for rule in rules for name in (*rule.reads, *rule.may_read))]
    wanted = [name for name in wanted if name in ds and (scheme.roles.corrects or name != "limited")]
    ds = serving(ds[list(dict.fromkeys([*plan.tables, *wanted]))], groups, job.unseen, sim.role)
    placed = scheme.roles.place(sim, core, ds, (prop, *TABLE_DIMS), job.trained.parameters["outside"])

    operands, fields = {"sim": placed.series} | placed.tables, {}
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
    task = AdjustTask(rules, shapes, scheme.slides, setting.trace, plan, sampler, fields, bool(counts))
    findings: Findings = Counter()
    variables = map_cells(f"{scheme.name}-adjust", task, operands, results, placed.cells, findings)
    if "sim_q" in variables:
        variables["sim_q"].attrs = {"long_name": f"Group-wise probabilities of `{sim.role}`", "units": "1"}
    if "guarded" in variables:
        variables["guarded"].attrs = {"long_name": "The guard or limit that last changed the value", **flag_attrs(Flag)}
    return Applied(placed.coords.assign(variables), placed.note, findings)
