"""What the flags say of a result, and how a command writes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from qdm_ext.api.routing import REST
from qdm_ext.cli import flags
from qdm_ext.cli.arguments import flag_of
from qdm_ext.cli.execution import Engine
from qdm_ext.cli.variables import Names, pairs_in, position_of, texts_by_variable, units_for_each_variable
from qdm_ext.engine.ledger import recorded
from qdm_ext.io.reading import Inputs, cut_to
from qdm_ext.io.storing import Layout
from qdm_ext.io.writing import add_history, as_file, dry_run, in_units, write
from qdm_ext.pipeline import history


@dataclass
class ResultFlags:
    """What is kept of a result, and in which units."""

    output_period: flags.OutputPeriod = None
    output_units: flags.OutputUnits = None
    valid_min: flags.Limit = None
    valid_max: flags.Limit = None

    def limits(self, inputs: Inputs, names: Names) -> dict[str, Any]:
        """Read the limits that are given: a number, none, a file, or what the library reads (auto, a quantity)."""
        limits: dict[str, Any] = {}
        for option, words in (("valid_min", self.valid_min), ("valid_max", self.valid_max)):
            flag = flag_of(option)
            texts = texts_by_variable(flag, pairs_in(words))
            values: dict[Any, Any] = {}
            read: list[Path] = []
            for name, text in texts.items():
                if text.lower() == "none":
                    values[name] = None
                elif _is_number(text):
                    units = self._units_of_limit(flag, name, list(texts), names)
                    values[name] = f"{float(text)} {units}" if units else float(text)
                elif text.endswith((".nc", ".nc4", ".zarr", ".csv")) or Path(text).is_file():
                    values[name] = inputs.limit(flag, text)
                    read += inputs.files[flag]
                    inputs.files[flag] = read  # Each variable's file is an input, which must not be overwritten.
                else:
                    values[name] = text
            if values:
                limits[option] = values[REST] if list(values) == [REST] else values
        return limits

    def _units_of_limit(self, flag: str, name: Any, all_named: Sequence[Any], names: Names) -> str | None:
        """Give the units of the output that a bare number is in, if the output is converted."""
        if not self.output_units:
            return None
        units = units_for_each_variable("--output-units", self.output_units, names)
        if name is not REST:
            return units[position_of(name, flag, names)]
        taken = [position_of(other, flag, names) for other in all_named if other is not REST]
        of_the_rest = {text for k, text in enumerate(units) if k not in taken}
        if len(of_the_rest) > 1:
            raise ValueError(
                f"With several --output-units, give {flag} its units too, or its variable: VARIABLE=VALUE."
            )
        return next(iter(of_the_rest), None)

    def of(self, ds: xr.Dataset, names: Names) -> xr.Dataset:
        """Cut and convert a result, whose variables are in the order of `names`."""
        units = units_for_each_variable("--output-units", self.output_units, names)
        wanted = {name: text for name, text in zip(ds.data_vars, units, strict=True) if text}
        return cut_to(in_units(ds, wanted), self.output_period, "--output-period")


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def write_result(
    engine: Engine,
    work: Callable[..., xr.Dataset],
    arrays: Sequence[Any],
    inputs: Inputs,
    draft: Path,
    layout: Layout | None,
) -> None:
    """Write a result. What the guards did to a lazy one is known only then, and goes into its history last."""
    as_stored = partial(as_file, observed_attrs=inputs.attrs("--ref"))
    write(
        as_stored(ds := engine.result(work, *arrays, check=partial(dry_run, as_stored, draft, layout))), draft, layout
    )
    shares = {subject or str(next(iter(ds))): history.shares([found]) for subject, found in recorded().items()}
    add_history(draft, {name: line for name, line in shares.items() if line})
