"""Scaled distribution mapping (Switanek et al. 2017)."""

from functools import partial
from typing import Annotated, Self, Unpack

import numpy as np
import xarray as xr
from scipy import signal, stats

from qdm_ext import notices
from qdm_ext.engine.context import MethodContext
from qdm_ext.kernels.jit import Array
from qdm_ext.methods.base import Method
from qdm_ext.methods.sdm import differences, ratios
from qdm_ext.methods.sdm.probabilities import NODES, inside_0_and_1
from qdm_ext.pipeline.declaration import Declaration, DryDayHandling, Reference
from qdm_ext.pipeline.options import Group, Kind, Option, RankingOptions, SampleOptions
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.plotting.trained import Curves, transfer_curves


def difference_equation(ref: Array, hist: Array, sim: Array) -> Array:
    """Adjust the 1-D series `sim` by the form for temperature, without guards. `differences` runs in its place."""
    # 1. Remove each series' least-squares line, mean included.
    ref_anomaly = signal.detrend(ref)
    hist_anomaly = signal.detrend(hist)
    sim_anomaly = signal.detrend(sim)

    # 2. Fit normal distributions, and find the probabilities of the sorted values.
    ref_dist = stats.norm(*stats.norm.fit(ref_anomaly))
    hist_dist = stats.norm(*stats.norm.fit(hist_anomaly))
    sim_dist = stats.norm(*stats.norm.fit(sim_anomaly))
    ref_p = _stretched(inside_0_and_1(ref_dist.cdf(np.sort(ref_anomaly))), sim.size)
    hist_p = _stretched(inside_0_and_1(hist_dist.cdf(np.sort(hist_anomaly))), sim.size)
    sim_p = inside_0_and_1(sim_dist.cdf(np.sort(sim_anomaly)))

    # 3. Find the model's change at each probability, on the scale of the observations.
    change = (sim_dist.ppf(sim_p) - hist_dist.ppf(sim_p)) * ref_dist.std() / hist_dist.std()

    # 4. Find the return periods, each in its own tail.
    ref_period = 1 / (0.5 - np.abs(ref_p - 0.5))
    hist_period = 1 / (0.5 - np.abs(hist_p - 0.5))
    sim_period = 1 / (0.5 - np.abs(sim_p - 0.5))

    # 5. Give the observed return period the model's change, and turn it back into a probability.
    period = np.maximum(1, ref_period * sim_period / hist_period)
    p = inside_0_and_1(0.5 + np.sign(ref_p - 0.5) * np.abs(0.5 - 1 / period))

    # 6. Add the change to the observed quantile.
    values = ref_dist.ppf(p) + change

    # 7. Put the values in the model's order, restore its line, and remove the bias of the mean.
    scen = np.empty(sim.size)
    scen[np.argsort(sim_anomaly)] = values
    sim_line = sim - sim_anomaly
    return np.asarray(scen + sim_line + ref.mean() - hist.mean())


def ratio_equation(ref: Array, hist: Array, sim: Array, threshold: float) -> Array:
    """Adjust the 1-D series `sim` by the form for precipitation, without guards. `ratios` runs in its place."""
    # 1. Take the wet days, and find how many the result has. None can be added.
    ref_wet = np.sort(ref[ref >= threshold])
    hist_wet = np.sort(hist[hist >= threshold])
    sim_wet = np.sort(sim[sim >= threshold])
    ref_share = ref_wet.size / ref.size
    hist_share = hist_wet.size / hist.size
    wet_days = min(round(sim_wet.size * ref_share / hist_share), sim_wet.size)

    # 2. Fit gamma distributions, and find the probabilities of the sorted values.
    ref_dist = stats.gamma(*stats.gamma.fit(ref_wet, floc=0))
    hist_dist = stats.gamma(*stats.gamma.fit(hist_wet, floc=0))
    sim_dist = stats.gamma(*stats.gamma.fit(sim_wet, floc=0))
    ref_p = _stretched(inside_0_and_1(ref_dist.cdf(ref_wet)), sim_wet.size)
    hist_p = _stretched(inside_0_and_1(hist_dist.cdf(hist_wet)), sim_wet.size)
    sim_p = inside_0_and_1(sim_dist.cdf(sim_wet))

    # 3. Find the model's change at each probability.
    change = sim_dist.ppf(sim_p) / hist_dist.ppf(sim_p)

    # 4. Find the return periods.
    ref_period = 1 / (1 - ref_p)
    hist_period = 1 / (1 - hist_p)
    sim_period = 1 / (1 - sim_p)

    # 5. Give the observed return period the model's change, and turn it back into a probability.
    period = np.maximum(1, ref_period * sim_period / hist_period)
    p = inside_0_and_1(1 - 1 / period)

    # 6. Multiply the observed quantile by the change.
    values = ref_dist.ppf(p) * change

    # 7. Give the values to the model's wettest days.
    wettest_days = np.argsort(sim)[sim.size - wet_days :]
    scen = np.zeros(sim.size)
    scen[wettest_days] = _stretched(values, wet_days)
    return scen


