"""Read the second table, which gives each station its latitude and longitude."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.pairing import COLUMN
from qdm_ext.io.tables.text import cells_of, head_of, text_of


class _PositionAxis(NamedTuple):
    heading: str
    """A pattern for the heading of its column."""
    standard_name: str
    units: str
    negative_side: str
    limit: int


_AXES = {
    "lat": _PositionAxis(r"lat(?:itude)?\b.*|breite", "latitude", "degrees_north", negative_side="S", limit=90),
    "lon": _PositionAxis(
        r"(?:lon(?:gitude|g)?|lng)\b.*|l[äa]nge", "longitude", "degrees_east", negative_side="W", limit=360
    ),
}
_DEGREES = re.compile(r"(?P<number>[-+]?\d*\.?\d+)\s*°?\s*(?P<side>[NSEW]?)")


def _match_degrees(cell: str) -> re.Match[str] | None:
    return _DEGREES.fullmatch(cell.replace(",", ".").replace("−", "-"))


def _has_position(row: list[str]) -> bool:
    return sum(_match_degrees(cell) is not None for cell in row) >= 2


def _read_rows(path: Path) -> list[list[str]]:
    text = text_of(path, None, _has_position)
    separator = head_of(text, _has_position).separator
    with text.open() as file:
        rows = [cells_of(line.rstrip("\n"), separator) for line in file]
    return [row for row in rows if any(row)]


def _find_header(rows: list[list[str]]) -> tuple[int, dict[str, int]]:
    """Give the row of the header, and the places of "lat" and "lon" in it."""
    for index, row in enumerate(rows):
        places = {}
        for name, axis in _AXES.items():
            for place, cell in enumerate(row):
                if re.fullmatch(axis.heading, cell, re.IGNORECASE):
                    places[name] = place
        if len(places) == len(_AXES):
            return index, places
    raise ValueError("it has no columns named lat and lon. Give them those headings")


def _station_names(rows: list[list[str]], places: list[int], wanted: set[str]) -> list[str]:
    """Give the cells of the column, among `places`, that has most of the `wanted` stations."""
    columns = []
    for place in places:
        columns.append([row[place].removeprefix("'") for row in rows])
    return max(columns, key=lambda cells: len(wanted & set(cells)), default=[])


def _coordinate(cell: str, axis: _PositionAxis, station: str) -> float:
    match = _match_degrees(cell)
    if match is None or abs(float(match["number"])) > axis.limit:
        raise ValueError(f"{cell!r} is not a {axis.standard_name} in decimal degrees, for {station!r}")
    degrees = float(match["number"])
    return -degrees if match["side"] == axis.negative_side else degrees


def _positions(rows: list[list[str]], stations: list[str], is_single_series: bool) -> dict[str, list[float]]:
    """Give the latitude and longitude of each station."""
    header_row, places = _find_header(rows)
    width = len(rows[header_row])
    rows = [row + [""] * (width - len(row)) for row in rows[header_row + 1 :]]

    wanted = set(stations)
    if is_single_series and len(rows) == 1:  # Their names need not agree.
        names = stations
    else:
        other_places = [place for place in range(width) if place not in places.values()]
        names = _station_names(rows, other_places, wanted)
    lacking = sorted(wanted - set(names))
    if lacking:
        raise ValueError(
            f"it lacks {options.listed(lacking, 5)}. Give every station a row, under the name of its column"
        )

    positions: dict[str, list[float]] = {}
    for station, row in zip(names, rows, strict=True):
        if station not in wanted:
            continue
        position = [_coordinate(row[places[name]], axis, station) for name, axis in _AXES.items()]
        has_stray_values = any(map(_match_degrees, row[width:]))
        if has_stray_values or positions.setdefault(station, position) != position:
            raise ValueError(f"it gives {station!r} more than one position, or more values than the header has names")
    return positions


def located(da: xr.DataArray, path: Path) -> xr.DataArray:
    """Give the stations of a table, or its single series, the coordinates `lat` and `lon`."""
    labels = da[COLUMN if COLUMN in da.coords else "station"]
    stations = np.atleast_1d(labels.values).tolist()
    try:
        positions = _positions(_read_rows(path), stations, is_single_series=not labels.ndim)
    except (ValueError, OSError, csv.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(f"its positions (positions=, --positions) cannot be read from '{path}': {cause}") from None

    coords = {}
    for k, (name, axis) in enumerate(_AXES.items()):
        degrees = np.array([positions[station][k] for station in stations]).reshape(labels.shape)
        coords[name] = (labels.dims, degrees, {"standard_name": axis.standard_name, "units": axis.units})
    return da.assign_coords(coords)
