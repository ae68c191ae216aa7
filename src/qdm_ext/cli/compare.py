"""The command `compare`."""

from pathlib import Path
from typing import Annotated

import typer

from qdm_ext.api.chain import STEP_OPTIONS
from qdm_ext.cf.series import Series
from qdm_ext.cli import flags
from qdm_ext.cli.arguments import method_options, with_input_names
from qdm_ext.cli.execution import Engine
from qdm_ext.cli.sources import ReadingFlags, Sources
from qdm_ext.engine.cells import whole_series
from qdm_ext.evaluation import comparison
from qdm_ext.evaluation.tables import as_csv
from qdm_ext.io.writing import OTHER_ENDINGS, provenance
from qdm_ext.methods.registry import Runner, method_names


def compare(
    ctx: typer.Context,
    sources: Sources,
    reading: ReadingFlags,
    engine: Engine,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The report (.html), or the table (.csv).", rich_help_panel="Output")
    ] = Path("comparison.html"),
    methods: Annotated[
        list[str] | None,
        typer.Option("--methods", "--method", "-m", help="Names, with commas or repeated.", rich_help_panel="Method"),
    ] = None,
    folds: Annotated[int, typer.Option(help="The number of blocks of years.", rich_help_panel="Method")] = 2,
    resamples: Annotated[
        int, typer.Option(help="For the test against natural variability; 0 for none.", rich_help_panel="Method")
    ] = 99,
    overwrite: flags.Overwrite = False,
) -> None:
    """Score methods on held-out years, print the table, and write it or a self-contained HTML report.

    Example:

    qdm-ext compare --methods ECDFm,CDFt,DetrendedQuantileMapping --var tasmax --ref obs.nc --hist model.nc
    --train-period 1951:2010 --group auto -o report.html
    """
    from qdm_ext.evaluation.report import report

    if (ending := output.suffix.lower()) in (".nc", ".nc4", ".zarr", *OTHER_ENDINGS) and ending != ".html":
        raise ValueError(f"The output '{output}' cannot be written as {ending}. End its name in .html or .csv.")
    inputs, offered = reading.inputs(), sources.one()
    names = list(dict.fromkeys(name.strip() for text in methods or [] for name in text.split(",")))
    runners = [Runner.of(name) for name in names or method_names()]
    valid = [option for runner in runners for option in (*runner.options, *STEP_OPTIONS)]
    given = method_options(ctx, [*dict.fromkeys(valid)], "these methods")
    given = with_input_names(given, sources.names)
    roles = ["ref", "hist", *["sim"] * bool(sources.sim or sources.sim_period)]
    series = {offered[role].flag: inputs.series(offered[role]) for role in roles}
    about = {
        flag: f"{da.name}: {da.attrs.get('long_name', 'no long name')} ({da.attrs.get('units')}), "
        + " × ".join(f"{size} {dim}" for dim, size in da.sizes.items())
        for flag, da in series.items()
    }
    with engine.writing("compare", output, inputs, overwrite, *series.values()) as draft:
        # Each fold of each method reads them again, so files of maps are turned into series once.
        obs, past, *future = (
            whole_series(da, *Series.of(da, "", False).core()) for da in engine.loaded(*series.values())
        )
        sim = future[0] if future else None
        result = comparison.compare(obs, past, sim, names or None, folds=folds, resamples=resamples, **given)
        text = as_csv(result.table("auto")) if ending == ".csv" else report(result, about | {"command": provenance()})
        draft.write_text(text, encoding="utf-8")
    print(result)
