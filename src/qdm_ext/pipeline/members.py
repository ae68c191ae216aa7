"""Pooled members share their tables, but each gets the observed frequency of dry days on its own.

One member may drizzle far more than another. A second, small training is therefore done for each of them.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from xsdba import Grouper

from qdm_ext import notices
from qdm_ext.cf.labels import find
from qdm_ext.engine.context import MethodContext, wet_tables
from qdm_ext.kernels.frequency import fit_threshold
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import Tables
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.pipeline.plans import Adjusting, Job, Training, no_tables
from qdm_ext.pipeline.reading import TrainingInputs
from qdm_ext.pipeline.roles import TRAINING_SET
from qdm_ext.pipeline.running import apply_plan, learn

_PREFIX = "member_"
_JUST_OVER = 1 + 2e-6  # It survives rounding to float32.


def _without(group: Grouper, dims: list[str]) -> Grouper:
    return Grouper(group.name, group.window, [dim for dim in group.add_dims if dim not in dims])


def member_tables(declaration: Declaration, inputs: TrainingInputs, context: MethodContext) -> dict[str, xr.DataArray]:
    """Give each member's share of dry days, or its wet threshold. Without pooled members, give none."""
    member_dims = [dim for dim in inputs.group.add_dims if dim not in inputs.ref.da.dims]
    if not member_dims or context.dry is None or not declaration.role.corrects:
        return {}
    if not declaration.dry_days.is_stochastic:
        names = ["wet_threshold"]
        table = wet_tables(context)["wet_threshold"]
        plan = Training(partial(fit_threshold, dry=context.dry), {"wet_threshold": table})
    elif context.guards:  # The rule for the share of wet days learns all that is needed.
        names = list(declaration.role.wet_share(context).tables)
        plan = Training(no_tables, {})
    else:
        return {}

    unpooled = replace(inputs, group=_without(inputs.group, member_dims))
    with notices.silent():  # The pooled training says all that there is to say.
        ds, _ = learn(replace(declaration, slides=False), plan, unpooled, context)
    return {_PREFIX + name: ds[name] for name in names}


def _by_rank(sim: Sample, tables: Tables, least: float) -> dict[str, Array]:
    values, probabilities = sim.ranked()
    # Gaps stay NaN, and the rule WetShare makes the right share of the others dry.
    return {"scen": least + 0 * values, "sim_q": probabilities}


def _by_threshold(sim: Sample, tables: Tables, least: float) -> dict[str, Array]:
    threshold = tables["wet_threshold"][:, None]
    return {"scen": np.where(sim.values > threshold, least, 0.0) + 0 * threshold}


def _were_trained(da: xr.DataArray, ds: xr.Dataset, dim: str) -> bool:
    """Tell whether training knew the members that `da` has along a dimension."""
    if dim in ds.coords and dim in da.coords:
        places = find(np.atleast_1d(da[dim].values), ds[dim].values, TRAINING_SET)
        return bool((places >= 0).all())
    return da.sizes.get(dim) == ds.sizes[dim]


def least_wet(ds: xr.Dataset, job: Job) -> xr.DataArray | None:
    """Give 0 on each member's dry days and the least wet amount on its others, if training knew these members."""
    names = {str(name): str(name).removeprefix(_PREFIX) for name in ds.data_vars if str(name).startswith(_PREFIX)}
    dry = job.context.dry
    if not names or dry is None:
        return None
    ds = ds[list(names)].rename(names)
    member_dims = [dim for dim in job.group.add_dims if dim in ds.dims]
    if not all(_were_trained(job.sim.da, ds, dim) for dim in member_dims):
        return None

    least = max(dry.threshold * _JUST_OVER, dry.trace / 10)
    if job.trained.declaration.dry_days.is_stochastic:
        plan = Adjusting(partial(_by_rank, least=least), ())
    else:
        plan = Adjusting(partial(_by_threshold, least=least), ("wet_threshold",), pointwise=True)
    unpooled = replace(job, group=_without(job.group, member_dims), options={}, extra_output=False)
    with notices.silent():
        return _member_by_member(plan, ds, unpooled, [dim for dim in member_dims if dim in job.sim.da.dims])


def _member_by_member(plan: Adjusting, ds: xr.Dataset, job: Job, dims: list[str]) -> xr.DataArray:
    """Run a plan on one member after another, so that their dry days are drawn apart."""
    if not dims or plan.pointwise:
        return apply_plan(plan, ds, job).ds["scen"]
    dim, *other_dims = dims
    da = job.sim.da
    places = np.arange(da.sizes[dim])
    if dim in ds.coords and dim in da.coords:
        places = find(da[dim].values, ds[dim].values, TRAINING_SET)

    parts = []
    for member, place in enumerate(places):
        series = replace(job.sim, da=da.isel({dim: [member]}))
        member_job = replace(job, sim=series, member=job.member * places.size + member)
        parts.append(_member_by_member(plan, ds.isel({dim: [place]}), member_job, other_dims))
    return xr.concat(parts, dim, coords="minimal", compat="override", join="override")
