"""The commands `run`, `train` and `adjust`."""

from pathlib import Path
from typing import Annotated, Any

import typer
import xarray as xr

from qdm_ext.frontends.builtin import BuiltIn
from qdm_ext.frontends.cli import flags
from qdm_ext.frontends.cli.arguments import method_options
from qdm_ext.frontends.cli.engine import Engine
from qdm_ext.frontends.cli.reading import Inputs
from qdm_ext.frontends.cli.staging import staged
from qdm_ext.frontends.cli.writing import as_dataset, provenance, write
from qdm_ext.frontends.dispatch import Runner, method_names
from qdm_ext.labelled.files import open_file
from qdm_ext.labelled.series import Series
from qdm_ext.methods.trained import Trained


def period_of(flag: str, own: str | None, train_period: str | None) -> tuple[str, str | None]:
    """Give the period of one training input, and the flag that set it."""
    return (f"{flag}-period", own) if own else ("--train-period", train_period)


def _limits(like: xr.DataArray | Any, valid_min: str | None, valid_max: str | None) -> list[float | None]:
    """Read the limits in the units of the result, which are those of a series or of a trained object."""
    limits: list[float | None] = []
    for flag, text in (("--valid-min", valid_min), ("--valid-max", valid_max)):
        try:
            limits.append(None if text is None else float(text))
        except ValueError:
            variable = (
                Series.of(like, "ref", strict=False).variable if isinstance(like, xr.DataArray) else like._variable
            )
            limits.append(variable.value_of(str(text), flag))
    low, high = limits
    if low != low or high != high or (low is not None and high is not None and low > high):
        raise ValueError(f"--valid-min {valid_min} and --valid-max {valid_max} must be numbers, the lower one first.")
    return limits


def _with_series(given: dict[str, Any], inputs: Inputs, name: str | None) -> dict[str, Any]:
    """Open the first result that ExtremeValues refines, which is the one option that is a series."""
    return given | {
        key: inputs.series("--scen", [str(given[key])], name, ("", None)) for key in given.keys() & {"scen"}
    }


def _result(
    scen: xr.DataArray, limits: list[float | None], source: xr.DataArray, attrs: dict[str, object]
) -> xr.Dataset:
    if limits != [None, None]:
        scen = scen.clip(*limits, keep_attrs=True).astype(scen.dtype)
    return as_dataset(scen, source.name, attrs)


