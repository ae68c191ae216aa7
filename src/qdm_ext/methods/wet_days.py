"""Adjustment of the wet-day frequency (Themeßl et al. 2011).

`pwet`, `wet_threshold` and `censor` are its three steps, for a user to apply along time to any variable.
`trained_on_wet_days` and `applied_to_wet_days` put the same steps in front of a method's plans.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.attributes import attrs_to_keep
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
    threshold = _threshold_per_cell(thresh, series, "thresh")
    # Compare in the data's own precision, so that a stored 0.1 does not exceed "0.1".
    threshold = threshold.astype(series.dtype).reset_coords(drop=True)

    is_valid = (abs(series.da) < np.inf) & threshold.notnull()
    valid_count = is_valid.sum(series.time_dim)
    wet_count = (is_valid & (series.da > threshold)).sum(series.time_dim)
    fraction = wet_count / valid_count.where(valid_count > 0)

    fraction = fraction.rename("pwet").drop_attrs(deep=False)
    return fraction.assign_attrs(long_name="Fraction of wet time steps", units="1")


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
    fraction = _per_cell(p, series, "p")
    # A lazy fraction is not computed just for this check.
    if not fraction.chunks and bool(((fraction < 0) | (fraction > 1)).any()):
        raise ValueError("p is a fraction of time steps, and must lie between 0 and 1.")

    cells = Pair(series.da, fraction, ("da", "p"), [series.time_dim])
    inputs = {"da": operand(series.da, series.core()), "p": operand(fraction, ())}
    outputs = {"u": Result(cells.cell_dims, {}, np.float64)}
    results = map_cells("wet_threshold", _fill_thresholds, inputs, outputs, cells)

    attrs = {"long_name": "Wet threshold"}
    if series.variable.units is not None:
        attrs["units"] = series.variable.units
    return xr.DataArray(results["u"], cells.coords("neither").coords, name="wet_threshold", attrs=attrs)


def _fill_thresholds(inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
    """Fill the thresholds `u` (cells, 1) of one block, from `da` (cells, time) and `p` (cells, 1)."""
    is_valid = np.isfinite(inputs["da"])
    ordered = np.sort(np.where(is_valid, inputs["da"], np.nan), axis=1)
    ordered = np.ascontiguousarray(ordered)
    fraction = inputs["p"][:, 0].astype(np.float64)
    outputs["u"][:, 0] = thresholds(ordered, is_valid.sum(axis=1), fraction)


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
    threshold = _threshold_per_cell(u, series, "u").reset_coords(drop=True)

    censored = (series.da.where(np.isfinite(series.da)) - threshold).clip(min=0)

    censored = censored.astype(series.dtype).rename(series.da.name)
    attrs = attrs_to_keep(series.da, censored.coords.to_dataset())
    return censored.drop_attrs(deep=False).assign_attrs(attrs)


def _per_cell(value: Any, series: Series, name: str) -> xr.DataArray:
    """Check a number, or an array of one for each cell, and order it like the series."""
    if options.is_number(value):
        return xr.DataArray(float(value))
    if not isinstance(value, xr.DataArray) or not set(value.dims) <= set(series.da.dims):
        raise ValueError(f"{name} must be a number, or a DataArray over the cells of `da`, not {value!r}.")

    labels = {}
    for dim in value.dims:
        if dim in value.indexes and dim in series.da.indexes:
            labels[dim] = series.da[dim].values
    try:
        return value.sel(labels)
    except KeyError:
        raise ValueError(f"{name} lacks some of the cells of `da`. Give it the same coordinates.") from None


def _threshold_per_cell(threshold: Any, series: Series, name: str) -> xr.DataArray:
    """Express a number, a quantity or an array of thresholds in the units of the series."""
    if isinstance(threshold, xr.DataArray) and "units" in threshold.attrs:
        variable = Variable.of(threshold.rename(series.da.name), name, series.axis.step)
        scale, offset = variable.conversion(series.variable, name, "da")
        return _per_cell(threshold, series, name) * scale + offset

    threshold = quantity_text(threshold)
    if isinstance(threshold, str):
        threshold = series.variable.value_of(threshold, name)
    return _per_cell(threshold, series, name)


def trained_on_wet_days(plan: Training, context: MethodContext, lift: float = 0.0) -> Training:
    """Make a plan fit wet days only, if the variable has dry days. The model's wet days then start at `lift`."""
    if context.dry is None:
        return plan
    fit = partial(fit_wet_days, fit=plan.fit, dry=context.dry, lift=lift)
    tables = {**plan.tables, **wet_tables(context)}
    return replace(plan, fit=fit, tables=tables, of_moments=False)


def applied_to_wet_days(plan: Adjusting, context: MethodContext, lift: float = 0.0) -> Adjusting:
    """Make a plan map wet days only, if the variable has dry days. `lift` is the one of training."""
    if context.dry is None:
        return plan
    apply = partial(apply_wet_days, apply=plan.apply, dry=context.dry, lift=lift)
    added = [name for name in wet_tables(context) if name not in plan.tables]
    return replace(plan, apply=apply, tables=(*plan.tables, *added))
