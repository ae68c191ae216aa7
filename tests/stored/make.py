"""Write the tiny trained files of the current format. Existing files are the released ones, and are never replaced."""

import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import qdm_ext
from qdm_ext.files.stored import FORMAT

sys.path.insert(0, str(Path(__file__).parents[1]))
OPTIONS = {"nquantiles": 5, "dist": "gamma"}


def doubled():
    """Model rain without any random numbers, and observations of exactly twice as much."""
    days = np.arange(730)
    rain = np.where(days % 3 == 0, 0, 0.6 + 20 * (days * 0.6180339887 % 1) ** 2)[:, None] * [1, 1.5]
    coords = {"time": xr.date_range("1981", periods=730, calendar="noleap"), "station": ["north", "south"]}
    hist = xr.DataArray(rain, coords, name="pr", attrs={"units": "mm/d"})
    return hist.copy(data=2 * rain), hist


def hourly_cycle():
    hours = np.arange(8760)
    values = 280 - 4 * np.cos(2 * np.pi * (hours + 0.5) / 24)
    return xr.DataArray(
        values, {"time": xr.date_range("2001", periods=8760, freq="h")}, name="tas", attrs={"units": "K"}
    )


if __name__ == "__main__":
    from cases import CLASSES

    warnings.simplefilter("ignore", UserWarning)
    trained = {"HourlyDisaggregation": qdm_ext.HourlyDisaggregation.train(hourly_cycle())}
    for name, cls in CLASSES.items():
        options = {key: value for key, value in OPTIONS.items() if key in cls._train_options()}
        trained[name] = cls.train(*doubled(), group="time.season", **options)
    folder = Path(__file__).with_name(f"format{FORMAT}")
    folder.mkdir(exist_ok=True)
    for name, adjustment in trained.items():
        if not (folder / f"{name}.nc").exists():
            adjustment.ds.to_netcdf(folder / f"{name}.nc")
