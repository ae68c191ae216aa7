"""The options that several methods have: their types, defaults and meanings."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias, TypedDict

import xarray as xr

from qdm_ext.cf.catalogue import VariableName
from qdm_ext.framework.declaring.signatures import Option, declared
from qdm_ext.kernels.jit import Array

if TYPE_CHECKING:  # xsdba has no types, and a union with an unknown class would admit any text.
    from collections import UserDict as Grouper
else:
    from xsdba import Grouper

Nodes = int | Sequence[float] | Array
Kind = Literal["auto", "+", "*"]
FactorKind = Literal["auto", "+", "*", "bounded"]
Group: TypeAlias = Literal["auto", "time", "time.month", "time.season", "time.dayofyear", "time.hour"] | Grouper
Limit: TypeAlias = Literal["auto"] | float | str | xr.DataArray | None
_AUTO_KIND = "'auto' is '*' for precipitation, runoff, river flow and snow, and '+' otherwise."
_LIMIT = (
    "'auto' is the variable's physical limit. Otherwise None, a number in the units of the result, a quantity, or a "
    "DataArray over cells and time, dayofyear, month or season."
)


class CheckOptions(TypedDict, total=False):
    """What every step takes."""

    skip_input_checks: Annotated[
        bool, Option(False, "Accept missing units and unequal time steps. Units that are given are still converted.")
    ]


class SampleOptions(CheckOptions, total=False):
    """What every `train` takes beside its group."""

    window: Annotated[int | None, Option(None, "The time steps pooled around each step of a group.")]
    add_dims: Annotated[str | Sequence[str] | None, Option(None, "Dimensions to pool, such as ensemble members.")]
    wet_day: Annotated[
        Literal["auto"] | bool | str,
        Option(
            "auto",
            "Whether days are wet or dry, or the quantity under which an observation is dry ('0.1 mm/d'). "
            "'auto' is True for precipitation.",
        ),
    ]
    variable: Annotated[
        VariableName, Option("auto", "What the series is, which sets its limits. 'auto' reads its names and units.")
    ]
    seed: Annotated[int, Option(0, "Seeds the order of dry days.")]
    guards: Annotated[
        bool,
        Option(
            True,
            "Apply our additions to the published equation: the caps on ratios, the ceilings, the limit by the record "
            "and the rule for the share of wet days.",
        ),
    ]


class TrainOptions(SampleOptions, total=False):
    """What every `train` takes."""

    group: Annotated[
        Group,
        Option(
            "time",
            "The groups that are trained apart. 'auto', which is recommended, is the day of the year with a window.",
        ),
    ]


class KindOptions(TrainOptions, total=False):
    """What `train` takes where a correction is an offset or a ratio."""

    kind: Annotated[Kind, Option("auto", f"Offsets or ratios. {_AUTO_KIND}")]


class FactorKindOptions(SampleOptions, total=False):
    """What `train` takes where a correction may also be a share of the room to a limit."""

    kind: Annotated[
        FactorKind,
        Option(
            "auto", f"{_AUTO_KIND} 'bounded' takes a share of the room to the limits, for a variable such as humidity."
        ),
    ]


class AdjustOptions(CheckOptions, total=False):
    """What every `adjust` takes."""

    valid_min: Annotated[Limit, Option("auto", f"The least that a result may be. {_LIMIT}")]
    valid_max: Annotated[Limit, Option("auto", f"The most that a result may be. {_LIMIT}")]
    preserve_mean_change: Annotated[
        bool,
        Option(
            False, "Apply one more offset or factor per cell and window, so that the mean changes as the model's does."
        ),
    ]


class RankingOptions(AdjustOptions, total=False):
    """What `adjust` takes where it ranks or fits `sim`."""

    keep_trend: Annotated[
        Literal["auto"] | bool,
        Option(
            "auto",
            "Keep the model's slow change out of the method's hands. 'auto' does, but for one unbroken period of up to "
            "36 years or within the training years, and with an explicit `window_years`.",
        ),
    ]
    window_years: Annotated[
        Literal["auto"] | int | None,
        Option("auto", "The years of a long run that are ranked together. 'auto' is 30. None takes the run whole."),
    ]
    stride_years: Annotated[int, Option(10, "The years that take their results from each window.")]


class InterpOptions(TypedDict, total=False):
    """What `adjust` takes where it applies a table of factors."""

    interp: Annotated[
        Literal["nearest", "linear", "cubic"],
        Option("nearest", "The last two interpolate the factors along quantiles, and cyclically between groups."),
    ]


class NodeOptions(InterpOptions, total=False):
    """What it takes where those factors are by quantile."""

    extrapolation: Annotated[
        Literal["constant", "nan"], Option("constant", "What becomes of probabilities outside the nodes.")
    ]


SHARED = declared(KindOptions) | declared(RankingOptions)
"""The options that the pipeline reads, and no plan."""


def sorted_out(known: Mapping[str, Option], given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Give the value of every option, and of those that are the method's own."""
    chosen = {name: option.default for name, option in known.items()} | dict(given)
    return chosen, {name: value for name, value in chosen.items() if name not in SHARED}
