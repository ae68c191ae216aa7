"""The variables that several Datasets have in common."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from qdm_ext import options
from qdm_ext.cf.timeaxis import find_time


def _along_time(ds: xr.Dataset) -> list[Any]:
    bounds = {v.attrs.get("bounds", v.encoding.get("bounds")) for v in ds.variables.values()}
    found = []
    for name, da in ds.data_vars.items():
        try:
            find_time(da, str(name))
        except ValueError:
            continue
        found += [name] * (da.dtype.kind in "fiu" and name not in bounds and "flag_meanings" not in da.attrs)
    return found


def common_variables(datasets: Mapping[str, xr.Dataset], chosen: list[Any] | None) -> list[Any]:
    """List the variables that all Datasets have along time, or check that they have those `chosen`."""
    own = {role: _along_time(ds) for role, ds in datasets.items()}
    common = [name for name in [*own.values()][-1] if all(name in names for names in own.values())]
    lacking = [name for name in chosen or () if name not in common]
    if lacking or not (common if chosen is None else chosen):
        have = "; ".join(f"`{role}` has {options.listed(names) or 'none'}" for role, names in own.items())
        what = f"{options.listed(lacking)} must be" if lacking else "No variable is"
        which = "all three" if len(own) == 3 else "both"
        raise ValueError(f"{what} in {which} Datasets, along time: {have}. Give a variable one name in all of them.")
    return chosen or common
