"""A habit of ERA5 that no attribute declares: a series in two versions.

Values that CF calls missing, beyond the `_FillValue` that xarray decodes (CF 2.5.1).
"""

import functools
from functools import partial
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from qdm_ext.kernels.jit import Array, float_type

RANGE = ("valid_range", "valid_min", "valid_max")
HUGE = 1e15
CODES = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768])


def _unpacked(value: Any, da: xr.DataArray) -> float:
    return float(value) * float(da.encoding.get("scale_factor", 1.0)) + float(da.encoding.get("add_offset", 0.0))


def _is_packed(ends: list[Any], da: xr.DataArray, stored: np.dtype[Any]) -> bool:
    """Tell whether a range is of the stored values. CF says so by its type, and many files have whole floats."""
    if all(end.dtype == stored for end in ends) or stored.kind == "f":
        return all(isinstance(end, np.integer) or end.dtype == stored for end in ends)
    least, most = np.iinfo(stored).min, np.iinfo(stored).max
    if not all(float(end).is_integer() and least <= float(end) <= most for end in ends):
        return False
    if all(isinstance(end, np.integer) for end in ends):
        return True
    step, offset = _unpacked(1, da) - _unpacked(0, da), _unpacked(0, da)

    def fit(low: float, high: float) -> float:
        return max(min(high, most) - max(low, least), 0) / (max(high, most) - min(low, least))

    as_packed, as_unpacked = ([float(end) for end in ends], sorted((float(end) - offset) / step for end in ends))
    return len(ends) == 2 and fit(*as_packed) > fit(*as_unpacked)


def _valid_range(da: xr.DataArray) -> tuple[float, float]:
    """Read the range in the units of the values."""
    given = np.ravel(da.attrs.get("valid_range", []))
    ends = list(given) if given.size == 2 else [np.ravel(da.attrs.get(key, [None]))[0] for key in RANGE[1:]]
    ends = [end if isinstance(end, np.number) else None for end in ends]
    step, stored = float(da.encoding.get("scale_factor", 0.0)), np.dtype(da.encoding.get("dtype", da.dtype))
    if stored.kind == "i" and str(da.encoding.get("_Unsigned")).lower() == "true":
        ends = [end.astype(f"u{end.itemsize}") if end is not None and end.dtype == stored else end for end in ends]
        stored = np.dtype(f"u{stored.itemsize}")
    known = [end for end in ends if end is not None]
    is_packed = (step or "add_offset" in da.encoding) and _is_packed(known, da, stored)
    found = []
    for end, side in zip(ends, (-1, 1), strict=True):
        if end is None:
            found.append(side * np.inf * ((np.sign(step) or 1) if is_packed else 1))
        elif is_packed:
            found.append(_unpacked(float(end) + side * (2e-7 * abs(float(end)) if stored.kind == "f" else 0.5), da))
        else:
            found.append(float(end) + side * (abs(step) / 2 + 2e-7 * abs(float(end))))
    return min(found), max(found)


def _default_fill(da: xr.DataArray) -> tuple[float, float] | None:
    """Give netCDF's default fill and how near a value must be, where the file gives no fill of its own."""
    stored = np.dtype(da.encoding.get("dtype", da.dtype))
    if "source" not in da.encoding or stored.itemsize == 1 or "_FillValue" in da.encoding:
        return None
    fill = netCDF4.default_fillvals.get(stored.str[1:])
    if fill is None:
        return None
    near = 1e-6 * float(fill) if stored.kind == "f" else abs(float(da.encoding.get("scale_factor", 1.0))) / 2
    return _unpacked(fill, da), near


def _blanked(values: Array, low: float, high: float, fill: tuple[float, float] | None, codes_only: bool) -> Array:
    values = np.asarray(values, float_type(values.dtype))
    missing = np.zeros(values.shape, bool) if np.isinf([low, high]).all() else (values < low) | (values > high)
    if codes_only:
        size = np.abs(values[missing])
        missing[missing] = (size >= HUGE) | np.isin(size.astype(np.float32), CODES.astype(np.float32))
    if fill:
        missing |= (values >= np.float64(fill[0] - fill[1])) & (values <= np.float64(fill[0] + fill[1]))
    return np.where(missing, np.nan, values).astype(values.dtype) if missing.any() else values


def masked(da: xr.DataArray, as_read: bool) -> xr.DataArray:
    """Make NaN the default fill and the values outside the valid range.

    Arithmetic keeps attributes, so unless an array is `as_read` from its file, its range may be in other units. It then
    marks only the usual codes for a missing value, such as -999.
    """
    (low, high), fill = _valid_range(da), _default_fill(da)
    if fill is None and np.isinf([low, high]).all():
        return da
    blank = partial(_blanked, low=low, high=high, fill=fill, codes_only=not as_read)
    data = (
        da.data.map_blocks(blank, dtype=float_type(da.dtype), meta=np.empty((0,) * da.ndim, float_type(da.dtype)))
        if da.chunks
        else blank(da.values)
    )
    da = da.copy(deep=False, data=data)
    da.attrs = {name: value for name, value in da.attrs.items() if name not in RANGE}
    da.encoding = da.encoding | {"_FillValue": np.nan}
    return da


_VERSIONS = "expver"


def in_one_version(da: xr.DataArray) -> xr.DataArray:
    """Join ERA5's final and preliminary versions, each of which is empty where the other has values."""
    if _VERSIONS not in da.dims:
        return da
    parts = [da.isel({_VERSIONS: k}, drop=True) for k in np.argsort(da[_VERSIONS].values)]
    return parts[0].copy(deep=False, data=functools.reduce(xr.Variable.fillna, (p.variable for p in parts)).data)
