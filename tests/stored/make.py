"""Write the tiny trained files of the current format. Existing files are the released ones, and are never replaced."""

import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import qdm_ext
from qdm_ext.io.stored import FORMAT

sys.path.insert(0, str(Path(__file__).parents[1]))
OPTIONS = {"nquantiles": 5, "dist": "gamma"}


def doubled():
    """Model rain without any random numbers, and observations of exactly twice as much."""
    days = np.arange(730)
    rain = np.where(days % 3 == 0, 0, 0.6 + 20 * (days * 0.6180339887 % 1) ** 2)[:, None] * [1, 1.5]
    coords = {"time": xr.date_range("1981", periods=730, calendar="noleap"), "station": ["north", "south"]}
    hist = xr.DataArray(rain, coords, name="pr", attrs={"units": "mm/d"})
    return hist.copy(data=2 * rain), hist


def opposed():
    """Observations that persist and whose variables are opposed, and a model with less of both."""
    from weather import persistent

    def side(memory, link):
        tas, other = (persistent(memory, seed, years=12, cells=1) for seed in (0, 1))
        uas = link * (tas.values - 280) + np.sqrt(1 - link**2) * (other.values - 280)
        return xr.Dataset({"tas": tas, "uas": tas.copy(data=uas).assign_attrs(units="m s-1")})

    return side(0.8, -0.7), side(0.5, 0.0)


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
    trained["Persistence"] = qdm_ext.Persistence.train(*(ds.tas for ds in opposed()))
    trained["Dependence"] = qdm_ext.Dependence.train(*opposed())
    for name, cls in CLASSES.items():
        options = {key: value for key, value in OPTIONS.items() if key in cls.declaration.train_options}
        trained[name] = cls.train(*doubled(), group="time.season", **options)
    folder = Path(__file__).with_name(f"format{FORMAT}")
    folder.mkdir(exist_ok=True)
    for name, adjustment in trained.items():
        if not (folder / f"{name}.nc").exists():
            adjustment.ds.to_netcdf(folder / f"{name}.nc")
