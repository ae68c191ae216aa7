"""ISIMIP3's settings for each variable of the catalogue, and the options that override them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple, Self, TypedDict

import numpy as np

from qdm_ext import options
from qdm_ext.cf.units import is_known, quantity_text
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.context import MethodContext
from qdm_ext.kernels.jit import Array
from qdm_ext.methods.isimip.kernels.mapping import FAMILIES
from qdm_ext.pipeline.options import FactorKind, Group, Nodes, Option, SampleOptions

DISTRIBUTIONS = (*FAMILIES, "empirical")
SWITCHES = ("detrend", "envelope", "change_inside", "change_frequency")
_THRESHOLD_MARGIN = 1e-4  # Of the range between two limits.

Switch = Literal["auto"] | bool
Threshold = Literal["auto"] | float | str | None


class _ISIMIP3Options(TypedDict, total=False):
    kind: Annotated[
        FactorKind,
        Option(
            "auto",
            "The change: additive; ISIMIP's mixed one, a ratio that gives way to a difference where the model is far "
            "too low; or bounded.",
        ),
    ]
    group: Annotated[
        Group | None,
        Option(None, "The default is the day of the year with a window of 31 days, or months for other time steps."),
    ]
    dist: Annotated[
        Literal["auto", "norm", "gamma", "weibull_min", "empirical"],
        Option("auto", "The distribution of the last mapping. Where its fit fails, empirical quantiles serve."),
    ]
    lower_threshold: Annotated[
        Threshold,
        Option("auto", "Values up to it count as at the lower limit. Precipitation takes `wet_day`, here 0.1 mm/d."),
    ]
    upper_threshold: Annotated[
        Threshold,
        Option("auto", "Values from it on count as at the upper limit. With an envelope, both are shares of that."),
    ]
    detrend: Annotated[
        Switch,
        Option("auto", "Remove a significant trend in annual means from each series, and restore that of `sim`."),
    ]
    envelope: Annotated[
        Switch,
        Option("auto", "Divide each series by the annual cycle of its highest values, as for shortwave radiation."),
    ]
    change_inside: Annotated[
        Switch,
        Option(
            "auto", 'Take the change between the values inside the thresholds alone. "auto" does, but for humidity.'
        ),
    ]
    change_frequency: Annotated[
        Switch,
        Option("auto", 'Let the share of days at a limit follow the model\'s. "auto" does, but for humidity.'),
    ]
    nquantiles: Annotated[
        Nodes,
        Option(128, "The nodes at which distributions are held. A count puts them closer together in the tails."),
    ]


class ISIMIP3TrainOptions(_ISIMIP3Options, SampleOptions):
    """What `ISIMIP3.train` takes."""


class ISIMIP3Defaults(NamedTuple):
    """What "auto" means for a variable."""

    kind: str
    dist: str
    lower_threshold: str | None = None
    """For a variable without an upper limit."""
    detrend: bool = False
    envelope: bool = False
    change_inside: bool = True
    change_frequency: bool = True


_DEFAULTS = {
    "precipitation": ISIMIP3Defaults("*", "gamma"),  # Its threshold is `wet_day`.
    "wind": ISIMIP3Defaults("*", "weibull_min", lower_threshold="0.01 m/s"),
    "temperature_range": ISIMIP3Defaults("*", "weibull_min", lower_threshold="0.01 K"),
    "humidity": ISIMIP3Defaults("bounded", "empirical", change_inside=False, change_frequency=False),
    "fraction": ISIMIP3Defaults("bounded", "empirical"),
    "radiation": ISIMIP3Defaults("bounded", "empirical", envelope=True),
    # ISIMIP has none of these. They start at zero, and follow no one distribution.
    "runoff": ISIMIP3Defaults("*", "empirical"),
    "river_flow": ISIMIP3Defaults("*", "empirical"),
    "snow": ISIMIP3Defaults("*", "empirical"),
    "specific_humidity": ISIMIP3Defaults("*", "empirical"),
}
_LIKE_TEMPERATURE = ISIMIP3Defaults("+", "norm", detrend=True)


def defaults_for(variable: Variable) -> ISIMIP3Defaults:
    """Give the settings of a variable. One without limits is treated as temperature is."""
    return _DEFAULTS.get(variable.name or "", _LIKE_TEMPERATURE)


class LimitsAndThresholds(NamedTuple):
    """A day at or past a threshold counts as at its limit. Each is infinite where there is none.

    With an envelope, they are shares of it.
    """

    lower_limit: float = -np.inf
    lower_threshold: float = -np.inf
    upper_threshold: float = np.inf
    upper_limit: float = np.inf

    @property
    def has_thresholds(self) -> bool:
        """Whether days can lie at a limit."""
        return bool(np.isfinite(self.lower_threshold) or np.isfinite(self.upper_threshold))


@dataclass(frozen=True, kw_only=True)
class ISIMIP3Settings:
    """What the options have come to for one variable."""

    nodes: Array
    kind: str
    dist: str
    levels: LimitsAndThresholds
    detrend: bool
    envelope: bool
    change_inside: bool
    change_frequency: bool

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any], nodes: Array, kind: str) -> Self:
        """Read the parameters of a trained object, as `resolve_options` gives them."""
        finite_levels = {}
        for name in LimitsAndThresholds._fields:
            if parameters[name] is not None:
                finite_levels[name] = float(parameters[name])
        switches = {name: bool(parameters[name]) for name in SWITCHES}
        levels = LimitsAndThresholds(**finite_levels)
        return cls(nodes=nodes, kind=kind, dist=parameters["dist"], levels=levels, **switches)


def nodes_of(nquantiles: Nodes) -> Array:
    """Give nodes from 0 to 1. A count puts them closer together in the tails, which hold much of the variance."""
    nodes = options.nodes(nquantiles, ends=True)
    is_count = np.ndim(nquantiles) == 0
    if is_count:
        return np.sin(np.pi / 2 * nodes) ** 2
    return np.unique([0.0, *nodes, 1.0])


def resolve_options(context: MethodContext, given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options, and give what the trained object records of them: plain values, with None for no limit."""
    defaults = defaults_for(context.variable)

    switches = {}
    for name in SWITCHES:
        if _is_auto(given[name]):
            switches[name] = getattr(defaults, name)
        else:
            switches[name] = options.flag(name, given[name])

    dist = getattr(given["dist"], "name", given["dist"])  # A distribution of scipy stands for its name.
    dist = options.one_of("dist", dist, ("auto", *DISTRIBUTIONS))
    if dist == "auto":
        dist = defaults.dist

    levels = _resolve_levels(context, defaults, switches["envelope"], given)
    if dist in ("gamma", "weibull_min") and np.isinf(levels.lower_threshold):
        raise ValueError(f"dist={dist!r} starts at the lower threshold, and there is none. Give lower_threshold.")
    if context.kind == "bounded" and (np.isinf(levels.lower_limit) or np.isinf(levels.upper_limit)):
        raise ValueError(
            "kind='bounded' needs a variable with two limits, such as relative humidity, or envelope=True. "
            "Say what the series is with variable=, or use another kind."
        )

    parameters: dict[str, Any] = {"dist": dist}
    for name, level in levels._asdict().items():
        parameters[name] = float(level) if np.isfinite(level) else None
    return parameters | switches


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _automatic_levels(variable: Variable, defaults: ISIMIP3Defaults, has_envelope: bool) -> LimitsAndThresholds:
    """Give the variable's limits, and ISIMIP's thresholds for it."""
    if has_envelope:
        lower_limit = 0.0
        upper_limit = 1.0
    elif variable.is_likely_rain:  # A guess sets no limits.
        lower_limit = -np.inf
        upper_limit = np.inf
    else:
        lower_limit, upper_limit = variable.limits

    lower = lower_limit
    upper = upper_limit
    if np.isfinite(upper_limit):
        margin = _THRESHOLD_MARGIN * (upper_limit - lower_limit)
        lower = lower_limit + margin
        upper = upper_limit - margin
    elif defaults.lower_threshold and is_known(variable.units):
        lower = variable.value_of(defaults.lower_threshold, "lower_threshold")
    return LimitsAndThresholds(lower_limit, lower, upper, upper_limit)


