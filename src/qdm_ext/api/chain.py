"""One run from start to end: the grid to work on, the method, the order of the days, the fine detail and the audit."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import dask.array as dsk
import xarray as xr

from qdm_ext import notices, options
from qdm_ext.auditing.job import JobAudit
from qdm_ext.cf.overlaps import coarser_by
from qdm_ext.cf.periods import in_period, period_bounds
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import holds_dates
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.graphs import side_by_side
from qdm_ext.engine.regridding import regrid
from qdm_ext.methods.registry import Runner, variable_of
from qdm_ext.pipeline import record
from qdm_ext.pipeline.options import Option
from qdm_ext.rules.impossible import without_impossible
from qdm_ext.rules.valid_range import SIDES, ValidRange
from qdm_ext.steps.downscaling.grids import MIN_REFINEMENT, GridPair, grid_of
from qdm_ext.steps.reordering.base import Reordering, read_series, reordered
from qdm_ext.steps.reordering.dependence import Dependence
from qdm_ext.steps.reordering.persistence import Persistence

Inputs = Mapping[Any, tuple[xr.DataArray, xr.DataArray, xr.DataArray]]
"""For each variable, its `ref`, `hist` and `sim`."""
Plans = Mapping[Any, tuple[Runner, Mapping[str, Any]]]
"""For each variable, its method and all its options."""
Reorder = Literal["time", "variables", "both"]
Downscale = Literal["analogues", "bcsd", "average"]
STEP_OPTIONS = {
    "train_period": Option(None, "The period of `ref` and `hist` to train on."),
    "reorder": Option(None, "Also correct persistence, or the dependence between variables.", Reorder),
    "downscale": Option(None, "Adjust on the coarser grid, and add any observed detail after.", Downscale),
}
_MUCH_FINER = 2.01
_HEAVY_VALUES = 100_000_000  # A second of training, beside which a dry run costs little.


def takes(runner: Runner, name: str) -> bool:
    """Tell whether an option is of use to a method, or to the steps around it."""
    if name == "reorder":
        return runner.declaration.role.corrects
    return name in runner.options or name in STEP_OPTIONS


def _period_text(period: Any) -> str | None:
    """Write a pair of dates or a slice as "first:last", and check it."""
    if period is None:
        return None
    ends = (period.start, period.stop) if isinstance(period, slice) else period
    if isinstance(ends, Sequence) and not isinstance(ends, str) and len(ends) == 2:
        period = ":".join(str(end)[:10] for end in ends)
    period_bounds(str(period), "train_period")
    return str(period)


@dataclass(frozen=True)
class Route:
    """What is done before and after a method."""

    train_period: str | None = None
    reorder: str | None = None
    downscale: str | None = None
    names = tuple(STEP_OPTIONS)

    @classmethod
    def taken_from(cls, given: Mapping[str, Any]) -> tuple["Route", dict[str, Any]]:
        """Check the options of the steps, and give the rest."""
        choices = {}
        for name in ("reorder", "downscale"):
            if given.get(name) is not None:
                choices[name] = options.one_of(name, given[name], STEP_OPTIONS[name].choices)
        rest = {name: value for name, value in given.items() if name not in STEP_OPTIONS}
        return cls(_period_text(given.get("train_period")), **choices), rest

    @property
    def options(self) -> dict[str, Any]:
        """Those that were asked for, as the record has them."""
        asked: dict[str, Any] = {name: value for name, value in vars(self).items() if value}
        if self.train_period:
            asked["train_period"] = self.train_period.split(":")
        return asked

    @property
    def adds_detail(self) -> bool:
        """Whether the method works on the model's grid."""
        return self.downscale in ("analogues", "bcsd")

    def check(self, runner: Runner, given: Mapping[str, Any]) -> None:
        """Refuse what does not go with a method, or with its options."""
        if self.reorder and not takes(runner, "reorder"):
            raise ValueError(
                f"{runner.name} changes the observations, whose days already have the observed order in time and "
                "between variables. Leave `reorder` out, or choose a method that adjusts the model, such as ECDFm."
            )
        for name in SIDES:
            limit = given.get(name)
            if not isinstance(limit, xr.DataArray):
                continue
            varies_by_day = "dayofyear" in limit.dims or any(holds_dates(limit[dim]) for dim in limit.dims)
            if self.adds_detail or (self.reorder and varies_by_day):
                what_happens = "downscaled" if self.adds_detail else "moved between days"
                raise ValueError(
                    f"{name} is an array, and would no longer hold once the values are {what_happens}. "
                    "Give a number, or clip the result."
                )

    def for_training(self, da: Any, role: str) -> Any:
        """Select the training period."""
        if self.train_period is None:
            return da
        series = Series.of(da, role, strict=False)
        return series.steps(in_period(series.axis, self.train_period, "train_period", f"`{role}`"))


