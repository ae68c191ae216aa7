"""The options that several methods have: their types, defaults and meanings."""

from collections.abc import Sequence
from typing import Annotated, Literal, TypeAlias, TypedDict

from xsdba import Grouper

from qdm_ext.framework.signatures import Option
from qdm_ext.kernels.jit import Array

Nodes = int | Sequence[float] | Array
Interp = Literal["nearest", "linear", "cubic"]
Extrapolation = Literal["constant", "nan"]
Kind = Literal["auto", "+", "*"]
Group: TypeAlias = Literal["time", "time.month", "time.season", "time.dayofyear"] | Grouper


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
    seed: Annotated[int, Option(0, "Seeds the order of dry days.")]


class TrainOptions(SampleOptions, total=False):
    """What every `train` takes."""

    group: Annotated[Group, Option("time", "The groups that are trained apart.")]


class KindOptions(TrainOptions, total=False):
    """What `train` takes where a correction is an offset or a ratio."""

    kind: Annotated[Kind, Option("auto", "Offsets or ratios. 'auto' is '*' for precipitation and '+' otherwise.")]


class AdjustOptions(CheckOptions, total=False):
    """What every `adjust` takes."""
