"""Tell what the rows at the head of a table are: titles, the header, units and data."""

import re
import statistics
from collections import Counter
from dataclasses import dataclass

from qdm_ext import options
from qdm_ext.io.tables.dates import is_date
from qdm_ext.io.tables.headings import folded, is_number, is_plainly_units, split_units, suggests, units_in
from qdm_ext.io.tables.options import Format, Misfit
from qdm_ext.io.tables.text import Head

NO_DATES = (
    "no dates were found. It needs a column of dates such as 1981-01-31, or columns of the year, month and day. "
    "Name them with date= (--date), or give the header's line (header=, --header)"
)
RENAME = "Give each its own name, in the file or with header= and columns= (--header, --columns)"

_LEADING_COLUMNS = 16
_TRAILING_COLUMNS = 6


def outer_places(count: int) -> list[int]:
    """Give the first and last places in a row of `count` cells, at which dates and names are looked for."""
    leading = range(min(_LEADING_COLUMNS, count))
    trailing = range(max(_LEADING_COLUMNS, count - _TRAILING_COLUMNS), count)
    return [*leading, *trailing]


def _has_date_parts(row: list[str]) -> bool:
    """Tell whether a row begins with a year, and has a month or day beside it, or the values of twelve months."""
    integers = {}
    for place, cell in enumerate(row[:8]):
        if re.fullmatch(r"\d{1,4}(\.0+)?", cell):
            integers[place] = int(cell.partition(".")[0])

    for place, number in integers.items():
        if not 1000 <= number < 3000:
            continue
        if 1 <= integers.get(place + 1, 0) <= 366:
            return True
        if len(row) > place + 12 and any(map(is_number, row[place + 1 :])):
            return True

    # In any other order: something that can be a month, and something that is too large for a day.
    has_month = any(1 <= number <= 12 for number in integers.values())
    return has_month and max(integers.values()) > 31


def is_data(row: list[str]) -> bool:
    """Tell whether a row has a date."""
    return any(is_date(row[place]) for place in outer_places(len(row))) or _has_date_parts(row)


def _count_filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _width(row: list[str]) -> int:
    """Count the cells up to the last that is filled."""
    return max((place + 1 for place, cell in enumerate(row) if cell), default=0)


def _names_dates(row: list[str]) -> bool:
    """Tell whether a row has a heading such as "date" or "year", among others."""
    if _count_filled(row) <= 1:
        return False
    return any(suggests(row[place].lstrip("# "), "date", "year") for place in outer_places(len(row)))


def _is_blank_units(cell: str) -> bool:
    return not cell.strip("()[]- ")


def _is_units(row: list[str]) -> bool:
    """Tell whether a row holds units, by its last three cells."""
    if _names_dates(row):
        return False
    return all(units_in(cell) for cell in row[1:][-3:] if not _is_blank_units(cell))


def _gives_units_of(row: list[str], upper: list[str]) -> bool:
    """Tell whether a row gives the units of the headings above it, even if it has "date" under the dates."""
    cells = []
    headings = []
    for cell, heading in zip(row[1:], upper[1:], strict=False):
        if not _is_blank_units(cell) and not suggests(heading, "date", "year", "month", "day", "hour", "minute"):
            cells.append(cell)
            headings.append(heading)
    if not cells or not all(headings):
        return False

    # Headings differ from each other, and units often do not.
    counts = Counter(cells)
    is_repeated = len(counts) < len(cells) and len(set(headings)) == len(headings)
    if not (is_repeated or _names_dates(upper)) or any(map(is_date, headings)):
        return False
    like_units = sum(is_plainly_units(cell) or (is_repeated and counts[cell] > 1) for cell in cells)
    return 2 * like_units >= len(cells)