def _template(da: Any) -> Any:
    """Give a lazy array with the labels of `da`, and no values."""
    if not isinstance(da, xr.DataArray):
        return da
    return da.copy(deep=False, data=dsk.empty(da.shape, dtype="float32", chunks=-1))


def _is_heavy(da: Any) -> bool:
    return isinstance(da, xr.DataArray) and not da.chunks and da.size > _HEAVY_VALUES


def _share_cells(ref: Any, model: Any) -> bool:
    """Tell whether two arrays plainly have the same cells."""
    if not (isinstance(ref, xr.DataArray) and isinstance(model, xr.DataArray) and ref.dims == model.dims):
        return False
    cell_dims = [dim for dim in ref.dims if not holds_dates(ref[dim])]
    return all(dim in ref.indexes and ref.indexes[dim].equals(model.indexes.get(dim)) for dim in cell_dims)


@dataclass
class _VariableJob:
    """One variable on its way through the steps."""

    runner: Runner
    route: Route
    options: dict[str, Any]
    inputs: dict[str, Any]
    grids: GridPair | None = None
    audit: JobAudit | None = None
    outputs: dict[Any, xr.DataArray] = field(default_factory=dict)
    """`scen`, then any extra output."""

    @classmethod
    def of(cls, runner: Runner, given: Mapping[str, Any], arrays: tuple[Any, ...]) -> "_VariableJob":
        """Check the options, and select the training period."""
        route, method_options = Route.taken_from(given)
        runner.split(method_options, route.names)
        route.check(runner, method_options)
        ref, hist, sim = arrays
        inputs = {"ref": route.for_training(ref, "ref"), "hist": route.for_training(hist, "hist"), "sim": sim}
        if route.reorder:  # What cannot be reordered is refused before any work is done.
            for role, da in inputs.items():
                read_series(da, role)
        return cls(runner, route, method_options, inputs)

    def _series(self, role: str) -> Series:
        return Series.of(self.inputs[role], role, strict=not self.options.get("skip_input_checks"))

    def _labelled_variable(self) -> Variable:
        return variable_of(list(self.inputs.values())).with_override(self.options.get("variable", "auto"))

    @property
    def variable(self) -> Variable:
        """What all three inputs and the user say of the variable."""
        return replace(self._labelled_variable(), step=self._series("ref").axis.step)

    def _model_is_finer_by(self) -> float:
        """Give how many times finer the model is than the observations, or 0 where one of them is no grid."""
        observed = grid_of(Series.of(self.inputs["ref"], "ref", strict=False))
        modelled = observed and grid_of(Series.of(self.inputs["sim"], "sim", strict=False))
        return coarser_by(observed, modelled) if observed and modelled else 0.0

    def average_model(self) -> None:
        """Bring a finer model to the grid of the observations if that was asked for, and else warn of it."""
        if self.route.downscale == "average":
            if not self._model_is_finer_by() > 1 / MIN_REFINEMENT:
                raise ValueError(
                    "downscale='average' needs `ref` on a grid, and a model that is at least as fine. Leave it out to "
                    "interpolate the model, or for finer observations on a grid pass downscale='analogues'."
                )
            for role in ("hist", "sim"):
                model = without_impossible(self._series(role), self.variable).da
                self.inputs[role] = regrid(model, self.inputs["ref"], "conservative")
        elif not self.route.downscale and not _share_cells(self.inputs["ref"], self.inputs["sim"]):
            ratio = self._model_is_finer_by()
            if ratio > _MUCH_FINER:
                notices.warn(
                    f"The model is {ratio:.2g} times finer than `ref`, and interpolation takes the weather of a point "
                    "for that of a whole cell. Pass downscale='average' (--downscale average) to average it by area."
                )

    def watch_inputs(self) -> None:
        """Let the audit choose its cells, on the grid that the result will have."""
        pooled = self.options.get("add_dims") or getattr(self.options.get("group"), "add_dims", ())
        self.audit = JobAudit(
            variable=self._labelled_variable(),
            follows_sim=self.runner.declaration.role.corrects,
            pooled=[pooled] if isinstance(pooled, str) else pooled,
            checks_inputs=not self.options.get("skip_input_checks"),
        )
        self.inputs = self.audit.watch(self.inputs)

    def average_observations(self) -> None:
        """Bring the observations to the model's grid, if the detail is to be added afterwards."""
        if self.route.adds_detail:
            self.grids = GridPair.between(self._series("ref"), self._series("sim"), self.variable)
            self.inputs["ref"] = self.grids.averaged.da

    def adjust(self) -> None:
        """Run the method. A heavy job first has a dry run, which finds every mistake before the training."""
        ref, hist, sim = self.inputs.values()
        if _is_heavy(ref) or _is_heavy(hist):
            with notices.silent(), warnings.catch_warnings(action="ignore"):
                self.runner.run(_template(ref), _template(hist), _template(sim), self.options)
        result = self.runner.run(ref, hist, sim, self.options)
        if isinstance(result, xr.Dataset):
            self.outputs = {"scen": result["scen"], **result}
        else:
            self.outputs = {"scen": result}

    def reorder_in_time(self) -> None:
        """Correct the persistence, if that was asked for."""
        if self.route.reorder in ("time", "both"):
            _reorder(Persistence.train(*self.training, add_dims=self.resolved("add_dims")), [self])

    @property
    def training(self) -> tuple[Any, Any]:
        """The observations and the model's past, with what the user has said of them."""
        ref = replace(self._series("ref"), variable=self.variable)
        hist = self._series("hist")
        return ref, replace(hist, variable=hist.variable.fill_from(ref.variable))

    def resolved(self, option: str) -> Any:
        """Give what an option of the method came to."""
        made = record.read(self.outputs["scen"])
        return made["options"].get(option) if made else None

    def finish(self) -> Any:
        """Add the fine detail, and the steps to the record."""
        extra_outputs = dict(self.outputs)
        scen = extra_outputs.pop("scen")
        if self.grids:
            limits = ValidRange.read(self.options, self.grids.ref.variable, None, None).ends
            scen = self.grids.downscale(Series.of(scen, "sim", strict=False), str(self.route.downscale), limits)
            extra_outputs = {}  # They are on the coarse grid.
        scen = record.with_options(scen, self.route.options)
        if len(self.outputs) > 1:
            return xr.Dataset({"scen": scen, **extra_outputs})
        return scen


