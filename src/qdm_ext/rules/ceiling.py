"""The guards for groups in which training saw too little rain to give a ratio."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.samples import Sample
from qdm_ext.kernels.sweep import Status, Tables
from qdm_ext.kernels.tally import Flag
from qdm_ext.rules.base import AdjustingCells, Rule
from qdm_ext.rules.ratio_cap import MAX_TRACE_CHANGE
from qdm_ext.rules.tables import Table

_FILLED = (
    "xsdba's method is not defined for {}, as where training saw no rain. They keep the model's value, up to twice the "
    "observed record of their group. Use a wider group, or ECDFm."
)
_LOST = "xsdba's method is not defined for {}, which are NaN. Use a wider group, or ECDFm."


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
        doubtful = True if hist.trace is None else (hist.maximum < hist.trace) | (wettest <= 0)
        fitted["ceiling"] = np.where(doubtful | fitted.get("doubtful", False), MAX_TRACE_CHANGE * wettest, np.inf)

    def correct(self, cells: AdjustingCells, sim: Sample, tables: Tables, result: dict[str, Array]) -> None:
        scen, ceiling = result["scen"], tables["ceiling"][:, None]
        if np.isfinite(ceiling).any():
            result["scen"] = tables.mark(Flag.CEILING, scen, np.where(scen > ceiling, ceiling.astype(scen.dtype), scen))


@dataclass(frozen=True)
class Undefined(Ceiling):
    """xsdba gives NaN for a ratio of zeros. As in our methods it is 1, under the ceiling, and the user is told."""

    fills: bool
    reads, may_read = (), ("ceiling", "status")

    @property
    def tables(self) -> dict[str, Table]:
        return super().tables if self.fills else {}

    def correct(self, cells: AdjustingCells, sim: Sample, tables: Tables, result: dict[str, Array]) -> None:
        scen, values = result["scen"], sim.values
        trained = tables["status"] == Status.TRAINED if "status" in tables else np.isfinite(scen).any(axis=1)
        undefined = ~np.isfinite(scen) & np.isfinite(values)
        if self.fills and "ceiling" in tables:
            filled = np.where(undefined, np.minimum(values, tables["ceiling"][:, None]), scen).astype(scen.dtype)
            result["scen"] = tables.mark(Flag.UNDEFINED_RATIO, scen, filled)
            cells.findings[_FILLED, "values"] += int((undefined & (filled > 0)).sum())  # Zero is right at any ratio.
        else:
            scen[undefined] = np.nan
            cells.findings[_LOST, "values"] += int(undefined[trained].sum())
