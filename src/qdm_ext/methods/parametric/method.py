"""Quantile mapping between fitted or known distributions, and its special case of normal distributions."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple, Self, TypedDict, Unpack, get_args

import numpy as np
import xarray as xr
from scipy import stats

from qdm_ext import notices, options
from qdm_ext.cf.units import repaired
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.context import MethodContext, Table, resolve_kind
from qdm_ext.kernels.dry import ratio
from qdm_ext.kernels.frequency import use_fallback
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import MIN_VALUES, Status, Tables
from qdm_ext.methods.base import Method
from qdm_ext.methods.factors.kernels import difference
from qdm_ext.methods.parametric import kernels
from qdm_ext.methods.parametric.kernels import Fitted, parameter_names, transfer
from qdm_ext.methods.wet_days import applied_to_wet_days, trained_on_wet_days
from qdm_ext.pipeline.declaration import FREQUENCY_ADJUSTMENT, Declaration, Reference
from qdm_ext.pipeline.options import REQUIRED, Option, RankingOptions, TrainOptions
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.plotting.trained import Curves, transfer_curves
from qdm_ext.rules.ratio_limits import RatioCap


def equation(ref: Array, hist: Array, sim: Array, dist: stats.rv_continuous, **fixed: float) -> Array:
    """Give the stationary mapping of 1-D samples, Q_ref(F_hist(sim)). `fixed` holds parameters, as ``floc=0`` does.

    `kernels.fit` and `kernels.transfer` run in its place.
    """
    ref_dist = dist(*dist.fit(ref, **fixed))
    hist_dist = dist(*dist.fit(hist, **fixed))
    return np.asarray(ref_dist.ppf(hist_dist.cdf(sim)))


def normal_equation(ref: Array, hist: Array, sim: Array) -> Array:
    """Give what `equation` comes to for normal distributions. The same two kernels run in its place."""
    return np.asarray(ref.mean() + (sim - hist.mean()) * ref.std() / hist.std())


# The mappings that fit `sim` too, as they run. `x` (rows, n) holds its values, and transfer(x, a, b) is Q_b(F_a(x)).


class MappedValues(NamedTuple):
    """The result of a mapping, with the two terms that the cap on ratios looks at. All are (rows, n)."""

    scen: Array
    observed: Array
    """The observed quantile at the probability that x has in `sim`."""
    past: Array
    """The model's value in the reference period, from which its change is taken."""


def cdft(x: Array, ref: Fitted, hist: Fitted, sim: Fitted) -> MappedValues:
    """Take the observed quantile for a value of the model, and carry it from `hist` to `sim`."""
    observed = transfer(x, sim, ref)
    scen = transfer(observed, hist, sim)
    return MappedValues(scen, observed, past=observed)


def equidistant(x: Array, ref: Fitted, hist: Fitted, sim: Fitted) -> MappedValues:
    """Add the model's change to the observed quantile (Li et al. 2010)."""
    observed = transfer(x, sim, ref)
    past = transfer(x, sim, hist)
    scen = observed + (x - past)
    return MappedValues(scen, observed, past)


def equiratio(x: Array, ref: Fitted, hist: Fitted, sim: Fitted) -> MappedValues:
    """Multiply the observed quantile by the model's change. Where that is a ratio to zero, x stays."""
    observed = transfer(x, sim, ref)
    past = transfer(x, sim, hist)
    scen = np.where(past == 0, x, observed * ratio(x, past))
    return MappedValues(scen, observed, past)


_NON_STATIONARY = {"cdft": cdft, "equidistant": equidistant, "equiratio": equiratio}
MappingName = Literal["stationary", "cdft", "equidistant", "equiratio"]


class _DistOption(TypedDict):
    dist: Annotated[
        str | stats.rv_continuous,
        Option(
            REQUIRED,
            'A continuous distribution of scipy.stats, or its name. "norm", "gamma", "lognorm", "expon" and '
            '"weibull_min" are fitted for all cells at once, the last four with location 0. Any other goes through '
            "scipy, one cell at a time.",
        ),
    ]


class _DistributionMappingOptions(TypedDict, total=False):
    mapping: Annotated[MappingName, Option("stationary", "All but the first fit `sim` too.")]
    sim_dist: Annotated[
        Any,
        Option(
            None, "A frozen scipy distribution that replaces the fit to `sim`. It is in the units of the observations."
        ),
    ]


