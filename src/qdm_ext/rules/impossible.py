"""The rule that values which cannot be weather are gaps."""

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

_FEW = 0.1
_REPEATS, _LEAST_VALUES = 3, 10
_LEAST_LONE_CODE = 999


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
    def of(cls, series: Series, known: Variable, key: str = "sim") -> "Impossible":
        """Make the rule for a series in its own units. What is `known` of the variable counts too."""
        return cls(replace(series.variable.fill_from(known), name=known.name), series.role, key)

    @cached_property
    def _known(self) -> tuple[Array, Array]:
        """The possible range, and the codes (2, n): as stored, and as they were before a conversion of units."""
        shown = self.variable.shown
        codes = np.array([*CODES, *-CODES])
        return np.array(self.variable.possible), np.array([codes, (codes - shown.offset) / shown.scale])

    def _kinds(self, values: Array) -> tuple[Array, Array]:
        """Tell which values are impossible, and give the size of the code that each one is, or 0."""
        (low, high), codes = self._known
        order = np.argsort(codes.ravel())
        known, sizes = codes.ravel()[order], np.abs(np.tile(codes[0], 2))[order]
        nearest = np.searchsorted((known[1:] + known[:-1]) / 2, values)
        code = np.where(np.abs(values - known[nearest]) <= 2e-7 * np.abs(known[nearest]), sizes[nearest], 0.0)
        least, most = self.variable.limits
        code = np.where((values >= least) & (values <= most) & (most < np.inf), 0, code)  # 99 % is ordinary.
        return (values < low) | (values > high) | (np.abs(values) >= HUGE), np.where(np.abs(values) >= HUGE, HUGE, code)

    def _bounds(self, row: Array) -> tuple[float, float]:
        """Give the least and the largest value of a cell that are kept."""
        values, counts = np.unique(row[np.isfinite(row)].astype(np.float64), return_counts=True)
        odd = (values < self._known[0][0]) | (values > self._known[0][1]) | (np.abs(values) >= HUGE)
        code, ends = np.zeros(values.size), np.r_[: min(4, values.size), -min(4, values.size) : 0]
        code[ends] = self._kinds(values[ends])[1]
        usual = np.flatnonzero(~odd & (code == 0))
        if not usual.size:  # A cell of nothing but codes is empty. Any other is not the variable that it says.
            return (np.inf, -np.inf) if np.all(odd & (code > 0)) else (-np.inf, np.inf)
        steps, kept = np.diff(values), usual
        for _ in range(2):  # The rest is first what is usual, and then all that lies close to that.
            rest = values[kept].repeat(counts[kept])
            # A code that weather could reach must also repeat, or lie very far out.
            lone = np.where(code >= _LEAST_LONE_CODE, np.ptp(rest), np.inf)
            apart = np.where(odd | ((counts >= _REPEATS) & (kept.size > _LEAST_VALUES)), rest.std(), lone)
            below = np.flatnonzero((steps > apart[:-1])[: usual[0]])
            above = np.flatnonzero((steps > apart[1:])[usual[-1] :]) + usual[-1]
            kept = np.arange(below[-1] + 1 if below.size else 0, above[0] + 1 if above.size else values.size)
        is_few = counts[kept].sum() >= (1 - _FEW) * counts.sum() and rest.std() > 0
        is_code = values.size - kept.size <= _REPEATS and (rest.std() > 0 or code.any())
        return (values[kept[0]], values[kept[-1]]) if is_few or is_code else (-np.inf, np.inf)

    def __call__(self, data: Array, axes: tuple[int, ...], known: Survey | None = None) -> tuple[Array, Findings]:
        """Give `data`, whose series run along `axes`, with those values NaN. It is copied only if there are any."""
        extremes = (
            (known.lowest, known.highest[0]) if known else (np.fmin.reduce(data, axes), np.fmax.reduce(data, axes))
        )
        ends = np.where(np.less_equal(*extremes), np.array(extremes, np.float64), np.nan)
        is_impossible, code = self._kinds(ends)
        out, findings = data, Counter[tuple[str, str]]()
        sentence = (
            f"`{self.role}` has values that cannot be weather, and they are taken as missing: {{}}. If they are real, "
            'check the units, or pass variable="other" (--variable).'
        )
        for cell in map(tuple, np.argwhere((is_impossible | (code > 0)).any(axis=0))):
            row = np.moveaxis(data, axes, range(-len(axes), 0))[cell]
            low, high = self._bounds(row)
            if (gaps := ((row < low) | (row > high)) & np.isfinite(row)).any():
                out = out.astype(float_type(data.dtype)) if out is data else out
                np.moveaxis(out, axes, range(-len(axes), 0))[cell][gaps] = np.nan
                codes = self._kinds(row[gaps].astype(np.float64))[1] > 0
                for value, count in zip(*np.unique(row[gaps][codes], return_counts=True), strict=True):
                    findings[sentence, f"of {value:g}"] += int(count)
                if (others := row[gaps][~codes]).size:
                    findings[sentence, "far from the rest"] += others.size
        return out, findings

    def ahead(self, item: Operand, cells: Pair) -> Operand:
        """Apply the rule at once where blocks come too late: interpolation hides a code, and members repeat it."""
        return cleaned(item, self) if item.gathering or set(cells.cell_dims) - set(item.dims) else item

    def before_training(self, cells: TrainingCells) -> None:
        block, findings = self(cells.inputs[self.key], (1,), cells.surveys[self.key])
        if findings:
            cells.replace(self.key, block)
            cells.findings += findings

    def before_adjusting(self, cells: AdjustingCells) -> None:
        block, findings = self(cells.inputs["sim"], (1,), cells.survey)
        if findings:
            block.flags.writeable = False
            cells.inputs["sim"], cells.survey = block, cells.sampler.survey(block)
            cells.findings += findings


def without_impossible(series: Series, known: Variable) -> Series:
    """Apply the rule to a whole series."""
    data = cleaned(operand(series.da, series.core()), Impossible.of(series, known)).data
    return series if data is series.da.data else replace(series, da=series.da.copy(deep=False, data=data))
