"""The commands that report: `compare` scores methods, and `describe` tells how a result was made."""

from pathlib import Path
from typing import Annotated

import typer
import xarray as xr

from qdm_ext.api.describe import describe as methods_paragraph
from qdm_ext.cli import flags
from qdm_ext.cli.arguments import options_of_methods, split_at_commas
from qdm_ext.cli.execution import Engine, with_whole_series
from qdm_ext.cli.sources import ReadingFlags, SourceFlags
from qdm_ext.cli.variables import with_input_names
from qdm_ext.evaluation import comparison
from qdm_ext.evaluation.tables import as_csv
from qdm_ext.io.writing import OTHER_ENDINGS, provenance
from qdm_ext.methods.registry import method_names

_Methods = Annotated[
    flags.Repeated,
    typer.Option(
        "--methods",
        "--method",
        "-m",
        help="The methods to compare, with commas or repeated. By default, all.",
        rich_help_panel=flags.METHOD,
    ),
]
_Folds = Annotated[
    int,
    typer.Option(help="The number of blocks of years in the cross-validation.", rich_help_panel=flags.METHOD),
]
_Resamples = Annotated[
    int,
    typer.Option(
        help="The number of resamples in the test against natural variability. 0 skips the test.",
        rich_help_panel=flags.METHOD,
    ),
]
_Report = Annotated[
    Path,
    typer.Option("--output", "-o", help="The report (.html), or the table (.csv).", rich_help_panel=flags.OUTPUT),
]


def compare(
    ctx: typer.Context,
    *,
    methods: _Methods = None,
    folds: _Folds = 2,
    resamples: _Resamples = 99,
    sources: SourceFlags,
    output: _Report = Path("comparison.html"),
    overwrite: flags.Overwrite = False,
    reading: ReadingFlags,
    engine: Engine,
) -> None:
    """Score methods on held-out years, print the table, and write it or a self-contained HTML report.

    Example:

    qdm-ext compare --methods ECDFm,CDFt,DetrendedQuantileMapping --var tasmax --ref obs.nc --hist model.nc
    --train-period 1951:2010 --group auto -o report.html
    """
    from qdm_ext.evaluation.report import report  # It imports matplotlib, which is slow.

    ending = output.suffix.lower()
    if ending != ".html" and ending in (".nc", ".nc4", ".zarr", *OTHER_ENDINGS):
        raise ValueError(f"The output '{output}' cannot be written as {ending}. End its name in .html or .csv.")
    inputs = reading.inputs()
    requests = sources.single_variable_requests()
    names = list(dict.fromkeys(split_at_commas(methods)))
    given = options_of_methods(ctx, names or method_names(), "these methods")
    given = with_input_names(given, sources.aliases)

    roles = ["ref", "hist"]
    if sources.sim or sources.sim_period:
        roles.append("sim")
    arrays = [inputs.series(requests[role]) for role in roles]
    about = {f"--{role}": _summary_line(da) for role, da in zip(roles, arrays, strict=True)}

    with engine.writing(output, label="compare", inputs=inputs, arrays=arrays, overwrite=overwrite) as draft:
        # Each fold of each method reads the inputs again, so files of maps are rechunked into series once.
        series = {}
        for role, da in zip(roles, engine.load_if_small(arrays), strict=True):
            series[role] = with_whole_series(da)

        result = comparison.compare(
            series["ref"],
            series["hist"],
            series.get("sim"),
            names or None,
            folds=folds,
            resamples=resamples,
            **given,
        )
        if ending == ".csv":
            text = as_csv(result.table("auto"))
        else:
            about["command"] = provenance()
            text = report(result, about)
        draft.write_text(text, encoding="utf-8")
    print(result)


def _summary_line(da: xr.DataArray) -> str:
    """Describe an input for the report."""
    long_name = da.attrs.get("long_name", "no long name")
    shape = " × ".join(f"{size} {dim}" for dim, size in da.sizes.items())
    return f"{da.name}: {long_name} ({da.attrs.get('units')}), {shape}"


def describe(file: Annotated[Path, typer.Argument(help="A result, as NetCDF or Zarr.")]) -> None:
    """Print a methods paragraph for a result, with its references.

    Example:

    qdm-ext describe out.nc
    """
    print(methods_paragraph(file))