def _check_no_day_numbers(rows: list[list[str]]) -> None:
    for row in rows[:3]:
        if any(re.fullmatch(r"\d{5}(?:[.,]\d+)?", cell) for cell in row[:3]):
            raise ValueError(
                "its dates are a spreadsheet's day numbers, which may count from 1900 or 1904. "
                "Format the column as dates, and save it again"
            )


def _first_data_row(rows: list[list[str]]) -> int:
    """Find the first row of data. A title may hold a date too, so they follow a row that names the column of dates."""
    is_dated = [len(row) > 1 and is_data(row) and not row[0].startswith("#") for row in rows]
    headers = []
    for k, row in enumerate(rows):
        is_plainly_data = is_dated[k] and (is_number(row[0]) or is_date(row[0]))
        if _names_dates(row) and not is_plainly_data:
            headers.append(k)

    # Data begin with two dated rows in succession.
    starts = [k for k in range(len(rows)) if k not in headers and all(is_dated[k : k + 2])]
    if not starts:
        if headers:
            _check_no_day_numbers(rows[headers[0] :])
        raise ValueError(NO_DATES)
    for start in starts:
        if headers and headers[0] < start:
            return start
    return starts[0]


def _header_row(above: list[list[str]], lines: list[int], width: int) -> int | None:
    """Choose among the last rows that are about as wide as the data. Titles and site details may be of any width."""
    min_filled = max(width - 2, 2) if width > 2 else 1
    wide = [k for k, row in enumerate(above) if _count_filled(row) >= min_filled]
    if not wide:
        wide = [k for k, row in enumerate(above) if _names_dates(row)]

    # The last of them that stand on successive lines, but for rows of units.
    block: list[int] = []
    for distance, k in enumerate(reversed(wide)):
        if lines[wide[-1]] - lines[k] == distance:
            block.insert(0, k)
    unit_rows = [k for k in block[1:] if _gives_units_of(above[k], above[k - 1])]
    block = [k for k in block if k not in unit_rows]

    naming_dates = [k for k in wide if k not in unit_rows and _names_dates(above[k])]
    candidates = [k for k in naming_dates if k in block]
    if not candidates:
        candidates = [k for k in naming_dates if abs(_width(above[k]) - width) <= 1]
    if not candidates:
        candidates = [k for k in block if k == block[0] or not _is_units(above[k])]
    return max(candidates, default=None)


def _lacks_first_heading(headings: list[str], data: list[list[str]]) -> bool:
    """Tell whether the rows begin with their names or numbers, which R writes without a heading."""
    are_numbered = all(row[0] == str(number) for number, row in enumerate(data, 1))
    if suggests(headings[0], "year") and are_numbered:
        return True
    if not _names_dates(headings):
        return True
    return suggests(headings[0], "date") and not is_data(data[0][:1])


def _headings_in(row: list[str], separator: str) -> list[str]:
    """Take from a header its comment mark, the apostrophes that keep formulas text, and pandas' "Unnamed: 0"."""
    cells = [row[0].lstrip("# "), *row[1:]]
    if separator == " ":  # There, "#" is a cell, and "rain (mm)" is two.
        if row[0] == "#":
            cells = cells[1:]
        one_per_line = "\n".join(cells)
        cells = re.sub(r"\n(?=[(\[])", " ", one_per_line).split("\n")
    return [re.sub(r"^'(?=[-=+@])|^Unnamed: \d+$", "", cell) for cell in cells]


def _units_under(headings: list[str], below: list[list[str]], separator: str) -> list[str]:
    """Give the cells of the row of units, among the rows between the header and the data."""
    units = next((row for row in below if _is_units(row) or _gives_units_of(row, headings)), [])
    absent = len(headings) - len(units)
    if separator != " " or absent == 0:
        return units
    # Spaces do not show which cells are empty. Only the dates can be without units.
    if absent > 0 and all(suggests(heading, "date", "year", "month", "day", "hour") for heading in headings[:absent]):
        return [""] * absent + units
    return []


