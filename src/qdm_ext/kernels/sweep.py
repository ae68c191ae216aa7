"""Run a method over a block of cells, in batches that stay in cache. The rules that all methods share are here."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Limits, hold_to_record
from qdm_ext.kernels.sampling import quantiles
from qdm_ext.kernels.sampling.dry import MAX_TRACE_CHANGE, DryDays, changed_share, keep_dry_share, limit, ratio
from qdm_ext.kernels.sampling.gather import scatter
from qdm_ext.kernels.sampling.quantiles import widen
from qdm_ext.kernels.sampling.samples import GroupIndex, Reading, Sample, Source

MIN_VALUES = 5
DRY_SHARES = ("dry_in_ref", "dry_in_hist")
_HIGH = 0.95
_BATCH_VALUES = 120_000


class Status(IntEnum):
    """How training went, per cell and group."""

    TRAINED = 0
    NOT_CONVERGED = 1
    NO_DATA = 2
    TOO_FEW_VALUES = 3
    FIT_FAILED = 4
    OUTSIDE_LIMITS = 5
    POOR_FIT = 6


def unusable(status: Array, has_dry_days: bool) -> Array:
    """Tell where results are NaN. Data far below zero cannot be given dry days."""
    failed = (status >= Status.NO_DATA) & (status <= Status.FIT_FAILED)
    return failed | (has_dry_days & (status == Status.OUTSIDE_LIMITS))


class Tables:
    """The trained tables (cells, groups, ...), seen from a batch: one entry per row of its sample."""

    def __init__(
        self,
        tables: Mapping[str, Array],
        limits: Limits,
        index: GroupIndex,
        cells: slice,
        groups: slice,
        wants_ranks: bool,
    ) -> None:
        self._tables, self._cells, self._table = tables, cells, index.table[groups]
        self._limits, self._steps = limits, index.pool[groups, : index.own]
        self.offset, self.wants_ranks = index.offset[groups], wants_ranks

    def limits(self) -> tuple[Array, Array]:
        """Give the least and the most (rows, own) that each value may become."""
        own = self._limits.of(self._cells)
        low, high = (
            np.take(side, self._steps.ravel(), axis=1, mode="clip").reshape(-1, self._steps.shape[1])
            for side in (own.low, own.high)
        )
        return low, high

    def __contains__(self, name: str) -> bool:
        return name in self._tables

    def __getitem__(self, name: str) -> Array:
        table = self._tables[name][self._cells].take(self._table, axis=1)
        return table.reshape(-1, *table.shape[2:])

    def of_cells(self, name: str) -> Array:
        """Give a table (cells, n) that is not by group."""
        return self._tables[name][self._cells]

    def around(self, name: str, reach: int) -> Array:
        """Give a table (rows, 2 reach + 1, ...) for each row's group and its cyclic neighbours."""
        if not reach:
            return self[name][:, None]
        table = self._tables[name][self._cells]
        groups = (self._table[:, None] + np.arange(-reach, reach + 1)) % table.shape[1]
        return np.take(table, groups.ravel(), axis=1).reshape(-1, groups.shape[1], *table.shape[2:])


Fit = Callable[[Sample, Sample], dict[str, Array]]
"""From `ref` and `hist` to the tables (rows, ...). It may add a `status`, and a lower `ceiling`."""
Apply = Callable[[Sample, Tables], dict[str, Array]]
"""From `sim` and the tables to `scen` (rows, own). It may add `sim_q` (rows, own) and a `status` (rows,)."""


