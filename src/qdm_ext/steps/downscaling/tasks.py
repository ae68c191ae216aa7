"""The functions of cells that downscale: on the coarse series, on the fine series, and on the fine maps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qdm_ext.cf.timeaxis import TimeAxis
from qdm_ext.engine.blocks import rows_of
from qdm_ext.kernels.bilinear import Stencil
from qdm_ext.kernels.gather import clean, gather, scatter
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.links import Links
from qdm_ext.kernels.means import by_label
from qdm_ext.kernels.sweep import MIN_VALUES
from qdm_ext.notices import Findings
from qdm_ext.rules.scale import LEAST_VALUES, Level, ScaleCheck
from qdm_ext.steps.downscaling import coverage, kernels, showers
from qdm_ext.steps.downscaling.coverage import Seasons
from qdm_ext.steps.downscaling.kernels import CORNERS

_BATCH_VALUES = 2**18  # A batch of cells stays in the cache.
_TOO_SPARSE = (
    f"Of the cells of `ref`, {{}} have fewer than {MIN_VALUES} valid values in or beside a month, and give NaN in that "
    "month. Fill or mask them."
)


@dataclass(frozen=True, eq=False)
class DownscalingOptions:
    """The settings that all functions of one downscaling share."""

    ref: TimeAxis
    coarse: TimeAxis
    floor: float
    """What is added to both sides of a ratio. It is 0 for a variable that takes differences."""
    limits: tuple[float, float] = (-np.inf, np.inf)
    wet_day: float = np.nan
    """1 mm a day, in the units of daily precipitation."""
    scale_check: ScaleCheck | None = None
    """For a series that comes from elsewhere, and may be in other units than it says."""

    @cached_property
    def ref_seasons(self) -> Seasons:
        """The seasons of the observations."""
        return Seasons(self.ref, self.floor)

    @cached_property
    def coarse_seasons(self) -> Seasons:
        """The seasons of the series that is downscaled."""
        return Seasons(self.coarse, self.floor)

    def read(self, block: Array, dtype: np.dtype | type) -> Array:
        """Copy a block to contiguous rows. Ratios need amounts that are not negative."""
        rows = gather(block, np.arange(block.shape[1])).astype(dtype, copy=False)
        clean(rows, 1.0, 0.0)  # Infinities become NaN.
        if self.floor:
            np.maximum(rows, 0, out=rows)
        return rows


@dataclass(frozen=True, eq=False)
class AverageObservations:
    """Gives each coarse cell the area mean of its fine cells, as if all of those had reported on every day."""

    options: DownscalingOptions

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        """Fill `averaged`."""
        observed = inputs["ref"]
        rows = inputs[rows_of("ref")]
        areas = inputs["areas"]
        averaged = outputs["averaged"]
        averaged[:] = Links.of_table(np.maximum(rows, 0), areas).means(observed.T).T

        days = np.isfinite(observed).sum(axis=1)
        days_with_a_mean = np.isfinite(averaged).sum(axis=1)
        for cell in range(len(averaged)):
            reports = (rows[cell] >= 0) & (days[rows[cell]] > 0)
            fine_rows = rows[cell, reports]
            if (days[fine_rows] < days_with_a_mean[cell]).any():
                fine = self.options.read(observed[fine_rows], np.float64)
                averaged[cell] = coverage.area_mean(fine, areas[cell, reports], self.options.ref_seasons)


def _shared_rows(inputs: dict[str, Array]) -> tuple[Array, Array]:
    """Give the rows of each cell's neighbours in `coarse` and in `averaged`. One that either lacks is in neither."""
    coarse_rows = inputs[rows_of("coarse")]
    averaged_rows = inputs[rows_of("averaged")]
    in_both = (coarse_rows >= 0) & (averaged_rows >= 0)
    in_both &= np.take(np.isfinite(inputs["coarse"]).any(axis=1), coarse_rows)
    in_both &= np.take(np.isfinite(inputs["averaged"]).any(axis=1), averaged_rows)
    return np.where(in_both, coarse_rows, -1), np.where(in_both, averaged_rows, -1)