def _reorder(trained: Reordering, jobs: list[_VariableJob]) -> None:
    moved = reordered(trained, [list(job.outputs.values()) for job in jobs])
    for job, arrays in zip(jobs, moved, strict=True):
        job.outputs = dict(zip(job.outputs, arrays, strict=True))


def _reordered_together(jobs: Mapping[Any, _VariableJob]) -> dict[Any, _VariableJob]:
    """Pick the variables whose dependence is corrected, by name, so that their order in the call does not matter."""
    together = {name: jobs[name] for name in sorted(jobs, key=str) if jobs[name].route.reorder in ("variables", "both")}
    if len(together) == 1:
        (job,) = together.values()
        raise ValueError(
            f"reorder={job.route.reorder!r} needs two or more variables: pass Datasets, or "
            "repeat --var. One variable takes reorder='time'."
        )
    return together


def _correct_dependence(jobs: Mapping[Any, _VariableJob]) -> None:
    first = next(iter(jobs.values()))
    pairs = {name: job.training for name, job in jobs.items()}
    trained = Dependence.of_variables(pairs, first.resolved("seed") or 0, first.resolved("add_dims"))
    _reorder(trained, list(jobs.values()))


def _audited(audit: JobAudit, result: Any) -> Any:
    """Audit a result, which may come with xsdba's extra output."""
    if isinstance(result, xr.Dataset):
        return result.assign(scen=audit.finish(result["scen"]))
    return audit.finish(result)


def run_chain(plans: Plans, inputs: Inputs, audit: bool, together: Callable[[dict[Any, Any]], Any] = dict) -> Any:
    """Give each variable's result, in the mapping that `together` makes of them. The audit looks at what that gives.

    Messages name the variable, where there are several.
    """
    digest = notices.Digest()
    subjects = {name: str(name) if len(plans) > 1 else "" for name in plans}

    @contextlib.contextmanager
    def about(name: Any) -> Iterator[None]:
        try:
            with digest.about(subjects[name]):
                yield
        except ValueError as error:
            if not subjects[name]:
                raise error from None
            raise ValueError(f"{name}: {error}") from None

    jobs = {}
    for name, (runner, given) in plans.items():
        with about(name):
            jobs[name] = _VariableJob.of(runner, given, inputs[name])

    dependent = _reordered_together(jobs)
    with side_by_side(len(dependent)):
        for name, job in jobs.items():
            with about(name):
                job.average_model()
                if audit:
                    job.watch_inputs()
                job.average_observations()
                job.adjust()
                job.reorder_in_time()
        if dependent:
            with digest.about(""):
                _correct_dependence(dependent)

    results = {}
    for name, job in jobs.items():
        with about(name):
            results[name] = job.finish()
    finished = together(results)

    for name, job in jobs.items():
        if job.audit:
            job.audit.warnings = digest.warnings_about(subjects[name])
            with about(name):
                finished[name] = _audited(job.audit, finished[name])
    digest.emit()
    return finished
