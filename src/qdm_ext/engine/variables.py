"""Hand a function of cells several variables at once, each as an operand of its own."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import TypeVar

import numpy as np
import xarray as xr

from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series
from qdm_ext.engine.regridding import onto_obs

_T = TypeVar("_T")


def several(role: str, items: Iterable[_T]) -> dict[str, _T]:
    """Name the operands, or the results, of the variables that play one role."""
    return {f"{role}/{k}": item for k, item in enumerate(items)}


def handed(blocks: Mapping[str, _T], role: str) -> list[_T]:
    """Give the blocks of those variables, in their order."""
    return [blocks[f"{role}/{k}"] for k in range(sum(name.startswith(f"{role}/") for name in blocks))]


def in_one_frame(variables: Sequence[Series]) -> tuple[Series, xr.Dataset]:
    """Bring variables to the dates that all have, and to the cells of the first. Give that one, and all by number."""
    common = reduce(np.intersect1d, (series.axis.keys for series in variables))
    if not common.size:
        raise ValueError(f"The variables of `{variables[0].role}` share no date. Give them one period.")
    arrays = [
        own.steps(np.isin(own.axis.keys, common)) if own.axis.keys.size > common.size else own.da for own in variables
    ]
    first = Series.of(arrays[0], variables[0].role, strict=False)
    found, ours = [first.da.variable], np.argsort(np.argsort(first.axis.keys))
    for series, da in zip(variables[1:], arrays[1:], strict=True):
        order = np.argsort(series.axis.keys[np.isin(series.axis.keys, common)])[ours]
        da = da if np.array_equal(order, np.arange(order.size)) else da.isel({series.time_dim: order})
        roles = (f"{first.da.name} of {first.role}", f"{da.name} of {first.role}")
        da = onto_obs(pair(first.da, da, roles, {first.time_dim, series.time_dim}, whole="obs"))
        dims = [first.time_dim if dim == series.time_dim else dim for dim in da.dims]
        if set(dims) != set(first.da.dims):
            raise ValueError(
                f"In `{first.role}`, {first.da.name} has the dimensions {first.da.dims} and {da.name} has {da.dims}. "
                "Select variables with the same cells."
            )
        found.append(xr.Variable(dims, da.data).transpose(*first.da.dims))
    return first, xr.Dataset(several("variable", found), first.da.coords)
