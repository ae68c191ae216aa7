"""Write a result as a station table."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.pairing import COLUMN, as_text
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY


def _labels(da: xr.DataArray, dim: str) -> list[str]:
    along = [coord for coord in da.coords.values() if coord.dims == (dim,)]
    named = [c for c in along if c.dtype.kind in "USOT" or c.attrs.get("cf_role") == "timeseries_id"]
    best = max(named, key=lambda c: (c.name == dim, "cf_role" in c.attrs), default=da[dim])
    return as_text(best.values)


def _headings(ds: xr.Dataset, time_dim: str) -> list[str]:
    first = next(iter(ds.data_vars.values()))
    dims = [str(dim) for dim in first.dims if dim != time_dim and (first.sizes[dim] > 1 or first.ndim == 2)]
    if len(dims) > 1 or (len(ds.data_vars) > 1 and dims and first.sizes[dims[0]] > 1):
        raise ValueError(
            f"A table has a column per station or per variable, and the result has {options.listed(ds.data_vars)} over "
            f"{options.listed(dims)}. Write it as .nc, or write one variable at stations."
        )
    if len(ds.data_vars) > 1:
        return [str(name) for name in ds.data_vars]
    return _labels(first, dims[0]) if dims else [str(ds[COLUMN].item() if COLUMN in ds.coords else first.name)]


def write_table(ds: xr.Dataset, path: Path) -> None:
    """Write dates and values in UTF-8, with commas. A missing value is an empty cell."""
    series = Series.of(next(iter(ds.data_vars.values())), "the result", strict=False)
    # A spreadsheet would run a name that begins like a formula. The apostrophe keeps it text.
    headings = [re.sub(r"^(?=[-=+@\t\r])", "'", heading) for heading in _headings(ds, series.time_dim)]
    axis, ds = series.axis, ds.compute()
    parts = np.array([axis.year, axis.month, axis.day, axis.hour, axis.seconds % 3600 // 60]).T.tolist()
    form = "{:04}-{:02}-{:02}" + " {:02}:{:02}" * ((axis.step or DAY) < DAY)
    columns = [pd.DataFrame(da.transpose(series.time_dim, ...).values.reshape(len(parts), -1)) for da in ds.values()]
    frame = pd.concat(columns, axis=1).set_axis([form.format(*part) for part in parts])
    first = io.StringIO()
    csv.writer(first).writerow(["date", *headings])  # With its own line end, it quotes a carriage return too.
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(first.getvalue().removesuffix("\r\n") + "\n")
        frame.to_csv(file, header=False, lineterminator="\n")
