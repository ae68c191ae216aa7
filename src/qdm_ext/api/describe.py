"""The methods paragraph of a result, written from its record."""

import inspect
import os
import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

from qdm_ext import options
from qdm_ext.io.opening import open_file
from qdm_ext.pipeline import record
from qdm_ext.pipeline.trained import OUR_CLASSES
from qdm_ext.steps.ordering import LIMITED_MOISTURE, SORTED_EXTREMES

_CANNON = "Cannon, Sobie and Murdock (2015), J. Climate 28, 6938-6959."
_THEIRS = {
    "EmpiricalQuantileMapping": "Déqué (2007), Global Planet. Change 57, 16-26.",
    "DetrendedQuantileMapping": _CANNON,
    "QuantileDeltaMapping": _CANNON,
    "LOCI": "Schmidli, Frei and Vidale (2006), Int. J. Climatol. 26, 679-689.",
    "ExtremeValues": "Roy, Rondeau-Genesse, Jalbert and Fournier (2023), Can. Water Resour. J.",
    "Scaling": "",
}
_REMOVAL = "Vrac, Noël and Vautard (2016), J. Geophys. Res. Atmos. 121, 5237-5258."
_CENSORING = "Themeßl, Gobiet and Leuprecht (2011), Int. J. Climatol. 31, 1530-1544."
_DRY_DAYS = {
    **dict.fromkeys(("ECDFm", "CDFt", "QuantileDeltaChange"), ("singularity stochastic removal", _REMOVAL)),
    **dict.fromkeys(
        ("QuantileMatching", "ParametricQuantileMapping", "NormalQuantileMapping"), ("frequency adjustment", _CENSORING)
    ),
}
_DETAIL = {
    "analogues": (
        "local analogues, a variant of LOCA that is the package's own",
        "Pierce, Cayan and Thrasher (2014), J. Hydrometeorol. 15, 2558-2585.",
    ),
    "bcsd": (
        "the spatial step of BCSD",
        "Thrasher, Maurer, McKellar and Duffy (2012), Hydrol. Earth Syst. Sci. 16, 3309-3314.",
    ),
}
_STEPS = {"time": ["Persistence"], "variables": ["Dependence"], "both": ["Persistence", "Dependence"]}
_GROUPS = {
    "time.month": "calendar month",
    "time.season": "season",
    "time.dayofyear": "day of the year",
    "time.hour": "hour",
}
_KINDS = {"+": "additive", "*": "multiplicative", "bounded": "a share of the room left to the limits"}


def _cited(reference: str) -> str:
    authors, year = re.split(r" \((\d{4})\)", reference)[:2]
    return f"{authors.partition(',')[0]} et al. {year}" if "," in authors else f"{authors} {year}"


def _named(method: str, references: list[str]) -> str:
    """Name a method with its sources, which its docstring has if it is ours."""
    text = inspect.getdoc(OUR_CLASSES[f"qdm_ext.{method}"]) or "" if f"qdm_ext.{method}" in OUR_CLASSES else ""
    listed = text.partition("References\n----------\n")[2] or _THEIRS.get(method, "")
    own = [
        re.sub(r", who .*", ".", item)
        for item in re.split(r"(?<=\.)\n|(?<=\d\.) (?=[A-Z][^.]+\(\d{4}\))", listed)
        if item
    ]
    references += own
    title, _, idea = text.partition("\n")[0].rstrip(".").partition(": ")
    about = [title[:1].lower() + title[1:]] if idea else []
    about += [", ".join(map(_cited, own))] * bool(own)
    return "xsdba's " * (method in _THEIRS) + method + f" ({'; '.join(about)})" * bool(about)


def _detail(method: str, references: list[str]) -> str:
    references.append(_DETAIL[method][1])
    return f"{_DETAIL[method][0]} ({_cited(references[-1])})"


def _steps(given: dict[str, Any], references: list[str]) -> list[str]:
    """Describe the steps around a method, and take them from its options."""
    given.pop("train_period", None)  # The periods of the inputs say it.
    route, steps = given.pop("downscale", None), _STEPS.get(given.pop("reorder", ""), [])
    said = ["The model had first been averaged by area to the grid of the observations."] * (route == "average")
    if steps:
        names = " and ".join(_named(step, references) for step in steps)
        said += [f"The values were then reordered within each calendar month with {names}."]
    if route in _DETAIL:
        said += [
            "This was done on the model's grid, to which the observations were averaged by area, and the result was "
            f"downscaled by {_detail(route, references)}."
        ]
    return said


def _input(found: Mapping[str, Any] | None) -> str:
    if not found:
        return "an unrecorded period"
    first, last = (day[:-6] for day in found["period"])
    source = ", ".join(found[key] for key in ("source_id", "experiment_id", "variant_label") if key in found)
    return (first if first == last else f"{first}-{last}") + f" ({source})" * bool(source)