def _check_is_header(head: Head, line: int) -> None:
    """Refuse a given line, counted from 1, that is absent, empty or data."""
    row = head.rows[line - 1] if line <= len(head.rows) else []
    if not any(row) or is_date(row[0]) or all(map(is_number, row)):
        raise Misfit(f"line {line} is no header. Lines count from 1 (header=, --header)")


@dataclass(frozen=True)
class Header:
    """The headings of a table, by the place of their columns."""

    first_line: int
    """How many lines come before the data."""
    written: list[str]
    """As the file has them."""
    names: list[str]
    """Without their units."""
    units: dict[int, str]

    @classmethod
    def of(cls, head: Head, table_format: Format) -> "Header":
        """Read the head of a table."""
        given_line = table_format.header
        lines = [k for k, row in enumerate(head.rows) if any(row) and k + 1 >= (given_line or 0)]
        rows = [head.rows[k] for k in lines]
        if given_line:
            _check_is_header(head, given_line)
            start = 1 + _first_data_row(rows[1:])
        else:
            start = _first_data_row(rows)
        first_line = lines[start]
        above = rows[:start]
        data = rows[start : start + 5]
        width = statistics.median_high(map(_width, data))
        header_row = 0 if given_line else _header_row(above, lines, width)

        if table_format.columns:
            if not given_line and header_row is not None and _names_dates(above[header_row]):
                line = lines[header_row] + 1
                raise Misfit(f"line {line} is a header. To replace its names, give header= (--header) too")
            count = len(table_format.columns)
            if not width <= count <= max(map(len, head.rows[first_line:])):
                raise Misfit(f"it has {width} columns, and columns= (--columns) names {count}")
            return cls._from_cells(first_line, list(table_format.columns), unit_cells=[])

        if header_row is None:
            raise ValueError(
                "it has no header. Give its line (header=, --header), or name its columns with columns= (--columns)"
            )
        written = _headings_in(above[header_row], head.separator)
        if len(written) == max(map(_width, data)) - 1 and _lacks_first_heading(written, data):
            written = ["", *written]
        unit_cells = _units_under(written, above[header_row + 1 :], head.separator)
        return cls._from_cells(first_line, written, unit_cells)

    @classmethod
    def _from_cells(cls, first_line: int, written: list[str], unit_cells: list[str]) -> "Header":
        """Take the units from the headings, or else from the cells under them."""
        units = {}
        for place, cell in enumerate(unit_cells):
            cell_units = units_in(cell)
            if cell_units:
                units[place] = cell_units
        names = []
        for place, heading in enumerate(written):
            name, heading_units = split_units(heading)
            names.append(name)
            if heading_units:
                units[place] = heading_units
        return cls(first_line, written, names, units)

    def find(self, name: str | None) -> int | None:
        """Give the column of that name. Case and units need not agree, if that leaves only one."""
        if not name:
            return None
        for headings in (self.written, self.names):
            if headings.count(name) > 1:
                raise ValueError(f"it has several columns named {name!r}. {RENAME}")
            if name in headings:
                return headings.index(name)
        # In any case: as they are, then without the brackets of the headings, then without those of the name.
        for bare_name, bare_headings in ((False, False), (False, True), (True, False)):
            wanted = folded(name, bare_name)
            places = [k for k, heading in enumerate(self.written) if folded(heading, bare_headings) == wanted]
            if len(places) == 1:
                return places[0]
        return None

    def place_of(self, name: str, option: str) -> int:
        """Give a column that an option names, or refuse the option."""
        place = self.find(name)
        if place is None:
            raise Misfit(f"it has no column {name!r} for {option}= (--{option}). It has: {self.listed()}")
        return place

    def listed(self, places: list[int] | None = None) -> str:
        """List the headings of some columns, or of all, for a message."""
        headings = self.written
        if places:
            headings = [self.written[place] for place in places]
        return options.listed([heading for heading in headings if heading], 40)
