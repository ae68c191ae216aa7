"""Draw routes.png, from synthetic rain whose showers are smaller than the model's cells."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy import ndimage

import qdm_ext

CELLS = {"lat": 44 + (np.arange(40) + 0.5) / 8, "lon": (np.arange(40) + 0.5) / 8}


def rain(first, seed):
    """Make 20 years of wide fronts with small showers in them, wetter on a ridge."""
    time = xr.date_range(str(first), periods=7300, calendar="noleap")
    noise = np.random.default_rng(seed).standard_normal((2, time.size, 40, 40), "f4")
    fronts, showers = (ndimage.gaussian_filter(own, (0, w, w)) for own, w in zip(noise, (8, 1.6), strict=True))
    ridge = 1 + 0.8 * np.exp(-(((CELLS["lon"] - 3) / 0.5) ** 2))
    values = 5 * ridge * np.maximum(0.8 * fronts / fronts.std() + 0.6 * showers / showers.std(), 0) ** 1.5
    return xr.DataArray(values, {"time": time, **CELLS}, name="pr", attrs={"units": "mm/d"})


ref = rain(1981, 0)
hist, sim = (rain(first, first).coarsen(lat=5, lon=5).mean() for first in (1981, 2071))
results = {
    "The model": sim,
    "Delta change\n(an observed day)": qdm_ext.adjust("QuantileDeltaChange", ref, hist, sim),
    "Interpolate and map": qdm_ext.adjust("ECDFm", ref, hist, sim),
    "Adjust and downscale:\nanalogues": qdm_ext.adjust("ECDFm", ref, hist, sim, downscale="analogues"),
    "Adjust and downscale:\nBCSD": qdm_ext.adjust("ECDFm", ref, hist, sim, downscale="bcsd"),
}
figure, axes = plt.subplots(1, 5, figsize=(11, 2.7), layout="constrained")
for ax, (title, da) in zip(axes, results.items(), strict=True):
    day = (ref if "Delta" in title else sim).mean(("lat", "lon")).values.argsort()[-200]
    image = ax.imshow(da[day], origin="lower", cmap="YlGnBu", vmin=0, vmax=35)
    ax.set(title=title, xticks=[], yticks=[])
figure.colorbar(image, ax=axes, label="Precipitation (mm/d)", extend="max", shrink=0.85)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
