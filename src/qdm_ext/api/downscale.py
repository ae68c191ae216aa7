"""The function `qdm_ext.downscale`."""

from dataclasses import replace
from typing import Any, Literal, get_args, overload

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
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.pipeline.labelling import with_record
from qdm_ext.pipeline.reading import common_variables, read_pair
from qdm_ext.rules.impossible import without_impossible
from qdm_ext.steps.downscaling.grids import GridPair
from qdm_ext.steps.ordering import in_order

Detail = Literal["analogues", "bcsd"]
DECLARATION = Declaration(name="downscale")
_MAX_DRIFT_DAYS = 3  # The stamps of monthly means differ by no more than the lengths of months do.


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
    options.one_of("method", method, get_args(Detail))
    if isinstance(coarse, xr.Dataset) and isinstance(ref, xr.Dataset):
        return _downscale_dataset(coarse, ref, method, variable)
    return _downscale_array(coarse, ref, method, variable)


def _downscale_dataset(coarse: xr.Dataset, ref: xr.Dataset, method: Detail, variable: VariableName) -> xr.Dataset:
    coarse = unfolded(coarse)
    ref = unfolded(ref)
    with record.coming_from({"coarse": coarse.attrs, "ref": ref.attrs}):
        results = {}
        for name in common_variables({"coarse": coarse, "ref": ref}, None):
            results[name] = _downscale_array(coarse[name], ref[name], method, variable)
        scen = in_order(merged(results))

    histories = [str(ds.attrs["history"]) for ds in (scen, coarse) if "history" in ds.attrs]
    attrs = lasting_globals(coarse.attrs) | {"history": "\n".join(histories)} | record.of_dataset(scen, {})
    return folded(scen.assign_attrs(attrs))


def _downscale_array(
    coarse_da: xr.DataArray, ref_da: xr.DataArray, method: Detail, variable_name: VariableName
) -> xr.DataArray:
    coarse = _scattered_dates_as_days(Series.of(coarse_da, "coarse"))
    ref = Series.of(ref_da, "ref")
    variable = read_pair(ref, coarse, variable=variable_name).variable
    checks.check_variable(variable)
    # `coarse` stays in its own units, which its record names. `GridPair` converts it, and cleans `ref`.
    coarse = replace(coarse, variable=coarse.variable.fill_from(variable))
    coarse = without_impossible(coarse, variable)

    grids = GridPair.between(ref, coarse, variable)
    scen = grids.downscale(coarse, method, variable.limits, check_scale=True)
    used_options = {"method": method, "variable": variable.name or "auto"}
    return with_record(scen, DECLARATION, used_options, {coarse.role: coarse, ref.role: ref})


def _scattered_dates_as_days(series: Series) -> Series:
    """Take dates that were picked here and there for single days. Means of months or weeks come regularly."""
    axis = series.axis
    step = axis.step or DAY
    if step <= DAY:
        return series
    if step >= MONTH:
        is_regular = np.ptp(axis.day) <= _MAX_DRIFT_DAYS
    else:
        follows_the_last = np.diff(np.sort(axis.number)) == 1
        is_regular = np.mean(follows_the_last) > 0.5
    if is_regular:
        return series
    return replace(series, axis=replace(axis, known_step=DAY), variable=replace(series.variable, step=DAY))
