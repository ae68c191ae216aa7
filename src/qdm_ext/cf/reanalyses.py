"""Two habits of reanalyses that no attribute declares: a series in two versions, and totals that keep growing."""

import functools
import math

import numpy as np
import xarray as xr

from qdm_ext import notices
from qdm_ext.cf.timeaxis import DAY, TimeAxis
from qdm_ext.kernels.jit import Array, float_type

_VERSIONS = "expver"
_PROBED_CELLS, _PROBED_DAYS = 64, 60
_LEAST_STEPS, _LEAST_RISES = 4, 20
_ROUNDING = 1e-3  # Of the largest value. Packing makes a total that stands still go up and down.


def in_one_version(da: xr.DataArray) -> xr.DataArray:
    """Join ERA5's final and preliminary versions, each of which is empty where the other has values."""
    if _VERSIONS not in da.dims:
        return da
    parts = [da.isel({_VERSIONS: k}, drop=True) for k in np.argsort(da[_VERSIONS].values)]
    return parts[0].copy(deep=False, data=functools.reduce(xr.Variable.fillna, (p.variable for p in parts)).data)


def _restarts(values: Array, axis: TimeAxis, step: int) -> Array | None:
    """Tell at which steps of the day (DAY // step,) running totals (steps, cells) start anew.

    Give None if the values fall at several times of day, and an empty array if there are too few changes to tell.
    """
    size, follows = np.abs(values), np.diff(axis.seconds[: len(values)]) == step
    change, phase = np.diff(size, axis=0)[follows], (axis.seconds[1 : len(values)] % DAY // step)[follows]
    noise = _ROUNDING * np.fmax.reduce(size, axis=None, initial=0)
    rises, falls, rests = (
        np.bincount(phase, mask.sum(axis=1), DAY // step)
        for mask in (change > noise, change < -noise, (change == 0) & (size[1:][follows] > noise))
    )
    restarts = (np.arange(falls.size) == falls.argmax()) & (falls.max() > 0.01 * rises.sum())
    if falls[~restarts].sum() > 0.01 * rises.sum():
        return None
    if rises[~restarts].sum() < _LEAST_RISES or 3 * np.count_nonzero(rises[~restarts]) <= rises.size:
        return np.empty(0)  # A shower that comes at the same hour every day never falls before it ends either.
    # Sunshine at long steps may rise and then fall once too, but neither rises all day nor rests above zero.
    is_running = rises[~restarts].all() or rests.sum() > 0.05 * rises.sum()
    return restarts if is_running else None


def per_step(da: xr.DataArray, dim: str, axis: TimeAxis, role: str) -> xr.DataArray:
    """Turn amounts that accumulate through each day, or through the run, into those of each step."""
    step = axis.step or DAY
    if DAY % step or DAY // step < _LEAST_STEPS:
        return da
    each = math.ceil(_PROBED_CELLS ** (1 / max(da.ndim - 1, 1)))
    cells = {d: slice(n // each // 2, None, -(-n // each)) for d, n in da.sizes.items() if d != dim}
    some = da.variable.isel(cells).transpose(dim, ...)
    for steps in (_PROBED_DAYS * DAY // step, None):  # The first weeks are enough, unless they are dry.
        values = some[:steps].values
        if (restarts := _restarts(values.reshape(len(values), -1).astype(float), axis, step)) is None:
            return da
        if restarts.size:
            break
    else:
        return da
    notices.warn(
        f"`{role}` accumulates through {'each day' if restarts.any() else 'the run'}, as ERA5-Land's and WRF's "
        "totals do. The amount of each step is taken from the differences."
    )
    total = da.variable.astype(float_type(da.dtype))
    follows = xr.Variable(dim, np.diff(axis.seconds, prepend=axis.seconds[0]) == step)
    amounts = (total - total.shift({dim: 1})).where(follows)
    amounts = amounts.where(~(amounts * total < 0), 0)
    amounts = amounts.where(xr.Variable(dim, ~restarts[axis.seconds % DAY // step]), total)
    return da.copy(deep=False, data=amounts.transpose(*da.dims).data)
