"""The flags that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from qdm_ext.methods.registry import method_names


def _flag(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=metavar, show_default=False)


def files(text: str) -> Any:
    """Declare a flag that takes files."""
    return _flag("Inputs", f"{text} NetCDF, Zarr, GRIB, CSV or Excel; several, or a glob.", metavar="FILES")


Method = Annotated[str, _flag("Method", f"One of {', '.join(method_names())}.", "--method", "-m", metavar="NAME")]
Methods = Annotated[
    list[str],
    _flag(
        "Method",
        f"One of {', '.join(method_names())}. Repeat it as VARIABLE=NAME for a method per variable.",
        "--method",
        "-m",
        metavar="NAME",
    ),
]
Ref = Annotated[list[str] | None, files("The observations.")]
Hist = Annotated[list[str] | None, _flag("Inputs", "The model over the reference period.", metavar="FILES")]
Sim = Annotated[list[str] | None, _flag("Inputs", "The model over the target period.", metavar="FILES")]
Var = Annotated[
    list[str] | None, _flag("Inputs", "The variable. Not needed where a file has only one.", metavar="NAME")
]
Vars = Annotated[
    list[str] | None,
    _flag("Inputs", "The variable, unless a file has only one. `run` takes several.", metavar="NAME"),
]
OwnVar = Annotated[
    list[str] | None, _flag("Inputs", "The variable's name in that input, if it differs.", metavar="NAME")
]
TrainPeriod = Annotated[
    list[str] | None, _flag("Inputs", "The period of --ref and --hist, such as 1981:2010.", metavar="A:B")
]
OwnTrainPeriod = Annotated[list[str] | None, _flag("Inputs", "The period of that input alone.", metavar="A:B")]
OwnPeriod = Annotated[str | None, _flag("Inputs", "The period of that input alone.", metavar="A:B")]
Units = Annotated[
    list[str] | None,
    _flag("Inputs", "The units of all inputs, where they are wrong or absent. Or VARIABLE=UNITS.", metavar="UNITS"),
]
OwnUnits = Annotated[list[str] | None, _flag("Inputs", "The units of that input alone.", metavar="UNITS")]
KeepFirst = Annotated[
    bool, _flag("Inputs", "Where files overlap in time and differ, keep the one named first.", "--keep-first")
]
Positions = Annotated[
    Path | None,
    _flag("Tables", "A table of each station's name, lat and lon.", "--positions", "--stations", metavar="FILE"),
]
Calendar = Annotated[str | None, _flag("Tables", "Their calendar, if the dates do not tell it.", metavar="NAME")]
DayFirst = Annotated[
    bool | None, _flag("Tables", "How to read 01/02/1981, if no date settles it.", "--day-first/--month-first")
]
Decimal = Annotated[str | None, _flag("Tables", "The decimal mark, if no value settles it.", metavar="MARK")]
Encoding = Annotated[str | None, _flag("Tables", "Unless it is UTF-8, UTF-16 or Windows-1252.", metavar="NAME")]
Missing = Annotated[list[str] | None, _flag("Tables", "A further mark of a missing value.", metavar="MARK")]
HeaderLine = Annotated[int | None, _flag("Tables", "The header's line, counted from 1.", metavar="LINE")]
ColumnNames = Annotated[list[str] | None, _flag("Tables", "Their names, where there is no header.", metavar="A,B,C")]
DateColumns = Annotated[list[str] | None, _flag("Tables", "The column, or columns, of the date.", metavar="A,B")]
StationColumns = Annotated[
    list[str] | None,
    _flag("Tables", "The column that names each row's station, or those that are stations.", metavar="A,B"),
]
Output = Annotated[
    Path, _flag("Output", "A NetCDF file, a Zarr store (.zarr), or a result as a table (.csv).", "--output", "-o")
]
Outputs = Annotated[
    Path,
    _flag(
        "Output",
        "A NetCDF file, a Zarr store (.zarr) or a table (.csv). Global attributes in braces, such as {source_id}, "
        "give one for each run in --sim.",
        "--output",
        "-o",
    ),
]
SkipExisting = Annotated[bool, _flag("Output", "Keep the outputs that exist, and make the rest.", "--skip-existing")]
OutputUnits = Annotated[list[str] | None, _flag("Output", "Convert the result. Or VARIABLE=UNITS.", metavar="UNITS")]
Chunks = Annotated[
    str | None,
    _flag(
        "Output",
        "How it is stored: maps (the default for NetCDF), series, or lengths such as time=365,lat=10,lon=10.",
        metavar="LAYOUT",
    ),
]
Overwrite = Annotated[bool, _flag("Output", "Replace an existing output.", "--overwrite")]
TemperatureOrder = Annotated[
    str,
    _flag(
        "Output",
        "sort (the default) keeps tasmin <= tas <= tasmax, tdps <= tas and prsn <= pr; none leaves them.",
        metavar="RULE",
    ),
]
Audit = Annotated[
    bool, _flag("Output", "Look at a sample of the result, and warn of what is wrong.", "--audit/--no-audit")
]
OutputPeriod = Annotated[str | None, _flag("Output", "Write this part of what was adjusted.", metavar="A:B")]
Limit = Annotated[
    list[str] | None,
    _flag(
        "Output",
        "Limit the result: a number in its units, a quantity, a file, or none. By default, the physical limit.",
        metavar="VALUE",
    ),
]
Workers = Annotated[int | None, _flag("Cluster", "Start a local cluster with this many processes.", metavar="N")]
MemoryLimit = Annotated[str | None, _flag("Cluster", "The memory of each local worker, such as 2GB.", metavar="SIZE")]
Scheduler = Annotated[str | None, _flag("Cluster", "Join the dask scheduler at this address.", metavar="ADDRESS")]

OPEN_OPTIONS = {"allow_extra_args": True, "ignore_unknown_options": True}
"""Lets a command take the options of whichever method is chosen."""


def expanded(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command one flag for each field of those of its parameters that are dataclasses."""
    own = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in own if dataclasses.is_dataclass(p.annotation)}
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}
    flat = [p for p in own if p.name not in groups] + [p for group in fields.values() for p in group.values()]

    @functools.wraps(command)
    def with_flags(**given: Any) -> None:
        built = {name: group(**{key: given.pop(key) for key in fields[name]}) for name, group in groups.items()}
        command(**built, **given)

    with_flags.__dict__["__signature__"] = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])
    with_flags.__annotations__ = {p.name: p.annotation for p in flat}
    return with_flags
