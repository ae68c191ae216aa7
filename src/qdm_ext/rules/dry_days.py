"""Which days of a result are dry."""

from dataclasses import dataclass

import numpy as np

from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.dry import changed_share, with_dry_share, zero_under
from qdm_ext.kernels.sampling.samples import Sample
from qdm_ext.kernels.sweep import Tables
from qdm_ext.kernels.tally import Flag
from qdm_ext.rules.base import AdjustingCells, Rule
from qdm_ext.rules.tables import Table


class WetShare(Rule):
    """A ratio between stand-in values can lift any dry day over the threshold, so the share of wet days is set apart.

    It is the observed share with the model's change in the odds, and the days of lowest rank are the dry ones.
    """

    reads = ("dry_in_ref", "dry_in_hist")

    @property
    def tables(self) -> dict[str, Table]:
        return {name: Table(f"Share of dry days in {name.rpartition('_')[2]}", "1") for name in self.reads}

    def learn(self, ref: Sample, hist: Sample, fitted: dict[str, Array]) -> None:
        fitted |= {"dry_in_ref": ref.dry_share, "dry_in_hist": hist.dry_share}

    def before_adjusting(self, cells: AdjustingCells) -> None:
        cells.outcome.wants_ranks = True

    def correct(self, cells: AdjustingCells, sim: Sample, tables: Tables, result: dict[str, Array]) -> None:
        if "sim_q" not in result:
            return
        reading, (trained, past) = cells.sampler.reading, (tables[name] for name in self.reads)
        observed, future = (sim.dry_share, trained) if reading.is_observed else (trained, sim.dry_share)
        shared = with_dry_share(
            result["scen"], result["sim_q"], changed_share(observed, past, future), reading.spread_edge
        )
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
