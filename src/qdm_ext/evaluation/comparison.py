"""Compare methods out of sample, and validate a finished series."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import xarray as xr
import xsdba

from qdm_ext import notices, options
from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.evaluation import scores as sc
from qdm_ext.evaluation.own_scores import OwnScores, checked, own_scores
from qdm_ext.evaluation.resampling import LEVEL, p_values, sampled_cells
from qdm_ext.evaluation.results import Comparison, Validation
from qdm_ext.evaluation.statistics import Resampling, describe
from qdm_ext.framework.inputs import checks
from qdm_ext.framework.runner import Runner, variable_of
from qdm_ext.rules.impossible import without_impossible

RAW = "raw"
_Plan = tuple[Runner, dict[str, Any]]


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
    obs, series = (without_impossible(own, obs.variable.informed_by(series.variable)) for own in (obs, series))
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
            sc.scores_of(own).assign(own_scores(self.functions, *series, own))
            for own, series in zip(described, folds, strict=True)
        ]
        whole, joined = (
            xr.concat(parts, "fold", data_vars="all", coords="minimal", compat="override", join="exact")
            for parts in (described, scores)
        )
        curves = sc.curves_of(whole).mean("fold", keep_attrs=True)
        if "resampled" in whole:
            curves["p_value"] = p_values(whole["resampled"], trained).reset_coords(drop=True)
        return joined, curves


def _plans(methods: Any, shared: Mapping[str, Any], is_precipitation: bool) -> dict[str, _Plan]:
    if methods is None:
        own = ["PTF"] if is_precipitation else ["NormalQuantileMapping"]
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
    plans: dict[str, _Plan] = {}
    for label, entry in entries:
        if label in plans or label == RAW or len(entry) != 2 or not isinstance(entry[1], Mapping):
            raise ValueError(
                f"methods needs {{label: (method, options)}}, with distinct labels other than 'raw': {label!r}."
            )
        runner = Runner.of(entry[0])
        valid = set(runner.options) - ({"window", "add_dims"} if "group" in entry[1] else set())
        plans[label] = runner, {name: value for name, value in shared.items() if name in valid} | dict(entry[1])
    known = [name for runner, _ in plans.values() for name in runner.options]
    options.only_known(shared, [*dict.fromkeys(known)], "these methods")
    return plans


def _folds(ref: Series, hist: Series, folds: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """Give the training and held-out years of each fold."""
    years = np.intersect1d(ref.axis.year, hist.axis.year)
    if years.size < options.whole_number("folds", folds, 2):
        raise ValueError(
            f"`ref` and `hist` share {years.size} years, too few for folds={folds}, which needs a year for each. "
            "Give them a longer common period, or lower folds."
        )
    return [(np.setdiff1d(years, held), held) for held in np.array_split(years, folds)]


def _held_out(
    plan: _Plan | None, ref: Series, hist: Series, fold: tuple[np.ndarray, np.ndarray]
) -> tuple[Series, Series]:
    """Give the observations of the held-out years, and the series to score against them."""
    training, held = fold
    scen = hist.years(held)
    if plan:
        # The folds are our own choice of periods. Their slips, such as a future before its past, are no news.
        with notices.muted(checks.DATES):
            scen = plan[0].run(ref.years(training), hist.years(training), scen, plan[1])
    return replace(Series.of(ref.years(held), "ref"), variable=ref.variable), Series.of(scen, "scen")


def _projected(plan: _Plan | None, ref: Series, hist: Series, sim: Series) -> tuple[xr.DataArray, list[xr.DataArray]]:
    """Give the adjusted `sim`, and its levels before and after the change."""
    if plan is None:
        converted = sim.converted(ref.variable.informed_by(sim.variable), "ref")
        past, scen = hist.da, onto_obs(pair(ref.da, converted, ("ref", "sim"), {ref.time_dim, sim.time_dim}, "neither"))
    else:
        runner, (for_train, for_adjust) = plan[0], plan[0].split(plan[1])
        inputs = {"ref": ref.da, "hist": hist.da, "sim": sim.da}
        trained = runner.train(inputs, for_train)
        scen = runner.apply(trained, inputs, for_adjust)
        # The adjusted past: a method that learned from `sim` has only the observations themselves.
        past = ref.da if runner.roles.trains == "sim" else runner.apply(trained, {"sim": hist.da}, for_adjust)
    return scen, [sc.levels_of(describe(ref, Series.of(da, "scen"))) for da in (past, scen)]


def _evaluate(
    plan: _Plan | None, ref: Series, hist: Series, sim: Series | None, folds: list[Any], scoring: _Scoring
) -> tuple[Any, ...]:
    scores, curves = scoring.of([_held_out(plan, ref, hist, fold) for fold in folds], trained=plan is not None)
    scen, levels = _projected(plan, ref, hist, sim) if sim else (None, [])
    return scen, *dask.compute(scores, curves, levels)


def compare(
    ref: xr.DataArray,
    hist: xr.DataArray,
    sim: xr.DataArray | None = None,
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
    ref, hist : xarray.DataArray
        The observations, and the model over the reference period.
    sim : xarray.DataArray, optional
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
        How often whole years are dealt out anew, to tell which scores exceed natural variability. 0 leaves that out.
    **kwargs
        Options such as `group`. Each goes to the methods that take it.

    Returns
    -------
    Comparison
        The scores are computed, through dask if an input is lazy; `scen` then stays lazy.
        A method that fails is reported with its cause, and the others finish.
    """
    obs, past, future = Series.of(ref, "ref"), Series.of(hist, "hist"), None if sim is None else Series.of(sim, "sim")
    for model in filter(None, (past, future)):
        model.check_step(obs.axis.step, "ref")
        model.variable.conversion(obs.variable, model.role, "ref")
    variable = replace(variable_of([ref, hist, sim]), step=obs.axis.step).told(kwargs.get("variable", "auto"))
    if variable.name != variable_of([ref, hist]).name:  # The folds do not see `sim`.
        kwargs["variable"] = variable.name
    obs, past, future = (
        without_impossible(obs, variable),
        without_impossible(past, variable),
        future and without_impossible(future, variable),
    )
    obs, rains = replace(obs, variable=variable), variable.is_precipitation
    plans, blocks = _plans(methods, kwargs, rains), _folds(obs, past, folds)

    scoring = _Scoring.read(obs, scores, resamples)
    found, failures, digest = {}, {}, notices.Digest()
    for label, plan in {RAW: None, **plans}.items():
        with warnings.catch_warnings(record=True) as caught, xsdba.set_options(extra_output=False):
            warnings.simplefilter("always", UserWarning)
            try:
                found[label] = _evaluate(plan, obs, past, future, blocks, scoring)
            except Exception as error:  # Whatever one method raises must not cost the others their results.
                if plan is None:
                    raise
                failures[label] = f"{type(error).__name__}: {error}"
                digest.add(f"{label} failed, and has no scores. {failures[label]}", "")
        for item in caught:
            if item.category in (UserWarning, notices.AdjustmentWarning):
                digest.add(str(item.message), label if plan else "")
    digest.emit()
    return _gathered(found, failures, [RAW, *plans], [f"{held[0]}-{held[-1]}" for _, held in blocks], rains)


