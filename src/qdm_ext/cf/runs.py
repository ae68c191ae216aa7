"""Which run of which model a file holds, by its global attributes in CMIP5, CMIP6 and CORDEX."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

# The facets by their names in CMIP6, each with its other names in CMIP5 and CORDEX.
_OLDER_NAMES = {
    "source_id": ("model_id",),
    "experiment_id": ("driving_experiment_name", "driving_experiment_id"),
    "variant_label": ("driving_variant_label", "driving_model_ensemble_member"),
    "driving_source_id": ("driving_model_id",),
    "version_realization": ("rcm_version_id",),
    "domain_id": ("CORDEX_domain",),
    "grid_label": (),
    "institution_id": ("institute_id",),
    "parent_experiment_id": (),
    "parent_variant_label": ("parent_experiment_rip",),
}
_MODEL_FACETS = ("source_id", "driving_source_id")
_SET_UP_FACETS = ("version_realization", "domain_id", "grid_label")
_CMIP5_MEMBER_ATTRS = ("realization", "initialization_method", "physics_version")

# The whole name, once normalised, of an experiment that scenarios continue: historical, esm-hist, hist-1950, 20c3m.
_HISTORICAL = re.compile(r"(esm)?hist(orical)?(ext|1950)?|20c3m")
# The start of the name of one that continues no historical run: hist-nat, piControl, amip, abrupt-4xCO2, 1pctCO2.
_STANDS_ALONE = re.compile(r"hist|.*control|amip|abrupt|1pct|evaluation")
_NEITHER_LETTER_NOR_DIGIT = re.compile(r"[^a-z0-9]")


def _facet(attrs: Mapping[Any, Any], facet: str) -> Any:
    """Give a facet under any of its names, or None."""
    for name in (facet, *_OLDER_NAMES[facet]):
        if name in attrs:
            return attrs[name]
    return None


def facets(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Give what global attributes say of a run, under CMIP6's names."""
    values = {facet: _facet(attrs, facet) for facet in _OLDER_NAMES}
    indices = [attrs.get(name) for name in _CMIP5_MEMBER_ATTRS]
    if values["variant_label"] is None and all(index is not None for index in indices):
        values["variant_label"] = "r{}i{}p{}".format(*indices)
    return {facet: str(value).strip() for facet, value in values.items() if value is not None}


def _normalised(named: Mapping[str, str], facet: str) -> str:
    """Give a facet in a form to compare by, since archives write one name in several ways: ACCESS1.3 and ACCESS1-3."""
    return _NEITHER_LETTER_NOR_DIGIT.sub("", named.get(facet, "").lower())


@dataclass(frozen=True)
class Run:
    """One experiment with one member of a model. The texts are normalised, and an empty one is unknown."""

    model: tuple[str, ...]
    """The model, and the global model that drives it."""
    set_up: tuple[str, ...]
    """The version, the domain and the grid."""
    member: str
    experiment: str
    named: Mapping[str, str] = field(compare=False)
    """The facets as they were written."""

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "Run":
        """Read global attributes."""
        named = facets(attrs)
        return cls(
            model=tuple(_normalised(named, facet) for facet in _MODEL_FACETS),
            set_up=tuple(_normalised(named, facet) for facet in _SET_UP_FACETS),
            member=_normalised(named, "variant_label"),
            experiment=_normalised(named, "experiment_id"),
            named=named,
        )

    @property
    def model_name(self) -> str:
        """The model, and for a regional one the global model that drives it."""
        return " driven by ".join(self.named[facet] for facet in _MODEL_FACETS if facet in self.named)

    def __str__(self) -> str:
        words = [self.model_name, self.named.get("experiment_id"), self.named.get("variant_label")]
        return " ".join(word for word in words if word)

    @property
    def is_historical(self) -> bool:
        """Whether it is the run that scenarios continue."""
        return _HISTORICAL.fullmatch(self.experiment) is not None

    def is_other_model(self, other: "Run") -> bool:
        """Tell whether both plainly name different models."""
        return any(_conflict(ours, theirs) for ours, theirs in zip(self.model, other.model, strict=True))

    def continues(self, past: "Run") -> bool:
        """Tell whether this experiment goes on where `past` ends, in whichever member."""
        if self.experiment == past.experiment:
            return False
        if _STANDS_ALONE.match(self.experiment) and not self.is_historical:
            return False
        parent = _normalised(self.named, "parent_experiment_id")
        return past.is_historical or (parent != "" and past.experiment == parent)

    def lineage(self, among: Iterable["Run"]) -> list["Run"]:
        """List those of some runs that make one series with this one: itself, and what it continues."""
        same_model = [run for run in among if run.model == self.model and run.set_up == self.set_up]
        earlier = [run for run in same_model if self.continues(run)]

        # It continues the member of the same label if there is one, and else the one that it names as its parent.
        member = self.member
        if not any(run.member == member for run in earlier):
            member = _normalised(self.named, "parent_variant_label")
        parents = [run for run in earlier if run.member == member]
        return [run for run in same_model if run == self or run in parents]


def _conflict(first: str, second: str) -> bool:
    """Tell whether two facets are both known, and differ."""
    return bool(first and second and first != second)


def mixture(runs: Iterable[Run]) -> str:
    """Say why some runs cannot be one series, or give "" if they can."""
    distinct = list(dict.fromkeys(runs))
    for index, run in enumerate(distinct):
        for other in distinct[:index]:
            if run.is_other_model(other):
                return f"two models, {other.model_name} and {run.model_name}"
            if run.experiment == other.experiment and _conflict(run.member, other.member):
                return f"two members, {other.named['variant_label']} and {run.named['variant_label']}"
            if _conflict(run.experiment, other.experiment) and not (run.continues(other) or other.continues(run)):
                return f"two scenarios, {other.named['experiment_id']} and {run.named['experiment_id']}"
    return ""
