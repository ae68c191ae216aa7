"""Which run of which model a file holds, by its global attributes in CMIP5, CMIP6 and CORDEX."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

_OLDER_NAMES = {  # By their names in CMIP6, then in CMIP5 and CORDEX.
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
_MODEL = ("source_id", "driving_source_id")
_SET_UP = ("version_realization", "domain_id", "grid_label")
_HISTORICAL = r"(esm)?hist(orical)?(ext|1950)?|20c3m"
_STANDS_ALONE = r"hist|.*control|amip|abrupt|1pct|evaluation"


def facets(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Give what global attributes say of a run, under CMIP6's names."""
    known = {key: next((attrs[n] for n in (key, *older) if n in attrs), None) for key, older in _OLDER_NAMES.items()}
    parts = [attrs.get(name) for name in ("realization", "initialization_method", "physics_version")]
    if known["variant_label"] is None and all(part is not None for part in parts):
        known["variant_label"] = "r{}i{}p{}".format(*parts)
    return {name: str(value).strip() for name, value in known.items() if value is not None}


def _spelled(text: str) -> str:
    """Archives write one name in several ways: ACCESS1.3 and ACCESS1-3."""
    return re.sub(r"[^a-z0-9]", "", text.lower())


@dataclass(frozen=True)
class Run:
    """One experiment with one member of a model. An empty text is unknown."""

    model: tuple[str, ...]
    set_up: tuple[str, ...]
    member: str
    experiment: str
    named: Mapping[str, str] = field(compare=False)
    """The facets as they were written."""

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "Run":
        """Read global attributes."""
        named = facets(attrs)
        model, set_up, (member, experiment) = (
            tuple(_spelled(named.get(key, "")) for key in keys)
            for keys in (_MODEL, _SET_UP, ("variant_label", "experiment_id"))
        )
        return cls(model, set_up, member, experiment, named)

    @property
    def model_name(self) -> str:
        """The model, and for a regional one the global model that drives it."""
        return " driven by ".join(self.named[key] for key in _MODEL if key in self.named)

    def __str__(self) -> str:
        return " ".join(filter(None, [self.model_name, *map(self.named.get, ("experiment_id", "variant_label"))]))

    @property
    def is_historical(self) -> bool:
        """Whether it is the run that scenarios continue."""
        return re.fullmatch(_HISTORICAL, self.experiment) is not None

    def is_other_model(self, other: "Run") -> bool:
        """Tell whether both plainly name different models."""
        return any(a and b and a != b for a, b in zip(self.model, other.model, strict=True))

    def continues(self, past: "Run") -> bool:
        """Tell whether this experiment goes on where `past` ends, in whichever member."""
        if self.experiment == past.experiment:
            return False
        is_scenario = self.is_historical or not re.match(_STANDS_ALONE, self.experiment)
        parent = _spelled(self.named.get("parent_experiment_id", ""))
        return is_scenario and (past.is_historical or past.experiment == parent != "")

    def lineage(self, among: Iterable["Run"]) -> list["Run"]:
        """List those of some runs that make one series with this one: itself, and what it continues."""
        kin = [run for run in among if (run.model, run.set_up) == (self.model, self.set_up)]
        earlier = [run for run in kin if self.continues(run)]
        members = self.member, _spelled(self.named.get("parent_variant_label", ""))
        member = next((own for own in members if any(run.member == own for run in earlier)), None)
        return [run for run in kin if run == self or (run in earlier and run.member == member)]


def mixture(runs: Iterable[Run]) -> str:
    """Say why some runs cannot be one series, if they cannot."""
    known = list(dict.fromkeys(runs))
    for k, a in enumerate(known):
        for b in known[:k]:
            if a.is_other_model(b):
                return f"two models, {b.model_name} and {a.model_name}"
            if a.experiment == b.experiment and a.member and b.member and a.member != b.member:
                return f"two members, {b.named['variant_label']} and {a.named['variant_label']}"
            if a.experiment and b.experiment and not (a.experiment == b.experiment or a.continues(b) or b.continues(a)):
                return f"two scenarios, {b.named['experiment_id']} and {a.named['experiment_id']}"
    return ""
