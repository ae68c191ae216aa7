"""What a method is: its role, its dry days, its options and its references.

Everything that depends on the kind of a method reads it here, and never from the name or the docstring of its class.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from qdm_ext.cf.variables import Variable
from qdm_ext.kernels.sweep import MIN_VALUES
from qdm_ext.pipeline.options import Option
from qdm_ext.pipeline.roles import CORRECTS_MODEL, PROJECTS_OBSERVATIONS, Role


class Reference(NamedTuple):
    """A paper to cite."""

    authors: str
    """Their surnames, as in "Li, Sheffield and Wood"."""
    year: int
    source: str
    """The journal, the volume and the pages."""

    def __str__(self) -> str:
        return f"{self.authors} ({self.year}), {self.source.removesuffix('.')}."

    @property
    def cited(self) -> str:
        """Its form in a sentence, such as "Li et al. 2010"."""
        first_author, comma, _ = self.authors.partition(",")
        if comma:
            return f"{first_author} et al. {self.year}"
        return f"{self.authors} {self.year}"


@dataclass(frozen=True)
class DryDayHandling:
    """How a method sees the days of precipitation that are dry."""

    name: str = ""
    """What the methods paragraph calls it. It has none where the method's own paper says how."""
    reference: Reference | None = None
    is_stochastic: bool = False
    """Whether dry days take distinct values under the threshold. Otherwise they are zeros."""
    threshold: str | None = None
    """What `wet_day=True` means, where the method has a threshold of its own."""


STOCHASTIC_REMOVAL = DryDayHandling(
    name="singularity stochastic removal",
    reference=Reference("Vrac, Noël and Vautard", 2016, "J. Geophys. Res. Atmos. 121, 5237-5258"),
    is_stochastic=True,
)
FREQUENCY_ADJUSTMENT = DryDayHandling(
    name="frequency adjustment",
    reference=Reference("Themeßl, Gobiet and Leuprecht", 2011, "Int. J. Climatol. 31, 1530-1544"),
)


def _whole_year(kind: str) -> str:
    return "time"


def _by_the_variable(variable: Variable) -> str:
    return "auto"


@dataclass(frozen=True, kw_only=True)
class Declaration:
    """What a method is. A class states it as its attribute `declaration`, and a subclass inherits it."""

    title: str = ""
    """Its name in words, for the methods paragraph."""
    references: tuple[Reference, ...] = ()
    role: Role = CORRECTS_MODEL
    dry_days: DryDayHandling = DryDayHandling()
    default_group: Callable[[str], str] = _whole_year
    """Gives the group for a `kind`, where the option `group` is None."""
    default_kind: Callable[[Variable], str] = _by_the_variable
    """Gives what ``kind="auto"`` means for a variable."""
    keeps_change: bool = True
    """False for a fixed map, which corrects a value alike in any climate."""
    slides: bool = False
    """Whether it asks nothing of a sample but quantiles and ranks, so that windows of days can slide."""
    least_values: int = MIN_VALUES
    """The valid values that a group needs for training."""
    may_be_undefined: bool = False
    """Whether it gives NaN for a ratio of zeros, as xsdba's methods do."""

    # The class fills these in, from its own name and from the signatures of `train` and `adjust`.
    name: str = ""
    based_on: str = ""
    """The built-in method that it is, or is derived from."""
    is_built_in: bool = True
    package: str = "qdm-ext"
    train_options: Mapping[str, Option] = field(default_factory=dict)
    adjust_options: Mapping[str, Option] = field(default_factory=dict)

    @property
    def options(self) -> dict[str, Option]:
        """The options of both steps."""
        return {**self.train_options, **self.adjust_options}

    def as_json(self) -> dict[str, Any]:
        """Give what a record must keep of a user's own class, which its reader may not have."""
        return {
            "based_on": self.based_on,
            "title": self.title,
            "references": [list(reference) for reference in self.references],
            "adjusts": self.role.adjusts,
        }

    def with_json(self, name: str, declared: Mapping[str, Any]) -> "Declaration":
        """Give the declaration of such a class, which is based on this one."""
        return replace(
            self,
            name=name,
            is_built_in=False,
            title=declared["title"],
            references=tuple(Reference(*reference) for reference in declared["references"]),
            role=CORRECTS_MODEL if declared["adjusts"] == CORRECTS_MODEL.adjusts else PROJECTS_OBSERVATIONS,
        )