@dataclass(frozen=True, eq=False)
class FindAnalogues:
    """Gives each coarse cell and day its observed day, or -1."""

    options: DownscalingOptions
    from_other_half: bool = False
    """Whether the days are the observed ones, and must be rebuilt from others. The halves are alternate months."""

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        """Fill `analogue`."""
        coarse_rows, averaged_rows = _shared_rows(inputs)
        coarse, observed = self._comparable(inputs, coarse_rows, averaged_rows)
        is_relative = not self.options.floor
        chosen = np.full(outputs["analogue"].shape, -1, np.int32)
        for days, candidates in self._days_and_candidates():
            kernels.nearest_days(coarse, coarse_rows, days, observed, averaged_rows, candidates, is_relative, chosen)
        outputs["analogue"][:] = chosen

    def _comparable(self, inputs: dict[str, Array], coarse_rows: Array, averaged_rows: Array) -> tuple[Array, Array]:
        """Give the coarse series and the observed means as they are compared: as square roots, or as anomalies."""
        options = self.options
        coarse = options.read(inputs["coarse"], np.float64)
        observed = options.read(inputs["averaged"], np.float64)
        if options.floor:
            coarse = np.sqrt(coarse / options.floor)
            observed = np.sqrt(observed / options.floor)
        else:
            climatology = options.ref_seasons.climatology(observed)
            same_cell = np.zeros(len(coarse), int)
            same_cell[coarse_rows[coarse_rows >= 0]] = averaged_rows[coarse_rows >= 0]
            coarse = coarse - climatology[same_cell][:, options.coarse_seasons.slot]
            observed = observed - climatology[:, options.ref_seasons.slot]
        return np.ascontiguousarray(coarse, np.float32), np.ascontiguousarray(observed, np.float32)

    def _days_and_candidates(self) -> list[tuple[Array, Array]]:
        """Pair the days of each month with the observed days of that month and the two beside it."""
        ref = self.options.ref
        by_date = np.argsort(ref.seconds)
        half = (ref.year + ref.month) % 2
        pairs = []
        for month in np.unique(self.options.coarse.month):
            days = np.flatnonzero(self.options.coarse.month == month)
            candidates = by_date[coverage.is_in_or_beside(ref.month[by_date], month)]
            if self.from_other_half:
                for side in (0, 1):
                    pairs.append((days[half[days] == side], candidates[half[candidates] != side]))
            else:
                pairs.append((days, candidates))
        return pairs


@dataclass(frozen=True, eq=False)
class _Climatologies:
    """The climatologies of some fine cells and of their four coarse cells, from which BCSD takes the detail."""

    fine: Array
    """(cells, slots)."""
    coarse: Array
    """(cells, 4, slots)."""
    weights: Array
    """(cells, 4): the bilinear weights."""

    def bcsd(self, series: Array, rows: Array, seasons: Seasons) -> Array:
        """Give BCSD's S(x) (cells, time) for the coarse `series`, in which the corners have those `rows` (cells, 4)."""
        return kernels.with_climatology(series, rows, self.weights, self.fine, self.coarse, seasons.slot, seasons.floor)


def _level(role: str, series: Array, seasons: Seasons) -> Level:
    """Give the monthly means and the largest value of each cell, which the check of scales compares."""
    total, count, largest = by_label(series, seasons.month, 12)
    peak = np.where(count.sum(axis=1) >= LEAST_VALUES, largest.max(axis=1), np.nan)
    with np.errstate(invalid="ignore"):
        return Level(role, None, total / count, peak)


