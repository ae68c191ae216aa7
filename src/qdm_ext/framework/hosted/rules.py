"""Our shared rules, applied to whole arrays around xsdba's own work."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import xarray as xr

from qdm_ext.cf.pairing import Pair
from qdm_ext.cf.series import Series
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.blocks import Operand, Result
from qdm_ext.engine.cells import map_cells, operand
from qdm_ext.engine.groups import Groups, group_labels
from qdm_ext.framework.limits import Screening, ValidRange
from qdm_ext.framework.plans import EXTREMES, LIMITED, Table, extreme_tables
from qdm_ext.framework.plausibility import Plausibility
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.dry import MAX_TRACE_CHANGE
from qdm_ext.kernels.sampling.quantiles import extremes
from qdm_ext.notices import Findings

OURS = ("limited", "ceiling", *EXTREMES)
"""The tables that we keep beside xsdba's."""


@dataclass(frozen=True, eq=False)
class _SummaryBlock:
    groups: Array
    screening: Screening | None

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        ref, hist = inputs["ref"], inputs["hist"]
        for name, values in zip(EXTREMES, [*extremes(ref), *extremes(hist)], strict=True):
            outputs[name][:, 0] = values
        outputs["ceiling"][:] = np.nan
        for group in np.unique(self.groups):
            observed, modelled = (
                extremes(x.reshape(len(x), -1, self.groups.size)[..., self.groups == group].reshape(len(x), -1))[1]
                for x in (ref, hist)
            )
            outputs["ceiling"][:, group] = MAX_TRACE_CHANGE * observed + 0 * modelled
        outside, findings = self.screening(ref) if self.screening else (np.zeros(len(ref), bool), Counter())
        outputs["limited"][:, 0] = ~outside
        return findings


def summaries(ref: xr.DataArray, hist: xr.DataArray, core: list[str], prop: str, variable: Variable) -> xr.Dataset:
    """Give the tables `OURS`, from two series that have the same cells and dates."""
    axis = Series.of(ref, "ref", strict=False).axis
    labels, cells = group_labels(prop, axis), Pair(ref, xr.Dataset(), ("ref", "ref"), core)
    tables = extreme_tables(variable.units) | {"limited": LIMITED}
    tables["ceiling"] = Table("Upper limit of results whose ratio is not defined", variable.units)
    results = {
        name: Result((*cells.cell_dims, *table.dims(prop)), dict.fromkeys(table.dims(prop), labels.size), table.dtype)
        for name, table in tables.items()
    }
    operands = {
        name: operand(da, tuple(dim for dim in core[::-1] if dim in da.dims))
        for name, da in (("ref", ref), ("hist", hist))
    }
    block = _SummaryBlock(Groups(axis, prop, 1, 1, labels.size).label(axis), Screening.of(variable, "ref"))
    variables = map_cells("summaries", block, operands, results, cells)
    for name, table in tables.items():
        variables[name].attrs = table.cf_attrs
    return xr.Dataset(variables, {prop: labels})


@dataclass(frozen=True, eq=False)
class FinishBlock:
    """Fill the ratios that xsdba left undefined, apply the limits, and report what is implausible."""

    valid: ValidRange
    plausibility: Plausibility
    groups: Array | None
    """Each step's group, where undefined ratios are filled."""

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        """Fill `scen`."""
        scen, sim = outputs["scen"], inputs["sim"]
        scen[:] = inputs["scen"]
        if self.groups is not None and "ceiling" in inputs:
            cells, steps = np.nonzero(~np.isfinite(scen))  # As in our methods, a ratio to zero is 1.
            scen[cells, steps] = np.minimum(sim[cells, steps], inputs["ceiling"][cells, self.groups[steps]])
        limited = inputs["limited"][:, 0] > 0 if "limited" in inputs else np.ones(len(scen), bool)
        limits = self.valid.of_block(inputs, limited)
        limits.clip(scen)
        return self.plausibility(inputs, extremes(sim), extremes(scen), limits)


def finished(scen: xr.DataArray, time_dim: str, block: FinishBlock, operands: dict[str, Operand]) -> xr.DataArray:
    """Run the block over a result."""
    cells = Pair(scen, xr.Dataset(), ("scen", "scen"), [time_dim])
    results = {"scen": Result(tuple(map(str, scen.dims)), {time_dim: scen.sizes[time_dim]}, scen.dtype)}
    operands = {"scen": operand(scen, (time_dim,))} | operands
    return scen.copy(deep=False, data=map_cells("finish", block, operands, results, cells)["scen"].data)
