"""Compare methods out of sample, and validate a finished series."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import dask
import numpy as np
import xarray as xr
import xsdba

from qdm_ext import notices, options
from qdm_ext.api.adjust import merged
from qdm_ext.api.chain import STEP_OPTIONS, Inputs, Plans, Route, run_chain, takes
from qdm_ext.api.routing import GROUP_OPTIONS, SortedOptions, hand_out, warn_of_unused
from qdm_ext.api.suitability import Recipient
from qdm_ext.cf.bounds import unfolded
from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.evaluation import scores as sc
from qdm_ext.evaluation.results import Comparison, JointComparison, Validation
from qdm_ext.evaluation.scores import OwnScores, checked, own_scores
from qdm_ext.evaluation.spatial import correlation_errors, spatial_scores
from qdm_ext.evaluation.statistics import LEVEL, Resampling, describe, p_values, sampled_cells
from qdm_ext.methods.registry import Runner, variable_of
from qdm_ext.pipeline import checks, record
from qdm_ext.pipeline.reading import common_variables
from qdm_ext.rules.impossible import without_impossible
from qdm_ext.steps.ordering import in_order

RAW = "raw"
_Fold = tuple[np.ndarray, np.ndarray]


@notices.once_per_call()
def validate(
    ref: xr.DataArray, scen: xr.DataArray, *, scores: OwnScores | None = None, resamples: int = 99
) -> Validation:
    """Score one finished series against observations.

    Parameters
    ----------
    ref : xarray.DataArray
        The observations. For an honest score, take years that training did not see.
    scen : xarray.DataArray
        The series, daily or hourly, with the time step of `ref`. Distributions are compared, so dates need not match.
    scores, resamples
        As for `compare`.

    Returns
    -------
    Validation
        A Dataset of the scores of `compare` per cell, in the units of `ref`, with ``table()`` and ``plot()``.
        Hourly series add the error of the daily cycle.
    """
    obs, series = Series.of(ref, "ref"), Series.of(scen, "scen")
    obs, series = (without_impossible(own, obs.variable.fill_from(series.variable)) for own in (obs, series))
    found, curves = dask.compute(*_Scoring.read(obs, scores, resamples).of([(obs, series)]))
    found = found.isel(fold=0)
    result = Validation(found.data_vars, found.coords)
    result._curves = curves.expand_dims(method=["scen"])
    return result


@dataclass(frozen=True)
class _Scoring:
    """What the user has asked of the scores."""

    functions: OwnScores
    resampling: Resampling | None

    @classmethod
    def read(cls, ref: Series, scores: Any, resamples: Any) -> "_Scoring":
        functions, count = checked(scores), options.whole_number("resamples", resamples, 0, 9999)
        if 0 < count < round(1 / LEVEL) - 1:
            raise ValueError(f"resamples={count} can show nothing at the 5 % level. Give at least 19, or 0 for none.")
        if not count:
            return cls(functions, None)
        return cls(functions, Resampling(count, sampled_cells(ref.da.notnull().any(ref.time_dim))))

    def of(self, folds: Sequence[tuple[Series, Series]], trained: bool = False) -> tuple[xr.Dataset, xr.Dataset]:
        """Give the scores along `fold`, and the curves and p-values of all the folds together."""
        described = [describe(ref, scen, self.resampling) for ref, scen in folds]
        scores = [
            sc.scores_of(own).assign(spatial_scores(*series, own) | own_scores(self.functions, *series, own))
            for own, series in zip(described, folds, strict=True)
        ]
        whole, joined = (
            xr.concat(parts, "fold", data_vars="all", coords="minimal", compat="override", join="exact")
            for parts in (described, scores)
        )
        curves = sc.curves_of(whole)
        if "resampled" in whole:
            curves["p_value"] = p_values(whole["resampled"], trained).reset_coords(drop=True)
        return joined, curves


@dataclass(frozen=True)
class _Subject:
    """One variable of a comparison."""

    ref: Series
    hist: Series
    sim: Series | None
    told: dict[str, Any]
    """What only `sim` says of it, and the folds would not see."""
    scoring: _Scoring

    @classmethod
    def read(cls, arrays: Sequence[Any], told: Any, scores: Any, resamples: Any) -> "_Subject":
        ref, hist, sim = arrays
        obs, past, future = (
            Series.of(ref, "ref"),
            Series.of(hist, "hist"),
            None if sim is None else Series.of(sim, "sim"),
        )
        for model in filter(None, (past, future)):
            model.check_step(obs.axis.step, "ref")
            model.variable.conversion(obs.variable, model.role, "ref")
        variable = replace(variable_of(arrays), step=obs.axis.step).with_override(told)
        named = {"variable": variable.name} if variable.name != variable_of([ref, hist]).name else {}
        obs, past = replace(without_impossible(obs, variable), variable=variable), without_impossible(past, variable)
        return cls(
            obs, past, future and without_impossible(future, variable), named, _Scoring.read(obs, scores, resamples)
        )


def _entries(methods: Any, kinds: set[bool]) -> dict[str, tuple[Any, Mapping[str, Any]]]:
    """Give each label its method and options. By default they are all that suit the `kinds`: rain, or not."""
    if methods is None:
        own = ["PTF"] * (kinds == {True}) + ["NormalQuantileMapping"] * (kinds == {False})
        methods = ["QuantileDeltaChange", "ECDFm", "CDFt", "QuantileMatching", *own, "ISIMIP3", "DeltaChange"]
        methods += ["EmpiricalQuantileMapping", "DetrendedQuantileMapping", "QuantileDeltaMapping"]
    if isinstance(methods, Mapping):
        entries = [
            (str(label), entry if isinstance(entry, tuple | list) else (entry, {})) for label, entry in methods.items()
        ]
    elif isinstance(methods, str | type | Sequence):
        entries = [(Runner.of(m).name, (m, {})) for m in ([methods] if isinstance(methods, str | type) else methods)]
    else:
        raise ValueError(
            f"methods must be a list of names or classes, or {{label: (method, options)}}, not {methods!r}."
        )
    found: dict[str, tuple[Any, Mapping[str, Any]]] = {}
    for label, entry in entries:
        if label in found or label == RAW or len(entry) != 2 or not isinstance(entry[1], Mapping):
            raise ValueError(
                f"methods needs {{label: (method, options)}}, with distinct labels other than 'raw': {label!r}."
            )
        found[label] = entry[0], entry[1]
    return found


def _plans(methods: Any, common: SortedOptions, subjects: Mapping[Any, _Subject]) -> dict[str, Plans]:
    """Give each label the method and the options of each variable."""
    kinds = {subject.ref.variable.is_precipitation for subject in subjects.values()}
    plans: dict[str, Plans] = {}
    known: dict[str, None] = {}
    unused: set[str] = set()
    used: set[str] = set()
    for label, (method, label_options) in _entries(methods, kinds).items():
        runners = {name: Runner.of(_method_of(name, method)) for name in subjects}
        for runner in runners.values():
            known |= {option: None for option in (*runner.options, *STEP_OPTIONS) if takes(runner, option)}
        recipients, shared = _recipients(runners, label_options, common, subjects)
        left_over = hand_out(shared, recipients)
        unused.update(left_over)
        used.update(shared.keys() - left_over)
        plans[label] = {name: (r.runner, subjects[name].told | r.options) for name, r in recipients.items()}

    for name in subjects:
        options.only_known(common.for_variable(name), known, "these methods")
    for option in sorted(unused - used):
        warn_of_unused(option, next(iter(subjects)))
    return plans


def _recipients(
    runners: Mapping[Any, Runner],
    label_options: Mapping[str, Any],
    common: SortedOptions,
    subjects: Mapping[Any, _Subject],
) -> tuple[dict[Any, Recipient], dict[str, Any]]:
    """Give the variables of one label the options that name them, and also the options that they are to share."""
    arrays = {name: [s.da for s in (own.ref, own.hist, own.sim) if s] for name, own in subjects.items()}
    of_label = SortedOptions.of(label_options, arrays)
    of_label.settle_variable({name: subject.ref.variable for name, subject in subjects.items()})
    # What a label says for all of its variables takes the place of what `compare` is told.
    replaced = set(of_label.shared)
    if "group" in replaced:
        replaced.update(GROUP_OPTIONS)

    def is_inherited(option: str, takers: Iterable[Runner]) -> bool:
        return option not in replaced and any(takes(runner, option) for runner in takers)

    shared = {option: value for option, value in common.shared.items() if is_inherited(option, runners.values())}
    shared |= of_label.shared
    recipients = {}
    for name, runner in runners.items():
        named = {option: value for option, value in common.named[name].items() if is_inherited(option, [runner])}
        for option, value in shared.items():
            # A lone variable does as it is told, and an option that no method knows is left to the method's error.
            if len(runners) == 1 or not any(takes(other, option) for other in runners.values()):
                named.setdefault(option, value)
        named |= of_label.named[name]
        variable = replace(subjects[name].ref.variable, step=DAY).with_override(named.get("variable", "auto"))
        recipients[name] = Recipient(runner, variable, named)
    return recipients, shared


def _method_of(name: Any, method: Any) -> Any:
    if isinstance(method, Mapping) and name not in method:
        raise ValueError(f"methods has a method for each variable, and none for {name!r}. Add one.")
    return method[name] if isinstance(method, Mapping) else method


def _folds(subjects: Iterable[_Subject], folds: Any) -> list[_Fold]:
    """Give the training and held-out years of each fold."""
    years = reduce(np.intersect1d, (series.axis.year for own in subjects for series in (own.ref, own.hist)))
    if years.size < options.whole_number("folds", folds, 2):
        raise ValueError(
            f"`ref` and `hist` share {years.size} years, too few for folds={folds}, which needs a year for each. "
            "Give them a longer common period, or lower folds."
        )
    return [(np.setdiff1d(years, held), held) for held in np.array_split(years, folds)]


def _adjusted(plans: Plans | None, inputs: Inputs) -> dict[Any, xr.DataArray]:
    """Give what a method makes of each `sim`. Without one, that is the model itself."""
    if plans is None:
        return {name: arrays[2] for name, arrays in inputs.items()}
    found = run_chain(plans, inputs, audit=False)
    return {str(name): da for name, da in in_order(merged(found)).items()} if len(found) > 1 else found


def _held_out(plans: Plans | None, subjects: Mapping[Any, _Subject], fold: _Fold) -> dict[Any, tuple[Series, Series]]:
    """Give the observations of the held-out years, and the series to score against them."""
    training, held = fold
    inputs = {name: (s.ref.years(training), s.hist.years(training), s.hist.years(held)) for name, s in subjects.items()}
    # The folds are our own choice of periods. Their slips, such as a future before its past, are no news.
    with notices.muted(checks.DATES):
        found = _adjusted(plans, inputs)
    return {
        name: (
            replace(Series.of(own.ref.years(held), "ref"), variable=own.ref.variable),
            Series.of(found[name], "scen"),
        )
        for name, own in subjects.items()
    }


def _projected(plans: Plans | None, subjects: Mapping[Any, _Subject]) -> dict[Any, tuple[xr.DataArray, list[Any]]]:
    """Give each adjusted `sim`, and its levels before and after the change."""
    sims = {name: own.sim for name, own in subjects.items() if own.sim}
    if not sims:
        return {}
    future = _adjusted(plans, {name: (own.ref.da, own.hist.da, sims[name].da) for name, own in subjects.items()})
    # The adjusted past: a method that learns from `sim` has only the observations themselves.
    past = {name: own.ref.da for name, own in subjects.items()}
    corrected = {name: plan for name, plan in (plans or {}).items() if plan[0].declaration.role.corrects}
    if corrected or plans is None:
        with notices.silent():
            past |= _adjusted(corrected or None, {n: (s.ref.da, s.hist.da, s.hist.da) for n, s in subjects.items()})
    found = {}
    for name, sim in sims.items():
        ref = subjects[name].ref
        if plans is None:
            converted = sim.converted(ref.variable.fill_from(sim.variable), "ref")
            future[name] = onto_obs(pair(ref.da, converted, ("ref", "sim"), {ref.time_dim, sim.time_dim}, "neither"))
        found[name] = (
            future[name],
            [sc.levels_of(describe(ref, Series.of(own[name], "scen"))) for own in (past, future)],
        )
    return found


def _evaluate(plans: Plans | None, subjects: Mapping[Any, _Subject], folds: list[_Fold]) -> tuple[dict[Any, Any], Any]:
    """Give all that is found of each variable with one method, and the errors in their correlations."""
    held_out, projected = [_held_out(plans, subjects, fold) for fold in folds], _projected(plans, subjects)
    found, kept = {}, {}
    for name, subject in subjects.items():
        scen, levels = projected.get(name, (None, []))
        found[name] = *subject.scoring.of([own[name] for own in held_out], trained=plans is not None), levels
        kept[name] = scen, record.read(held_out[0][name][1].da if scen is None else scen)
    joint = [correlation_errors(own) for own in held_out] if len(subjects) > 1 else []
    found, joint = dask.compute(found, joint)
    return {name: (*kept[name], *found[name]) for name in subjects}, joint and xr.concat(joint, "fold")


def compare(
    ref: xr.DataArray | xr.Dataset,
    hist: xr.DataArray | xr.Dataset,
    sim: xr.DataArray | xr.Dataset | None = None,
    methods: Any = None,
    *,
    folds: int = 2,
    scores: OwnScores | None = None,
    resamples: int = 99,
    **kwargs: Any,
) -> Comparison:
    """Score several methods, ours and xsdba's, on years that they were not trained on.

    The years that `ref` and `hist` share are cut into contiguous blocks. Each block is scored on its own, after
    training on the rest. Delta change takes the training years' observations to the held-out years.

    Parameters
    ----------
    ref, hist : xarray.DataArray or xarray.Dataset
        The observations, and the model over the reference period. Datasets score each variable that they share, and
        the correlations between those.
    sim : xarray.DataArray or xarray.Dataset, optional
        The model over the target period. With it, each method is also trained on all of `ref` and `hist` and applied,
        and the scores add how far it moves the model's change.
    methods : list or dict, optional
        Names or classes, or ``{label: (method, options)}``. The default is those that suit the variable and need no
        option. The unadjusted model is always there, as "raw".
    folds : int, default 2
        The number of blocks.
    scores : dict, optional
        Further scores, ``{name: function}``. A function reduces time, as an xclim indicator or one of
        ``xsdba.properties`` does, and any periods that it leaves are averaged. The score is adjusted less observed.
    resamples : int, default 99
        The size of a permutation test on whole years, which marks the scores that exceed natural variability.
        0 leaves it out.
    **kwargs
        Options such as `group`, `reorder` and `downscale`. Each goes to the methods that take it, and to the variables
        that it suits, and may be a dict by variable as for `adjust`. `train_period` selects the years.

    Returns
    -------
    Comparison
        The scores are computed, through dask if an input is lazy; `scen` then stays lazy.
        A method that fails is reported with its cause, and the others finish.
    """
    given = {role: item for role, item in (("ref", ref), ("hist", hist), ("sim", sim)) if item is not None}
    variables: dict[Any, Mapping[str, Any]] = {"": given}
    if are_datasets := all(isinstance(item, xr.Dataset) for item in given.values()):
        datasets = {role: unfolded(ds) for role, ds in given.items() if isinstance(ds, xr.Dataset)}
        variables = {n: {role: ds[n] for role, ds in datasets.items()} for n in common_variables(datasets, None)}
    inputs = {name: list(by_role.values()) for name, by_role in variables.items()}
    periods = SortedOptions.of({"train_period": kwargs.pop("train_period", None)}, inputs)
    common = SortedOptions.of(kwargs, inputs)
    common.settle_variable({name: variable_of(arrays) for name, arrays in inputs.items()})
    subjects = {}
    for name, own in variables.items():
        period = Route.taken_from(periods.for_variable(name))[0]
        arrays = *(period.for_training(own[role], role) for role in ("ref", "hist")), own.get("sim")
        subjects[name] = _Subject.read(arrays, common.named[name].get("variable", "auto"), scores, resamples)
    with record.coming_from({role: ds.attrs for role, ds in given.items()}) if are_datasets else nullcontext():
        return _compared(subjects, _plans(methods, common, subjects), _folds(subjects.values(), folds))


def _compared(subjects: Mapping[Any, _Subject], plans: Mapping[str, Plans], blocks: list[_Fold]) -> Comparison:
    found, joint, failures, digest = {}, {}, {}, notices.Digest()
    for label, plan in {RAW: None, **plans}.items():
        with warnings.catch_warnings(record=True) as caught, xsdba.set_options(extra_output=False):
            warnings.simplefilter("always", UserWarning)
            try:
                found[label], joint[label] = _evaluate(plan, subjects, blocks)
            except Exception as error:  # Whatever one method raises must not cost the others their results.
                if plan is None:
                    raise
                failures[label] = f"{type(error).__name__}: {error}"
                digest.add(f"{label} failed, and has no scores. {failures[label]}", "")
        for item in caught:
            if item.category in (UserWarning, notices.AdjustmentWarning):
                digest.add(str(item.message), label if plan else "")
    digest.emit()
    labels, folds = [RAW, *plans], [f"{held[0]}-{held[-1]}" for _, held in blocks]
    each = {
        name: _gathered(
            {m: own[name] for m, own in found.items()}, failures, labels, folds, s.ref.variable.is_precipitation
        )
        for name, s in subjects.items()
    }
    if len(each) == 1:
        return each.popitem()[1]
    errors = xr.concat(list(joint.values()), xr.Variable("method", list(joint)), coords="minimal", compat="override")
    return JointComparison.of(each, errors.reindex({"method": labels}).assign_coords(fold=folds))


def _gathered(
    found: dict[str, Any], failures: dict[str, str], labels: list[str], folds: list[str], rains: bool
) -> Comparison:
    def stacked(items: list[Any]) -> Any:
        joined = xr.concat(items, xr.Variable("method", list(found)), coords="minimal", compat="override", join="outer")
        return joined.reindex({"method": labels})

    scens, records, by_fold, curves, levels = zip(*found.values(), strict=True)
    fold_scores, all_curves = stacked(list(by_fold)).assign_coords(fold=folds), stacked(list(curves))
    scores = fold_scores.mean("fold", keep_attrs=True)
    if levels[0]:
        before, after = (stacked([pair_of_levels[k] for pair_of_levels in levels]) for k in (0, 1))
        shift = sc.change_bias(before, after, tuple(levels[0]), rains)
        scores = scores.assign(sc.change_scores(shift, all_curves.attrs["units"]).data_vars)
        for name, level in (("before", before), ("after", after)):
            all_curves[name] = level.where(np.isfinite(shift)).sel(statistic=["mean", "p99"]).reset_coords(drop=True)
    scen = {label: da for label, da in zip(found, scens, strict=True) if da is not None}
    methods = {label: own for label, own in zip(found, records, strict=True) if own and label != RAW}
    return Comparison(scores, fold_scores, scen, failures, _curves=all_curves, _records=methods)
