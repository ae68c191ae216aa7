"""The spectrum of normal scores in bands of periods, and its correction (after Pierce et al. 2015)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import fft

from qdm_ext.kernels.jit import Array

PERIODS = np.geomspace(2, 3652.5, 14)
"""The centres of the bands, in days."""
_WIDTH = 0.6
_UNTOUCHED = 3 * PERIODS[-1]  # Slower changes are the trend.
_LEAST_POWER = 1e-3


def _log_periods(n: int, step_days: float) -> Array:
    return np.log(2 * n * step_days / np.maximum(np.arange(n), 1e-9))


@lru_cache(maxsize=8)
def _bands(n: int, step_days: float) -> tuple[Array, Array]:
    """Give the weights (bands, n) of the cosine transform's coefficients, and their effective number in each band."""
    weights = np.exp(-0.5 * np.minimum(((_log_periods(n, step_days) - np.log(PERIODS)[:, None]) / _WIDTH) ** 2, 100))
    is_resolved = weights.max(axis=1) > np.exp(-2)
    weights /= weights.sum(axis=1, keepdims=True)
    return weights, is_resolved / (weights**2).sum(axis=1)


def _with_gaps(z: Array, valid: Array, n: int) -> tuple[Array, Array]:
    """Give the power (cells, n) of series with zeros for gaps, and how much white noise the gaps add to it.

    Zeros alone would pass for a loss of persistence. So each lag's covariance is taken over the pairs that it has.
    """
    covariance, pairs = (fft.irfft(np.abs(fft.rfft(own, 2 * n)) ** 2) for own in (z, valid.astype(float)))
    lags = np.minimum(np.arange(2 * n), 2 * n - np.arange(2 * n))
    share = pairs / np.maximum(z.shape[1] - lags, 1)
    power = fft.rfft(covariance / np.maximum(share, share[:, :1] ** 2 / 2)).real[:, :n] / n
    return power, share[:, :1] / np.maximum(share[:, 1:2], share[:, :1] ** 2 / 2) - 1


@dataclass(frozen=True)
class Spectrum:
    """The power of series at unit variance."""

    power: Array
    """(cells, n): that of each coefficient of the cosine transform."""
    number: Array
    """(cells, bands): the effective number of coefficients in each band."""
    step_days: float

    @classmethod
    def of(cls, z: Array, step_days: float) -> "Spectrum":
        """Transform `z` (cells, steps), which is NaN in gaps."""
        valid, n = np.isfinite(z), fft.next_fast_len(max(z.shape[1], 2), real=True)
        z, count = np.where(valid, z, 0.0), valid.sum(axis=1, keepdims=True)
        variance = (z * z).sum(axis=1, keepdims=True) / np.maximum(count, 1)
        power, noise, varies = fft.dct(z, n=n, norm="ortho") ** 2, np.zeros(count.shape), variance > 1e-12
        if (gappy := np.flatnonzero((count < z.shape[1]) & varies)).size:
            power[gappy], noise[gappy] = _with_gaps(z[gappy], valid[gappy], n)
        power *= n / z.shape[1] / np.where(varies, variance, 1)
        whole = cls(power, varies * _bands(n, step_days)[1] * count / n, step_days)
        return replace(whole, number=whole.number / (1 + np.maximum(noise, 0) / whole.in_bands()) ** 2)

    @classmethod
    def pooled(cls, members: Sequence["Spectrum"]) -> "Spectrum":
        """Average those of several series on one time axis."""
        shares = [own.number.sum(axis=1, keepdims=True) for own in members]
        power = sum(
            own.power * (share / np.maximum(sum(shares), 1e-300)) for own, share in zip(members, shares, strict=True)
        )
        return replace(members[0], power=np.asarray(power), number=np.sum([own.number for own in members], axis=0))

    def in_bands(self, gain: Array | None = None) -> Array:
        """Give the mean power (cells, bands), or what it would be with a `gain`."""
        n = self.power.shape[1]
        power = self.power if gain is None else self.power * _factors(2 * gain, _places(n, self.step_days))
        weights = _bands(n, self.step_days)[0]
        # One product for all rows would round by their number.
        return np.maximum([weights @ row for row in power], _LEAST_POWER)


def log_gain(ref: Spectrum, hist: Spectrum) -> Array:
    """Give the gain (cells, bands) that takes the power of `hist` to that of `ref`, but for what chance explains.

    Bands overlap, so their plain ratio blurs a steep difference. What it leaves undone is added once.
    """
    before = hist.in_bands()
    with np.errstate(all="ignore"):
        gain, variance = 0.5 * np.log(ref.in_bands() / before), 0.5 / ref.number + 0.5 / hist.number
        trust = np.where(gain**2 > variance, 1 - variance / gain**2, 0.0)
    gain *= trust
    return np.asarray(gain + trust * (gain - 0.5 * np.log(hist.in_bands(gain) / before)))


@lru_cache(maxsize=8)
def _places(n: int, step_days: float) -> Array:
    """Give each coefficient's place among the bands, and one more at which nothing is changed."""
    return np.interp(_log_periods(n, step_days), np.log([*PERIODS, _UNTOUCHED]), np.arange(PERIODS.size + 1))


def _factors(gain: Array, places: Array) -> Array:
    """Give exp(`gain`) (cells, bands) for each coefficient."""
    padded, bands = np.pad(gain, ((0, 0), (0, 1))), np.arange(gain.shape[1] + 1)
    return np.exp([np.interp(places, bands, row) for row in padded])


def filtered(z: Array, gain: Array, step_days: float) -> Array:
    """Multiply the spectrum of `z` (cells, steps), in which gaps count as 0, by exp(`gain`) (cells, bands)."""
    size, n = z.shape[1], fft.next_fast_len(z.shape[1], real=True)
    coefficients = fft.dct(np.pad(np.where(z == z, z, 0.0), ((0, 0), (0, n - size)), "symmetric"), norm="ortho")
    places = _places(n, step_days)
    factors, is_fast = _factors(gain, places), np.minimum(PERIODS.size - places, 1)
    # The total power stays, so that the trend and the annual cycle keep their share of it.
    power = coefficients**2 * is_fast
    scale = np.sqrt((power.sum(axis=1) + 1e-300) / ((power * factors**2).sum(axis=1) + 1e-300))[:, None]
    coefficients *= factors * (1 + (scale - 1) * is_fast)
    return np.asarray(fft.idct(coefficients, norm="ortho", overwrite_x=True)[:, :size])
