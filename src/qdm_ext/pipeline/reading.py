"""Read the series that a method or a step is given, and check that they go together."""

from dataclasses import dataclass, replace
from typing import Any

from qdm_ext.cf.series import Series
from qdm_ext.cf.variables import Variable
from qdm_ext.pipeline import checks
from qdm_ext.rules.impossible import without_impossible


@dataclass(frozen=True)
class SeriesPair:
    """Two series of one variable. The first sets the units."""

    first: Series
    second: Series
    """In a form that one scale and offset take to those units."""
    variable: Variable
    """What the labels of both say."""
    conversion: tuple[float, float]
    """That scale and offset."""

    def without_impossible(self) -> "SeriesPair":
        """Make gaps of physically implausible values. A method does that block by block, and a step does it here."""
        first = without_impossible(replace(self.first, variable=self.variable), self.variable)
        return replace(self, first=first, second=without_impossible(self.second, self.variable))


def read_pair(first: Series, second: Series, *, variable: Any = "auto", same_step: bool = True) -> SeriesPair:
    """Check that two series are the same variable in units that convert, and by default at the same time step.

    `variable` is the user's option of that name, which overrides the labels.
    """
    second = second.at_step(first.axis.step)
    if same_step:
        second.check_step(first.axis.step, first.role)
    first = replace(first, variable=first.variable.with_override(variable))
    merged = first.variable.fill_from(second.variable)
    second = second.comparable(merged)
    conversion = second.variable.conversion(merged, second.role, first.role)
    checks.check_same(first.variable, first.role, second)
    return SeriesPair(first, second, merged, conversion)
