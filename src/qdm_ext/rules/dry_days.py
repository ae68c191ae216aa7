"""Which days of a result are dry.

What counts as a trace amount.
"""

from dataclasses import dataclass

import numpy as np

from qdm_ext.engine.context import MethodContext, Table
from qdm_ext.kernels.dry import DryDays, changed_share, shares_at, with_dry_share, zero_under
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag
from qdm_ext.kernels.means import weighted_mean
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import Tables
from qdm_ext.rules.base import AdjustingCells, Rule, TrainingCells

_SHARE = 0.1


@dataclass(frozen=True)
class TraceAmount(Rule):
    """What is a trace in the tropics is ordinary snowfall at the pole.

    So it is at most a tenth of the cell's typical amount, which is its mean weighted by the values.
    """

    context: MethodContext
    role: str
    """The series that has the present climate."""
    reads = ("trace",)

    @property
    def tables(self) -> dict[str, Table]:
        return {"trace": Table("Amount under which a ratio is held", self.context.variable.units, by_group=False)}

    def before_training(self, cells: TrainingCells) -> None:
        size = weighted_mean(*cells.means(self.role, by_value=True))
        dry = self.context.dry or DryDays(0.0, 0.0)
        own = np.where(size > dry.threshold, np.maximum(_SHARE * size, dry.threshold), np.inf)
        cells.trace = cells.tables["trace"][:, 0] = np.minimum(own, dry.trace)

    def before_adjusting(self, cells: AdjustingCells) -> None:
        cells.trace = cells.inputs["trace"][:, 0]


@dataclass(frozen=True, eq=False)
class WetShare(Rule):
    """A ratio between stand-in values can lift any dry day over the threshold, so the share of wet days is set apart.

    It is the observed share with the model's change, and the days of lowest rank are the dry ones. That change is
    taken at the amount which gives the model the observed share, so that a change in its drizzle removes no real rain.
    """

    context: MethodContext
    corrects: bool
    nodes: Array | None = None
    """Those of the tables, from which a delta change reads the model's shares."""
    reads, may_read = ("dry_in_ref", "dry_in_hist"), ("dry_level", "hist_q", "cut_by_max_factor")

    @property
    def tables(self) -> dict[str, Table]:
        tables = {name: Table(f"Share of dry days in {name.rpartition('_')[2]}", "1") for name in self.reads}
        level = Table("Amount under which a day of the model is dry", self.context.variable.units)
        return tables | ({"dry_level": level} if self.corrects else {})

    def learn(self, ref: Sample, hist: Sample, fitted: dict[str, Array]) -> None:
        fitted |= {"dry_in_ref": ref.dry_share, "dry_in_hist": hist.dry_share}
        if self.corrects:
            drier = np.where(fitted["dry_in_ref"] > fitted["dry_in_hist"], fitted["dry_in_ref"], 0.0)
            fitted["dry_level"], fitted["dry_in_hist"] = hist.level_at(drier)

    def before_adjusting(self, cells: AdjustingCells) -> None:
        cells.outcome.wants_ranks = True

    def _of_change(self, observed: Array, tables: Tables, edge: float) -> Array:
        """Give the model's past and future shares (2, rows) of a delta change."""
        shares = np.array([tables["dry_in_hist"], tables["dry_in_ref"]], np.float64)
        if self.nodes is None or "hist_q" not in tables or "af" not in tables:
            return shares
        past, af = tables["hist_q"].astype(np.float64), tables["af"]
        af = af + tables["cut_by_max_factor"] if "cut_by_max_factor" in tables else af
        future = past * af if self.context.multiply else past + af
        return shares_at(observed, past, future, self.nodes, shares, edge / self.context.scale)

    def correct(self, cells: AdjustingCells, sim: Sample, tables: Tables, result: dict[str, Array]) -> None:
        if "sim_q" not in result:
            return
        edge = cells.sampler.reading.spread_edge
        if self.corrects:
            future = sim.share_under(tables["dry_level"]) if "dry_level" in tables else sim.dry_share
            share = changed_share(tables["dry_in_ref"], tables["dry_in_hist"], future)
        else:
            observed = sim.dry_share
            share = changed_share(observed, *self._of_change(observed, tables, edge))
        shared = with_dry_share(result["scen"], result["sim_q"], share, edge)
        result["scen"] = tables.mark(Flag.WET_SHARE, result["scen"], shared)


class ExactZeros(Rule):
    """Dry days are exact zeros, and no result is negative."""

    def correct(self, cells: AdjustingCells, sim: Sample, tables: Tables, result: dict[str, Array]) -> None:
        zero_under(result["scen"], cells.sampler.reading.spread_edge)


@dataclass(frozen=True)
class MembersDryDays(Rule):
    """Pooled members have decided their dry days apart: "least_wet" is 0 on those, and else the least wet amount."""

    is_guard: bool

    def after_adjusting(self, cells: AdjustingCells) -> None:
        scen, least = cells.scen, cells.inputs["least_wet"]
        if self.is_guard:
            cells.outcome.tally.mark_where(Flag.WET_SHARE, np.where(least == 0, scen > 0, scen < least))
        scen[:] = np.where(least == 0, 0 * scen, np.fmax(scen, least) + 0 * scen)