class ParametricTrainOptions(_DistOption, TrainOptions):
    """What `ParametricQuantileMapping.train` takes."""


class ParametricAdjustOptions(_DistributionMappingOptions, RankingOptions):
    """What `ParametricQuantileMapping.adjust` takes."""


class ParametricQuantileMapping(Method):
    r"""Quantile mapping between distributions fitted by maximum likelihood.

    With :math:`T_{a \to b} = Q_b \circ F_a` and x the value of `sim`, the mappings are:

    ============= ==========================================================
    stationary    :math:`T_{hist \to ref}(x)`
    cdft          :math:`T_{hist \to sim}(T_{sim \to ref}(x))`
    equidistant   :math:`x + T_{sim \to ref}(x) - T_{sim \to hist}(x)`
    equiratio     :math:`x \, T_{sim \to ref}(x) / T_{sim \to hist}(x)`
    ============= ==========================================================

    It assumes that the distribution suits every cell and group. With dry days, the model is censored to the observed
    wet fraction first, and the distributions are those of wet days.
    """

    declaration = Declaration(
        references=(Reference("Li, Sheffield and Wood", 2010, "J. Geophys. Res. 115, D10101"),),
        dry_days=FREQUENCY_ADJUSTMENT,
        keeps_change=False,
    )

    _required = (*Method._required, "dist", "hist_dist")
    _hidden_parameters = [*Method._hidden_parameters, "hist_dist", "lift"]

    @classmethod
    def train(  # type: ignore[override]
        cls, ref: xr.DataArray, hist: xr.DataArray, **options: Unpack[ParametricTrainOptions]
    ) -> Self:
        """Fit the distribution to both series."""
        return cls._train_on(ref, hist, **options)

    def adjust(self, sim: xr.DataArray, **options: Unpack[ParametricAdjustOptions]) -> xr.DataArray:
        """Map the model from one distribution to the other."""
        return self._adjusted(sim, **options)

    @classmethod
    def from_distributions(cls, ref: Any, hist: Any, *, units: str) -> Self:
        """Make the mapping between two known distributions, for every cell and time.

        Parameters
        ----------
        ref, hist : frozen scipy distributions
            Those of the observations and of the model, such as ``scipy.stats.norm(10, 1)``.
        units : str
            The units of both. `sim` is converted to them.

        Returns
        -------
        A trained object, with no handling of dry days.
        """
        if not isinstance(units, str):
            raise ValueError(f"units must be a string such as 'K', not {units!r}.")
        ref_dist = _from_frozen(ref, "ref")
        hist_dist = _from_frozen(hist, "hist")

        context = MethodContext(Variable(repaired(units)), kind="+", dry=None)
        tables = _describe_tables(context, ref_dist.name, hist_dist.name)
        values = _as_tables(ref_dist, "ref") | _as_tables(hist_dist, "hist")
        values["fallback"] = np.array([np.nan])
        return cls._from_tables(context, tables, values, {"dist": ref_dist.name, "hist_dist": hist_dist.name})

    @classmethod
    def _plan_training(cls, context: MethodContext, /, *, dist: str | stats.rv_continuous) -> Training:
        name = _distribution_name(dist, "dist")
        _warn_if_unsuited(cls.declaration.name, name, context.variable)

        # The model's wet days start where the observed ones do, or equal series would get different fits.
        lift = context.dry.edge if context.dry else 0.0
        parameters: dict[str, Any] = {"dist": name, "hist_dist": name}
        if lift:
            parameters["lift"] = lift

        plan = Training(
            fit=partial(_fit_both, name=name, multiply=context.starts_at_zero),
            tables=_describe_tables(context, name, name),
            parameters=parameters,
            of_moments=name == "norm",
        )
        return trained_on_wet_days(plan, context, lift)

    def _plan_adjusting(self, context: MethodContext, /, *, mapping: str, sim_dist: Any) -> Adjusting:
        options.one_of("mapping", mapping, get_args(MappingName))
        if mapping == "equiratio":
            resolve_kind("*", context.variable, "ref", asked="mapping='equiratio'")
        if mapping == "stationary" and sim_dist is not None:
            raise ValueError(f"sim_dist is not used by mapping='stationary'. Choose {options.listed(_NON_STATIONARY)}.")

        if mapping == "equiratio":
            takes_ratios = True
        elif mapping == "equidistant":
            takes_ratios = False
        else:
            takes_ratios = context.multiply or self.dist in kernels.FROM_ZERO

        apply = _DistributionMapper(
            ref_name=self.dist,
            hist_name=self.hist_dist,
            mapping=mapping,
            sim_dist=_from_frozen(sim_dist, "sim_dist") if sim_dist is not None else None,
            context=context,
        )
        plan = Adjusting(
            apply,
            tables=tuple(_describe_tables(context, self.dist, self.hist_dist)),
            pointwise=mapping == "stationary" or sim_dist is not None,
            takes_ratios=takes_ratios,
        )
        return applied_to_wet_days(plan, context, self.get("lift", 0.0))

    def _restore(self) -> None:
        _distribution_name(self.dist, "dist")
        _distribution_name(self.hist_dist, "dist")

    def _curves(self, ds: xr.Dataset) -> Curves:
        tables = {str(name): table.values for name, table in ds.data_vars.items()}
        p = np.linspace(0.001, 0.999, 200)[:, None]
        ref_q = _read_distribution(tables, "ref", self.dist).call("ppf", p)
        hist_q = _read_distribution(tables, "hist", self.hist_dist).call("ppf", p)
        uncensored_hist_q = hist_q + tables.get("wet_threshold", 0.0) - self.get("lift", 0.0)
        return transfer_curves(uncensored_hist_q.T, ref_q.T, self.train_units)


