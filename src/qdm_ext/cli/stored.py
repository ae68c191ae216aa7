"""The commands `train` and `adjust`, which save and apply a method, or a step that reorders a result."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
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
from qdm_ext.cli.arguments import method_options
from qdm_ext.cli.execution import Engine, JobInput
from qdm_ext.cli.results import ResultFlags, write_result
from qdm_ext.cli.sources import ReadingFlags, RequestsByRole, SourceFlags, with_scen_opened
from qdm_ext.cli.variables import with_input_names
from qdm_ext.io import stored
from qdm_ext.io.opening import open_file
from qdm_ext.io.reading import Inputs
from qdm_ext.io.writing import as_trained_file, check_ending, dry_run, layout_for, provenance, write
from qdm_ext.methods.registry import Runner, method_names
from qdm_ext.pipeline.options import Option, TrainOptions, declared
from qdm_ext.pipeline.plans import TrainedMethod
from qdm_ext.steps.reordering.dependence import Dependence
from qdm_ext.steps.reordering.persistence import Persistence

_TrainedFile = Annotated[Path, typer.Option(help="The file that `qdm-ext train` wrote.", rich_help_panel=flags.METHOD)]


def train(
    ctx: typer.Context,
    *,
    method: flags.Method,
    sources: SourceFlags,
    output: flags.Output,
    overwrite: flags.Overwrite = False,
    reading: ReadingFlags,
    engine: Engine,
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
        job = _step_training(ctx, STEPS[method], sources, inputs)
    else:
        job = _method_training(ctx, Runner.of(method), sources, inputs)

    with engine.writing(output, label=job.label, inputs=inputs, arrays=job.arrays, overwrite=overwrite) as draft:
        ds = engine.result(job.function, job.arrays, check=lambda lazy: dry_run(as_trained_file, draft, None, lazy))
        write(as_trained_file(ds).assign_attrs(history=provenance()), draft)


def adjust(
    ctx: typer.Context,
    *,
    trained: _TrainedFile,
    sources: SourceFlags,
    output: flags.Output,
    chunks: flags.Chunks = None,
    overwrite: flags.Overwrite = False,
    result: ResultFlags,
    reading: ReadingFlags,
    engine: Engine,
) -> None:
    """Apply a saved method to --sim. Delta change is applied to the observations, --ref.

    Example:

    qdm-ext adjust --trained trained.nc --var tasmax --sim 'model_*.nc' --sim-period 2071:2100 --interp linear -o out.nc
    """
    layout = layout_for(output, chunks)
    inputs = reading.inputs()
    inputs.files["--trained"] = [trained]
    tables = unfolded(open_file(trained, chunks="auto"))

    step = _step_stored_in(tables)
    if step is not None:
        job = _step_application(ctx, step, tables, sources=sources, inputs=inputs, result=result)
    else:
        job = _method_application(ctx, trained, tables, sources=sources, inputs=inputs, result=result)

    with engine.writing(output, label=job.label, inputs=inputs, arrays=job.arrays, overwrite=overwrite) as draft:
        write_result(job.function, job.arrays, engine=engine, inputs=inputs, draft=draft, layout=layout)


@dataclass(frozen=True)
class _CommandJob:
    """What a command computes: `function(*arrays)`."""

    label: str
    function: Callable[..., xr.Dataset]
    arrays: Sequence[JobInput]


def _open_roles(
    inputs: Inputs, requests: Sequence[RequestsByRole], roles: Sequence[str], where: str
) -> list[xr.DataArray]:
    """Open the `roles` of each variable in turn, and warn of other inputs that were given."""
    arrays = []
    for by_role in requests:
        for unused in sorted(by_role.keys() - set(roles)):
            inputs.unused(f"--{unused}", by_role[unused].patterns, where)
        for role in roles:
            arrays.append(inputs.series(by_role[role]))
    return arrays


# Methods.


def _method_training(ctx: typer.Context, runner: Runner, sources: SourceFlags, inputs: Inputs) -> _CommandJob:
    """Read the options and open the inputs for training a method."""
    where = f"training {runner.name}"
    given = method_options(ctx, runner.declaration.train_options, where)
    requests = sources.single_variable_requests()
    given = with_input_names(given, sources.aliases)
    roles = (runner.declaration.role.trains, "hist")
    arrays = _open_roles(inputs, [requests], roles, where)

    def train_method(*series: xr.DataArray) -> xr.Dataset:
        series_by_role = dict(zip(roles, series, strict=True))
        return runner.train(series_by_role, for_lone_variable(given, series)).ds

    return _CommandJob(runner.name, train_method, arrays)


def _method_application(
    ctx: typer.Context, path: Path, tables: xr.Dataset, *, sources: SourceFlags, inputs: Inputs, result: ResultFlags
) -> _CommandJob:
    """Read the options and open the input for applying the method that was saved at `path`."""
    requests = sources.single_variable_requests()
    aliases = sources.aliases

    # The method is not known until it is restored, which may need one of the options. So read those of any method.
    given = method_options(ctx, _options_of_any_adjustment(), "adjusting")
    functions = {}
    if "transfun" in given:
        functions["transfun"] = given.pop("transfun")
    placeholders = [xr.DataArray(name=name) for name in aliases[0]]  # Only their names are read.
    functions = for_lone_variable(functions, placeholders)
    runner, _ = _restore(tables, path, functions)

    given = with_scen_opened(given, inputs, [requests], aliases)
    role = runner.declaration.role
    if not requests[role.adjusts].patterns:
        raise ValueError(f"Missing option --{role.adjusts}: {runner.name} is applied to {role.adjusted}.")
    (series,) = _open_roles(inputs, [requests], [role.adjusts], f"applying {runner.name}")
    given |= result.limits(inputs, aliases)
    given = for_lone_variable(with_input_names(given, aliases), [series])

    def apply_method(tables: xr.Dataset, series: xr.DataArray) -> xr.Dataset:
        _, trained = _restore(tables, path, functions)  # Again, since the engine may have loaded the tables.
        scen = runner.apply(trained, {role.adjusts: series}, given)
        ds = accounted_for(scen.to_dataset(name=series.name), role.adjusts, {})
        return result.convert_and_cut(ds, aliases)

    return _CommandJob(runner.name, apply_method, [tables, series])


def _options_of_any_adjustment() -> list[str]:
    """List the options of every method's `adjust`, and `transfun`, the function that a saved PTF cannot hold."""
    valid: dict[str, Option] = {}
    for name in method_names():
        valid.update(Runner.of(name).declaration.adjust_options)
    return [*valid, "transfun"]


