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

LastCheck = Callable[[list[str]], list[str]]
"""Gets the warnings that the tasks have left about its subject, and gives any further ones."""

_FOLDER: ContextVar[Path | None] = ContextVar("ledger", default=None)
_LAST_CHECKS: ContextVar[list[tuple[str, LastCheck]]] = ContextVar("last_checks")


@dataclass(frozen=True)
class Ledger:
    """Where the tasks of one graph leave their findings."""

    folder: Path
    subject: str

    @classmethod
    def current(cls) -> "Ledger | None":
        """Give the ledger of graphs that are built now, if one is kept."""
        folder = _FOLDER.get()
        subject = notices.SUBJECT.get()
        if folder is None or subject is None:
            return None
        return cls(folder, subject)

    def record(self, task: str, findings: Findings) -> None:
        """Note the findings of a task. If it runs again, it replaces them."""
        if not any(count > 0 for count in findings.values()):
            return
        rows = [[self.subject, *key, int(count)] for key, count in findings.items()]
        (self.folder / f"{task}.json").write_text(json.dumps(rows), encoding="utf-8")


def recorded() -> dict[str, Findings]:
    """Give the findings that the tasks of the current ledger have left so far, by subject."""
    folder = _FOLDER.get()
    if folder is None:
        return {}
    by_subject: dict[str, Findings] = {}
    for path in folder.glob("*.json"):
        rows = json.loads(path.read_text(encoding="utf-8"))
        for subject, sentence, phrase, count in rows:
            findings = by_subject.setdefault(subject, Counter())
            findings[sentence, phrase] += count
    return by_subject


def add_last_check(check: LastCheck) -> None:
    """Have the current ledger run a check once its graphs have been computed."""
    subject = notices.SUBJECT.get() or ""
    _LAST_CHECKS.get().append((subject, check))


@contextmanager
def keep_ledger(parent: Path) -> Iterator[None]:
    """Keep a ledger for the graphs that are built and computed in the block, and warn of their findings on leaving.

    Workers must be able to write to the folder `parent`.
    """
    last_checks: list[tuple[str, LastCheck]] = []
    with (
        tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as folder,
        notices.set_context(_FOLDER, Path(folder)),
        notices.set_context(_LAST_CHECKS, last_checks),
    ):
        yield
        messages = {subject: notices.sentences(findings) for subject, findings in recorded().items()}
        for subject, check in last_checks:
            sentences = messages.setdefault(subject, [])
            sentences.extend(check(sentences))

    for subject, sentences in sorted(messages.items()):
        prefix = f"{subject}: " if subject else ""
        for sentence in sentences:
            notices.warn(prefix + sentence)
