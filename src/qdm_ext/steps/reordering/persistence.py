"""Correct the order of days in time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from qdm_ext import notices
from qdm_ext.cf.series import Series, numeric_array
from qdm_ext.engine.context import Table
from qdm_ext.engine.groups import as_grouper
from qdm_ext.engine.variables import blocks_of
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sweep import Status
from qdm_ext.notices import Findings
from qdm_ext.pipeline import checks
from qdm_ext.pipeline.declaration import Declaration, Reference
from qdm_ext.pipeline.lookup import variable_parameters
from qdm_ext.pipeline.options import refusing_others
from qdm_ext.pipeline.roles import TRAINING_SET
from qdm_ext.plotting.trained import Curves
from qdm_ext.rules.outcome import STATUS
from qdm_ext.steps.reordering.base import Arranger, Reordering, TrainingPair, read_series, reordered
from qdm_ext.steps.reordering.kernels import spectra
from qdm_ext.steps.reordering.kernels.ranking import Ranks, detrend, retrend
from qdm_ext.steps.reordering.months import MonthRows, batches

_TABLES = {
    "log_gain": (Table("Logarithm of the factor on the amplitude of normal scores", "1"), ("group", "band")),
    "status": (STATUS, ("group",)),
}


class Persistence(Reordering):
    r"""Correction of the spectrum in time: adjusted values are moved between days, to persist as the observed do.

    Both series are turned into normal scores within calendar months, and their power :math:`P` is averaged in 14 bands
    of periods from 2 days to 10 years. The spectrum of a result's scores is multiplied by :math:`\sqrt{P_o / P_h}`,
    shrunk by what chance explains, and each month's values are arranged in the order of the outcome. So every month
    keeps its distribution exactly. Changes slower than 30 years are left as they are.
    """

    declaration = Declaration(
        title="correction of the spectrum in time",
        references=(
            Reference("Pierce, Cayan, Maurer, Abatzoglou and Hegewisch", 2015, "J. Hydrometeorol. 16, 2421-2442"),
        ),
    )

    _hidden_parameters = [*Reordering._hidden_parameters, "seed"]
    along = ("group", "band")

    @classmethod
    @refusing_others
    @notices.once_per_call()
    def train(cls, ref: xr.DataArray, hist: xr.DataArray, *, add_dims: str | Sequence[str] | None = None) -> Self:
        """Compare the spectra.

        Parameters
        ----------
        ref : xarray.DataArray
            The observations, daily or monthly. Gaps are allowed for.
        hist : xarray.DataArray
            The unadjusted model over the reference period, in any units, calendar and grid.
        add_dims : str or list of str, optional
            Dimensions to pool, such as ensemble members.

        Returns
        -------
        The trained object. Its `ds` is lazy if an input is.
        """
        inputs = TrainingPair.read([(ref, hist)], add_dims)
        task = _TrainGain(ref_months=MonthRows.whole(inputs.ref.axis), hist_months=MonthRows.whole(inputs.hist.axis))
        ds = inputs.train(cls.declaration.name, task, _TABLES, axes={"group": [1], "band": spectra.PERIODS})
        ds["band"].attrs = {"long_name": "Period at the centre of the band, in days"}
        parameters = {
            "group": as_grouper("time"),
            "kind": "*",
            "seed": 0,
            "options": {"add_dims": inputs.pooled or None},
            **inputs.parameters,
            **variable_parameters(inputs.ref.variable),
        }
        return cls._build(ds, parameters)

    @refusing_others
    @notices.once_per_call()
    def adjust(self, scen: xr.DataArray) -> xr.DataArray:
        """Reorder a result.

        Parameters
        ----------
        scen : xarray.DataArray
            The adjusted model, on the cells of the observations.

        Returns
        -------
        xarray.DataArray
            The same values, moved within their calendar month and among nearby years. Missing days stay missing.
        """
        checks.check_same(self._variable, TRAINING_SET, read_series(scen, "scen"))
        [[result]] = reordered(self, [[numeric_array(scen, "scen")]])
        return self._with_record(result, scen)

    def arranger(self, ds: xr.Dataset, series: Series) -> Arranger:
        """Give the filter."""
        if ds.sizes["band"] != spectra.PERIODS.size:
            raise ValueError("The trained tables have lost some of their bands. Train them again.")
        return _arrange_by_filter

    def _curves(self, ds: xr.Dataset) -> Curves:
        gain = np.exp(ds["log_gain"].values)
        period = np.broadcast_to(ds["band"].values, gain.shape)
        return Curves(period, gain, ("Period", "d"), ("Factor on the amplitude", None), neutral=1.0, is_log_x=True)


def _ranked_members(block: Array, months: MonthRows) -> list[Ranks]:
    return [Ranks.of(months.rows(member)) for member in months.members(block)]


def _pooled_spectrum(members: list[Ranks], months: MonthRows) -> spectra.Spectrum:
    member_spectra = []
    for ranks in members:
        scores = ranks.scores()
        detrend(scores, months.day, standardise=False)  # What is left of the annual cycle within a month.
        member_spectra.append(spectra.Spectrum.of(months.in_time(scores), months.step_days))
    return spectra.Spectrum.pooled(member_spectra)


@dataclass(frozen=True, eq=False)
class _TrainGain:
    """Fills the tables for a block of cells."""

    ref_months: MonthRows
    hist_months: MonthRows

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        [ref] = blocks_of(inputs, "ref")
        [hist] = blocks_of(inputs, "hist")
        for cells in batches(len(ref), self.ref_months.steps.size):
            ref_ranks = _ranked_members(ref[cells], self.ref_months)
            hist_ranks = _ranked_members(hist[cells], self.hist_months)
            # Ties whiten a spectrum. The adjusted model will have the observed dry days, so `hist` is given them too.
            hist_ranks = [ranks.tied_like(ref_ranks[0]) for ranks in hist_ranks]

            ref_spectrum = _pooled_spectrum(ref_ranks, self.ref_months)
            hist_spectrum = _pooled_spectrum(hist_ranks, self.hist_months)
            outputs["log_gain"][cells] = spectra.log_gain(ref_spectrum, hist_spectrum)
            has_data = (ref_spectrum.sample_size * hist_spectrum.sample_size).any(axis=1)
            outputs["status"][cells, 0] = np.where(has_data, Status.TRAINED, Status.NO_DATA)


def _arrange_by_filter(
    rows: list[Array], months: MonthRows, tables: dict[str, Array], findings: Findings
) -> list[Array]:
    """Filter the normal scores by the trained gain, and arrange the values in the order of the outcome."""
    log_gain = tables["log_gain"]
    ranks = Ranks.of(rows[0])
    scores = ranks.scores()
    annual_cycle = detrend(scores, months.day, standardise=False)

    filtered = months.by_month(spectra.filtered(months.in_time(scores), np.nan_to_num(log_gain), months.step_days))
    filtered += 0 * scores  # The filter has filled the gaps, and this makes them NaN again.
    sources = ranks.arranged_by(retrend(filtered, months.day, annual_cycle))

    has_gain = (np.abs(log_gain) > 0).any(axis=1)
    sources[~has_gain.repeat(12)] = np.arange(sources.shape[1])
    return [sources]
