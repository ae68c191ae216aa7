"""Tell what the rows and columns at the head of a table are: titles, the header, units, dates and values."""

import re
from dataclasses import dataclass

from qdm_ext.cf.units import is_known, repaired
from qdm_ext.files.tables.dates import CLOCK, is_date
from qdm_ext.files.tables.layout import Head

_HEADINGS = {
    "year": "year|years|yr|yyyy|yy|jahr|ann[ée]e|a[ñn]o|anno|jaar|år",
    "month": "month|mon|mo|mm|monat|mois|mes|mese|maand|m[åa]ned",
    "day": "day|dy|dd|tag|jour|d[ií]a|giorno|dag",
    "hour": "hour|hr|hh|stunde|heure|hora|ora|uur",
    "minute": "minute",
}
_DATE_HEADING = r"(?:\w*[ _])?(?:dates?|time|datetime|timestamp|datum|fecha|data|dato|zeit|day)(?:[ _(\[].*)?"


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?", cell) is not None


def _has_parts(row: list[str]) -> bool:
    """Tell whether a row begins with a year, a month and perhaps a day, in any order."""
    whole = [int(cell.partition(".")[0]) for cell in row[:6] if re.fullmatch(r"\d{1,4}(?:\.0+)?", cell)]
    return len(whole) >= 2 and any(1 <= n <= 12 for n in whole) and max(whole) > 31


def is_data(row: list[str]) -> bool:
    """Tell whether a row has a date."""
    return any(is_date(cell) for cell in (*row[:6], *row[6:][-2:])) or _has_parts(row)


def _role(heading: str) -> str | None:
    return next((role for role, names in _HEADINGS.items() if re.fullmatch(names, heading, re.IGNORECASE)), None)


def _names_dates(row: list[str]) -> bool:
    cells = [cell.lstrip("# ") for cell in (*row[:6], *row[6:][-6:])]
    return sum(map(bool, row)) > 1 and any(
        re.fullmatch(_DATE_HEADING, c, re.IGNORECASE) or _role(c) == "year" for c in cells
    )


def _units_in(cell: str) -> str | None:
    units = repaired(cell.strip("()[] "))
    return units if units and not _is_number(units) and is_known(units) else None


@dataclass(frozen=True)
class Columns:
    """The columns of a table, by their place."""

    first_line: int
    """How many lines come before the data."""
    dating: dict[str, int]
    """Those of the "date" and perhaps its "clock", or of the "year", the "month" and so on."""
    names: dict[int, str]
    """Those of the values."""
    units: dict[int, str]
    """What the header says of their units."""

    @classmethod
    def of(cls, head: Head) -> "Columns":
        """Read the head of a table."""
        filled = [k for k, row in enumerate(head.rows) if any(row)]
        rows = [head.rows[k] for k in filled]
        dated = [len(row) > 1 and is_data(row) and not row[0].startswith("#") for row in rows]
        # A title may hold a date too, so the data begin after the last row that names the column of dates.
        named = [
            k
            for k, row in enumerate(rows)
            if _names_dates(row) and (not dated[k] or not _is_number(row[0]) and not is_date(row[0]))
        ]
        runs = [k for k in range(len(rows)) if dated[k] and k not in named and all(dated[k : k + 2])]
        start = next((k for k in runs if any(n < k for n in named)), runs[0] if runs else None)
        if start is None and named and any(re.fullmatch(r"\d{5}(?:[.,]\d+)?", row[0]) for row in rows[named[0] :][:3]):
            raise ValueError(
                "its dates are a spreadsheet's day numbers, which may count from 1900 or 1904. "
                "Format the column as dates, and save it again"
            )
        if start is None:
            raise ValueError(
                "no dates were found. It needs a column of dates such as 1981-01-31, "
                "or columns named year, month and day"
            )
        if start == 0:
            raise ValueError("it has no header. Add a first row that names the column of dates and each station")
        return cls._under(rows[:start], [n for n in named if n < start], rows[start : start + 5], filled[start])

    @classmethod
    def _under(cls, above: list[list[str]], named: list[int], data: list[list[str]], first_line: int) -> "Columns":
        fullest = max(sum(map(bool, row)) for row in above)
        full = [k for k, row in enumerate(above) if sum(map(bool, row)) >= max(fullest - 1, 1)]
        are_units = [k > 0 and all(_units_in(cell) for cell in row[1:][-3:] if cell) for k, row in enumerate(above)]
        place = ([k for k in named if k in full] or [k for k in full if not are_units[k]] or full)[-1]
        header = [above[place][0].lstrip("# "), *above[place][1:]]
        width = max(max((k + 1 for k, cell in enumerate(row) if cell), default=0) for row in data)
        if len(header) == width - 1 and _lacks_first_heading(header, data):
            header = ["", *header]
        dating = _dating(header, data[0])
        names, units = {}, {}
        for k, heading in enumerate(header):
            if (
                k in dating.values()
                or _role(heading) in ("year", "month", "day")
                or re.fullmatch(r"|Unnamed: \d+", heading)
            ):
                continue
            heading = re.sub(r"^'(?=[-=+@])", "", heading)
            suffix = re.fullmatch(r"(.+?)\s*([(\[].+[)\]])", heading)
            is_units = suffix and re.search(r"[/%°\d]|^.(?:mm|m|K|deg\w+|h?Pa).$", suffix[2])
            own = _units_in(suffix[2]) if suffix and is_units else None
            below = [row[k] for n, row in enumerate(above) if n > place and are_units[n] and k < len(row)]
            names[k] = suffix[1] if suffix and own else heading
            if found := own or (below and _units_in(below[0])):
                units[k] = found
        if not names:
            raise ValueError("it has no named column of values beside its dates")
        return cls(first_line, dating, names, units)


def _lacks_first_heading(header: list[str], data: list[list[str]]) -> bool:
    """Tell whether the rows begin with their names or numbers, which R writes without a heading."""
    if _role(header[0]) == "year" and [row[0] for row in data] == [str(k + 1) for k in range(len(data))]:
        return True
    return not _names_dates(header) or (not is_data(data[0][:1]) and _role(header[0]) is None)


def _dating(header: list[str], row: list[str]) -> dict[str, int]:
    roles = {role: k for k, heading in reversed(list(enumerate(header))) if (role := _role(heading))}
    dates = [k for k, cell in enumerate(row) if (k < 6 or k >= len(row) - 2) and is_date(cell)]
    if {"year", "month"} <= roles.keys() and ("day" in roles or not any(not _is_number(row[k]) for k in dates)):
        return roles | {f"unused {k}": k for k in dates if not _is_number(row[k])}
    if not dates:
        raise ValueError("no dates were found. It needs a column of dates, or columns named year, month and day")
    headed = [k for k in dates if k < len(header) and re.fullmatch(_DATE_HEADING, header[k], re.IGNORECASE)]
    date = (headed or [k for k in dates if not _is_number(row[k])] or dates)[0]
    clock = [k for k, cell in enumerate(row[: date + 3]) if k != date and ":" in cell and CLOCK.fullmatch(cell)]
    return {"date": date} | ({"clock": clock[0]} if clock else {"hour": roles["hour"]} if "hour" in roles else {})