def _restore(tables: xr.Dataset, path: Path, functions: dict[str, Any]) -> tuple[Runner, TrainedMethod]:
    try:
        return Runner.restore(tables.drop_encoding(), **functions)
    except ValueError as error:
        raise ValueError(f"--trained '{path}' cannot be used. {error}") from None


# Steps that reorder a result.


class StepAdapter(ABC):
    """How the commands train and apply a step that reorders a result."""

    step: type[Persistence] | type[Dependence]

    @property
    def name(self) -> str:
        """The name of the step."""
        return self.step.declaration.name

    @property
    def train_options(self) -> dict[str, Option]:
        """The options of its training."""
        keywords = options.keywords(self.step.train)
        return {name: option for name, option in declared(TrainOptions).items() if name in keywords}

    @abstractmethod
    def requests(self, sources: SourceFlags) -> list[RequestsByRole]:
        """Give the requests of each variable that the step takes."""

    @abstractmethod
    def train(self, given: Mapping[str, Any], *arrays: xr.DataArray) -> xr.Dataset:
        """Train on the `ref` and `hist` of each variable in turn, and give the tables."""

    @abstractmethod
    def apply(self, given: Mapping[str, Any], tables: xr.Dataset, *arrays: xr.DataArray) -> xr.Dataset:
        """Reorder the variables of a result."""


