"""The flags that limit, cut and convert a result, and the writing of it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from qdm_ext.api.routing import REST
from qdm_ext.cli import flags
from qdm_ext.cli.execution import Engine, JobInput
from qdm_ext.cli.variables import (
    Aliases,
    VariableKey,
    as_library_option,
    flag_values,
    position_of,
    texts_by_variable,
    units_for_each_variable,
)
from qdm_ext.engine.ledger import recorded
from qdm_ext.io.reading import Inputs, cut_to
from qdm_ext.io.storing import Layout
from qdm_ext.io.writing import add_history, as_file, dry_run, in_units, write
from qdm_ext.pipeline import history

_FILE_ENDINGS = (".nc", ".nc4", ".zarr", ".csv")


@dataclass
class ResultFlags:
    """The period, the units and the limits of a result."""

    output_period: flags.OutputPeriod = None
    output_units: flags.OutputUnits = None
    valid_min: flags.Limit = None
    valid_max: flags.Limit = None

    def convert_and_cut(self, ds: xr.Dataset, aliases: Aliases) -> xr.Dataset:
        """Apply --output-units and --output-period to a result, whose variables are in the order of `aliases`."""
        units = units_for_each_variable("--output-units", self.output_units, aliases)
        conversions = {name: text for name, text in zip(ds.data_vars, units, strict=True) if text}
        converted = in_units(ds, conversions)
        return cut_to(converted, self.output_period, "--output-period")

    def limits(self, inputs: Inputs, aliases: Aliases) -> dict[str, Any]:
        """Give the options `valid_min` and `valid_max`, where their flags are given."""
        limits = {}
        for option, words in (("valid_min", self.valid_min), ("valid_max", self.valid_max)):
            if words:
                by_variable = self._read_limit(flags.flag_of(option), words, inputs, aliases)
                limits[option] = as_library_option(by_variable)
        return limits

    def _read_limit(self, flag: str, words: list[str], inputs: Inputs, aliases: Aliases) -> dict[VariableKey, Any]:
        """Read one limit for each variable: none, a number, a file, or text for the library (auto, or a quantity)."""
        texts = texts_by_variable(flag, flag_values(words))
        limits: dict[VariableKey, Any] = {}
        files: list[Path] = []
        for variable, text in texts.items():
            if text.lower() == "none":
                limits[variable] = None
            elif _is_number(text):
                units = self._units_of_number(flag, variable, texts.keys(), aliases)
                if units:
                    limits[variable] = f"{float(text)} {units}"
                else:
                    limits[variable] = float(text)
            elif text.endswith(_FILE_ENDINGS) or Path(text).is_file():
                limits[variable] = inputs.limit(flag, text)
                files += inputs.files[flag]
                inputs.files[flag] = files  # Each variable's file is an input, which must not be overwritten.
            else:
                limits[variable] = text
        return limits

    def _units_of_number(
        self, flag: str, variable: VariableKey, limited: Collection[VariableKey], aliases: Aliases
    ) -> str | None:
        """Give the units of a limit that is a plain number: those of --output-units, if the result is converted."""
        if not self.output_units:
            return None
        units = units_for_each_variable("--output-units", self.output_units, aliases)
        if variable is not REST:
            return units[position_of(variable, flag, aliases)]

        # The number serves all variables that have no limit of their own, so they must share their units.
        named = [position_of(other, flag, aliases) for other in limited if other is not REST]
        units_of_rest = {text for position, text in enumerate(units) if position not in named}
        if len(units_of_rest) > 1:
            raise ValueError(
                f"With several --output-units, give {flag} its units too, or its variable: VARIABLE=VALUE."
            )
        return next(iter(units_of_rest), None)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def write_result(
    job: Callable[..., xr.Dataset],
    arrays: Sequence[JobInput],
    *,
    engine: Engine,
    inputs: Inputs,
    draft: Path,
    layout: Layout | None,
) -> None:
    """Write `job(*arrays)` to the path `draft`."""
    ref_attrs = inputs.attrs("--ref")

    def as_stored(ds: xr.Dataset) -> xr.Dataset:
        return as_file(ds, ref_attrs)

    result = engine.result(job, arrays, check=lambda lazy: dry_run(as_stored, draft, layout, lazy))
    write(as_stored(result), draft, layout)

    # What the guards did to a lazy result is known only once it is computed, so it enters the history last.
    lines = {}
    for variable, findings in recorded().items():
        name = variable or str(next(iter(result.data_vars)))
        line = history.shares([findings])
        if line:
            lines[name] = line
    add_history(draft, lines)
