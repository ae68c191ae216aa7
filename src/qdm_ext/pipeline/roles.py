"""Which series trains a method, which one it adjusts, and whose cells the result has."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.periods import Period, main_years
from qdm_ext.cf.series import Series, period_starts
from qdm_ext.cf.timeaxis import MONTH
from qdm_ext.cf.units import is_water
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.blocks import Operand
from qdm_ext.engine.cells import model_operand, operand

TRAINING_SET = "the training set"


@dataclass(frozen=True)
class Placement:
    """A series and the trained tables, on the cells of the observations."""

    cells: Pair
    series: Operand
    tables: dict[str, Operand]
    own_dims: tuple[str, ...]
    coords: xr.Dataset
    note: str
    """What was regridded, for the history."""

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions of the result: those of the tables alone, then the series' own."""
        return (*(dim for dim in self.cells.cell_dims if dim not in self.own_dims), *self.own_dims)

    @property
    def frame(self) -> xr.DataArray:
        """An array with the cells of the result, and no values of its own."""
        coords, sizes = self.coords.drop_dims(self.series.core, errors="ignore").coords, self.cells.cell_sizes
        return xr.DataArray(np.broadcast_to(0.0, list(sizes.values())), coords, list(sizes))


@dataclass(frozen=True)
class WorkingUnits:
    """The variable in the units of the observations, and the way there."""

    variable: Variable
    series: Series
    of_series: tuple[float, float] = (1.0, 0.0)
    """The scale and offset that convert the series."""
    of_tables: tuple[float, float] = (1.0, 0.0)
    """Those that convert the tables."""
    gives_totals: bool = False
    """Whether the work is on daily rates, which go back to monthly totals at the end."""


class Role(ABC):
    """The parts that `ref` (the observations), `hist` and `sim` (the model) play in a method."""

    trains: ClassVar[str]
    """The series that training compares with `hist`."""
    adjusts: ClassVar[str]
    """The series that is adjusted."""
    adjusted: ClassVar[str]
    """The same, in words."""
    argument: ClassVar[str]
    """What messages call it in a direct call of `adjust`."""
    corrects: ClassVar[bool]
    """Whether it corrects the model. Its tables are then on the cells of the result, and are never interpolated."""

    def dated_parameters(self, first: Series) -> dict[str, Any]:
        """Give what the method must remember of the dates of the series that trains."""
        return {}

    @abstractmethod
    def units(self, trained: Variable, series: Series, kind: str) -> WorkingUnits:
        """Choose the units of the work."""

    @abstractmethod
    def place(
        self, series: Series, core: tuple[str, ...], ds: xr.Dataset, along: Collection[str], outside: int
    ) -> Placement:
        """Pair the series with tables that run `along` some dimensions. Training reported `outside` points."""


def _along(table: xr.DataArray, dims: Collection[str]) -> tuple[str, ...]:
    return tuple(dim for dim in dims if dim in table.dims)


class CorrectsModel(Role):
    """Learn the bias from `ref` and `hist`, and remove it from `sim`, which is brought to the cells of the tables."""

    trains, adjusts, adjusted, argument = "ref", "sim", "the model", "sim"
    corrects = True

    def units(self, trained: Variable, series: Series, kind: str) -> WorkingUnits:
        """Work in the units of the tables."""
        variable = trained.fill_from(series.variable)
        series = series.comparable(variable)
        return WorkingUnits(variable, series, of_series=series.variable.conversion(variable, series.role, TRAINING_SET))

    def place(
        self, series: Series, core: tuple[str, ...], ds: xr.Dataset, along: Collection[str], outside: int
    ) -> Placement:
        """Interpolate the series."""
        cells = pair(ds, series.da, (TRAINING_SET, series.role), {*core, *along}, whole="model")
        cells.warn_outside(known=outside)
        tables = {str(n): operand(t, _along(t, along), t.dtype.kind == "f") for n, t in cells.obs.data_vars.items()}
        own, dims = model_operand(cells.model, core, cells), cells.model_dims(cells.model.dims)
        return Placement(cells, own, tables, dims, cells.coords("model"), cells.note(series.role))


class ProjectsObservations(Role):
    """Learn the change from `sim` and `hist`, and give it to `ref`, to whose cells the tables are brought."""

    trains, adjusts, adjusted, argument = "sim", "ref", "the observations", "obs"
    corrects = False

    def dated_parameters(self, first: Series) -> dict[str, Any]:
        """Give the future's first year and its length."""
        starts = period_starts(first.da, first.time_name)
        several = starts is not None and starts.size > 1  # They keep their common placeholder dates.
        year = first.da[first.time_name].dt.year.min() if several else main_years(first.axis).start
        return {"future_year": int(year), "future_years": Period.of(first.axis).years}

    def units(self, trained: Variable, series: Series, kind: str) -> WorkingUnits:
        """Work in the units of the series."""
        variable = series.variable.fill_from(trained)
        if (
            kind == "*"
            and (variable.step or 0) >= MONTH
            and is_water(variable.units or "")
            and is_water(trained.units or "")
        ):
            # A ratio needs no conversion. This one serves only to judge whether the result is plausible.
            known = replace(variable, span=variable.span or "month"), replace(trained, span=trained.span or "month")
            return WorkingUnits(variable, series, of_tables=known[1].conversion(known[0], TRAINING_SET, series.role))
        if (
            by_day := variable.is_monthly_total
            and not trained.is_monthly_total
            and bool(trained.span or not trained.is_amount)
        ):
            series = series.comparable(variable.as_daily_rate)
            variable = variable.as_daily_rate
        return WorkingUnits(
            variable, series, of_tables=trained.conversion(variable, TRAINING_SET, series.role), gives_totals=by_day
        )

    def place(
        self, series: Series, core: tuple[str, ...], ds: xr.Dataset, along: Collection[str], outside: int
    ) -> Placement:
        """Interpolate the tables."""
        cells = pair(series.da, ds, (series.role, TRAINING_SET), {*core, *along}, whole="obs")
        cells.warn_outside()
        tables = {str(n): model_operand(t, _along(t, along), cells) for n, t in cells.model.data_vars.items()}
        own, dims = operand(cells.obs, core), tuple(map(str, cells.obs.dims))
        return Placement(cells, own, tables, dims, cells.coords("obs"), cells.note("factors"))


CORRECTS_MODEL = CorrectsModel()
PROJECTS_OBSERVATIONS = ProjectsObservations()
