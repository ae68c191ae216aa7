"""The options with which a user describes a table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from qdm_ext import options
from qdm_ext.io.tables.dates import CALENDARS

Warn = Callable[[str], None]
"""Warns of an ambiguity that does not stop the reading."""


class Misfit(ValueError):
    """The table does not have the rows or columns that the options name."""


@dataclass(frozen=True)
class Format:
    """How a table is written, where that cannot be inferred. `read_table` documents the fields."""

    calendar: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Sequence[str | float] = ()
    header: int | None = None
    columns: Sequence[str] = ()
    date: Sequence[str] = ()
    station: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.calendar is not None:
            options.one_of("calendar", self.calendar, CALENDARS)
        if self.decimal is not None:
            options.one_of("decimal", self.decimal, (".", ","))
        if self.dayfirst is not None:
            options.flag("dayfirst", self.dayfirst)
        if self.header is not None:
            options.whole_number("header, a line counted from 1,", self.header, 1)
        if len(self.date) > 5:
            raise ValueError("date= (--date) names at most five columns: the year, month, day, hour and minute.")

    @property
    def missing_numbers(self) -> list[float]:
        """The marks of a missing value that are numbers."""
        marks = pd.Series(self.missing, dtype=object)
        return list(pd.to_numeric(marks, errors="coerce").dropna())

    @property
    def without_layout(self) -> "Format":
        """The options that concern single cells, without those that name lines and columns."""
        return replace(self, header=None, columns=(), date=(), station=())
