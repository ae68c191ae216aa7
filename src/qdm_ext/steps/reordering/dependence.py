"""Correct the order of days between variables."""

import calendar
import zlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import xarray as xr

from qdm_ext import notices, options
from qdm_ext.cf.bounds import folded, unfolded
from qdm_ext.cf.series import Series, numeric_array
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.context import Table
from qdm_ext.engine.groups import as_grouper
from qdm_ext.engine.variables import blocks_of
from qdm_ext.kernels.dry import uniform
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sweep import Status
from qdm_ext.notices import Findings
from qdm_ext.pipeline import record
from qdm_ext.pipeline.declaration import Declaration, Reference
from qdm_ext.pipeline.lookup import variable_parameters
from qdm_ext.pipeline.options import refusing_others
from qdm_ext.pipeline.reading import common_variables
from qdm_ext.plotting.trained import Curves
from qdm_ext.rules.outcome import STATUS
from qdm_ext.steps.ordering import in_order
from qdm_ext.steps.reordering.base import AddDims, Arranger, InputPair, Reordering, TrainingPair, reordered
from qdm_ext.steps.reordering.kernels import rotations
from qdm_ext.steps.reordering.kernels.ranking import Ranks, detrend, retrend
from qdm_ext.steps.reordering.months import MonthRows, batches

MIN_DAYS = 150
"""The days with all variables that a calendar month needs."""
_MATRIX_DIMS = ("month", "variable", "other_variable")
_ROTATION_DIMS = ("rotation", "axis", "variable")
_TABLES = {
    "ref_correlation": (Table("Correlation of the observations' normal scores", "1"), _MATRIX_DIMS),
    "hist_correlation": (Table("Correlation of the model's normal scores", "1"), _MATRIX_DIMS),
    "shift": (Table("Shift along a rotated axis", "1", dtype=np.float32), ("month", "rotation", "axis", "quantiles")),
    "status": (STATUS, ("month",)),
}
_TOO_FEW_DAYS = (
    f"Under {MIN_DAYS} days have all variables in {{}}. The dependence between variables is left as it was there, "
    "since so few days would make it worse. Use more years, or leave out a variable with many gaps."
)


