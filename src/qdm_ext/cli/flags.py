"""The flags that several commands share, with their text for `--help`."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from qdm_ext.methods.registry import method_names

# The sections of --help.
METHOD = "Method"
INPUTS = "Inputs"
OUTPUT = "Output"
TABLES = "Tables"
CLUSTER = "Cluster"

Repeated = list[str] | None
"""The values of a flag that may be given several times, or not at all."""


def flag_of(name: str) -> str:
    """Give the flag of an option: `--wet-day` for `wet_day`."""
    return "--" + name.replace("_", "-")


def _flag(section: str, text: str, *names: str, metavar: str | None = None) -> Any:
    """Declare a flag. Without `names`, it is named after the parameter that it annotates."""
    return typer.Option(*names, help=text, rich_help_panel=section, metavar=metavar, show_default=False)


def files(text: str) -> Any:
    """Declare a flag that takes files."""
    return _flag(INPUTS, f"{text} NetCDF, Zarr, GRIB, CSV or Excel; several, or a glob.", metavar="FILES")


# The method.
_ONE_OF_THE_METHODS = f"One of {', '.join(method_names())}."
Method = Annotated[str, _flag(METHOD, _ONE_OF_THE_METHODS, "--method", "-m", metavar="NAME")]
MethodByVariable = Annotated[
    list[str],
    _flag(
        METHOD,
        f"{_ONE_OF_THE_METHODS} Repeat it as VARIABLE=NAME for a method per variable.",
        "--method",
        "-m",
        metavar="NAME",
    ),
]

# The inputs.
Ref = Annotated[Repeated, files("The observations.")]
Hist = Annotated[Repeated, _flag(INPUTS, "The model over the reference period.", metavar="FILES")]
Sim = Annotated[Repeated, _flag(INPUTS, "The model over the target period.", metavar="FILES")]
Var = Annotated[Repeated, _flag(INPUTS, "The variable. Not needed if a file has only one.", metavar="NAME")]
Vars = Annotated[
    Repeated,
    _flag(INPUTS, "The variable, unless a file has only one. `run` takes several.", metavar="NAME"),
]
InputVar = Annotated[Repeated, _flag(INPUTS, "The variable's name in this input, if it differs.", metavar="NAME")]
TrainPeriod = Annotated[Repeated, _flag(INPUTS, "The period of --ref and --hist, such as 1981:2010.", metavar="A:B")]
InputTrainPeriod = Annotated[
    Repeated,
    _flag(INPUTS, "The training period of this input, if it differs.", metavar="A:B"),
]
InputPeriod = Annotated[str | None, _flag(INPUTS, "The period to read from this input.", metavar="A:B")]
Units = Annotated[
    Repeated,
    _flag(
        INPUTS,
        "Override the units of all inputs, if they are wrong or absent. Use VARIABLE=UNITS for one variable.",
        metavar="UNITS",
    ),
]
InputUnits = Annotated[Repeated, _flag(INPUTS, "Override the units of this input.", metavar="UNITS")]
KeepFirst = Annotated[
    bool,
    _flag(INPUTS, "Where files overlap in time and differ, keep the one named first.", "--keep-first"),
]

# Inputs that are CSV or Excel tables.
Positions = Annotated[
    Path | None,
    _flag(TABLES, "A table of each station's name, lat and lon.", "--positions", "--stations", metavar="FILE"),
]
Calendar = Annotated[str | None, _flag(TABLES, "The calendar, if the dates are ambiguous.", metavar="NAME")]
DayFirst = Annotated[
    bool | None,
    _flag(TABLES, "How to read 01/02/1981, if the dates are ambiguous.", "--day-first/--month-first"),
]
Decimal = Annotated[str | None, _flag(TABLES, "The decimal mark, if the values are ambiguous.", metavar="MARK")]
Encoding = Annotated[
    str | None,
    _flag(TABLES, "The text encoding, if it is not UTF-8, UTF-16 or Windows-1252.", metavar="NAME"),
]
Missing = Annotated[Repeated, _flag(TABLES, "An additional code for missing values.", metavar="MARK")]
HeaderLine = Annotated[int | None, _flag(TABLES, "The line of the header, counted from 1.", metavar="LINE")]
ColumnNames = Annotated[Repeated, _flag(TABLES, "The names of the columns, if there is no header.", metavar="A,B,C")]
DateColumns = Annotated[Repeated, _flag(TABLES, "The column, or columns, of the date.", metavar="A,B")]
StationColumns = Annotated[
    Repeated,
    _flag(TABLES, "The column that names each row's station, or the columns that are stations.", metavar="A,B"),
]

# The output.
Output = Annotated[
    Path,
    _flag(OUTPUT, "A NetCDF file or a Zarr store (.zarr). A result may also be a table (.csv).", "--output", "-o"),
]
OutputTemplate = Annotated[
    Path,
    _flag(
        OUTPUT,
        "A NetCDF file, a Zarr store (.zarr) or a table (.csv). With global attributes in braces, such as "
        "{source_id}, each run in --sim gets a file.",
        "--output",
        "-o",
    ),
]
SkipExisting = Annotated[bool, _flag(OUTPUT, "Keep the outputs that exist, and write the rest.", "--skip-existing")]
Overwrite = Annotated[bool, _flag(OUTPUT, "Replace an existing output.", "--overwrite")]
OutputPeriod = Annotated[str | None, _flag(OUTPUT, "Write only this period of the result.", metavar="A:B")]
OutputUnits = Annotated[
    Repeated,
    _flag(OUTPUT, "Convert the result to these units. Use VARIABLE=UNITS for one variable.", metavar="UNITS"),
]
Limit = Annotated[
    Repeated,
    _flag(
        OUTPUT,
        "Limit the result: a number in the output's units, a quantity, a file, or none. "
        "The default is the physical limit.",
        metavar="VALUE",
    ),
]
Chunks = Annotated[
    str | None,
    _flag(
        OUTPUT,
        "The chunks of the file: maps (the default for NetCDF), series, or lengths such as time=365,lat=10,lon=10.",
        metavar="LAYOUT",
    ),
]
TemperatureOrder = Annotated[
    str,
    _flag(
        OUTPUT,
        "sort enforces tasmin <= tas <= tasmax, tdps <= tas and prsn <= pr; none does not.",
        metavar="RULE",
    ),
]
Audit = Annotated[bool, _flag(OUTPUT, "Check a sample of the result, and warn of problems.", "--audit/--no-audit")]

# The cluster.
Workers = Annotated[int | None, _flag(CLUSTER, "Start a local cluster with this many processes.", metavar="N")]
MemoryLimit = Annotated[str | None, _flag(CLUSTER, "The memory of each local worker, such as 2GB.", metavar="SIZE")]
Scheduler = Annotated[str | None, _flag(CLUSTER, "Join the dask scheduler at this address.", metavar="ADDRESS")]


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take groups of flags, as parameters that are dataclasses.

    typer reads the flags from a function's signature, and knows no groups. So it is shown a function that has the
    fields of each dataclass as parameters, and that builds the dataclasses before it calls the command.
    """
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters.extend(inspect.signature(groups[parameter.name]).parameters.values())
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def flat_command(**arguments: Any) -> None:
        for name, group in groups.items():
            values = {field.name: arguments.pop(field.name) for field in dataclasses.fields(group)}
            arguments[name] = group(**values)
        command(**arguments)

    # Only keywords may mix required and optional parameters in any order.
    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    flat_command.__dict__["__signature__"] = inspect.Signature(keywords)
    flat_command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat_command
