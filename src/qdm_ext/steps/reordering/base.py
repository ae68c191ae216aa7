"""What `Persistence` and `Dependence` share: reading the inputs, training on the cells, and moving the values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import xarray as xr

from qdm_ext import options
from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY, MONTH, step_name
from qdm_ext.engine.blocks import CellFunction, Result
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.engine.context import Table
from qdm_ext.engine.variables import align_variables, blocks_of, by_role
from qdm_ext.kernels.jit import Array, float_type
from qdm_ext.notices import Findings
from qdm_ext.pipeline import record
from qdm_ext.pipeline.labelling import with_note, with_record
from qdm_ext.pipeline.lookup import tables_by_label
from qdm_ext.pipeline.reading import read_pair
from qdm_ext.pipeline.roles import TRAINING_SET
from qdm_ext.pipeline.trained import Trained
from qdm_ext.steps.reordering.months import MonthRows, batches

AddDims = str | Sequence[str] | None
Tables = Mapping[str, tuple[Table, tuple[str, ...]]]
"""Each table, with its dimensions after the cells."""
InputPair = tuple[xr.DataArray | Series, xr.DataArray | Series]
"""The `ref` and `hist` of one variable."""


def read_series(da: Any, role: str) -> Series:
    """Read an input. Only its ranks count, so it needs no units."""
    has_units = "units" in getattr(da, "attrs", {})
    series = Series.of(da, role, strict=has_units)
    if series.lead_dim:
        problem = "is a forecast"
    elif series.axis.step not in (None, DAY, MONTH):
        problem = f"has a time step of {step_name(series.axis.step or 0)}"
    else:
        return series
    raise ValueError(f"`{role}` {problem}, and only the days or months of a climate run can be reordered.")


def _pooled_dims(add_dims: AddDims, inputs: Sequence[Series]) -> list[str]:
    """Check the option `add_dims`."""
    if isinstance(add_dims, str):
        add_dims = [add_dims]
    choices: list[str] = []
    for series in inputs:
        choices += [str(dim) for dim in series.da.dims if dim != series.time_dim]
    return [options.one_of("add_dims", dim, choices) for dim in add_dims or ()]


@dataclass(frozen=True)
class TrainingPair:
    """The observations and the model's past. On each side, all variables have the same dates and cells."""

    ref: Series
    """The first variable, which gives the dates and the cells."""
    hist: Series
    ref_variables: xr.Dataset
    hist_variables: xr.Dataset
    pooled: list[str]
    """The dimensions that are pooled."""

    @classmethod
    def read(cls, pairs: Sequence[InputPair], add_dims: AddDims) -> "TrainingPair":
        """Check the `ref` and `hist` of each variable."""
        refs = []
        hists = []
        for ref_input, hist_input in pairs:
            ref = read_series(ref_input, "ref")
            hist = read_series(hist_input, "hist")
            # Only ranks count, so `hist` stays as it was given: its monthly totals do not become rates.
            inputs = replace(read_pair(ref, hist), second=hist).without_impossible()
            refs.append(inputs.first)
            hists.append(inputs.second)

        ref, ref_variables = align_variables(refs)
        hist, hist_variables = align_variables(hists)
        ref = replace(ref, variable=refs[0].variable)
        return cls(ref, hist, ref_variables, hist_variables, _pooled_dims(add_dims, (ref, hist)))

    @property
    def parameters(self) -> dict[str, Any]:
        """What the stored form keeps of the two inputs."""
        return {"inputs": {series.role: record.of_input(series.role, series) for series in (self.ref, self.hist)}}

    def train(self, name: str, task: CellFunction, tables: Tables, axes: Mapping[str, Any]) -> xr.Dataset:
        """Have `task` fill the tables, on the cells of the observations. `axes` labels their other dimensions."""
        sample_dims = {self.ref.time_dim, self.hist.time_dim, *self.pooled}
        cells = pair(self.ref_variables, self.hist_variables, ("ref", "hist"), sample_dims, whole="neither")
        cells.warn_outside()
        for dim in cells.cell_dims:
            if dim in axes or dim in tables:
                raise ValueError(f"The dimension {dim!r} has a name that the trained tables use. Rename it.")

        refs = [operand(da, self.ref.core(self.pooled)) for da in cells.obs.values()]
        hists = [model_operand(da, self.hist.core(self.pooled), cells) for da in cells.model.values()]
        operands = by_role("ref", refs) | by_role("hist", hists)
        results = {}
        for table_name, (table, dims) in tables.items():
            sizes = {dim: len(axes[dim]) for dim in dims}
            results[table_name] = Result((*cells.cell_dims, *dims), sizes, table.dtype)

        trained = map_cells(f"{name}-train", task, operands, results, cells)
        for table_name, (table, _) in tables.items():
            trained[table_name].attrs = table.cf_attrs
        coords = cells.coords("neither").drop_vars([*axes, *results], errors="ignore")
        return coords.assign_coords(axes).assign(trained)


class Arranger(Protocol):
    """Decides from which day each day takes its value."""

    def __call__(
        self, rows: list[Array], months: MonthRows, tables: dict[str, Array], findings: Findings
    ) -> list[Array]:
        """Give the sources (cells x 12, n) for each variable's `rows`, in one batch of cells and one block of years."""


