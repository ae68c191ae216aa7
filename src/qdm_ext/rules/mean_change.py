"""The model's change in the mean, and the option `preserve_mean_change`. Both sides always cover the same months."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from qdm_ext.engine.samplers import Monthly
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.dry import ratio
from qdm_ext.kernels.sampling.means import covered, match_mean, monthly_sums, weighted_mean
from qdm_ext.notices import Findings
from qdm_ext.rules.ratio_cap import RatioCap
from qdm_ext.rules.setting import Setting
from qdm_ext.rules.tables import Table, factor_table

MONTHLY = ("future_mean", "past_mean")
_UNMATCHED = (
    "In {}, the observations cover a part of the year, and this saved adjustment knows only the annual change. "
    "Their mean change is not matched. Train it again."
)


def tables(setting: Setting) -> dict[str, Table]:
    """Describe the tables that matching needs."""
    units = setting.variable.units
    found = {
        name: Table(f"The model's {name.replace('_', ' ')}", units, along="calendar_month", by_group=False)
        for name in MONTHLY
    }
    return {"mean_change": replace(factor_table("The model's change in the mean", setting), by_group=False)} | found


@dataclass(frozen=True)
class MeanChange:
    """Learns the change, and gives it to a projection."""

    setting: Setting
    largest: float

    def between(self, future: Array, past: Array) -> Array:
        """Give the change between two means. A ratio from a trace amount is limited."""
        if not self.setting.multiply:
            return future - past
        change = ratio(future, past)
        if self.setting.trace is None:
            return RatioCap.of(self.setting).on_means(change, future, past)
        return np.where(past < self.setting.trace, np.minimum(change, self.largest), change)

    def learn(self, future: Monthly, past: Monthly) -> dict[str, Array]:
        """Give the tables."""
        whole = (covered(future.size) & covered(past.size)).all(axis=1, keepdims=True)
        shared = np.minimum(future.size, past.size)
        means = [weighted_mean(side.mean, np.where(whole, side.size, shared)) for side in (future, past)]
        return {"mean_change": self.between(*means), "future_mean": future.mean, "past_mean": past.mean}

    def match(self, inputs: dict[str, Array], months: Array, scen: Array) -> Findings:
        """Offset or scale `scen` (cells, time), so that its mean changes as the model's does in the observed months."""
        setting, count = self.setting, monthly_sums(inputs["sim"], months)[1]
        change, partial = inputs["mean_change"][:, 0], ~covered(count).all(axis=1) & count.any(axis=1)
        unmatched = partial & (MONTHLY[0] not in inputs)
        if MONTHLY[0] in inputs:
            weights = count * np.isfinite(inputs[MONTHLY[0]] + inputs[MONTHLY[1]])
            means = [weighted_mean(inputs[name], weights) * setting.scale for name in MONTHLY]
            change = np.where(partial, self.between(*means) / (1.0 if setting.multiply else setting.scale), change)
        kept = scen[unmatched]
        change = change * (1.0 if setting.multiply else setting.scale)
        match_mean(inputs["sim"], scen, change, setting.multiply, setting.dry.edge if setting.dry else -1.0)
        scen[unmatched] = kept
        return Counter({(_UNMATCHED, "cells"): int(unmatched.sum())})
