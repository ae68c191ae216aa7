"""Choose the rows and columns that were asked for. A column is a station only if nothing says otherwise."""

import unicodedata
from collections import Counter

import numpy as np
import pandas as pd

from qdm_ext import options
from qdm_ext.cf.catalogue import named_by
from qdm_ext.io.tables.dates import RANGES, month_named, repeated
from qdm_ext.io.tables.header import RENAME, outer_places
from qdm_ext.io.tables.headings import are_variables, folded, namesakes, suggests
from qdm_ext.io.tables.numbers import blank_codes
from qdm_ext.io.tables.options import Warn
from qdm_ext.io.tables.rows import Rows
from qdm_ext.kernels.jit import Array

_MANY_ROWS = 100
_FEW_VALUES = 4
_MANY_VALUES = 20
_MIN_RECORD = 10
"""So many rows in succession under one name are the record of a station."""
_MAX_CANDIDATES = 20


def _text_columns(rows: Rows, free: list[int]) -> list[int]:
    """Give the columns that begin with text, which may name the station or the variable of a row."""
    outer = set(outer_places(len(rows.header.names)))
    places = []
    for place in free:
        if place in outer:
            cell = rows.frame[place].iloc[0]
            if isinstance(cell, str) and any(map(str.isalpha, cell)):
                places.append(place)
    return places


def _must_name_one(name: str | None, reason: str, choices: str, alternative: str = "") -> ValueError:
    if name:
        reason = f"it has nothing named {name!r}, and {reason}"
    return ValueError(f"{reason}. Name one (name=, --var, or --ref-var and the like){alternative}: {choices}")


def rows_named(rows: Rows, free: list[int], name: str | None) -> tuple[int, Array] | None:
    """Find a column whose cells have the name, as a table with a row per variable has, and tell those rows."""
    if not name:
        return None
    for place in _text_columns(rows, free):
        codes, labels = rows.labels(place)
        matching = [code for code, label in enumerate(labels) if folded(label) == folded(name)]
        if not matching:
            continue
        has_name = np.isin(codes, matching)
        if len(labels) == 1 or has_name.sum() > 1:
            return place, has_name
    return None


def check_one_variable(rows: Rows, free: list[int], name: str | None) -> None:
    """Refuse rows that are of several variables, or of another one."""
    for place in _text_columns(rows, free):
        if suggests(rows.header.names[place], "variable"):
            _, labels = rows.labels(place)
            if len(labels) > 1 or are_variables(labels, name):
                raise _must_name_one(name, "its rows are of other variables", options.listed(labels, 40))


def _is_in_blocks(rows: Rows, place: int, min_rows: int) -> bool:
    """Tell whether each label of a column has one block of rows, of at least `min_rows` on average."""
    codes, labels = rows.labels(place)
    return np.count_nonzero(np.diff(codes)) == len(labels) - 1 and codes.size >= min_rows * len(labels)


def _share_of_repeats(dates: Array) -> float:
    """Give the share of the rows whose date another row has too."""
    return float((repeated(dates) | repeated(dates[::-1])[::-1]).mean())


def name_the_rows(rows: Rows, dates: Array, given: list[int]) -> bool:
    """Tell whether the columns of `station=` name the station of each row. Otherwise each is a station itself."""
    repeats = _share_of_repeats(dates)
    if repeats > 0.5:
        return True
    if len(given) > 1:
        return False
    min_rows = 2 if _text_columns(rows, given) else _MIN_RECORD
    return repeats > 0 or _is_in_blocks(rows, given[0], min_rows)


