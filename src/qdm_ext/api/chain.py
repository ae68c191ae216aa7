"""One run from start to end: the grid to work on, the method, the order of the days, and the fine detail.

Adjust one variable.

The steps around a method, which `qdm_ext.adjust`, `compare` and the command take as options.
"""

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
from qdm_ext.steps.downscaling.grids import LEAST_REFINEMENT, GridPair, grid_of
from qdm_ext.steps.reordering.base import Reordering, read_series, reordered
from qdm_ext.steps.reordering.dependence import Dependence
from qdm_ext.steps.reordering.persistence import Persistence

Reorder = Literal["time", "variables", "both"]
Downscale = Literal["analogues", "bcsd", "average"]
STEP_OPTIONS = {
    "train_period": Option(None, "The period of `ref` and `hist` to train on."),
    "reorder": Option(None, "Also correct persistence, or the dependence between variables.", Reorder),
    "downscale": Option(None, "Adjust on the coarser grid, and add any observed detail after.", Downscale),
}


def takes(runner: Runner, name: str) -> bool:
    """Tell whether an option is of use to a method, or to the steps around it."""
    return name in runner.options or (name in STEP_OPTIONS and (name != "reorder" or runner.declaration.role.corrects))


def _period_text(period: Any) -> str | None:
    ends = (period.start, period.stop) if isinstance(period, slice) else period
    if isinstance(ends, Sequence) and not isinstance(ends, str) and len(ends) == 2:
        period = ":".join(str(end)[:10] for end in ends)
    if period is not None:
        period_bounds(str(period), "train_period")
    return period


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
        words = {name: given[name] for name in ("reorder", "downscale") if given.get(name) is not None}
        words = {name: options.one_of(name, word, STEP_OPTIONS[name].choices) for name, word in words.items()}
        rest = {name: value for name, value in given.items() if name not in STEP_OPTIONS}
        return cls(_period_text(given.get("train_period")), **words), rest

    @property
    def options(self) -> dict[str, Any]:
        """Those that were asked for, as the record has them."""
        found: dict[str, Any] = {name: value for name, value in vars(self).items() if value}
        return found | ({"train_period": self.train_period.split(":")} if self.train_period else {})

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
        for name, limit in ((name, given[name]) for name in SIDES if isinstance(given.get(name), xr.DataArray)):
            by_day = "dayofyear" in limit.dims or any(holds_dates(limit[dim]) for dim in limit.dims)
            if self.adds_detail or (self.reorder and by_day):
                raise ValueError(
                    f"{name} is an array, and would no longer hold once the values are "
                    f"{'downscaled' if self.adds_detail else 'moved between days'}. Give a number, or clip the result."
                )

    def for_training(self, da: Any, role: str) -> Any:
        """Select the training period."""
        if self.train_period is None:
            return da
        series = Series.of(da, role, strict=False)
        return series.steps(in_period(series.axis, self.train_period, "train_period", f"`{role}`"))


_HEAVY_VALUES = 100_000_000  # A second of training, beside which a rehearsal costs little.


def _template(da: Any) -> Any:
    return (
        da.copy(deep=False, data=dsk.empty(da.shape, dtype="float32", chunks=-1))
        if isinstance(da, xr.DataArray)
        else da
    )


def shares_cells(ref: Any, hist: Any) -> bool:
    """Tell whether two arrays plainly have the same cells."""
    if not (isinstance(ref, xr.DataArray) and isinstance(hist, xr.DataArray) and ref.dims == hist.dims):
        return False
    dims = [dim for dim in ref.dims if not holds_dates(ref[dim])]
    return all(dim in ref.indexes and ref.indexes[dim].equals(hist.indexes.get(dim)) for dim in dims)


def adjust_one(runner: Runner, ref: Any, hist: Any, sim: Any, given: Mapping[str, Any]) -> Any:
    """Train and adjust. A heavy job is first rehearsed without data, which finds every mistake before training."""
    if any(isinstance(da, xr.DataArray) and not da.chunks and da.size > _HEAVY_VALUES for da in (ref, hist)):
        with notices.silent(), warnings.catch_warnings(action="ignore"):
            runner.run(_template(ref), _template(hist), _template(sim), given)
    return runner.run(ref, hist, sim, given)


