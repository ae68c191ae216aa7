"""The audit that runs inside a job, on a sample of the cells of the finished result. No input is read twice."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from qdm_ext import notices
from qdm_ext.auditing.findings import LEAST_SHARE, Call, Wording
from qdm_ext.auditing.sampling import SampledSeries, candidates_among, cells_of_result
from qdm_ext.auditing.summary import Summariser, Summary, mean_of, shared_months
from qdm_ext.auditing.verdict import Figures, Verdict, joined
from qdm_ext.cf.forecasts import lone_start
from qdm_ext.cf.series import Series
from qdm_ext.cf.variables import Variable
from qdm_ext.engine import ledger
from qdm_ext.kernels.jit import Array
from qdm_ext.rules.impossible import Impossible
from qdm_ext.rules.scale import WRONG_SCALE

_CELLS_AT_ONCE = 32
_MOST_CELLS = 256
_CELLS_PER_SAMPLED = 64
_GIVES_NAN = "give NaN"
"""What every warning says that accounts for missing values."""


@dataclass
class JobAudit:
    """Follows one variable through a job: `watch` its inputs, and then `finish` with its result."""

    variable: Variable
    follows_sim: bool
    """Whether the method adjusts the model, and not the observations."""
    pooled: Collection[str]
    """The dimensions of members that train as one sample."""
    checks_inputs: bool
    warnings: list[str] = field(default_factory=list)
    """What the job has said already."""

    def watch(self, inputs: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
        """Choose the cells. Give the inputs that the job must use, so that those of lazy ones are kept as they pass."""
        self._sampled: dict[str, SampledSeries] = {}
        self._refusal: ValueError | None = None
        self._ledger = ledger.Ledger.current()
        self._is_lazy = any(getattr(da, "chunks", None) for da in inputs.values())
        if self._is_lazy and not self._ledger:  # Its tasks have no way to be heard.
            return dict(inputs)
        if any(isinstance(da, xr.DataArray) and lone_start(da, da.dims) for da in inputs.values()):
            return dict(inputs)
        try:
            with notices.silent():
                self._sample({role: Series.of(da, role, strict=False) for role, da in inputs.items()})
        except ValueError as error:  # The method is about to refuse it too, and knows better why.
            self._refusal = error
            self._sampled = {}
        lazy = {role: sampled.probe.watched for role, sampled in self._sampled.items() if inputs[role].chunks}
        return dict(inputs) | lazy

    def _sample(self, inputs: Mapping[str, Series]) -> None:
        if any(series.stack_dim for series in inputs.values()):
            return
        self.variable = replace(self.variable, step=inputs["ref"].axis.step)
        pooled = {role: [dim for dim in self.pooled if dim in series.da.dims] for role, series in inputs.items()}
        pooled["sim" if self.follows_sim else "ref"] = []
        self._frame = cells_of_result(inputs, pooled)
        self._candidates = candidates_among(self._frame.size, self._is_lazy)
        for role, series in inputs.items():
            self._add(series, pooled[role])

    def _add(self, series: Series, pooled: Collection[str]) -> None:
        folder = self._ledger.folder if self._ledger else None
        self._sampled[series.role] = SampledSeries.of(series, self._frame, self._candidates, pooled, folder)

    def finish(self, scen: xr.DataArray) -> xr.DataArray:
        """Warn of the findings. Those of a lazy result follow once the array that is returned has been computed."""
        if self._refusal:
            notices.warn(f"The result could not be audited. {self._refusal}")
        if not self._sampled:
            return scen
        self._call = Call.of(scen)
        with notices.silent():
            self._add(Series.of(scen, "scen", strict=False), ())
        if self._is_lazy:
            ledger.add_last_check(self._findings)
            return self._sampled["scen"].probe.watched
        for sentence in self._findings([]):
            notices.warn(sentence)
        return scen

    def _findings(self, later_warnings: list[str]) -> list[str]:
        said = " ".join([*self.warnings, *later_warnings])
        if WRONG_SCALE in said:  # All else that is off follows from that.
            return []
        with notices.silent():
            figures = self._figures()
        if figures is None:
            return []

        # What the user has asked for, or has been told of already, is no finding.
        if _GIVES_NAN in said or self._call.options.get("extrapolation") == "nan":
            figures["values_lost"][:] = False
        if self._call.dries_on_purpose(self.variable):
            figures["values_piled"][:] = False
            figures["wet_days_off"][:] = False
        return Wording(figures, self.variable, self._call).sentences()

    def _figures(self) -> Figures | None:
        """Audit batches of cells until they are enough. It takes more where a finding is near a tenth of them."""
        is_covered = np.all([sampled.weights.any(axis=1) for sampled in self._sampled.values()], axis=0)
        candidates = np.flatnonzero(is_covered)
        wanted = np.clip(self._frame.size // _CELLS_PER_SAMPLED, _CELLS_AT_ONCE, _MOST_CELLS)
        parts: list[Figures] = []
        while candidates.size:
            chosen, candidates = self._with_observations(candidates)
            summaries = self._summaries(chosen) if chosen.size else None
            if summaries is None:
                break
            parts.append(Verdict.of(summaries, self.variable, self.follows_sim, self._call.adds_detail).figures())
            figures = joined(parts)
            audited = figures["audited"].sum()
            counts = [flags.sum() for flags in figures.values() if flags.dtype == bool]
            is_in_doubt = any(0 < count < 3 * LEAST_SHARE * audited for count in counts)
            if audited >= (_MOST_CELLS if is_in_doubt else wanted):
                break
        return joined(parts) if parts else None

    def _with_observations(self, candidates: Array) -> tuple[Array, Array]:
        """Give the next batch of candidates that are not at sea, and those that are left."""
        ref = self._sampled["ref"]
        chosen = candidates[:0]
        while candidates.size and chosen.size < _CELLS_AT_ONCE:
            batch = candidates[: _CELLS_AT_ONCE if chosen.size < _CELLS_AT_ONCE // 2 else _CELLS_AT_ONCE // 4]
            candidates = candidates[batch.size :]
            cells, rows = np.unique(ref.sources[batch, 0], return_inverse=True)
            has_values = ref.probe.has_values(cells)
            chosen = np.r_[chosen, batch[np.take(has_values, rows)]]
        return chosen, candidates

    def _summaries(self, chosen: Array) -> dict[str, Summary] | None:
        """Summarise each series on its own cells, and bring those summaries to the `chosen` ones."""
        months = shared_months([sampled.series.axis for sampled in self._sampled.values()])
        summaries = {}
        for role, sampled in self._sampled.items():
            series, rows = sampled.read(chosen)
            if series is None:
                return None
            summary = self._summary(series, months)
            with np.errstate(invalid="ignore"):
                values = mean_of(summary.values[rows], 1, sampled.weights[chosen][:, :, None])
            summaries[role] = Summary(values, summary.first_year)
        return summaries

    def _summary(self, series: Series, months: tuple[int, ...]) -> Summary:
        """Summarise the values that the method was given."""
        is_input = series.role != "scen"
        if is_input and self.checks_inputs:
            series = series.per_step()
        summarise = Summariser.of(series, self.variable, months)
        block = np.asarray(series.da, series.dtype)
        sums = summarise.survey(block)
        if is_input:
            possible, _ = Impossible.of(series, self.variable)(block, (1,), sums)
            series = series if possible is block else replace(series, da=series.da.copy(data=possible))
        comparable = series.comparable(self.variable)
        if np.may_share_memory(comparable.da.values, block):
            return summarise(block, sums)
        return summarise(np.asarray(comparable.da, series.dtype))
