"""Compare methods out of sample, and validate a finished series."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import dask
import numpy as np
import xarray as xr
import xsdba

from qdm_ext import notices, options
from qdm_ext.api.chain import STEP_OPTIONS, Plans, Route, takes
from qdm_ext.api.routing import GROUP_OPTIONS, SortedOptions, hand_out, warn_of_unused
from qdm_ext.api.suitability import Recipient
from qdm_ext.cf.bounds import unfolded
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY
from qdm_ext.evaluation.cross_validation import (
    ComparedVariable,
    ComparedVariables,
    HeldOutFold,
    MethodEvaluation,
    MethodScores,
    ScoringOptions,
    cut_into_folds,
    evaluate,
)
from qdm_ext.evaluation.results import Comparison, JointComparison, Validation
from qdm_ext.evaluation.scores import RAW, ChangeLevels, UserScores, change_bias, change_scores
from qdm_ext.methods.registry import Runner, variable_of
from qdm_ext.pipeline import record
from qdm_ext.pipeline.reading import common_variables
from qdm_ext.rules.impossible import without_impossible

_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)


@notices.once_per_call()
def validate(
    ref: xr.DataArray, scen: xr.DataArray, *, scores: UserScores | None = None, resamples: int = 99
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
    observed = Series.of(ref, "ref")
    modelled = Series.of(scen, "scen")
    variable = observed.variable.fill_from(modelled.variable)
    observed = without_impossible(observed, variable)
    modelled = without_impossible(modelled, variable)

    scoring = ScoringOptions.read(observed, scores, resamples)
    fold_scores, curves = dask.compute(*scoring.score([observed], [modelled], trained=False))
    only_fold = fold_scores.isel(fold=0)
    validation = Validation(only_fold.data_vars, only_fold.coords)
    validation._curves = curves.expand_dims(method=["scen"])
    return validation


def compare(
    ref: xr.DataArray | xr.Dataset,
    hist: xr.DataArray | xr.Dataset,
    sim: xr.DataArray | xr.Dataset | None = None,
    methods: Any = None,
    *,
    folds: int = 2,
    scores: UserScores | None = None,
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
    given = {"ref": ref, "hist": hist, "sim": sim}
    inputs = {role: item for role, item in given.items() if item is not None}
    datasets = {role: item for role, item in inputs.items() if isinstance(item, xr.Dataset)}
    are_datasets = len(datasets) == len(inputs)
    by_variable: Mapping[Any, Mapping[str, Any]] = {"": inputs}
    if are_datasets:
        by_variable = _split_by_variable(datasets)

    arrays = {name: list(by_role.values()) for name, by_role in by_variable.items()}
    periods = SortedOptions.of({"train_period": kwargs.pop("train_period", None)}, arrays)
    common = SortedOptions.of(kwargs, arrays)
    common.settle_variable({name: variable_of(arrays[name]) for name in arrays})

    variables = {}
    for name, by_role in by_variable.items():
        route, _ = Route.taken_from(periods.for_variable(name))
        variables[name] = ComparedVariable.read(
            route.for_training(by_role["ref"], "ref"),
            route.for_training(by_role["hist"], "hist"),
            by_role.get("sim"),
            variable_option=common.named[name].get("variable", "auto"),
            scores=scores,
            resamples=resamples,
        )

    with ExitStack() as stack:
        if are_datasets:
            stack.enter_context(record.coming_from({role: ds.attrs for role, ds in datasets.items()}))
        plans = _plans(methods, common, variables)
        held_out_folds = cut_into_folds(variables.values(), folds)
        evaluations, failures = _evaluate_all(plans, variables, held_out_folds)
        labels = _ComparisonLabels(methods=[RAW, *plans], folds=[fold.label for fold in held_out_folds])
        return _comparison(variables, evaluations, failures, labels)


def _split_by_variable(datasets: Mapping[str, xr.Dataset]) -> dict[Any, dict[str, xr.DataArray]]:
    """Give the arrays of each variable that the Datasets share, by role."""
    datasets = {role: unfolded(ds) for role, ds in datasets.items()}
    by_variable = {}
    for name in common_variables(datasets, None):
        by_variable[name] = {role: ds[name] for role, ds in datasets.items()}
    return by_variable


# The methods and their options.


class _MethodEntry(NamedTuple):
    """What the user has put under one label."""

    method: Any
    """A name or a class, or one of those for each variable."""
    options: Mapping[str, Any]

    def runner_for(self, name: Any) -> Runner:
        if not isinstance(self.method, Mapping):
            return Runner.of(self.method)
        if name not in self.method:
            raise ValueError(f"methods has a method for each variable, and none for {name!r}. Add one.")
        return Runner.of(self.method[name])


def _default_methods(variables: ComparedVariables) -> list[str]:
    """List the methods that suit all the variables and need no option."""
    is_precipitation = [variable.ref.variable.is_precipitation for variable in variables.values()]
    methods = ["QuantileDeltaChange", "ECDFm", "CDFt", "QuantileMatching"]
    if all(is_precipitation):
        methods.append("PTF")
    elif not any(is_precipitation):
        methods.append("NormalQuantileMapping")
    methods += ["ISIMIP3", "DeltaChange"]
    if all(variable.ref.variable.name in ("temperature", "precipitation") for variable in variables.values()):
        methods.append("ScaledDistributionMapping")
    methods += ["EmpiricalQuantileMapping", "DetrendedQuantileMapping", "QuantileDeltaMapping"]
    return methods


def _entries(methods: Any) -> dict[str, _MethodEntry]:
    """Check the option `methods`, and give each label its method and options."""
    if isinstance(methods, str | type):
        methods = [methods]
    if isinstance(methods, Mapping):
        labelled = [(str(label), entry) for label, entry in methods.items()]
    elif isinstance(methods, Sequence):
        labelled = [(Runner.of(method).name, (method, {})) for method in methods]
    else:
        raise ValueError(
            f"methods must be a list of names or classes, or {{label: (method, options)}}, not {methods!r}."
        )

    entries = {}
    for label, entry in labelled:
        if not isinstance(entry, tuple | list):
            entry = (entry, {})
        if label in entries or label == RAW or len(entry) != 2 or not isinstance(entry[1], Mapping):
            raise ValueError(
                f"methods needs {{label: (method, options)}}, with distinct labels other than 'raw': {label!r}."
            )
        entries[label] = _MethodEntry(*entry)
    return entries


def _plans(methods: Any, common: SortedOptions, variables: ComparedVariables) -> dict[str, Plans]:
    """Give each label the method and the options of each variable."""
    if methods is None:
        methods = _default_methods(variables)
    plans: dict[str, Plans] = {}
    valid_options: list[str] = []
    unused: set[str] = set()
    used: set[str] = set()
    for label, entry in _entries(methods).items():
        runners = {name: entry.runner_for(name) for name in variables}
        for runner in runners.values():
            valid_options += [option for option in (*runner.options, *STEP_OPTIONS) if takes(runner, option)]

        recipients, shared = _recipients(runners, entry.options, common, variables)
        left_over = hand_out(shared, recipients)
        unused.update(left_over)
        used.update(shared.keys() - left_over)
        plans[label] = {
            name: (recipient.runner, variables[name].options_from_sim | recipient.options)
            for name, recipient in recipients.items()
        }

    for name in variables:
        options.check_option_names(common.for_variable(name), dict.fromkeys(valid_options), "these methods")
    for option in sorted(unused - used):
        warn_of_unused(option, next(iter(variables)))
    return plans


def _any_takes(runners: Iterable[Runner], option: str) -> bool:
    return any(takes(runner, option) for runner in runners)


def _recipients(
    runners: Mapping[Any, Runner],
    entry_options: Mapping[str, Any],
    common: SortedOptions,
    variables: ComparedVariables,
) -> tuple[dict[Any, Recipient], dict[str, Any]]:
    """Give the variables of one label the options that name them, and also the options that they are to share."""
    of_label = SortedOptions.of(entry_options, {name: variable.arrays for name, variable in variables.items()})
    of_label.settle_variable({name: variable.ref.variable for name, variable in variables.items()})
    # A label's options for all of its variables override those given to `compare`.
    overridden = set(of_label.shared)
    if "group" in overridden:
        overridden.update(GROUP_OPTIONS)

    def inherited(given: Mapping[str, Any], heirs: Sequence[Runner]) -> dict[str, Any]:
        return {key: value for key, value in given.items() if key not in overridden and _any_takes(heirs, key)}

    shared = inherited(common.shared, list(runners.values())) | of_label.shared
    recipients = {}
    for name, runner in runners.items():
        named = inherited(common.named[name], [runner])
        for option, value in shared.items():
            # A lone variable gets every option, and an option that no method knows is left to the method's error.
            if len(runners) == 1 or not _any_takes(runners.values(), option):
                named.setdefault(option, value)
        named |= of_label.named[name]
        variable = replace(variables[name].ref.variable, step=DAY).with_override(named.get("variable", "auto"))
        recipients[name] = Recipient(runner, variable, named)
    return recipients, shared


# Running the methods, and gathering their scores.


def _evaluate_all(
    plans: Mapping[str, Plans], variables: ComparedVariables, folds: Sequence[HeldOutFold]
) -> tuple[dict[str, MethodEvaluation], dict[str, str]]:
    """Evaluate the unadjusted model and every method. Also give the cause of each failure.

    A warning that several methods give is given once, with their labels.
    """
    evaluations = {}
    failures = {}
    digest = notices.Digest()
    for label, plan in {RAW: None, **plans}.items():
        with warnings.catch_warnings(record=True) as caught, xsdba.set_options(extra_output=False):
            warnings.simplefilter("always", UserWarning)
            try:
                evaluations[label] = evaluate(plan, variables, folds)
            except Exception as error:  # Whatever one method raises must not cost the others their results.
                if label == RAW:
                    raise
                failures[label] = f"{type(error).__name__}: {error}"
                digest.add(f"{label} failed, and has no scores. {failures[label]}", "")
        source = "" if label == RAW else label
        for warning in caught:
            if warning.category in (UserWarning, notices.AdjustmentWarning):
                digest.add(str(warning.message), source)
    digest.emit()
    return evaluations, failures


class _ComparisonLabels(NamedTuple):
    """The coordinates `method` and `fold`. The methods include those that failed."""

    methods: list[str]
    folds: list[str]

    def along_method(self, items: Mapping[str, _Labelled]) -> _Labelled:
        """Stack what each method gave, with NaN for those that failed."""
        method = xr.Variable("method", list(items))
        stacked = xr.concat(list(items.values()), method, coords="minimal", compat="override", join="outer")
        return stacked.reindex({"method": self.methods})


def _comparison(
    variables: ComparedVariables,
    evaluations: Mapping[str, MethodEvaluation],
    failures: dict[str, str],
    labels: _ComparisonLabels,
) -> Comparison:
    comparisons = {}
    for name, variable in variables.items():
        by_method = {label: evaluation.variables[name] for label, evaluation in evaluations.items()}
        is_ratio = variable.ref.variable.is_precipitation
        comparisons[name] = _comparison_of_variable(by_method, failures, labels, change_is_ratio=is_ratio)
    if len(comparisons) == 1:
        return next(iter(comparisons.values()))

    errors = {}
    for label, evaluation in evaluations.items():
        assert evaluation.correlation_errors is not None
        errors[label] = evaluation.correlation_errors
    return JointComparison.of(comparisons, labels.along_method(errors).assign_coords(fold=labels.folds))


def _comparison_of_variable(
    by_method: Mapping[str, MethodScores], failures: dict[str, str], labels: _ComparisonLabels, change_is_ratio: bool
) -> Comparison:
    fold_scores = labels.along_method({label: result.fold_scores for label, result in by_method.items()})
    fold_scores = fold_scores.assign_coords(fold=labels.folds)
    scores = fold_scores.mean("fold", keep_attrs=True)
    curves = labels.along_method({label: result.curves for label, result in by_method.items()})

    levels = {label: result.levels for label, result in by_method.items() if result.levels is not None}
    if levels:
        adjusted = ChangeLevels(
            before=labels.along_method({label: level.before for label, level in levels.items()}),
            after=labels.along_method({label: level.after for label, level in levels.items()}),
        )
        bias = change_bias(adjusted, levels[RAW], relative=change_is_ratio)
        scores = scores.assign(change_scores(bias, curves.attrs["units"]).data_vars)
        for period, level in (("before", adjusted.before), ("after", adjusted.after)):
            curves[period] = level.where(np.isfinite(bias)).sel(statistic=["mean", "p99"]).reset_coords(drop=True)

    scens = {label: result.scen for label, result in by_method.items() if result.scen is not None}
    records = {label: result.record for label, result in by_method.items() if result.record and label != RAW}
    return Comparison(scores, fold_scores, scens, failures, _curves=curves, _records=records)
