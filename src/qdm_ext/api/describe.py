"""The methods paragraph of a result, written from its record."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from qdm_ext import options
from qdm_ext.io.opening import open_file
from qdm_ext.methods.registry import declaration_in
from qdm_ext.pipeline import record
from qdm_ext.pipeline.declaration import Declaration, Reference
from qdm_ext.steps.hourly.method import HourlyDisaggregation
from qdm_ext.steps.ordering import LIMITED_MOISTURE, SORTED_EXTREMES
from qdm_ext.steps.reordering.dependence import Dependence
from qdm_ext.steps.reordering.persistence import Persistence

_DETAIL = {
    "analogues": (
        "local analogues, a variant of LOCA that is the package's own",
        Reference("Pierce, Cayan and Thrasher", 2014, "J. Hydrometeorol. 15, 2558-2585"),
    ),
    "bcsd": (
        "the spatial step of BCSD",
        Reference("Thrasher, Maurer, McKellar and Duffy", 2012, "Hydrol. Earth Syst. Sci. 16, 3309-3314"),
    ),
}
_REORDERING = {
    "time": [Persistence.declaration],
    "variables": [Dependence.declaration],
    "both": [Persistence.declaration, Dependence.declaration],
}
_GROUPS = {
    "time.month": "calendar month",
    "time.season": "season",
    "time.dayofyear": "day of the year",
    "time.hour": "hour",
}
_KINDS = {"+": "additive", "*": "multiplicative", "bounded": "a share of the room left to the limits"}


def _years_and_source(described: Mapping[str, Any] | None) -> str:
    """Put the record of an input in words, such as "1981-2010 (CanESM2, historical)"."""
    if not described:
        return "an unrecorded period"
    first, last = (date[: -len("-01-31")] for date in described["period"])
    years = first if first == last else f"{first}-{last}"
    source = [described[key] for key in ("source_id", "experiment_id", "variant_label") if key in described]
    if source:
        return f"{years} ({', '.join(source)})"
    return str(years)


@dataclass
class _Writer:
    """Writes sentences, and gathers the references that they cite.

    Its steps take the options that they describe out of `remaining`, so that the last one can list the others.
    """

    references: set[Reference] = field(default_factory=set)

    def bibliography(self) -> list[str]:
        """List the references, in alphabetical order."""
        return sorted({str(reference) for reference in self.references})

    def _cite(self, *references: Reference) -> str:
        self.references.update(references)
        return ", ".join(reference.cited for reference in references)

    def name_of(self, declaration: Declaration) -> str:
        """Name a method, with its title and its sources."""
        name = declaration.name
        about = []
        if declaration.is_built_in and declaration.package == "xsdba":
            name = f"xsdba's {name}"
        if not declaration.is_built_in and declaration.based_on:
            about.append(f"derived from {declaration.based_on}")
        if declaration.title:
            about.append(declaration.title)
        if declaration.references:
            about.append(self._cite(*declaration.references))
        return f"{name} ({'; '.join(about)})" if about else name

    def _detail(self, route: str) -> str:
        name, reference = _DETAIL[route]
        return f"{name} ({self._cite(reference)})"

    def sentences(self, subject: str, made: Mapping[str, Any]) -> list[str]:
        """Describe a record, after those of any inputs that were themselves results."""
        sentences = []
        for role, described in made["inputs"].items():
            if "record" in described:
                sentences += self.sentences(f"First, the input `{role}`", described["record"])
        return sentences + self._last_step(subject, made)

    def _last_step(self, subject: str, made: Mapping[str, Any]) -> list[str]:
        declaration = declaration_in(made)
        ref, hist, sim = (_years_and_source(made["inputs"].get(role)) for role in ("ref", "hist", "sim"))
        release = f"in qdm-ext {made['version']}"
        if declaration.based_on == "downscale":
            how = f"{self._detail(made['options']['method'])} {release}"
            return [f"{subject} was downscaled by {how}, with the observations of {ref}."]

        how = f"{self.name_of(declaration)} {release}"
        trained = f"trained on the observations of {ref} and the model for {hist}"
        if declaration.based_on == HourlyDisaggregation.declaration.name:
            return [f"{subject} was disaggregated from daily values with {how}, by a reference for {ref}."]
        if declaration.based_on in [step.name for step in _REORDERING["both"]]:
            return [f"{subject} was reordered within each calendar month with {how}, {trained}."]
        if declaration.role.corrects:
            sentences = [f"{subject} was bias-adjusted for {sim} with {how}.", f"The method was {trained}."]
        else:
            sentences = [
                f"{subject} was projected with {how}.",
                f"The observations of {ref} were given the model's change from {hist} to {sim}.",
            ]
        return sentences + self.settings(declaration, made["options"])

    def settings(self, declaration: Declaration, recorded: Mapping[str, Any]) -> list[str]:
        """Describe the options of a method, and then the steps around it."""
        remaining = dict(recorded)
        steps = self._steps(remaining)
        has_ratios = remaining.get("kind") == "*" or bool(remaining.get("wet_day"))
        sentences = [_training(remaining), *self._dry_days(declaration, remaining), *_long_run(remaining)]
        if remaining.pop("preserve_mean_change", False):
            sentences.append("The change in the mean was then matched to the model's.")
        if not remaining.pop("guards", True):
            sentences.append("The package's guards were off.")
        elif has_ratios:
            sentences.append("The package's guards against extreme ratios were on.")
        others = [f"{name}={value!r}" for name, value in remaining.items() if value not in (None, False, "auto")]
        if others:
            sentences.append(f"The other settings were {options.listed(others)}.")
        return sentences + steps

    def _dry_days(self, declaration: Declaration, remaining: dict[str, Any]) -> list[str]:
        handling = declaration.dry_days
        wet_day = remaining.pop("wet_day", False)
        if not wet_day:
            return []
        if handling.reference is None:
            remaining["wet_day"] = wet_day
            return []
        sentence = f"Dry days were handled by {handling.name} ({self._cite(handling.reference)})"
        if wet_day is not True:
            sentence += f", under {wet_day}"
        return [sentence + "."]

    def _steps(self, remaining: dict[str, Any]) -> list[str]:
        remaining.pop("train_period", None)  # The periods of the inputs say it.
        route = remaining.pop("downscale", None)
        reordering = _REORDERING.get(remaining.pop("reorder", ""), [])
        sentences = []
        if route == "average":
            sentences.append("The model had first been averaged by area to the grid of the observations.")
        if reordering:
            names = " and ".join(map(self.name_of, reordering))
            sentences.append(f"The values were then reordered within each calendar month with {names}.")
        if route in _DETAIL:
            sentences.append(
                "This was done on the model's grid, to which the observations were averaged by area, and the result "
                f"was downscaled by {self._detail(route)}."
            )
        return sentences


def _training(remaining: dict[str, Any]) -> str:
    group = _GROUPS.get(remaining.pop("group", ""))
    window = remaining.pop("window", 1)
    kind = _KINDS.get(remaining.pop("kind", ""))
    sentence = f"Each {group} was trained apart" if group else "The whole year was trained as one group"
    if window > 1:
        sentence += f", with a window of {window} time steps"
    if kind:
        sentence += f", and corrections were {kind}"
    return sentence + "."


def _long_run(remaining: dict[str, Any]) -> list[str]:
    keep_trend = remaining.pop("keep_trend", False)
    window_years = remaining.pop("window_years", None)
    stride_years = remaining.pop("stride_years", None)
    if keep_trend == "auto":  # Each cell was decided by itself.
        return [
            "In any cell that was trained on only a part of the run's years, the run was adjusted in moving windows, "
            "with the model's slow change removed before and restored after."
        ]
    sentences = []
    if window_years:
        sentences.append(
            f"The run was adjusted in blocks of {stride_years} years, each within a moving window of {window_years} "
            "years."
        )
    if keep_trend:
        sentences.append("The model's slow change was removed before the adjustment, and restored after it.")
    return sentences


def _order_between_variables(result: xr.DataArray | xr.Dataset) -> list[str]:
    """Say how the variables were kept in order, from the notes in the history."""
    history = str(result.attrs.get("history"))
    is_dataset = isinstance(result, xr.Dataset)
    sentences = []
    if is_dataset and "Values sorted on the days" in history:
        sentences.append("On days where the minimum, mean and maximum temperature came out of order, they were sorted.")
    for order in dict.fromkeys(re.findall(rf"{SORTED_EXTREMES} where (.+) failed", history)):
        sentences.append(f"On days where {order} did not hold, the values were sorted.")
    for name, ceilings in dict.fromkeys(re.findall(rf"(\S+) {LIMITED_MOISTURE} \((.+?)\)", history)):
        sentences.append(
            f"The variable {name} was lowered to the temperature ({ceilings}) on days where it lay above it."
        )
    if is_dataset and " was lowered to " in history:
        sentences.append("Snowfall was limited to the total precipitation of its day.")
    return sentences


def _paragraph(result: xr.DataArray | xr.Dataset, called: str) -> str:
    arrays = result.data_vars if isinstance(result, xr.Dataset) else {result.name: result}
    writer = _Writer()
    sentences = []
    for name, da in arrays.items():
        if made := record.read(da):
            subject = "The series" if name in (None, "scen") else f"The variable {name}"
            sentences += writer.sentences(subject, made)
    if not sentences:
        raise ValueError(f"{called} has no attribute {record.ATTRIBUTE}, which results have from qdm-ext 0.2.0 on.")

    lines = [" ".join(sentences + _order_between_variables(result))]
    if writer.references:
        lines += ["", "References", *writer.bibliography()]
    return "\n".join(lines)


def of_methods(records: Mapping[str, Mapping[str, Any]]) -> tuple[list[str], list[str]]:
    """Describe several methods by their labels, those with the same settings together. Also give the references."""
    writer = _Writer()
    names = []
    labels_by_settings: dict[str, list[str]] = {}
    for label, made in records.items():
        declaration = declaration_in(made)
        name = writer.name_of(declaration)
        names.append(name if label == declaration.name else f'{name} as "{label}"')
        settings = " ".join(writer.settings(declaration, made["options"]))
        labels_by_settings.setdefault(settings, []).append(label)

    sentences = []
    if names:
        sentences.append(f"The methods, in qdm-ext {record.VERSION}, were {'; '.join(names)}.")
    for settings, labels in labels_by_settings.items():
        sentences.append(f"For {options.listed(labels)}, {settings[0].lower()}{settings[1:]}")
    return sentences, writer.bibliography()


def describe(result: xr.DataArray | xr.Dataset | str | os.PathLike[str]) -> str:
    """Write a methods paragraph from the record of a result, with its references.

    Parameters
    ----------
    result : xarray.DataArray, xarray.Dataset, str or path-like
        A result with the attribute ``qdm_ext_record``, or a NetCDF file or Zarr store of one.

    Returns
    -------
    str
        The paragraph, then the references, one to a line.
    """
    if isinstance(result, xr.DataArray | xr.Dataset):
        return _paragraph(result, "The result")
    if not isinstance(result, str | os.PathLike):
        raise ValueError(f"describe takes a DataArray, a Dataset or a path, not {type(result).__name__}.")
    with open_file(result, None) as ds:
        return _paragraph(ds, f"'{os.fspath(result)}'")
