"""The guard that keeps ratios from taking a value far past the observed record."""

from dataclasses import dataclass

import numpy as np

from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.dry import ratio
from qdm_ext.kernels.sampling.quantiles import extremes
from qdm_ext.kernels.sampling.samples import Sample
from qdm_ext.kernels.sweep import Tables
from qdm_ext.kernels.tally import Flag
from qdm_ext.rules.base import AdjustingCells, Rule, TrainingCells
from qdm_ext.rules.tables import Table

_HIGH = 0.95
_STANDS_OUT = 1.5  # The most that a record counts as, in third-largest values.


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
    reads, may_read = ("highest_ref", "highest_hist"), ("hist_q", "third_highest_hist")

    @property
    def tables(self) -> dict[str, Table]:
        return {"third_highest_hist": Table("The third-highest value of hist", self.units, by_group=False)}

    def after_training(self, cells: TrainingCells) -> None:
        third = cells.surveys["hist"].highest[2] * np.float64(cells.samplers["hist"].reading.scale)
        cells.tables["third_highest_hist"][:, 0] = np.where(third > 0, third, np.nan)

    def before_adjusting(self, cells: AdjustingCells) -> None:
        record = cells.inputs["highest_hist"][:, 0].astype(np.float64)
        third = cells.inputs.get("third_highest_hist", record[:, None])[:, 0]
        if (rows := np.flatnonzero(record > _STANDS_OUT * third)).size:
            top = cells.survey.highest[:, rows].astype(np.float64)
            standing = np.divide(top[0], top[2], out=np.full(rows.size, np.inf), where=top[2] > 0)
            record[rows] = np.minimum(record[rows], third[rows] * np.maximum(standing, _STANDS_OUT))
        cells.notes["model_record"] = record

    def correct(self, cells: AdjustingCells, sim: Sample, tables: Tables, result: dict[str, Array]) -> None:
        scen = result["scen"]
        observed, modelled = (
            tables.by_row(cells.inputs["highest_ref"][:, 0]),
            tables.by_row(cells.notes["model_record"]),
        )
        rows = np.flatnonzero((extremes(scen)[1] > observed) & (observed > 0))
        if not rows.size:
            return
        r, j = np.nonzero(scen[rows] > observed[rows, None])
        r = rows[r]

        def most(growth: Array | float) -> Array:
            share = sim.values[r, j] / (growth * modelled[r])
            return np.asarray(growth * observed[r] * np.fmax(np.fmax(1 + share, 2 * share), 1.0))

        if (scen[r, j] > most(1.0)).any():  # Only then is the growth worth a sort.
            held = scen.copy()
            held[r, j] = np.minimum(scen[r, j], most(self._growth(sim, tables, cells.sampler.reading.edge)[r]))
            result["scen"] = tables.mark(Flag.RECORD_LIMIT, scen, held)

    def _growth(self, sim: Sample, tables: Tables, edge: float | None) -> Array:
        """Give the factor (rows,), of at least 1, by which both records grow, as the model's high values have."""
        if self.nodes is None or "hist_q" not in tables or not edge:  # Else a high value may itself be a trace.
            return np.ones(len(sim.values))
        k = int(np.abs(self.nodes - _HIGH).argmin())
        past = tables["hist_q"][:, k]
        growth = ratio(sim.quantiles(self.nodes[k : k + 1])[:, 0], past)
        return np.where((past > edge) & (growth > 1.001), growth, 1.0)
