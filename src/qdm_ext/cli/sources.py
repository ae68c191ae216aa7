"""The flags that describe the inputs: their files, variables, periods and units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qdm_ext.api.routing import REST
from qdm_ext.cli import flags
from qdm_ext.cli.arguments import split_at_commas
from qdm_ext.cli.variables import (
    Aliases,
    flag_values,
    for_each_variable,
    position_of,
    single_variable,
    units_for_each_variable,
)
from qdm_ext.io.reading import Inputs, Request
from qdm_ext.io.tables.options import Format

_ROLES = ("ref", "hist", "sim")

RequestsByRole = Mapping[str, Request]
"""Where one variable is read from, for each of `ref`, `hist` and `sim`."""


@dataclass
class ReadingFlags:
    """How files are read."""

    keep_first: flags.KeepFirst = False
    positions: flags.Positions = None
    calendar: flags.Calendar = None
    day_first: flags.DayFirst = None
    decimal: flags.Decimal = None
    encoding: flags.Encoding = None
    missing: flags.Missing = None
    header: flags.HeaderLine = None
    columns: flags.ColumnNames = None
    date: flags.DateColumns = None
    station: flags.StationColumns = None

    def inputs(self) -> Inputs:
        """Make the object that opens the files of one command."""
        table_format = Format(
            calendar=self.calendar,
            dayfirst=self.day_first,
            decimal=self.decimal,
            encoding=self.encoding,
            missing=self.missing or (),
            header=self.header,
            columns=split_at_commas(self.columns),
            date=split_at_commas(self.date),
            station=split_at_commas(self.station),
        )
        return Inputs(table_format=table_format, positions=self.positions, keep_first=self.keep_first)


@dataclass
class SourceFlags:
    """The observations, and the model in the past and in the future."""

    ref: flags.Ref = None
    hist: flags.Hist = None
    sim: flags.Sim = None
    var: flags.Vars = None
    ref_var: flags.InputVar = None
    hist_var: flags.InputVar = None
    sim_var: flags.InputVar = None
    train_period: flags.TrainPeriod = None
    ref_period: flags.InputTrainPeriod = None
    hist_period: flags.InputTrainPeriod = None
    sim_period: flags.InputPeriod = None
    units: flags.Units = None
    ref_units: flags.InputUnits = None
    hist_units: flags.InputUnits = None
    sim_units: flags.InputUnits = None

    @property
    def aliases(self) -> Aliases:
        """The names by which other flags may call each variable."""
        var = _distinct(self.var)
        aliases = []
        for position, name_by_role in enumerate(self._names_in_inputs()):
            names = [name for name in name_by_role.values() if name]
            if position < len(var):
                names.insert(0, var[position])
            aliases.append(names)
        return aliases

    def requests(self) -> list[RequestsByRole]:
        """Give the requests of each variable."""
        variables = self._names_in_inputs()
        requests: list[dict[str, Request]] = [{} for _ in variables]
        for role in _ROLES:
            names = [name_by_role[role] for name_by_role in variables]
            periods = self._periods(role)
            units = self._units(role)
            for position, by_role in enumerate(requests):
                by_role[role] = Request(
                    flag=f"--{role}",
                    patterns=getattr(self, role),
                    name=names[position],
                    period=periods[position],
                    units=units[position],
                    among=names,
                )
        return list(requests)

    def single_variable_requests(self) -> RequestsByRole:
        """Give the requests of a command that takes one variable."""
        single_variable(self.var, self.ref_var, self.hist_var, self.sim_var)
        return self.requests()[0]

    def _names_in_inputs(self) -> list[dict[str, str | None]]:
        """Give each variable's name in each input. The names of --ref-var and its like follow the order of --var."""
        names_by_role = {role: _distinct(getattr(self, f"{role}_var") or self.var) for role in _ROLES}
        counts = [len(names) for names in names_by_role.values()]
        count = max(1, len(_distinct(self.var)), *counts)

        variables: list[dict[str, str | None]] = [dict.fromkeys(_ROLES) for _ in range(count)]
        for role, names in names_by_role.items():
            if count > 1 and len(names) != count:
                raise ValueError(
                    f"There are {count} variables, and {len(names)} names for --{role}. "
                    f"Give --{role}-var once for each --var, in the same order."
                )
            for position, name in enumerate(names):
                variables[position][role] = name
        return variables

    def _periods(self, role: str) -> list[tuple[str, str | None]]:
        """Give the flag that sets each variable's period in an input, and that period."""
        flag = f"--{role}-period"
        if role == "sim":
            return [(flag, self.sim_period) for _ in self.aliases]

        input_periods = for_each_variable(flag, flag_values(getattr(self, f"{role}_period")), self.aliases)
        train_periods = for_each_variable("--train-period", flag_values(self.train_period), self.aliases)
        periods: list[tuple[str, str | None]] = []
        for input_period, train_period in zip(input_periods, train_periods, strict=True):
            if input_period:
                periods.append((flag, input_period))
            else:
                periods.append(("--train-period", train_period))
        return periods

    def _units(self, role: str) -> list[str | None]:
        """Give each variable's units in an input, where a flag sets them."""
        input_units = units_for_each_variable(f"--{role}-units", getattr(self, f"{role}_units"), self.aliases)
        shared_units = units_for_each_variable("--units", self.units, self.aliases)
        return [units or fallback for units, fallback in zip(input_units, shared_units, strict=True)]


def _distinct(names: Sequence[str] | None) -> list[str]:
    return list(dict.fromkeys(names or ()))


def with_scen_opened(
    given: dict[str, Any], inputs: Inputs, requests: Sequence[RequestsByRole], aliases: Aliases
) -> dict[str, Any]:
    """Open the files of --scen, the first result that ExtremeValues refines. No other option is a series."""
    if "scen" not in given:
        return given
    paths = given["scen"]
    if not isinstance(paths, dict):
        paths = {REST: paths}

    series = {}
    files: list[Path] = []
    for variable, path in paths.items():
        position = 0
        if variable is not REST:
            position = position_of(variable, "--scen", aliases)
        request = Request(flag="--scen", patterns=[str(path)], name=requests[position]["sim"].name)
        series[variable] = inputs.series(request)
        files += inputs.files["--scen"]
    inputs.files["--scen"] = files  # Each variable's file is an input, which must not be overwritten.
    return given | {"scen": series}
