"""Apply the adjustment factors `af` to a sample, and flag the values that a guard has changed."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from qdm_ext import options
from qdm_ext.engine.context import MethodContext
from qdm_ext.kernels.dry import trace_of
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag, bounded
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import Tables
from qdm_ext.methods.factors import guards, kernels

NEIGHBOURS = {"nearest": 0, "linear": 1, "cubic": 2}
"""How many groups on each side each `interp` reads."""


@dataclass(frozen=True, kw_only=True)
class QuantileFactors:
    """Adjust each value of a sample by the factor at its probability in that sample."""

    nodes: Array
    kind: str
    interp: str
    extrapolate: bool = True
    """Whether probabilities outside the nodes take the outermost factor. Otherwise they give NaN."""
    scale: float = 1.0
    offset: float = 0.0
    """With `scale`, it converts the tables to the units of the sample."""
    max_change: float = np.inf
    """The largest ratio by which the model may change from a node of `hist_q` that is a trace amount."""

    _hist_table: ClassVar[str] = "hist_q"
    """The table of the model's values at which the factors were trained."""

    @classmethod
    def from_options(
        cls,
        nodes: Array,
        context: MethodContext,
        *,
        interp: str,
        extrapolation: str = "constant",
        max_change: float = np.inf,
    ) -> Self:
        """Check the options of `adjust`, and build the object from them."""
        extrapolation = options.one_of("extrapolation", extrapolation, ("constant", "nan"))
        return cls(
            nodes=nodes,
            kind=context.kind,
            interp=options.one_of("interp", interp, NEIGHBOURS),
            extrapolate=extrapolation == "constant",
            scale=context.scale,
            offset=context.offset,
            max_change=max_change,
        )

    @property
    def table_names(self) -> tuple[str, ...]:
        """The tables that it needs."""
        if self.kind == "bounded" or self.max_change < np.inf:
            return ("af", self._hist_table)
        return ("af",)

    def __call__(self, sample: Sample, tables: Tables) -> dict[str, Array]:
        """Give the adjusted values `scen` and their probabilities `sim_q`, both (rows, n)."""
        values, p = self._values_and_probabilities(sample)
        af = self._read(tables, "af")
        if self.kind != "*" and self.scale != 1:
            af = af * np.float64(self.scale)

        if self.kind == "bounded":
            scen = self._apply_bounded(values, p, af, tables)
        elif self.max_change < np.inf:
            scen = self._apply_capped(values, p, af, tables, sample.trace)
        else:
            scen = self._apply(values, p, af, tables.offset)

        for guard, name in guards.CUT_NAMES.items():
            if name in tables:
                self._flag_cut(guard, scen, values, p, tables)
        if not self.extrapolate:
            scen[(p < self.nodes[0]) | (p > self.nodes[-1])] = np.nan
        return {"scen": scen, "sim_q": p}

    def _values_and_probabilities(self, sample: Sample) -> tuple[Array, Array]:
        return sample.ranked()

    def _read(self, tables: Tables, name: str) -> Array:
        """Read a table (rows, groups, nodes) for each row's group and the neighbours that `interp` needs."""
        neighbours = NEIGHBOURS[self.interp]
        if neighbours and not tables.offset.any():  # Every step lies at the middle of its group.
            neighbours = 0
        return tables.around(name, neighbours)

    @cached_property
    def _node_search(self) -> tuple[Array, Array]:
        return kernels.node_search(self.nodes, nearest=self.interp == "nearest")

    def _apply(
        self,
        values: Array,
        p: Array,
        af: Array,
        group_offset: Array,
        *,
        cap: Array | None = None,
        uncapped: Array | None = None,
    ) -> Array:
        """Run the kernel for `interp`. With a `cap`, also fill `uncapped` with the result without it."""
        multiply = self.kind == "*"
        upper, guess = self._node_search
        if self.interp == "nearest":
            return kernels.apply_nearest(values, p, af, cap, uncapped, multiply, upper, guess)
        if self.interp == "linear":
            return kernels.apply_linear(values, p, af, cap, uncapped, multiply, upper, guess, self.nodes, group_offset)
        if uncapped is not None:
            uncapped[:] = self._apply(values, p, af, group_offset)
        return kernels.apply_cubic(values, p, af, cap, multiply, upper, guess, self.nodes, group_offset)

    def _apply_bounded(self, values: Array, p: Array, af: Array, tables: Tables) -> Array:
        """Apply each factor as a share of the room between the model's quantile and the variable's limit."""
        hist_q = self._read(tables, self._hist_table) * np.float64(self.scale) + self.offset
        # Adding a table to zeros interpolates it at each value's probability and date.
        start = self._apply(np.zeros(values.shape), p, hist_q, tables.offset)
        change = self._apply(np.zeros(values.shape), p, af, tables.offset)
        low, high = tables.limits()
        return bounded(values, start, change, low, high)

    def _apply_capped(self, values: Array, p: Array, af: Array, tables: Tables, row_trace: Array | None) -> Array:
        """Apply ratios under the cap on changes from trace amounts, and the finer factors of an arid tail."""
        hist_q = self._read(tables, "hist_q")
        if row_trace is None:  # Without dry days, what counts as a trace follows from the size of the data.
            trace = trace_of(hist_q * af, hist_q)
        else:
            trace = row_trace[:, None]
        trace = trace * np.ones(af.shape[:2])

        cap = kernels.result_caps(af, hist_q, trace, self.max_change)
        uncapped = np.empty_like(values)
        scen = self._apply(values, p, af, tables.offset, cap=cap, uncapped=uncapped)
        tables.mark(Flag.RATIO_CAP, uncapped, scen)

        if "tail_af" in tables:
            centre = af.shape[1] // 2
            scen = self._apply_arid_tail(scen, values, p, tables, last_af=af[:, centre, -1], trace=trace[:, :1])
        return scen

    def _apply_arid_tail(
        self, scen: Array, values: Array, p: Array, tables: Tables, *, last_af: Array, trace: Array
    ) -> Array:
        """Adjust the last bin of arid rows again, by the finer factors."""
        tail_af = tables["tail_af"]
        # The two differ where the row is not arid, and where the user has edited `af` since training.
        rows = np.flatnonzero(tail_af[:, guards.LAST_NODE] == last_af)
        if not rows.size:
            return scen
        values = values[rows]
        p = p[rows]
        af = np.ascontiguousarray(tail_af[rows, None, guards.FINER_NODES])
        hist_q = np.ascontiguousarray(tables["tail_hist_q"][rows, None, guards.FINER_NODES])

        finer = QuantileFactors(nodes=guards.tail_nodes(self.nodes)[guards.FINER_NODES], kind="*", interp="nearest")
        cap = kernels.result_caps(af, hist_q, trace[rows], self.max_change)
        tail_scen = finer._apply(values, p, af, tables.offset, cap=cap, uncapped=np.empty_like(values))

        # No value of the last bin may fall under the largest result of the other bins.
        in_last_bin = p > guards.last_bin_edge(self.nodes)
        floor = np.where(in_last_bin | np.isnan(p), 0, scen[rows]).max(axis=1, keepdims=True)
        refined = scen.copy()
        refined[rows] = np.where(in_last_bin, np.fmax(tail_scen, floor), scen[rows])
        return tables.mark(Flag.ARID_TAIL, scen, refined)

    def _flag_cut(self, guard: Flag, scen: Array, values: Array, p: Array, tables: Tables) -> None:
        """Flag the results that would differ if a guard had not cut the factors in training."""
        cut = self._read(tables, guards.CUT_NAMES[guard])
        rows = np.flatnonzero((np.abs(cut) > 0).any(axis=(1, 2)))
        if not rows.size:
            return
        group_offset = tables.offset[rows % len(tables.offset)]
        unguarded = scen.copy()
        unguarded[rows] += self._apply(values[rows], p[rows], cut[rows], group_offset)
        tables.mark(guard, unguarded, scen)


class MeanFactors(QuantileFactors):
    """Adjust a sample by one factor per group, which stands at a single node. Nothing is ranked."""

    _hist_table = "hist_mean"

    def _values_and_probabilities(self, sample: Sample) -> tuple[Array, Array]:
        values = sample.values
        return values, np.where(np.isnan(values), np.nan, self.nodes[0])

    def _read(self, tables: Tables, name: str) -> Array:
        return np.ascontiguousarray(super()._read(tables, name)[..., None])
