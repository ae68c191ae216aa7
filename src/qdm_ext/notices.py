"""The package's warnings: one line each, and each given once per call."""

import inspect
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

Findings = Counter[tuple[str, str]]
"""Counts of what was found in the values, which the blocks of a computation add up.

A key is a sentence with a `{}`, and a phrase to fill it with. The count goes before the phrase, or in place of its `#`.
"""
NO_WARNING = ""
"""In place of a sentence: these counts are no cause for a warning."""
OUT_OF = "<out of>"
"""In place of a phrase: how many were examined. The warning is given only if at least a tenth of them were counted."""
SIZE = "<size>"
"""In place of a phrase: the summed size of those counted, in billionths. In a sentence, it stands for their mean."""
_LEAST_SHARE = 0.1
_BILLION = 1e9
_SKIPPED_PACKAGES = ("qdm_ext", "contextlib")


class AdjustmentWarning(UserWarning):
    """A result may not be what was meant. The message gives the cause and the remedy."""


AdjustmentWarning.__module__ = "qdm_ext"


def _emit(message: str) -> None:
    """Issue a warning that points at the user's line of code."""
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package not in _SKIPPED_PACKAGES:
            break
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, AdjustmentWarning, stacklevel=stacklevel)


_SINK: ContextVar[Callable[[str], None]] = ContextVar("sink", default=_emit)
"""The function that receives each warning."""
_MUTED_TOPICS: ContextVar[tuple[str, ...]] = ContextVar("muted", default=())
SUBJECT: ContextVar[str | None] = ContextVar("subject", default="")
"""The variable being processed, where a call has several. It is None where nothing is to be reported."""


@contextmanager
def set_context(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    """Set a context variable for the duration of a block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def warn(message: str, topic: str = "") -> None:
    """Warn from the first frame outside this package, unless the `topic` is muted."""
    if topic not in _MUTED_TOPICS.get():
        sink = _SINK.get()
        sink(message)


def _with_count(phrase: str, count: int, examined: int) -> str:
    if "#" in phrase:
        return phrase.replace("#", str(count))
    if examined:
        return f"{count} of {examined} {phrase}"
    return f"{count} {phrase}"


def sentences(findings: Findings) -> list[str]:
    """Put findings in words, one line per sentence."""
    counts_by_sentence: dict[str, dict[str, int]] = {}
    for (sentence, phrase), count in sorted(findings.items()):
        if count > 0:
            counts_by_sentence.setdefault(sentence, {})[phrase] = count

    lines = []
    for sentence, counts in counts_by_sentence.items():
        examined = counts.pop(OUT_OF, 0)
        summed_size = counts.pop(SIZE, 0)
        total = sum(counts.values())
        if sentence == NO_WARNING or not total or total < _LEAST_SHARE * examined:
            continue
        phrases = [_with_count(phrase, count, examined) for phrase, count in counts.items()]
        mean_size = np.format_float_positional(
            summed_size / total / _BILLION, precision=2, unique=False, fractional=False, trim="-"
        )
        line = sentence.replace("{}", "; ".join(phrases), 1)
        lines.append(line.replace(SIZE, mean_size))
    return lines


def report(findings: Findings, subject: str = "") -> None:
    """Warn of what was found in the values."""
    for sentence in sentences(findings):
        if subject:
            warn(f"{subject}: {sentence}")
        else:
            warn(sentence)


@contextmanager
def muted(topic: str) -> Iterator[None]:
    """Drop the warnings of one topic."""
    with set_context(_MUTED_TOPICS, (*_MUTED_TOPICS.get(), topic)):
        yield


@contextmanager
def silent() -> Iterator[None]:
    """Drop all warnings, and the findings of task graphs that are built meanwhile."""
    with set_context(_SINK, lambda _: None), set_context(SUBJECT, None):
        yield


@contextmanager
def once_per_call() -> Iterator[None]:
    """Give each distinct warning of a block, or of a decorated function, once."""
    outer_sink = _SINK.get()
    seen: set[str] = set()

    def pass_on_once(message: str) -> None:
        if message not in seen:
            seen.add(message)
            outer_sink(message)

    with set_context(_SINK, pass_on_once):
        yield


class Digest:
    """Collects the warnings of several variables or methods, to give each once with the names of all it concerns."""

    def __init__(self) -> None:
        self._subjects_by_message: dict[str, list[str]] = {}

    def add(self, message: str, subject: str) -> None:
        """Record a warning. An empty subject stands for the whole call."""
        subjects = self._subjects_by_message.setdefault(message, [])
        if subject not in subjects:
            subjects.append(subject)

    @contextmanager
    def about(self, subject: str) -> Iterator[None]:
        """Collect the warnings of a block under one subject."""
        with set_context(_SINK, lambda message: self.add(message, subject)), set_context(SUBJECT, subject):
            yield

    def warnings_about(self, subject: str) -> list[str]:
        """List the warnings so far that concern a subject, or the whole call."""
        messages = []
        for message, subjects in self._subjects_by_message.items():
            if subject in subjects or "" in subjects:
                messages.append(message)
        return messages

    def emit(self) -> None:
        """Give the collected warnings."""
        for message, subjects in self._subjects_by_message.items():
            if "" in subjects:
                warn(message)
            else:
                warn(f"{', '.join(subjects)}: {message}")