@dataclass(frozen=True, eq=False)
class AddDetail:
    """Gives each fine cell the detail of its climatology, and of the analogues if there are any."""

    options: DownscalingOptions

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        """Fill `scen`."""
        options = self.options
        out = outputs["scen"]
        coarse_rows, averaged_rows = _shared_rows(inputs)
        coarse = options.read(inputs["coarse"], out.dtype)
        averaged = options.read(inputs["averaged"], out.dtype)
        coarse_climatology = options.ref_seasons.climatology(averaged)
        days = {name: np.array(inputs[name], order="C") for name in ("analogue", "rebuilding") if name in inputs}
        by_ratio = options.floor > 0
        findings = self._check_scale(coarse, coarse_rows, averaged, averaged_rows)
        sparse_cells = 0

        batch = max(_BATCH_VALUES // out.shape[1] // 8, 2) * 8
        for start in range(0, len(out), batch):
            cells = slice(start, start + batch)
            observed = options.read(inputs["ref"][cells], out.dtype)
            weights = inputs["weights"][cells].copy()
            rows = averaged_rows[cells]
            climatologies = _Climatologies(options.ref_seasons.climatology(observed), coarse_climatology[rows], weights)
            sparse_cells += self._allow_for_gaps(climatologies, observed, averaged, rows)

            scen = climatologies.bcsd(coarse, coarse_rows[cells], options.coarse_seasons)
            if "analogue" in days:
                observed_smooth = climatologies.bcsd(averaged, rows, options.ref_seasons)
                corners = np.where(rows >= 0, inputs[rows_of("analogue")][cells], -1)
                kernels.with_analogues(scen, observed, observed_smooth, days["analogue"], corners, weights, by_ratio)
            if "rebuilding" in days:
                # Rebuilding the observed days from other days shows how much the analogues smooth out showers.
                rebuilt = observed_smooth.copy()
                corners = np.where(rows >= 0, inputs[rows_of("rebuilding")][cells], -1)
                kernels.with_analogues(
                    rebuilt, observed, observed_smooth, days["rebuilding"], corners, weights, by_ratio
                )
                month = options.ref_seasons.month
                showers.sharpen(scen, options.coarse_seasons.month, observed, rebuilt, month, options.wet_day)

            np.clip(scen, *options.limits, out=scen)
            scatter(scen, np.arange(out.shape[1]), out[cells])
        return findings + Findings({(_TOO_SPARSE, "#"): sparse_cells})

    def _check_scale(self, coarse: Array, coarse_rows: Array, averaged: Array, averaged_rows: Array) -> Findings:
        """Compare the coarse series with the observed means, both ways, in case either has mislabelled units."""
        check = self.options.scale_check
        if check is None:
            return Findings()
        in_use = coarse_rows >= 0
        rows, first_use = np.unique(coarse_rows[in_use], return_index=True)
        series = _level("coarse", coarse[rows], self.options.coarse_seasons)
        observed = _level("ref", averaged[averaged_rows[in_use][first_use]], self.options.ref_seasons)
        findings = check.against([series], observed, are_one_model=False, may_refuse=True)
        return findings + check.against([observed], series, are_one_model=False, may_refuse=True)

    def _allow_for_gaps(self, climatologies: _Climatologies, observed: Array, averaged: Array, rows: Array) -> int:
        """Compare each fine cell with its coarse ones on the same days. Count the cells that have too few of them."""
        seasons = self.options.ref_seasons
        is_valid = np.isfinite(observed)
        coarse_has_gaps = np.take(np.isnan(averaged).any(axis=1), rows) & (rows >= 0)
        has_gaps = ~is_valid.all(axis=1) | coarse_has_gaps.any(axis=1)
        cells = np.flatnonzero(has_gaps & is_valid.any(axis=1) & (rows >= 0).any(axis=1))
        if not cells.size:
            return 0

        for corner in range(CORNERS):
            fine, coarse = coverage.on_shared_days(observed[cells], averaged[rows[cells, corner]], seasons)
            climatologies.coarse[cells, corner] = seasons.moved(coarse, fine, climatologies.fine[cells])
        months_in_use = np.unique(self.options.coarse_seasons.month)
        return int(coverage.is_too_sparse(observed[cells], seasons)[:, months_in_use].any(axis=1).sum())


@dataclass(frozen=True, eq=False)
class RestoreMeans:
    """Brings the area means of each day's map back to the coarse series."""

    options: DownscalingOptions
    overlap: Links
    stencil: Stencil

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        """Fill `scen` (days, fine cells)."""
        maps = np.array(inputs["scen"], order="C")
        low, high = self.options.limits
        kernels.restore_means(
            maps,
            coarse=self.options.read(inputs["coarse"], maps.dtype),
            starts=self.overlap.starts,
            sources=self.overlap.sources,
            areas=self.overlap.weights,
            corners=self.stencil.corners.reshape(-1, CORNERS),
            weights=self.stencil.weights.reshape(-1, CORNERS),
            floor=self.options.floor,
            low=low,
            high=high,
        )
        outputs["scen"][:] = maps
