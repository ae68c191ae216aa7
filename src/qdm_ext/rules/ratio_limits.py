"""The guards on ratios, whose denominator may be nearly zero, or may rest on a few wet days."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qdm_ext.engine.context import MethodContext, Table
from qdm_ext.kernels.dry import ratio, trace_of
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag
from qdm_ext.kernels.quantiles import extremes
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import Status, Tables
from qdm_ext.rules.base import AdjustingCells, Rule, TrainingCells

MAX_TRACE_CHANGE = 2.0
# Up to so many of the model's own trace amounts, a change is at most so large.
_TRACES_IN_A_SMALL_AMOUNT = 8.0
_MAX_SMALL_CHANGE = 5.0
_HIGH_QUANTILE = 0.95
_ORDINARY_RECORD = 1.5  # The most that a record counts as, in third-largest values.
_FILLED = (
    "xsdba's method is not defined for {}, as where training saw no rain. They keep the model's value, up to twice the "
    "observed record of their group. Use a wider group, or ECDFm."
)
_LOST = "xsdba's method is not defined for {}, which give NaN. Use a wider group, or ECDFm."


@dataclass(frozen=True)
class RatioCap:
    """A ratio from a trace amount says nothing, and could turn a shower into a flood. It is at `most` so large.

    The ratio is a term of each method's equation, so the method asks for the form that suits it.
    """

    most: float = MAX_TRACE_CHANGE

    @classmethod
    def of(cls, context: MethodContext, takes_ratios: bool | None = None) -> "RatioCap":
        """Give the guard, with no cap where guards are off or the kind takes no ratios."""
        if takes_ratios is None:
            takes_ratios = context.multiply
        if context.guards and takes_ratios:
            return cls()
        return cls(np.inf)

    def __bool__(self) -> bool:
        return self.most < np.inf

    def on_factors(self, af: Array, first_q: Array, hist_q: Array, is_change: bool) -> Array:
        """Limit the ratios between quantiles (rows, nodes). Those that are a bias, and no change, may be large."""
        if not is_change and not (hist_q[:, 0] < 0).any():
            return af
        is_trace = np.abs(hist_q) < trace_of(first_q, hist_q)[:, None]
        if is_change:
            is_small = np.abs(hist_q) < _TRACES_IN_A_SMALL_AMOUNT * trace_of(hist_q)[:, None]
            af = np.minimum(af, np.select([is_trace, is_small], [self.most, _MAX_SMALL_CHANGE], np.inf))
            # Where the model has none in either period, as of snow, what was observed follows the mean.
            change_in_mean = np.minimum(ratio(first_q.mean(axis=1), hist_q.mean(axis=1)), 1.0)[:, None]
            af = np.where((hist_q == 0) & (first_q == 0), change_in_mean, af)
        return np.where(is_trace & (hist_q < 0), 1.0, af)  # Noise under zero is zero.

    def on_means(self, change: Array, future: Array, past: Array) -> Array:
        """Limit the ratios between means (n,)."""
        is_trace = np.abs(past) < trace_of(future[:, None], past[:, None])
        return np.where(is_trace, np.minimum(change, self.most), change)

    def on_change(self, scen: Array, observed: Array, is_trace: Array) -> Array:
        """Limit results that are the `observed` quantiles times a change of the model."""
        return np.where(is_trace, np.minimum(scen, self.most * observed), scen)

    def on_product(self, scen: Array, observed: Array, sim: Array) -> Array:
        """Limit results that are a bias times a change. Either may be a large ratio, but not both."""
        return np.where(observed >= 0, np.minimum(scen, self.most * (observed + sim)), scen)

    def past_the_ends(self, scen: Array, sim: Array, ref_q: Array, hist_q: Array) -> Array:
        """Limit results (rows, n) that carry the ratio of the first or last quantiles (rows, nodes) further out."""
        trace = trace_of(ref_q, hist_q)[:, None]
        first_node = slice(1)
        last_node = slice(-1, None)
        for node, is_past in ((first_node, sim < hist_q[:, first_node]), (last_node, sim > hist_q[:, last_node])):
            is_limited = is_past & (np.abs(hist_q[:, node]) < trace)
            if is_limited.any():
                least = np.minimum(sim, ref_q[:, first_node].clip(max=0))
                most = np.maximum(self.most * ref_q[:, node], sim)
                scen = np.where(is_limited, np.clip(scen, least, most), scen).astype(sim.dtype)
        return scen


@dataclass(frozen=True)
class Ceiling(Rule):
    """Where all of `hist` is trace or all of `ref` is dry, results are at most twice the largest `ref` of the group."""

    units: str | None
    reads: ClassVar[tuple[str, ...]] = ("ceiling",)

    @property
    def tables(self) -> dict[str, Table]:
        return {"ceiling": Table("Upper limit of results where training gives no ratio", self.units)}

    def learn(self, ref: Sample, hist: Sample, fitted: dict[str, Array]) -> None:
        wettest = ref.maximum
        has_no_ratio: Array | bool = True
        if hist.trace is not None:
            has_no_ratio = (hist.maximum < hist.trace) | (wettest <= 0)
        has_no_ratio = has_no_ratio | fitted.get("doubtful", False)
        fitted["ceiling"] = np.where(has_no_ratio, MAX_TRACE_CHANGE * wettest, np.inf)

    def correct(self, cells: AdjustingCells, sim: Sample, tables: Tables, result: dict[str, Array]) -> None:
        scen = result["scen"]
        ceiling = tables["ceiling"][:, None]
        if np.isfinite(ceiling).any():
            limited = np.where(scen > ceiling, ceiling.astype(scen.dtype), scen)
            result["scen"] = tables.mark(Flag.CEILING, scen, limited)


@dataclass(frozen=True)
class Undefined(Ceiling):
    """xsdba gives NaN for a ratio of zeros. As in our methods it is 1, under the ceiling, and the user is told."""

    fills: bool
    reads = ()
    may_read = ("ceiling", "status")

    @property
    def tables(self) -> dict[str, Table]:
        return super().tables if self.fills else {}

    def correct(self, cells: AdjustingCells, sim: Sample, tables: Tables, result: dict[str, Array]) -> None:
        scen = result["scen"]
        is_undefined = ~np.isfinite(scen) & np.isfinite(sim.values)
        if self.fills and "ceiling" in tables:
            model_value = np.minimum(sim.values, tables["ceiling"][:, None])
            filled = np.where(is_undefined, model_value, scen).astype(scen.dtype)
            result["scen"] = tables.mark(Flag.UNDEFINED_RATIO, scen, filled)
            cells.findings[_FILLED, "values"] += int((is_undefined & (filled > 0)).sum())  # Zero is right at any ratio.
            return

        is_trained = np.isfinite(scen).any(axis=1)
        if "status" in tables:
            is_trained = tables["status"] == Status.TRAINED
        scen[is_undefined] = np.nan
        cells.findings[_LOST, "values"] += int(is_undefined[is_trained].sum())


@dataclass(frozen=True, eq=False)
class RecordLimit(Rule):
    """The last factor serves the model's whole tail, which may be far longer than the observed one.

    So a result is at most the observed record times 1 + value / the model's record, and past the model's record it
    grows in proportion. The limit rises with the value, so that nothing piles up on it.

    One storm in `hist` must not cap the future. So the model's record counts only as far over its third-largest value
    as is ordinary, or as the record of `sim` too stands over its own.
    """

    units: str | None
    nodes: Array | None = None
    """Those of the table `hist_q`."""
    reads = ("highest_ref", "highest_hist")
    may_read = ("hist_q", "third_highest_hist")

    @property
    def tables(self) -> dict[str, Table]:
        return {"third_highest_hist": Table("The third-highest value of hist", self.units, by_group=False)}

    def after_training(self, cells: TrainingCells) -> None:
        third = cells.surveys["hist"].highest[2] * np.float64(cells.samplers["hist"].reading.scale)
        cells.tables["third_highest_hist"][:, 0] = np.where(third > 0, third, np.nan)

    def before_adjusting(self, cells: AdjustingCells) -> None:
        record = cells.inputs["highest_hist"][:, 0].astype(np.float64)
        third = cells.inputs.get("third_highest_hist", record[:, None])[:, 0]
        outstanding = np.flatnonzero(record > _ORDINARY_RECORD * third)
        if outstanding.size:
            sim_record, _, sim_third = cells.survey.highest[:, outstanding].astype(np.float64)
            in_sim = np.divide(sim_record, sim_third, out=np.full(outstanding.size, np.inf), where=sim_third > 0)
            most = third[outstanding] * np.maximum(in_sim, _ORDINARY_RECORD)
            record[outstanding] = np.minimum(record[outstanding], most)
        cells.notes["model_record"] = record

    def correct(self, cells: AdjustingCells, sim: Sample, tables: Tables, result: dict[str, Array]) -> None:
        scen = result["scen"]
        observed_record = tables.by_row(cells.inputs["highest_ref"][:, 0])
        model_record = tables.by_row(cells.notes["model_record"])
        rows_over = np.flatnonzero((extremes(scen)[1] > observed_record) & (observed_record > 0))
        if not rows_over.size:
            return
        # Only the values over the observed record can be limited.
        rows, columns = np.nonzero(scen[rows_over] > observed_record[rows_over, None])
        rows = rows_over[rows]

        def limit(growth: Array | float) -> Array:
            share = sim.values[rows, columns] / (growth * model_record[rows])
            return np.asarray(growth * observed_record[rows] * np.fmax(np.fmax(1 + share, 2 * share), 1.0))

        if (scen[rows, columns] > limit(1.0)).any():  # Only then is the growth worth a sort.
            growth = self._growth(sim, tables, cells.sampler.reading.edge)
            limited = scen.copy()
            limited[rows, columns] = np.minimum(scen[rows, columns], limit(growth[rows]))
            result["scen"] = tables.mark(Flag.RECORD_LIMIT, scen, limited)

    def _growth(self, sim: Sample, tables: Tables, edge: float | None) -> Array:
        """Give the factor (rows,), of at least 1, by which both records grow, as the model's high values have."""
        if self.nodes is None or "hist_q" not in tables or not edge:  # Else a high value may itself be a trace.
            return np.ones(len(sim.values))
        node = int(np.abs(self.nodes - _HIGH_QUANTILE).argmin())
        past = tables["hist_q"][:, node]
        growth = ratio(sim.quantiles(self.nodes[node : node + 1])[:, 0], past)
        return np.where((past > edge) & (growth > 1.001), growth, 1.0)
