"""The shape of the chunks in which a result is stored, and the flag `--chunks`."""

import math
import re
from collections.abc import Mapping
from typing import Any, Literal

import xarray as xr

from qdm_ext import options
from qdm_ext.cf.grids import Place
from qdm_ext.cf.timeaxis import find_time
from qdm_ext.engine.blocks import block_shape

Layout = Literal["maps", "series"] | Mapping[str, int]
"""By name, or by the chunk's length along some dimensions. It is whole along the others, and where the length is -1."""

_SMALL_VALUES = 2**14  # Smaller chunks compress badly, and each costs a look-up.
_SERIES_VALUES = 2**20
_MAP_VALUES = 2**22
_MOST_BYTES = 2**31 - 1
_MOST_CHUNKS = 10**7


def read_layout(text: str) -> Layout:
    """Read `maps`, `series`, or lengths such as `time=365,lat=10`. nccopy's `time/365` does too."""
    if text.strip().lower() in ("maps", "series"):
        return "maps" if text.strip().lower() == "maps" else "series"
    found = [
        re.fullmatch(r"\s*([^=:/]*[^=:/\s])\s*[=:/]\s*(-1|0*[1-9][0-9]{0,17})\s*", part) for part in text.split(",")
    ]
    lengths = {match[1]: int(match[2]) for match in found if match}
    if len(lengths) != len(found):
        raise ValueError(
            f"--chunks {text!r} must be maps, series, or a length for some dimensions, each named once: "
            "time=365,lat=10,lon=10. A length is at least 1, or -1 for all."
        )
    return lengths


def check_layout(layout: Layout | None, ds: xr.Dataset) -> None:
    """Refuse lengths that a result cannot have."""
    if not isinstance(layout, Mapping):
        return
    dims = [*dict.fromkeys(str(dim) for da in ds.values() for dim in da.dims)]
    for dim in layout:
        if dim not in dims:
            hint = options.hint(dim, dims)
            raise ValueError(f"--chunks names {dim!r}, but the result's dimensions are {options.listed(dims)}.{hint}")
    for da in ds.values():
        chunk = chunk_shape(da, layout)
        if math.prod(chunk) * da.dtype.itemsize > _MOST_BYTES:
            raise ValueError("--chunks gives chunks of over 2 GB. Give more dimensions a length.")
        if (count := math.prod(-(-size // n) for size, n in zip(da.shape, chunk, strict=True))) > _MOST_CHUNKS:
            raise ValueError(f"--chunks gives {count:,} chunks, too many to write or read. Use greater lengths.")


def _map_lengths(da: xr.DataArray) -> dict[Any, int]:
    """Hold one map, and more steps only where maps are small."""
    time_dim, place = da[find_time(da, "the result")].dims[0], Place.of(da)
    others = [dim for dim in da.dims if dim != time_dim]
    flat = [dim for dim in others if place is None or dim in place.dims]
    lengths = dict(zip(flat, block_shape([da.sizes[dim] for dim in flat], _MAP_VALUES), strict=True))
    rest = [time_dim, *(dim for dim in others if dim not in flat)]
    more = block_shape([da.sizes[dim] for dim in rest], _SMALL_VALUES // math.prod(lengths.values()))
    return lengths | dict(zip(rest, more, strict=True))


def _series_lengths(da: xr.DataArray) -> dict[Any, int]:
    time_dim = da[find_time(da, "the result")].dims[0]
    others = [dim for dim in da.dims if dim != time_dim]
    cells = block_shape([da.sizes[dim] for dim in others], _SERIES_VALUES // da.sizes[time_dim])
    return dict(zip(others, cells, strict=True))


def chunk_shape(da: xr.DataArray, layout: Layout | None) -> tuple[int, ...]:
    """Give the chunk of a variable. Without a layout it is a block of cells, as suits trained tables."""
    if layout is None:
        return tuple(block_shape([max(sizes) for sizes in da.chunks] if da.chunks else da.shape, _SERIES_VALUES))
    lengths = layout if isinstance(layout, Mapping) else _map_lengths(da) if layout == "maps" else _series_lengths(da)
    return tuple(
        size if lengths.get(str(dim), -1) < 0 else min(lengths[str(dim)], size) for dim, size in da.sizes.items()
    )
