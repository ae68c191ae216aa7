"""The whole adjustment of a sample, step by step.

Before the mapping: scale by the envelope, remove trends, and order the days at a limit.

The model's change, from H to S, given to an observed value o. Each rule keeps o' = S where o = H.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage, special

from qdm_ext.kernels.dry import ratio
from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.kernels.samples import Sample, Source
from qdm_ext.kernels.sweep import MIN_VALUES, Tables
from qdm_ext.methods.isimip.kernels import mapping

_MOST_RATIO = 100.0
_ADDITIVE_FROM = 9.0


@compiled
def mixed(observed: Array, past: Array, future: Array) -> Array:
    """Take the ratio where the model is not too low, and ever more of the difference where it is. All are (rows, n)."""
    out = np.empty(observed.shape)
    for r in range(observed.shape[0]):
        for k in range(observed.shape[1]):
            o, h, s = observed[r, k], past[r, k], future[r, k]
            weight = 1.0 if o <= h else 0.0
            if h < o < _ADDITIVE_FROM * h:
                weight = (1 + np.cos(np.pi * (o / h - 1) / (_ADDITIVE_FROM - 1))) / 2
            factor = min(max(s / h, 1 / _MOST_RATIO), _MOST_RATIO) if h != 0 else 1.0
            out[r, k] = weight * o * factor + (1 - weight) * (o + (s - h))
    return out


def bounded(observed: Array, past: Array, future: Array, low: float, high: float) -> Array:
    """Take a share of the room where the model moves towards a limit to which the observations are nearer."""
    down = low + (observed - low) * (future - low) / (past - low)
    up = high - (high - observed) * (high - future) / (high - past)
    found = np.where((past < observed) & (future >= past), up, observed + (future - past))
    return np.clip(np.where((past > observed) & (future <= past), down, found), low, high)


_ENVELOPE_DAYS = 31
_TREND_LEVEL = 0.05
_u = np.uint64


@compiled
def _daily_highest(block: Array, steps: Array, day: Array, days: int) -> Array:
    out = np.full((block.shape[0], days), -np.inf)
    for c in range(block.shape[0]):
        for t in steps:
            if out[c, day[t]] < block[c, t] < np.inf:
                out[c, day[t]] = block[c, t]
    return out


def envelope(source: Source) -> Array:
    """Give the running mean of the running maximum of the highest value of each day of the year (cells, own days)."""
    if "envelope" not in source.notes:
        dates, reading = source.dates(), source.reading
        highest = _daily_highest(source.block, source.index.steps, dates.day, int(dates.own_day.max()) + 1)
        highest = ndimage.maximum_filter1d(highest * reading.scale + reading.offset, _ENVELOPE_DAYS, mode="wrap")
        known = np.isfinite(highest)
        total, count = (
            ndimage.correlate1d(x, np.ones(_ENVELOPE_DAYS), mode="wrap")
            for x in (np.where(known, highest, 0.0).clip(0), known.astype(float))
        )
        with np.errstate(invalid="ignore"):
            source.notes["envelope"] = total / count
    return source.notes["envelope"]


@compiled
def scale_down(pool: Array, steps: Array, day: Array, envelopes: Array) -> None:
    """Divide `pool` (cells x groups, n) by its `envelopes` (cells, days), in place. Polar night stays zero."""
    for r in range(pool.shape[0]):
        own, top = steps[r % len(steps)], envelopes[r // len(steps)]
        for j in range(pool.shape[1]):
            level = top[day[own[j]]]
            pool[r, j] = pool[r, j] / level if level > 0 else 0 * pool[r, j]


@cache
def critical_t(years: int) -> Array:
    """Give the value that Student's t must exceed, for a slope through each number of years up to `years`."""
    return np.asarray(special.stdtrit(np.arange(years + 1) - 2.0, 1 - _TREND_LEVEL / 2))


