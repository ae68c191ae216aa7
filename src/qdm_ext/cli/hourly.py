"""The command `hourly`."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any, cast

import typer
import xarray as xr

from qdm_ext.cf.catalogue import CATALOGUE, moist_temperature, statistic_of
from qdm_ext.cf.variables import Variable
from qdm_ext.cli import flags
from qdm_ext.cli.arguments import flag_of, one_name
from qdm_ext.cli.execution import Engine
from qdm_ext.cli.sources import ReadingFlags
from qdm_ext.cli.variables import units_for_each_variable
from qdm_ext.io.conventions import lasting_globals
from qdm_ext.io.reading import Inputs, Request, expand
from qdm_ext.io.writing import as_file, dry_run, in_units, layout_for, write
from qdm_ext.pipeline import record
from qdm_ext.steps.hourly.method import HourlyDisaggregation
from qdm_ext.steps.hourly.roles import STATISTICS, are_interchangeable, name_for

_TEMPERATURE_COLUMNS = {"daily_min": ("tasmin", "tmin", "tn", "mn2t"), "daily_max": ("tasmax", "tmax", "tx", "mx2t")}


def _for_role(inputs: Inputs, request: Request, role: str, like: xr.DataArray, other_files: list[str]) -> Request:
    """Name the variable that plays a role, where the flags leave it open and the files hold several."""
    offered = inputs.variables(request)
    name = request.name
    is_named = name in offered and statistic_of(name, offered[name].attrs) == STATISTICS[role]
    if not is_named and (role != "daily" or name is None):
        name = name_for(role, offered, like) if len(offered) > 1 else None
    if name in offered:
        # A glob may cover the files of other variables. One that has this variable under another name is not skipped.
        others = [other for other, da in offered.items() if not are_interchangeable(da, offered[name])]
        return replace(request, name=name, among=others)
    if role == "daily" or not other_files:
        return request

    # Looking for a column means reading the table again, so only one that also serves another role is searched.
    paths = {path.resolve() for path in expand(request.patterns, request.flag)}
    if paths.isdisjoint(path.resolve() for path in expand(other_files, "--daily")):
        return request
    word = role.removeprefix("daily_")
    stem = request.name or like.name
    headings = [f"{stem}{word}", f"{stem}_{word}", f"{word}_{stem}"]
    if Variable.of(like, role, None, strict=False).is_temperature and not moist_temperature(like.name, like.attrs):
        headings += _TEMPERATURE_COLUMNS[role]
    return replace(request, name=inputs.column_among(request, headings) or request.name)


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
    inputs = reading.inputs()
    has_mean = daily or not (daily_min and daily_max)
    names = [[*(var or ()), *(ref_var or ()), *(daily_var or ())]]
    (any_unit,) = units_for_each_variable("--units", units, names)
    (ref_unit,) = units_for_each_variable("--ref-units", ref_units, names)
    (daily_unit,) = units_for_each_variable("--daily-units", daily_units, names)
    (output_unit,) = units_for_each_variable("--output-units", output_units, names)

    hours = Request("--ref", ref, one_name(ref_var, var), ("--ref-period", ref_period), ref_unit or any_unit)
    days = Request("--daily", daily, one_name(daily_var, var), ("--daily-period", daily_period), daily_unit or any_unit)
    reference = inputs.series(hours)
    mean = None
    if has_mean:
        mean = inputs.series(_for_role(inputs, days, "daily", reference, []))

    def extreme(role: str, files: list[str] | None, name: str | None, other_files: list[str] | None) -> Any:
        if not files and not name:
            return None
        # Naming an extreme's variable without its files looks for it beside the means.
        request = replace(days, flag=flag_of(role), patterns=files or daily, name=name or days.name)
        if not name:
            like = reference if mean is None else mean
            request = replace(request, name_is_a_hint=True)
            request = _for_role(inputs, request, role, like, [*(daily or ()), *(other_files or ())])
        return inputs.series(request)

    series = [
        reference,
        mean,
        extreme("daily_min", daily_min, one_name(daily_min_var), daily_max),
        extreme("daily_max", daily_max, one_name(daily_max_var), daily_min),
    ]

    def disaggregated(reference: Any, *days: Any) -> Any:
        scen = HourlyDisaggregation.train(reference, variable=cast(Any, variable), seed=seed).adjust(*days)
        return in_units(scen.to_dataset(), {scen.name: output_unit} if output_unit else {})

    def as_stored(ds: Any) -> Any:
        kept = lasting_globals(inputs.attrs("--daily" if has_mean else "--daily-min"))
        return as_file(ds.assign_attrs(kept | record.of_dataset(ds, {})), inputs.attrs("--ref"))

    with engine.writing("hourly", output, inputs, overwrite, *series) as draft:
        ds = engine.result(disaggregated, *series, check=partial(dry_run, as_stored, draft, layout))
        write(as_stored(ds), draft, layout)