class Dependence(Reordering):
    """Correction of the dependence between variables: adjusted values are moved between days, to occur together.

    This variant of MBCn is ours. It works on normal scores within calendar months. It first applies the linear map that
    gives the observed correlations and moves the days least, then corrects the quantiles along the axes of 10 random
    rotations. Each variable's values are arranged in the order of the outcome. So every month keeps its distribution
    exactly, and most of the model's change in the dependence is kept too.
    """

    declaration = Declaration(
        title="correction of the dependence between variables",
        references=(Reference("Cannon", 2018, "Clim. Dyn. 50, 31-49"),),
    )

    _required = (*Reordering._required, "variables")
    along = (*_MATRIX_DIMS, "rotation", "axis", "quantiles")

    @classmethod
    @refusing_others
    @notices.once_per_call()
    def train(
        cls, ref: xr.Dataset, hist: xr.Dataset, *, seed: int = 0, add_dims: str | Sequence[str] | None = None
    ) -> Self:
        """Learn how the model's variables must move to depend on each other as the observed do.

        Parameters
        ----------
        ref : xarray.Dataset
            The daily observations. All variables that both Datasets have are taken, on the days that have them all.
        hist : xarray.Dataset
            The unadjusted model over the reference period, in any units, calendar and grid.
        seed : int, default 0
            Seeds the rotations, and the order of tied days.
        add_dims : str or list of str, optional
            Dimensions to pool, such as ensemble members.

        Returns
        -------
        The trained object. Its `ds` is lazy if an input is.
        """
        ref = _read_dataset(ref, "ref")
        hist = _read_dataset(hist, "hist")
        names = common_variables({"ref": ref, "hist": hist}, None)
        pairs = {name: (ref[name], hist[name]) for name in names}
        with record.coming_from({"ref": ref.attrs, "hist": hist.attrs}):
            return cls.of_variables(pairs, seed, add_dims)

    @classmethod
    def of_variables(cls, pairs: Mapping[Any, InputPair], seed: int, add_dims: AddDims) -> Self:
        """Train on the `ref` and `hist` of each variable, which need not fit in one Dataset."""
        seed = options.whole_number("seed", seed, 0)
        names = sorted(pairs, key=str)
        if len(names) < 2:
            raise ValueError(f"The dependence between variables needs two or more, and there is only {names[0]}.")
        inputs = TrainingPair.read([pairs[name] for name in names], add_dims)

        ref_months = MonthRows.whole(inputs.ref.axis)
        hist_months = MonthRows.whole(inputs.hist.axis)
        ref_days = inputs.ref.members(inputs.pooled) * ref_months.counts
        hist_days = inputs.hist.members(inputs.pooled) * hist_months.counts
        days_in_month = np.minimum(ref_days, hist_days)
        _warn_of_short_months(days_in_month, "training")

        matrices = rotations.random_rotations(len(names), seed)
        task = _TrainTransport(
            ref_months=ref_months,
            hist_months=hist_months,
            is_long_month=days_in_month >= MIN_DAYS,
            tie_seeds=_tie_seeds(names, seed),
            matrices=matrices,
        )
        labels = [str(name) for name in names]
        axes = {
            "month": np.arange(1, 13),
            "variable": labels,
            "other_variable": labels,
            "axis": np.arange(len(names)),
            "rotation": np.arange(rotations.ROTATIONS),
            "quantiles": rotations.PROBABILITIES,
        }
        ds = inputs.train(cls.declaration.name, task, _TABLES, axes)
        ds["rotations"] = xr.Variable(_ROTATION_DIMS, matrices, {"long_name": "Orthogonal matrices", "units": "1"})
        parameters = {
            "variables": labels,
            "seed": seed,
            "options": {"seed": seed, "add_dims": inputs.pooled or None},
            "group": as_grouper("time.month"),
            "kind": "+",
            **inputs.parameters,
            **variable_parameters(Variable(units=None, step=inputs.ref.axis.step)),
        }
        return cls._build(ds, parameters)

    @refusing_others
    @notices.once_per_call()
    def adjust(self, scen: xr.Dataset, *, temperature_order: Literal["sort"] | None = "sort") -> xr.Dataset:
        """Reorder a result.

        Parameters
        ----------
        scen : xarray.Dataset
            The adjusted model, with every trained variable, on the cells of the observations. Others stay as they are.
        temperature_order : {"sort", None}
            On days where the reordered minimum, mean and maximum temperature are out of order, sort them. It also
            covers the dew point and the wet-bulb temperature, which are lowered to the temperature where they are over
            it, and snowfall, which is lowered to the total precipitation.

        Returns
        -------
        xarray.Dataset
            The same values, moved within their calendar month and among nearby years. A day that lacks any of the
            variables keeps all of its own.
        """
        if temperature_order is not None:
            options.one_of("temperature_order", temperature_order, ("sort",))
        ds = _read_dataset(scen, "scen")
        names = self["variables"]
        lacking = [name for name in names if name not in ds.data_vars]
        if lacking:
            raise ValueError(f"`scen` lacks {options.listed(lacking)}. Train on the variables that it has.")

        moved = reordered(self, [[numeric_array(ds[name], "scen")] for name in names])
        variables = {}
        for name, [da] in zip(names, moved, strict=True):
            variables[name] = self._with_record(da, ds[name]).variable
        ds = ds.assign(variables)
        ds = ds.assign_attrs({record.ATTRIBUTE: ds[names[0]].attrs[record.ATTRIBUTE]})
        if temperature_order:
            ds = in_order(ds)
        return folded(ds)

    def arranger(self, ds: xr.Dataset, series: Series) -> Arranger:
        """Give the transport."""
        names = self["variables"]
        has_all_variables = all(ds[dim].values.tolist() == names for dim in ("variable", "other_variable"))
        if not has_all_variables or ds.sizes["axis"] != len(names) or ds.sizes["quantiles"] != rotations.NODES:
            raise ValueError("The trained tables were cut or sorted along their variables or nodes. Train them again.")

        # Each month is judged by its shortest block of years, among those that have the month at all.
        counts = np.array([months.counts for months in MonthRows.in_blocks(series.axis)])
        fewest_days = np.where(counts > 0, counts, counts.max(axis=0)).min(axis=0)
        _warn_of_short_months(fewest_days, "`scen`")

        matrices = np.array(ds["rotations"].transpose(*_ROTATION_DIMS).values, float, order="C")
        return _ArrangeByTransport(_tie_seeds(names, self.seed), matrices)

    def _curves(self, ds: xr.Dataset) -> Curves:
        first, second = np.triu_indices(ds.sizes["variable"], 1)
        hist = ds["hist_correlation"].transpose(*_MATRIX_DIMS).values[:, first, second]
        ref = ds["ref_correlation"].transpose(*_MATRIX_DIMS).values[:, first, second]
        x_label = ("Model's correlation, for each pair of variables", None)
        y_label = ("Observed correlation", None)
        return Curves(hist[:, :1], ref[:, :1], x_label, y_label, points=(hist, ref))


