"""Run one method over the folds of a comparison, and score what it makes of the held-out years."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from qdm_ext import notices, options
from qdm_ext.api.adjust import merged
from qdm_ext.api.chain import Inputs, Plans, run_chain
from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.evaluation.permutation import SIGNIFICANCE_LEVEL, Resampling, p_values, sampled_cells
from qdm_ext.evaluation.scores import (
    ChangeLevels,
    UserScores,
    check_user_scores,
    curves_of,
    levels_of,
    scores_of,
    user_scores,
)
from qdm_ext.evaluation.spatial import correlation_errors, spatial_scores
from qdm_ext.evaluation.statistics import describe
from qdm_ext.kernels.jit import Array
from qdm_ext.methods.registry import variable_of
from qdm_ext.pipeline import checks, record
from qdm_ext.rules.impossible import without_impossible
from qdm_ext.steps.ordering import in_order

_MIN_RESAMPLES = round(1 / SIGNIFICANCE_LEVEL) - 1
_MAX_RESAMPLES = 9999


@dataclass(frozen=True)
class ScoringOptions:
    """What the user has asked of the scores."""

    functions: UserScores
    resampling: Resampling | None

    @classmethod
    def read(cls, ref: Series, scores: UserScores | None, resamples: int) -> "ScoringOptions":
        """Check the options `scores` and `resamples`."""
        functions = check_user_scores(scores)
        count = options.whole_number("resamples", resamples, 0, _MAX_RESAMPLES)
        if count == 0:
            return cls(functions, None)
        if count < _MIN_RESAMPLES:
            raise ValueError(
                f"resamples={count} can show nothing at the 5 % level. Give at least {_MIN_RESAMPLES}, or 0 for none."
            )
        has_values = ref.da.notnull().any(ref.time_dim)
        return cls(functions, Resampling(count, sampled_cells(has_values)))

    def score(self, refs: Sequence[Series], scens: Sequence[Series], trained: bool) -> tuple[xr.Dataset, xr.Dataset]:
        """Score one pair of series for each fold. Give the scores along `fold`, and the curves with the p-values."""
        statistics = []
        scores = []
        for ref, scen in zip(refs, scens, strict=True):
            described = describe(ref, scen, self.resampling)
            further_scores = spatial_scores(ref, scen, described) | user_scores(self.functions, ref, scen, described)
            statistics.append(described)
            scores.append(scores_of(described).assign(further_scores))

        all_statistics = _along_fold(statistics)
        curves = curves_of(all_statistics)
        if "resampled" in all_statistics:
            curves["p_value"] = p_values(all_statistics["resampled"], trained).reset_coords(drop=True)
        return _along_fold(scores), curves


def _along_fold(folds: list[xr.Dataset]) -> xr.Dataset:
    return xr.concat(folds, "fold", data_vars="all", coords="minimal", compat="override", join="exact")


@dataclass(frozen=True)
class ComparedVariable:
    """The inputs of one variable of a comparison."""

    ref: Series
    hist: Series
    sim: Series | None
    options_from_sim: dict[str, Any]
    """Names the variable if only `sim` tells what it is, since the folds do not see `sim`."""
    scoring: ScoringOptions

    @classmethod
    def read(
        cls,
        ref: xr.DataArray,
        hist: xr.DataArray,
        sim: xr.DataArray | None,
        *,
        variable_option: Any,
        scores: UserScores | None,
        resamples: int,
    ) -> "ComparedVariable":
        """Check the inputs against each other, and mask their impossible values."""
        series = {"ref": Series.of(ref, "ref"), "hist": Series.of(hist, "hist")}
        if sim is not None:
            series["sim"] = Series.of(sim, "sim")
        step = series["ref"].axis.step
        for role, model in series.items():
            if role != "ref":
                model.check_step(step, "ref")
                model.variable.conversion(series["ref"].variable, role, "ref")  # Refuses units that do not convert.

        variable = replace(variable_of([ref, hist, sim]), step=step).with_override(variable_option)
        options_from_sim = {}
        if variable.name != variable_of([ref, hist]).name:
            options_from_sim["variable"] = variable.name

        series = {role: without_impossible(item, variable) for role, item in series.items()}
        observed = replace(series["ref"], variable=variable)
        return cls(
            ref=observed,
            hist=series["hist"],
            sim=series.get("sim"),
            options_from_sim=options_from_sim,
            scoring=ScoringOptions.read(observed, scores, resamples),
        )

    @property
    def arrays(self) -> list[xr.DataArray]:
        """The arrays of `ref`, `hist` and any `sim`."""
        return [series.da for series in (self.ref, self.hist, self.sim) if series is not None]


ComparedVariables = Mapping[Any, ComparedVariable]


class HeldOutFold(NamedTuple):
    """The years to train on, and the years to score."""

    training: Array
    held_out: Array

    @property
    def label(self) -> str:
        """Its name in the results."""
        return f"{self.held_out[0]}-{self.held_out[-1]}"


def cut_into_folds(variables: Iterable[ComparedVariable], count: int) -> list[HeldOutFold]:
    """Cut the years that all of `ref` and `hist` share into contiguous blocks."""
    years_of_each = []
    for variable in variables:
        years_of_each += [variable.ref.axis.year, variable.hist.axis.year]
    years = reduce(np.intersect1d, years_of_each)
    if years.size < options.whole_number("folds", count, 2):
        raise ValueError(
            f"`ref` and `hist` share {years.size} years, too few for folds={count}, which needs a year for each. "
            "Give them a longer common period, or lower folds."
        )
    return [HeldOutFold(np.setdiff1d(years, held_out), held_out) for held_out in np.array_split(years, count)]


@dataclass(frozen=True, eq=False)
class MethodScores:
    """What one method makes of one variable."""

    fold_scores: xr.Dataset
    curves: xr.Dataset
    record: dict[str, Any] | None
    """The method and the options, as recorded in its result."""
    scen: xr.DataArray | None
    """The adjusted `sim`, if there is a `sim`."""
    levels: ChangeLevels | None


@dataclass(frozen=True, eq=False)
class MethodEvaluation:
    """What one method makes of all variables."""

    variables: dict[Any, MethodScores]
    correlation_errors: xr.DataArray | None
    """None for a single variable."""


def evaluate(plans: Plans | None, variables: ComparedVariables, folds: Sequence[HeldOutFold]) -> MethodEvaluation:
    """Score one method on every fold, and on the change signal. Without `plans`, score the unadjusted model."""
    refs_by_fold = []
    scens_by_fold = []
    for fold in folds:
        scens_by_fold.append(_held_out_results(plans, variables, fold))
        refs_by_fold.append(_held_out_observations(variables, fold))
    projections, levels = _projected(plans, variables)

    scores = {}
    records = {}
    for name, variable in variables.items():
        refs = [fold_refs[name] for fold_refs in refs_by_fold]
        scens = [fold_scens[name] for fold_scens in scens_by_fold]
        scores[name] = variable.scoring.score(refs, scens, trained=plans is not None)
        records[name] = record.read(projections.get(name, scens[0].da))
    errors = []
    if len(variables) > 1:
        errors = list(map(correlation_errors, refs_by_fold, scens_by_fold))

    # All at once, so that what they share is computed once. The projections themselves stay lazy.
    scores, levels, errors = dask.compute(scores, levels, errors)
    results = {}
    for name, (fold_scores, curves) in scores.items():
        results[name] = MethodScores(
            fold_scores=fold_scores,
            curves=curves,
            record=records[name],
            scen=projections.get(name),
            levels=levels.get(name),
        )
    if not errors:
        return MethodEvaluation(results, None)
    return MethodEvaluation(results, xr.concat(errors, "fold"))


def _adjusted(plans: Plans | None, inputs: Inputs) -> dict[Any, xr.DataArray]:
    """Give what a method makes of each `sim`. Without a method, that is `sim` itself."""
    if plans is None:
        return {name: sim for name, (_, _, sim) in inputs.items()}
    scens = run_chain(plans, inputs, audit=False)
    if len(scens) == 1:
        return scens
    return {str(name): da for name, da in in_order(merged(scens)).items()}


def _held_out_results(plans: Plans | None, variables: ComparedVariables, fold: HeldOutFold) -> dict[Any, Series]:
    """Train on the training years, and adjust the model's held-out years."""
    inputs = {}
    for name, variable in variables.items():
        ref = variable.ref.years(fold.training)
        hist = variable.hist.years(fold.training)
        sim = variable.hist.years(fold.held_out)
        inputs[name] = (ref, hist, sim)
    # The folds are our own choice of periods, so warnings about them, such as of a future before its past, are muted.
    with notices.muted(checks.DATES):
        scens = _adjusted(plans, inputs)
    return {name: Series.of(scens[name], "scen") for name in variables}


