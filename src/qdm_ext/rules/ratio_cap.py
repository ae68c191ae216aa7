"""The guard on ratios whose denominator is nearly zero."""

from dataclasses import dataclass

import numpy as np

from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.dry import ratio, trace_of
from qdm_ext.rules.setting import Setting

MAX_TRACE_CHANGE = 2.0
_SMALL, _SMALL_CHANGE = 8.0, 5.0  # Up to so many of the model's own trace amounts, a change is at most so large.


@dataclass(frozen=True)
class RatioCap:
    """A ratio from a trace amount says nothing, and could turn a shower into a flood. It is at `most` so large.

    The ratio is a term of each method's equation, so the method asks for the form that suits it.
    """

    most: float = MAX_TRACE_CHANGE

    @classmethod
    def of(cls, setting: Setting, takes_ratios: bool | None = None) -> "RatioCap":
        """Give the guard, with no cap where guards are off or the kind takes no ratios."""
        return cls() if setting.guards and (setting.multiply if takes_ratios is None else takes_ratios) else cls(np.inf)

    def __bool__(self) -> bool:
        return self.most < np.inf

    def on_factors(self, af: Array, first_q: Array, hist_q: Array, is_change: bool) -> Array:
        """Hold the ratios between quantiles (rows, nodes). Those that are a bias, and no change, may be large."""
        if not is_change and not (hist_q[:, 0] < 0).any():
            return af
        is_trace = np.abs(hist_q) < trace_of(first_q, hist_q)[:, None]
        if is_change:
            is_small = np.abs(hist_q) < _SMALL * trace_of(hist_q)[:, None]
            af = np.minimum(af, np.select([is_trace, is_small], [self.most, _SMALL_CHANGE], np.inf))
            # Where the model has none in either period, as of snow, what was observed follows the mean.
            overall = np.minimum(ratio(first_q.mean(axis=1), hist_q.mean(axis=1)), 1.0)[:, None]
            af = np.where((hist_q == 0) & (first_q == 0), overall, af)
        return np.where(is_trace & (hist_q < 0), 1.0, af)  # Noise under zero is zero.

    def on_means(self, change: Array, future: Array, past: Array) -> Array:
        """Hold the ratios between means (n,)."""
        is_trace = np.abs(past) < trace_of(future[:, None], past[:, None])
        return np.where(is_trace, np.minimum(change, self.most), change)

    def on_change(self, scen: Array, observed: Array, is_trace: Array) -> Array:
        """Hold results that are the `observed` quantiles times a change of the model."""
        return np.where(is_trace, np.minimum(scen, self.most * observed), scen)

    def on_product(self, scen: Array, observed: Array, sim: Array) -> Array:
        """Hold results that are a bias times a change. Either may be a large ratio, but not both."""
        return np.where(observed >= 0, np.minimum(scen, self.most * (observed + sim)), scen)

    def past_the_ends(self, scen: Array, sim: Array, ref_q: Array, hist_q: Array) -> Array:
        """Hold results (rows, n) that carry the ratio of the first or last quantiles (rows, nodes) further out."""
        trace = trace_of(ref_q, hist_q)[:, None]
        for end, is_past in ((slice(1), sim < hist_q[:, :1]), (slice(-1, None), sim > hist_q[:, -1:])):
            if (held := is_past & (np.abs(hist_q[:, end]) < trace)).any():
                least, most = np.minimum(sim, ref_q[:, :1].clip(max=0)), np.maximum(self.most * ref_q[:, end], sim)
                scen = np.where(held, np.clip(scen, least, most), scen).astype(sim.dtype)
        return scen