class NormalQuantileMapping(ParametricQuantileMapping):
    r"""Quantile mapping between normal distributions: correct the mean and the standard deviation.

    .. math::

        \mathrm{scen} = \mu_{ref} + (\mathrm{sim} - \mu_{hist}) \, \sigma_{ref} / \sigma_{hist}

    It suits temperature and pressure, and warns when given precipitation. It has the mappings of
    `ParametricQuantileMapping`.
    """

    declaration = Declaration(
        title="quantile mapping between normal distributions",
        dry_days=FREQUENCY_ADJUSTMENT,
        keeps_change=False,
    )

    _hidden_parameters = [*ParametricQuantileMapping._hidden_parameters, "dist"]

    @classmethod
    def train(  # type: ignore[override]
        cls, ref: xr.DataArray, hist: xr.DataArray, **options: Unpack[TrainOptions]
    ) -> Self:
        """Learn the mean and the standard deviation of both series."""
        return cls._train_on(ref, hist, **options)

    @classmethod
    def from_distributions(cls, ref: Any, hist: Any, *, units: str) -> Self:
        """Make the mapping between two known normal distributions.

        Parameters
        ----------
        ref, hist : frozen scipy.stats.norm
            Those of the observations and of the model.
        units : str
            The units of both.

        Returns
        -------
        A trained object.
        """
        trained = super().from_distributions(ref, hist, units=units)
        if trained.dist != "norm" or trained.hist_dist != "norm":
            raise ValueError("NormalQuantileMapping takes normal distributions. Use ParametricQuantileMapping.")
        return trained

    @classmethod
    def _plan_training(cls, context: MethodContext, /) -> Training:  # type: ignore[override]
        return super()._plan_training(context, dist="norm")


# Checks on the distributions that a user gives.


def _distribution_name(dist: Any, option: str) -> str:
    """Give scipy's name for a distribution, or check a name."""
    name = str(getattr(dist, "name", ""))
    if name in kernels.DISTRIBUTION_NAMES and type(getattr(stats, name)) is type(dist):
        return name
    if hasattr(dist, "dist"):
        raise ValueError(f"{option} is a frozen distribution. Pass its name to fit it, or use from_distributions.")
    return options.one_of(option, dist, kernels.DISTRIBUTION_NAMES)


