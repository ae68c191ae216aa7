"""What the flags say of a result, and how a command writes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from qdm_ext.cli import flags
from qdm_ext.cli.arguments import flag_of
from qdm_ext.cli.execution import Engine
from qdm_ext.cli.sources import per_variable
from qdm_ext.engine.ledger import recorded
from qdm_ext.files.layouts import Layout
from qdm_ext.files.reading import Inputs, cut_to
from qdm_ext.files.writing import add_history, as_file, in_units, rehearse, write
from qdm_ext.framework.provenance import history


@dataclass
class ResultFlags:
    """What is kept of a result, and in which units."""

    output_period: flags.OutputPeriod = None
    output_units: flags.OutputUnits = None
    valid_min: flags.Limit = None
    valid_max: flags.Limit = None

    def limits(self, inputs: Inputs) -> dict[str, Any]:
        """Read the limits that are given: a number, none, a file, or what the library reads (auto, a quantity)."""
        limits: dict[str, Any] = {}
        for name, text in (("valid_min", self.valid_min), ("valid_max", self.valid_max)):
            if text is None:
                continue
            try:
                number = None if text.lower() == "none" else float(text)
            except ValueError:
                is_file = text.endswith((".nc", ".nc4", ".zarr", ".csv")) or Path(text).is_file()
                limits[name] = inputs.limit(flag_of(name), text) if is_file else text
            else:
                units = set(self.output_units or ()) if number is not None else set()
                if len(units) > 1:
                    raise ValueError(f"With several --output-units, give {flag_of(name)} its units too.")
                limits[name] = f"{number} {units.pop()}" if units else number
        return limits

    def of(self, ds: xr.Dataset) -> xr.Dataset:
        """Cut and convert a result."""
        units = per_variable("--output-units", self.output_units, len(ds.data_vars))
        wanted = {name: own for name, own in zip(ds.data_vars, units, strict=True) if own}
        return cut_to(in_units(ds, wanted), self.output_period, "--output-period")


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
        as_stored(ds := engine.result(work, *arrays, check=partial(rehearse, as_stored, draft, layout))), draft, layout
    )
    shares = {subject or str(next(iter(ds))): history.shares([found]) for subject, found in recorded().items()}
    add_history(draft, {name: line for name, line in shares.items() if line})
