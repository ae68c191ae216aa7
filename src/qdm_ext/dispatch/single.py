"""Adjust one variable."""

import warnings
from collections.abc import Mapping
from typing import Any

import dask.array as dsk
import xarray as xr

from qdm_ext import notices
from qdm_ext.cf.timeaxis import holds_dates
from qdm_ext.framework.runner import Runner

_HEAVY_VALUES = 100_000_000  # A second of training, beside which a rehearsal costs little.


def _hollow(da: Any) -> Any:
    return (
        da.copy(deep=False, data=dsk.empty(da.shape, dtype="float32", chunks=-1))
        if isinstance(da, xr.DataArray)
        else da
    )


def shares_cells(ref: Any, hist: Any) -> bool:
    """Tell whether two arrays plainly have the same cells."""
    if not (isinstance(ref, xr.DataArray) and isinstance(hist, xr.DataArray) and ref.dims == hist.dims):
        return False
    dims = [dim for dim in ref.dims if not holds_dates(ref[dim])]
    return all(dim in ref.indexes and ref.indexes[dim].equals(hist.indexes.get(dim)) for dim in dims)


def adjust_one(runner: Runner, ref: Any, hist: Any, sim: Any, given: Mapping[str, Any]) -> Any:
    """Train and adjust. A heavy job is first rehearsed without data, which finds every mistake before training."""
    if any(isinstance(da, xr.DataArray) and not da.chunks and da.size > _HEAVY_VALUES for da in (ref, hist)):
        with notices.silent(), warnings.catch_warnings(action="ignore"):
            runner.run(_hollow(ref), _hollow(hist), _hollow(sim), given)
    return runner.run(ref, hist, sim, given)