def _sentences(subject: str, found: Mapping[str, Any], references: list[str]) -> list[str]:
    method, given = found["method"], dict(found["options"])
    said = [
        sentence
        for role, own in found["inputs"].items()
        if "record" in own
        for sentence in _sentences(f"First, the input `{role}`", own["record"], references)
    ]
    ref, hist, sim = (_input(found["inputs"].get(role)) for role in ("ref", "hist", "sim"))
    how = f"{_named(method, references)} in qdm-ext {found['version']}"
    if method == "HourlyDisaggregation":
        return [*said, f"{subject} was disaggregated from daily values with {how}, by a reference for {ref}."]
    if method in _STEPS["both"]:
        trained = f"trained on the observations of {ref} and the model for {hist}"
        return [*said, f"{subject} was reordered within each calendar month with {how}, {trained}."]
    if method == "downscale":
        how = f"{_detail(given['method'], references)} in qdm-ext {found['version']}"
        return [*said, f"{subject} was downscaled by {how}, with the observations of {ref}."]
    if method.endswith("DeltaChange"):
        said += [f"{subject} was projected with {how}."]
        said += [f"The observations of {ref} were given the model's change from {hist} to {sim}."]
    else:
        said += [f"{subject} was bias-adjusted for {sim} with {how}."]
        said += [f"The method was trained on the observations of {ref} and the model for {hist}."]
    return said + _settings(method, given, references)


def _settings(method: str, given: dict[str, Any], references: list[str]) -> list[str]:
    said, steps = list[str](), _steps(given, references)
    group, window, kind = _GROUPS.get(given.pop("group", "")), given.pop("window", 1), _KINDS.get(given.pop("kind", ""))
    trained = f"Each {group} was trained apart" if group else "The whole year was trained as one group"
    said += [
        trained
        + f", with a window of {window} time steps" * (window > 1)
        + f", and corrections were {kind}" * bool(kind)
        + "."
    ]
    if (wet_day := given.pop("wet_day", False)) and method in _DRY_DAYS:
        name, reference = _DRY_DAYS[method]
        references.append(reference)
        said += [
            f"Dry days were handled by {name} ({_cited(reference)})"
            + f", under {wet_day}" * (wet_day is not True)
            + "."
        ]
    elif wet_day:
        given["wet_day"] = wet_day
    if given.get("keep_trend") == "auto":  # Each cell was decided by itself.
        said += [
            "In any cell that was trained on only a part of the run's years, the run was adjusted in moving windows, "
            "with the model's slow change removed before and restored after."
        ]
        given["keep_trend"] = False
        given["window_years"] = None
    years, stride = given.pop("window_years", None), given.pop("stride_years", None)
    said += [f"The run was adjusted in blocks of {stride} years, each within a moving window of {years} years."] * bool(
        years
    )
    said += ["The model's slow change was removed before the adjustment, and restored after it."] * bool(
        given.pop("keep_trend", False)
    )
    said += ["The change in the mean was then matched to the model's."] * bool(given.pop("preserve_mean_change", False))
    if given.pop("guards", True):
        said += ["The package's guards against extreme ratios were on."] * (kind == _KINDS["*"] or bool(wet_day))
    else:
        said += ["The package's guards were off."]
    rest = [f"{name}={value!r}" for name, value in given.items() if value not in (None, False, "auto")]
    return said + [f"The other settings were {options.listed(rest)}."] * bool(rest) + steps


def _moisture_and_extremes(history: str) -> list[str]:
    """Say how humidity and wind were kept in order, from the notes in a history."""
    said = []
    for order in dict.fromkeys(re.findall(rf"{SORTED_EXTREMES} where (.+) failed", history)):
        said.append(f"On days where {order} did not hold, the values were sorted.")
    for name, ceilings in dict.fromkeys(re.findall(rf"(\S+) {LIMITED_MOISTURE} \((.+?)\)", history)):
        said.append(f"The variable {name} was lowered to the temperature ({ceilings}) on days where it lay above it.")
    return said


def _paragraph(result: xr.DataArray | xr.Dataset, called: str) -> str:
    arrays = result.data_vars if isinstance(result, xr.Dataset) else {result.name: result}
    references: list[str] = []
    said = [
        sentence
        for name, da in arrays.items()
        if (found := record.read(da))
        for sentence in _sentences(
            "The series" if name in (None, "scen") else f"The variable {name}", found, references
        )
    ]
    if not said:
        raise ValueError(f"{called} has no attribute {record.ATTRIBUTE}, which results have from qdm-ext 0.2.0 on.")
    history = str(result.attrs.get("history")) if isinstance(result, xr.Dataset) else ""
    if "Values sorted on the days" in history:
        said += ["On days where the minimum, mean and maximum temperature came out of order, they were sorted."]
    said += _moisture_and_extremes(str(result.attrs.get("history")))
    said += ["Snowfall was limited to the total precipitation of its day."] * (" was lowered to " in history)
    return "\n".join([" ".join(said), *["", "References"] * bool(references), *sorted(set(references))])


def of_methods(records: Mapping[str, Mapping[str, Any]]) -> tuple[list[str], list[str]]:
    """Describe several methods by their labels, those with the same settings together. Also give the references."""
    references: list[str] = []
    names, alike = [], dict[str, list[str]]()
    for label, found in records.items():
        names.append(_named(found["method"], references) + f' as "{label}"' * (label != found["method"]))
        alike.setdefault(" ".join(_settings(found["method"], dict(found["options"]), references)), []).append(label)
    said = [f"The methods, in qdm-ext {record.VERSION}, were {'; '.join(names)}."] * bool(names)
    said += [f"For {options.listed(labels)}, {text[0].lower()}{text[1:]}" for text, labels in alike.items()]
    return said, sorted(set(references))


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