def _resolve_threshold(
    name: str, given: Any, variable: Variable, *, automatic: float, limit: float, is_share: bool
) -> float:
    """Give a threshold as a number. None puts it at its `limit`."""
    given = quantity_text(given)
    if given is None:
        return limit
    if _is_auto(given):
        return automatic
    if isinstance(given, str) and not is_share:
        return variable.value_of(given, name)
    if not (options.is_number(given) and np.isfinite(given)):
        expected = "a share of the envelope" if is_share else "a number or a quantity"
        raise ValueError(f"{name} must be 'auto', None or {expected}, not {given!r}.")
    return float(given)


def _resolve_levels(
    context: MethodContext, defaults: ISIMIP3Defaults, has_envelope: bool, given: Mapping[str, Any]
) -> LimitsAndThresholds:
    """Give the limits and the thresholds, from the variable, its dry days and the options."""
    automatic = _automatic_levels(context.variable, defaults, has_envelope)
    if context.dry:
        # The record of a result holds the threshold of dry days as a number, and may be given again as options.
        follows_wet_day = str(given["lower_threshold"]) in ("auto", str(context.dry.edge))
        if has_envelope or not follows_wet_day:
            raise ValueError(
                "With dry days, `wet_day` is the lower threshold, and there is no envelope. Use wet_day alone."
            )
        automatic = automatic._replace(lower_limit=0.0, lower_threshold=context.dry.edge)

    lower_limit = automatic.lower_limit
    upper_limit = automatic.upper_limit
    lower = _resolve_threshold(
        "lower_threshold",
        given["lower_threshold"],
        context.variable,
        automatic=automatic.lower_threshold,
        limit=lower_limit,
        is_share=has_envelope,
    )
    upper = _resolve_threshold(
        "upper_threshold",
        given["upper_threshold"],
        context.variable,
        automatic=automatic.upper_threshold,
        limit=upper_limit,
        is_share=has_envelope,
    )
    if np.isinf(lower_limit) and lower >= 0:  # Such a threshold says that the variable starts at zero.
        lower_limit = 0.0

    is_in_order = lower_limit <= lower < upper <= upper_limit
    lacks_a_limit = np.isinf([lower_limit, upper_limit]).sum() > np.isinf([lower, upper]).sum()
    if not is_in_order or lacks_a_limit:
        raise ValueError(
            f"The thresholds {lower:g} and {upper:g} must lie in order between the variable's limits, here "
            f"{lower_limit:g} and {upper_limit:g}, and each needs a limit. Check them, or say what the series is with "
            "variable=."
        )
    return LimitsAndThresholds(lower_limit, lower, upper, upper_limit)
