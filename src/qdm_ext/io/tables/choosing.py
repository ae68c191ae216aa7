"""Choose the rows and columns that were asked for. A column is a station only if nothing says otherwise."""

import unicodedata
from collections import Counter

import numpy as np
import pandas as pd

from qdm_ext import options
from qdm_ext.io.tables.dates import RANGES, repeated
from qdm_ext.io.tables.headings import are_variables, folded, namesakes, suggests
from qdm_ext.io.tables.layout import RENAME, outer
from qdm_ext.io.tables.numbers import blank_codes
from qdm_ext.io.tables.options import Warn
from qdm_ext.io.tables.rows import Rows
from qdm_ext.kernels.jit import Array

_MANY_ROWS, _FEW_VALUES, _MANY_VALUES = 100, 4, 20


def _wordy(rows: Rows, free: list[int]) -> list[int]:
    """Give the columns that begin with text, which may name what a row is of."""
    near = set(outer(len(rows.header.names)))
    firsts = {k: rows.frame[k].iloc[0] for k in free if k in near}
    return [k for k, cell in firsts.items() if isinstance(cell, str) and any(map(str.isalpha, cell))]


def _choose(name: str | None, among: str, reason: str, way_out: str = "") -> ValueError:
    asked = f"it has nothing named {name!r}, and " if name else ""
    return ValueError(f"{asked}{reason}. Name one (name=, --var, or --ref-var and the like){way_out}: {among}")


def rows_named(rows: Rows, free: list[int], name: str | None) -> tuple[int, Array] | None:
    """Find a column whose cells have the name, as a table with a row per variable has, and tell those rows."""
    for place in _wordy(rows, free):
        codes, labels = rows.labels(place)
        own = [k for k, label in enumerate(labels) if name and folded(label) == folded(name)]
        if own and (len(labels) == 1 or np.isin(codes, own).sum() > 1):
            return place, np.isin(codes, own)
    return None


def check_one_variable(rows: Rows, free: list[int], name: str | None) -> None:
    """Refuse rows that are of several variables, or of another one."""
    for place in (k for k in _wordy(rows, free) if suggests(rows.header.names[k], "variable")):
        labels = rows.labels(place)[1]
        if len(labels) > 1 or are_variables(labels, name):
            raise _choose(name, options.listed(labels, 40), "its rows are of other variables")


def _come_in_turn(codes: Array, labels: list[str]) -> bool:
    return np.count_nonzero(np.diff(codes)) == len(labels) - 1 and codes.size >= 10 * len(labels)


def station_columns(rows: Rows, free: list[int], dates: Array, told: list[int]) -> tuple[list[int], list[int]]:
    """Give the columns that name the station of each row, and those that were `told` to be stations themselves."""
    names, repeats = rows.header.names, (repeated(dates) | repeated(dates[::-1])[::-1]).mean()
    if told:
        in_turn = len(told) == 1 and _come_in_turn(*rows.labels(*told))
        return (told, []) if repeats > 0.5 or in_turn or (repeats and len(told) == 1) else ([], told)
    is_long = repeats > 0.5
    headed = [k for k in free if suggests(names[k], "station")]
    if is_long:
        headed += [k for k in free if suggests(names[k], "identifier")]
        headed += [k for k in _wordy(rows, free) if not suggests(names[k], "flag")]
    found: list[tuple[bool, int, int]] = []
    for place in headed[:20]:
        codes, labels = rows.labels(place)
        if len(labels) > 1 and (_come_in_turn(codes, labels) or (is_long and 2 * len(labels) <= codes.size)):
            found.append((bool(repeated(dates * len(labels) + codes).any()), len(found), place))
    return [min(found)[2]] if found else [], []


def station_columns_of_steps(rows: Rows, free: list[int], dates: Array, told: list[int]) -> list[int]:
    """Give the columns that name the station, where a row is a whole month or day, so that few rows make a record."""
    if told:
        return told
    if keys := station_columns(rows, free, dates, told)[0]:
        return keys
    for place in free:
        heading = rows.header.names[place]
        codes, labels = rows.labels(place)
        is_in_blocks = np.count_nonzero(np.diff(codes)) == len(labels) - 1 and 2 * len(labels) <= codes.size
        if len(labels) > 1 and (suggests(heading, "station") or (suggests(heading, "identifier") and is_in_blocks)):
            return [place]
    return []


