"""The whole adjustment of a sample, step by step."""

from dataclasses import dataclass

import numpy as np

from qdm_ext.kernels.isimip import changes, mapping, preparing
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.dry import ratio
from qdm_ext.kernels.sampling.samples import Sample, Source
from qdm_ext.kernels.sweep import MIN_VALUES, Tables

SHARES = {role: (f"{role}_at_lower", f"{role}_at_upper") for role in ("ref", "hist")}
_MOST_ENVELOPE_CHANGE = 10.0
_JUST_INSIDE = 4e-6  # Relative to a threshold. A day that is off the limit stays so in any units and float type.


@dataclass(frozen=True)
class Steps:
    """The settings of one variable. Limits and thresholds are infinite where there is none."""

    nodes: Array
    kind: str
    dist: str
    low: float
    lower: float
    upper: float
    high: float
    """The lower limit and threshold, then the upper threshold and limit. With an envelope they are shares of it."""
    detrend: bool
    envelope: bool
    change_inside: bool
    change_frequency: bool

    @property
    def has_limits(self) -> bool:
        """Whether days can lie at a limit."""
        return bool(np.isfinite([self.lower, self.upper]).any())

    def _prepared(self, sample: Sample) -> tuple[Array, Array | float]:
        """Give the pool (rows, n) as it is ranked, and the trend that its own values have lost."""
        source, cells, steps = sample.origin
        pool, dates = sample.pool.copy(), source.dates()
        trend: Array | float = 0.0
        if self.envelope:
            preparing.scale_down(pool, steps, dates.day, preparing.envelope(source)[cells])
        if self.detrend:
            critical = preparing.critical_t(int(dates.year.max()) + 1)
            trend = preparing.detrend(pool, dates.year[steps], critical, source.index.own)
        return pool, trend

    def _quantiles(self, ordered: Array, count: Array, ends: Array) -> Array:
        """Give the quantiles (rows, nodes) between which the change is taken. `ordered` may be overwritten."""
        if self.change_inside:
            return mapping.quantiles_of(ordered, ends[0], count - ends[1], self.nodes)
        mapping.spread_ends(ordered, count, ends, (self.low, self.lower, self.upper, self.high))
        return mapping.quantiles_of(ordered, 0 * count, count, self.nodes)

    def fit(self, ref: Sample, hist: Sample) -> dict[str, Array]:
        """Give the quantiles of both, and their shares of days at each limit."""
        tables: dict[str, Array] = {}
        for role, sample in (("ref", ref), ("hist", hist)):
            ordered = self._prepared(sample)[0]
            ordered.sort(axis=1)
            ends = mapping.count_ends(ordered, sample.count, self.lower, self.upper)
            tables |= dict(zip(SHARES[role], ends / sample.count, strict=True))
            tables[f"{role}_q"] = self._quantiles(ordered, sample.count, ends)
        return tables

    @staticmethod
    def envelopes(ref: Source, hist: Source) -> dict[str, Array]:
        """Give the envelopes (cells, 366)."""
        return {f"{n}_envelope": preparing.envelope(s)[:, s.dates().own_day] for n, s in (("ref", ref), ("hist", hist))}

    def _future_observations(self, tables: Tables, future: Array) -> Array:
        """Give the observed quantiles the model's change. A series that is all at its limits teaches nothing."""
        observed, past = (tables[name].astype(np.float64) for name in ("ref_q", "hist_q"))
        if self.kind == "+":
            changed = observed + (future - past)
        elif self.kind == "*":
            changed = changes.mixed(observed, past, future)
        else:
            changed = changes.bounded(observed, past, future, self.low, self.high)
        return np.where(np.isnan(observed[:, :1]), future, np.where(np.isnan(changed[:, :1]), observed, changed))

    def _days_at_limits(self, tables: Tables, count: Array, ends: Array) -> Array:
        """Count (2, rows) the days that go to each limit."""
        if not self.has_limits:
            return ends
        observed, past = (np.array([tables[name] for name in SHARES[role]]) for role in ("ref", "hist"))
        shares = changes.bounded(observed, past, ends / count, 0.0, 1.0) if self.change_frequency else observed
        shares = np.nan_to_num(shares / np.maximum(shares.sum(axis=0), 1))
        lower = np.rint(shares[0] * count)
        return np.array([lower, np.minimum(np.rint(shares[1] * count), count - lower)], np.int64)

    def _mapped(self, x: Array, p: Array, source: Array, target: Array, enough: Array) -> Array:
        scen, fits = np.empty(x.shape), np.zeros(len(x), bool)
        edges = mapping.node_edges(self.nodes)
        if self.dist != "empirical":
            scen, fits = mapping.parametric(self.dist, x, source, target, edges, self.lower, self.upper)
        if (rest := np.flatnonzero(~(fits & enough))).size:
            x, p, source, target = (array[rest] for array in (x, p, source, target))
            scen[rest] = mapping.empirical(x, p, source, target, self.nodes, edges, self.lower, self.upper)
        return scen

    def _future_envelope(self, sim: Sample, tables: Tables) -> Array:
        """Give the observed envelope with the model's change, at each own step (rows, own)."""
        source, cells, steps = sim.origin
        dates, own = source.dates(), steps[:, : source.index.own]
        observed, past = (tables.of_cells(f"{role}_envelope")[:, dates.common_day[own]] for role in ("ref", "hist"))
        future = preparing.envelope(source)[cells][:, dates.day[own]]
        change = np.clip(ratio(future, past), 1 / _MOST_ENVELOPE_CHANGE, _MOST_ENVELOPE_CHANGE)
        return np.asarray(observed * change).reshape(-1, own.shape[1])

    def apply(self, sim: Sample, tables: Tables) -> dict[str, Array]:
        """Give `scen`."""
        ordered, trend = self._prepared(sim)
        if self.has_limits:
            preparing.shuffle_ends(ordered, sim.origin.source.dates().draws[sim.origin.steps], self.lower, self.upper)
        own = ordered[:, : sim.own].copy()
        ordered.sort(axis=1)
        ends = mapping.count_ends(ordered, sim.count, self.lower, self.upper)
        x, p = mapping.place_days(own, ordered, sim.count, ends, self._days_at_limits(tables, sim.count, ends))
        source = self._quantiles(ordered, sim.count, ends)
        enough = sim.count - ends.sum(axis=0) >= MIN_VALUES
        scen = self._mapped(x, p, source, self._future_observations(tables, source), enough)
        if self.has_limits:
            scen = np.clip(scen, self.lower * (1 + _JUST_INSIDE), self.upper)
            scen = np.select([p == mapping.AT_LOWER, p == mapping.AT_UPPER], [self.low, self.high], scen)
        scen = np.where(np.isnan(own), np.nan, scen + trend)
        return {"scen": (scen * self._future_envelope(sim, tables) if self.envelope else scen).astype(own.dtype)}
