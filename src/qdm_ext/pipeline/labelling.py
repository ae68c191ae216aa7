"""Give the result of a method or of a step its attributes, its history and its record."""

from collections.abc import Mapping
from typing import Any, TypeVar

import xarray as xr
from xsdba.formatting import update_history

from qdm_ext.cf.series import Series
from qdm_ext.cf.variables import Variable
from qdm_ext.pipeline import record
from qdm_ext.pipeline.declaration import Declaration

_Result = TypeVar("_Result", xr.DataArray, xr.Dataset)


def labelled(result: xr.DataArray, source: Series, variable: Variable, note: str) -> xr.DataArray:
    """Give a result those attributes of its `source` that still hold in the units of `variable`, and a history."""
    result = result.copy(deep=False)
    result.attrs = source.result_attrs(variable, result.coords.to_dataset())
    result.attrs["history"] = update_history(note, source.da)
    return result


def with_note(result: _Result, note: str) -> _Result:
    """Add a line to the history of a result that a step has only rearranged or limited."""
    return result.assign_attrs(history=update_history(note, result))


def with_record(
    result: xr.DataArray,
    declaration: Declaration,
    options: Mapping[str, Any],
    inputs: Mapping[str, Series],
    trained_on: Mapping[str, Any] | None = None,
    in_order: bool = False,
) -> xr.DataArray:
    """Write the record of a result. `trained_on` is what a trained object has kept of its own inputs.

    The inputs are listed as they come, or `in_order` of their names.
    """
    described = dict(trained_on or {})
    for role, series in inputs.items():
        described[role] = record.of_input(role, series)
    if in_order:
        described = dict(sorted(described.items()))
    return result.assign_attrs(record.of_call(declaration, options, described))
