"""Counts that the tasks of a lazy run leave in a folder, so that they can be reported without a second pass."""

import json
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from qdm_ext import notices
from qdm_ext.notices import Findings

_FOLDER: ContextVar[Path | None] = ContextVar("ledger", default=None)
LastCheck = Callable[[list[str]], list[str]]
"""Gets the warnings that the tasks have left about its subject, and gives any further ones."""
_LAST_CHECKS: ContextVar[list[tuple[str, LastCheck]]] = ContextVar("last_checks")


@dataclass(frozen=True)
class Ledger:
    """Where the tasks of one graph leave their findings."""

    folder: Path
    subject: str

    @classmethod
    def current(cls) -> "Ledger | None":
        """Give the ledger of graphs that are built now, if one is kept."""
        folder, subject = _FOLDER.get(), notices.SUBJECT.get()
        return None if folder is None or subject is None else cls(folder, subject)

    def record(self, task: str, findings: Findings) -> None:
        """Note the findings of a task. If it runs again, it replaces them."""
        if +findings:
            rows = [[self.subject, *key, int(count)] for key, count in findings.items()]
            (self.folder / f"{task}.json").write_text(json.dumps(rows), encoding="utf-8")


def recorded() -> dict[str, Findings]:
    """Give what the tasks of the ledger at hand have found so far, by subject."""
    found: dict[str, Findings] = {}
    for path in folder.glob("*.json") if (folder := _FOLDER.get()) else ():
        for subject, sentence, phrase, count in json.loads(path.read_text(encoding="utf-8")):
            found.setdefault(subject, Counter())[sentence, phrase] += count
    return found


def at_the_end(check: LastCheck) -> None:
    """Have the ledger at hand run a check once its graphs have been computed."""
    _LAST_CHECKS.get().append((notices.SUBJECT.get() or "", check))


@contextmanager
def keeping(parent: Path) -> Iterator[None]:
    """Warn, on leaving, of what the graphs built and computed in the block found. Workers must reach `parent`."""
    last_checks: list[tuple[str, LastCheck]] = []
    with (
        tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as name,
        notices.holding(_FOLDER, Path(name)),
        notices.holding(_LAST_CHECKS, last_checks),
    ):
        yield
        said = {subject: notices.sentences(findings) for subject, findings in recorded().items()}
        for subject, check in last_checks:
            sentences = said.setdefault(subject, [])
            sentences += check(sentences)
    for subject, sentences in sorted(said.items()):
        for sentence in sentences:
            notices.warn(f"{subject}: {sentence}" if subject else sentence)
