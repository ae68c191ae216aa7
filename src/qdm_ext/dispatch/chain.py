"""One run from start to end: the grid to work on, the method, the order of the days, and the fine detail."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from qdm_ext import notices
from qdm_ext.auditing.job import JobAudit
from qdm_ext.cf.overlaps import coarser_by
from qdm_ext.cf.series import Series
from qdm_ext.cf.variables import Variable
from qdm_ext.dispatch.single import adjust_one, shares_cells
from qdm_ext.dispatch.steps import Route
from qdm_ext.engine.graphs import side_by_side
from qdm_ext.engine.regridding import regrid
from qdm_ext.framework.provenance import record
from qdm_ext.framework.runner import Runner, variable_of
from qdm_ext.methods.downscaling.scales import LEAST_REFINEMENT, Scales, grid_of
from qdm_ext.methods.reordering.base import Reordering, read_series, reordered
from qdm_ext.methods.reordering.dependence import Dependence
from qdm_ext.methods.reordering.persistence import Persistence
from qdm_ext.rules.impossible import without_impossible
from qdm_ext.rules.valid_range import ValidRange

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
    scales: Scales | None = None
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
        variable = variable_of(list(self.inputs.values())).told(self.given.get("variable", "auto"))
        return replace(variable, step=self._series("ref").axis.step)

    def watch_inputs(self) -> None:
        """Let the audit choose its cells, on the grid that the result will have."""
        pooled = self.given.get("add_dims") or getattr(self.given.get("group"), "add_dims", ())
        self.audit = JobAudit(
            variable=variable_of(list(self.inputs.values())).told(self.given.get("variable", "auto")),
            follows_sim=self.runner.roles.corrects,
            pooled=[pooled] if isinstance(pooled, str) else pooled,
            checks_inputs=not self.given.get("skip_input_checks"),
        )
        self.inputs = self.audit.watch(self.inputs)

    def average_observations(self) -> None:
        """Bring the observations to the model's grid, if the detail is to be added afterwards."""
        if self.steps.adds_detail:
            self.scales = Scales.between(self._series("ref"), self._series("sim"), self.variable)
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
        return replace(ref, variable=self.variable), replace(hist, variable=hist.variable.informed_by(self.variable))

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