def station_column(rows: Rows, free: list[int], dates: Array) -> int | None:
    """Find the column that names the station of each row."""
    names = rows.header.names
    is_long = _share_of_repeats(dates) > 0.5
    candidates = [k for k in free if suggests(names[k], "station")]
    if is_long:
        candidates += [k for k in free if suggests(names[k], "identifier")]
        candidates += [k for k in _text_columns(rows, free) if not suggests(names[k], "flag")]

    # The first that leaves no station with a date twice, or else the first of all.
    fallback = None
    for place in candidates[:_MAX_CANDIDATES]:
        codes, labels = rows.labels(place)
        if len(labels) <= 1:
            continue
        labels_repeat = 2 * len(labels) <= codes.size
        if not (_is_in_blocks(rows, place, _MIN_RECORD) or (is_long and labels_repeat)):
            continue
        if not repeated(dates * len(labels) + codes).any():
            return place
        if fallback is None:
            fallback = place
    return fallback


def station_column_of_steps(rows: Rows, free: list[int], dates: Array) -> int | None:
    """Find the column that names the station, where a row is a whole month or day, so that few rows make a record."""
    place = station_column(rows, free, dates)
    if place is not None:
        return place
    for place in free:
        heading = rows.header.names[place]
        _, labels = rows.labels(place)
        if len(labels) <= 1:
            continue
        if suggests(heading, "station") or (suggests(heading, "identifier") and _is_in_blocks(rows, place, 2)):
            return place
    return None


def _could_number_stations(rows: Rows, place: int, year: Array) -> bool:
    """Tell whether a column has positive whole numbers in long blocks, which are not years such as water years."""
    values = rows.frame[place].to_numpy()
    if values.dtype.kind in "fiu":
        changes = np.count_nonzero(np.diff(values))
        if changes * _MIN_RECORD > values.size or (np.abs(values - year) <= 1).all():
            return False
    _, labels = rows.labels(place)
    return all(label.isdigit() and label != "0" for label in labels) and _is_in_blocks(rows, place, _MIN_RECORD)


def warn_of_merged_stations(rows: Rows, unused: list[int], year: Array, warn: Warn) -> None:
    """Warn of an `unused` column that may name stations, in a table whose rows were all read as one series.

    Stations that share dates show themselves by repeating them. Those that follow each other in time do not.
    """
    names = rows.header.names
    outer = set(outer_places(len(names)))
    unused = [place for place in unused if place in outer]
    if any(suggests(names[place], "station") and len(rows.labels(place)[1]) == 1 for place in unused):
        return  # The table says that it has one station.

    text_columns = _text_columns(rows, unused)
    for place in unused:
        if suggests(names[place], "flag") or named_by(names[place])[0]:
            continue
        if place in text_columns:
            is_suspect = _is_in_blocks(rows, place, 2)
        else:
            is_suspect = _could_number_stations(rows, place, year)
        if not is_suspect:
            continue
        codes, labels = rows.labels(place)
        has_lone_remark = (np.bincount(codes[codes >= 0]) == 1).any()
        if len(labels) > 1 and not has_lone_remark and not all(map(month_named, labels)):
            warn(
                f"its rows were read as one series, though the column {names[place]!r} has "
                f"{options.listed(labels, 5)} in turn. If those are stations, give station={names[place]!r} (--station)"
            )
            return


def check_are_stations(rows: Rows, stations: Array, labels: list[str], dates: Array) -> None:
    """Refuse names that were taken for those of stations, if they are variables, or one looks mistyped."""
    if are_variables(labels, None):
        raise _must_name_one(None, "its rows are of several variables", options.listed(labels, 40))
    counts = np.bincount(stations[stations >= 0])
    rare = np.flatnonzero(counts <= _FEW_VALUES)
    if rare.size and counts.max() >= _MANY_ROWS:
        line = rows.frame.index[stations == rare[0]][0]
        raise ValueError(
            f"line {line} names {labels[rare[0]]!r}, as hardly any other does. Correct it, "
            "or if that is a station, name the column of the stations (station=, --station)"
        )

    # Two spellings of one name share no date. Two stations, such as 1a and 1A, would.
    first_spellings: dict[str, int] = {}
    for station, label in enumerate(labels):
        key = folded(unicodedata.normalize("NFKC", label)).rstrip(".")
        first = first_spellings.setdefault(key, station)
        if first != station and not np.isin(dates[stations == station], dates[stations == first]).any():
            raise ValueError(
                f"it names both {labels[first]!r} and {label!r}. Spell them alike, or if they are two stations, name "
                "the column of the stations (station=, --station)"
            )


