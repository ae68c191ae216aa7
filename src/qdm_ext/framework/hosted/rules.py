"""Our shared rules, applied to whole arrays around xsdba's own work."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from qdm_ext.cf.pairing import Pair
from qdm_ext.engine.blocks import Operand, Result
from qdm_ext.engine.cells import map_cells, operand
from qdm_ext.framework.limits import Screening, ValidRange
from qdm_ext.framework.plans import LIMITED
from qdm_ext.kernels.jit import Array
from qdm_ext.notices import Findings


@dataclass(frozen=True)
class _ScreenBlock:
    screening: Screening

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        outside, findings = self.screening(inputs["ref"])
        outputs["limited"][:, 0] = ~outside
        return findings


def screened(ref: xr.DataArray, core: list[str], screening: Screening) -> xr.Variable:
    """Tell in which cells the observations keep to the limits of their variable."""
    cells = Pair(ref, xr.Dataset(), ("ref", "ref"), core)
    operands = {"ref": operand(ref, tuple(dim for dim in core if dim in ref.dims))}
    results = {"limited": Result(cells.cell_dims, {}, LIMITED.dtype)}
    limited = map_cells("screen", _ScreenBlock(screening), operands, results, cells)["limited"]
    limited.attrs = LIMITED.cf_attrs
    return limited


@dataclass(frozen=True)
class _ClipBlock:
    valid: ValidRange

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        scen = outputs["scen"]
        scen[:] = inputs["scen"]
        limited = inputs["limited"][:, 0] > 0 if "limited" in inputs else np.ones(len(scen), bool)
        self.valid.of_block(inputs, limited).clip(scen)


def clipped(scen: xr.DataArray, time_dim: str, valid: ValidRange, operands: dict[str, Operand]) -> xr.DataArray:
    """Hold a result within its limits. `operands` has those that are arrays, and `limited` if training gave it."""
    if not valid.has_any:
        return scen
    cells = Pair(scen, xr.Dataset(), ("scen", "scen"), [time_dim])
    results = {"scen": Result(tuple(map(str, scen.dims)), {time_dim: scen.sizes[time_dim]}, scen.dtype)}
    operands = {"scen": operand(scen, (time_dim,))} | operands
    return scen.copy(deep=False, data=map_cells("clip", _ClipBlock(valid), operands, results, cells)["scen"].data)
