"""The second table, which gives each station its latitude and longitude."""

import csv
import re
from pathlib import Path

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.pairing import COLUMN
from qdm_ext.files.tables.layout import cells_of, head_of, text_of

_AXES = {
    "lat": (r"lat(?:itude)?\b.*|breite", "latitude", "degrees_north", "S", 90),
    "lon": (r"(?:lon(?:gitude|g)?|lng)\b.*|l[äa]nge", "longitude", "degrees_east", "W", 360),
}


def _degrees(cell: str) -> tuple[float, str] | None:
    found = re.fullmatch(r"([-+]?\d*\.?\d+)\s*°?\s*([NSEW]?)", cell.replace(",", ".").replace("−", "-"))
    return found and (float(found[1]), found[2])


def _rows(path: Path) -> list[list[str]]:
    def is_data(row: list[str]) -> bool:
        return sum(_degrees(cell) is not None for cell in row) >= 2

    head = head_of(text := text_of(path, None, is_data), is_data)
    with text.open() as file:
        return [row for line in file if any(row := cells_of(line.rstrip("\n"), head.separator))]


def _positions(rows: list[list[str]], stations: list[str], lone: bool) -> dict[str, list[float]]:
    for start, header in enumerate(rows):  # noqa: B007
        found = {
            axis: k
            for axis, about in _AXES.items()
            for k, cell in enumerate(header)
            if re.fullmatch(about[0], cell, re.IGNORECASE)
        }
        if len(found) == 2:
            break
    else:
        raise ValueError("it has no columns named lat and lon. Give them those headings")
    rows = [row + [""] * (len(header) - len(row)) for row in rows[start + 1 :]]
    wanted, others = set(stations), [k for k in range(len(header)) if k not in found.values()]
    names = max(
        ([row[k].removeprefix("'") for row in rows] for k in others),
        key=lambda cells: len(wanted & set(cells)),
        default=[],
    )
    names = stations if lone and len(rows) == 1 else names
    if lacking := sorted(wanted - set(names)):
        raise ValueError(
            f"it lacks {options.listed(lacking, 5)}. Give every station a row, under the name of its column"
        )
    places: dict[str, list[float]] = {}
    for name, row in zip(names, rows, strict=True):
        if name in wanted:
            place = [_coordinate(row[found[axis]], axis, name) for axis in _AXES]
            if any(map(_degrees, row[len(header) :])) or places.setdefault(name, place) != place:
                raise ValueError(f"it gives {name!r} more than one position, or more values than the header has names")
    return places


def _coordinate(cell: str, axis: str, station: str) -> float:
    _, name, _, negative, most = _AXES[axis]
    read = _degrees(cell)
    if read is None or abs(read[0]) > most:
        raise ValueError(f"{cell!r} is not a {name} in decimal degrees, for {station!r}")
    return -read[0] if read[1] == negative else read[0]


def located(da: xr.DataArray, path: Path) -> xr.DataArray:
    """Give the stations of a table, or its single series, the coordinates `lat` and `lon`."""
    labels = da[COLUMN if COLUMN in da.coords else "station"]
    stations = np.atleast_1d(labels.values).tolist()
    try:
        places = _positions(_rows(path), stations, not labels.ndim)
    except (ValueError, OSError, csv.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(f"its positions (positions=, --positions) cannot be read from '{path}': {cause}") from None
    values = np.array([places[name] for name in stations]).T.reshape(2, *labels.shape)
    attrs = {axis: {"standard_name": about[1], "units": about[2]} for axis, about in _AXES.items()}
    return da.assign_coords({axis: (labels.dims, own, attrs[axis]) for axis, own in zip(_AXES, values, strict=True)})
