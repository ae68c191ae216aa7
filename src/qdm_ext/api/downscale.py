"""The function `qdm_ext.downscale`."""

from dataclasses import replace
from typing import Any, Literal, overload

import numpy as np
import xarray as xr

from qdm_ext import notices, options
from qdm_ext.api.adjust import merged
from qdm_ext.cf.bounds import folded, unfolded
from qdm_ext.cf.catalogue import VariableName
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY, MONTH
from qdm_ext.io.conventions import lasting_globals
from qdm_ext.pipeline import checks, record
from qdm_ext.pipeline.inputs import common_variables
from qdm_ext.rules.impossible import without_impossible
from qdm_ext.steps.downscaling.grids import GridPair
from qdm_ext.steps.ordering import in_order

Detail = Literal["analogues", "bcsd"]


@overload
def downscale(
    coarse: xr.DataArray, ref: xr.DataArray, method: Detail = "analogues", *, variable: VariableName = "auto"
) -> xr.DataArray: ...
@overload
def downscale(coarse: xr.Dataset, ref: xr.Dataset, method: Detail = "analogues") -> xr.Dataset: ...
@notices.once_per_call()
def downscale(coarse: Any, ref: Any, method: Detail = "analogues", *, variable: VariableName = "auto") -> Any:
    """Take a series that was adjusted on a coarse grid to the grid of the observations.

    Parameters
    ----------
    coarse : xarray.DataArray or xarray.Dataset
        The daily or monthly series. It must have been adjusted against `ref`, averaged to its grid: no bias is removed
        here. ``adjust(..., downscale=method)`` does all of that in one call.
    ref : xarray.DataArray or xarray.Dataset
        The observations, on a finer grid, in any calendar.
    method : {"analogues", "bcsd"}
        "analogues" gives each day the local detail of observed days with a similar coarse pattern, in the spirit of
        LOCA. "bcsd" gives every day the detail of the observed climatology, as NEX-GDDP does.
    variable : str, default "auto"
        What the series is, which decides on ratios or differences and on its limits. "auto" reads its labels.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        With the dates of `coarse`, and the grid and units of `ref`; lazy if an input is. From Datasets, every variable
        that both have, with the temperatures and the dew point of each day in order.
    """
    options.one_of("method", method, ("analogues", "bcsd"))
    if not (isinstance(coarse, xr.Dataset) and isinstance(ref, xr.Dataset)):
        return _downscaled(coarse, ref, method, variable)
    datasets = {"coarse": unfolded(coarse), "ref": unfolded(ref)}
    with record.coming_from({role: ds.attrs for role, ds in datasets.items()}):
        names = common_variables(datasets, None)
        ds = in_order(
            merged({n: _downscaled(datasets["coarse"][n], datasets["ref"][n], method, variable) for n in names})
        )
    history = "\n".join(str(own["history"]) for own in (ds.attrs, coarse.attrs) if "history" in own)
    return folded(ds.assign_attrs(lasting_globals(coarse.attrs) | {"history": history} | record.of_dataset(ds, {})))


def _as_days(series: Series) -> Series:
    """Take dates that were picked here and there for single days. Means of months or weeks come regularly."""
    axis, step = series.axis, series.axis.step or DAY
    if step <= DAY or (np.ptp(axis.day) <= 3 if step >= MONTH else np.mean(np.diff(np.sort(axis.number)) == 1) > 0.5):
        return series
    return replace(series, axis=replace(axis, known_step=DAY), variable=replace(series.variable, step=DAY))


def _downscaled(coarse: Any, ref: Any, method: str, told: Any) -> xr.DataArray:
    series, observed = _as_days(Series.of(coarse, "coarse")), Series.of(ref, "ref")
    variable = observed.variable.fill_from(series.variable).with_override(told)
    checks.check_same(variable, "ref", series)
    checks.check_variable(variable)
    series.comparable(variable).variable.conversion(variable, "coarse", "ref")
    series = without_impossible(replace(series, variable=series.variable.fill_from(variable)), variable)
    scen = GridPair.between(observed, series, variable).downscale(series, method, variable.limits)
    inputs = {own.role: record.of_input(own.role, own) for own in (series, observed)}
    return scen.assign_attrs(
        record.written("downscale", {"method": method, "variable": variable.name or "auto"}, inputs)
    )
