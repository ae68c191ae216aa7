"""Missing values that xarray does not decode.

These are values outside the valid range, netCDF's default fill (both in CF 2.5.1), and the gaps in ERA5's two versions.
"""

from functools import partial
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from qdm_ext.kernels.jit import Array, float_type

HUGE = 1e15
"""Values of this size or more are codes for a missing value, as CMIP's 1e20 is."""
CODES = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768])
"""The usual codes for a missing value, with either sign."""

_RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
_FLOAT32_ROUNDING = 2e-7  # Relative to the value.
_FILL_ROUNDING = 1e-6  # Relative to a fill value that is stored as a float.
_VERSION_DIM = "expver"


class _Fill(NamedTuple):
    """A fill value once unpacked, and how near to it a value must be."""

    value: float
    tolerance: float


def _unpacked(value: Any, da: xr.DataArray) -> float:
    scale = float(da.encoding.get("scale_factor", 1.0))
    offset = float(da.encoding.get("add_offset", 0.0))
    return float(value) * scale + offset


def _stored_dtype(da: xr.DataArray) -> np.dtype[Any]:
    return np.dtype(da.encoding.get("dtype", da.dtype))


def _is_range_packed(ends: list[Any], da: xr.DataArray, stored: np.dtype[Any]) -> bool:
    """Tell whether a range is of the stored values. CF says so by its type, but many files give whole floats."""
    if all(end.dtype == stored for end in ends):
        return True
    if stored.kind == "f":
        return all(isinstance(end, np.integer) or end.dtype == stored for end in ends)

    least = np.iinfo(stored).min
    most = np.iinfo(stored).max
    if not all(float(end).is_integer() and least <= float(end) <= most for end in ends):
        return False
    if all(isinstance(end, np.integer) for end in ends):
        return True
    if len(ends) != 2:
        return False

    # Whole floats may be either. Packing uses most of the stored type's range, so the reading that does so is taken.
    def agreement(low: float, high: float) -> float:
        intersection = max(min(high, most) - max(low, least), 0)
        union = max(high, most) - min(low, least)
        return intersection / union

    offset = _unpacked(0, da)
    scale = _unpacked(1, da) - offset
    if_packed = [float(end) for end in ends]
    if_unpacked = sorted((end - offset) / scale for end in if_packed)
    return agreement(*if_packed) > agreement(*if_unpacked)


def _declared_ends(da: xr.DataArray) -> list[Any]:
    """Give the lower and upper end of the valid range as the attributes have them, with None for an absent one."""
    ends = list(np.ravel(da.attrs.get("valid_range", [])))
    if len(ends) != 2:
        ends = [np.ravel(da.attrs.get(name, [None]))[0] for name in ("valid_min", "valid_max")]
    return [end if isinstance(end, np.number) else None for end in ends]


def _valid_range(da: xr.DataArray) -> tuple[float, float]:
    """Read the valid range in the units of the values, widened by what packing and float32 may round."""
    ends = _declared_ends(da)
    stored = _stored_dtype(da)
    if stored.kind == "i" and str(da.encoding.get("_Unsigned")).lower() == "true":
        # Classic netCDF has no unsigned types, so the ends were written as signed, like the values.
        unsigned = np.dtype(f"u{stored.itemsize}")
        for k, end in enumerate(ends):
            if end is not None and end.dtype == stored:
                ends[k] = end.astype(unsigned)
        stored = unsigned

    scale = float(da.encoding.get("scale_factor", 0.0))
    has_packing = scale != 0 or "add_offset" in da.encoding
    is_packed = has_packing and _is_range_packed([end for end in ends if end is not None], da, stored)

    def widened(end: Any, direction: int) -> float:
        if end is None:
            if is_packed and scale < 0:  # Unpacking swaps the ends.
                return -direction * np.inf
            return direction * np.inf
        value = float(end)
        rounding = _FLOAT32_ROUNDING * abs(value)
        if is_packed:
            margin = rounding if stored.kind == "f" else 0.5
            return _unpacked(value + direction * margin, da)
        return value + direction * (abs(scale) / 2 + rounding)

    limits = [widened(ends[0], -1), widened(ends[1], 1)]
    return min(limits), max(limits)


def _default_fill(da: xr.DataArray) -> _Fill | None:
    """Give netCDF's default fill, for an array from a file that gives no fill of its own. Bytes have none."""
    stored = _stored_dtype(da)
    if "source" not in da.encoding or stored.itemsize == 1 or "_FillValue" in da.encoding:
        return None
    fill = netCDF4.default_fillvals.get(f"{stored.kind}{stored.itemsize}")
    if fill is None:
        return None
    if stored.kind == "f":
        tolerance = _FILL_ROUNDING * float(fill)
    else:
        tolerance = abs(float(da.encoding.get("scale_factor", 1.0))) / 2
    return _Fill(_unpacked(fill, da), tolerance)


def unmasked(chunk: Array) -> Array:
    """Give NaN for the masked values of a chunk. xarray does so too, but not where dask hides that there is a mask."""
    if np.ma.isMA(chunk):
        return np.ma.filled(chunk, np.nan)
    return chunk


def _mask_block(values: Array, low: float, high: float, fill: _Fill | None, codes_only: bool) -> Array:
    values = np.asarray(unmasked(values), float_type(values.dtype))
    is_missing = np.zeros(values.shape, bool)
    if not np.isinf([low, high]).all():
        is_missing = (values < low) | (values > high)
    if codes_only:
        size = np.abs(values[is_missing])
        is_missing[is_missing] = (size >= HUGE) | np.isin(size.astype(np.float32), CODES.astype(np.float32))
    if fill is not None:
        lowest_fill = np.float64(fill.value - fill.tolerance)
        highest_fill = np.float64(fill.value + fill.tolerance)
        is_missing |= (values >= lowest_fill) & (values <= highest_fill)
    if not is_missing.any():
        return values
    return np.where(is_missing, np.nan, values).astype(values.dtype)


def masked(da: xr.DataArray, as_read: bool) -> xr.DataArray:
    """Replace the default fill, and the values outside the valid range, by NaN.

    Arithmetic keeps attributes, so unless an array is `as_read` from its file, its range may be in other units. It then
    marks only the usual codes for a missing value, such as -999.
    """
    low, high = _valid_range(da)
    fill = _default_fill(da)
    if fill is None and np.isinf([low, high]).all():
        return da

    mask = partial(_mask_block, low=low, high=high, fill=fill, codes_only=not as_read)
    if da.chunks:
        dtype = float_type(da.dtype)
        data = da.data.map_blocks(mask, dtype=dtype, meta=np.empty((0,) * da.ndim, dtype))
    else:
        data = mask(da.values)
    da = da.copy(deep=False, data=data)
    da.attrs = {name: value for name, value in da.attrs.items() if name not in _RANGE_ATTRS}
    da.encoding = da.encoding | {"_FillValue": np.nan}
    return da


def in_one_version(da: xr.DataArray) -> xr.DataArray:
    """Join ERA5's final and preliminary versions, each of which is empty where the other has values.

    No attribute declares this. Only the dimension's name shows it.
    """
    if _VERSION_DIM not in da.dims:
        return da
    final, *others = [da.isel({_VERSION_DIM: k}, drop=True) for k in np.argsort(da[_VERSION_DIM].values)]
    joined = final.variable
    for other in others:
        joined = joined.fillna(other.variable)
    return final.copy(deep=False, data=joined.data)