def _from_frozen(frozen: Any, option: str) -> Fitted:
    """Check a frozen distribution of scipy, and give it as one row."""
    if not isinstance(getattr(frozen, "dist", None), stats.rv_continuous):
        raise ValueError(f"{option} must be a frozen continuous distribution, such as scipy.stats.norm(10, 1).")
    name = _distribution_name(frozen.dist, option)

    parameters = {"loc": 0.0, "scale": 1.0}
    parameters.update(zip(parameter_names(name), frozen.args, strict=False))
    parameters.update(frozen.kwds)
    has_arrays = any(np.ndim(value) for value in parameters.values())
    if has_arrays or not np.isfinite(frozen.median()):
        raise ValueError(f"{option} needs one valid number for each parameter of {name}, not {parameters}.")
    return Fitted(name, {key: np.array([float(parameters[key])]) for key in parameter_names(name)})


def _warn_if_unsuited(method: str, dist: str, variable: Variable) -> None:
    if dist == "norm" and variable.is_precipitation:
        notices.warn(
            f"{method} does not suit precipitation with a normal distribution, from which it is far. "
            "Use ParametricQuantileMapping with dist='gamma', or an empirical method."
        )

    may_be_negative = variable.has_offset or variable.name == "signed"
    is_exponential_temperature = dist == "expon" and variable.name == "temperature"
    if dist in kernels.FROM_ZERO and (may_be_negative or is_exponential_temperature):
        notices.warn(
            f"dist={dist!r} starts at zero, which does not suit {variable} in {variable.units!r}. Use dist='norm'."
        )


# The trained tables: one for each parameter of each series, such as `ref_scale`.


def _describe_tables(context: MethodContext, ref_name: str, hist_name: str) -> dict[str, Table]:
    tables = {}
    for role, name in (("ref", ref_name), ("hist", hist_name)):
        for parameter in parameter_names(name):
            units = context.variable.units if parameter in ("loc", "scale") else "1"
            tables[f"{role}_{parameter}"] = Table(f"Parameter {parameter} of {name} for {role}", units)
    tables["fallback"] = Table("Correction of the mean, used where a constant series had no fit")
    return tables


def _as_tables(distribution: Fitted, role: str) -> dict[str, Array]:
    return {f"{role}_{parameter}": values for parameter, values in distribution.parameters.items()}


def _read_distribution(tables: Tables | Mapping[str, Array], role: str, name: str) -> Fitted:
    return Fitted(name, {parameter: tables[f"{role}_{parameter}"] for parameter in parameter_names(name)})


def _status(has_failed: Array, is_poor: Array) -> Array:
    return np.select([has_failed, is_poor], [Status.FIT_FAILED, Status.POOR_FIT], Status.TRAINED)


def _fit_both(ref: Sample, hist: Sample, name: str, multiply: bool) -> dict[str, Array]:
    """Fit both series. Where one is constant, the `fallback` corrects the mean alone."""
    ref_fit = kernels.fit(name, ref)
    hist_fit = kernels.fit(name, hist)
    tables = _as_tables(ref_fit.distribution, "ref") | _as_tables(hist_fit.distribution, "hist")

    is_constant = ref_fit.is_constant | hist_fit.is_constant
    if is_constant.any():
        tables["fallback"] = np.where(is_constant, difference(ref.mean, hist.mean, multiply), np.nan)
    else:
        tables["fallback"] = np.full(is_constant.size, np.nan)

    is_poor = kernels.is_poor(ref_fit.distribution, ref) | kernels.is_poor(hist_fit.distribution, hist)
    tables["status"] = _status(ref_fit.has_failed | hist_fit.has_failed, is_poor & ~is_constant)
    return tables


# Adjusting: the mappings above, with their guards.

_MEAN_NODES = (np.arange(40) + 0.5) / 40  # The quantiles whose mean stands for that of a distribution.
_LARGEST_FLOAT32 = np.finfo(np.float32).max


class _SimDistribution(NamedTuple):
    """The distribution of `sim`, and the rows (rows,) in which it is in doubt."""

    distribution: Fitted
    has_failed: Array
    is_poor: Array
    needs_stationary: Array
    """There is nothing to fit, so the stationary mapping serves."""


