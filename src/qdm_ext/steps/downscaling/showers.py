"""Give local showers back their dry days and their intensity.

A fine cell averages the proposals of four analogue days. Where rain falls in showers, those days have them in different
places, so that it rains too often and too lightly. The observed days show by how much, once they are rebuilt from their
own coarse means and from other days.
"""

import numpy as np

from qdm_ext.kernels.jit import Array

_LARGEST_RATIO = 3.0
_BANDS = 25
_LEAST_DAYS_IN_BAND = 4
# An excess of wet days is left alone up to the first number of standard errors, and fully corrected from the second.
_WITHIN_CHANCE = 2.5
_BEYOND_DOUBT = 4.0


def season_of(month: Array) -> Array:
    """Number the seasons of months that count from 0. December to February are 0."""
    return (month + 1) % 12 // 3


def _shrinkage(observed: Array, rebuilt: Array, wet_day: float) -> Array:
    """Give the share (cells,) of the correction that is applied, by McNemar's test on the wet days."""
    made_wet = ((rebuilt >= wet_day) & (observed < wet_day)).sum(axis=1)
    made_dry = ((rebuilt < wet_day) & (observed >= wet_day)).sum(axis=1)
    standard_errors = (made_wet - made_dry) / np.sqrt(np.maximum(made_wet + made_dry, 1))
    return np.asarray(np.clip((standard_errors - _WITHIN_CHANCE) / (_BEYOND_DOUBT - _WITHIN_CHANCE), 0, 1))


def _quantile_mapped(values: Array, observed: Array, rebuilt: Array) -> Array:
    """Multiply each of one cell's `values` by min(Q_observed / Q_rebuilt, 3), at its probability in `rebuilt`.

    The quantiles are the means of equal bands of the sorted days, so that no single storm sets a ratio.
    """
    has_both = np.isfinite(observed + rebuilt)
    rebuilt = np.sort(rebuilt[has_both])
    observed = np.sort(observed[has_both])
    first_wet = int(np.searchsorted(rebuilt, 0, side="right"))
    bands = min(_BANDS, (rebuilt.size - first_wet) // _LEAST_DAYS_IN_BAND)
    if not bands:
        return values

    edges = np.linspace(first_wet, rebuilt.size, bands + 1).astype(int)
    rebuilt_q = np.add.reduceat(rebuilt, edges[:-1], dtype=float) / np.diff(edges)
    observed_q = np.add.reduceat(observed, edges[:-1], dtype=float) / np.diff(edges)
    ratio = np.minimum(observed_q / rebuilt_q, _LARGEST_RATIO)
    # Between bands it is the amount that is interpolated, which keeps the order of the values.
    inside = np.interp(values, np.r_[0, rebuilt_q], np.r_[0, ratio * rebuilt_q])
    return np.where(values > rebuilt_q[-1], ratio[-1] * values, inside)


def sharpen(scen: Array, scen_month: Array, observed: Array, rebuilt: Array, month: Array, wet_day: float) -> None:
    """Map `scen` (cells, time) in place, by cell and season, as `rebuilt` maps to `observed` (cells, observed days).

    `scen_month` and `month` are the months of their steps, from 0, and `wet_day` is 1 mm in their units.
    """
    in_whole_year = _shrinkage(observed, rebuilt, wet_day)
    for season in np.unique(season_of(scen_month)):
        steps = np.flatnonzero(season_of(scen_month) == season)
        observed_in_season = observed[:, season_of(month) == season]
        rebuilt_in_season = rebuilt[:, season_of(month) == season]
        share = np.maximum(in_whole_year, _shrinkage(observed_in_season, rebuilt_in_season, wet_day))
        for cell in np.flatnonzero(share):
            values = scen[cell, steps]
            mapped = _quantile_mapped(values, observed_in_season[cell], rebuilt_in_season[cell])
            scen[cell, steps] = values + share[cell] * (mapped - values)
