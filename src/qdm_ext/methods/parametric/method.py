"""Quantile mapping between normal distributions.

Quantile mapping with fitted or known distributions.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self, Unpack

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
from qdm_ext.pipeline.declaration import (
    FREQUENCY_ADJUSTMENT,
    Declaration,
    Reference,
)
from qdm_ext.pipeline.options import RankingOptions, TrainOptions
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.plotting.trained import Curves, transfer_curves
from qdm_ext.rules.ratio_limits import RatioCap

MAPPINGS = ("stationary", "cdft", "equidistant", "equiratio")
_MEAN_NODES = (np.arange(40) + 0.5) / 40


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

    Parameters
    ----------
    dist : str or scipy.stats.rv_continuous
        For `train`. A continuous distribution of scipy.stats, or its name.
        "norm", "gamma", "lognorm", "expon" and "weibull_min" are fitted for all cells at once,
        the last four with location 0. Any other goes through scipy, one cell at a time.
    mapping : {"stationary", "cdft", "equidistant", "equiratio"}
        For `adjust`. All but the first fit `sim` too.
    sim_dist : frozen scipy distribution, optional
        For `adjust`. Replaces the fit to `sim`. It is in the units of the observations.
    """

    declaration = Declaration(
        references=(Reference("Li, Sheffield and Wood", 2010, "J. Geophys. Res. 115, D10101"),),
        dry_days=FREQUENCY_ADJUSTMENT,
        keeps_change=False,
    )

    _required = (*Method._required, "dist", "hist_dist")
    _repr_hide_params = [*Method._repr_hide_params, "hist_dist", "lift"]

    @classmethod
    def train(  # type: ignore[override]
        cls, ref: xr.DataArray, hist: xr.DataArray, *, dist: str | stats.rv_continuous, **shared: Unpack[TrainOptions]
    ) -> Self:
        """Fit the distribution to both series."""
        return cls._train_on(ref, hist, dist=dist, **shared)

    def adjust(
        self,
        sim: xr.DataArray,
        *,
        mapping: Literal["stationary", "cdft", "equidistant", "equiratio"] = "stationary",
        sim_dist: Any = None,
        **shared: Unpack[RankingOptions],
    ) -> xr.DataArray:
        """Map the model from one distribution to the other."""
        return self._adjusted(sim, mapping=mapping, sim_dist=sim_dist, **shared)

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
        fits = {"ref": _known(ref, "ref"), "hist": _known(hist, "hist")}
        values = {f"{role}_{name}": value for role, fit in fits.items() for name, value in fit.parameters.items()}
        context = MethodContext(Variable(repaired(units)), "+", None)
        tables = _tables(context, fits["ref"].name, fits["hist"].name)
        names = {"dist": fits["ref"].name, "hist_dist": fits["hist"].name}
        return cls._from_tables(context, tables, values | {"fallback": np.array([np.nan])}, names)

    @classmethod
    def _plan_training(cls, context: MethodContext, /, *, dist: Any) -> Training:
        name = _name(dist, "dist")
        _check_suits(cls.__name__, name, context.variable)
        fit = partial(_fit, name=name, multiply=context.multiply or context.dry is not None)
        # The model's wet days start where the observed ones do, or equal series would get different fits.
        lift = context.dry.edge if context.dry else 0.0
        parameters: dict[str, Any] = {"dist": name, "hist_dist": name} | ({"lift": lift} if lift else {})
        plan = Training(fit, _tables(context, name, name), parameters=parameters, of_moments=name == "norm")
        return trained_on_wet_days(plan, context, lift)

    def _plan_adjusting(self, context: MethodContext, /, *, mapping: str, sim_dist: Any) -> Adjusting:
        if options.one_of("mapping", mapping, MAPPINGS) == "equiratio":
            resolve_kind("*", context.variable, "ref", asked="mapping='equiratio'")
        if sim_dist is not None and mapping == "stationary":
            raise ValueError(f"sim_dist is not used by mapping='stationary'. Choose {options.listed(MAPPINGS[1:])}.")
        apply = _Mapping(self.dist, self.hist_dist, mapping, sim_dist and _known(sim_dist, "sim_dist"), context)
        tables = tuple(_tables(context, self.dist, self.hist_dist))
        pointwise = mapping == "stationary" or sim_dist is not None
        ratios = mapping == "equiratio" or (
            mapping != "equidistant" and (context.multiply or self.dist in kernels.FROM_ZERO)
        )
        plan = Adjusting(apply, tables, pointwise=pointwise, takes_ratios=ratios)
        return applied_to_wet_days(plan, context, self.get("lift", 0.0))

    def _restore(self) -> None:
        _name(self.dist, "dist"), _name(self.hist_dist, "dist")

    def _curves(self, ds: xr.Dataset) -> Curves:
        p = np.linspace(0.001, 0.999, 200)[:, None]
        tables = {str(name): table.values for name, table in ds.data_vars.items()}
        x = (
            _stored(tables, "hist", self.hist_dist).call("ppf", p)
            + tables.get("wet_threshold", 0.0)
            - self.get("lift", 0.0)
        )
        return transfer_curves(x.T, _stored(tables, "ref", self.dist).call("ppf", p).T, self.train_units)


