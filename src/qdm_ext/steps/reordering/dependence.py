"""The order of days between variables."""

import calendar
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, Self

import numpy as np
import xarray as xr

from qdm_ext import notices, options
from qdm_ext.cf.bounds import folded, unfolded
from qdm_ext.cf.series import Series, numeric_array
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.context import Table
from qdm_ext.engine.groups import as_grouper
from qdm_ext.engine.variables import handed
from qdm_ext.kernels.dry import uniform
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sweep import Status
from qdm_ext.notices import Findings
from qdm_ext.pipeline import record
from qdm_ext.pipeline.declaration import (
    Declaration,
    Reference,
)
from qdm_ext.pipeline.inputs import common_variables
from qdm_ext.pipeline.lookup import variable_parameters
from qdm_ext.pipeline.options import refusing_others
from qdm_ext.plotting.trained import Curves
from qdm_ext.rules.outcome import STATUS
from qdm_ext.steps.ordering import in_order
from qdm_ext.steps.reordering.base import (
    Arranger,
    MonthRows,
    Reordering,
    TrainingPair,
    batches,
    members_of,
    recorded,
    reordered,
)
from qdm_ext.steps.reordering.kernels import rotations
from qdm_ext.steps.reordering.kernels.ranking import Ranks, take_line, with_line

