"""The commands `run`, `train` and `adjust`."""

from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer
import xarray as xr

from qdm_ext import options
from qdm_ext.cli import flags
from qdm_ext.cli.arguments import flag_of, method_options, methods_by_variable, names_by_input, one_name
from qdm_ext.cli.execution import Engine
from qdm_ext.dispatch.several import adjust_several
from qdm_ext.files.opening import open_file
from qdm_ext.files.reading import Inputs, cut_to
from qdm_ext.files.writing import as_file, provenance, write
from qdm_ext.framework.runner import Fitted, Runner, method_names


def period_of(flag: str, own: str | None, train_period: str | None) -> tuple[str, str | None]:
    """Give the period of one training input, and the flag that set it."""
    return (f"{flag}-period", own) if own else ("--train-period", train_period)


def _limits(inputs: Inputs, valid_min: str | None, valid_max: str | None) -> dict[str, Any]:
    """Read the limits that are given: a number, none, a file, or what the library reads (auto, a quantity)."""
    limits: dict[str, Any] = {}
    for name, text in (("valid_min", valid_min), ("valid_max", valid_max)):
        if text is None:
            continue
        try:
            limits[name] = None if text.lower() == "none" else float(text)
        except ValueError:
            is_file = text.endswith((".nc", ".nc4", ".zarr")) or Path(text).is_file()
            limits[name] = inputs.field(flag_of(name), text) if is_file else text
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


def run(
    ctx: typer.Context,
    method: flags.Methods,
    output: flags.Output,
    ref: flags.Ref = None,
    hist: flags.Hist = None,
    sim: flags.Sim = None,
    var: flags.Vars = None,
    ref_var: flags.OwnVar = None,
    hist_var: flags.OwnVar = None,
    sim_var: flags.OwnVar = None,
    train_period: flags.TrainPeriod = None,
    ref_period: flags.OwnPeriod = None,
    hist_period: flags.OwnPeriod = None,
    sim_period: flags.OwnPeriod = None,
    temperature_order: flags.TemperatureOrder = "sort",
    output_period: flags.OutputPeriod = None,
    valid_min: flags.Limit = None,
    valid_max: flags.Limit = None,
    overwrite: flags.Overwrite = False,
    workers: flags.Workers = None,
    memory_limit: flags.MemoryLimit = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Train a method and adjust. --ref always means the observations, for delta change too.

    Example:

    qdm-ext run --method ECDFm --var tasmax --var pr --ref obs.nc --hist 'model_*.nc' --sim 'model_*.nc'
    --train-period 1981:2010 --group auto -o out.nc
    """
    engine, inputs, methods = Engine(workers, memory_limit, scheduler), Inputs(), methods_by_variable(method)
    label = ", ".join(dict.fromkeys(methods.values()))
    given = method_options(ctx.args, {n: o for m in methods.values() for n, o in Runner.of(m).options.items()}, label)
    sort = options.one_of("--temperature-order", temperature_order.lower(), ("sort", "none")) == "sort"
    var = var or [name for name in methods if name]
    variables = names_by_input(var, {"ref": ref_var, "hist": hist_var, "sim": sim_var})
    given = _with_series(given, inputs, variables[0]["sim"]) | _limits(inputs, valid_min, valid_max)
    sources = {
        "ref": (ref, period_of("--ref", ref_period, train_period)),
        "hist": (hist, period_of("--hist", hist_period, train_period)),
        "sim": (sim, ("--sim-period", sim_period)),
    }
    chosen: dict[Any, str] = {}
    arrays: list[xr.DataArray] = []
    for names, own in zip(variables, _methods_of(methods, variables, var), strict=True):
        series = {
            role: inputs.series(f"--{role}", files, names[role], period, [other[role] for other in variables])
            for role, (files, period) in sources.items()
        }
        adjusts = Runner.of(own).roles.adjusts
        chosen[series[adjusts].name] = own
        arrays += series.values()

    def adjusted(*arrays: Any) -> xr.Dataset:
        by_name: Any = {name: arrays[3 * k : 3 * k + 3] for k, name in enumerate(chosen)}
        return cut_to(adjust_several(chosen, by_name, given, sort), output_period, "--output-period")

    with engine.writing(label, output, inputs.paths, overwrite, *arrays) as draft:
        write(as_file(engine.result(adjusted, *arrays), inputs.attrs[f"--{adjusts}"]), draft)


def _methods_of(methods: dict[str, str], variables: list[dict[str, str | None]], var: list[str]) -> list[str]:
    """Give the method of each variable, which may be named as in any input."""
    known = [[*var[k : k + 1], *names.values()] for k, names in enumerate(variables)]
    if unknown := [name for name in methods if name and not any(name in names for names in known)]:
        raise ValueError(f"--method names the variable {options.listed(unknown)}, and --var does not. Add it there.")
    found = [next((methods[name] for name in [*names, ""] if name in methods), "") for names in known]
    if "" in found:
        raise ValueError(
            f"No --method is given for {known[found.index('')][0]}. Add one without a variable, for the rest."
        )
    return found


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
    --group auto -o trained.nc
    """
    runner, engine, inputs = Runner.of(method), Engine(workers, memory_limit, scheduler), Inputs()
    given = method_options(ctx.args, runner.train_options, f"training {method}")
    role = runner.roles.trains
    offered = {
        "ref": Source(ref, one_name(ref_var, var), period_of("--ref", ref_period, train_period)),
        "sim": Source(sim, one_name(sim_var, var), ("--sim-period", sim_period)),
    }
    other = _chosen(inputs, offered, role, f"training {method}")
    past = inputs.series("--hist", hist, one_name(hist_var, var), period_of("--hist", hist_period, train_period))

    def trained(other: xr.DataArray, past: xr.DataArray) -> xr.Dataset:
        return runner.train({role: other, "hist": past}, given).ds

    with engine.writing(method, output, inputs.paths, overwrite, other, past) as draft:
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
    output_period: flags.OutputPeriod = None,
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
    given, role = _with_series(given, inputs, one_name(sim_var, var)), runner.roles.adjusts
    offered = {
        "ref": Source(ref, one_name(ref_var, var), period_of("--ref", ref_period, train_period)),
        "sim": Source(sim, one_name(sim_var, var), ("--sim-period", sim_period)),
    }
    if not offered[role].patterns:
        raise ValueError(f"Missing option --{role}: {runner.name} is applied to {runner.roles.adjusted}.")
    source = _chosen(inputs, offered, role, f"applying {runner.name}")
    given |= _limits(inputs, valid_min, valid_max)

    def adjusted(ds: xr.Dataset, source: xr.DataArray) -> xr.Dataset:
        scen = runner.apply(_restore(ds, trained, functions)[1], {role: source}, given)
        return cut_to(scen.to_dataset(name=source.name), output_period, "--output-period")

    with engine.writing(runner.name, output, inputs.paths, overwrite, source, ds) as draft:
        write(as_file(engine.result(adjusted, ds, source), inputs.attrs[f"--{role}"]), draft)
