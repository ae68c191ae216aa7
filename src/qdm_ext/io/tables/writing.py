"""Write a result as a station table."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.labels import as_text
from qdm_ext.cf.pairing import COLUMN
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY, TimeAxis


def _station_names(da: xr.DataArray, dim: str) -> list[str]:
    """Label a dimension by its own text, else by CF's station IDs, else by any text along it, else by its numbers."""
    candidates = []
    for coord in da.coords.values():
        is_label = coord.dtype.kind in "USOT" or coord.attrs.get("cf_role") == "timeseries_id"
        if coord.dims == (dim,) and is_label:
            candidates.append(coord)
    best = max(candidates, key=lambda coord: (coord.name == dim, "cf_role" in coord.attrs), default=da[dim])
    return as_text(best.values)


def _headings(ds: xr.Dataset, time_dim: str) -> list[str]:
    """Name the columns: the variables if there are several, and else the stations."""
    first = next(iter(ds.data_vars.values()))
    dims = [str(dim) for dim in first.dims if dim != time_dim and (first.sizes[dim] > 1 or first.ndim == 2)]
    has_several_variables = len(ds.data_vars) > 1
    has_several_stations = bool(dims) and first.sizes[dims[0]] > 1
    if len(dims) > 1 or (has_several_variables and has_several_stations):
        raise ValueError(
            f"A table has a column per station or per variable, and the result has {options.listed(ds.data_vars)} over "
            f"{options.listed(dims)}. Write it as .nc, or write one variable at stations."
        )
    if has_several_variables:
        return [str(name) for name in ds.data_vars]
    if dims:
        return _station_names(first, dims[0])
    if COLUMN in ds.coords:
        return [str(ds[COLUMN].item())]
    return [str(first.name)]


def _header_line(headings: list[str]) -> str:
    # A spreadsheet would run a name that begins like a formula. The apostrophe keeps it text.
    headings = [re.sub(r"^(?=[-=+@\t\r])", "'", heading) for heading in headings]
    line = io.StringIO()
    csv.writer(line).writerow(["date", *headings])  # With its own line end, it quotes a carriage return too.
    return line.getvalue().removesuffix("\r\n") + "\n"


def _date_cells(axis: TimeAxis) -> list[str]:
    template = "{:04}-{:02}-{:02}"
    if (axis.step or DAY) < DAY:
        template += " {:02}:{:02}"
    minute = axis.seconds % 3600 // 60
    dates = np.array([axis.year, axis.month, axis.day, axis.hour, minute]).T.tolist()
    return [template.format(*date) for date in dates]


def write_table(ds: xr.Dataset, path: Path) -> None:
    """Write dates and values in UTF-8, with commas. A missing value is an empty cell."""
    series = Series.of(next(iter(ds.data_vars.values())), "the result", strict=False)
    header = _header_line(_headings(ds, series.time_dim))
    dates = _date_cells(series.axis)
    columns = []
    for da in ds.compute().values():
        values = da.transpose(series.time_dim, ...).values
        columns.append(pd.DataFrame(values.reshape(len(dates), -1)))
    frame = pd.concat(columns, axis=1).set_axis(dates)
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(header)
        frame.to_csv(file, header=False, lineterminator="\n")