Inputs = Mapping[Any, tuple[xr.DataArray, xr.DataArray, xr.DataArray]]
"""For each variable, its `ref`, `hist` and `sim`."""
Plans = Mapping[Any, tuple[Runner, Mapping[str, Any]]]
"""For each variable, its method and all its options."""
_MUCH_FINER = 2.01


@dataclass
class _Track:
    """One variable on its way."""

    runner: Runner
    steps: Route
    given: dict[str, Any]
    inputs: dict[str, Any]
    scales: GridPair | None = None
    audit: JobAudit | None = None
    result: dict[Any, xr.DataArray] = field(default_factory=dict)
    """`scen`, then any extra output."""

    @classmethod
    def of(cls, runner: Runner, options: Mapping[str, Any], arrays: tuple[Any, ...]) -> "_Track":
        steps, given = Route.taken_from(options)
        runner.split(given, steps.names)
        steps.check(runner, given)
        ref, hist, sim = arrays
        inputs = {"ref": steps.for_training(ref, "ref"), "hist": steps.for_training(hist, "hist"), "sim": sim}
        for role, da in inputs.items() if steps.reorder else ():
            read_series(da, role)
        return cls(runner, steps, given, inputs)

    def _series(self, role: str) -> Series:
        return Series.of(self.inputs[role], role, not self.given.get("skip_input_checks"))

    @property
    def variable(self) -> Variable:
        variable = variable_of(list(self.inputs.values())).with_override(self.given.get("variable", "auto"))
        return replace(variable, step=self._series("ref").axis.step)

    def watch_inputs(self) -> None:
        """Let the audit choose its cells, on the grid that the result will have."""
        pooled = self.given.get("add_dims") or getattr(self.given.get("group"), "add_dims", ())
        self.audit = JobAudit(
            variable=variable_of(list(self.inputs.values())).with_override(self.given.get("variable", "auto")),
            follows_sim=self.runner.declaration.role.corrects,
            pooled=[pooled] if isinstance(pooled, str) else pooled,
            checks_inputs=not self.given.get("skip_input_checks"),
        )
        self.inputs = self.audit.watch(self.inputs)

    def average_observations(self) -> None:
        """Bring the observations to the model's grid, if the detail is to be added afterwards."""
        if self.steps.adds_detail:
            self.scales = GridPair.between(self._series("ref"), self._series("sim"), self.variable)
            self.inputs["ref"] = self.scales.averaged.da

    def average_model(self) -> None:
        """Bring a finer model to the grid of the observations if that was asked for, and else warn of it."""
        if self.steps.adds_detail:
            return
        if not self.steps.downscale and shares_cells(self.inputs["ref"], self.inputs["sim"]):
            return
        observed = grid_of(Series.of(self.inputs["ref"], "ref", strict=False))
        modelled = observed and grid_of(Series.of(self.inputs["sim"], "sim", strict=False))
        ratio = coarser_by(observed, modelled) if observed and modelled else 0.0
        if self.steps.downscale:
            if not ratio > 1 / LEAST_REFINEMENT:
                raise ValueError(
                    "downscale='average' needs `ref` on a grid, and a model that is at least as fine. Leave it out to "
                    "interpolate the model, or for finer observations on a grid pass downscale='analogues'."
                )
            for role in ("hist", "sim"):
                model = without_impossible(self._series(role), self.variable).da
                self.inputs[role] = regrid(model, self.inputs["ref"], "conservative")
        elif ratio > _MUCH_FINER:
            notices.warn(
                f"The model is {ratio:.2g} times finer than `ref`, and interpolation takes the weather of a point for "
                "that of a whole cell. Pass downscale='average' (--downscale average) to average it by area."
            )

    def adjust(self) -> None:
        """Run the method, and correct the persistence."""
        found = adjust_one(self.runner, self.inputs["ref"], self.inputs["hist"], self.inputs["sim"], self.given)
        self.result = {"scen": found["scen"], **found} if isinstance(found, xr.Dataset) else {"scen": found}
        if self.steps.reorder in ("time", "both"):
            _reorder(Persistence.train(*self.training, add_dims=self.resolved("add_dims")), [self])

    @property
    def training(self) -> tuple[Any, Any]:
        """The observations and the model's past, with what the user has said of them."""
        ref, hist = (self._series(role) for role in ("ref", "hist"))
        return replace(ref, variable=self.variable), replace(hist, variable=hist.variable.fill_from(self.variable))

    def resolved(self, option: str) -> Any:
        """Give what an option of the method came to."""
        return (record.read(self.result["scen"]) or {"options": {}})["options"].get(option)

    def finish(self) -> Any:
        """Add the fine detail, and the steps to the record."""
        scen, extra = self.result["scen"], {name: da for name, da in self.result.items() if name != "scen"}
        if self.scales:
            limits = ValidRange.read(self.given, self.scales.ref.variable, None, None).ends
            scen, extra = self.scales.downscale(Series.of(scen, "sim", False), str(self.steps.downscale), limits), {}
        scen = record.with_options(scen, self.steps.options)
        return xr.Dataset({"scen": scen, **extra}) if len(self.result) > 1 else scen


