"""An imaginary mountainous coast: fine observations, and a coarse model with biases and a change signal.

The numbers have no source: they are chosen to give a plausible climate of western Europe. Fields are arrays
(lat, lon), and daily values are arrays (days, lat, lon).
"""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy import signal, special

from qdm_ext import options
from qdm_ext.kernels.jit import Array

_LAPSE_RATE = 6.5e-3  # K per metre.
_WAVES = 10
_COLDEST_DAY = 20  # Of the year.
_ZERO_CELSIUS = 273.15  # K.
_SECONDS_PER_DAY = 86400
_LONG_NAMES = {"tas": "Daily mean temperature", "pr": "Precipitation"}


def _distance_inland(lat: Array, lon: Array) -> Array:
    """Give the degrees east of a wavy coast, which are negative at sea."""
    coast = 0.9 + 0.35 * np.sin(2.1 * lat) + 0.14 * np.sin(6.3 * lat + 1)
    return lon - coast


def _elevation(lat: Array, lon: Array) -> Array:
    """Give the elevation in metres: a ridge that valleys cut, on a plateau that falls to the sea."""
    inland = _distance_inland(lat, lon).clip(0)
    from_crest = lon - 3.3 - 0.45 * (lat - 46)
    ridge = 2100 * np.exp(-((from_crest / 0.75) ** 2))
    valleys = 1 - 0.3 * np.sin(3.4 * lat + 1.2 * lon) ** 2 - 0.15 * np.sin(5 * lon - 4 * lat) ** 2
    plateau = 350 * np.tanh(inland / 1.5)
    return (ridge * valleys + plateau) * np.tanh(3 * inland)


@dataclass(frozen=True, kw_only=True)
class _SyntheticClimate:
    """The climate of one dataset: its days, its grid, and whose it is."""

    time: xr.DataArray
    lat: Array
    lon: Array
    is_model: bool = False
    is_future: bool = False

    @property
    def grid(self) -> tuple[Array, Array]:
        """The latitudes (lat, 1) and the longitudes (1, lon)."""
        return self.lat[:, None], self.lon[None, :]

    @property
    def summer(self) -> Array:
        """The season (days, 1, 1), from -1 in midwinter to 1 in midsummer."""
        phase = 2 * np.pi * (self.time.dt.dayofyear.values - _COLDEST_DAY) / 365.25
        return -np.cos(phase).astype("float32")[:, None, None]

    @property
    def elevation(self) -> Array:
        """The elevation in metres. The model's mountains are too low."""
        elevation = _elevation(*self.grid)
        if self.is_model:
            return 0.55 * elevation
        return elevation

    @property
    def windward_slope(self) -> Array:
        """The rise in km over half a degree along the wind, which is westerly. The model's slopes are too gentle."""
        lat, lon = self.grid
        slope = (_elevation(lat, lon + 0.25) - _elevation(lat, lon - 0.25)) / 1000
        if self.is_model:
            return 0.3 * slope
        return slope

    def weather(self, rng: np.random.Generator, autocorrelation: float) -> Array:
        """Draw daily standard normal values that are smooth in space and persist in time.

        They are a sum of plane waves in random directions, whose amplitudes follow AR(1) processes.
        """
        lat, lon = self.grid
        lat_wavenumbers = rng.normal(0, 0.45, (_WAVES, 1, 1))
        lon_wavenumbers = rng.normal(0, 0.35, (_WAVES, 1, 1))
        phase = lat_wavenumbers * lat + lon_wavenumbers * lon
        patterns = np.concatenate([np.cos(phase), np.sin(phase)]) / np.sqrt(_WAVES)

        noise = rng.standard_normal((self.time.size, 2 * _WAVES))
        amplitudes = signal.lfilter([np.sqrt(1 - autocorrelation**2)], [1, -autocorrelation], noise, axis=0)
        return np.tensordot(amplitudes.astype("float32"), patterns.astype("float32"), 1)

    def temperature(self, rng: np.random.Generator) -> Array:
        """Draw the daily mean temperature, in °C."""
        lat, lon = self.grid
        summer = self.summer
        continentality = np.tanh(_distance_inland(lat, lon).clip(0) / 2.5)
        anomaly = self.weather(rng, autocorrelation=0.75)

        annual_mean = 13.5 - 0.7 * (lat - 44) - _LAPSE_RATE * self.elevation
        tas = annual_mean + (6 + 4 * continentality) * summer + (2.2 + continentality) * anomaly
        if self.is_model:  # Too cold, most of all in winter, and too variable.
            tas += -1.8 + 1.2 * summer + 0.5 * anomaly
        if self.is_future:  # More warming inland, in summer, and on hot days.
            mean_warming = 2.2 + 1.3 * continentality
            tas += mean_warming + (0.3 + 0.6 * continentality) * summer + (0.25 + 0.15 * summer) * anomaly
        return tas

    def precipitation(self, rng: np.random.Generator) -> Array:
        """Draw the daily precipitation, in mm/d."""
        lat, _ = self.grid
        summer = self.summer
        slope = self.windward_slope

        wet_fraction = 0.4 - 0.1 * summer + 0.08 * slope
        intensity = 5.5 + self.elevation / 700 + 2.2 * slope.clip(-1, 2)
        tail_exponent = 1.25
        if self.is_model:  # It drizzles.
            wet_fraction += 0.2
            intensity *= 0.55
        if self.is_future:  # Fewer wet days in summer, and heavier downpours.
            wet_fraction -= 0.04 * (1 + summer)
            tail_exponent += 0.06
        wet_fraction = np.clip(wet_fraction, 0.05, 0.9)

        # A day is wet where a uniform value is under the wet fraction. Its amount is then standard exponential.
        uniform = special.ndtr(self.weather(rng, autocorrelation=0.4)).clip(1e-7)
        amount = (-np.log(uniform / wet_fraction)).clip(0)
        pr = intensity * amount**tail_exponent
        if self.is_future:  # Wetter in the north, and drier in the south.
            pr *= 1 + (0.07 * (lat - 45.5) + 0.03)
        return pr

    def dataset(self, rng: np.random.Generator) -> xr.Dataset:
        """Draw both variables, and give them as a model or a gridded product of observations would."""
        tas = self.temperature(rng)
        pr = self.precipitation(rng)
        if self.is_model:
            variables = {
                "tas": _daily_variable("tas", tas + _ZERO_CELSIUS, "K", "air_temperature"),
                "pr": _daily_variable("pr", pr / _SECONDS_PER_DAY, "kg m-2 s-1", "precipitation_flux"),
            }
        else:
            land = np.where(_distance_inland(*self.grid) > 0, 1.0, np.nan)
            variables = {
                "tas": _daily_variable("tas", tas.round(2) * land, "degC", "air_temperature"),
                "pr": _daily_variable("pr", pr.round(1) * land, "mm/d", "lwe_precipitation_rate"),
            }
        coords = {
            "time": self.time,
            "lat": ("lat", self.lat, {"standard_name": "latitude", "units": "degrees_north"}),
            "lon": ("lon", self.lon, {"standard_name": "longitude", "units": "degrees_east"}),
        }
        return xr.Dataset(variables, coords, {"source": "Synthetic data from qdm_ext.demo_data"})


