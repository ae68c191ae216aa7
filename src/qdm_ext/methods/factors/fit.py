"""The table `af` of differences or ratios between quantiles, which ECDFm and quantile delta change both learn."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.engine.context import MethodContext, Table, factor_tables
from qdm_ext.kernels.dry import ratio
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Sample
from qdm_ext.methods.factors import kernels
from qdm_ext.methods.factors.kernels import CUTS, REACH, Factors, difference
from qdm_ext.pipeline.plans import Training
from qdm_ext.rules.ratio_limits import RatioCap

_BIN_WIDTHS = 2 ** (-np.arange(6) / 2)


@dataclass(frozen=True, eq=False)
class FactorFit:
    """Learns the factors that take `hist` to the first series, and keeps what each guard took off them."""

    nodes: Array
    context: MethodContext
    largest: float
    is_change: bool
    """Whether they are the model's change, and not its bias."""

    @property
    def _guards_rain(self) -> bool:
        return bool(self.context.guards and self.context.dry and self.context.multiply)

    @property
    def plan(self) -> Training:
        """The plan of training."""
        tables, finer = factor_tables(self.context), self._guards_rain and not self.is_change
        cuts = bool(RatioCap.of(self.context)) and not self.context.dry, self._guards_rain and self.is_change
        tables |= cut_tables(*cuts, self.largest < np.inf, by_quantile=True)
        if finer:
            tables["tail_af"] = Table(
                "Finer factors for the last node, where that is dry or nearly so", "1", along="tail"
            )
            tables["tail_hist_q"] = Table("The model's quantiles at those", self.context.variable.units, along="tail")
        return Training(
            self, tables, self.nodes, axes={"tail": np.arange(kernels.top_nodes(self.nodes).size)} if finer else {}
        )

    def __call__(self, first: Sample, hist: Sample) -> dict[str, Array]:
        """Give the tables (rows, nodes)."""
        nodes = np.concatenate([self.nodes, kernels.top_nodes(self.nodes)]) if self._guards_rain else self.nodes
        (first_q, first_top), (hist_q, hist_top) = (
            np.hsplit(s.quantiles(nodes), [self.nodes.size]) for s in (first, hist)
        )
        af = plain = difference(first_q, hist_q, self.context.multiply)
        tables = {"hist_q": hist_q}
        if self._guards_rain and hist.trace is not None:
            # A last node that is dry or nearly so is wet or dry by chance, and cannot stand for its bin.
            arid = kernels.is_arid(first_top, hist_top, hist.trace)
            if self.is_change:  # It takes the change in all of the bin but the record, which must not rule the others.
                totals = [(top[arid, 2:8] * _BIN_WIDTHS).sum(axis=1) for top in (first_top, hist_top)]
                af = plain.copy()
                af[arid, -1] = ratio(*totals)
                tables["cut_by_arid_tail"] = plain - af
            else:
                finer = np.minimum(ratio(first_top, hist_top), self.largest), hist_top
                tables["tail_af"], tables["tail_hist_q"] = np.where(arid[:, None], finer, np.nan)
        elif (cap := RatioCap.of(self.context)) and not self.context.dry:
            af = cap.on_factors(plain, first_q, hist_q, self.is_change)
            tables["cut_by_ratio_cap"] = plain - af
        return tables | at_most(af, self.largest)


def cut_tables(*kept: bool, by_quantile: bool = False) -> dict[str, Table]:
    """Describe those of `CUTS` that are `kept`."""
    names = [name for name, is_kept in zip(CUTS, kept, strict=True) if is_kept]
    return {name: Table(f"What {CUTS[name].name.lower()} took off the factors", "1", by_quantile) for name in names}


def at_most(af: Array, largest: float) -> dict[str, Array]:
    """Apply `max_factor`."""
    if largest == np.inf:
        return {"af": af}
    return {"af": np.minimum(af, largest), "cut_by_max_factor": np.maximum(af - largest, 0)}


def cuts_of(ds: xr.Dataset) -> tuple[str, ...]:
    """Name the tables of cuts that are worth reading."""
    return tuple(name for name in CUTS if name in ds and (ds[name].chunks or (np.abs(ds[name].values) > 0).any()))


def factors_of(nodes: Array, context: MethodContext, interp: str, extrapolation: str, most: float = np.inf) -> Factors:
    """Check the options of `adjust`, and give what applies the table."""
    extrapolate = options.one_of("extrapolation", extrapolation, ("constant", "nan")) == "constant"
    interp = options.one_of("interp", interp, REACH)
    return Factors(nodes, context.kind, interp, extrapolate, (context.scale, context.offset), most)
