"""Keep the daily minimum, mean and maximum temperature in order."""

from typing import Any

import xarray as xr
from xsdba.formatting import update_history

from qdm_ext.cf.variables import Variable

_ORDER = {"minimum": "tasmin", "mean": "tas", "maximum": "tasmax"}
_MEANS = ("t2m", "temp", "t", "tair", "temperature")


def _temperatures(ds: xr.Dataset) -> dict[Any, Variable]:
    """Find the minimum, the mean and the maximum, in that order. CMIP's names decide among several."""
    variables = {name: Variable.of(da, str(name), None, strict=False) for name, da in ds.data_vars.items()}
    variables = {name: variable for name, variable in variables.items() if variable.name == "temperature"}
    found: dict[Any, Variable] = {}
    for detail, usual in _ORDER.items():
        names = [name for name, variable in variables.items() if variable.detail == detail]
        if detail == "mean":  # Other temperatures, of the sea or the soil, are daily means too.
            names = [name for name in names if variables[name].standard_name in (None, "air_temperature")]
            names = names or [name for name, v in variables.items() if not v.detail and str(name).lower() in _MEANS]
        names = [usual] if usual in names else names
        found |= {names[0]: variables[names[0]]} if len(names) == 1 else {}
    return found


def _in_units(values: xr.Variable, source: Variable, target: Variable) -> xr.Variable:
    scale, offset = source.conversion(target, "one temperature", "another")
    return values if (scale, offset) == (1, 0) else values.astype(float) * scale + offset


def in_order(ds: xr.Dataset) -> xr.Dataset:
    """Sort the temperatures on the days where they are out of order. A missing one stays missing."""
    variables = _temperatures(ds)
    names = list(variables)
    if len(names) < 2 or len({frozenset(ds[name].dims) for name in names}) > 1:
        return ds
    values = {name: ds[name].variable for name in names}
    # Three exchanges sort three values. The outer pair comes first, for days that lack the middle one.
    for low, high in [(names[0], names[-1]), *(zip(names, names[1:], strict=False) if len(names) > 2 else ())]:
        lower, upper = (
            _in_units(values[low], variables[low], variables[high]),
            _in_units(values[high], variables[high], variables[low]),
        )
        fine = ~(values[low] > upper)
        values[low], values[high] = values[low].where(fine, upper), values[high].where(fine, lower)
    note = f"Values sorted on the days where {' <= '.join(map(str, names))} failed"
    ds = ds.assign_attrs(history=update_history(note))
    for name in names:
        data = values[name].transpose(*ds[name].dims).astype(ds[name].dtype).data
        ds[name] = ds[name].copy(deep=False, data=data).assign_attrs(history=update_history(note, ds[name]))
    return ds
