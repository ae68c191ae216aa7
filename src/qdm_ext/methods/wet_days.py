"""The steps of frequency adjustment (Themessl et al. 2011), along time, for any variable.

Turn the plans of a method into ones that adjust the wet-day frequency first.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.attributes import lasting_attrs
from qdm_ext.cf.pairing import Pair
from qdm_ext.cf.series import Series
from qdm_ext.cf.units import quantity_text
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, operand
from qdm_ext.engine.context import MethodContext, wet_tables
from qdm_ext.kernels.frequency import apply_wet_days, fit_wet_days, thresholds
from qdm_ext.kernels.jit import Array
from qdm_ext.pipeline.plans import Adjusting, Training


def trained_on_wet_days(plan: Training, context: MethodContext, lift: float = 0.0) -> Training:
    """Fit wet days only, if the variable has dry days. The model's start at `lift`."""
    if context.dry is None:
        return plan
    fit = partial(fit_wet_days, fit=plan.fit, dry=context.dry, lift=lift)
    return replace(plan, fit=fit, tables={**plan.tables, **wet_tables(context)}, of_moments=False)


def applied_to_wet_days(plan: Adjusting, context: MethodContext, lift: float = 0.0) -> Adjusting:
    """Map wet days only, if the variable has dry days."""
    if context.dry is None:
        return plan
    apply = partial(apply_wet_days, apply=plan.apply, dry=context.dry, lift=lift)
    tables = tuple(dict.fromkeys([*plan.tables, *wet_tables(context)]))
    return replace(plan, apply=apply, tables=tables)


def _per_cell(value: Any, series: Series, name: str) -> xr.DataArray:
    """Check a number, or an array of one for each cell, and order it like the series."""
    if options.is_number(value):
        return xr.DataArray(float(value))
    if not isinstance(value, xr.DataArray) or not set(value.dims) <= set(series.da.dims):
        raise ValueError(f"{name} must be a number, or a DataArray over the cells of `da`, not {value!r}.")
    try:
        return value.sel(
            {dim: series.da[dim].values for dim in value.dims if dim in value.indexes and dim in series.da.indexes}
        )
    except KeyError:
        raise ValueError(f"{name} lacks some of the cells of `da`. Give it the same coordinates.") from None


def _level(value: Any, series: Series, name: str) -> xr.DataArray:
    """Express a threshold in the units of the series."""
    if isinstance(value, xr.DataArray) and "units" in value.attrs:
        given = Variable.of(value.rename(series.da.name), name, series.axis.step)
        scale, offset = given.conversion(series.variable, name, "da")
        return _per_cell(value, series, name) * scale + offset
    value = quantity_text(value)
    return _per_cell(series.variable.value_of(value, name) if isinstance(value, str) else value, series, name)


def pwet(da: xr.DataArray, thresh: Any = 0) -> xr.DataArray:
    """Give the fraction of the valid time steps that exceed a threshold.

    Parameters
    ----------
    da : xarray.DataArray
        A series. Missing values are left out.
    thresh : float, str or xarray.DataArray, default 0
        A number in the units of `da`, a quantity such as "1 mm/d", or one value per cell.

    Returns
    -------
    xarray.DataArray
        P(da > thresh) per cell; NaN where no value is valid.
    """
    series = Series.of(da, "da", strict=False)
    # In the data's own precision, so that a stored 0.1 does not exceed "0.1".
    level = _level(thresh, series, "thresh").astype(series.dtype).reset_coords(drop=True)
    valid = (abs(series.da) < np.inf) & level.notnull()
    count = valid.sum(series.time_dim)
    share = (valid & (series.da > level)).sum(series.time_dim) / count.where(count > 0)
    return share.rename("pwet").drop_attrs(deep=False).assign_attrs(long_name="Fraction of wet time steps", units="1")


def _thresholds(inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
    valid = np.isfinite(inputs["da"])
    ordered = np.ascontiguousarray(np.sort(np.where(valid, inputs["da"], np.nan), axis=1))
    outputs["u"][:, 0] = thresholds(ordered, valid.sum(axis=1), inputs["p"][:, 0].astype(np.float64))


def wet_threshold(da: xr.DataArray, p: Any) -> xr.DataArray:
    """Give the threshold that a given fraction of the valid time steps exceeds.

    Parameters
    ----------
    da : xarray.DataArray
        A series, usually the model's.
    p : float or xarray.DataArray
        The fraction, from 0 to 1, usually ``pwet(ref)``.

    Returns
    -------
    xarray.DataArray
        u with P(da > u) = p, per cell, in the units of `da`. It is the quantile at 1 - p, so it is zero where the
        series has fewer wet days than asked.
    """
    series = Series.of(da, "da", strict=False)
    share = _per_cell(p, series, "p")
    if not share.chunks and bool(((share < 0) | (share > 1)).any()):
        raise ValueError("p is a fraction of time steps, and must lie between 0 and 1.")
    cells = Pair(series.da, share, ("da", "p"), [series.time_dim])
    operands = {"da": operand(series.da, series.core()), "p": operand(share, ())}
    level = map_cells("wet_threshold", _thresholds, operands, {"u": Result(cells.cell_dims, {}, np.float64)}, cells)[
        "u"
    ]
    attrs = {"long_name": "Wet threshold"} | ({} if series.variable.units is None else {"units": series.variable.units})
    return xr.DataArray(level, cells.coords("neither").coords, name="wet_threshold", attrs=attrs)


def censor(da: xr.DataArray, u: Any) -> xr.DataArray:
    """Give max(da - u, 0).

    Parameters
    ----------
    da : xarray.DataArray
        A series. Missing values stay missing.
    u : float, str or xarray.DataArray
        A number in the units of `da`, a quantity, or one value per cell such as `wet_threshold` gives.

    Returns
    -------
    xarray.DataArray
        With the layout and attributes of `da`.
    """
    series = Series.of(da, "da", strict=False)
    level = _level(u, series, "u").reset_coords(drop=True)
    out = (series.da.where(np.isfinite(series.da)) - level).clip(min=0).astype(series.dtype).rename(series.da.name)
    return out.drop_attrs(deep=False).assign_attrs(lasting_attrs(series.da, out.coords.to_dataset()))
