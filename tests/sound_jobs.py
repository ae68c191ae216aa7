"""Jobs with nothing wrong in them, drawn at random. The audit should pass them in silence."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import signal, special

from cases import dates

CLIMATES = ("temperature", "tropics", "rain", "monsoon", "desert", "polar sunshine", "wind", "humidity")
LABELS = {
    "temperature": ("tas", "K"),
    "tropics": ("tas", "K"),
    "rain": ("pr", "mm/d"),
    "monsoon": ("pr", "mm/d"),
    "desert": ("pr", "mm/d"),
    "polar sunshine": ("rsds", "W m-2"),
    "wind": ("sfcWind", "m s-1"),
    "humidity": ("hurs", "%"),
}


class SoundJob(NamedTuple):
    climate: str
    years: int
    method: str
    inputs: list
    options: dict


def weather(rng, days, cells, memory):
    """Normal scores that persist in time, and are partly shared between cells."""
    white = 0.6 * rng.normal(size=(days, 1)) + 0.8 * rng.normal(size=(days, cells))
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], white, axis=0)


def rain(scores, wet_share, intensity):
    return intensity * np.maximum(-np.log(special.ndtr(-scores) / wet_share), 0) ** 1.2


def values_of(climate, scores, summer, bias, change, aridity):
    """Give a climate's values. `bias` and `change` are about 1 for a model with usual ones, and 0 for none."""
    if climate == "temperature":
        return 280 + (11 + bias) * summer + 2 * bias + (3.5 + summer) * change + (3.5 - summer + 0.4 * bias) * scores
    if climate == "tropics":
        return 299 + summer - bias + 3 * change + (0.8 + 0.1 * bias) * scores
    if climate == "polar sunshine":
        return 330 * np.maximum(summer + 0.4, 0) * special.expit(0.8 * scores + 0.3 * bias - 0.15 * change)
    if climate == "wind":
        return (5 - summer) * (1 + 0.2 * bias) * (1 - 0.04 * change) * np.sqrt(-np.log(special.ndtr(scores)))
    if climate == "humidity":
        return 100 * special.expit(1.1 - 0.4 * summer + 0.2 * bias - 0.15 * change + 0.6 * scores)
    wet_share = {"rain": 0.4 - 0.08 * summer, "monsoon": 0.3 + 0.27 * summer, "desert": aridity}[climate]
    return rain(scores, wet_share * (1 + 0.3 * abs(bias)), 6 * (1 - 0.2 * bias) * (1 + 0.1 * change))


def draw(seed):
    rng = np.random.default_rng(seed)
    climate = CLIMATES[seed % len(CLIMATES)]
    name, units = LABELS[climate]
    years = int(rng.choice([10, 10, 20, 30]))
    cells = int(rng.choice([1, 3, 10, 24]))
    memory = rng.uniform(0.1, 0.4) if name == "pr" else rng.uniform(0.4, 0.8)
    bias = rng.uniform(-1, 1)
    change = rng.uniform(0, 1.2)
    aridity = rng.choice([0.005, 0.02, 0.05])
    summer = -np.cos(2 * np.pi * np.arange(365 * years) / 365)[:, None]

    inputs = []
    for first, own_bias, own_change in ((1981, 0, 0), (1981, bias, 0), (2071, bias, change)):
        values = values_of(climate, weather(rng, 365 * years, cells, memory), summer, own_bias, own_change, aridity)
        coords = {"time": dates(first, years), "station": np.arange(cells)}
        inputs.append(xr.DataArray(values.astype("float32"), coords, list(coords), name, {"units": units}))
    if rng.random() < 0.3:
        inputs[0] = inputs[0].where(rng.random(inputs[0].shape) > 0.05)

    method = str(rng.choice(["ECDFm", "ECDFm", "CDFt", "ISIMIP3", "QuantileDeltaChange"]))
    return SoundJob(climate, years, method, inputs, {"group": str(rng.choice(["auto", "time.month"]))})