class Reordering(Trained, stored=False):
    """A step that is trained on `ref` and `hist`, and applied to a result."""

    _hidden_parameters = [*Trained._hidden_parameters, "kind", "group"]
    along: tuple[str, ...] = ()
    """The dimensions of the tables that are not cells."""

    def arranger(self, ds: xr.Dataset, series: Series) -> Arranger:
        """Give what arranges the days of a series by the tables `ds`."""
        raise NotImplementedError

    def _with_record(self, result: xr.DataArray, scen: xr.DataArray) -> xr.DataArray:
        """Write the record of a step that was called on its own, on the input `scen`."""
        inputs = {"scen": read_series(scen, "scen")}
        return with_record(result, self.declaration, self.options, inputs, trained_on=self.inputs)


class _MovingArray(NamedTuple):
    """An array to reorder: a variable, or extra output that goes with one."""

    da: xr.DataArray
    variable: int
    """The number of the variable with whose values it moves."""


@dataclass(frozen=True, eq=False)
class _MoveValues:
    """Reorders a block of cells."""

    arrange: Arranger
    year_blocks: list[MonthRows]
    variable_of_array: tuple[int, ...]
    """The variable with whose values each array moves. The first arrays are the variables themselves."""

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        arrays = blocks_of(inputs, "scen")
        results = blocks_of(outputs, "scen")
        variables = arrays[: max(self.variable_of_array) + 1]
        table_names = [name for name in inputs if not name.startswith("scen/")]
        findings = Findings()
        for months in self.year_blocks:
            for cells in batches(len(arrays[0]), months.steps.size * len(arrays)):
                rows = [months.rows(block[cells]) for block in variables]
                tables = {name: inputs[name][cells] for name in table_names}
                sources = self.arrange(rows, months, tables, findings)
                for block, out, variable in zip(arrays, results, self.variable_of_array, strict=True):
                    months.move(block[cells], sources[variable], out[cells])
        return findings


def _check_aligned(first: xr.DataArray, other: xr.DataArray) -> None:
    same_labels = all(index.equals(other.indexes.get(dim)) for dim, index in first.indexes.items())
    if other.sizes != first.sizes or not same_labels:
        raise ValueError(f"{first.name} and {other.name} have different dates or cells. Give them the same.")


def _paired_with_tables(trained: Reordering, ds: xr.Dataset, scen: Series) -> Pair:
    """Pair the cells of `scen` with those of the tables `ds`. They must be the same: no table is interpolated."""
    cell_dims = set(ds["status"].dims)
    tables = ds[[name for name, table in ds.items() if cell_dims <= set(table.dims)]]
    cells = pair(scen.da, tables, ("scen", TRAINING_SET), {scen.time_dim, *trained.along}, whole="obs")
    loses_cells = cells.obs.sizes != scen.da.sizes
    lacks_dims = set(cells.cell_dims) - set(scen.da.dims)
    is_regridded = cells.remap and (cells.remap.interpolates or cells.remap.outside)
    if loses_cells or lacks_dims or is_regridded:
        raise ValueError(
            f"`scen` is not on the cells that {trained.declaration.name} was trained on. Pass a result that was "
            "adjusted with the same `ref`, and pool any members that it lacks with add_dims."
        )
    return cells


def _moved_values(trained: Reordering, arrays: list[_MovingArray], scen: Series) -> list[xr.Variable]:
    """Reorder arrays that all have the dates and the cells of `scen`."""
    ds, _ = tables_by_label(trained.ds, trained)
    cells = _paired_with_tables(trained, ds, scen)
    operands = by_role("scen", [operand(array.da, scen.core()) for array in arrays])
    for name, table in cells.model.items():
        table_dims = tuple(dim for dim in trained.along if dim in table.dims)
        operands[name] = model_operand(table, table_dims, cells)

    dims = tuple(map(str, scen.da.dims))
    time_size = {scen.time_dim: scen.axis.seconds.size}
    results = by_role("scen", [Result(dims, time_size, float_type(array.da.dtype)) for array in arrays])
    task = _MoveValues(
        arrange=trained.arranger(ds, scen),
        year_blocks=MonthRows.in_blocks(scen.axis),
        variable_of_array=tuple(array.variable for array in arrays),
    )
    return blocks_of(map_cells(f"{trained.declaration.name}-adjust", task, operands, results, cells), "scen")


def reordered(trained: Reordering, results: Sequence[Sequence[xr.DataArray]]) -> list[list[xr.DataArray]]:
    """Reorder variables. Each comes first in a list of arrays, whose values all move together."""
    arrays = [_MovingArray(result[0], variable) for variable, result in enumerate(results)]
    for variable, result in enumerate(results):
        arrays += [_MovingArray(extra, variable) for extra in result[1:]]

    scen = read_series(arrays[0].da, "scen")
    scen.check_step(trained.time_step, TRAINING_SET)
    for array in arrays:
        _check_aligned(scen.da, array.da)

    moved: list[list[xr.DataArray]] = [[] for _ in results]
    for (da, variable), values in zip(arrays, _moved_values(trained, arrays, scen), strict=True):
        values = values.transpose(*da.dims).astype(da.dtype, copy=False)
        moved[variable].append(da.copy(deep=False, data=values.data).drop_encoding())
    for moved_arrays in moved:
        moved_arrays[0] = with_note(moved_arrays[0], f"Reordered within months by {trained}")
    return moved
