"""The order of days in time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from qdm_ext import notices
from qdm_ext.cf.series import Series, numeric_array
from qdm_ext.engine.context import Table
from qdm_ext.engine.groups import as_grouper
from qdm_ext.engine.variables import handed
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sweep import Status
from qdm_ext.notices import Findings
from qdm_ext.pipeline import checks
from qdm_ext.pipeline.declaration import (
    Declaration,
    Reference,
)
from qdm_ext.pipeline.lookup import variable_parameters
from qdm_ext.pipeline.options import refusing_others
from qdm_ext.pipeline.roles import TRAINING_SET
from qdm_ext.plotting.trained import Curves
from qdm_ext.rules.outcome import STATUS
from qdm_ext.steps.reordering.base import (
    Arranger,
    MonthRows,
    Reordering,
    TrainingPair,
    batches,
    members_of,
    read_series,
    recorded,
    reordered,
)
from qdm_ext.steps.reordering.kernels import spectra
from qdm_ext.steps.reordering.kernels.ranking import Ranks, take_line, with_line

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

    _repr_hide_params = [*Reordering._repr_hide_params, "seed"]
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
        sides = TrainingPair.read([(ref, hist)], add_dims)
        ds = sides.learn(cls.__name__, _Spectra(*sides.rows), _TABLES, {"group": [1], "band": spectra.PERIODS})
        ds["band"].attrs = {"long_name": "Period at the centre of the band, in days"}
        shared = {"group": as_grouper("time"), "kind": "*", "seed": 0, "options": {"add_dims": sides.pooled or None}}
        return cls._build(ds, shared | sides.parameters | variable_parameters(sides.ref.variable))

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
        return recorded(self, scen, reordered(self, [[numeric_array(scen, "scen")]])[0][0])

    def arranger(self, ds: xr.Dataset, series: Series) -> Arranger:
        """Give the filter."""
        if ds.sizes["band"] != spectra.PERIODS.size:
            raise ValueError("The trained tables have lost some of their bands. Train them again.")
        return _arrange

    def _curves(self, ds: xr.Dataset) -> Curves:
        gain = np.exp(ds["log_gain"].values)
        labels = ("Period", "d"), ("Factor on the amplitude", None)
        return Curves(np.broadcast_to(ds["band"].values, gain.shape), gain, *labels, neutral=1.0, is_log_x=True)


def _spectrum(members: list[Ranks], months: MonthRows) -> spectra.Spectrum:
    found = []
    for ranks in members:
        take_line(z := ranks.scores(), months.day, False)  # What is left of the annual cycle within a month.
        found.append(spectra.Spectrum.of(months.in_time(z), months.step_days))
    return spectra.Spectrum.pooled(found)


@dataclass(frozen=True, eq=False)
class _Spectra:
    ref: MonthRows
    hist: MonthRows

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        blocks = handed(inputs, "ref")[0], handed(inputs, "hist")[0]
        for cells in batches(len(blocks[0]), self.ref.steps.size):
            observed, modelled = (
                [Ranks.of(months.rows(member)) for member in members_of(block[cells], months)]
                for block, months in zip(blocks, (self.ref, self.hist), strict=True)
            )
            ref = _spectrum(observed, self.ref)
            hist = _spectrum([own.tied_like(observed[0]) for own in modelled], self.hist)
            outputs["log_gain"][cells] = spectra.log_gain(ref, hist)
            outputs["status"][cells, 0] = np.where(
                (ref.number * hist.number).any(axis=1), Status.TRAINED, Status.NO_DATA
            )


def _arrange(rows: list[Array], months: MonthRows, tables: dict[str, Array], found: Findings) -> list[Array]:
    ranks, gain = Ranks.of(rows[0]), tables["log_gain"]
    cycle = take_line(z := ranks.scores(), months.day, False)
    new = months.by_month(spectra.filtered(months.in_time(z), np.nan_to_num(gain), months.step_days))
    sources = ranks.arranged_by(with_line(new + 0 * z, months.day, cycle))
    sources[~(np.abs(gain) > 0).any(axis=1).repeat(12)] = np.arange(sources.shape[1])
    return [sources]
