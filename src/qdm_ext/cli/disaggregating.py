"""The command `hourly`."""

from typing import Annotated, Any, cast

import typer

from qdm_ext.cf.catalogue import CATALOGUE
from qdm_ext.cli import flags
from qdm_ext.cli.arguments import one_name
from qdm_ext.cli.execution import Engine
from qdm_ext.files.reading import Inputs
from qdm_ext.files.writing import as_file, write
from qdm_ext.methods.hourly.method import HourlyDisaggregation


def hourly(
    output: flags.Output,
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
    variable: Annotated[
        str, typer.Option(help=f"auto, or one of {', '.join(CATALOGUE)}.", rich_help_panel="Method")
    ] = "auto",
    seed: Annotated[int, typer.Option(help="Seeds the choice among similar wet days.", rich_help_panel="Method")] = 0,
    overwrite: flags.Overwrite = False,
    workers: flags.Workers = None,
    memory_limit: flags.MemoryLimit = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Take daily values to the time step of a sub-daily reference.

    Example:

    qdm-ext hourly --ref 'era5_*.nc' --ref-var t2m --daily tas.nc --daily-min tasmin.nc --daily-max tasmax.nc
    -o hourly.nc
    """
    engine, inputs, period = Engine(workers, memory_limit, scheduler), Inputs(), ("--daily-period", daily_period)
    has_mean = daily or not (daily_min and daily_max)
    series = [
        inputs.series("--ref", ref, one_name(ref_var, var), ("--ref-period", ref_period)),
        inputs.series("--daily", daily, one_name(daily_var, var), period) if has_mean else None,
        # Naming an extreme's variable without its files looks for it beside the means.
        *(
            inputs.series(flag, files or daily, name, period) if files or name else None
            for flag, files, name in (
                ("--daily-min", daily_min, one_name(daily_min_var)),
                ("--daily-max", daily_max, one_name(daily_max_var)),
            )
        ),
    ]

    def disaggregated(reference: Any, *days: Any) -> Any:
        return HourlyDisaggregation.train(reference, variable=cast(Any, variable), seed=seed).adjust(*days)

    with engine.writing("hourly", output, inputs.paths, overwrite, *series) as draft:
        scen = engine.result(disaggregated, *series)
        write(as_file(scen.to_dataset(), inputs.attrs["--daily" if has_mean else "--daily-min"]), draft)
