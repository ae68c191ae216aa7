"""Daily to hourly on one core, beside copying the output array; and its memory on dask, by the number of chunks.

The goal: 20 million values a second.
"""

import tracemalloc

import dask
import numpy as np
import xarray as xr

import qdm_ext
from harness import announce, daily, pin, row, seconds


def inputs(shape, years=30):
    """Make a year of hourly reference, and daily means, minima and maxima."""
    mean = daily("tas", shape, 2, years)
    hours = xr.date_range("2001", periods=8760, freq="h")
    cycle = -4 * np.cos(2 * np.pi * (np.arange(8760) - 3) / 24).astype("f4")[:, None, None]
    values = daily("tas", shape, 0, 1).values.repeat(24, axis=0) + cycle
    ref = xr.DataArray(values, {"time": hours, "lat": mean.lat, "lon": mean.lon}, mean.dims, "tas", mean.attrs)
    spread = np.random.default_rng(0).uniform(3, 6, (2, *mean.shape)).astype("f4")
    return ref, mean, mean.copy(data=mean.values - spread[0]), mean.copy(data=mean.values + spread[1])


def disaggregate(ref, *days):
    """Train and adjust."""
    return qdm_ext.HourlyDisaggregation.train(ref).adjust(*days)


if __name__ == "__main__":
    pin(1)
    announce()
    ref, *days = inputs((32, 32))
    out = disaggregate(ref, days[0])
    copying = seconds(lambda da: da.values.copy(), out)
    row("temperature, 1,024 cells, 30 years", "million values a second", "times a copy of the output")
    for label, given in (("from the mean", days[:1]), ("from the mean, minimum and maximum", days)):
        taken = seconds(disaggregate, ref, *given)
        row(label, out.size / taken / 1e6, taken / copying)

    row("chunks of 32 cells", "output (MB)", "one chunk (MB)", "peak memory (MB)")
    for rows in (3, 30):
        lazy = disaggregate(*(da[:, :rows].chunk(lat=1) for da in (ref, days[0]))).data
        tracemalloc.start()
        with dask.config.set(scheduler="synchronous"):
            lazy.max().compute()
        row(rows, lazy.nbytes // 10**6, lazy.nbytes / rows / 1e6, tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
