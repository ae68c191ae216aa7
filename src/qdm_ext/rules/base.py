"""What a rule is, and what it is given to work on."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from qdm_ext.cf.periods import Window
from qdm_ext.engine.context import Table
from qdm_ext.engine.groups import Monthly, Sampler
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import Outcome, Tables
from qdm_ext.kernels.trends import Trend
from qdm_ext.notices import Findings


@dataclass
class TrainingCells:
    """A block of cells in training. Its `inputs` (cells, time) and its `samplers` are those of "ref" and "hist"."""

    inputs: dict[str, Array]
    samplers: Mapping[str, Sampler]
    tables: dict[str, Array]
    """(cells, groups, ...), or (cells, n) for those that are not by group."""
    trace: Array | None
    """(cells,): the trace amounts, where there are dry days."""
    findings: Findings = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.surveys = {role: sampler.survey(self.inputs[role]) for role, sampler in self.samplers.items()}

    def means(self, role: str, by_year: bool = False, by_value: bool = False) -> Monthly:
        """Give the monthly means of one series."""
        return self.samplers[role].means(self.surveys[role], by_year, by_value)

    def replace(self, role: str, block: Array) -> None:
        """Train on other values of one series."""
        block.flags.writeable = False  # As every block is, or each kernel would be compiled a second time.
        self.inputs[role] = block
        self.surveys[role] = self.samplers[role].survey(block)


@dataclass
class AdjustingCells:
    """A block of cells that is being adjusted. Its `inputs` are "sim" (cells, time) and the tables."""

    inputs: dict[str, Array]
    sampler: Sampler
    outcome: Outcome
    trace: Array | None
    findings: Findings = field(default_factory=Counter)
    trend: Callable[[Window], Trend] | None = None
    """Gives what is taken out of the values of each window."""
    notes: dict[str, Array] = field(default_factory=dict)
    """What a rule has derived from the whole block, kept for its batches."""

    def __post_init__(self) -> None:
        self.scen = self.outcome.out["scen"]
        self.survey = self.sampler.survey(self.inputs["sim"])
        # The cells (cells,) that are held to the physical limits of their variable.
        self.limited = np.ones(len(self.scen), bool)
        if "limited" in self.inputs:
            self.limited = self.inputs["limited"][:, 0] > 0

    def replace(self, block: Array) -> None:
        """Adjust other values of the series."""
        block.flags.writeable = False
        self.inputs["sim"] = block
        self.survey = self.sampler.survey(block)


class Rule:
    """Something that is done for every method. A rule overrides the steps at which it acts, here in their order."""

    reads: ClassVar[tuple[str, ...]] = ()
    """The tables that it cannot adjust without. An earlier stored form may lack them, and then does without it."""
    may_read: ClassVar[tuple[str, ...]] = ()
    """Those that it uses where the trained object has them."""

    @property
    def tables(self) -> dict[str, Table]:
        """What it stores in training."""
        return {}

    @property
    def axes(self) -> dict[str, Array]:
        """The coordinates of the dimensions that its tables add."""
        return {}

    def before_training(self, cells: TrainingCells) -> None:
        """Prepare a block."""

    def learn(self, ref: Sample, hist: Sample, fitted: dict[str, Array]) -> None:
        """Add its tables (rows, ...) to those that the method has `fitted` to a batch."""

    def after_training(self, cells: TrainingCells) -> None:
        """Finish a block."""

    def before_adjusting(self, cells: AdjustingCells) -> None:
        """Prepare a block."""

    def correct(self, cells: AdjustingCells, sim: Sample, tables: Tables, result: dict[str, Array]) -> None:
        """Change the `result` that the method has given for a batch."""

    def after_adjusting(self, cells: AdjustingCells) -> None:
        """Change or check the whole series of a block."""