LEAST_DAYS = 150
_MATRIX = ("month", "variable", "other_variable")
_TABLES = {
    "ref_correlation": (Table("Correlation of the observations' normal scores", "1"), _MATRIX),
    "hist_correlation": (Table("Correlation of the model's normal scores", "1"), _MATRIX),
    "shift": (Table("Shift along a rotated axis", "1", dtype=np.float32), ("month", "rotation", "axis", "quantiles")),
    "status": (STATUS, ("month",)),
}
_TOO_FEW = (
    f"Under {LEAST_DAYS} days have all variables in {{}}. The dependence between variables is left as it was there, "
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
    along = (*_MATRIX, "rotation", "axis", "quantiles")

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
        datasets = {"ref": _dataset(ref, "ref"), "hist": _dataset(hist, "hist")}
        pairs = {name: (datasets["ref"][name], datasets["hist"][name]) for name in common_variables(datasets, None)}
        with record.coming_from({role: ds.attrs for role, ds in datasets.items()}):
            return cls.of_variables(pairs, seed, add_dims)

    @classmethod
    def of_variables(cls, pairs: Mapping[Any, tuple[xr.DataArray, xr.DataArray]], seed: int, add_dims: Any) -> Self:
        """Train on the `ref` and `hist` of each variable, which need not fit in one Dataset."""
        names, seed = sorted(pairs, key=str), options.whole_number("seed", seed, 0)
        if len(names) < 2:
            raise ValueError(f"The dependence between variables needs two or more, and there is only {names[0]}.")
        sides, turns = (
            TrainingPair.read([pairs[name] for name in names], add_dims),
            rotations.random_rotations(len(names), seed),
        )
        labels, task = list(map(str, names)), _Learning(*sides.rows, _chances(names, seed), turns)
        pooled = [series.members(sides.pooled) for series in (sides.ref, sides.hist)]
        _warn_of_short_months(
            np.minimum(*(n * own.counts for n, own in zip(pooled, sides.rows, strict=True))), "training"
        )
        axes = {"month": np.arange(1, 13), "variable": labels, "other_variable": labels, "axis": np.arange(len(names))}
        axes |= {"rotation": np.arange(rotations.ROTATIONS), "quantiles": rotations.PROBABILITIES}
        ds = sides.learn(cls.__name__, task, _TABLES, axes)
        ds["rotations"] = ("rotation", "axis", "variable"), turns, {"long_name": "Orthogonal matrices", "units": "1"}
        own = {"variables": labels, "seed": seed, "options": {"seed": seed, "add_dims": sides.pooled or None}}
        shared = {"group": as_grouper("time.month"), "kind": "+"} | sides.parameters
        return cls._build(ds, own | shared | variable_parameters(Variable(None, step=sides.ref.axis.step)))

    @refusing_others
    @notices.once_per_call()
    def adjust(self, scen: xr.Dataset, *, temperature_order: Literal["sort"] | None = "sort") -> xr.Dataset:
        """Reorder a result.

        Parameters
        ----------
        scen : xarray.Dataset
            The adjusted model, with every trained variable, on the cells of the observations. Others stay as they are.
        temperature_order : {"sort", None}
            As for `adjust`.

        Returns
        -------
        xarray.Dataset
            The same values, moved within their calendar month and among nearby years. A day that lacks any of the
            variables keeps all of its own.
        """
        if temperature_order is not None:
            options.one_of("temperature_order", temperature_order, ("sort",))
        ds = _dataset(scen, "scen")
        if lacking := [name for name in self["variables"] if name not in ds.data_vars]:
            raise ValueError(f"`scen` lacks {options.listed(lacking)}. Train on the variables that it has.")
        found = reordered(self, [[numeric_array(ds[name], "scen")] for name in self["variables"]])
        ds = ds.assign(
            {n: recorded(self, ds[n], da).variable for n, (da,) in zip(self["variables"], found, strict=True)}
        )
        ds = ds.assign_attrs({record.ATTRIBUTE: ds[self["variables"][0]].attrs[record.ATTRIBUTE]})
        return folded(in_order(ds) if temperature_order else ds)

    def arranger(self, ds: xr.Dataset, series: Series) -> Arranger:
        """Give the transport."""
        names = self["variables"]
        is_whole = all(ds[dim].values.tolist() == names for dim in _MATRIX[1:]) and ds.sizes["axis"] == len(names)
        if not is_whole or ds.sizes["quantiles"] != rotations.NODES:
            raise ValueError("The trained tables were cut or sorted along their variables or nodes. Train them again.")
        counts = np.array([months.counts for months in MonthRows.in_blocks(series.axis)])
        _warn_of_short_months(np.where(counts > 0, counts, counts.max(axis=0)).min(axis=0), "`scen`")
        turns = np.array(ds["rotations"].transpose("rotation", "axis", "variable").values, float, order="C")
        return _Transport(_chances(names, self.seed), turns)

    def _curves(self, ds: xr.Dataset) -> Curves:
        pairs = np.triu_indices(ds.sizes["variable"], 1)
        x, y = (ds[name].transpose(*_MATRIX).values[:, *pairs] for name in ("hist_correlation", "ref_correlation"))
        labels = ("Model's correlation, for each pair of variables", None), ("Observed correlation", None)
        return Curves(x[:, :1], y[:, :1], *labels, points=(x, y))


def _dataset(given: Any, role: str) -> xr.Dataset:
    if not isinstance(given, xr.Dataset):
        raise ValueError(f"`{role}` must be a Dataset of several variables, not {type(given).__name__}.")
    return unfolded(given)


def _chances(names: Sequence[Any], seed: int) -> list[int]:
    return [seed * 2**32 + zlib.crc32(str(name).encode()) for name in names]


def _warn_of_short_months(counts: Array, what: str) -> None:
    if short := [calendar.month_abbr[int(k) + 1] for k in np.flatnonzero((counts > 0) & (counts < LEAST_DAYS))]:
        notices.warn(_TOO_FEW.format(f"{'each month' if len(short) == 12 else options.listed(short)} of {what}"))


def _ranked(rows: list[Array]) -> tuple[list[Ranks], Array]:
    """Rank the days that have all variables. Also tell which rows have any value."""
    valid = np.array([np.isfinite(own) for own in rows])
    if (valid != valid[0]).any():
        is_lacking = ~valid.all(axis=0)
        rows = [np.where(is_lacking, np.nan, own) for own in rows]
    return [Ranks.of(own) for own in rows], np.asarray(valid.any(axis=(0, 2)))


@lru_cache(maxsize=32)
def _chance_order(months: MonthRows, members: int, seed: int) -> Array:
    """Give the order (12, n) of each month's days in which ties are broken."""
    keys = np.hstack([months.axis.keys[months.steps] + k for k in range(members)])
    return uniform(keys, seed).argsort(axis=1).astype(np.int32)


def _scores(ranks: list[Ranks], months: MonthRows, chances: list[int]) -> tuple[Array, list[Array]]:
    """Give scores (variables, rows, n) without their trend and at unit variance, and what was taken from each.

    The maps would otherwise hand a part of one variable's trend to the others.
    """
    z, members = np.empty((len(ranks), *ranks[0].days.shape)), ranks[0].days.shape[1] // months.steps.shape[1]
    year = np.tile(months.year, members)
    return z, [
        take_line(own.untied(_chance_order(months, members, seed)).scores(out), year, True)
        for own, seed, out in zip(ranks, chances, z, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class _Learning:
    ref: MonthRows
    hist: MonthRows
    chances: list[int]
    turns: Array

    def _side(
        self, blocks: list[Array], months: MonthRows, like: list[Ranks] | None
    ) -> tuple[list[Ranks], Array, Array]:
        members = [members_of(block, months) for block in blocks]
        ranks, has_values = _ranked([np.hstack([months.rows(member) for member in own]) for own in members])
        ranks = [own.tied_like(other) for own, other in zip(ranks, like, strict=True)] if like else ranks
        return ranks, _scores(ranks, months, self.chances)[0], has_values

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        observed, modelled, found = handed(inputs, "ref"), handed(inputs, "hist"), Findings()
        days = np.minimum(
            *(own.counts * len(members_of(b[0], own)) for own, b in ((self.ref, observed), (self.hist, modelled)))
        )
        for cells in batches(len(observed[0]), sum(block.shape[1] for block in observed)):
            ref_ranks, ref, in_ref = self._side([block[cells] for block in observed], self.ref, None)
            hist_ranks, hist, in_hist = self._side([block[cells] for block in modelled], self.hist, ref_ranks)
            is_enough = np.minimum(ref_ranks[0].count, hist_ranks[0].count) >= LEAST_DAYS
            status = np.where(
                is_enough, Status.TRAINED, np.where(in_ref & in_hist, Status.TOO_FEW_VALUES, Status.NO_DATA)
            )
            matrices = rotations.correlations(ref), rotations.correlations(hist)
            shift = np.zeros((len(status), *self.turns.shape[:2], rotations.NODES), np.float32)
            rotations.transport(
                hist, ref, rotations.least_move(*matrices), self.turns, shift, np.flatnonzero(is_enough)
            )
            blanked = (np.where(is_enough[:, None, None], own, np.nan) for own in matrices)
            for name, table in zip(_TABLES, (*blanked, shift, status), strict=True):
                outputs[name][cells] = table.reshape(len(table) // 12, -1)
            is_news = (status.reshape(-1, 12) == Status.TOO_FEW_VALUES) & (days >= LEAST_DAYS)
            found[_TOO_FEW, "months of cells in training"] += int(is_news.sum())
        return found


@dataclass(frozen=True, eq=False)
class _Transport:
    chances: list[int]
    turns: Array

    def __call__(self, rows: list[Array], months: MonthRows, tables: dict[str, Array], found: Findings) -> list[Array]:
        ranks, has_values = _ranked(rows)
        z, lines = _scores(ranks, months, self.chances)
        is_trained, is_enough = tables["status"].ravel() == Status.TRAINED, ranks[0].count >= LEAST_DAYS
        is_news = is_trained & has_values & ~is_enough & np.resize(months.counts >= LEAST_DAYS, len(is_enough))
        found[_TOO_FEW, "months of cells in `scen`"] += int(is_news.sum())
        acts, size = is_trained & is_enough, len(rows)
        ref, hist = (
            np.where(acts[:, None, None], tables[name].reshape(-1, size, size), np.eye(size))
            for name in ("ref_correlation", "hist_correlation")
        )
        shift = np.array(tables["shift"], np.float32).reshape(len(acts), *self.turns.shape[:2], -1)
        rotations.transport(z, z[:0], rotations.least_move(ref, hist), self.turns, shift, np.flatnonzero(acts))
        sources = [own.arranged_by(with_line(z[k], months.year, lines[k])) for k, own in enumerate(ranks)]
        for own in sources:
            own[~acts] = np.arange(z.shape[2])
        return sources