def _read_dataset(ds: object, role: str) -> xr.Dataset:
    if not isinstance(ds, xr.Dataset):
        raise ValueError(f"`{role}` must be a Dataset of several variables, not {type(ds).__name__}.")
    return unfolded(ds)


def _warn_of_short_months(days_in_month: Array, subject: str) -> None:
    """Warn of months whose dates alone are too few. That needs no values, so lazy input is warned of too."""
    is_short = (days_in_month > 0) & (days_in_month < MIN_DAYS)
    if not is_short.any():
        return
    if is_short.all():
        months = "each month"
    else:
        months = options.listed([calendar.month_abbr[int(k) + 1] for k in np.flatnonzero(is_short)])
    notices.warn(_TOO_FEW_DAYS.format(f"{months} of {subject}"))


def _tie_seeds(names: Sequence[Hashable], seed: int) -> list[int]:
    """Give each variable a seed of its own, so that the tied days of two variables are not put in one order."""
    return [seed * 2**32 + zlib.crc32(str(name).encode()) for name in names]


@lru_cache(maxsize=32)
def _tie_order(months: MonthRows, members: int, seed: int) -> Array:
    """Give the random order (12, n) of each month's days in which ties are broken."""
    dates = months.axis.keys[months.steps]
    keys = np.hstack([dates + member for member in range(members)])
    return uniform(keys, seed).argsort(axis=1).astype(np.int32)


class _JointRanks(NamedTuple):
    """The ranks of several variables, on the days that have them all."""

    variables: list[Ranks]
    has_values: Array
    """(rows,): whether a row has any value, of any variable."""

    @classmethod
    def of(cls, rows: list[Array]) -> "_JointRanks":
        is_valid = np.array([np.isfinite(values) for values in rows])
        if (is_valid != is_valid[0]).any():
            is_incomplete = ~is_valid.all(axis=0)
            rows = [np.where(is_incomplete, np.nan, values) for values in rows]
        return cls([Ranks.of(values) for values in rows], np.asarray(is_valid.any(axis=(0, 2))))

    @property
    def complete_days(self) -> Array:
        """The number of days (rows,) that have all variables."""
        return self.variables[0].count

    def tied_like(self, other: "_JointRanks") -> "_JointRanks":
        """Give each variable the ties that it has in `other`."""
        tied = [ranks.tied_like(like) for ranks, like in zip(self.variables, other.variables, strict=True)]
        return _JointRanks(tied, self.has_values)

    def detrended_scores(self, months: MonthRows, tie_seeds: list[int]) -> tuple[Array, list[Array]]:
        """Give normal scores (variables, rows, n) without their trend and at unit variance, and each variable's trend.

        The maps would otherwise hand a part of one variable's trend to the others.
        """
        row_count, length = self.variables[0].days.shape
        members = length // months.steps.shape[1]
        year = np.tile(months.year, members)
        scores = np.empty((len(self.variables), row_count, length))
        trends = []
        for ranks, seed, out in zip(self.variables, tie_seeds, scores, strict=True):
            ranks.untied(_tie_order(months, members, seed)).scores(out)
            trends.append(detrend(out, year, standardise=True))
        return scores, trends


def _pooled_ranks(blocks: list[Array], cells: slice, months: MonthRows) -> _JointRanks:
    """Rank some `cells` of each variable's block, with the members of a month side by side in its row."""
    rows = []
    for block in blocks:
        rows.append(np.hstack([months.rows(member) for member in months.members(block[cells])]))
    return _JointRanks.of(rows)


