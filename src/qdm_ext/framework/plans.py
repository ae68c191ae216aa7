"""What a method hands to the base class: its tables, and how to fill and apply them."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qdm_ext.framework.settings import Setting
from qdm_ext.kernels import sweep
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.samples import Source
from qdm_ext.kernels.sweep import MIN_VALUES, Status
from qdm_ext.notices import Findings

TABLE_DIMS = ("quantiles", "tail", "calendar_month", "calendar_day")


@dataclass(frozen=True)
class Table:
    """A trained variable, with one entry per cell and group."""

    long_name: str
    units: str | None = None
    by_quantile: bool = False
    """Such tables are large, and keep the inputs' float type."""
    dtype: Any = np.float64
    attrs: Mapping[str, Any] = field(default_factory=dict)
    along: str | None = None
    """Another of `TABLE_DIMS` that it runs along, whose coordinate is among the plan's `axes`."""
    by_group: bool = True
    """Whether it has an entry per group, and not just per cell."""

    def dims(self, prop: str) -> tuple[str, ...]:
        """Give its dimensions after the cells."""
        last = "quantiles" if self.by_quantile else self.along
        return (*[prop] * self.by_group, *filter(None, [last]))

    @property
    def cf_attrs(self) -> dict[str, Any]:
        """The attributes of the stored variable."""
        return {"long_name": self.long_name, **({} if self.units is None else {"units": self.units}), **self.attrs}


STATUS = Table(
    "Outcome of training",
    dtype=np.int8,
    attrs={"flag_values": [int(s) for s in Status], "flag_meanings": " ".join(s.name.lower() for s in Status)},
)
_PROBLEMS = {
    Status.TOO_FEW_VALUES: f"have fewer than {MIN_VALUES} valid training values and give NaN",
    Status.FIT_FAILED: "have a fit that failed and give NaN",
    Status.NOT_CONVERGED: "have a fit that did not converge and keep the best parameters found",
    Status.POOR_FIT: "have a distribution whose quantiles are far from the sample's (try another dist)",
}


LIMITED = Table("Whether the observations keep to the limits of the variable", dtype=np.int8, by_group=False)
EXTREMES = ("lowest_ref", "highest_ref", "lowest_hist", "highest_hist")


def extreme_tables(units: str | None) -> dict[str, Table]:
    """Describe the records of the two training series."""
    return {name: Table("The {} value of {}".format(*name.split("_")), units, by_group=False) for name in EXTREMES}


def status_findings(status: Array) -> Findings:
    """Count all that training could not do."""
    sentence = "Of the groups of all cells, {}. `ds.status` shows which."
    return Counter({(sentence, problem): int(np.count_nonzero(status == code)) for code, problem in _PROBLEMS.items()})


def factor_table(long_name: str, setting: Setting, by_quantile: bool = False) -> Table:
    """Describe a table of ratios or of differences."""
    if setting.multiply:
        return Table(long_name, "1", by_quantile)
    attrs = {"units_metadata": "temperature: difference"} if setting.variable.is_temperature else {}
    return Table(long_name, setting.variable.units, by_quantile, attrs=attrs)


def quantile_tables(setting: Setting) -> dict[str, Table]:
    """Describe the tables `ref_q` and `hist_q`."""
    return {
        "ref_q": Table("Quantiles of the observations", setting.variable.units, by_quantile=True),
        "hist_q": Table("Quantiles of the model over the reference period", setting.variable.units, by_quantile=True),
    }


def factor_tables(setting: Setting) -> dict[str, Table]:
    """Describe xsdba's usual tables, `af` and `hist_q`."""
    return {"af": factor_table("Adjustment factors", setting, True), "hist_q": quantile_tables(setting)["hist_q"]}


Finish = Callable[[dict[str, Array], Array, Array], Findings | None]


class Monthly(NamedTuple):
    """A series by calendar month (cells, 12)."""

    mean: Array
    size: Array


@dataclass(frozen=True)
class Training:
    """How to train: `fit` gives the `tables` from samples of `ref` and `hist`."""

    fit: sweep.Fit
    tables: Mapping[str, Table]
    nodes: Array | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    """Plain values that `adjust` needs, kept in the stored form."""
    axes: Mapping[str, Array] = field(default_factory=dict)
    summarise: Callable[[Monthly, Monthly], dict[str, Array]] | None = None
    """Gives the tables that are not by group."""
    describe: Callable[[Source, Source], dict[str, Array]] | None = None
    """Gives those of them that need the whole series."""


@dataclass(frozen=True)
class Adjusting:
    """How to adjust: `apply` gives `scen` from a sample of `sim` and the `tables` named."""

    apply: sweep.Apply
    tables: tuple[str, ...]
    has_ranks: bool = False
    pointwise: bool = False
    """Whether a value's result depends on no other value of `sim`, so that its window need not be read."""
    finish: Finish | None = None
    """A last step on whole series. It gets the block's inputs and each step's month, and changes `scen` in place."""
    optional: tuple[str, ...] = ()
    """Tables that are read if the trained object has them."""
    keeps_to_record: Array | None = None
    """The nodes of `hist_q`, if ratios may take a value far past the observed record only as the model grows."""
    has_own_limits: bool = False
    """Whether the kind "bounded" does without `valid_min` and `valid_max`."""
    year: int | None = None
    """The result is moved by whole years, to start in this one."""
