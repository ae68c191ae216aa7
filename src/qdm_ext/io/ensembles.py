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


def _undated(path: Path) -> Path:
    return path.with_name(re.sub(r"[-_.]?\d{4,}(-\d{4,})?$", "", path.stem))


def _read(paths: Sequence[Path]) -> tuple[dict[Path, dict[str, Any]], list[str]]:
    """Give the global attributes of files, and the errors of those that belong to no run.

    A damaged file goes with those that have its name but for the dates, so that its run fails and is not cut short.
    """
    found, damaged = {}, {}
    for path in paths:
        try:
            with open_file(path, decode_cf=False) as ds:
                found[path] = dict(ds.attrs)
        except ValueError as error:
            damaged[path] = str(error)
    kin = {_undated(path): attrs for path, attrs in found.items()}
    found |= {path: kin[_undated(path)] for path in damaged if _undated(path) in kin}
    return found, [error for path, error in damaged.items() if path not in found]


def _named(template: Path, run: Run, files: Mapping[Path, Mapping[str, Any]]) -> Path:
    def value(found: re.Match[str]) -> str:
        texts = {str(attrs.get(found[1], run.named.get(found[1], ""))).strip() for attrs in files.values()}
        text = run.named.get(found[1]) or (texts.pop() if len(texts) == 1 else "")
        if not text:
            valid = [*run.named, *(key for key in next(iter(files.values())) if key not in run.named)]
            raise ValueError(
                f"-o has the placeholder {found[0]}, which needs a global attribute with one value in "
                f"{options.listed(files, 2)}.{options.hint(found[1], valid)} They have: {options.listed(valid, 12)}."
            )
        return re.sub(r"[/\\\x00-\x1f]|^\.", "_", text)

    return Path(_PLACEHOLDER.sub(value, str(template)))


def _training(run: Run, offered: Sequence[Run]) -> list[Run]:
    """Choose the runs that a run trains on: its own, or else the only series of its model that there is."""
    if own := run.lineage(offered):
        return own
    kin = [other for other in offered if (other.model, other.set_up) == (run.model, run.set_up)]
    return kin if len({other.member for other in kin}) == 1 else []


def _check_distinct(members: Sequence[Member]) -> None:
    seen: dict[Path, Run] = {}
    for member in members:
        if (first := seen.setdefault(member.output, member.run)) != member.run:
            differing = [f"{{{key}}}" for key, text in member.run.named.items() if text != first.named.get(key)]
            raise ValueError(
                f"The runs {first} and {member.run} would both be written to '{member.output}'. "
                f"Add {(differing or ['a placeholder'])[0]} to -o."
            )


def members_of(hist: Sequence[Path], sim: Sequence[Path], template: Path) -> tuple[list[Member], list[str]]:
    """Give a job for each scenario of `sim`, joined to its historical run there, and the errors of stray files."""
    attrs, errors = _read(list(dict.fromkeys([*hist, *sim])))
    runs = {path: Run.of(own) for path, own in attrs.items()}
    past, future = ({path: runs[path] for path in paths if path in runs} for paths in (hist, sim))
    offered, wanted = (list(dict.fromkeys(side.values())) for side in (past, future))
    lineages = {run: run.lineage(wanted) for run in wanted}
    members, unnamed = [], []
    for run, lineage in lineages.items():
        if run.is_historical and any(run in own for other, own in lineages.items() if other != run):
            continue
        training, own = _training(run, offered), {path: attrs[path] for path in future if future[path] == run}
        try:
            output = _named(template, run, own)
        except ValueError as error:
            unnamed.append(str(error))
            continue
        files = ([p for p in side if side[p] in chosen] for side, chosen in ((past, training), (future, lineage)))
        members.append(Member(run, next(files), next(files), output))
    if not members:
        raise ValueError([*unnamed, *errors][0])
    _check_distinct(members)
    return members, errors + unnamed