@dataclass(frozen=True, eq=False)
class _TrainTransport:
    """Fills the tables for a block of cells."""

    ref_months: MonthRows
    hist_months: MonthRows
    is_long_month: Array
    """(12,): whether a month has enough dates. The others have been warned of already."""
    tie_seeds: list[int]
    matrices: Array
    """(rotations, variables, variables)."""

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        ref_blocks = blocks_of(inputs, "ref")
        hist_blocks = blocks_of(inputs, "hist")
        values_per_cell = sum(block.shape[1] for block in ref_blocks)
        findings = Findings()
        for cells in batches(len(ref_blocks[0]), values_per_cell):
            ref = _pooled_ranks(ref_blocks, cells, self.ref_months)
            hist = _pooled_ranks(hist_blocks, cells, self.hist_months).tied_like(ref)
            tables = self._tables(ref, hist)
            for name, table in tables.items():
                outputs[name][cells] = table.reshape(len(table) // 12, -1)
            has_too_few = tables["status"].reshape(-1, 12) == Status.TOO_FEW_VALUES
            findings[_TOO_FEW_DAYS, "months of cells in training"] += int((has_too_few & self.is_long_month).sum())
        return findings

    def _tables(self, ref: _JointRanks, hist: _JointRanks) -> dict[str, Array]:
        """Give each table, with a row for each month of each cell."""
        has_enough = np.minimum(ref.complete_days, hist.complete_days) >= MIN_DAYS
        untrained_status = np.where(ref.has_values & hist.has_values, Status.TOO_FEW_VALUES, Status.NO_DATA)

        ref_scores, _ = ref.detrended_scores(self.ref_months, self.tie_seeds)
        hist_scores, _ = hist.detrended_scores(self.hist_months, self.tie_seeds)
        ref_correlation = rotations.correlations(ref_scores)
        hist_correlation = rotations.correlations(hist_scores)
        shift = np.zeros((len(has_enough), *self.matrices.shape[:2], rotations.NODES), np.float32)
        rotations.transport(
            hist_scores,
            ref=ref_scores,
            linear_maps=rotations.least_move(ref_correlation, hist_correlation),
            rotations=self.matrices,
            shifts=shift,
            rows=np.flatnonzero(has_enough),
        )
        return {
            "ref_correlation": np.where(has_enough[:, None, None], ref_correlation, np.nan),
            "hist_correlation": np.where(has_enough[:, None, None], hist_correlation, np.nan),
            "shift": shift,
            "status": np.where(has_enough, Status.TRAINED, untrained_status),
        }


@dataclass(frozen=True, eq=False)
class _ArrangeByTransport:
    """Moves the normal scores as the model's past was moved, and arranges the values in the order of the outcome."""

    tie_seeds: list[int]
    matrices: Array
    """(rotations, variables, variables)."""

    def __call__(
        self, rows: list[Array], months: MonthRows, tables: dict[str, Array], findings: Findings
    ) -> list[Array]:
        scen = _JointRanks.of(rows)
        is_trained = tables["status"].ravel() == Status.TRAINED
        has_enough = scen.complete_days >= MIN_DAYS
        is_corrected = is_trained & has_enough

        is_long_month = np.resize(months.counts >= MIN_DAYS, len(has_enough))  # The others have been warned of.
        has_too_few = is_trained & scen.has_values & ~has_enough & is_long_month
        findings[_TOO_FEW_DAYS, "months of cells in `scen`"] += int(has_too_few.sum())

        scores, trends = scen.detrended_scores(months, self.tie_seeds)
        self._transport(scores, tables, is_corrected)

        all_sources = []
        for ranks, moved_scores, trend in zip(scen.variables, scores, trends, strict=True):
            sources = ranks.arranged_by(retrend(moved_scores, months.year, trend))
            sources[~is_corrected] = np.arange(sources.shape[1])
            all_sources.append(sources)
        return all_sources

    def _transport(self, scores: Array, tables: dict[str, Array], is_corrected: Array) -> None:
        """Move the `scores` (variables, rows, n) in place, in the rows that are corrected."""
        size = len(scores)

        def correlation(name: str) -> Array:
            # An untrained row holds NaN, which has no eigenvalues.
            return np.where(is_corrected[:, None, None], tables[name].reshape(-1, size, size), np.eye(size))

        shift = np.array(tables["shift"], np.float32)
        rotations.transport(
            scores,
            ref=scores[:0],
            linear_maps=rotations.least_move(correlation("ref_correlation"), correlation("hist_correlation")),
            rotations=self.matrices,
            shifts=shift.reshape(len(is_corrected), *self.matrices.shape[:2], -1),
            rows=np.flatnonzero(is_corrected),
        )
