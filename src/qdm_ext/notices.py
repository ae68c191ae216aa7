"""What the package tells its user: warnings of one line, each once per call."""

import inspect
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

Findings = Counter[tuple[str, str]]
"""What the values showed. A key is a sentence with a gap, and a phrase for it: the count goes first, or at a #."""
UNSAID = ""
"""In place of a sentence, for counts that are no cause for a warning."""
OUT_OF, SIZE = "<out of>", "<size>"
"""In place of a phrase: how many were looked at, of which a tenth must be found; their summed size, in billionths."""
_LEAST_SHARE = 0.1


class AdjustmentWarning(UserWarning):
    """A result may not be what was meant. The message gives the cause and the way out."""


AdjustmentWarning.__module__ = "qdm_ext"


def _emit(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and str(frame.f_globals.get("__name__")).partition(".")[0] in ("qdm_ext", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AdjustmentWarning, stacklevel=level)


_SINK: ContextVar[Callable[[str], None]] = ContextVar("sink", default=_emit)
_MUTED: ContextVar[tuple[str, ...]] = ContextVar("muted", default=())
SUBJECT: ContextVar[str | None] = ContextVar("subject", default="")
"""The variable at hand, where a call has several. It is None where nothing is to be reported."""


@contextmanager
def holding(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    """Set a context variable for a block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def warn(message: str, topic: str = "") -> None:
    """Warn from the first frame outside this package."""
    if topic not in _MUTED.get():
        _SINK.get()(message)


def sentences(findings: Findings) -> list[str]:
    """Put findings in words, one line per sentence."""
    phrases: dict[str, dict[str, int]] = {}
    for (sentence, phrase), count in sorted((+findings).items()):
        phrases.setdefault(sentence, {})[phrase] = count
    said = []
    for sentence, counts in phrases.items():
        among, size, total = counts.pop(OUT_OF, 0), counts.pop(SIZE, 0), sum(counts.values())
        if sentence != UNSAID and total and total >= _LEAST_SHARE * among:
            of = f" of {among}" * bool(among)
            parts = [
                phrase.replace("#", str(n)) if "#" in phrase else f"{n}{of} {phrase}" for phrase, n in counts.items()
            ]
            mean = np.format_float_positional(size / total / 1e9, 2, False, False, "-")
            said.append(sentence.replace("{}", "; ".join(parts), 1).replace(SIZE, mean))
    return said


def report(findings: Findings, subject: str = "") -> None:
    """Warn of what the values showed."""
    for sentence in sentences(findings):
        warn(f"{subject}: " * bool(subject) + sentence)


@contextmanager
def muted(topic: str) -> Iterator[None]:
    """Drop the warnings of one topic."""
    with holding(_MUTED, (*_MUTED.get(), topic)):
        yield


@contextmanager
def silent() -> Iterator[None]:
    """Drop all warnings, and the findings of graphs that are built meanwhile."""
    with holding(_SINK, lambda _: None), holding(SUBJECT, None):
        yield


@contextmanager
def once_per_call() -> Iterator[None]:
    """Give each distinct warning of a block, or of a decorated function, once."""
    outer, seen = _SINK.get(), set()

    def first_time(message: str) -> None:
        if message not in seen:
            seen.add(message)
            outer(message)

    with holding(_SINK, first_time):
        yield


class Digest:
    """Gathers the warnings of several variables or methods, to give each once with all that it concerns."""

    def __init__(self) -> None:
        self._subjects: dict[str, dict[str, None]] = {}

    def add(self, message: str, subject: str) -> None:
        """Note a warning. An empty subject stands for the whole call."""
        self._subjects.setdefault(message, {})[subject] = None

    @contextmanager
    def about(self, subject: str) -> Iterator[None]:
        """Gather the warnings of a block."""
        with holding(_SINK, lambda message: self.add(message, subject)), holding(SUBJECT, subject):
            yield

    def said_about(self, subject: str) -> list[str]:
        """List the warnings so far that concern a subject."""
        return [message for message, subjects in self._subjects.items() if subject in subjects or "" in subjects]

    def emit(self) -> None:
        """Give the warnings."""
        for message, subjects in self._subjects.items():
            warn(message if "" in subjects else f"{', '.join(subjects)}: {message}")
