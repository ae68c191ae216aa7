"""What the flags say of the inputs: their files, variables, periods and units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from qdm_ext.api.routing import REST
from qdm_ext.cli import flags
from qdm_ext.cli.arguments import names_by_input, one_name
from qdm_ext.cli.variables import Names, for_each_variable, pairs_in, position_of, units_for_each_variable
from qdm_ext.io.reading import Inputs, Request
from qdm_ext.io.tables.options import Format


def with_series(
    given: dict[str, Any], inputs: Inputs, variables: Sequence[Mapping[str, Request]], names: Names
) -> dict[str, Any]:
    """Open the first result that ExtremeValues refines, which is the one option that is a series."""
    if "scen" not in given:
        return given
    paths = given["scen"] if isinstance(given["scen"], dict) else {REST: given["scen"]}
    series = {}
    read: list[Any] = []
    for label, path in paths.items():
        position = 0 if label is REST else position_of(label, "--scen", names)
        series[label] = inputs.series(Request("--scen", [str(path)], variables[position]["sim"].name))
        read += inputs.files["--scen"]
    inputs.files["--scen"] = read
    return given | {"scen": series}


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
        """Make what opens the files of one command."""
        told = (self.columns, self.date, self.station)
        names = [[name.strip() for text in dict.fromkeys(given or ()) for name in text.split(",")] for given in told]
        table = Format(
            self.calendar, self.day_first, self.decimal, self.encoding, self.missing or (), self.header, *names
        )
        return Inputs(table, self.positions, self.keep_first)


@dataclass
class Sources:
    """The observations, and the model in the past and in the future."""

    ref: flags.Ref = None
    hist: flags.Hist = None
    sim: flags.Sim = None
    var: flags.Vars = None
    ref_var: flags.OwnVar = None
    hist_var: flags.OwnVar = None
    sim_var: flags.OwnVar = None
    train_period: flags.TrainPeriod = None
    ref_period: flags.OwnTrainPeriod = None
    hist_period: flags.OwnTrainPeriod = None
    sim_period: flags.OwnPeriod = None
    units: flags.Units = None
    ref_units: flags.OwnUnits = None
    hist_units: flags.OwnUnits = None
    sim_units: flags.OwnUnits = None

    def _own(self, role: str, suffix: str) -> Any:
        return getattr(self, f"{role}_{suffix}")

    def _names_by_input(self) -> list[dict[str, str | None]]:
        return names_by_input(self.var, {role: self._own(role, "var") for role in ("ref", "hist", "sim")})

    @property
    def names(self) -> Names:
        """The names by which other flags may call each variable."""
        var = list(dict.fromkeys(self.var or ()))
        return [[*var[k : k + 1], *filter(None, by_role.values())] for k, by_role in enumerate(self._names_by_input())]

    def _periods(self, role: str) -> list[tuple[str, str | None]]:
        """Give each variable's period in an input, with the flag that sets it."""
        flag = f"--{role}-period"
        if role == "sim":
            return [(flag, self.sim_period)] * len(self.names)
        of_input = for_each_variable(flag, pairs_in(self._own(role, "period")), self.names)
        of_both = for_each_variable("--train-period", pairs_in(self.train_period), self.names)
        return [
            (flag, period) if period else ("--train-period", fallback)
            for period, fallback in zip(of_input, of_both, strict=True)
        ]

    def _units(self, role: str) -> list[str | None]:
        """Give each variable's units in an input, where a flag sets them."""
        of_input = units_for_each_variable(f"--{role}-units", self._own(role, "units"), self.names)
        of_all = units_for_each_variable("--units", self.units, self.names)
        return [units or fallback for units, fallback in zip(of_input, of_all, strict=True)]

    def several(self) -> list[dict[str, Request]]:
        """Give the source of each role, for each variable."""
        variables = self._names_by_input()
        requests: list[dict[str, Request]] = [{} for _ in variables]
        for role in ("ref", "hist", "sim"):
            among = [names[role] for names in variables]
            periods = self._periods(role)
            for k, units in enumerate(self._units(role)):
                requests[k][role] = Request(f"--{role}", getattr(self, role), among[k], periods[k], units, among)
        return requests

    def one(self) -> dict[str, Request]:
        """Give the source of each role, for a command that takes one variable."""
        one_name(self.var, self.ref_var, self.hist_var, self.sim_var)
        return self.several()[0]

    def with_variables(self, names: list[str]) -> "Sources":
        """Take `names` for --var, if that is not given."""
        return replace(self, var=self.var or names)
