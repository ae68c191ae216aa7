"""The options of xsdba's methods, as we offer them."""

import inspect
from typing import Any

import xsdba

from qdm_ext.framework.declaring.shared_options import AdjustOptions, KindOptions, RankingOptions
from qdm_ext.framework.declaring.signatures import Option, declared

NAMES = (
    "EmpiricalQuantileMapping",
    "DetrendedQuantileMapping",
    "QuantileDeltaMapping",
    "Scaling",
    "LOCI",
    "ExtremeValues",
)
_MEANINGS = {
    "nquantiles": "A count n gives the nodes (i + 0.5) / n.",
    "adapt_freq_thresh": "Give the model the observed share of days under this quantity.",
    "jitter_under_thresh_value": "Replace the model's training values under this quantity by random ones.",
    "jitter_over_thresh_value": "Replace the model's training values over this quantity by random ones.",
    "jitter_over_thresh_upper_bnd": "The quantity that those random values stay under.",
    "max_tail_factor": "Leave values alone that are over this many times the model's top quantile.",
    "interp": "How factors are interpolated: nearest, linear or cubic.",
    "extrapolation": "What becomes of values outside the nodes: constant or nan.",
    "detrend": "The degree of the polynomial trend that is kept.",
    "rank_window": "Rank each day in the window of its group, as training does.",
    "thresh": "The quantity under which an observation is dry.",
    "cluster_thresh": "The quantity over which consecutive days are one event.",
    "ref_params": "Known parameters of the observed extremes.",
    "q_thresh": "The probability over which events are extreme.",
    "scen": "The result of another method, which is refined.",
    "frac": "The share of the range of extremes over which the two results are blended.",
    "power": "The shape of that blend.",
}


def _options(func: Any) -> dict[str, Option]:
    """Describe what a step of xsdba takes after its series. Options that we prepare have our defaults."""
    shared, found = declared(KindOptions), {}
    for p in list(inspect.signature(func).parameters.values())[2:]:
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            own = Option(p.default, _MEANINGS.get(p.name, ""), bool if p.name == "rank_window" else Any)
            found[p.name] = shared[p.name] if p.name in ("kind", "group") else own
    return found | {name: shared[name] for name in ("window", "add_dims") if "group" in found}


def train_options(method: Any) -> dict[str, Option]:
    """Describe what a class takes in `train`."""
    shared = declared(KindOptions)
    return _options(method._train) | {name: shared[name] for name in ("variable", "guards", "skip_input_checks")}


def adjust_options(method: Any) -> dict[str, Option]:
    """Describe what a class takes in `adjust`. Only QuantileDeltaMapping ranks `sim`."""
    ranks = issubclass(method, xsdba.QuantileDeltaMapping)
    return _options(method._adjust) | declared(RankingOptions if ranks else AdjustOptions)
