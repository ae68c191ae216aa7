"""Hand a function of cells several variables at once, each as an operand of its own."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import TypeVar

import numpy as np
import xarray as xr

from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.kernels.jit import Array

_T = TypeVar("_T")


def by_role(role: str, items: Iterable[_T]) -> dict[str, _T]:
    """Name the operands, or the results, of the variables that play one role: "ref/0", "ref/1" and so on."""
    return {f"{role}/{number}": item for number, item in enumerate(items)}


def blocks_of(blocks: Mapping[str, _T], role: str) -> list[_T]:
    """Give the blocks of the variables that play one role, in their order."""
    count = sum(name.startswith(f"{role}/") for name in blocks)
    return [blocks[f"{role}/{number}"] for number in range(count)]


def align_variables(variables: Sequence[Series]) -> tuple[Series, xr.Dataset]:
    """Bring variables to the dates that all have, and to the cells of the first.

    Give the first, and a Dataset of all under their numbers.
    """
    role = variables[0].role
    common_dates = reduce(np.intersect1d, (series.axis.keys for series in variables))
    if not common_dates.size:
        raise ValueError(f"The variables of `{role}` share no date. Give them one period.")

    first = Series.of(_on_dates(variables[0], common_dates), role, strict=False)
    aligned = [first.da.variable]
    for series in variables[1:]:
        da = _on_dates(series, common_dates)
        dates = series.axis.keys[np.isin(series.axis.keys, common_dates)]
        date_ranks = np.argsort(np.argsort(first.axis.keys))
        order = np.argsort(dates)[date_ranks]
        if not np.array_equal(order, np.arange(order.size)):
            da = da.isel({series.time_dim: order})
        aligned.append(_on_cells_of(first, da, series.time_dim))
    return first, xr.Dataset(by_role("variable", aligned), first.da.coords)


def _on_dates(series: Series, dates: Array) -> xr.DataArray:
    if series.axis.keys.size > dates.size:
        return series.steps(np.isin(series.axis.keys, dates))
    return series.da


def _on_cells_of(first: Series, da: xr.DataArray, time_dim: str) -> xr.Variable:
    """Give `da` the cells and the dimensions of the `first` variable."""
    roles = (f"{first.da.name} of {first.role}", f"{da.name} of {first.role}")
    da = onto_obs(pair(first.da, da, roles, {first.time_dim, time_dim}, whole="obs"))
    dims = [first.time_dim if dim == time_dim else dim for dim in da.dims]
    if set(dims) != set(first.da.dims):
        raise ValueError(
            f"In `{first.role}`, {first.da.name} has the dimensions {first.da.dims} and {da.name} has {da.dims}. "
            "Select variables with the same cells."
        )
    return xr.Variable(dims, da.data).transpose(*first.da.dims)