def _daily_variable(name: str, values: Array, units: str, standard_name: str) -> xr.Variable:
    attrs = {
        "units": units,
        "standard_name": standard_name,
        "long_name": _LONG_NAMES[name],
        "cell_methods": "time: mean",
    }
    return xr.Variable(("time", "lat", "lon"), values.astype("float32"), attrs)


def _daily_time(years: int, last_year: int, calendar: str) -> xr.DataArray:
    first_year = last_year - years + 1
    dates = xr.date_range(f"{first_year}-01-01", f"{last_year}-12-31", calendar=calendar)
    return xr.DataArray(dates, dims="time", attrs={"standard_name": "time", "axis": "T"})


def demo_data(years: int = 20, seed: int = 0) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """Make synthetic observations and model output, with daily `tas` and `pr`. No network is needed.

    Parameters
    ----------
    years : int, default 20
        The length of each period. The reference period ends in 2010 and the future one in 2100.
    seed : int, default 0
        Seeds the weather.

    Returns
    -------
    ref : xarray.Dataset
        Observations on 32 by 48 cells of 0.125°, in °C and mm/d, on the standard calendar. The sea is NaN.
    hist, sim : xarray.Dataset
        The model on 5 by 7 cells of 1°, in K and kg m-2 s-1, on the noleap calendar. It is too cold and drizzles.
        In the future it warms most inland and on hot days, dries in the south, and has heavier downpours.
    """
    options.whole_number("years", years, 1, 90)
    rng = np.random.default_rng(options.whole_number("seed", seed, 0))

    ref = _SyntheticClimate(
        time=_daily_time(years, 2010, "standard"),
        lat=44.0625 + np.arange(32) / 8,
        lon=0.0625 + np.arange(48) / 8,
    )
    hist = _SyntheticClimate(
        time=_daily_time(years, 2010, "noleap"),
        lat=44.0 + np.arange(5),
        lon=np.arange(7.0),
        is_model=True,
    )
    sim = replace(hist, time=_daily_time(years, 2100, "noleap"), is_future=True)
    return ref.dataset(rng), hist.dataset(rng), sim.dataset(rng)
