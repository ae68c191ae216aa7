"""Sort the files of many runs into jobs, and name the output of each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qdm_ext import options
from qdm_ext.cf.runs import Run
from qdm_ext.io.opening import open_file

_PLACEHOLDER = re.compile(r"\{(\w+)\}")


def has_placeholders(output: Path) -> bool:
    """Tell whether the name of an output stands for one file per run."""
    return _PLACEHOLDER.search(str(output)) is not None


@dataclass(frozen=True)
class Member:
    """One run of an ensemble: the files that it trains on, those that it adjusts, and where its result goes."""

    run: Run
    hist: list[Path]
    sim: list[Path]
    output: Path


_Attrs = Mapping[str, Any]


def _without_dates(path: Path) -> Path:
    return path.with_name(re.sub(r"[-_.]?\d{4,}(-\d{4,})?$", "", path.stem))


def _read_attrs(paths: Sequence[Path]) -> tuple[dict[Path, _Attrs], list[str]]:
    """Give the global attributes of files, and the errors of those that belong to no run.

    A damaged file goes with those that have its name but for the dates, so that its run fails and is not cut short.
    """
    attrs: dict[Path, _Attrs] = {}
    damaged = {}
    for path in paths:
        try:
            with open_file(path, decode_cf=False) as ds:
                attrs[path] = dict(ds.attrs)
        except ValueError as error:
            damaged[path] = str(error)

    by_undated_name = {_without_dates(path): file_attrs for path, file_attrs in attrs.items()}
    errors = []
    for path, message in damaged.items():
        if _without_dates(path) in by_undated_name:
            attrs[path] = by_undated_name[_without_dates(path)]
        else:
            errors.append(message)
    return attrs, errors


def _placeholder_value(key: str, run: Run, files: Mapping[Path, _Attrs]) -> str:
    """Give a label of the run, or else a global attribute on which all its files agree."""
    text = run.named.get(key)
    if not text:
        texts = {str(attrs.get(key, "")).strip() for attrs in files.values()}
        if len(texts) == 1:
            text = texts.pop()
    if not text:
        first_attrs = next(iter(files.values()))
        valid = list(dict.fromkeys([*run.named, *first_attrs]))
        raise ValueError(
            f"-o has the placeholder {{{key}}}, which needs a global attribute with one value in "
            f"{options.listed(files, 2)}.{options.hint(key, valid)} They have: {options.listed(valid, 12)}."
        )
    # An attribute must not lead into another folder, or hide the file.
    return re.sub(r"[/\\\x00-\x1f]|^\.", "_", text)


def _output_path(template: Path, run: Run, files: Mapping[Path, _Attrs]) -> Path:
    return Path(_PLACEHOLDER.sub(lambda match: _placeholder_value(match[1], run, files), str(template)))


def _training_runs(run: Run, hist_runs: Sequence[Run]) -> list[Run]:
    """Choose the runs that a run trains on: its own, or else the only series of its model that there is."""
    lineage = run.lineage(hist_runs)
    if lineage:
        return lineage
    same_model = [other for other in hist_runs if other.model == run.model and other.set_up == run.set_up]
    if len({other.member for other in same_model}) == 1:
        return same_model
    return []


def _check_distinct_outputs(members: Sequence[Member]) -> None:
    run_by_output: dict[Path, Run] = {}
    for member in members:
        first = run_by_output.setdefault(member.output, member.run)
        if first == member.run:
            continue
        differing = [key for key, text in member.run.named.items() if text != first.named.get(key)]
        placeholder = f"{{{differing[0]}}}" if differing else "a placeholder"
        raise ValueError(
            f"The runs {first} and {member.run} would both be written to '{member.output}'. Add {placeholder} to -o."
        )


def members_of(hist: Sequence[Path], sim: Sequence[Path], template: Path) -> tuple[list[Member], list[str]]:
    """Give a job for each scenario of `sim`, joined to its historical run there, and the errors of stray files."""
    attrs, file_errors = _read_attrs(list(dict.fromkeys([*hist, *sim])))
    run_of = {path: Run.of(file_attrs) for path, file_attrs in attrs.items()}
    hist_files = [path for path in dict.fromkeys(hist) if path in run_of]
    sim_files = [path for path in dict.fromkeys(sim) if path in run_of]
    hist_runs = list(dict.fromkeys(run_of[path] for path in hist_files))
    sim_runs = list(dict.fromkeys(run_of[path] for path in sim_files))
    lineages = {run: run.lineage(sim_runs) for run in sim_runs}

    members = []
    naming_errors = []
    for run in sim_runs:
        # A historical run that a scenario continues is adjusted as a part of that scenario.
        if run.is_historical and any(run in lineages[other] for other in sim_runs if other != run):
            continue
        training = _training_runs(run, hist_runs)
        try:
            output = _output_path(template, run, {path: attrs[path] for path in sim_files if run_of[path] == run})
        except ValueError as error:
            naming_errors.append(str(error))
            continue
        member = Member(
            run,
            hist=[path for path in hist_files if run_of[path] in training],
            sim=[path for path in sim_files if run_of[path] in lineages[run]],
            output=output,
        )
        members.append(member)

    if not members:
        raise ValueError((naming_errors + file_errors)[0])
    _check_distinct_outputs(members)
    return members, file_errors + naming_errors
