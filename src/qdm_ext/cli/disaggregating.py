"""The command `hourly`."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any, cast

import typer

from qdm_ext.cf.catalogue import CATALOGUE
from qdm_ext.cli import flags
from qdm_ext.cli.arguments import one_name
from qdm_ext.cli.execution import Engine
from qdm_ext.cli.sources import ReadingFlags, per_variable
from qdm_ext.files.conventions import lasting_globals
from qdm_ext.files.reading import Request
from qdm_ext.files.writing import as_file, in_units, layout_for, rehearse, write
from qdm_ext.framework.provenance import record
from qdm_ext.methods.hourly.method import HourlyDisaggregation


def hourly(
    output: flags.Output,
    reading: ReadingFlags,
    engine: Engine,
    ref: Annotated[list[str] | None, flags.files("The hourly, 3-hourly or 6-hourly reference.")] = None,
    daily: Annotated[
        list[str] | None, flags.files("The daily means or totals. Temperature may have its extremes alone.")
    ] = None,
    daily_min: Annotated[list[str] | None, flags.files("The daily minima, if they are to be kept.")] = None,
    daily_max: Annotated[list[str] | None, flags.files("The daily maxima, if they are to be kept.")] = None,
    var: flags.Var = None,
    ref_var: flags.OwnVar = None,
    daily_var: flags.OwnVar = None,
    daily_min_var: flags.OwnVar = None,
    daily_max_var: flags.OwnVar = None,
    ref_period: flags.OwnPeriod = None,
    daily_period: flags.OwnPeriod = None,
    units: flags.Units = None,
    ref_units: flags.OwnUnits = None,
    daily_units: flags.OwnUnits = None,
    output_units: flags.OutputUnits = None,
    variable: Annotated[
        str, typer.Option(help=f"auto, or one of {', '.join(CATALOGUE)}.", rich_help_panel="Method")
    ] = "auto",
    seed: Annotated[int, typer.Option(help="Seeds the choice among similar wet days.", rich_help_panel="Method")] = 0,
    chunks: flags.Chunks = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Take daily values to the time step of a sub-daily reference.

    Example:

    qdm-ext hourly --ref 'era5_*.nc' --ref-var t2m --daily tas.nc --daily-min tasmin.nc --daily-max tasmax.nc
    -o hourly.nc
    """
    layout = layout_for(output, chunks)
    inputs, has_mean = reading.inputs(), daily or not (daily_min and daily_max)
    (ref_unit,), (daily_unit,), (output_unit,) = (
        per_variable("--units", given, 1) for given in (ref_units or units, daily_units or units, output_units)
    )
    days = Request("--daily", daily, one_name(daily_var, var), ("--daily-period", daily_period), daily_unit)

    def extreme(flag: str, files: list[str] | None, name: str | None) -> Any:
        # Naming an extreme's variable without its files looks for it beside the means.
        own = replace(days, flag=flag, patterns=files or daily, name=name or days.name, name_is_a_hint=not name)
        return inputs.series(own) if files or name else None

    series = [
        inputs.series(Request("--ref", ref, one_name(ref_var, var), ("--ref-period", ref_period), ref_unit)),
        inputs.series(days) if has_mean else None,
        extreme("--daily-min", daily_min, one_name(daily_min_var)),
        extreme("--daily-max", daily_max, one_name(daily_max_var)),
    ]

    def disaggregated(reference: Any, *days: Any) -> Any:
        scen = HourlyDisaggregation.train(reference, variable=cast(Any, variable), seed=seed).adjust(*days)
        return in_units(scen.to_dataset(), {scen.name: output_unit} if output_unit else {})

    def as_stored(ds: Any) -> Any:
        kept = lasting_globals(inputs.attrs("--daily" if has_mean else "--daily-min"))
        return as_file(ds.assign_attrs(kept | record.of_dataset(ds, {})), inputs.attrs("--ref"))

    with engine.writing("hourly", output, inputs, overwrite, *series) as draft:
        ds = engine.result(disaggregated, *series, check=partial(rehearse, as_stored, draft, layout))
        write(as_stored(ds), draft, layout)
