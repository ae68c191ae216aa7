"""Adjust one variable."""

import warnings
from collections.abc import Mapping
from typing import Any

import dask.array as dsk
import xarray as xr

from qdm_ext import notices
from qdm_ext.framework.runner import Runner

_HEAVY_VALUES = 20_000_000


def _hollow(da: Any) -> Any:
    return (
        da.copy(deep=False, data=dsk.empty(da.shape, dtype="float32", chunks=-1))
        if isinstance(da, xr.DataArray)
        else da
    )


def adjust_one(runner: Runner, ref: Any, hist: Any, sim: Any, given: Mapping[str, Any]) -> Any:
    """Train and adjust. A heavy job is first rehearsed without data, which finds every mistake before training."""
    if any(isinstance(da, xr.DataArray) and not da.chunks and da.size > _HEAVY_VALUES for da in (ref, hist)):
        with notices.silent(), warnings.catch_warnings(action="ignore"):
            runner.run(_hollow(ref), _hollow(hist), _hollow(sim), given)
    return runner.run(ref, hist, sim, given)
