"""The command `run`, for one run of a model or for an ensemble."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import typer
import xarray as xr

from qdm_ext import options
from qdm_ext.api.adjust import adjust_several
from qdm_ext.api.chain import STEP_OPTIONS
from qdm_ext.api.routing import REST
from qdm_ext.cli import flags, reporting
from qdm_ext.cli.arguments import method_options, method_pairs, with_input_names
from qdm_ext.cli.execution import Engine
from qdm_ext.cli.results import ResultFlags, write_result
from qdm_ext.cli.sources import ReadingFlags, Sources, with_series
from qdm_ext.cli.variables import Names, for_each_variable
from qdm_ext.io.ensembles import Member, has_placeholders, members_of
from qdm_ext.io.reading import Inputs, Request, expand
from qdm_ext.io.staging import check_target, folders_for
from qdm_ext.io.storing import Layout
from qdm_ext.io.writing import layout_for
from qdm_ext.methods.registry import Runner


@dataclass
class _Study:
    """What all runs of one command share."""

    engine: Engine
    inputs: Inputs
    variables: list[dict[str, Request]]
    methods: list[str]
    observed: list[xr.DataArray]
    adjust: Callable[[Mapping[Any, str], Any], xr.Dataset]
    layout: Layout | None
    overwrite: bool
    is_observed_again: bool = False
    """Whether the observations have yet to be made ready for several runs."""

    @property
    def label(self) -> str:
        return ", ".join(dict.fromkeys(self.methods))

    def write(self, output: Path, files: Mapping[str, Any]) -> None:
        """Adjust one run, whose `files` take the place of those of the flags."""
        inputs, chosen, model = self.inputs.branch(), {}, []
        for variable, method, ref in zip(self.variables, self.methods, self.observed, strict=True):
            hist, sim = (inputs.series(replace(variable[r], **files.get(r, {}))) for r in ("hist", "sim"))
            chosen[{"ref": ref, "sim": sim}[Runner.of(method).declaration.role.adjusts].name] = method
            model += [hist, sim]

        def adjusted(*arrays: Any) -> xr.Dataset:
            observed, model = arrays[: len(self.observed)], arrays[len(self.observed) :]
            return self.adjust(
                chosen, dict(zip(chosen, zip(observed, model[::2], model[1::2], strict=True), strict=True))
            )

        if self.is_observed_again:
            self.engine.dry_run(adjusted, *self.observed, *model)
            self.observed, self.is_observed_again = self.engine.kept(self.observed), False
        with self.engine.writing(self.label, output, inputs, self.overwrite, *self.observed, *model) as draft:
            write_result(self.engine, adjusted, [*self.observed, *model], inputs, draft, self.layout)

    def write_member(self, member: Member) -> None:
        """Adjust one run of an ensemble."""
        if not member.hist:
            raise ValueError(
                f"--hist has no file of {member.run.model_name or 'this model'} to train on. Add its files."
            )
        if member.output.exists() and not self.overwrite:
            raise ValueError("It exists. Pass --skip-existing to keep it, or --overwrite to replace it.")
        with folders_for(member.output), reporting.warnings_after(str(member.output)):
            check_target(member.output, self.inputs.paths, self.overwrite)
            self.write(
                member.output, {role: {"patterns": [*map(str, getattr(member, role))]} for role in ("hist", "sim")}
            )


def _write_ensemble(study: _Study, template: Path, skip_existing: bool) -> None:
    """Adjust each run. One that fails leaves the others, and makes the command fail at the end."""
    for role in ("hist", "sim"):
        study.inputs.files[f"--{role}"] = expand(study.variables[0][role].patterns, f"--{role}")
    members, errors = members_of(study.inputs.files["--hist"], study.inputs.files["--sim"], template)
    for error in errors:
        reporting.say("error", error)
    due = [member for member in members if not (skip_existing and member.output.exists())]
    study.is_observed_again, failed = len(due) > 1, 0
    with study.engine.sharing(study.label, template, *study.observed):
        for member in members:
            try:
                if member in due:
                    study.write_member(member)
                print(f"{'Wrote' if member in due else 'Kept'} {member.output}", flush=True)
            except Exception as error:  # Whatever one run raises must not cost the others their results.
                reporting.say("error", f"{member.output}: {reporting.cause(error)}")
                failed += 1
    if failed or errors:
        raise ValueError(
            f"{failed} of {len(members)} runs failed" + ", and some files belong to none" * bool(errors) + "."
        )


def run(
    ctx: typer.Context,
    method: flags.Methods,
    output: flags.Outputs,
    sources: Sources,
    result: ResultFlags,
    reading: ReadingFlags,
    engine: Engine,
    temperature_order: flags.TemperatureOrder = "sort",
    audit: flags.Audit = True,
    chunks: flags.Chunks = None,
    overwrite: flags.Overwrite = False,
    skip_existing: flags.SkipExisting = False,
) -> None:
    """Train a method and adjust. --ref always means the observations, for delta change too.

    An option goes to the variables that it suits. Give it for one as VARIABLE=VALUE, such as --kind pr='*'.

    Example:

    qdm-ext run --method ECDFm --var tasmax --var pr --ref obs.nc --hist 'runs/*.nc' --sim 'runs/*.nc'
    --train-period 1981:2010 --group auto -o 'out/{source_id}_{experiment_id}.nc'
    """
    layout = layout_for(output, chunks)
    if overwrite and skip_existing:
        raise ValueError("--overwrite replaces an existing output, and --skip-existing keeps it. Use one.")
    inputs = reading.inputs()
    methods = method_pairs(method)
    distinct = list(dict.fromkeys(name for _, name in methods))
    valid = {n: o for m in distinct for n, o in Runner.of(m).options.items()} | STEP_OPTIONS
    given = method_options(ctx, valid, ", ".join(distinct))
    sort = options.one_of("--temperature-order", temperature_order.lower(), ("sort", "none")) == "sort"
    if skip_existing and not has_placeholders(output) and output.exists():
        print(f"Kept {output}")
        return
    sources = sources.with_variables([variable for variable, _ in methods if variable is not REST])
    variables = sources.several()
    names = sources.names
    given = with_series(given, inputs, variables, names) | result.limits(inputs, names)
    chosen = _methods_of(methods, names)
    adjust = partial(
        _adjusted, given=with_input_names(given, names), sort=sort, audit=audit, result=result, names=names
    )
    observed = [inputs.series(variable["ref"]) for variable in variables]
    study = _Study(engine, inputs, variables, chosen, observed, adjust, layout, overwrite)
    if has_placeholders(output):
        _write_ensemble(study, output, skip_existing)
    else:
        study.write(output, {})


def _adjusted(
    methods: Any, arrays: Any, given: Any, sort: bool, audit: bool, result: ResultFlags, names: Names
) -> xr.Dataset:
    return result.of(adjust_several(methods, arrays, given, sort, audit), names)


def _methods_of(pairs: list[tuple[Any, str]], names: Names) -> list[str]:
    """Give the method of each variable, which may be named as in any input."""
    methods = []
    for aliases, method in zip(names, for_each_variable("--method", pairs, names), strict=True):
        if method is None:
            raise ValueError(f"No --method is given for {aliases[0]}. Add one without a variable, for the rest.")
        methods.append(method)
    return methods
