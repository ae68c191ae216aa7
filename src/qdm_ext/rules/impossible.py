"""The rule that physically implausible values are gaps."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qdm_ext.cf.missing import CODES, HUGE
from qdm_ext.cf.pairing import Pair
from qdm_ext.cf.series import Series
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.blocks import Operand
from qdm_ext.engine.cells import cleaned, operand
from qdm_ext.kernels.jit import Array, float_type
from qdm_ext.kernels.survey import Survey
from qdm_ext.notices import Findings
from qdm_ext.rules.base import AdjustingCells, Rule, TrainingCells

_LARGEST_SHARE_OF_GAPS = 0.1  # With more, it is the units that are wrong.
_LEAST_REPEATS = 3
_LEAST_DISTINCT_VALUES = 10
_LEAST_LONE_CODE = 999
_FLOAT32_ROUNDING = 2e-7
_OUTERMOST = 4  # A code is looked for among so many distinct values at each end.
_KEEP_ALL = (-np.inf, np.inf)
_KEEP_NONE = (np.inf, -np.inf)


@dataclass(frozen=True)
class Impossible(Rule):
    """A code for a missing value that nothing declares, or a broken sensor's reading, would be learnt as weather.

    A value is a gap if it lies apart from the rest of its cell, and is either outside what the variable can be or a
    usual code, such as 9999.9. A real record lies apart too, but is neither.
    """

    variable: Variable
    role: str
    """What the user calls the series."""
    key: str = "sim"
    """Its name among the inputs of a block."""

    @classmethod
    def of(cls, series: Series, variable: Variable, key: str = "sim") -> "Impossible":
        """Make the rule for a series in its own units. What all inputs say of the `variable` counts too."""
        return cls(replace(series.variable.fill_from(variable), name=variable.name), series.role, key)

    @cached_property
    def _possible(self) -> Array:
        return np.array(self.variable.possible)

    @cached_property
    def _codes(self) -> tuple[Array, Array]:
        """The values that a code may have, in order, and the code's size. Its units may have been converted since."""
        shown = self.variable.shown
        codes = np.array([*CODES, *-CODES])
        values = np.concatenate([codes, (codes - shown.offset) / shown.scale])
        order = np.argsort(values)
        return values[order], np.abs(np.tile(codes, 2))[order]

    def _is_impossible(self, values: Array) -> Array:
        low, high = self._possible
        return np.asarray((values < low) | (values > high) | (np.abs(values) >= HUGE))

    def _code_size(self, values: Array) -> Array:
        """Give the size of the code that each value is, or 0."""
        codes, sizes = self._codes
        nearest = np.searchsorted((codes[1:] + codes[:-1]) / 2, values)
        is_code = np.abs(values - codes[nearest]) <= _FLOAT32_ROUNDING * np.abs(codes[nearest])
        least, most = self.variable.limits
        if most < np.inf:  # 99 % is ordinary.
            is_code &= ~((values >= least) & (values <= most))
        return np.where(np.abs(values) >= HUGE, HUGE, np.where(is_code, sizes[nearest], 0.0))

    def _kept_range(self, series: Array) -> tuple[float, float]:
        """Give the least and the largest value of a cell that are kept."""
        values, counts = np.unique(series[np.isfinite(series)].astype(np.float64), return_counts=True)
        is_impossible = self._is_impossible(values)
        outermost = min(_OUTERMOST, values.size)
        ends = np.r_[:outermost, -outermost:0]
        code = np.zeros(values.size)
        code[ends] = self._code_size(values[ends])
        ordinary = np.flatnonzero(~is_impossible & (code == 0))
        if not ordinary.size:  # A cell of nothing but codes is empty. Any other is not the variable that it says.
            return _KEEP_NONE if np.all(is_impossible & (code > 0)) else _KEEP_ALL

        # Going outward from the ordinary values, all is cut off past the first step that is too wide. The width is
        # measured on the ordinary values first, and then again on all that lie close to those.
        steps = np.diff(values)
        kept = ordinary
        for _ in range(2):
            bulk = values[kept].repeat(counts[kept])
            # A code that weather could reach must also repeat, or lie very far out.
            is_repeated = (counts >= _LEAST_REPEATS) & (kept.size > _LEAST_DISTINCT_VALUES)
            widest_for_lone = np.where(code >= _LEAST_LONE_CODE, np.ptp(bulk), np.inf)
            widest = np.where(is_impossible | is_repeated, bulk.std(), widest_for_lone)
            breaks_below = np.flatnonzero((steps > widest[:-1])[: ordinary[0]])
            breaks_above = np.flatnonzero((steps > widest[1:])[ordinary[-1] :]) + ordinary[-1]
            first = breaks_below[-1] + 1 if breaks_below.size else 0
            stop = breaks_above[0] + 1 if breaks_above.size else values.size
            kept = np.arange(first, stop)

        varies = bulk.std() > 0
        drops_few_values = counts[kept].sum() >= (1 - _LARGEST_SHARE_OF_GAPS) * counts.sum() and varies
        drops_only_codes = values.size - kept.size <= _LEAST_REPEATS and (varies or code.any())
        if drops_few_values or drops_only_codes:
            return values[kept[0]], values[kept[-1]]
        return _KEEP_ALL

    def _suspect_cells(self, data: Array, axes: tuple[int, ...], survey: Survey | None) -> Array:
        """List the cells whose least or largest value is impossible, or a code."""
        if survey:
            extremes = (survey.lowest, survey.highest[0])
        else:
            extremes = (np.fmin.reduce(data, axes), np.fmax.reduce(data, axes))
        ends = np.where(np.less_equal(*extremes), np.array(extremes, np.float64), np.nan)
        return np.argwhere((self._is_impossible(ends) | (self._code_size(ends) > 0)).any(axis=0))

    def _counted(self, removed: Array) -> Findings:
        sentence = (
            f"`{self.role}` has physically implausible values, and they are taken as missing: {{}}. If they are real, "
            'check the units, or pass variable="other" (--variable).'
        )
        findings: Findings = Counter()
        is_code = self._code_size(removed.astype(np.float64)) > 0
        for value, count in zip(*np.unique(removed[is_code], return_counts=True), strict=True):
            findings[sentence, f"of {value:g}"] += int(count)
        findings[sentence, "far from the rest"] += int((~is_code).sum())
        return findings

    def __call__(self, data: Array, axes: tuple[int, ...], survey: Survey | None = None) -> tuple[Array, Findings]:
        """Give `data`, whose series run along `axes`, with those values NaN. It is copied only if there are any."""
        out = data
        findings: Findings = Counter()
        last_axes = range(-len(axes), 0)
        for cell in map(tuple, self._suspect_cells(data, axes, survey)):
            series = np.moveaxis(data, axes, last_axes)[cell]
            low, high = self._kept_range(series)
            is_gap = ((series < low) | (series > high)) & np.isfinite(series)
            if not is_gap.any():
                continue
            if out is data:
                out = data.astype(float_type(data.dtype))
            np.moveaxis(out, axes, last_axes)[cell][is_gap] = np.nan
            findings += self._counted(series[is_gap])
        return out, findings

    def ahead(self, item: Operand, cells: Pair) -> Operand:
        """Apply the rule at once where blocks come too late: interpolation hides a code, and members repeat it."""
        is_repeated = set(cells.cell_dims) - set(item.dims)
        if item.gathering or is_repeated:
            return cleaned(item, self)
        return item

    def before_training(self, cells: TrainingCells) -> None:
        block, findings = self(cells.inputs[self.key], (1,), cells.surveys[self.key])
        if findings:
            cells.replace(self.key, block)
            cells.findings += findings

    def before_adjusting(self, cells: AdjustingCells) -> None:
        block, findings = self(cells.inputs["sim"], (1,), cells.survey)
        if findings:
            cells.replace(block)
            cells.findings += findings


def without_impossible(series: Series, variable: Variable) -> Series:
    """Apply the rule to a whole series."""
    data = cleaned(operand(series.da, series.core()), Impossible.of(series, variable)).data
    if data is series.da.data:
        return series
    return replace(series, da=series.da.copy(deep=False, data=data))
