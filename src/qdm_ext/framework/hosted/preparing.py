"""Arrays in the form that xsdba demands: one unit, one time axis, the same cells and chunks."""

from dataclasses import replace

import xarray as xr

from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY, MONTH, shown_dates
from qdm_ext.cf.units import is_plain
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.cells import whole_series


def host_units(variable: Variable) -> str:
    """Give units that xsdba can read. It converts nothing, so any will do where it cannot read the real ones."""
    return str(variable.units) if is_plain(variable.units) and not variable.is_monthly_total else ""


def prepared(series: Series, target: Variable, target_role: str) -> xr.DataArray:
    """Give floats in the target's units, NaN for infinities, on an increasing axis named time."""
    da = series.converted(target, target_role)
    da.attrs |= {"units": host_units(target)}
    da = da.drop_vars([name for name, coord in da.coords.items() if series.time_dim in coord.dims or name == "time"])
    da = da.rename({series.time_dim: "time"}).assign_coords(time=shown_dates(series.da[series.time_name]))
    return da if da.indexes["time"].is_monotonic_increasing else da.sortby("time")


def on_one_axis(ref: xr.DataArray, hist: xr.DataArray) -> tuple[xr.DataArray, ...]:
    """Give both the same regular dates, as xsdba demands. Steps that one lacks are NaN, so no year is lost."""
    axes = [Series.of(da, "ref", strict=False).axis for da in (ref, hist)]
    if ref.indexes["time"].equals(hist.indexes["time"]) and axes[0].number[-1] + 1 == ref.time.size:
        return ref, hist
    calendar = axes[0].calendar if axes[0].longest_year == axes[1].longest_year else "noleap"
    step = axes[0].step or axes[1].step or DAY
    moved = []
    for da in (ref, hist):
        da = da.convert_calendar(calendar, align_on="date" if step >= MONTH else "year", use_cftime=True)
        axis = Series.of(da, "ref", strict=False).axis
        starts = (
            (axis.seconds // DAY - axis.day + 1) * DAY
            if step >= MONTH
            else axis.seconds - axis.seconds % min(step, DAY)
        )
        moved.append(da.assign_coords(time=replace(axis, seconds=starts).dates(da.time)))
    union = xr.DataArray(0.0).expand_dims(time=moved[0].indexes["time"].union(moved[1].indexes["time"]))
    dates = Series.of(union, "ref", strict=False).axis.filled().dates(union.time)
    return tuple(whole_series(da, "time").reindex(time=dates) for da in moved)


def alike(*arrays: xr.DataArray, apart: list[str]) -> list[xr.DataArray]:
    """Give arrays the same cells, and the same chunks where any is lazy."""
    arrays = xr.broadcast(*(da.reset_coords(drop=True) for da in arrays), exclude=apart)
    chunks = next((whole_series(da, *apart).chunksizes for da in arrays if da.chunks), None)
    return [da.chunk({dim: chunks.get(dim, -1) for dim in da.dims}) if chunks else da for da in arrays]