def _batches(cells: int, groups: int, width: int, slide: bool) -> Iterator[tuple[slice, slice]]:
    # At least 32 cells, which fill two cache lines when time comes first, unless the rows are very long.
    tile = 8 if slide else max(min(_BATCH_VALUES // width // 16 * 16, 128), min(32, 4 * _BATCH_VALUES // width), 1)
    tile = min(tile, 8 * -(-cells // (8 * -(-cells // tile))))  # Even tiles: a small last one costs as many calls.
    span = groups if slide else max(_BATCH_VALUES // (width * min(tile, cells)), 1)
    for g in range(0, groups, span):
        for c in range(0, cells, tile):
            yield slice(c, c + tile), slice(g, g + span)


def _ceiling(ref: Sample, hist: Sample, dry: DryDays) -> Array:
    wettest = ref.maximum
    return np.where((hist.maximum < dry.trace) | (wettest <= 0), MAX_TRACE_CHANGE * wettest, np.inf)


def train(fit: Fit, ref: Source, hist: Source, dry: DryDays | None, slide: bool, out: Mapping[str, Array]) -> Array:
    """Fill the tables `out` (cells, groups, ...), which include `status`, and perhaps `ceiling` and the dry shares.

    Give the least and the largest value of `ref` and of `hist` (2, 2, cells).
    """
    status, table = out["status"], ref.index.table
    status[:] = Status.NO_DATA
    slide = slide and ref.index.slides and hist.index.slides
    width = max(ref.index.pool.shape[1], hist.index.pool.shape[1], *(a[0, 0].size for a in out.values()))
    extremes = np.full((2, 2, len(status)), np.nan)
    for cells, groups in _batches(len(status), table.size, width, slide):
        samples = ref.sample(cells, groups, slide), hist.sample(cells, groups, slide)
        with np.errstate(all="ignore"):
            fitted = fit(*samples)
            if DRY_SHARES[0] in out:
                fitted |= {name: sample.dry_share for name, sample in zip(DRY_SHARES, samples, strict=True)}
        if dry is not None and "ceiling" in out:
            fitted["ceiling"] = np.minimum(_ceiling(*samples, dry), fitted.get("ceiling", np.inf))
        count = np.array([s.distinct_count(x, cells, groups) for s, x in zip((ref, hist), samples, strict=True)])
        fitted["status"] = np.where(count.min(axis=0) < MIN_VALUES, Status.TOO_FEW_VALUES, fitted.get("status", 0))
        place = table[groups]
        where = slice(place[0], place[-1] + 1) if place[-1] - place[0] + 1 == place.size else place
        for own, sample in zip(extremes, samples, strict=True):
            widen(own, cells.start, sample.extremes, place.size)
        for name, values in out.items():
            values[cells, where] = fitted[name].reshape(-1, place.size, *values.shape[2:])
    status[np.isnan(extremes).any(axis=(0, 1))] = Status.NO_DATA
    blank = unusable(status, False)
    for name, values in out.items():
        if name != "status" and blank.any():
            values[blank] = np.nan if values.dtype.kind == "f" else 0
    return extremes


@dataclass
class Outcome:
    """What adjusting a block came to. Each window of years adds to it."""

    sim: Array
    scen: Array
    """The least and the largest value (2, cells), as is `sim`."""
    statuses: Array
    """How many groups had each `Status` in a fit to `sim`."""

    @classmethod
    def empty(cls, cells: int) -> "Outcome":
        """Start a block."""
        return cls(np.full((2, cells), np.nan), np.full((2, cells), np.nan), np.zeros(len(Status), int))


@dataclass(frozen=True)
class Records:
    """The largest values (cells,) that training saw, and the nodes of the table `hist_q`."""

    observed: Array
    modelled: Array
    nodes: Array

    def hold(self, scen: Array, highest: Array, sample: Sample, tables: Tables, cells: slice, edge: float) -> bool:
        """Limit `scen` (rows, n), which goes up to `highest` (rows,), and tell whether it may have changed."""
        observed, modelled = (record[cells].repeat(len(tables.offset)) for record in (self.observed, self.modelled))
        if not hold_to_record(scen, highest, sample.values, observed, modelled, False):
            return False
        growth = self._growth(sample, tables, edge)
        return hold_to_record(scen, highest, sample.values, observed * growth, modelled * growth, True)

    def _growth(self, sample: Sample, tables: Tables, edge: float) -> Array:
        """Give the factor (rows,), of at least 1, by which the model's high values have grown since training."""
        if "hist_q" not in tables or not edge:  # Without a threshold, a high value may itself be a trace.
            return np.ones(1)
        k = int(np.abs(self.nodes - _HIGH).argmin())
        past = tables["hist_q"][:, k]
        growth = ratio(sample.quantiles(self.nodes[k : k + 1])[:, 0], past)
        return np.where((past > edge) & (growth > 1.001), growth, 1.0)


def _follow_wet_days(scen: Array, p: Array, sample: Sample, tables: Tables, reading: Reading) -> None:
    """Give the result the observed share of dry days, changed as the model's is."""
    trained, past = (tables[name] for name in DRY_SHARES)
    observed, future = (sample.dry_share, trained) if reading.is_observed else (trained, sample.dry_share)
    keep_dry_share(scen, p, changed_share(observed, past, future), reading.spread_edge)


def adjust(
    apply: Apply, sim: Source, tables: Mapping[str, Array], limits: Limits, slide: bool, out: Mapping[str, Array],
    outcome: Outcome, records: Records | None,
) -> None:  # fmt: skip
    """Fill the own steps of `scen` and, where `out` has it, `sim_q` (cells, time).

    Results keep near the `records` where those are given.
    """
    index, reading = sim.index, sim.reading
    has_blanks = "status" in tables and unusable(tables["status"], reading.edge is not None).any()
    slide, follows = slide and index.slides, DRY_SHARES[0] in tables
    width = max(index.pool.shape[1], *(table[0, 0].size for table in tables.values()))
    for cells, groups in _batches(len(sim.block), index.table.size, width, slide):
        here = Tables(tables, limits, index, cells, groups, follows or "sim_q" in out)
        sample = sim.sample(cells, groups, slide)
        with np.errstate(all="ignore"):
            result = apply(sample, here)
            scen = result["scen"]
            if follows and "sim_q" in result:
                _follow_wet_days(scen, result["sim_q"], sample, here, reading)
        if reading.edge is not None:
            limit(scen, reading.spread_edge, here["ceiling"] if "ceiling" in here else np.full(len(scen), np.inf))
        if has_blanks:
            scen[unusable(here["status"], reading.edge is not None)] = np.nan
        found, rows = quantiles.extremes(scen), len(here.offset)
        if records and records.hold(scen, found[1], sample, here, cells, reading.edge or 0.0):
            found = quantiles.extremes(scen)
        widen(outcome.sim, cells.start, sample.extremes, rows)
        widen(outcome.scen, cells.start, found, rows)
        if "status" in result:
            counted = ~unusable(here["status"], reading.edge is not None) if has_blanks else slice(None)
            outcome.statuses += np.bincount(result["status"][counted], minlength=len(Status))
        steps = index.pool[groups, : index.own].ravel()
        for name in out.keys() & {"scen", "sim_q"}:
            scatter(result[name].reshape(-1, steps.size), steps, out[name][cells])
