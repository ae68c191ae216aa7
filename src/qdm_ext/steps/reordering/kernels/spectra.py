"""The spectrum of normal scores in bands of periods, and its correction (after Pierce et al. 2015)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from qdm_ext.kernels.jit import Array

PERIODS = np.geomspace(2, 3652.5, 14)
"""The centres of the bands, in days."""
_BAND_WIDTH = 0.6  # The standard deviation of a band's Gaussian weights, in the logarithm of the period.
_MAX_SQUARED_DISTANCE = 100  # In widths. It keeps the weights of a far band from all being zero.
_RESOLVED_WEIGHT = np.exp(-2)  # A band needs a coefficient within two widths of its centre.
_TREND_PERIOD = 3 * PERIODS[-1]  # Slower changes are the trend, and are left as they are.
_MIN_POWER = 1e-3
_MIN_VARIANCE = 1e-12
_MIN_WAVENUMBER = 1e-9  # The mean has no period, and is given a very long one.
_TINY = 1e-300  # Keeps a cell without data from 0 / 0.


def _log_periods(n: int, step_days: float) -> Array:
    """Give the logarithm of the period (n,), in days, of each coefficient of a cosine transform."""
    return np.log(2 * n * step_days / np.maximum(np.arange(n), _MIN_WAVENUMBER))


class _Bands(NamedTuple):
    """How the coefficients of a cosine transform are averaged."""

    weights: Array
    """(bands, n): they sum to 1 in each band."""
    sample_size: Array
    """(bands,): the effective number of coefficients, or 0 for a band that the series does not resolve."""


@lru_cache(maxsize=8)
def _bands(n: int, step_days: float) -> _Bands:
    distance = (_log_periods(n, step_days) - np.log(PERIODS)[:, None]) / _BAND_WIDTH
    weights = np.exp(-0.5 * np.minimum(distance**2, _MAX_SQUARED_DISTANCE))
    is_resolved = weights.max(axis=1) > _RESOLVED_WEIGHT
    weights /= weights.sum(axis=1, keepdims=True)
    return _Bands(weights, is_resolved / (weights**2).sum(axis=1))


@lru_cache(maxsize=8)
def _band_positions(n: int, step_days: float) -> Array:
    """Give each coefficient's position (n,) among the bands. One past the last band is the trend."""
    log_centres = np.log([*PERIODS, _TREND_PERIOD])
    return np.interp(_log_periods(n, step_days), log_centres, np.arange(PERIODS.size + 1))


def _factors(log_gain: Array, positions: Array) -> Array:
    """Interpolate `log_gain` (cells, bands) to a factor (cells, n) on each coefficient. That of the trend is 1."""
    with_trend = np.pad(log_gain, ((0, 0), (0, 1)))
    bands = np.arange(with_trend.shape[1])
    return np.exp([np.interp(positions, bands, row) for row in with_trend])


def _lagged_sums(series: Array, n: int) -> Array:
    """Give the sum of the products of `series` (cells, steps) with itself at each lag (cells, 2 n)."""
    return np.asarray(fft.irfft(np.abs(fft.rfft(series, 2 * n)) ** 2))


def _power_with_gaps(scores: Array, is_valid: Array, n: int) -> tuple[Array, Array]:
    """Give the power (cells, n) of series with zeros for gaps, and how much white noise (cells, 1) the gaps add to it.

    Zeros alone would pass for a loss of persistence. So each lag's covariance is taken over the pairs that it has.
    """
    covariance = _lagged_sums(scores, n)
    pairs = _lagged_sums(is_valid.astype(float), n)
    lags = np.minimum(np.arange(2 * n), 2 * n - np.arange(2 * n))
    share_of_pairs = pairs / np.maximum(scores.shape[1] - lags, 1)
    share_of_days = share_of_pairs[:, :1]
    # A lag with few pairs is not blown up: it counts as having at least half of those that random gaps would leave.
    share_of_pairs = np.maximum(share_of_pairs, share_of_days**2 / 2)
    power = fft.rfft(covariance / share_of_pairs).real[:, :n] / n
    noise = share_of_days / share_of_pairs[:, 1:2] - 1
    return power, noise


