"""Pooled members share their tables, but each gets the observed frequency of dry days on its own.

One member may drizzle far more than another. A second, small training is therefore done for each of them.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from xsdba import Grouper

from qdm_ext import notices
from qdm_ext.cf.pairing import find
from qdm_ext.engine.context import MethodContext, wet_tables
from qdm_ext.kernels.frequency import fit_threshold
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import Tables
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.pipeline.inputs import TrainingInputs
from qdm_ext.pipeline.plans import Adjusting, Job, Training, no_tables
from qdm_ext.pipeline.running import apply_plan, learn
from qdm_ext.rules.dry_days import WetShare

_PREFIX = "member_"


def _without(group: Grouper, dims: list[str]) -> Grouper:
    return Grouper(group.name, group.window, [dim for dim in group.add_dims if dim not in dims])


def member_tables(declaration: Declaration, inputs: TrainingInputs, context: MethodContext) -> dict[str, xr.DataArray]:
    """Give each member's share of dry days, or its wet threshold. Without pooled members, give none."""
    dims = [dim for dim in inputs.group.add_dims if dim not in inputs.ref.da.dims]
    if (
        not dims
        or context.dry is None
        or not declaration.role.corrects
        or (declaration.dry_days.is_stochastic and not context.guards)
    ):
        return {}
    plan, names = Training(no_tables, {}), list(WetShare(context, True).tables)
    if not declaration.dry_days.is_stochastic:
        names = ["wet_threshold"]
        plan = Training(partial(fit_threshold, dry=context.dry), {names[0]: wet_tables(context)[names[0]]})
    with notices.silent():  # The pooled training says all that there is to say.
        ds = learn(
            replace(declaration, slides=False), plan, replace(inputs, group=_without(inputs.group, dims)), context
        )[0]
    return {_PREFIX + name: ds[name] for name in names}


def _by_rank(sim: Sample, tables: Tables, least: float) -> dict[str, Array]:
    values, p = sim.ranked()
    return {"scen": least + 0 * values, "sim_q": p}  # The rule WetShare makes the right share of them dry.


def _by_threshold(sim: Sample, tables: Tables, least: float) -> dict[str, Array]:
    level = tables["wet_threshold"][:, None]
    return {"scen": np.where(sim.values > level, least, 0.0) + 0 * level}


def least_wet(ds: xr.Dataset, job: Job) -> xr.DataArray | None:
    """Give 0 on each member's dry days and the least wet amount on its others, if training knew these members."""
    names = {str(name): str(name).removeprefix(_PREFIX) for name in ds.data_vars if str(name).startswith(_PREFIX)}
    if not names or job.context.dry is None:
        return None
    ds, da = ds[list(names)].rename(names), job.sim.da
    dims = [dim for dim in job.group.add_dims if dim in ds.dims]
    for dim in dims:
        if dim in ds.coords and dim in da.coords:
            known = bool((find(np.atleast_1d(da[dim].values), ds[dim].values, "the training set") >= 0).all())
        else:
            known = da.sizes.get(dim) == ds.sizes[dim]
        if not known:
            return None
    least = max(job.context.dry.threshold * (1 + 2e-6), job.context.dry.trace / 10)
    if job.trained.declaration.dry_days.is_stochastic:
        plan = Adjusting(partial(_by_rank, least=least), ())
    else:
        plan = Adjusting(partial(_by_threshold, least=least), ("wet_threshold",), pointwise=True)
    alone = replace(job, group=_without(job.group, dims), options={}, extra_output=False)
    with notices.silent():
        return _each(plan, ds, alone, [dim for dim in dims if dim in da.dims])


def _each(plan: Adjusting, ds: xr.Dataset, job: Job, dims: list[str]) -> xr.DataArray:
    """Run a plan on one member after another, so that their dry days are drawn apart."""
    if not dims or plan.pointwise:
        return apply_plan(plan, ds, job).ds["scen"]
    dim, da, parts = dims[0], job.sim.da, []
    labelled = dim in ds.coords and dim in da.coords
    places = find(da[dim].values, ds[dim].values, "the training set") if labelled else np.arange(da.sizes[dim])
    for k, place in enumerate(places):
        own = replace(job, sim=replace(job.sim, da=da.isel({dim: [k]})), member=job.member * places.size + k)
        parts.append(_each(plan, ds.isel({dim: [place]}), own, dims[1:]))
    return xr.concat(parts, dim, coords="minimal", compat="override", join="override")
