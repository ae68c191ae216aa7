"""The command `run`, for one run of a model or for an ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import typer
import xarray as xr

from qdm_ext import options
from qdm_ext.api.adjust import adjust_several
from qdm_ext.cli import flags, messages
from qdm_ext.cli.arguments import options_of_methods
from qdm_ext.cli.execution import Engine
from qdm_ext.cli.results import ResultFlags, write_result
from qdm_ext.cli.sources import ReadingFlags, RequestsByRole, SourceFlags, with_scen_opened
from qdm_ext.cli.variables import Aliases, FlagValue, for_each_variable, method_values, with_input_names
from qdm_ext.io.ensembles import Member, has_placeholders, members_of
from qdm_ext.io.reading import Inputs, expand
from qdm_ext.io.staging import check_target, folders_for
from qdm_ext.io.storing import Layout
from qdm_ext.io.writing import layout_for
from qdm_ext.methods.registry import Runner


def run(
    ctx: typer.Context,
    *,
    method: flags.MethodByVariable,
    sources: SourceFlags,
    output: flags.OutputTemplate,
    temperature_order: flags.TemperatureOrder = "sort",
    audit: flags.Audit = True,
    chunks: flags.Chunks = None,
    overwrite: flags.Overwrite = False,
    skip_existing: flags.SkipExisting = False,
    result: ResultFlags,
    reading: ReadingFlags,
    engine: Engine,
) -> None:
    """Train a method and adjust. --ref always means the observations, for delta change too.

    An option applies to every variable that it suits. For one variable, write VARIABLE=VALUE, such as --kind pr='*'.

    Example:

    qdm-ext run --method ECDFm --var tasmax --var pr --ref obs.nc --hist 'runs/*.nc' --sim 'runs/*.nc'
    --train-period 1981:2010 --group auto -o 'out/{source_id}_{experiment_id}.nc'
    """
    layout = layout_for(output, chunks)
    if overwrite and skip_existing:
        raise ValueError("--overwrite replaces an existing output, and --skip-existing keeps it. Use one.")
    inputs = reading.inputs()
    methods = method_values(method)
    distinct_methods = list(dict.fromkeys(value.text for value in methods))
    given = options_of_methods(ctx, distinct_methods, ", ".join(distinct_methods))
    temperature_order = options.one_of("--temperature-order", temperature_order.lower(), ("sort", "none"))

    is_ensemble = has_placeholders(output)
    if skip_existing and not is_ensemble and output.exists():
        print(f"Kept {output}")
        return

    if not sources.var:  # Then `--method pr=CDFt` also selects its variable.
        named = [value.variable for value in methods if isinstance(value.variable, str)]
        sources = replace(sources, var=named)
    requests = sources.requests()
    aliases = sources.aliases
    given = with_scen_opened(given, inputs, requests, aliases)
    given |= result.limits(inputs, aliases)

    study = _Study(
        methods=_method_of_each_variable(methods, aliases),
        given=with_input_names(given, aliases),
        aliases=aliases,
        requests=requests,
        refs=[inputs.series(by_role["ref"]) for by_role in requests],
        sort_temperatures=temperature_order == "sort",
        audit=audit,
        result=result,
        layout=layout,
        overwrite=overwrite,
        inputs=inputs,
        engine=engine,
    )
    if is_ensemble:
        study.write_ensemble(output, skip_existing=skip_existing)
    else:
        study.write_run(output, requests)


def _method_of_each_variable(values: Sequence[FlagValue], aliases: Aliases) -> list[str]:
    """Give each variable the method that names it, or else the bare one."""
    methods = []
    for names, method in zip(aliases, for_each_variable("--method", values, aliases), strict=True):
        if method is None:
            raise ValueError(f"No --method is given for {names[0]}. Add one without a variable, for the rest.")
        methods.append(method)
    return methods


@dataclass(kw_only=True)
class _Study:
    """What all model runs of one command share. Each list has an item for each variable."""

    methods: list[str]
    given: dict[str, Any]
    """The options of the methods."""
    aliases: Aliases
    requests: list[RequestsByRole]
    refs: list[xr.DataArray]
    sort_temperatures: bool
    audit: bool
    result: ResultFlags
    layout: Layout | None
    overwrite: bool
    inputs: Inputs
    engine: Engine
    must_cache_refs: bool = False
    """Whether several runs will use the observations, which have not been cached yet."""

    @property
    def label(self) -> str:
        """The text of the progress bar."""
        return ", ".join(dict.fromkeys(self.methods))

    def write_run(self, output: Path, requests: Sequence[RequestsByRole]) -> None:
        """Adjust the model run that `requests` give as `hist` and `sim`, and write it."""
        inputs = self.inputs.branch()
        method_by_name = {}
        model = []
        for by_role, method, ref in zip(requests, self.methods, self.refs, strict=True):
            hist = inputs.series(by_role["hist"])
            sim = inputs.series(by_role["sim"])
            model += [hist, sim]
            # A result has the name of the series that its method adjusts.
            adjusted = {"ref": ref, "sim": sim}[Runner.of(method).declaration.role.adjusts]
            method_by_name[adjusted.name] = method
        job = partial(self._adjust_variables, method_by_name)

        if self.must_cache_refs:
            self.engine.dry_run(job, [*self.refs, *model])  # A mistake should not cost the reading of the observations.
            self.refs = self.engine.cache_for_ensemble(self.refs)
            self.must_cache_refs = False

        arrays = [*self.refs, *model]
        with self.engine.writing(
            output, label=self.label, inputs=inputs, arrays=arrays, overwrite=self.overwrite
        ) as draft:
            write_result(job, arrays, engine=self.engine, inputs=inputs, draft=draft, layout=self.layout)

    def _adjust_variables(self, method_by_name: dict[Any, str], *arrays: xr.DataArray) -> xr.Dataset:
        """Adjust all variables. The `arrays` are the `ref` of each, and then the `hist` and `sim` of each in turn."""
        count = len(self.refs)
        refs = arrays[:count]
        hists = arrays[count::2]
        sims = arrays[count + 1 :: 2]
        series_by_name = {}
        for name, ref, hist, sim in zip(method_by_name, refs, hists, sims, strict=True):
            series_by_name[name] = (ref, hist, sim)

        scen = adjust_several(method_by_name, series_by_name, self.given, self.sort_temperatures, self.audit)
        return self.result.convert_and_cut(scen, self.aliases)

    def write_ensemble(self, template: Path, *, skip_existing: bool) -> None:
        """Adjust each run. If one fails the others go on, and the command fails at the end."""
        files = self.inputs.files
        files["--hist"] = expand(self.requests[0]["hist"].patterns, "--hist")
        files["--sim"] = expand(self.requests[0]["sim"].patterns, "--sim")
        members, file_errors = members_of(files["--hist"], files["--sim"], template)
        for message in file_errors:
            messages.print_error(message)

        pending = members
        if skip_existing:
            pending = [member for member in members if not member.output.exists()]
        self.must_cache_refs = len(pending) > 1

        failures = 0
        with self.engine.running_ensemble(self.label, template, self.refs):
            for member in members:
                try:
                    if member in pending:
                        self._write_member(member)
                        print(f"Wrote {member.output}", flush=True)
                    else:
                        print(f"Kept {member.output}", flush=True)
                except Exception as error:  # Whatever one run raises must not cost the others their results.
                    messages.print_error(f"{member.output}: {messages.explain(error)}")
                    failures += 1

        if failures or file_errors:
            message = f"{failures} of {len(members)} runs failed."
            if file_errors:
                message += " Some files belong to no run."
            raise ValueError(message)

    def _write_member(self, member: Member) -> None:
        """Adjust one run of an ensemble, whose files take the place of those of --hist and --sim."""
        if not member.hist:
            model_name = member.run.model_name or "this model"
            raise ValueError(f"--hist has no file of {model_name} to train on. Add its files.")
        if member.output.exists() and not self.overwrite:
            raise ValueError("It exists. Pass --skip-existing to keep it, or --overwrite to replace it.")

        requests = []
        for by_role in self.requests:
            hist = replace(by_role["hist"], patterns=[str(path) for path in member.hist])
            sim = replace(by_role["sim"], patterns=[str(path) for path in member.sim])
            requests.append({"hist": hist, "sim": sim})

        with folders_for(member.output), messages.deferred_warnings(prefix=f"{member.output}: "):
            check_target(member.output, self.inputs.paths, self.overwrite)
            self.write_run(member.output, requests)