def _are_auxiliary(values: Array, names: list[str]) -> Array:
    """Tell the columns that identify or flag the others: they stay the same, have a few whole numbers, or the hour."""
    is_finite = np.isfinite(values)
    lowest = np.fmin.reduce(values)
    highest = np.fmax.reduce(values)
    count = is_finite.sum(axis=0)

    # Distinct values are counted only where they are whole or constant. Measurements count as infinitely many.
    has_fractions = (values != np.floor(values)).any(axis=0, where=is_finite)
    distinct = np.full(len(names), np.inf)
    for k in np.flatnonzero(~has_fractions | (lowest == highest)):
        distinct[k] = np.unique(values[is_finite[:, k], k]).size

    is_all_zero = (lowest == 0) & (highest == 0)  # A dry station.
    is_auxiliary = ~is_all_zero & (count >= _MANY_ROWS) & (distinct <= _FEW_VALUES)
    for k in np.flatnonzero(distinct <= _MANY_VALUES):
        if suggests(names[k], "flag", "station", "identifier"):
            is_auxiliary[k] = True
    if np.isinf(distinct).any():
        for role in ("month", "day", "hour", "minute"):
            low, high = RANGES[role]
            is_in_range = np.isfinite(distinct) & (lowest >= low) & (highest <= high)
            is_auxiliary |= is_in_range & np.array([suggests(name, role) for name in names], bool)

    has_measurements = (distinct > _MANY_VALUES).any()
    return np.asarray(is_auxiliary & (count > 0) & has_measurements)


def value_columns(rows: Rows, free: list[int], name: str | None, stations: Array | None, warn: Warn) -> list[int]:
    """Take all columns of numbers, where none has the name: they are stations, or there is only one.

    `stations` gives the station of each row, where a column names it.
    """
    header = rows.header
    values, unread, is_text = rows.numbers(free)
    blank_codes(values, ())
    is_empty = np.isnan(values).all(axis=0) & ~unread.any(axis=0)
    is_flag = np.array([suggests(header.names[k], "flag") for k in free], bool)
    is_wanted = ~is_text & ~(is_empty & is_flag)
    if stations is not None:  # A station's position and number are the same in all its rows.
        is_wanted &= pd.DataFrame(values).groupby(stations).nunique().max().to_numpy() > 1
    places: list[int] = np.array(free)[is_wanted].tolist()
    if not places:
        raise ValueError(
            "it has no named column of numbers beside its dates. Give the header's line (header=, --header), name the "
            "columns (columns=, --columns), or name the words that mark a missing value (missing=, --missing)"
        )

    names = [header.names[k] for k in places]
    auxiliary = np.array(places)[_are_auxiliary(values[:, is_wanted], names)].tolist()
    auxiliary += [k for k in _text_columns(rows, free) if k not in places and suggests(header.names[k], "station")]
    units = {header.units[k] for k in places if k in header.units}
    reason = None
    if len(units) > 1:
        reason = "its columns have different units, and so are variables"
    elif are_variables(names, name) or (stations is not None and len(places) > 1):
        reason = "its columns are variables, not stations"
    elif auxiliary and len(places) > 1:
        reason = f"its columns are not all stations, since {header.listed(auxiliary)} would identify or flag the rest"
    if reason:
        raise _must_name_one(name, reason, header.listed(places), ", or list the stations (station=, --station)")

    for heading, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"it has several columns named {heading!r}. {RENAME}")
    for word in namesakes(names, name):
        warn(
            f"its column {word!r} was read as one of {len(names)} stations. If it is the variable, name it (name=, "
            "--var, or --ref-var and the like). If it is a station, list them all with station= (--station)"
        )
    return places