@dataclass(frozen=True)
class Spectrum:
    """The power of series at unit variance."""

    power: Array
    """(cells, n): that of each coefficient of the cosine transform."""
    sample_size: Array
    """(cells, bands): the effective number of coefficients in each band."""
    step_days: float

    @classmethod
    def of(cls, scores: Array, step_days: float) -> "Spectrum":
        """Transform `scores` (cells, steps), which are NaN in gaps."""
        steps = scores.shape[1]
        n = fft.next_fast_len(max(steps, 2), real=True)
        is_valid = np.isfinite(scores)
        count = is_valid.sum(axis=1, keepdims=True)
        scores = np.where(is_valid, scores, 0.0)
        variance = (scores * scores).sum(axis=1, keepdims=True) / np.maximum(count, 1)
        varies = variance > _MIN_VARIANCE

        power = fft.dct(scores, n=n, norm="ortho") ** 2
        noise = np.zeros(count.shape)
        with_gaps = np.flatnonzero((count < steps) & varies)
        if with_gaps.size:
            power[with_gaps], noise[with_gaps] = _power_with_gaps(scores[with_gaps], is_valid[with_gaps], n)
        power *= n / steps / np.where(varies, variance, 1)

        sample_size = varies * _bands(n, step_days).sample_size * count / n
        spectrum = cls(power, sample_size, step_days)
        # A band is known less well where the noise of the gaps is large beside its power.
        error_growth = 1 + np.maximum(noise, 0) / spectrum.in_bands()
        return replace(spectrum, sample_size=sample_size / error_growth**2)

    @classmethod
    def pooled(cls, members: Sequence["Spectrum"]) -> "Spectrum":
        """Average the spectra of several series on one time axis, weighted by their sample sizes."""
        sizes = [member.sample_size.sum(axis=1, keepdims=True) for member in members]
        total_size = np.maximum(sum(sizes), _TINY)
        power = sum(member.power * (size / total_size) for member, size in zip(members, sizes, strict=True))
        sample_size = np.sum([member.sample_size for member in members], axis=0)
        return cls(np.asarray(power), sample_size, members[0].step_days)

    def in_bands(self, log_gain: Array | None = None) -> Array:
        """Give the mean power (cells, bands), or what it would be with a `log_gain` on the amplitude."""
        power = self.power
        n = power.shape[1]
        if log_gain is not None:
            power = power * _factors(2 * log_gain, _band_positions(n, self.step_days))
        weights = _bands(n, self.step_days).weights
        # Row by row, since the rounding of one matrix product would depend on the number of cells.
        return np.maximum([weights @ row for row in power], _MIN_POWER)


def log_gain(ref: Spectrum, hist: Spectrum) -> Array:
    """Give the logarithm of the gain (cells, bands) that takes the power of `hist` to that of `ref`.

    The raw estimate g = log(P_ref / P_hist) / 2 has the sampling variance v = 1 / (2 n_ref) + 1 / (2 n_hist). It is
    shrunk to g (1 - v / g^2), and to 0 where chance explains it all.
    """
    hist_power = hist.in_bands()
    with np.errstate(all="ignore"):
        raw_gain = 0.5 * np.log(ref.in_bands() / hist_power)
        variance = 0.5 / ref.sample_size + 0.5 / hist.sample_size
        shrinkage = np.where(raw_gain**2 > variance, 1 - variance / raw_gain**2, 0.0)
    gain = raw_gain * shrinkage

    # Bands overlap, so their plain ratio blurs a steep difference. What it leaves undone is added once.
    achieved = 0.5 * np.log(hist.in_bands(gain) / hist_power)
    return np.asarray(gain + shrinkage * (gain - achieved))


def filtered(scores: Array, log_gain: Array, step_days: float) -> Array:
    """Multiply the spectrum of `scores` (cells, steps), in which gaps count as 0, by exp(`log_gain`) (cells, bands)."""
    steps = scores.shape[1]
    n = fft.next_fast_len(steps, real=True)
    scores = np.where(np.isnan(scores), 0.0, scores)
    scores = np.pad(scores, ((0, 0), (0, n - steps)), "symmetric")
    coefficients = fft.dct(scores, norm="ortho")
    positions = _band_positions(n, step_days)
    factors = _factors(log_gain, positions)

    # The total power of the bands stays, so that the trend and the annual cycle keep their share of the variance.
    in_bands = np.minimum(PERIODS.size - positions, 1)  # It falls from 1 at the last band to 0 for the trend.
    power = coefficients**2 * in_bands
    power_before = power.sum(axis=1) + _TINY
    power_after = (power * factors**2).sum(axis=1) + _TINY
    scale = np.sqrt(power_before / power_after)[:, None]

    coefficients *= factors * (1 + (scale - 1) * in_bands)
    return np.asarray(fft.idct(coefficients, norm="ortho", overwrite_x=True)[:, :steps])
