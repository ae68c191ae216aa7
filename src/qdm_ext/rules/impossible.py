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
from qdm_ext.notices import Findings
from qdm_ext.rules.base import AdjustingCells, Rule, TrainingCells

_FEW = 0.1
_REPEATS = 3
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
        return cls(replace(series.variable.informed_by(known), name=known.name), series.role, key)

    @cached_property
    def _known(self) -> tuple[Array, Array]:
        """The possible range, and the codes (2, n): as stored, and as they were before a conversion of units."""
        shown = self.variable.shown
        codes = np.array([*CODES, *-CODES])
        return np.array(self.variable.possible), np.array([codes, (codes - shown.offset) / shown.scale])

    def _kinds(self, values: Array) -> tuple[Array, Array]:
        """Tell which values are impossible, and give the size of the code that each one is, or 0."""
        (low, high), codes = self._known
        matches = np.abs(values[..., None, None] - codes) <= 2e-7 * np.abs(codes)
        code = (matches * np.abs(codes[0])).max(axis=(-2, -1))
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
        rest = values[usual].repeat(counts[usual])
        # A code that weather could reach must also repeat, or lie very far out.
        apart = np.where(
            odd | (counts >= _REPEATS), rest.std(), np.where(code >= _LEAST_LONE_CODE, np.ptp(rest), np.inf)
        )
        steps = np.diff(values)
        below = np.flatnonzero((steps > apart[:-1])[: usual[0]])
        above = np.flatnonzero((steps > apart[1:])[usual[-1] :]) + usual[-1]
        kept = slice(below[-1] + 1 if below.size else 0, above[0] + 1 if above.size else values.size)
        is_few = counts[kept].sum() >= (1 - _FEW) * counts.sum() and rest.std() > 0
        is_code = values.size - values[kept].size <= _REPEATS and (rest.std() > 0 or code.any())
        return (values[kept][0], values[kept][-1]) if is_few or is_code else (-np.inf, np.inf)

    def __call__(self, data: Array, axes: tuple[int, ...]) -> tuple[Array, Findings]:
        """Give `data`, whose series run along `axes`, with those values NaN. It is copied only if there are any."""
        ends = np.array([reduce(data, axis=axes) for reduce in (np.fmin.reduce, np.fmax.reduce)], np.float64)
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
        block, findings = self(cells.inputs[self.key], (1,))
        if findings:
            cells.replace(self.key, block)
            cells.findings += findings

    def before_adjusting(self, cells: AdjustingCells) -> None:
        cells.inputs["sim"], findings = self(cells.inputs["sim"], (1,))
        cells.inputs["sim"].flags.writeable = False
        cells.findings += findings


def without_impossible(series: Series, known: Variable) -> Series:
    """Apply the rule to a whole series."""
    data = cleaned(operand(series.da, series.core()), Impossible.of(series, known)).data
    return series if data is series.da.data else replace(series, da=series.da.copy(deep=False, data=data))
