"""What a method hands to the pipeline: how to fill its tables, and how to apply them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import xarray as xr
from xsdba import Grouper

from qdm_ext.cf.series import Series
from qdm_ext.engine.context import MethodContext, Table
from qdm_ext.engine.groups import Monthly
from qdm_ext.kernels import sweep
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Source
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.pipeline.reading import TrainingInputs
from qdm_ext.rules.long_runs import LongRuns
from qdm_ext.rules.valid_range import Finish


@dataclass(frozen=True)
class Training:
    """How to train: `fit` gives the `tables` from samples of `ref` and `hist`."""

    fit: sweep.Fit
    tables: Mapping[str, Table]
    nodes: Array | None = None
    """The probabilities of the tables that are by quantile."""
    parameters: Mapping[str, Any] = field(default_factory=dict)
    """Plain values that `adjust` needs, kept in the stored form. One that has an option's name is what that came to."""
    axes: Mapping[str, Array] = field(default_factory=dict)
    """The coordinates of any other dimensions of the tables."""
    summarise: Callable[[Monthly, Monthly], dict[str, Array]] | None = None
    """Gives the tables that are not by group."""
    describe: Callable[[Source, Source], dict[str, Array]] | None = None
    """Gives the tables that need the whole series."""
    of_moments: bool = False
    """Whether `fit` asks nothing of a sample but its count and its moments, so that it need not be read."""


def no_tables(*_samples: Any) -> dict[str, Array]:
    """Fit nothing, for a plan whose tables come from elsewhere."""
    return {}


@dataclass(frozen=True)
class Adjusting:
    """How to adjust: `apply` gives `scen` from a sample of `sim` and the `tables` named."""

    apply: sweep.Apply
    tables: tuple[str, ...]
    has_ranks: bool = False
    """Whether `apply` also gives the probabilities `sim_q`."""
    pointwise: bool = False
    """Whether a value's result depends on no other value of `sim`, so that its window need not be read."""
    finish: Finish | None = None
    optional: tuple[str, ...] = ()
    """Tables that are read if the trained object has them."""
    keeps_to_record: Array | None = None
    """The nodes of `hist_q`, if ratios may take a value far past the observed record only as the model grows."""
    has_own_limits: bool = False
    """Whether the kind "bounded" does without `valid_min` and `valid_max`."""
    year: int | None = None
    """The result is moved by whole years, to start in this one."""
    takes_ratios: bool | None = None
    """Whether the model's change is a ratio, where the kind does not say."""
    fields: Mapping[str, xr.DataArray] = field(default_factory=dict)
    """Further series, which `apply` finds among the tables of the block (cells, time)."""


PlanTraining = Callable[[MethodContext, TrainingInputs, dict[str, Any]], Training]
"""Plans a training, from the options that are the method's own."""


class TrainedMethod(Protocol):
    """What the pipeline asks of a trained object, ours or xsdba's."""

    @property
    def declaration(self) -> Declaration:
        """What the method is."""

    @property
    def ds(self) -> xr.Dataset:
        """The trained tables."""

    @property
    def parameters(self) -> Mapping[str, Any]:
        """What training came to, in plain values."""

    def adjust(self, sim: xr.DataArray, /, *args: Any, **given: Any) -> Any:
        """Adjust a series."""

    def _plan_for(self, context: MethodContext, series: Series, method_options: dict[str, Any]) -> Adjusting:
        """Plan the adjusting of one series."""


@dataclass(frozen=True)
class Job:
    """One series to adjust, and all that does not depend on the plan."""

    trained: TrainedMethod
    sim: Series
    context: MethodContext
    conversion: tuple[float, float]
    """Takes the series to the units of the work."""
    group: Grouper
    long_runs: LongRuns
    unseen: list[Any]
    """The groups that have no tables."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Those of `adjust`."""
    extra_output: bool = False
    member: int = 0
    """Its place among pooled members that are taken one by one."""
    where_untrained: LongRuns | None = None
    """It replaces `long_runs` in the cells that were not trained on all the years of `sim`."""
