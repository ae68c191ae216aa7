"""The commands `run`, `train` and `adjust`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer
import xarray as xr

from qdm_ext.cf.series import Series
from qdm_ext.cf.units import Variable
from qdm_ext.cli import flags
from qdm_ext.cli.arguments import method_options
from qdm_ext.cli.execution import Engine
from qdm_ext.files.opening import open_file
from qdm_ext.files.reading import Inputs
from qdm_ext.files.staging import staged
from qdm_ext.files.writing import as_dataset, provenance, write
from qdm_ext.framework.runner import Fitted, Runner, method_names, variable_of


def period_of(flag: str, own: str | None, train_period: str | None) -> tuple[str, str | None]:
    """Give the period of one training input, and the flag that set it."""
    return (f"{flag}-period", own) if own else ("--train-period", train_period)


def _limits(variable: Variable, valid_min: str | None, valid_max: str | None) -> list[float | None]:
    """Read the limits in the units of the result."""
    limits: list[float | None] = []
    for flag, text in (("--valid-min", valid_min), ("--valid-max", valid_max)):
        try:
            limits.append(None if text is None else float(text))
        except ValueError:
            limits.append(variable.value_of(str(text), flag))
    low, high = limits
    if low != low or high != high or (low is not None and high is not None and low > high):
        raise ValueError(f"--valid-min {valid_min} and --valid-max {valid_max} must be numbers, the lower one first.")
    return limits


class Source(NamedTuple):
    """What the flags say of one input."""

    patterns: list[str] | None
    name: str | None
    period: tuple[str, str | None]


def _chosen(inputs: Inputs, offered: dict[str, Source], role: str, step: str) -> xr.DataArray:
    """Open the input that plays `role`, and note the others as unused."""
    for other in offered.keys() - {role}:
        inputs.unused(f"--{other}", offered[other].patterns, step)
    return inputs.series(f"--{role}", *offered[role])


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
    given = method_options(ctx.args, runner.options, method)
    given = _with_series(given, inputs, sim_var or var)
    obs = inputs.series("--ref", ref, ref_var or var, period_of("--ref", ref_period, train_period))
    past = inputs.series("--hist", hist, hist_var or var, period_of("--hist", hist_period, train_period))
    future = inputs.series("--sim", sim, sim_var or var, ("--sim-period", sim_period))
    limits = _limits(Series.of(obs, "ref", strict=False).variable, valid_min, valid_max)
    role = runner.roles.adjusts
    with staged(output, inputs.paths, overwrite) as draft, engine.running(method, obs, past, future):
        scen = engine.result(partial(runner.run, given=given), obs, past, future)
        write(_result(scen, limits, {"ref": obs, "sim": future}[role], inputs.attrs[f"--{role}"]), draft)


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
    role = runner.roles.trains
    offered = {
        "ref": Source(ref, ref_var or var, period_of("--ref", ref_period, train_period)),
        "sim": Source(sim, sim_var or var, ("--sim-period", sim_period)),
    }
    other = _chosen(inputs, offered, role, f"training {method}")
    past = inputs.series("--hist", hist, hist_var or var, period_of("--hist", hist_period, train_period))

    def trained(other: xr.DataArray, past: xr.DataArray) -> xr.Dataset:
        return runner.train({role: other, "hist": past}, given).ds

    with staged(output, inputs.paths, overwrite) as draft, engine.running(method, other, past):
        write(engine.result(trained, other, past).assign_attrs(history=provenance()), draft)


def _restore(ds: xr.Dataset, path: Path, functions: dict[str, Any]) -> tuple[Runner, Fitted]:
    try:
        return Runner.restore(ds.drop_encoding(), **functions)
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
    runner, saved = _restore(ds, trained, functions)
    given, role = _with_series(given, inputs, sim_var or var), runner.roles.adjusts
    offered = {
        "ref": Source(ref, ref_var or var, period_of("--ref", ref_period, train_period)),
        "sim": Source(sim, sim_var or var, ("--sim-period", sim_period)),
    }
    if not offered[role].patterns:
        raise ValueError(f"Missing option --{role}: {runner.name} is applied to {runner.roles.adjusted}.")
    source = _chosen(inputs, offered, role, f"applying {runner.name}")
    limits = _limits(
        runner.roles.units(variable_of(saved), Series.of(source, role, False)).variable, valid_min, valid_max
    )

    def adjusted(ds: xr.Dataset, source: xr.DataArray) -> Any:
        return runner.apply(_restore(ds, trained, functions)[1], {role: source}, given)

    with staged(output, inputs.paths, overwrite) as draft, engine.running(runner.name, source, ds):
        write(_result(engine.result(adjusted, ds, source), limits, source, inputs.attrs[f"--{role}"]), draft)
