"""The rules for precipitation: what counts as a trace amount, and which days of a result are dry."""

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

_SHARE_OF_TYPICAL_AMOUNT = 0.1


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
        dry = self.context.dry or DryDays(0.0, 0.0)
        typical = weighted_mean(*cells.means(self.role, by_value=True))
        local_trace = np.maximum(_SHARE_OF_TYPICAL_AMOUNT * typical, dry.threshold)
        local_trace = np.where(typical > dry.threshold, local_trace, np.inf)
        cells.trace = np.minimum(local_trace, dry.trace)
        cells.tables["trace"][:, 0] = cells.trace

    def before_adjusting(self, cells: AdjustingCells) -> None:
        cells.trace = cells.inputs["trace"][:, 0]


@dataclass(frozen=True, eq=False)
class WetShare(Rule):
    """A ratio between stand-in values can lift any dry day over the threshold, so the share of wet days is set apart.

    It is the observed share with the model's change, and the days of lowest rank are the dry ones. That change is
    taken at the amount which gives the model the observed share, so that a change in its drizzle removes no real rain.
    """

    context: MethodContext
    nodes: Array | None = None
    """Those of the trained quantiles."""
    reads = ("dry_in_ref", "dry_in_hist")
    may_read = ("dry_level", "hist_q", "cut_by_max_factor")

    @property
    def tables(self) -> dict[str, Table]:
        return {
            "dry_in_ref": Table("Share of dry days in ref", "1"),
            "dry_in_hist": Table("Share of dry days in hist", "1"),
        }

    def learn(self, ref: Sample, hist: Sample, fitted: dict[str, Array]) -> None:
        fitted["dry_in_ref"] = ref.dry_share
        fitted["dry_in_hist"] = hist.dry_share

    def before_adjusting(self, cells: AdjustingCells) -> None:
        cells.outcome.wants_ranks = True

    def dry_share(self, series: Sample, tables: Tables, edge: float) -> Array:
        """Give the share (rows,) of dry days that the result must have."""
        raise NotImplementedError

    def correct(self, cells: AdjustingCells, sim: Sample, tables: Tables, result: dict[str, Array]) -> None:
        if "sim_q" not in result:
            return
        edge = cells.sampler.reading.spread_edge
        with_share = with_dry_share(result["scen"], result["sim_q"], self.dry_share(sim, tables, edge), edge)
        result["scen"] = tables.mark(Flag.WET_SHARE, result["scen"], with_share)


class CorrectedWetShare(WetShare):
    """For a method that corrects the model, whose future share is read off `sim`."""

    @property
    def tables(self) -> dict[str, Table]:
        dry_level = Table("Amount under which a day of the model is dry", self.context.variable.units)
        return super().tables | {"dry_level": dry_level}

    def learn(self, ref: Sample, hist: Sample, fitted: dict[str, Array]) -> None:
        super().learn(ref, hist, fitted)
        # A model that already has too many dry days keeps the usual threshold.
        observed_share = np.where(fitted["dry_in_ref"] > fitted["dry_in_hist"], fitted["dry_in_ref"], 0.0)
        fitted["dry_level"], fitted["dry_in_hist"] = hist.level_at(observed_share)

    def dry_share(self, series: Sample, tables: Tables, edge: float) -> Array:
        future = series.share_under(tables["dry_level"]) if "dry_level" in tables else series.dry_share
        return changed_share(tables["dry_in_ref"], tables["dry_in_hist"], future)


class ProjectedWetShare(WetShare):
    """For delta change, which reads the model's past and future shares off its trained quantiles."""

    def dry_share(self, series: Sample, tables: Tables, edge: float) -> Array:
        observed = series.dry_share
        # Delta change trains with the future in the place of `ref`.
        model_shares = np.array([tables["dry_in_hist"], tables["dry_in_ref"]], np.float64)
        if self.nodes is not None and "hist_q" in tables and "af" in tables:
            past_q = tables["hist_q"].astype(np.float64)
            af = tables["af"]
            if "cut_by_max_factor" in tables:
                af = af + tables["cut_by_max_factor"]
            future_q = past_q * af if self.context.multiply else past_q + af
            model_shares = shares_at(observed, past_q, future_q, self.nodes, model_shares, edge / self.context.scale)
        return changed_share(observed, *model_shares)


class ExactZeros(Rule):
    """Dry days are exact zeros, and no result is negative."""

    def correct(self, cells: AdjustingCells, sim: Sample, tables: Tables, result: dict[str, Array]) -> None:
        zero_under(result["scen"], cells.sampler.reading.spread_edge)


@dataclass(frozen=True)
class MembersDryDays(Rule):
    """Pooled members have decided their dry days apart: "least_wet" is 0 on those, and else the least wet amount."""

    is_guard: bool

    def after_adjusting(self, cells: AdjustingCells) -> None:
        scen = cells.scen
        least_wet = cells.inputs["least_wet"]
        is_dry = least_wet == 0
        if self.is_guard:
            cells.outcome.tally.mark_where(Flag.WET_SHARE, np.where(is_dry, scen > 0, scen < least_wet))
        zero_or_nan = 0 * scen
        scen[:] = np.where(is_dry, zero_or_nan, np.fmax(scen, least_wet) + zero_or_nan)
