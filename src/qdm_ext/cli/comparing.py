"""The command `compare`."""

from pathlib import Path
from typing import Annotated

import typer

from qdm_ext.cli import flags
from qdm_ext.cli.adjusting import period_of
from qdm_ext.cli.arguments import method_options, one_name
from qdm_ext.cli.execution import Engine
from qdm_ext.evaluation import comparison
from qdm_ext.files.reading import Inputs
from qdm_ext.files.writing import provenance
from qdm_ext.framework.runner import Runner, method_names


def compare(
    ctx: typer.Context,
    output: Annotated[Path, typer.Option("--output", "-o", help="The HTML report.", rich_help_panel="Output")] = Path(
        "comparison.html"
    ),
    methods: Annotated[
        list[str] | None,
        typer.Option("--methods", "--method", "-m", help="Names, with commas or repeated.", rich_help_panel="Method"),
    ] = None,
    folds: Annotated[int, typer.Option(help="The number of blocks of years.", rich_help_panel="Method")] = 2,
    ref: flags.Ref = None,
    hist: flags.Hist = None,
    sim: flags.Sim = None,
    var: flags.Var = None,
    ref_var: flags.OwnVar = None,
    hist_var: flags.OwnVar = None,
    sim_var: flags.OwnVar = None,
    train_period: flags.TrainPeriod = None,
    sim_period: flags.OwnPeriod = None,
    overwrite: flags.Overwrite = False,
    workers: flags.Workers = None,
    memory_limit: flags.MemoryLimit = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Score methods on held-out years, print the table and write one self-contained HTML report.

    Example:

    qdm-ext compare --methods ECDFm,CDFt,DetrendedQuantileMapping --var tasmax --ref obs.nc --hist model.nc
    --train-period 1951:2010 --group time.month -o report.html
    """
    from qdm_ext.evaluation.report import report

    engine, inputs = Engine(workers, memory_limit, scheduler), Inputs()
    names = [name.strip() for text in methods or [] for name in text.split(",")]
    runners = [Runner.of(name) for name in names or method_names()]
    valid = [option for runner in runners for option in runner.options]
    given = method_options(ctx.args, [*dict.fromkeys(valid)], "these methods")
    series = {
        "--ref": inputs.series("--ref", ref, one_name(ref_var, var), period_of("--ref", None, train_period)),
        "--hist": inputs.series("--hist", hist, one_name(hist_var, var), period_of("--hist", None, train_period)),
    }
    if sim or sim_period:
        series["--sim"] = inputs.series("--sim", sim, one_name(sim_var, var), ("--sim-period", sim_period))
    about = {
        flag: f"{da.name}: {da.attrs.get('long_name', 'no long name')} ({da.attrs.get('units')}), "
        + " × ".join(f"{size} {dim}" for dim, size in da.sizes.items())
        for flag, da in series.items()
    }
    with engine.writing("compare", output, inputs.paths, overwrite, *series.values()) as draft:
        obs, past, *future = engine.loaded(*series.values())
        result = comparison.compare(obs, past, future[0] if future else None, names or None, folds=folds, **given)
        draft.write_text(report(result, about | {"command": provenance()}), encoding="utf-8")
    print(result)