def run(
    ctx: typer.Context,
    method: flags.Method,
    output: flags.Output,
    ref: flags.Ref = None,
    hist: flags.Hist = None,
    sim: flags.Sim = None,
    var: flags.Var = None,
    ref_var: flags.OwnVar = None,
    hist_var: flags.OwnVar = None,
    sim_var: flags.OwnVar = None,
    train_period: flags.TrainPeriod = None,
    ref_period: flags.OwnPeriod = None,
    hist_period: flags.OwnPeriod = None,
    sim_period: flags.OwnPeriod = None,
    valid_min: flags.Limit = None,
    valid_max: flags.Limit = None,
    overwrite: flags.Overwrite = False,
    workers: flags.Workers = None,
    memory_limit: flags.MemoryLimit = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Train a method and adjust. --ref always means the observations, for delta change too.

    Example:

    qdm-ext run --method CDFt --var pr --ref obs.nc --hist 'model_*.nc' --sim 'model_*.nc'
    --train-period 1981:2010 --sim-period 2071:2100 --group time.month -o out.nc
    """
    runner, engine, inputs = Runner.of(method), Engine(workers, memory_limit, scheduler), Inputs()
    given = method_options(ctx.args, [*dict.fromkeys(runner.train_options + runner.adjust_options)], method)
    given = _with_series(given, inputs, sim_var or var)
    obs = inputs.series("--ref", ref, ref_var or var, period_of("--ref", ref_period, train_period))
    past = inputs.series("--hist", hist, hist_var or var, period_of("--hist", hist_period, train_period))
    future = inputs.series("--sim", sim, sim_var or var, ("--sim-period", sim_period))
    limits = _limits(obs, valid_min, valid_max)
    source, flag = (obs, "--ref") if runner.adjusts_obs else (future, "--sim")
    with staged(output, inputs.paths, overwrite) as draft, engine.running(method, obs, past, future):
        scen = runner.run(obs, past, future, given)
        if engine.fits_in_memory(obs, past, future, scen):
            scen = runner.run(obs.compute(), past.compute(), future.compute(), given)
        write(_result(scen, limits, source, inputs.attrs[flag]), draft)


def train(
    ctx: typer.Context,
    method: flags.Method,
    output: flags.Output,
    ref: flags.Ref = None,
    hist: flags.Hist = None,
    sim: flags.Sim = None,
    var: flags.Var = None,
    ref_var: flags.OwnVar = None,
    hist_var: flags.OwnVar = None,
    sim_var: flags.OwnVar = None,
    train_period: flags.TrainPeriod = None,
    ref_period: flags.OwnPeriod = None,
    hist_period: flags.OwnPeriod = None,
    sim_period: flags.OwnPeriod = None,
    overwrite: flags.Overwrite = False,
    workers: flags.Workers = None,
    memory_limit: flags.MemoryLimit = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Train a method and save it. Delta change trains on --hist and --sim, the others on --ref and --hist.

    Example:

    qdm-ext train --method ECDFm --var tasmax --ref obs.nc --hist 'model_*.nc' --train-period 1981:2010
    --group time.month -o trained.nc
    """
    runner, engine, inputs = Runner.of(method), Engine(workers, memory_limit, scheduler), Inputs()
    given = method_options(ctx.args, runner.train_options, f"training {method}")
    inputs.unused(*(("--ref", ref) if runner.adjusts_obs else ("--sim", sim)), f"training {method}")
    if runner.adjusts_obs:
        other = inputs.series("--sim", sim, sim_var or var, ("--sim-period", sim_period))
    else:
        other = inputs.series("--ref", ref, ref_var or var, period_of("--ref", ref_period, train_period))
    past = inputs.series("--hist", hist, hist_var or var, period_of("--hist", hist_period, train_period))

    def trained(other: xr.DataArray, past: xr.DataArray) -> Any:
        return runner.train(None if runner.adjusts_obs else other, past, other, given).ds

    with staged(output, inputs.paths, overwrite) as draft, engine.running(method, other, past):
        ds = trained(other, past)
        if engine.fits_in_memory(other, past, ds):
            ds = trained(other.compute(), past.compute())
        write(ds.assign_attrs(history=provenance()), draft)


def restore(ds: xr.Dataset, path: Path, **functions: Any) -> Any:
    """Restore one of our classes, or one of xsdba's univariate ones. Nothing that the file names is run."""
    try:
        return BuiltIn.restore(ds.drop_encoding()) or Trained.from_dataset(ds.drop_encoding(), **functions)
    except ValueError as error:
        raise ValueError(f"--trained '{path}' cannot be used. {error}") from None


def adjust(
    ctx: typer.Context,
    trained: Annotated[Path, typer.Option(help="The file that `qdm-ext train` wrote.", rich_help_panel="Method")],
    output: flags.Output,
    sim: flags.Sim = None,
    ref: flags.Ref = None,
    var: flags.Var = None,
    ref_var: flags.OwnVar = None,
    sim_var: flags.OwnVar = None,
    ref_period: flags.OwnPeriod = None,
    sim_period: flags.OwnPeriod = None,
    train_period: flags.TrainPeriod = None,
    valid_min: flags.Limit = None,
    valid_max: flags.Limit = None,
    overwrite: flags.Overwrite = False,
    workers: flags.Workers = None,
    memory_limit: flags.MemoryLimit = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Apply a saved method to --sim. Delta change is applied to the observations, --ref.

    Example:

    qdm-ext adjust --trained trained.nc --var tasmax --sim 'model_*.nc' --sim-period 2071:2100 --interp linear -o out.nc
    """
    engine, inputs = Engine(workers, memory_limit, scheduler), Inputs([trained])
    ds = open_file(trained, chunks="auto")
    everything = [option for name in method_names() for option in Runner.of(name).adjust_options]
    given = method_options(ctx.args, [*dict.fromkeys(everything), "transfun"], "adjusting")
    functions = {name: given.pop(name) for name in given.keys() & {"transfun"}}
    saved = restore(ds, trained, **functions)
    runner = Runner.of(type(getattr(saved, "trained", saved)))
    given = _with_series(given, inputs, sim_var or var)
    flag, files, other = ("--ref", ref, ("--sim", sim)) if runner.adjusts_obs else ("--sim", sim, ("--ref", ref))
    if not files:
        what = "the observations" if runner.adjusts_obs else "the model"
        raise ValueError(f"Missing option {flag}: {runner.cls.__name__} is applied to {what}.")
    inputs.unused(*other, f"applying {runner.cls.__name__}")
    if runner.adjusts_obs:
        source = inputs.series(flag, ref, ref_var or var, period_of(flag, ref_period, train_period))
    else:
        source = inputs.series(flag, sim, sim_var or var, ("--sim-period", sim_period))
    limits = _limits(source if runner.adjusts_obs else saved, valid_min, valid_max)
    with staged(output, inputs.paths, overwrite) as draft, engine.running(runner.cls.__name__, source, ds):
        scen = runner.apply(saved, source, source, given)
        if engine.fits_in_memory(source, ds, scen):
            loaded = source.compute()
            scen = runner.apply(restore(ds.compute(), trained, **functions), loaded, loaded, given)
        write(_result(scen, limits, source, inputs.attrs[flag]), draft)
