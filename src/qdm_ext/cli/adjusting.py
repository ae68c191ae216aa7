"""The commands `run`, `train` and `adjust`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.bounds import unfolded
from qdm_ext.cli import flags
from qdm_ext.cli.arguments import flag_of, method_options, methods_by_variable
from qdm_ext.cli.execution import Engine
from qdm_ext.cli.sources import ReadingFlags, Sources, per_variable
from qdm_ext.dispatch.several import accounted_for, adjust_several
from qdm_ext.engine.ledger import recorded
from qdm_ext.files.layouts import Layout
from qdm_ext.files.opening import open_file
from qdm_ext.files.reading import Inputs, Request, cut_to
from qdm_ext.files.writing import (
    add_history,
    as_file,
    as_trained_file,
    check_ending,
    in_units,
    layout_for,
    rehearse,
    write,
)
from qdm_ext.framework.provenance import history
from qdm_ext.framework.runner import Adjuster, Runner, method_names


@dataclass
class ResultFlags:
    """What is kept of a result, and in which units."""

    output_period: flags.OutputPeriod = None
    output_units: flags.OutputUnits = None
    valid_min: flags.Limit = None
    valid_max: flags.Limit = None

    def limits(self, inputs: Inputs) -> dict[str, Any]:
        """Read the limits that are given: a number, none, a file, or what the library reads (auto, a quantity)."""
        limits: dict[str, Any] = {}
        for name, text in (("valid_min", self.valid_min), ("valid_max", self.valid_max)):
            if text is None:
                continue
            try:
                number = None if text.lower() == "none" else float(text)
            except ValueError:
                is_file = text.endswith((".nc", ".nc4", ".zarr", ".csv")) or Path(text).is_file()
                limits[name] = inputs.limit(flag_of(name), text) if is_file else text
            else:
                units = set(self.output_units or ()) if number is not None else set()
                if len(units) > 1:
                    raise ValueError(f"With several --output-units, give {flag_of(name)} its units too.")
                limits[name] = f"{number} {units.pop()}" if units else number
        return limits

    def of(self, ds: xr.Dataset) -> xr.Dataset:
        """Cut and convert a result."""
        units = per_variable("--output-units", self.output_units, len(ds.data_vars))
        wanted = {name: own for name, own in zip(ds.data_vars, units, strict=True) if own}
        return cut_to(in_units(ds, wanted), self.output_period, "--output-period")


def _chosen(inputs: Inputs, sources: dict[str, Request], roles: Sequence[str], step: str) -> list[xr.DataArray]:
    """Open the inputs that play `roles`, and note the others as unused."""
    for other in sorted(sources.keys() - set(roles)):
        inputs.unused(f"--{other}", sources[other].patterns, step)
    return [inputs.series(sources[role]) for role in roles]


def _with_series(given: dict[str, Any], inputs: Inputs, name: str | None) -> dict[str, Any]:
    """Open the first result that ExtremeValues refines, which is the one option that is a series."""
    return given | {key: inputs.series(Request("--scen", [str(given[key])], name)) for key in given.keys() & {"scen"}}


def run(
    ctx: typer.Context,
    method: flags.Methods,
    output: flags.Output,
    sources: Sources,
    result: ResultFlags,
    reading: ReadingFlags,
    engine: Engine,
    temperature_order: flags.TemperatureOrder = "sort",
    audit: flags.Audit = True,
    chunks: flags.Chunks = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Train a method and adjust. --ref always means the observations, for delta change too.

    Example:

    qdm-ext run --method ECDFm --var tasmax --var pr --ref obs.nc --hist 'model_*.nc' --sim 'model_*.nc'
    --train-period 1981:2010 --group auto -o out.nc
    """
    layout = layout_for(output, chunks)
    inputs, methods = reading.inputs(), methods_by_variable(method)
    label = ", ".join(dict.fromkeys(methods.values()))
    given = method_options(ctx, {n: o for m in methods.values() for n, o in Runner.of(m).options.items()}, label)
    sort = options.one_of("--temperature-order", temperature_order.lower(), ("sort", "none")) == "sort"
    sources = sources.with_variables([name for name in methods if name])
    variables = sources.several()
    given = _with_series(given, inputs, variables[0]["sim"].name) | result.limits(inputs)
    chosen: dict[Any, str] = {}
    arrays: list[xr.DataArray] = []
    for variable, own in zip(variables, _methods_of(methods, variables, sources.var or []), strict=True):
        series = {role: inputs.series(source) for role, source in variable.items()}
        chosen[series[Runner.of(own).roles.adjusts].name] = own
        arrays += series.values()

    def adjusted(*arrays: Any) -> xr.Dataset:
        by_name: Any = {name: arrays[3 * k : 3 * k + 3] for k, name in enumerate(chosen)}
        return result.of(adjust_several(chosen, by_name, given, sort, audit))

    with engine.writing(label, output, inputs, overwrite, *arrays) as draft:
        _write_result(engine, adjusted, arrays, inputs, draft, layout)