def _held_out_observations(variables: ComparedVariables, fold: HeldOutFold) -> dict[Any, Series]:
    refs = {}
    for name, variable in variables.items():
        ref = Series.of(variable.ref.years(fold.held_out), "ref")
        refs[name] = replace(ref, variable=variable.ref.variable)
    return refs


def _adjusted_past(plans: Plans | None, variables: ComparedVariables) -> dict[Any, xr.DataArray]:
    """Give each adjusted `hist`. A method that applies the model's change to the observations has those as its past."""
    if plans is None:
        return {name: variable.hist.da for name, variable in variables.items()}

    past = {name: variable.ref.da for name, variable in variables.items()}
    correcting = {}
    for name, (runner, method_options) in plans.items():
        if runner.declaration.role.corrects:
            correcting[name] = (runner, method_options)
    if correcting:
        inputs = {name: (variable.ref.da, variable.hist.da, variable.hist.da) for name, variable in variables.items()}
        with notices.silent():
            past |= _adjusted(correcting, inputs)
    return past


def _like_ref(sim: Series, ref: Series) -> xr.DataArray:
    """Give the unadjusted model in the units and cells of the observations."""
    converted = sim.converted(ref.variable.fill_from(sim.variable), "ref")
    return onto_obs(pair(ref.da, converted, ("ref", "sim"), {ref.time_dim, sim.time_dim}, whole="neither"))


def _projected(
    plans: Plans | None, variables: ComparedVariables
) -> tuple[dict[Any, xr.DataArray], dict[Any, ChangeLevels]]:
    """Train on all years. Give each adjusted `sim`, and its levels before and after the change."""
    sims = {name: variable.sim for name, variable in variables.items() if variable.sim is not None}
    if not sims:
        return {}, {}
    inputs = {name: (variable.ref.da, variable.hist.da, sims[name].da) for name, variable in variables.items()}
    future = _adjusted(plans, inputs)
    past = _adjusted_past(plans, variables)

    levels = {}
    for name, sim in sims.items():
        ref = variables[name].ref
        if plans is None:
            future[name] = _like_ref(sim, ref)
        levels[name] = ChangeLevels(
            before=levels_of(describe(ref, Series.of(past[name], "scen"))),
            after=levels_of(describe(ref, Series.of(future[name], "scen"))),
        )
    return future, levels
