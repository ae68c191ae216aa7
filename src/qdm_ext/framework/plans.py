"""What a method hands to the base class, and the functions that run it on a block of cells."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.engine.groups import Groups
from qdm_ext.framework.settings import Setting
from qdm_ext.kernels import sweep
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.dry import DryDays, uniform
from qdm_ext.kernels.sampling.samples import Reading
from qdm_ext.kernels.sweep import MIN_VALUES, Status


@dataclass(frozen=True)
class Table:
    """A trained variable, with one entry per cell and group."""

    long_name: str
    units: str | None = None
    by_quantile: bool = False
    """Such tables are large, and keep the inputs' float type."""
    dtype: Any = np.float64
    attrs: Mapping[str, Any] = field(default_factory=dict)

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
}


def report_status(status: xr.DataArray) -> None:
    """Warn once of all that training could not do, unless finding out would compute a lazy array."""
    if status.chunks:
        return
    counts = {problem: int(np.count_nonzero(status.values == code)) for code, problem in _PROBLEMS.items()}
    problems = [f"{count} {problem}" for problem, count in counts.items() if count]
    if problems:
        options.warn(f"Of the groups of all cells, {'; '.join(problems)}. `ds.status` shows which.")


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


@dataclass(frozen=True)
class Training:
    """How to train: `fit` gives the `tables` from samples of `ref` and `hist`."""

    fit: sweep.Fit
    tables: Mapping[str, Table]
    nodes: Array | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    """Plain values that `adjust` needs, kept in the stored form."""
    summaries: Mapping[str, tuple[Table, Callable[[Array, Array], Array]]] = field(default_factory=dict)
    """Variables with one entry per cell, each a function of the means of `ref` and `hist`."""


@dataclass(frozen=True)
class Adjusting:
    """How to adjust: `apply` gives `scen` from a sample of `sim` and the `tables` named."""

    apply: sweep.Apply
    tables: tuple[str, ...]
    has_ranks: bool = False
    pointwise: bool = False
    """Whether a value's result depends on no other value of `sim`, so that its window need not be read."""
    finish: Callable[[dict[str, Array], Array], None] | None = None
    """A last step on whole series: it gets the block's inputs, and changes `scen` (cells, time) in place."""
    year: int | None = None
    """The result is moved by whole years, to start in this one."""


@dataclass(frozen=True, eq=False)
class Feed:
    """How the blocks of one series become sources of samples."""

    groups: Groups
    reading: Reading
    seed: int | None = None

    @cached_property
    def _reading(self) -> Reading:
        if self.seed is None or not self.reading.spread:
            return self.reading
        # Keyed on the date and not on the cell: chunks cannot matter, and new wet days are coherent in space.
        keys = self.groups.axis.keys + (np.arange(self.groups.members)[:, None] << 48)
        return replace(self.reading, draws=uniform(keys.ravel(), self.seed))

    def source(self, block: Array) -> sweep.Source:
        """Wrap a block (cells, time)."""
        return sweep.Source(block, self.groups.index, self._reading)


def _by_group(blocks: Mapping[str, Array], groups: int, by_quantile: Mapping[str, bool]) -> dict[str, Array]:
    return {n: blocks[n].reshape(len(blocks[n]), groups, *([-1] if wide else [])) for n, wide in by_quantile.items()}


@dataclass(frozen=True, eq=False)
class TrainBlock:
    """Train the cells of one block."""

    plan: Training
    ref: Feed
    hist: Feed
    dry: DryDays | None
    slide: bool

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        """Fill the tables."""
        ref, hist = self.ref.source(inputs["ref"]), self.hist.source(inputs["hist"])
        tables = _by_group(outputs, self.ref.groups.size, {n: t.by_quantile for n, t in self.plan.tables.items()})
        sweep.train(self.plan.fit, ref, hist, self.dry, self.slide, tables)
        for name, (_, summarise) in self.plan.summaries.items():
            outputs[name][:, 0] = summarise(ref.mean(), hist.mean())


@dataclass(frozen=True, eq=False)
class AdjustBlock:
    """Adjust the cells of one block."""

    plan: Adjusting
    sim: Feed
    by_quantile: Mapping[str, bool]
    slide: bool

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        """Fill `scen`."""
        tables = _by_group(inputs, self.sim.groups.size, self.by_quantile)
        sweep.adjust(self.plan.apply, self.sim.source(inputs["sim"]), tables, self.slide, outputs)
        if self.plan.finish:
            self.plan.finish(inputs, outputs["scen"])
