"""The three functions of cells that downscale: on the coarse series, on the fine series, and on the fine maps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qdm_ext.cf.timeaxis import MONTH, TimeAxis
from qdm_ext.engine.margins import rows_of
from qdm_ext.kernels.bilinear import Stencil
from qdm_ext.kernels.downscaling import analogues, detail
from qdm_ext.kernels.downscaling.climatology import SLOTS, smooth_climatology
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.links import Links
from qdm_ext.kernels.sampling.gather import clean, gather, scatter

_BATCH_VALUES = 2**18
_WIDTHS = {False: 0.6, True: 1.0}  # Of the climatology, in months. Amounts are the noisier.


@dataclass(frozen=True, eq=False)
class Terms:
    """What all three know of a job."""

    ref: TimeAxis
    coarse: TimeAxis
    floor: float
    """What is added to both sides of a ratio. It is 0 for a variable that takes differences."""
    limits: tuple[float, float]

    @cached_property
    def slots(self) -> tuple[Array, Array]:
        """The slot of the year of each step of `ref`, and of `coarse`."""

        def of(axis: TimeAxis) -> Array:
            passed = 0.5 if axis.step == MONTH else (axis.day - 0.5) / axis.month_days
            return np.asarray((axis.month - 1 + passed) * SLOTS / 12).astype(np.int64)

        return of(self.ref), of(self.coarse)

    def climatology(self, series: Array) -> Array:
        """Give that (cells, slots) of series on the dates of `ref`."""
        return smooth_climatology(series, self.ref.month - 1, _WIDTHS[self.floor > 0])

    def read(self, block: Array, dtype: np.dtype | type) -> Array:
        """Copy a block to contiguous rows. Ratios need amounts that are not negative."""
        rows = gather(block, np.arange(block.shape[1])).astype(dtype, copy=False)
        clean(rows, 1.0, 0.0)
        return np.maximum(rows, 0, out=rows) if self.floor else rows


def _linked(inputs: dict[str, Array]) -> tuple[Array, Array]:
    """Give the rows of each cell's neighbours in `coarse` and in `averaged`. One that either lacks is in neither."""
    rows = [inputs[rows_of(name)] for name in ("coarse", "averaged")]
    has = [
        np.take(np.isfinite(inputs[name]).any(axis=1), own) & (own >= 0)
        for name, own in zip(("coarse", "averaged"), rows, strict=True)
    ]
    return np.where(has[0] & has[1], rows[0], -1), np.where(has[0] & has[1], rows[1], -1)


@dataclass(frozen=True, eq=False)
class FindAnalogues:
    """Gives each coarse cell and day its observed day, or -1."""

    terms: Terms

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        """Fill `analogue`."""
        terms, (x_rows, rows) = self.terms, _linked(inputs)
        x, observed = (terms.read(inputs[name], np.float64) for name in ("coarse", "averaged"))
        if terms.floor:
            x, observed = np.sqrt(x / terms.floor), np.sqrt(observed / terms.floor)
        else:
            usual, own = terms.climatology(observed), np.zeros(len(x), int)
            own[x_rows[x_rows >= 0]] = rows[x_rows >= 0]
            x, observed = x - usual[own][:, terms.slots[1]], observed - usual[:, terms.slots[0]]
        x, observed = (np.ascontiguousarray(own, np.float32) for own in (x, observed))
        found, by_date = np.full(outputs["analogue"].shape, -1, np.int32), np.argsort(terms.ref.seconds)
        for month in np.unique(terms.coarse.month):
            days, season = (
                np.flatnonzero(terms.coarse.month == month),
                by_date[(terms.ref.month[by_date] - month + 1) % 12 < 3],
            )
            analogues.nearest_days(x, x_rows, days, observed, rows, season, not terms.floor, found)
        outputs["analogue"][:] = found


@dataclass(frozen=True, eq=False)
class AddDetail:
    """Gives each fine cell the detail of its climatology, and of the analogues if there are any."""

    terms: Terms

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        """Fill `scen`."""
        terms, (x_rows, rows), out = self.terms, _linked(inputs), outputs["scen"]
        x, averaged = (terms.read(inputs[name], out.dtype) for name in ("coarse", "averaged"))
        usual, size = terms.climatology(averaged), max(_BATCH_VALUES // out.shape[1] // 8, 2) * 8
        days = np.array(inputs["analogue"], order="C") if "analogue" in inputs else None
        for cells in (slice(start, start + size) for start in range(0, len(out), size)):
            observed, weights = terms.read(inputs["ref"][cells], out.dtype), inputs["weights"][cells].copy()
            shared = weights, terms.climatology(observed), usual, rows[cells]
            found = detail.with_climatology(x, x_rows[cells], *shared, terms.slots[1], terms.floor)
            if days is not None:
                expected = detail.with_climatology(averaged, rows[cells], *shared, terms.slots[0], terms.floor)
                corners = np.where(x_rows[cells] >= 0, inputs[rows_of("analogue")][cells], -1)
                detail.with_analogues(found, observed, expected, days, corners, weights, terms.floor > 0)
            scatter(np.clip(found, *terms.limits, out=found), np.arange(out.shape[1]), out[cells])


@dataclass(frozen=True, eq=False)
class RestoreMeans:
    """Brings the area means of each day's map back to the coarse series."""

    terms: Terms
    overlap: Links
    stencil: Stencil

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        """Fill `scen` (days, fine cells)."""
        maps, links = np.array(inputs["scen"], order="C"), self.overlap
        corners, weights = (own.reshape(-1, 4) for own in (self.stencil.corners, self.stencil.weights))
        coarse = self.terms.read(inputs["coarse"], maps.dtype)
        detail.restore_means(
            maps,
            coarse,
            links.starts,
            links.sources,
            links.weights,
            corners,
            weights,
            self.terms.floor,
            *self.terms.limits,
        )
        outputs["scen"][:] = maps
