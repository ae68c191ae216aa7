"""How far the rank correlations between variables are from the observed ones."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.engine.variables import handed, in_one_frame, several
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.reordering.ranking import Ranks
from qdm_ext.kernels.reordering.rotations import correlations
from qdm_ext.methods.reordering.months import MonthRows, batches

_LEAST_DAYS = 10


def _spearman(blocks: list[Array], months: MonthRows) -> Array:
    """Give the correlations (cells x 12, pairs) of each month, on the days that have all variables."""
    rows = [months.rows(block) for block in blocks]
    is_whole = np.all([np.isfinite(own) for own in rows], axis=0)
    ranks = [Ranks.of(np.where(is_whole, own, np.nan)) for own in rows]
    centred = np.empty((len(rows), *is_whole.shape))
    for own, out in zip(ranks, centred, strict=True):
        np.put_along_axis(out, own.days, np.where(own.doubled < 0, 0, own.doubled - (own.count[:, None] - 1)), axis=1)
    known = centred.any(axis=2).T & (ranks[0].count >= _LEAST_DAYS)[:, None]
    first, second = np.triu_indices(len(blocks), 1)
    return np.where(known[:, first] & known[:, second], correlations(centred)[:, first, second], np.nan)


@dataclass(frozen=True, eq=False)
class _CorrelationErrors:
    ref: MonthRows
    scen: MonthRows

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        ref, scen, out = handed(inputs, "ref"), handed(inputs, "scen"), outputs["error"]
        for cells in batches(len(out), len(ref) * ref[0].shape[1]):
            observed, modelled = (
                _spearman([own[cells] for own in side], m) for side, m in ((ref, self.ref), (scen, self.scen))
            )
            error = np.abs(modelled - observed).reshape(-1, 12, out.shape[1])
            with np.errstate(invalid="ignore"):
                out[cells] = np.nansum(error, axis=1) / np.isfinite(error).sum(axis=1)


def correlation_errors(variables: Mapping[Any, tuple[Series, Series]]) -> xr.DataArray:
    """Give the absolute error in Spearman's correlation for each cell and `pair` of variables, averaged over months."""
    (ref, observed), (scen, modelled) = map(in_one_frame, zip(*variables.values(), strict=True))
    cells = pair(observed, modelled, ("ref", "scen"), {ref.time_dim, scen.time_dim}, whole="neither")
    operands = several("ref", (operand(da, ref.core()) for da in cells.obs.values()))
    operands |= several("scen", (model_operand(da, scen.core(), cells) for da in cells.model.values()))
    pairs = [f"{first} and {second}" for first, second in itertools.combinations(variables, 2)]
    results = {"error": Result((*cells.cell_dims, "pair"), {"pair": len(pairs)}, np.float64)}
    task = _CorrelationErrors(MonthRows.whole(ref.axis), MonthRows.whole(scen.axis))
    found = map_cells("correlations", task, operands, results, cells)["error"]
    return xr.DataArray(found, cells.coords("neither").coords).assign_coords(pair=pairs)