def _write_result(
    engine: Engine,
    work: Callable[..., xr.Dataset],
    arrays: Sequence[Any],
    inputs: Inputs,
    draft: Path,
    layout: Layout | None,
) -> None:
    """Write a result. What the guards did to a lazy one is known only then, and goes into its history last."""
    as_stored = partial(as_file, observed_attrs=inputs.attrs("--ref"))
    write(
        as_stored(ds := engine.result(work, *arrays, check=partial(rehearse, as_stored, draft, layout))), draft, layout
    )
    shares = {subject or str(next(iter(ds))): history.shares([found]) for subject, found in recorded().items()}
    add_history(draft, {name: line for name, line in shares.items() if line})


def _methods_of(methods: dict[str, str], variables: list[dict[str, Request]], var: list[str]) -> list[str]:
    """Give the method of each variable, which may be named as in any input."""
    known = [[*var[k : k + 1], *(source.name for source in own.values())] for k, own in enumerate(variables)]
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
    sources: Sources,
    reading: ReadingFlags,
    engine: Engine,
    overwrite: flags.Overwrite = False,
) -> None:
    """Train a method and save it. Delta change trains on --hist and --sim, the others on --ref and --hist.

    Example:

    qdm-ext train --method ECDFm --var tasmax --ref obs.nc --hist 'model_*.nc' --train-period 1981:2010
    --group auto -o trained.nc
    """
    check_ending(output, tables=False)
    runner, inputs = Runner.of(method), reading.inputs()
    given = method_options(ctx, runner.train_options, f"training {method}")
    role = runner.roles.trains
    other, past = _chosen(inputs, sources.one(), (role, "hist"), f"training {method}")

    def trained(other: xr.DataArray, past: xr.DataArray) -> xr.Dataset:
        return runner.train({role: other, "hist": past}, given).ds

    with engine.writing(method, output, inputs, overwrite, other, past) as draft:
        ds = engine.result(trained, other, past, check=partial(rehearse, as_trained_file, draft, None))
        write(as_trained_file(ds), draft)


def _restore(ds: xr.Dataset, path: Path, functions: dict[str, Any]) -> tuple[Runner, Adjuster]:
    try:
        return Runner.restore(ds.drop_encoding(), **functions)
    except ValueError as error:
        raise ValueError(f"--trained '{path}' cannot be used. {error}") from None


def adjust(
    ctx: typer.Context,
    trained: Annotated[Path, typer.Option(help="The file that `qdm-ext train` wrote.", rich_help_panel="Method")],
    output: flags.Output,
    sources: Sources,
    result: ResultFlags,
    reading: ReadingFlags,
    engine: Engine,
    chunks: flags.Chunks = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Apply a saved method to --sim. Delta change is applied to the observations, --ref.

    Example:

    qdm-ext adjust --trained trained.nc --var tasmax --sim 'model_*.nc' --sim-period 2071:2100 --interp linear -o out.nc
    """
    layout = layout_for(output, chunks)
    inputs, offered = replace(reading.inputs(), files={"--trained": [trained]}), sources.one()
    ds = unfolded(open_file(trained, chunks="auto"))
    everything = [option for name in method_names() for option in Runner.of(name).adjust_options]
    given = method_options(ctx, [*dict.fromkeys(everything), "transfun"], "adjusting")
    functions = {name: given.pop(name) for name in given.keys() & {"transfun"}}
    runner, _ = _restore(ds, trained, functions)
    given, role = _with_series(given, inputs, offered["sim"].name), runner.roles.adjusts
    if not offered[role].patterns:
        raise ValueError(f"Missing option --{role}: {runner.name} is applied to {runner.roles.adjusted}.")
    (source,) = _chosen(inputs, offered, [role], f"applying {runner.name}")
    given |= result.limits(inputs)

    def adjusted(ds: xr.Dataset, source: xr.DataArray) -> xr.Dataset:
        scen = runner.apply(_restore(ds, trained, functions)[1], {role: source}, given)
        return result.of(accounted_for(scen.to_dataset(name=source.name), runner, {}))

    with engine.writing(runner.name, output, inputs, overwrite, source, ds) as draft:
        _write_result(engine, adjusted, (ds, source), inputs, draft, layout)
