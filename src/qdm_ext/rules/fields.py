"""Options that are arrays, brought to the cells and the steps of a result."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series, numeric_array
from qdm_ext.cf.strays import main_years
from qdm_ext.cf.timeaxis import DAY, TimeAxis, holds_dates
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.blocks import Operand
from qdm_ext.engine.cells import operand
from qdm_ext.engine.groups import Groups, group_labels, nearest_days
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.kernels.jit import Array

_CYCLES = ("dayofyear", "month", "season", "hour")


@dataclass(frozen=True, eq=False)
class Field:
    """The way to read an array option."""

    conversion: tuple[float, float]
    steps: Array | None
    """The place in its operand of each step of the result."""

    def of_block(self, block: Array) -> Array:
        """Give it (cells, 1) or (cells, time), in the units of the result."""
        values = block.astype(np.float64) * self.conversion[0] + self.conversion[1]
        return values if self.steps is None else values[:, self.steps]


def read_field(
    da: xr.DataArray, name: str, variable: Variable, series: Series, cells: xr.DataArray, members: int, year: int | None
) -> tuple[Field, Operand]:
    """Bring an array to the cells of the result, and find its entry for each step.

    `cells` has the cells of the result, which has the dates of `series`, moved to start in `year` if there is one.
    """
    da = numeric_array(da, name)
    cycle = next((dim for dim in _CYCLES if dim in da.dims and dim not in cells.dims), None)
    dated = any(
        coord.ndim == 1 and coord.dims[0] not in cells.dims and holds_dates(coord) for coord in da.coords.values()
    )
    steps, core = None, []
    if dated:
        own = Series.of(da, name, strict=False)
        own.check_step(series.axis.step, series.role)
        own = own.comparable(variable)
        da, core, steps = own.da, [own.time_dim], _by_date(own.axis, series.axis, year, name)
    elif cycle:
        core, steps = [cycle], _by_cycle(da[cycle], series.axis, name)
    units = Variable.of(da, name, series.axis.step, strict=False).units
    conversion = Variable(units, name=variable.name, step=variable.step).conversion(variable, name, "the result")
    paired = pair(cells, da, ("the result", name), core, whole="obs")
    paired.warn_outside()
    da = onto_obs(paired)
    if foreign := [dim for dim in da.dims if dim not in (*core, *cells.dims)]:
        raise ValueError(
            f"{name} runs along {options.listed(foreign)}. It may run along the cells of the result, and along one of "
            f"time, {options.listed(_CYCLES)}."
        )
    return Field(conversion, None if steps is None else np.tile(steps, members)), operand(da, tuple(core))


def _by_date(own: TimeAxis, axis: TimeAxis, year: int | None, name: str) -> Array:
    order = np.argsort(own.keys)
    keys = own.keys[order]
    a_year = 13 * 32 * DAY
    for moved in (0,) if year is None else (year - main_years(axis).start, 0):
        wanted = axis.keys + moved * a_year
        place = np.searchsorted(keys, wanted, side="right") - 1
        # A date that its calendar lacks, such as 29 February, takes the day before.
        allowed = np.where(axis.day > 28, 2 * DAY, 0)
        if np.all((place >= 0) & (wanted - keys[place] <= allowed)):
            return np.asarray(order[place])
    raise ValueError(f"{name} lacks some of the dates of the result. Give it all of them, or give it by dayofyear.")


def _by_cycle(labels: xr.DataArray, axis: TimeAxis, name: str) -> Array:
    prop = str(labels.name)
    if prop not in labels.coords:
        raise ValueError(f"{name} has no labels along {prop}. Give it a coordinate of that name.")
    wanted = group_labels(prop, axis)
    if prop == "dayofyear" and labels.size in (360, 365, 366):
        wanted = nearest_days(wanted.size, labels.size) + 1
    wanted = wanted[Groups(axis, prop, 1, 1, wanted.size).label(axis)]
    steps = labels.to_index().get_indexer(wanted)
    if (steps < 0).any():
        raise ValueError(f"{name} lacks {prop} {options.listed(np.unique(wanted[steps < 0]), 12)}. Give it those too.")
    return np.asarray(steps)