def _reorder(trained: Reordering, tracks: list[_Track]) -> None:
    for track, moved in zip(tracks, reordered(trained, [list(own.result.values()) for own in tracks]), strict=True):
        track.result = dict(zip(track.result, moved, strict=True))


def _audited(audit: JobAudit, result: Any) -> Any:
    """Audit a result, which may come with xsdba's extra output."""
    scen = result["scen"] if isinstance(result, xr.Dataset) else result
    watched = audit.finish(scen)
    if watched is not scen and isinstance(result, xr.Dataset):
        return result.assign(scen=watched)
    return result if watched is scen else watched


def run_chain(plans: Plans, inputs: Inputs, audit: bool, together: Callable[[dict[Any, Any]], Any] = dict) -> Any:
    """Give each variable's result, in the mapping that `together` makes of them. The audit looks at what that gives.

    Messages name the variable, where there are several.
    """
    digest = notices.Digest()
    tracks = {}
    results = {}
    subjects = {name: str(name) if len(plans) > 1 else "" for name in plans}

    @contextlib.contextmanager
    def about(name: Any) -> Iterator[None]:
        try:
            with digest.about(subjects[name]):
                yield
        except ValueError as error:
            raise (ValueError(f"{name}: {error}") if len(plans) > 1 else error) from None

    for name, (runner, given) in plans.items():
        with about(name):
            tracks[name] = _Track.of(runner, given, inputs[name])
    joint = {
        name: tracks[name] for name in sorted(tracks, key=str) if tracks[name].steps.reorder in ("variables", "both")
    }
    if len(joint) == 1:
        raise ValueError(
            f"reorder={next(iter(joint.values())).steps.reorder!r} needs two or more variables: pass Datasets, or "
            "repeat --var. One variable takes reorder='time'."
        )
    with side_by_side(len(joint)):
        for name, track in tracks.items():
            with about(name):
                track.average_model()
                if audit:
                    track.watch_inputs()
                track.average_observations()
                track.adjust()
        if joint:
            first, pairs = next(iter(joint.values())), {name: track.training for name, track in joint.items()}
            with digest.about(""):
                trained = Dependence.of_variables(pairs, first.resolved("seed") or 0, first.resolved("add_dims"))
                _reorder(trained, list(joint.values()))
    for name, track in tracks.items():
        with about(name):
            results[name] = track.finish()
    finished = together(results)
    for name, track in tracks.items():
        if track.audit:
            track.audit.warnings = digest.said_about(subjects[name])
            with about(name):
                finished[name] = _audited(track.audit, finished[name])
    digest.emit()
    return finished
