"""The two roles that a method can have: it corrects the model, or it gives the observations the model's change."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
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
from qdm_ext.pipeline import checks
from qdm_ext.rules.dry_days import CorrectedWetShare, ProjectedWetShare, WetShare
from qdm_ext.rules.mean_change import CorrectedMeanChange, MeanChange, ProjectedMeanChange

TRAINING_SET = "the training set"
InputRecords = Mapping[str, Mapping[str, Any]]
"""What the record says of `ref`, `hist` and `sim`."""


@dataclass(frozen=True)
class Placement:
    """A series and the trained tables, on the cells of the observations."""

    cells: Pair
    series: Operand
    tables: dict[str, Operand]
    series_dims: tuple[str, ...]
    coords: xr.Dataset
    note: str
    """What was regridded, for the history."""

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions of the result: those of the tables alone, then those of the series."""
        of_tables_alone = [dim for dim in self.cells.cell_dims if dim not in self.series_dims]
        return (*of_tables_alone, *self.series_dims)

    @property
    def frame(self) -> xr.DataArray:
        """An array with the cells of the result, and no values of its own."""
        coords = self.coords.drop_dims(self.series.core, errors="ignore").coords
        sizes = self.cells.cell_sizes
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
    present_climate: ClassVar[str]
    """Of the two arguments of `train`, the one that best shows today's climate."""
    corrects: ClassVar[bool]
    """Whether it corrects the model. Its tables are then on the cells of the result, and are never interpolated."""
    # The rules that have a form for each role.
    wet_share: ClassVar[type[WetShare]]
    mean_change: ClassVar[type[MeanChange]]

    @abstractmethod
    def check_training(self, first: Series, hist: Series, records: InputRecords) -> None:
        """Warn where the two series of training do not go together."""

    @abstractmethod
    def check_adjusting(self, series: Series, hist: Period | None, records: InputRecords) -> None:
        """Warn where the series that is adjusted does not go with `hist`."""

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


def _dims_among(table: xr.DataArray, dims: Collection[str]) -> tuple[str, ...]:
    return tuple(dim for dim in dims if dim in table.dims)


class CorrectsModel(Role):
    """Learn the bias from `ref` and `hist`, and remove it from `sim`, which is brought to the cells of the tables."""

    trains = "ref"
    adjusts = "sim"
    adjusted = "the model"
    argument = "sim"
    present_climate = "ref"
    corrects = True
    wet_share = CorrectedWetShare
    mean_change = CorrectedMeanChange

    def check_training(self, first: Series, hist: Series, records: InputRecords) -> None:
        """Both must be of one climate."""
        checks.check_reference(first, Period.of(hist.axis))

    def check_adjusting(self, series: Series, hist: Period | None, records: InputRecords) -> None:
        """Both must be of one model."""
        checks.check_one_model(records.get("hist", {}), records["sim"])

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
        cells.warn_outside(outside)
        tables = {}
        for name, table in cells.obs.data_vars.items():
            tables[str(name)] = operand(table, _dims_among(table, along), as_float=table.dtype.kind == "f")
        return Placement(
            cells=cells,
            series=model_operand(cells.model, core, cells),
            tables=tables,
            series_dims=cells.model_dims(cells.model.dims),
            coords=cells.coords("model"),
            note=cells.note(series.role),
        )


class ProjectsObservations(Role):
    """Learn the change from `sim` and `hist`, and give it to `ref`, to whose cells the tables are brought."""

    trains = "sim"
    adjusts = "ref"
    adjusted = "the observations"
    argument = "obs"
    present_climate = "hist"
    corrects = False
    wet_share = ProjectedWetShare
    mean_change = ProjectedMeanChange

    def check_training(self, first: Series, hist: Series, records: InputRecords) -> None:
        """Both must be of one model, and the first the later."""
        checks.check_future(first, Period.of(hist.axis))
        checks.check_one_model(records["hist"], records["sim"])

    def check_adjusting(self, series: Series, hist: Period | None, records: InputRecords) -> None:
        """Both must be of one climate."""
        if hist:
            checks.check_reference(series, hist)

    def dated_parameters(self, first: Series) -> dict[str, Any]:
        """Give the future's first year and its length."""
        starts = period_starts(first.da, first.time_name)
        year = main_years(first.axis).start
        if starts is not None and starts.size > 1:  # Stacked periods keep their common placeholder dates.
            year = int(first.da[first.time_name].dt.year.min())
        return {"future_year": int(year), "future_years": Period.of(first.axis).years}

    def units(self, trained: Variable, series: Series, kind: str) -> WorkingUnits:
        """Work in the units of the series."""
        variable = series.variable.fill_from(trained)
        are_water = is_water(variable.units or "") and is_water(trained.units or "")
        if kind == "*" and are_water and (variable.step or 0) >= MONTH:
            # A ratio needs no conversion. This one serves only to judge whether the result is plausible.
            observed = replace(variable, span=variable.span or "month")
            modelled = replace(trained, span=trained.span or "month")
            return WorkingUnits(variable, series, of_tables=modelled.conversion(observed, TRAINING_SET, series.role))

        # A change in daily rates is given to monthly totals by way of their own daily rates.
        trained_on_rates = not trained.is_monthly_total and bool(trained.span or not trained.is_amount)
        gives_totals = variable.is_monthly_total and trained_on_rates
        if gives_totals:
            series = series.comparable(variable.as_daily_rate)
            variable = variable.as_daily_rate
        of_tables = trained.conversion(variable, TRAINING_SET, series.role)
        return WorkingUnits(variable, series, of_tables=of_tables, gives_totals=gives_totals)

    def place(
        self, series: Series, core: tuple[str, ...], ds: xr.Dataset, along: Collection[str], outside: int
    ) -> Placement:
        """Interpolate the tables."""
        # Whether a cell keeps to its variable's limits is for the observations to say, and not for the model.
        ds = ds.drop_vars("limited", errors="ignore")
        cells = pair(series.da, ds, (series.role, TRAINING_SET), {*core, *along}, whole="obs")
        cells.warn_outside()
        tables = {}
        for name, table in cells.model.data_vars.items():
            tables[str(name)] = model_operand(table, _dims_among(table, along), cells)
        return Placement(
            cells=cells,
            series=operand(cells.obs, core),
            tables=tables,
            series_dims=tuple(map(str, cells.obs.dims)),
            coords=cells.coords("obs"),
            note=cells.note("factors"),
        )


CORRECTS_MODEL = CorrectsModel()
PROJECTS_OBSERVATIONS = ProjectsObservations()
