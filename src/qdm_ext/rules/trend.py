"""The rule that keeps the model's slow change."""

from dataclasses import dataclass

import numpy as np

from qdm_ext.cf.periods import Window, unbroken_parts
from qdm_ext.cf.strays import stray_years
from qdm_ext.cf.timeaxis import MONTH
from qdm_ext.engine.samplers import Sampler
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.samples import Sample
from qdm_ext.kernels.sampling.trends import Trend, smoothed
from qdm_ext.kernels.sweep import Tables
from qdm_ext.rules.base import AdjustingCells, Rule
from qdm_ext.rules.setting import Setting

_SLOW_YEARS = 50
"""The period of a swing of which half counts as slow change. The curve is then about as free as a line per 25 years."""
_MOST_RATIO = 4.0


@dataclass(frozen=True)
class KeepTrend(Rule):
    """A method would take warming for weather, and scale it by the ratio of observed to modelled spread.

    So a smooth curve through the years, one for each calendar month, is taken out before the method sees the values,
    and put back afterwards. The curve runs through all windows, and so leaves no steps between them. For ratios it
    follows the mean weighted by the values, which a change in the number of dry or drizzly days does not move.
    """

    setting: Setting
    multiply: bool

    def before_adjusting(self, cells: AdjustingCells) -> None:
        sampler, setting = cells.sampler, self.setting
        means, weights = (np.moveaxis(x, 1, 2) for x in sampler.means(cells.survey, True, self.multiply))
        curves, first = np.full(means.shape, np.nan), int(sampler.groups.axis.year.min())
        weights = weights.copy()
        weights[..., stray_years(sampler.groups.axis) - first] = 0  # A day's weather is not its year's climate.
        for part in unbroken_parts(sampler.groups.axis):
            years = slice(part[0] - first, part[-1] - first + 1)
            values, known = (np.ascontiguousarray(x[..., years]).reshape(12 * len(means), -1) for x in (means, weights))
            curves[..., years] = smoothed(values, known, (_SLOW_YEARS / (2 * np.pi)) ** 4).reshape(len(means), 12, -1)
        low, high = setting.variable.limits
        low = setting.dry.edge if setting.dry else 0.0 if self.multiply else low
        places = sampler.slots, *_neighbours(sampler)

        def of_window(window: Window) -> Trend:
            table = self._departures(curves, weights, slice(window.years.start - first, window.years.stop - first))
            return Trend(table, *places, self.multiply, low, high)

        cells.trend = of_window

    def _departures(self, curves: Array, weights: Array, years: slice) -> Array:
        """Give the curves (cells, 12, years) less their mean in some years, as a table (cells, years x 12)."""
        table = np.full((len(curves), curves.shape[2], 12), float(self.multiply), np.float32)
        own, known = curves[..., years], weights[..., years] > 0
        with np.errstate(all="ignore"):
            level = np.where(known, own, 0).sum(axis=2, keepdims=True) / known.sum(axis=2, keepdims=True)
            found = (
                np.where(level > 0, own / level, 1).clip(1 / _MOST_RATIO, _MOST_RATIO) if self.multiply else own - level
            )
        table[:, years] = np.moveaxis(np.where(np.isnan(found), float(self.multiply), found), 2, 1)
        return table.reshape(len(table), -1)

    def correct(self, cells: AdjustingCells, sim: Sample, tables: Tables, result: dict[str, Array]) -> None:
        source, own, _ = sim.origin
        if source.trend:
            result["scen"] = np.ascontiguousarray(result["scen"])
            source.trend.move(result["scen"], own, tables.steps, restore=True)


def _neighbours(sampler: Sampler) -> tuple[Array, Array]:
    """Give each step's nearest other month and its weight. Only groups by day must have no steps between months."""
    axis, slots = sampler.groups.axis, sampler.slots
    offset = np.tile(axis.month_passed - 0.5, sampler.groups.members)
    beside = np.where(offset > 0, slots + 1, slots - 1)
    blends = np.isin(beside, slots) & (sampler.groups.prop == "dayofyear") & ((axis.step or 0) < MONTH)
    return np.where(blends, beside, slots).astype(np.int32), (np.abs(offset) * blends).astype(np.float32)
