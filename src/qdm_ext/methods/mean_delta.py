"""Delta change of the mean: the usual baseline."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.display.trained import Curves, level_curves
from qdm_ext.framework.plans import Adjusting, Training
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.mapping.factors import REACH, MeanFactors
from qdm_ext.kernels.sampling.dry import ratio
from qdm_ext.kernels.sampling.samples import Sample
from qdm_ext.methods.factor_fit import at_most, cut_tables
from qdm_ext.methods.projection import Projection
from qdm_ext.rules.mean_change import mean_change
from qdm_ext.rules.ratio_cap import RatioCap
from qdm_ext.rules.setting import Setting
from qdm_ext.rules.tables import Table, factor_table


class DeltaChange(Projection):
    r"""Delta change of the mean: give the observations the model's change in each group's mean.

    .. math::

        \mathrm{scen} = \mathrm{obs} + \overline{sim} - \overline{hist} \quad\text{or}\quad
        \mathrm{obs} \times \overline{sim} / \overline{hist}

    It is trained on the model alone, ``train(future_model, historical_model)``, and adjusts the observations, to
    whose grid the factors are interpolated. Extremes change as the mean does, and a ratio leaves dry days as they were.
    The default group is the month.
    """

    @classmethod
    def _default_group(cls, kind: str) -> str:
        return "time.month"

    @classmethod
    def _plan_training(cls, setting: Setting, /, *, max_factor: Any) -> Training:
        tables = {
            "af": factor_table("Adjustment factors", setting),
            "hist_mean": Table("Mean of the model over the reference period", setting.variable.units),
        }

        def planned(largest: float) -> Training:
            cuts = cut_tables(bool(RatioCap.of(setting)) and not setting.dry, False, largest < np.inf)
            return Training(partial(_fit, setting, largest), tables | cuts)

        return cls._learning(setting, max_factor, planned)

    def _plan_adjusting(self, setting: Setting, /, *, interp: str, time_axis: str) -> Adjusting:
        interp = options.one_of("interp", interp, REACH)
        factors = MeanFactors(np.array([0.5]), setting.kind, interp, True, (setting.scale, setting.offset))
        return replace(self._projecting(setting, factors, time_axis), pointwise=True)

    def _curves(self, ds: xr.Dataset) -> Curves:
        return level_curves(ds, self.kind)


def _fit(setting: Setting, largest: float, future: Sample, past: Sample) -> dict[str, Array]:
    end, start = future.mean, past.mean
    af = mean_change(end, start, setting, np.inf)
    return {"hist_mean": start, "cut_by_ratio_cap": ratio(end, start) - af} | at_most(af, largest)
