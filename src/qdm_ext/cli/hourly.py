"""The command `hourly`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, cast

import typer
import xarray as xr

from qdm_ext.cf.catalogue import CATALOGUE, moist_temperature, statistic_of
from qdm_ext.cf.variables import Variable
from qdm_ext.cli import flags
from qdm_ext.cli.execution import Engine
from qdm_ext.cli.sources import ReadingFlags
from qdm_ext.cli.variables import single_variable, units_for_each_variable
from qdm_ext.io.conventions import lasting_globals
from qdm_ext.io.reading import Inputs, Request, expand
from qdm_ext.io.writing import as_file, dry_run, in_units, layout_for, write
from qdm_ext.pipeline import record
from qdm_ext.steps.hourly.method import HourlyDisaggregation
from qdm_ext.steps.hourly.roles import STATISTICS, are_interchangeable, name_for

_TEMPERATURE_COLUMNS = {
    "daily_min": ("tasmin", "tmin", "tn", "mn2t"),
    "daily_max": ("tasmax", "tmax", "tx", "mx2t"),
}

_SubDaily = Annotated[flags.Repeated, flags.files("The hourly, 3-hourly or 6-hourly reference.")]
_Daily = Annotated[
    flags.Repeated,
    flags.files("The daily means or totals. For temperature, the minima and maxima may be given instead."),
]
_DailyMin = Annotated[flags.Repeated, flags.files("The daily minima, for the result to match.")]
_DailyMax = Annotated[flags.Repeated, flags.files("The daily maxima, for the result to match.")]
_VariableKind = Annotated[
    str,
    typer.Option(help=f"The kind of variable: auto, or one of {', '.join(CATALOGUE)}.", rich_help_panel=flags.METHOD),
]
_Seed = Annotated[
    int,
    typer.Option(help="The seed of the random choice among similar wet days.", rich_help_panel=flags.METHOD),
]


class _HourlyArrays(NamedTuple):
    """The inputs of the disaggregation."""

    ref: xr.DataArray
    daily: xr.DataArray | None
    daily_min: xr.DataArray | None
    daily_max: xr.DataArray | None


@dataclass
class HourlySourceFlags:
    """The sub-daily reference, and the daily series."""

    ref: _SubDaily = None
    daily: _Daily = None
    daily_min: _DailyMin = None
    daily_max: _DailyMax = None
    var: flags.Var = None
    ref_var: flags.InputVar = None
    daily_var: flags.InputVar = None
    daily_min_var: flags.InputVar = None
    daily_max_var: flags.InputVar = None
    ref_period: flags.InputPeriod = None
    daily_period: flags.InputPeriod = None
    units: flags.Units = None
    ref_units: flags.InputUnits = None
    daily_units: flags.InputUnits = None

    @property
    def needs_mean(self) -> bool:
        """Whether --daily is read. Both extremes can take its place."""
        return bool(self.daily) or not (self.daily_min and self.daily_max)

    def units_in(self, flag: str, words: Sequence[str] | None) -> str | None:
        """Read a flag of units, which may call the variable by any of its names."""
        names: list[str] = []
        for given in (self.var, self.ref_var, self.daily_var):
            names.extend(given or ())
        (units,) = units_for_each_variable(flag, words, [names])
        return units

    def open(self, inputs: Inputs) -> _HourlyArrays:
        """Open the reference, and the daily series that are given."""
        shared_units = self.units_in("--units", self.units)
        ref_request = Request(
            flag="--ref",
            patterns=self.ref,
            name=single_variable(self.ref_var, self.var),
            period=("--ref-period", self.ref_period),
            units=self.units_in("--ref-units", self.ref_units) or shared_units,
        )
        daily_request = Request(
            flag="--daily",
            patterns=self.daily,
            name=single_variable(self.daily_var, self.var),
            period=("--daily-period", self.daily_period),
            units=self.units_in("--daily-units", self.daily_units) or shared_units,
        )

        ref = inputs.series(ref_request)
        daily = None
        like = ref  # The series whose quantity the extremes must have.
        if self.needs_mean:
            request = _find_variable(inputs, daily_request, "daily", like=ref)
            daily = inputs.series(request or daily_request)
            like = daily

        daily_min = self._open_extreme(inputs, daily_request, "daily_min", like=like, opposite_files=self.daily_max)
        daily_max = self._open_extreme(inputs, daily_request, "daily_max", like=like, opposite_files=self.daily_min)
        return _HourlyArrays(ref, daily, daily_min, daily_max)

    def _open_extreme(
        self,
        inputs: Inputs,
        daily_request: Request,
        role: str,
        *,
        like: xr.DataArray,
        opposite_files: Sequence[str] | None,
    ) -> xr.DataArray | None:
        """Open `daily_min` or `daily_max`, if its files or its variable are given."""
        files = getattr(self, role)
        name = single_variable(getattr(self, f"{role}_var"))
        if not files and not name:
            return None

        # An extreme that has a variable and no files is read from the files of the means.
        request = replace(daily_request, flag=flags.flag_of(role), patterns=files or self.daily)
        if name:
            return inputs.series(replace(request, name=name))

        request = replace(request, name_is_a_hint=True)
        by_metadata = _find_variable(inputs, request, role, like=like)
        if by_metadata is not None:
            return inputs.series(by_metadata)

        # Looking for a column means reading the table again, so only one that also serves another role is searched.
        other_files = [*(self.daily or ()), *(opposite_files or ())]
        if other_files and _shares_a_file(request, other_files):
            column = inputs.column_among(request, _likely_headings(role, request.name, like))
            request = replace(request, name=column or request.name)
        return inputs.series(request)


def _find_variable(inputs: Inputs, request: Request, role: str, *, like: xr.DataArray) -> Request | None:
    """Complete a request with the variable whose metadata suit a role. Give None if the files show no such variable."""
    available = inputs.variables(request)
    name = request.name
    names_the_mean = role == "daily" and name is not None
    has_statistic = name in available and statistic_of(name, available[name].attrs) == STATISTICS[role]
    if not (names_the_mean or has_statistic):
        if len(available) < 2:
            return None
        name = name_for(role, available, like)
    if name not in available:
        return None

    # A glob may cover the files of other variables. One that has this variable under another name is not skipped.
    others = [other for other, da in available.items() if not are_interchangeable(da, available[name])]
    return replace(request, name=name, among=others)


def _shares_a_file(request: Request, other_files: Sequence[str]) -> bool:
    paths = {path.resolve() for path in expand(request.patterns, request.flag)}
    other_paths = {path.resolve() for path in expand(other_files, "--daily")}
    return not paths.isdisjoint(other_paths)


def _likely_headings(role: str, mean_name: str | None, like: xr.DataArray) -> list[str]:
    """List what a table may call the column of an extreme."""
    extreme = role.removeprefix("daily_")
    stem = mean_name or like.name
    headings = [f"{stem}{extreme}", f"{stem}_{extreme}", f"{extreme}_{stem}"]
    is_temperature = Variable.of(like, role, None, strict=False).is_temperature
    if is_temperature and not moist_temperature(like.name, like.attrs):
        headings += _TEMPERATURE_COLUMNS[role]
    return headings


def hourly(
    *,
    sources: HourlySourceFlags,
    variable: _VariableKind = "auto",
    seed: _Seed = 0,
    output: flags.Output,
    output_units: flags.OutputUnits = None,
    chunks: flags.Chunks = None,
    overwrite: flags.Overwrite = False,
    reading: ReadingFlags,
    engine: Engine,
) -> None:
    """Disaggregate daily values to the time step of a sub-daily reference.

    Example:

    qdm-ext hourly --ref 'era5_*.nc' --ref-var t2m --daily tas.nc --daily-min tasmin.nc --daily-max tasmax.nc
    -o hourly.nc
    """
    layout = layout_for(output, chunks)
    inputs = reading.inputs()
    units = sources.units_in("--output-units", output_units)
    arrays = sources.open(inputs)
    daily_flag = "--daily" if sources.needs_mean else "--daily-min"

    def disaggregate(ref: xr.DataArray, *daily_series: xr.DataArray | None) -> xr.Dataset:
        trained = HourlyDisaggregation.train(ref, variable=cast(Any, variable), seed=seed)
        scen = trained.adjust(*daily_series)
        ds = scen.to_dataset()
        if units:
            ds = in_units(ds, {scen.name: units})
        return ds

    def as_stored(ds: xr.Dataset) -> xr.Dataset:
        attrs = lasting_globals(inputs.attrs(daily_flag)) | record.of_dataset(ds, {})
        return as_file(ds.assign_attrs(attrs), inputs.attrs("--ref"))

    with engine.writing(output, label="hourly", inputs=inputs, arrays=arrays, overwrite=overwrite) as draft:
        result = engine.result(disaggregate, arrays, check=lambda lazy: dry_run(as_stored, draft, layout, lazy))
        write(as_stored(result), draft, layout)