@inner
def _trend(total: Array, count: Array, critical: Array) -> tuple[float, float]:
    """Give the slope of annual means, or 0 if it is not significant, and their middle year. Thin years are left out."""
    least, n, middle, mean = count.max() / 2, 0, 0.0, 0.0
    for y in range(total.size):
        if count[y] >= least > 0:
            n, middle, mean = n + 1, middle + y, mean + total[y] / count[y]
    if n < 3:
        return 0.0, 0.0
    middle, mean, xx, xy, yy = middle / n, mean / n, 0.0, 0.0, 0.0
    for y in range(total.size):
        if count[y] >= least:
            step = total[y] / count[y] - mean
            xx, xy, yy = xx + (y - middle) ** 2, xy + (y - middle) * step, yy + step**2
    explained = xy**2 / xx
    return (xy / xx if explained * (n - 2) > critical[n] ** 2 * (yy - explained) else 0.0), middle


@compiled
def detrend(pool: Array, years: Array, critical: Array, own: int) -> Array:
    """Remove the trends of `pool` (rows, n), in place. Give what the first `own` values have lost (rows, own).

    Row r has the `years[r % groups]`, counted from 0 and under the size of `critical` less 1.
    """
    removed = np.zeros((pool.shape[0], own))
    total, count = np.empty(critical.size - 1), np.empty(critical.size - 1)
    for r in range(pool.shape[0]):
        row, year = pool[r], years[r % len(years)]
        total[:], count[:] = 0.0, 0.0
        current, part, size = year[0], 0.0, 0.0  # Steps of one year mostly follow one another.
        for j in range(row.size):
            if year[j] != current:
                total[_u(current)] += part
                count[_u(current)] += size
                current, part, size = year[j], 0.0, 0.0
            if row[j] == row[j]:
                part, size = part + row[j], size + 1
        total[current] += part
        count[current] += size
        slope, middle = _trend(total, count, critical)
        for j in range(own if slope else 0):
            removed[r, j] = slope * (year[j] - middle)
        for j in range(row.size if slope else 0):
            row[j] -= slope * (year[j] - middle)
    return removed


@compiled
def shuffle_ends(pool: Array, draws: Array, lower: float, upper: float) -> None:
    """Give the values of `pool` (rows, n) that are past a threshold the order of `draws` (groups, n), in place."""
    for r in range(pool.shape[0]):
        row, draw = pool[r], draws[r % len(draws)]
        for j in range(row.size):
            value = np.float64(row[j])
            value = lower - (1 + abs(lower)) * (1 - draw[j]) if value <= lower else value
            row[j] = upper + (1 + abs(upper)) * draw[j] if value >= upper else value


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
            scale_down(pool, steps, dates.day, envelope(source)[cells])
        if self.detrend:
            critical = critical_t(int(dates.year.max()) + 1)
            trend = detrend(pool, dates.year[steps], critical, source.index.own)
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
        return {f"{n}_envelope": envelope(s)[:, s.dates().own_day] for n, s in (("ref", ref), ("hist", hist))}

    def _future_observations(self, tables: Tables, future: Array) -> Array:
        """Give the observed quantiles the model's change. A series that is all at its limits teaches nothing."""
        observed, past = (tables[name].astype(np.float64) for name in ("ref_q", "hist_q"))
        if self.kind == "+":
            changed = observed + (future - past)
        elif self.kind == "*":
            changed = mixed(observed, past, future)
        else:
            changed = bounded(observed, past, future, self.low, self.high)
        return np.where(np.isnan(observed[:, :1]), future, np.where(np.isnan(changed[:, :1]), observed, changed))

    def _days_at_limits(self, tables: Tables, count: Array, ends: Array) -> Array:
        """Count (2, rows) the days that go to each limit."""
        if not self.has_limits:
            return ends
        observed, past = (np.array([tables[name] for name in SHARES[role]]) for role in ("ref", "hist"))
        shares = bounded(observed, past, ends / count, 0.0, 1.0) if self.change_frequency else observed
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
        future = envelope(source)[cells][:, dates.day[own]]
        change = np.clip(ratio(future, past), 1 / _MOST_ENVELOPE_CHANGE, _MOST_ENVELOPE_CHANGE)
        return np.asarray(observed * change).reshape(-1, own.shape[1])

    def apply(self, sim: Sample, tables: Tables) -> dict[str, Array]:
        """Give `scen`."""
        ordered, trend = self._prepared(sim)
        if self.has_limits:
            shuffle_ends(ordered, sim.origin.source.dates().draws[sim.origin.steps], self.lower, self.upper)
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
