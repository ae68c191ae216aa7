"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from qdm_ext.framework.runner import method_names


def _flag(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=metavar, show_default=False)


def files(text: str) -> Any:
    """Declare a flag that takes files."""
    return _flag("Inputs", f"{text} NetCDF files, Zarr stores or globs.", metavar="FILES")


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
Hist = Annotated[list[str] | None, files("The model over the reference period.")]
Sim = Annotated[list[str] | None, files("The model over the target period.")]
Var = Annotated[
    list[str] | None, _flag("Inputs", "The variable. Not needed where a file has only one.", metavar="NAME")
]
Vars = Annotated[
    list[str] | None,
    _flag("Inputs", "A variable; repeat it for several. Not needed where a file has only one.", metavar="NAME"),
]
OwnVar = Annotated[
    list[str] | None, _flag("Inputs", "The variable's name in that input, if it differs.", metavar="NAME")
]
TrainPeriod = Annotated[
    str | None, _flag("Inputs", "The period of --ref and --hist, such as 1981:2010.", metavar="A:B")
]
OwnPeriod = Annotated[str | None, _flag("Inputs", "The period of that input alone.", metavar="A:B")]
Output = Annotated[Path, _flag("Output", "A NetCDF file, or a Zarr store if it ends in .zarr.", "--output", "-o")]
Overwrite = Annotated[bool, _flag("Output", "Replace an existing output.", "--overwrite")]
TemperatureOrder = Annotated[
    str,
    _flag("Output", "sort (the default) keeps tasmin <= tas <= tasmax on every day; none leaves them.", metavar="RULE"),
]
OutputPeriod = Annotated[str | None, _flag("Output", "Write this part of what was adjusted.", metavar="A:B")]
Limit = Annotated[
    str | None,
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
