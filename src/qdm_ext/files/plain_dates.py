"""Dates that a file holds as numbers or text, such as 19910101 or WRF's 1991-01-01_00:00:00, and not as CF does."""

import numpy as np
import pandas as pd
import xarray as xr

from qdm_ext.cf.stations import as_text
from qdm_ext.cf.timeaxis import holds_dates
from qdm_ext.files.tables.dates import RowDates, parts_of
from qdm_ext.files.tables.headings import suggests


def with_dates(ds: xr.Dataset) -> xr.Dataset:
    """Give a time axis to a file that has none, from a variable of dates whose name says so."""
    if any(coord.ndim == 1 and holds_dates(coord) for coord in ds.coords.values()):
        return ds
    for name, variable in ds.variables.items():
        is_named = suggests(str(name).removesuffix("s"), "date") and "since" not in str(variable.attrs.get("units"))
        if not (is_named and variable.ndim == 1 and variable.size):
            continue
        cells = [cell.removesuffix(".0") for cell in as_text(variable.values)]
        parts = parts_of(pd.Series(cells, dtype=object), None).to_numpy(float).T
        if np.isnan(parts).any():
            continue
        dates = RowDates(*parts.astype(np.int64))
        calendar = variable.attrs.get("calendar") or dates.calendar(np.ones(len(cells), bool))
        if dates.exist(calendar).all():
            return ds.drop_vars([name]).assign_coords({variable.dims[0]: dates.stamps(calendar)})
    return ds