def _stretched(values: Array, size: int) -> Array:
    """Interpolate linearly to another length, keeping the first and the last value."""
    return np.asarray(np.interp(np.linspace(0, 1, size), np.linspace(0, 1, values.size), values))


class ScaledDistributionTrainOptions(SampleOptions, total=False):
    """The options of `ScaledDistributionMapping.train`."""

    group: Annotated[Group, Option("time.month", "The groups that are trained separately.")]
    kind: Annotated[
        Kind,
        Option(
            "auto",
            "'+' fits normal distributions, and '*' gamma distributions to the wet days. "
            "'auto' is '*' for precipitation, runoff, river flow and snow, and '+' otherwise.",
        ),
    ]


class ScaledDistributionMapping(Method):
    r"""Scaled distribution mapping: give the observed distribution the model's change in size and in return period.

    .. math::

        \mathrm{scen} = Q_{ref}(p') + (Q_{sim}(p) - Q_{hist}(p)) \, \sigma_{ref} / \sigma_{hist} \quad\text{or}\quad
        Q_{ref}(p') \, Q_{sim}(p) / Q_{hist}(p)

    Here p is a value's fitted probability in `sim`, and p' has the return period :math:`T_{ref} T_{sim} / T_{hist}`.
    Differences fit normal distributions to detrended series, and ratios fit gamma distributions to wet days. It suits
    temperature and precipitation, and cannot add wet days. The default group is the month.
    """

    declaration = Declaration(
        title="scaled distribution mapping",
        references=(
            Reference(
                "Switanek, Troch, Castro, Leuprecht, Chang, Mukherjee and Demaria",
                2017,
                "Hydrol. Earth Syst. Sci. 21, 2649-2666",
            ),
        ),
        dry_days=DryDayHandling(threshold="0.1 mm/d"),
        default_group=lambda kind: "time.month",
    )

    @classmethod
    def train(cls, ref: xr.DataArray, hist: xr.DataArray, **options: Unpack[ScaledDistributionTrainOptions]) -> Self:
        """Fit both series, and learn the probabilities of their sorted values."""
        return cls._train_on(ref, hist, **options)

    def adjust(self, sim: xr.DataArray, **options: Unpack[RankingOptions]) -> xr.DataArray:
        """Scale the observed distribution by the model's change, and put it in the model's order."""
        return self._adjusted(sim, **options)

    @classmethod
    def _plan_training(cls, context: MethodContext, /) -> Training:
        _check_form(cls.declaration.name, context)
        units = context.variable.units
        if context.multiply:
            return Training(partial(ratios.fit, context=context), ratios.describe_tables(units), NODES)
        return Training(differences.fit, differences.describe_tables(units), NODES)

    def _plan_adjusting(self, context: MethodContext, /) -> Adjusting:
        units = context.variable.units
        if context.multiply:
            apply = partial(ratios.apply, nodes=self._nodes, context=context)
            return Adjusting(apply, tuple(ratios.describe_tables(units)))
        apply = partial(differences.apply, nodes=self._nodes, guards=context.guards)
        return Adjusting(apply, tuple(differences.describe_tables(units)))

    def _curves(self, ds: xr.Dataset) -> Curves:
        p = np.linspace(0.001, 0.999, 200)

        def fitted_quantiles(role: str) -> Array:
            mean = ds[f"{role}_mean"].values[:, None]
            if self.kind == "*":
                shape = ds[f"{role}_shape"].values[:, None]
                return np.asarray(stats.gamma.ppf(p, shape, scale=mean / shape))
            return np.asarray(stats.norm.ppf(p, mean, ds[f"{role}_std"].values[:, None]))

        return transfer_curves(fitted_quantiles("hist"), fitted_quantiles("ref"), self.train_units)


def _check_form(method: str, context: MethodContext) -> None:
    """Refuse differences with dry days, and warn where the form's distribution ignores a limit of the variable."""
    if context.dry is not None and not context.multiply:
        raise ValueError(f"{method} has dry days only in its form for ratios. Pass kind='*', or wet_day=False.")

    low, high = context.variable.limits
    if np.isfinite(high):
        notices.warn(
            f"{method} does not suit {context.variable}: neither of its distributions has an upper limit, "
            "so results may pile up there. Use ISIMIP3, or ECDFm with kind='bounded'."
        )
    elif np.isfinite(low) and not context.multiply:
        notices.warn(
            f"{method} does not suit {context.variable} with kind='+': its normal distribution has no lower limit, "
            "so results may pile up at zero. Pass kind='*', or use ISIMIP3 or ECDFm."
        )