@dataclass(frozen=True)
class _DistributionMapper:
    """Applies a mapping to samples of `sim`."""

    ref_name: str
    hist_name: str
    mapping: str
    sim_dist: Fitted | None
    context: MethodContext

    def __call__(self, sample: Sample, tables: Tables) -> dict[str, Array]:
        x = sample.values
        ref = _read_distribution(tables, "ref", self.ref_name)
        hist = _read_distribution(tables, "hist", self.hist_name)

        if self.mapping == "stationary":
            scen = transfer(x, hist, ref)
            status = np.full(len(x), Status.TRAINED)
        else:
            sim = self._fit_sim(sample)
            scen = self._non_stationary(sample, ref, hist, sim, tables)
            scen[sim.has_failed] = np.nan
            if sim.needs_stationary.any():
                scen[sim.needs_stationary] = transfer(x, hist, ref)[sim.needs_stationary]
            status = _status(sim.has_failed, sim.is_poor)

        if self.context.dry is None:  # With dry days, the frequency adjustment applies the fallback.
            use_fallback(scen, x, tables, self.context.multiply)
        if self.ref_name != "norm":  # A power law could overflow float32 far outside the training range.
            np.clip(scen, -_LARGEST_FLOAT32, _LARGEST_FLOAT32, out=scen)
        return {"scen": scen, "status": status}

    def _fit_sim(self, sample: Sample) -> _SimDistribution:
        rows = sample.count.size
        if self.sim_dist is not None:
            nowhere = np.zeros(rows, bool)
            distribution = self.sim_dist.repeated(rows)
            return _SimDistribution(distribution, has_failed=nowhere, is_poor=nowhere, needs_stationary=nowhere)

        fit = kernels.fit(self.hist_name, sample)
        has_few = sample.count < MIN_VALUES
        needs_stationary = fit.is_constant & ~has_few
        if self.context.dry is not None:  # Few wet days are weather, and no failure.
            needs_stationary |= has_few

        has_failed = (fit.has_failed | has_few) & ~needs_stationary & (sample.count > 0)
        is_poor = kernels.is_poor(fit.distribution, Sample(sample.pool, sample.count)) & ~needs_stationary
        return _SimDistribution(fit.distribution, has_failed, is_poor, needs_stationary)

    def _non_stationary(
        self, sample: Sample, ref: Fitted, hist: Fitted, sim: _SimDistribution, tables: Tables
    ) -> Array:
        """Map, cap the ratios, remove the drift of CDF-t where a trend is kept, and flag what the cap has changed."""
        x = sample.values.astype(np.float64)
        mapped = _NON_STATIONARY[self.mapping](x, ref, hist, sim.distribution)

        has_ratios = self.mapping == "equiratio" or (self.mapping == "cdft" and sample.trace is not None)
        cap = RatioCap.of(self.context, has_ratios)
        uncapped = mapped.scen
        if not cap:
            scen = uncapped
        elif sample.trace is None:
            scen = cap.on_product(uncapped, mapped.observed, x)
        else:
            scen = cap.on_change(uncapped, mapped.observed, mapped.past < sample.trace[:, None])

        if self.mapping == "cdft":
            trend = sample.origin.source.trend
            if trend:
                drift = _cdft_drift(ref, hist, sim.distribution, trend.multiply)
                remove = np.divide if trend.multiply else np.subtract
                uncapped = remove(uncapped, drift)
                scen = remove(scen, drift)

        if cap:
            is_replaced_later = sim.has_failed | sim.needs_stationary | np.isfinite(tables["fallback"])
            tables.mark(Flag.RATIO_CAP, np.where(is_replaced_later[:, None], scen, uncapped), scen)
        return scen


def _cdft_drift(ref: Fitted, hist: Fitted, sim: Fitted, multiply: bool) -> Array:
    """Give how far (rows, 1) the unshifted CDF-t moves the mean beyond the model's own change.

    It takes a change in spread times the bias for a change in the mean, and would do so anew in every window.
    """
    ref_q = ref.call("ppf", _MEAN_NODES[:, None]).T.copy()
    hist_q = hist.call("ppf", _MEAN_NODES[:, None]).T.copy()
    sim_q = sim.call("ppf", _MEAN_NODES[:, None]).T.copy()
    scen_q = transfer(ref_q, hist, sim)

    mapped_change = difference(scen_q.mean(axis=1), ref_q.mean(axis=1), multiply)
    model_change = difference(sim_q.mean(axis=1), hist_q.mean(axis=1), multiply)
    drift = difference(mapped_change, model_change, multiply)
    if multiply:
        drift = np.where(np.isfinite(drift) & (drift > 0), drift, 1.0)
    else:
        drift = np.where(np.isfinite(drift), drift, 0.0)
    return drift[:, None]