class _PersistenceAdapter(StepAdapter):
    """Persistence takes one variable."""

    step = Persistence

    def requests(self, sources: SourceFlags) -> list[RequestsByRole]:
        return [sources.single_variable_requests()]

    def train(self, given: Mapping[str, Any], *arrays: xr.DataArray) -> xr.Dataset:
        ref, hist = arrays
        return Persistence.train(ref, hist, **given).ds

    def apply(self, given: Mapping[str, Any], tables: xr.Dataset, *arrays: xr.DataArray) -> xr.Dataset:
        (scen,) = arrays
        return Persistence.from_dataset(tables).adjust(scen).to_dataset()


class _DependenceAdapter(StepAdapter):
    """Dependence takes several variables."""

    step = Dependence

    def requests(self, sources: SourceFlags) -> list[RequestsByRole]:
        return sources.requests()

    def train(self, given: Mapping[str, Any], *arrays: xr.DataArray) -> xr.Dataset:
        pairs = {}
        for ref, hist in zip(arrays[::2], arrays[1::2], strict=True):
            pairs[hist.name] = (ref, hist)  # A variable has the model's name, as its result will.
        return Dependence.of_variables(pairs, given.get("seed", 0), given.get("add_dims")).ds

    def apply(self, given: Mapping[str, Any], tables: xr.Dataset, *arrays: xr.DataArray) -> xr.Dataset:
        trained = Dependence.from_dataset(tables)
        scen = merged({da.name: da for da in arrays})
        return trained.adjust(scen, **given)


STEPS = {adapter.name: adapter for adapter in (_PersistenceAdapter(), _DependenceAdapter())}


def _step_stored_in(tables: xr.Dataset) -> StepAdapter | None:
    """Give the step that a trained file holds, if it holds one. Restoring the file checks the rest of it."""
    description = str(tables.attrs.get(stored.ATTRIBUTE))
    for name, adapter in STEPS.items():
        if f'"qdm_ext.{name}"' in description:
            return adapter
    return None


def _step_options(ctx: typer.Context, valid: Collection[str], where: str) -> dict[str, Any]:
    """Read the options of a step, which are the same for all of its variables."""
    given = method_options(ctx, valid, where)
    for option, value in given.items():
        if is_by_variable(option, value):
            raise ValueError(
                f"In {where}, {flags.flag_of(option)} takes one value for all variables. Leave out VARIABLE=."
            )
    return given


def _step_training(ctx: typer.Context, adapter: StepAdapter, sources: SourceFlags, inputs: Inputs) -> _CommandJob:
    """Read the options and open the inputs for training a step."""
    where = f"training {adapter.name}"
    given = _step_options(ctx, adapter.train_options, where)
    arrays = _open_roles(inputs, adapter.requests(sources), ["ref", "hist"], where)
    return _CommandJob(adapter.name, partial(adapter.train, given), arrays)


def _step_application(
    ctx: typer.Context,
    adapter: StepAdapter,
    tables: xr.Dataset,
    *,
    sources: SourceFlags,
    inputs: Inputs,
    result: ResultFlags,
) -> _CommandJob:
    """Read the options and open the inputs for applying a step to the result in --sim."""
    where = f"applying {adapter.name}"
    given = _step_options(ctx, options.keywords(adapter.step.adjust), where)
    if result.valid_min or result.valid_max:
        raise ValueError(f"{adapter.name} only moves values between days. Give the limits to the method before it.")
    arrays = _open_roles(inputs, adapter.requests(sources), ["sim"], where)

    def apply_step(tables: xr.Dataset, *arrays: xr.DataArray) -> xr.Dataset:
        reordered = adapter.apply(given, tables.drop_encoding(), *arrays)
        ds = accounted_for(reordered, "sim", {})
        return result.convert_and_cut(ds, sources.aliases)

    return _CommandJob(adapter.name, apply_step, [tables, *arrays])