def _gathered(
    found: dict[str, Any], failures: dict[str, str], labels: list[str], folds: list[str], rains: bool
) -> Comparison:
    def stacked(items: list[Any]) -> Any:
        joined = xr.concat(items, xr.Variable("method", list(found)), coords="minimal", compat="override", join="outer")
        return joined.reindex({"method": labels})

    scens, by_fold, curves, levels = zip(*found.values(), strict=True)
    fold_scores, all_curves = stacked(list(by_fold)).assign_coords(fold=folds), stacked(list(curves))
    scores = fold_scores.mean("fold", keep_attrs=True)
    if levels[0]:
        before, after = (stacked([pair_of_levels[k] for pair_of_levels in levels]) for k in (0, 1))
        shift = sc.change_bias(before, after, tuple(levels[0]), rains)
        scores = scores.assign(sc.change_scores(shift, all_curves.attrs["units"]).data_vars)
        before, after = (level.where(np.isfinite(shift)).mean(sc.cell_dims(level)) for level in (before, after))
        all_curves["change"] = (100 * (after / before - 1) if rains else after - before).reset_coords(drop=True)
    scen = {label: da for label, da in zip(found, scens, strict=True) if da is not None}
    return Comparison(scores, fold_scores, scen, failures, _curves=all_curves)