def _check_suits(method: str, name: str, variable: Variable) -> None:
    if name == "norm" and variable.is_precipitation:
        notices.warn(
            f"{method} does not suit precipitation with a normal distribution, from which it is far. "
            "Use ParametricQuantileMapping with dist='gamma', or an empirical method."
        )
    elif name in kernels.FROM_ZERO and (
        variable.has_offset or variable.name == "signed" or (name == "expon" and variable.name == "temperature")
    ):
        notices.warn(
            f"dist={name!r} starts at zero, which does not suit {variable} in {variable.units!r}. Use dist='norm'."
        )


def _name(dist: Any, option: str) -> str:
    name = str(getattr(dist, "name", ""))
    if name in kernels.NAMES and type(getattr(stats, name)) is type(dist):
        return name
    if hasattr(dist, "dist"):
        raise ValueError(f"{option} is a frozen distribution. Pass its name to fit it, or use from_distributions.")
    return options.one_of(option, dist, kernels.NAMES)


def _known(frozen: Any, option: str) -> Fitted:
    if not isinstance(getattr(frozen, "dist", None), stats.rv_continuous):
        raise ValueError(f"{option} must be a frozen continuous distribution, such as scipy.stats.norm(10, 1).")
    name = _name(frozen.dist, option)
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(parameter_names(name), frozen.args, strict=False)) | frozen.kwds
    if any(np.ndim(value) for value in given.values()) or not np.isfinite(frozen.median()):
        raise ValueError(f"{option} needs one valid number for each parameter of {name}, not {given}.")
    return Fitted(name, {key: np.array([float(given[key])]) for key in parameter_names(name)})


def _tables(context: MethodContext, ref: str, hist: str) -> dict[str, Table]:
    tables = {
        f"{role}_{key}": Table(
            f"Parameter {key} of {name} for {role}", context.variable.units if key in ("loc", "scale") else "1"
        )
        for role, name in (("ref", ref), ("hist", hist))
        for key in parameter_names(name)
    }
    return tables | {"fallback": Table("Correction of the mean, used where a constant series had no fit")}


def _stored(tables: Any, role: str, name: str) -> Fitted:
    return Fitted(name, {key: tables[f"{role}_{key}"] for key in parameter_names(name)})


def _status(failed: Array, poor: Array) -> Array:
    return np.select([failed, poor], [Status.FIT_FAILED, Status.POOR_FIT], Status.TRAINED)


def _fit(ref: Sample, hist: Sample, name: str, multiply: bool) -> dict[str, Array]:
    tables: dict[str, Array] = {}
    constant, failed, poor = np.zeros((3, ref.count.size), bool)
    for role, sample in (("ref", ref), ("hist", hist)):
        fit, is_constant, has_failed = kernels.fit(name, sample)
        tables |= {f"{role}_{key}": value for key, value in fit.parameters.items()}
        constant, failed, poor = constant | is_constant, failed | has_failed, poor | kernels.is_poor(fit, sample)
    fallback = np.where(constant, difference(ref.mean, hist.mean, multiply) if constant.any() else 0.0, np.nan)
    return tables | {"fallback": fallback, "status": _status(failed, poor & ~constant)}


