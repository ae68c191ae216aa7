"""What the flags say of the inputs: their files, variables, periods and units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from qdm_ext.cli import flags
from qdm_ext.cli.arguments import names_by_input, one_name
from qdm_ext.files.reading import Inputs, Request
from qdm_ext.files.tables.told import Format


def per_variable(flag: str, given: Sequence[str] | None, count: int) -> Sequence[str | None]:
    """Give each variable its value of a flag, which follows the order of --var. One value serves them all."""
    if given and len(given) not in (1, count):
        raise ValueError(f"{flag} is given {len(given)} times. Give it once, or once for each --var, in their order.")
    return list(given) * (count // len(given)) if given else [None] * count


def with_series(given: dict[str, Any], inputs: Inputs, name: str | None) -> dict[str, Any]:
    """Open the first result that ExtremeValues refines, which is the one option that is a series."""
    return given | {key: inputs.series(Request("--scen", [str(given[key])], name)) for key in given.keys() & {"scen"}}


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
        names = [[name.strip() for text in given or () for name in text.split(",")] for given in told]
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
    ref_period: flags.OwnPeriod = None
    hist_period: flags.OwnPeriod = None
    sim_period: flags.OwnPeriod = None
    units: flags.Units = None
    ref_units: flags.OwnUnits = None
    hist_units: flags.OwnUnits = None
    sim_units: flags.OwnUnits = None

    def _own(self, role: str, suffix: str) -> Any:
        return getattr(self, f"{role}_{suffix}")

    def several(self) -> list[dict[str, Request]]:
        """Give the source of each role, for each variable."""
        variables = names_by_input(self.var, {role: self._own(role, "var") for role in ("ref", "hist", "sim")})
        found: list[dict[str, Request]] = [{} for _ in variables]
        for role in ("ref", "hist", "sim"):
            period = (f"--{role}-period", self._own(role, "period"))
            period = period if period[1] or role == "sim" else ("--train-period", self.train_period)
            flag, given = (f"--{role}-units", own) if (own := self._own(role, "units")) else ("--units", self.units)
            among = [names[role] for names in variables]
            for k, units in enumerate(per_variable(flag, given, len(variables))):
                found[k][role] = Request(f"--{role}", getattr(self, role), among[k], period, units, among)
        return found

    def one(self) -> dict[str, Request]:
        """Give the source of each role, for a command that takes one variable."""
        one_name(self.var, self.ref_var, self.hist_var, self.sim_var)
        return self.several()[0]

    def with_variables(self, names: list[str]) -> "Sources":
        """Take `names` for --var, if that is not given."""
        return replace(self, var=self.var or names)
