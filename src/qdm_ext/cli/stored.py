"""The commands `train` and `adjust`.

What the commands `train` and `adjust` do with the steps that reorder, which may take several variables.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
import xarray as xr

from qdm_ext import options
from qdm_ext.api.adjust import accounted_for, merged
from qdm_ext.api.routing import for_lone_variable, is_by_variable
from qdm_ext.cf.bounds import unfolded
from qdm_ext.cli import flags
from qdm_ext.cli.arguments import flag_of, method_options, with_input_names
from qdm_ext.cli.execution import Engine
from qdm_ext.cli.results import ResultFlags, write_result
from qdm_ext.cli.sources import ReadingFlags, Sources, with_series
from qdm_ext.io import stored
from qdm_ext.io.opening import open_file
from qdm_ext.io.reading import Inputs, Request
from qdm_ext.io.writing import as_trained_file, check_ending, dry_run, layout_for, provenance, write
from qdm_ext.methods.registry import Adjuster, Runner, method_names
from qdm_ext.pipeline.options import Option, TrainOptions, declared
from qdm_ext.steps.reordering.dependence import Dependence
from qdm_ext.steps.reordering.persistence import Persistence

STEPS: dict[str, Any] = {"Persistence": Persistence, "Dependence": Dependence}


def step_options(name: str) -> dict[str, Option]:
    """Give the options of a step's training."""
    return {key: option for key, option in declared(TrainOptions).items() if key in options.keywords(STEPS[name].train)}


def step_in(ds: xr.Dataset) -> str | None:
    """Name the step that a trained file holds, if it holds one."""
    text = str(ds.attrs.get(stored.ATTRIBUTE))
    return next((name for name in STEPS if f'"qdm_ext.{name}"' in text), None)


def variables_of(name: str, sources: Sources) -> list[dict[str, Request]]:
    """Give the sources of each variable."""
    return sources.several() if STEPS[name] is Dependence else [sources.one()]


def trained_step(name: str, given: Mapping[str, Any], *arrays: xr.DataArray) -> xr.Dataset:
    """Train on the `ref` and `hist` of each variable in turn. A variable has the model's name, as its result will."""
    if STEPS[name] is Persistence:
        return Persistence.train(*arrays, **given).ds
    pairs = {hist.name: (ref, hist) for ref, hist in zip(arrays[::2], arrays[1::2], strict=True)}
    return Dependence.of_variables(pairs, given.get("seed", 0), given.get("add_dims")).ds


def applied_step(name: str, given: Mapping[str, Any], ds: xr.Dataset, arrays: Sequence[xr.DataArray]) -> xr.Dataset:
    """Reorder the variables of a result."""
    trained, scen = STEPS[name].from_dataset(ds.drop_encoding()), merged({da.name: da for da in arrays})
    moved = trained.adjust(scen, **given) if isinstance(trained, Dependence) else trained.adjust(*arrays).to_dataset()
    return accounted_for(moved, "sim", {})


def _chosen(inputs: Inputs, sources: dict[str, Request], roles: Sequence[str], step: str) -> list[xr.DataArray]:
    """Open the inputs that play `roles`, and note the others as unused."""
    for other in sorted(sources.keys() - set(roles)):
        inputs.unused(f"--{other}", sources[other].patterns, step)
    return [inputs.series(sources[role]) for role in roles]


def _step_options(ctx: typer.Context, valid: Collection[str], where: str) -> dict[str, Any]:
    """Read the options of a step that reorders, which are the same for all of its variables."""
    given = method_options(ctx, valid, where)
    for option, value in given.items():
        if is_by_variable(option, value):
            raise ValueError(f"In {where}, {flag_of(option)} takes one value for all variables. Name none.")
    return given


def _trained(runner: Runner, given: dict[str, Any], other: xr.DataArray, past: xr.DataArray) -> xr.Dataset:
    given = for_lone_variable(given, (other, past))
    return runner.train({runner.declaration.role.trains: other, "hist": past}, given).ds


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

    --method also takes the steps Persistence and Dependence, which are applied to a result.

    Example:

    qdm-ext train --method ECDFm --var tasmax --ref obs.nc --hist 'model_*.nc' --train-period 1981:2010
    --group auto -o trained.nc
    """
    check_ending(output, tables=False)
    inputs = reading.inputs()
    if method in STEPS:
        given = _step_options(ctx, step_options(method), f"training {method}")
        roles, variables = ("ref", "hist"), variables_of(method, sources)
        trained: Callable[..., xr.Dataset] = partial(trained_step, method, given)
    else:
        runner = Runner.of(method)
        given = method_options(ctx, runner.declaration.train_options, f"training {method}")
        roles, variables = (runner.declaration.role.trains, "hist"), [sources.one()]
        trained = partial(_trained, runner, with_input_names(given, sources.names))
    arrays = [da for own in variables for da in _chosen(inputs, own, roles, f"training {method}")]
    with engine.writing(method, output, inputs, overwrite, *arrays) as draft:
        ds = engine.result(trained, *arrays, check=partial(dry_run, as_trained_file, draft, None))
        write(as_trained_file(ds).assign_attrs(history=provenance()), draft)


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
    inputs = replace(reading.inputs(), files={"--trained": [trained]})
    ds = unfolded(open_file(trained, chunks="auto"))
    if step := step_in(ds):
        given = _step_options(ctx, options.keywords(STEPS[step].adjust), f"applying {step}")
        if result.valid_min or result.valid_max:
            raise ValueError(f"{step} only moves values between days. Give the limits to the method that it follows.")
        variables = variables_of(step, sources)
        arrays = [da for own in variables for da in _chosen(inputs, own, ["sim"], f"applying {step}")]

        def reordered(ds: xr.Dataset, *arrays: xr.DataArray) -> xr.Dataset:
            return result.of(applied_step(step, given, ds, arrays), sources.names)

        with engine.writing(step, output, inputs, overwrite, *arrays, ds) as draft:
            return write_result(engine, reordered, (ds, *arrays), inputs, draft, layout)
    offered = sources.one()
    everything = [option for name in method_names() for option in Runner.of(name).declaration.adjust_options]
    given = method_options(ctx, [*dict.fromkeys(everything), "transfun"], "adjusting")
    functions = {name: given.pop(name) for name in given.keys() & {"transfun"}}
    functions = for_lone_variable(functions, [xr.DataArray(name=name) for name in sources.names[0]])
    runner, _ = _restore(ds, trained, functions)
    given = with_series(given, inputs, [offered], sources.names)
    role = runner.declaration.role.adjusts
    if not offered[role].patterns:
        raise ValueError(f"Missing option --{role}: {runner.name} is applied to {runner.declaration.role.adjusted}.")
    (source,) = _chosen(inputs, offered, [role], f"applying {runner.name}")
    given |= result.limits(inputs, sources.names)
    given = for_lone_variable(with_input_names(given, sources.names), [source])

    def adjusted(ds: xr.Dataset, source: xr.DataArray) -> xr.Dataset:
        scen = runner.apply(_restore(ds, trained, functions)[1], {role: source}, given)
        return result.of(accounted_for(scen.to_dataset(name=source.name), role, {}), sources.names)

    with engine.writing(runner.name, output, inputs, overwrite, source, ds) as draft:
        write_result(engine, adjusted, (ds, source), inputs, draft, layout)