@dataclass(frozen=True)
class _Mapping:
    ref_name: str
    hist_name: str
    mapping: str
    sim_dist: Fitted | None
    context: MethodContext

    def __call__(self, sample: Sample, tables: Tables) -> dict[str, Array]:
        x, ref, hist = sample.values, _stored(tables, "ref", self.ref_name), _stored(tables, "hist", self.hist_name)
        failed = poor = stationary = np.zeros(len(x), bool)
        if self.mapping == "stationary":
            scen = transfer(x, hist, ref)
        else:
            if self.sim_dist:
                sim = Fitted(self.sim_dist.name, {k: v.repeat(len(x)) for k, v in self.sim_dist.parameters.items()})
            else:
                sim, constant, failed = kernels.fit(self.hist_name, sample)
                few = sample.count < MIN_VALUES
                stationary = (constant & ~few) | (few & (self.context.dry is not None))
                failed = (failed | few) & ~stationary & (sample.count > 0)
                poor = kernels.is_poor(sim, Sample(sample.pool, sample.count)) & ~stationary
            plain, scen = self._non_stationary(x.astype(np.float64), ref, hist, sim, sample.trace)
            if self.mapping == "cdft" and (trend := sample.origin.source.trend):
                drift = self._drift(ref, hist, sim, trend.multiply)
                plain, scen = (values / drift if trend.multiply else values - drift for values in (plain, scen))
            if self._cap(sample.trace):
                unused = failed | stationary | np.isfinite(tables["fallback"])
                tables.mark(Flag.RATIO_CAP, np.where(unused[:, None], scen, plain), scen)
            scen[failed] = np.nan
            if stationary.any():
                scen[stationary] = transfer(x, hist, ref)[stationary]
        if self.context.dry is None:
            use_fallback(scen, x, tables, self.context.multiply)
        if self.ref_name != "norm":  # A power law could overflow float32 far outside the training range.
            np.clip(scen, -np.finfo(np.float32).max, np.finfo(np.float32).max, out=scen)
        return {"scen": scen, "status": _status(failed, poor)}

    @staticmethod
    def _drift(ref: Fitted, hist: Fitted, sim: Fitted, multiply: bool) -> Array:
        """Give how far (rows, 1) the unshifted transform moves the mean beyond the model's own change.

        It takes a change in spread times the bias for a change in the mean, and would do so anew in every window.
        """
        observed, past, future = (law.call("ppf", _MEAN_NODES[:, None]).T.copy() for law in (ref, hist, sim))
        o, h, s, found = (q.mean(axis=1) for q in (observed, past, future, transfer(observed, hist, sim)))
        drift = difference(difference(found, o, multiply), difference(s, h, multiply), multiply)
        return np.where(np.isfinite(drift) & ((drift > 0) | (not multiply)), drift, float(multiply))[:, None]

    def _cap(self, trace: Array | None) -> RatioCap:
        return RatioCap.of(self.context, self.mapping == "equiratio" or (self.mapping == "cdft" and trace is not None))

    def _non_stationary(
        self, x: Array, ref: Fitted, hist: Fitted, sim: Fitted, trace: Array | None
    ) -> tuple[Array, Array]:
        """Give the result without the cap on ratios, and with it."""
        observed = transfer(x, sim, ref)
        if self.mapping == "cdft":
            past, future = observed, transfer(observed, hist, sim)
        else:
            past, future = transfer(x, sim, hist), x
        if self.mapping == "equidistant":
            scen = observed + (future - past)
        else:
            scen = future if self.mapping == "cdft" else np.where(past == 0, x, observed * ratio(future, past))
        if not (cap := self._cap(trace)):
            return scen, scen
        return scen, cap.on_product(scen, observed, x) if trace is None else cap.on_change(
            scen, observed, past < trace[:, None]
        )


class NormalQuantileMapping(ParametricQuantileMapping):
    r"""Quantile mapping between normal distributions: correct the mean and the standard deviation.

    .. math::

        \mathrm{scen} = \mu_{ref} + (\mathrm{sim} - \mu_{hist}) \, \sigma_{ref} / \sigma_{hist}

    It suits temperature and pressure, and warns when given precipitation.

    Parameters
    ----------
    mapping : {"stationary", "cdft", "equidistant", "equiratio"}
        For `adjust`. As for `ParametricQuantileMapping`: all but the first fit `sim` too.
    sim_dist : frozen scipy distribution, optional
        For `adjust`. Replaces the fit to `sim`.
    """

    declaration = Declaration(
        title="quantile mapping between normal distributions",
        dry_days=FREQUENCY_ADJUSTMENT,
        keeps_change=False,
    )

    _repr_hide_params = [*ParametricQuantileMapping._repr_hide_params, "dist"]

    @classmethod
    def train(  # type: ignore[override]
        cls, ref: xr.DataArray, hist: xr.DataArray, **shared: Unpack[TrainOptions]
    ) -> Self:
        """Learn the mean and the standard deviation of both series."""
        return cls._train_on(ref, hist, **shared)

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
        if {trained.dist, trained.hist_dist} != {"norm"}:
            raise ValueError("NormalQuantileMapping takes normal distributions. Use ParametricQuantileMapping.")
        return trained

    @classmethod
    def _plan_training(cls, context: MethodContext, /) -> Training:  # type: ignore[override]
        return super()._plan_training(context, dist="norm")