def check_are_stations(rows: Rows, owners: Array, labels: list[str], dates: Array) -> None:
    """Refuse names that were taken for those of stations, if they are variables, or one looks mistyped."""
    if are_variables(labels, None):
        raise _choose(None, options.listed(labels, 40), "its rows are of several variables")
    counts = np.bincount(owners[owners >= 0])
    for lone in np.flatnonzero((counts <= _FEW_VALUES) & (counts.max() >= _MANY_ROWS))[:1]:
        raise ValueError(
            f"line {rows.frame.index[owners == lone][0]} names {labels[lone]!r}, as hardly any other does. Correct it, "
            "or if that is a station, name the column of the stations (station=, --station)"
        )

    # Two spellings of one name share no date. Two stations, such as 1a and 1A, would.
    first_spellings: dict[str, int] = {}
    for owner, label in enumerate(labels):
        first = first_spellings.setdefault(folded(unicodedata.normalize("NFKC", label)).rstrip("."), owner)
        if first != owner and not np.isin(dates[owners == owner], dates[owners == first]).any():
            raise ValueError(
                f"it names both {labels[first]!r} and {label!r}. Spell them alike, or if they are two stations, name "
                "the column of the stations (station=, --station)"
            )


def _are_marks(values: Array, names: list[str]) -> Array:
    """Tell the columns that identify or flag the others: they stay the same, have a few whole numbers, or the hour."""
    least, most = np.fmin.reduce(values), np.fmax.reduce(values)
    count, distinct = np.isfinite(values).sum(axis=0), np.full(len(names), np.inf)
    for k in np.flatnonzero(~(values != np.floor(values)).any(axis=0, where=np.isfinite(values)) | (least == most)):
        distinct[k] = np.unique(values[:, k][np.isfinite(values[:, k])]).size
    by_values = ((least != 0) | (most != 0)) & (count >= _MANY_ROWS) & (distinct <= _FEW_VALUES)
    by_heading = [
        n <= _MANY_VALUES and suggests(name, "flag", "station", "identifier")
        for n, name in zip(distinct, names, strict=True)
    ]
    for role in ("month", "day", "hour", "minute") if np.isinf(distinct).any() else ():
        fits = np.isfinite(distinct) & (least >= RANGES[role][0]) & (most <= RANGES[role][1])
        by_values |= fits & np.array([suggests(name, role) for name in names], bool)
    return np.asarray((by_values | by_heading) & (count > 0) & (distinct > _MANY_VALUES).any())


def value_columns(rows: Rows, free: list[int], name: str | None, owners: Array | None, warn: Warn) -> list[int]:
    """Take all columns of numbers, where none has the name: they are stations, or there is only one."""
    header, read = rows.header, rows.numbers(free)
    blank_codes(read.values, ())
    is_empty = np.isnan(read.values).all(axis=0) & ~read.unread.any(axis=0)
    wanted = ~read.is_text & ~(is_empty & np.array([suggests(header.names[k], "flag") for k in free], bool))
    if owners is not None:  # A station's position and number go with it.
        wanted &= pd.DataFrame(read.values).groupby(owners).nunique().max().to_numpy() > 1
    places = np.array(free)[wanted].tolist()
    if not places:
        raise ValueError(
            "it has no named column of numbers beside its dates. Give the header's line (header=, --header), name the "
            "columns (columns=, --columns), or name the words that mark a missing value (missing=, --missing)"
        )
    names = [header.names[k] for k in places]
    marks = np.array(places)[_are_marks(read.values[:, wanted], names)].tolist()
    marks += [k for k in _wordy(rows, free) if k not in places and suggests(header.names[k], "station")]
    reason = (
        "its columns have different units, and so are variables"
        if len({header.units.get(k) for k in places} - {None}) > 1
        else "its columns are variables, not stations"
        if are_variables(names, name) or (owners is not None and len(places) > 1)
        else f"its columns are not all stations, since {header.listed(marks)} would identify or flag the rest"
        if marks and len(places) > 1
        else ""
    )
    if reason:
        raise _choose(name, header.listed(places), reason, ", or list the stations (station=, --station)")
    if twice := [heading for heading, count in Counter(names).items() if count > 1]:
        raise ValueError(f"it has several columns named {twice[0]!r}. {RENAME}")
    for word in namesakes(names, name):
        warn(
            f"its column {word!r} was read as one of {len(names)} stations. If it is the variable, name it (name=, "
            "--var, or --ref-var and the like). If it is a station, list them all with station= (--station)"
        )
    return list(places)
