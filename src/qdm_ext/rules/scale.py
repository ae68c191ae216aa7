"""The check that no whole input is in other units than it says.

Degrees Celsius labelled K, fractions labelled %, and rain that is 1,000 or 86,400 times off are common in archives.
"""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qdm_ext.cf.timeaxis import DAY
from qdm_ext.cf.units import convert, is_known, is_like
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.context import MethodContext
from qdm_ext.engine.groups import Sampler
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.survey import Survey
from qdm_ext.notices import OUT_OF, Findings, sentences
from qdm_ext.rules.base import AdjustingCells, Rule, TrainingCells

WRONG_SCALE = "in other units than it says"
"""What every message of this check has."""
_LAST_YEARS = 10  # A scenario that was joined to its historical run may be the only part that is wrong.
LEAST_VALUES = 20
"""Fewer say too little of a scale."""
# A wrong unit scales the mean and the peak alike. A desert, or a model that only drizzles, does not.
_ALIKE = 6.0
_KELVINS_APART = 30.0
_KELVINS_APART_IF_EXPLAINED = 20.0
_EXPLAINED_KELVINS = 4.0
_EXPLAINED_FACTOR = 4.0
_FLAGS = {"ref": " (--ref-units)", "obs": " (--ref-units)", "hist": " (--hist-units)", "sim": " (--sim-units)"}


class _Usual(NamedTuple):
    """What is known of the size of a variable, in its `units`."""

    units: str
    mean: float
    """A usual mean. Of two inputs that disagree, the one that is further from it is blamed."""
    possible: tuple[float, float]
    """What the mean of a cell can be."""
    least_peak: float
    """What the largest value of a cell reaches, however dry or calm it is."""
    factor: float
    """How many times one input may be another, by a bias or a change."""
    mistaken: tuple[str, ...]
    """The units that files have without saying so."""


_WATER = ("mm/d", "kg m-2 s-1", "m/d", "m/s", "mm/h", "mm/month", "in/d", "0.1 mm/d", "g m-2 s-1")
_RADIATION = ("W m-2", "J m-2 d-1", "J m-2 h-1", "MJ m-2 d-1", "kW m-2", "W h m-2 d-1")
_USUAL = {
    "temperature": _Usual("K", 285, (175, 345), 0, np.inf, ("K", "degC", "degF", "0.1 degC")),
    "precipitation": _Usual("mm/d", 2.5, (0, 1000), 0.2, 18, _WATER),
    "runoff": _Usual("mm/d", 1, (0, 1000), 0, 500, _WATER),
    "snow": _Usual("mm", 100, (0, np.inf), 0, 500, ("m", "mm", "cm")),
    "humidity": _Usual("%", 70, (0, 200), 1.5, 15, ("%", "1")),
    "fraction": _Usual("%", 50, (0, 200), 0, 40, ("%", "1")),
    "specific_humidity": _Usual("g/kg", 6, (0, 60), 0, 100, ("kg/kg", "g/kg")),
    "wind": _Usual("m/s", 4, (0, 120), 0, 8, ("m/s", "cm/s", "0.1 m/s", "km/d")),
    "radiation": _Usual("W m-2", 170, (0, 2000), 0, 8, _RADIATION),
    "longwave": _Usual("W m-2", 320, (0, 2000), 0, 8, _RADIATION),
    "pressure": _Usual("hPa", 1000, (0, np.inf), 0, 8, ("Pa", "hPa", "kPa")),
}
# In a desert, the model's rain and the observed may differ by far more than elsewhere.
DESERT_MM_PER_DAY = 0.5
_FACTOR_IN_A_DESERT = 200


class Level(NamedTuple):
    """The typical values of an input, in the units of the work."""

    role: str
    units: str | None
    """Those of its label, if they are known."""
    monthly: Array
    """(cells, 12): the mean of each calendar month."""
    peak: Array
    """(cells,): about its largest value. It is NaN where a cell is constant, as a filled sea is, or all but empty."""


def levels_of(role: str, units: str | None, sampler: Sampler, survey: Survey) -> list[Level]:
    """Give the level of a block, and that of its last years if it is long."""
    reading = sampler.reading
    count, total, squares = (x.reshape(-1, 12, x.shape[1]) for x in (survey.counts, survey.total, survey.squares))
    can_tell = (survey.highest[0] > survey.lowest) & (survey.counts.sum(axis=0) >= LEAST_VALUES)
    periods = [slice(None)]
    if sampler.years >= 2 * _LAST_YEARS:
        periods.append(slice(-_LAST_YEARS, None))

    levels = []
    with np.errstate(all="ignore"):
        # The mean of a month's amounts, each weighted by itself, is near the largest of them.
        near_largest = squares / np.abs(total)
        for years in periods:
            monthly = total[years].sum(axis=0) / count[years].sum(axis=0)
            peak = np.fmin(np.fmax.reduce(near_largest[years], axis=(0, 1)), survey.highest[0])
            monthly, peak = (x * reading.scale + reading.offset for x in (monthly, peak))
            levels.append(Level(role, units, monthly.T, np.where(can_tell, peak, np.nan)))
    return levels


@dataclass(frozen=True)
class _Measured:
    """A level on the months that it shares with another, in the units of `_Usual`."""

    role: str
    units: str | None
    mean: Array
    peak: Array


@dataclass(frozen=True)
class ScaleCheck:
    """Judges two inputs against each other, and against what their variable can be."""

    variable: Variable
    usual: _Usual
    scale: float
    offset: float
    """With `scale`, it converts the units of the work to the usual ones."""

    @classmethod
    def of(cls, variable: Variable) -> "ScaleCheck | None":
        """Give the check, or None for a variable of whose size nothing is known."""
        name = "precipitation" if variable.is_likely_rain else variable.name
        if name is None and is_like(variable.units or "", "Pa"):
            name = "pressure"
        if name not in _USUAL or variable.is_difference or not is_known(variable.units):
            return None
        usual = _USUAL[name]
        try:
            one = variable.value_of(f"1 {usual.units}", "")
            zero = variable.value_of(f"0 {usual.units}", "")
        except ValueError:
            return None
        if (variable.step or DAY) > DAY and name == "precipitation":
            # Months have no storms, and their amounts may be totals.
            usual = usual._replace(least_peak=0.02, possible=(0, 15_000))
        return cls(variable, usual, 1 / (one - zero), -zero / (one - zero))

    @property
    def _is_temperature(self) -> bool:
        return self.usual.units == "K"

    def _measured(self, level: Level, other: Level) -> _Measured:
        shared = np.isfinite(level.monthly + other.monthly) & np.isfinite(level.peak + other.peak)[:, None]
        mean = np.where(shared, level.monthly, 0).sum(axis=1) / shared.sum(axis=1)
        mean, peak = (x * self.scale + self.offset for x in (mean, level.peak))
        # An amount of zero or less has no scale. Anomalies have a check of their own.
        if not self._is_temperature:
            mean = np.where(mean > 0, mean, np.nan)
        return _Measured(level.role, level.units, mean, peak)

    def _distance(self, first: Array | float, second: Array | float) -> Array:
        """Give the difference in kelvins, or else the factor between two amounts."""
        if self._is_temperature:
            return np.asarray(np.abs(first - second))
        return np.asarray(np.maximum(first / second, second / first))

    def _is_impossible(self, level: _Measured) -> Array:
        low, high = self.usual.possible
        return (level.mean < low) | (level.mean > high)

    def _likely_units(self, level: _Measured, expected: Array | float) -> tuple[Array, Array]:
        """Give the units (cells,) in which a level would come nearest to the `expected` one, and how near."""
        label = level.units or self.variable.units or ""
        try:
            scale, offset = convert(label, self.usual.units, self.variable.step or DAY)
        except ValueError:
            return np.full(level.mean.size, ""), np.full(level.mean.size, np.inf)
        as_written = (level.mean - offset) / scale
        conversions = [convert(units, self.usual.units, DAY) for units in self.usual.mistaken]
        distances = np.array([self._distance(as_written * a + b, expected) for a, b in conversions])
        distances = np.nan_to_num(distances, nan=np.inf)
        return np.array(self.usual.mistaken)[distances.argmin(axis=0)], distances.min(axis=0)

    def _disagree(self, level: _Measured, other: _Measured, are_one_model: bool) -> Array:
        apart = self._distance(level.mean, other.mean)
        if self._is_temperature and not (apart > _KELVINS_APART_IF_EXPLAINED).any():
            return np.zeros(apart.shape, bool)
        if self._is_temperature:
            # Fahrenheit is near Celsius in the cold, and so is an Arctic winter to its own future.
            is_explained = self._likely_units(level, other.mean)[1] < _EXPLAINED_KELVINS
            is_fahrenheit = (apart > _KELVINS_APART_IF_EXPLAINED) & is_explained & (not are_one_model)
            return (apart > _KELVINS_APART) | is_fahrenheit
        factor = np.full(apart.shape, self.usual.factor)
        if self.usual.mistaken is _WATER:
            is_desert = np.maximum(level.mean, other.mean) < DESERT_MM_PER_DAY
            factor[is_desert] = max(_FACTOR_IN_A_DESERT, self.usual.factor)
        are_alike = self._distance(level.mean / other.mean, level.peak / other.peak) < _ALIKE
        return np.asarray((apart > factor) & are_alike)

    def _message(self, level: _Measured, other_role: str | None) -> str:
        label = f" ({level.units!r})" if level.units else ""
        beside = f", beside `{other_role}`" if other_role else ""
        others = "" if other_role else ", and so may the other inputs"
        flag = _FLAGS.get(level.role, "")
        return (
            f"`{level.role}` seems to be {WRONG_SCALE}{label}{others}: {{}}{beside}. Set its `units` attribute{flag}, "
            'or if the values are right pass variable="other" (--variable).'
        )

    def _phrases(self, level: _Measured, expected: Array | float, cells: Array) -> Counter[str]:
        """Count those `cells` by the units that they look like."""
        phrases: Counter[str] = Counter()
        if not cells.any():
            return phrases
        units, distance = self._likely_units(level, expected)
        is_near = distance < (_KELVINS_APART_IF_EXPLAINED if self._is_temperature else _EXPLAINED_FACTOR)
        is_too_large = level.mean > expected
        for cell in np.flatnonzero(cells):
            if is_near[cell] and units[cell] != level.units:
                phrases[f"cells look like {str(units[cell])!r}"] += 1
            else:
                phrases[f"cells are far too {'high' if is_too_large[cell] else 'low'}"] += 1
        return phrases

    def _counted(self, message: str, phrases: Counter[str], level: _Measured) -> Findings:
        findings: Findings = Counter({(message, phrase): count for phrase, count in phrases.items()})
        findings[message, OUT_OF] = int(np.isfinite(level.mean).sum())
        return findings

    def against(self, levels: list[Level], other: Level, are_one_model: bool, may_refuse: bool) -> Findings:
        """Count the cells in which an input disagrees with the `other`, and is the less usual of the two.

        It is given by the `levels` of its periods, of which the worst counts.

        Raises
        ------
        ValueError
            If it `may_refuse`, and most cells are impossible for want of the right units.
        """
        worst: Findings = Counter()
        with np.errstate(all="ignore"):
            for period in levels:
                level = self._measured(period, other)
                expected = self._measured(other, period)
                is_to_blame = self._distance(level.mean, self.usual.mean) > self._distance(
                    expected.mean, self.usual.mean
                )
                is_wrong = is_to_blame & self._disagree(level, expected, are_one_model)
                is_impossible = is_to_blame & self._is_impossible(level) & ~self._is_impossible(expected)
                phrases = self._phrases(level, expected.mean, is_wrong | is_impossible)
                message = self._message(level, other.role)

                judged = np.isfinite(level.mean).sum()
                is_refused = is_wrong & is_impossible
                # Where no other unit explains a temperature, a fill value may be at fault.
                if self._is_temperature and is_refused.any():
                    is_refused &= self._likely_units(level, expected.mean)[1] < _KELVINS_APART_IF_EXPLAINED
                if may_refuse and 2 * is_refused.sum() > judged:
                    typical = (np.median(level.mean[is_impossible]) - self.offset) / self.scale
                    cause = f"a mean of {typical:.3g} {self.variable.units} is physically impossible, and its"
                    raise ValueError(message.format(f"{cause} {phrases.most_common(1)[0][0]}"))
                findings = self._counted(message, phrases, level)
                worst = max(worst, findings, key=Counter.total)
        return worst

    def both_implausible(self, first: Level, second: Level) -> Findings:
        """Count the cells in which two inputs agree on a size that their variable does not have."""
        with np.errstate(all="ignore"):
            level = self._measured(first, second)
            other = self._measured(second, first)
            is_wrong = np.maximum(level.peak, other.peak) < self.usual.least_peak
            if self._is_temperature:
                is_wrong = self._is_impossible(level) & self._is_impossible(other)
            elif self.variable.limits[1] == np.inf:  # What lies over a limit is reported by the screening.
                is_wrong |= self._is_impossible(level) & self._is_impossible(other)
            is_wrong &= np.isfinite(level.mean) & ~self._disagree(level, other, are_one_model=True)
            return self._counted(self._message(level, None), self._phrases(level, self.usual.mean, is_wrong), level)


@dataclass(frozen=True)
class TrainingScale(Rule):
    """A method learns a wrong unit as a bias. Its thresholds and limits then act on the wrong amounts."""

    check: ScaleCheck | None
    role: str
    """What trains beside `hist`: the observations, or for delta change the future."""
    units: tuple[str | None, str | None]
    """Those that the two are labelled with."""

    def before_training(self, cells: TrainingCells) -> None:
        if self.check is None:
            return
        first = levels_of(self.role, self.units[0], cells.samplers["ref"], cells.surveys["ref"])
        hist = levels_of("hist", self.units[1], cells.samplers["hist"], cells.surveys["hist"])
        are_one_model = self.role == "sim"
        cells.findings += self.check.against(first, hist[0], are_one_model, may_refuse=True)
        # If `sim` has the same slip as `hist`, the method may yet remove it. That shows when `sim` comes.
        cells.findings += self.check.against(hist, first[0], are_one_model, may_refuse=are_one_model)
        if not are_one_model:
            cells.findings += self.check.both_implausible(first[0], hist[0])


@dataclass(frozen=True)
class AdjustingScale(Rule):
    """The series that is adjusted is judged against `hist`, of which training has kept the means and the record."""

    check: ScaleCheck | None
    context: MethodContext
    role: str
    units: tuple[str | None, str | None]
    """Those that the series and `hist` are labelled with."""
    is_model: bool
    reads = ("past_mean", "lowest_hist", "highest_hist")
    may_read = ("future_mean", "lowest_ref", "highest_ref")

    def _trained(self, cells: AdjustingCells, role: str, names: tuple[str, ...]) -> Level:
        monthly, lowest, highest = (cells.inputs[name] * self.context.scale + self.context.offset for name in names)
        return Level(role, self.units[1], monthly, np.where(highest > lowest, highest, np.nan)[:, 0])

    def before_adjusting(self, cells: AdjustingCells) -> None:
        if self.check is None:
            return
        hist = self._trained(cells, "hist", self.reads)
        series = levels_of(self.role, self.units[0], cells.sampler, cells.survey)
        cells.findings += self.check.against(series, hist, self.is_model, may_refuse=True)
        if self.is_model:
            # Training has warned of a wrong `hist`. Only now is it known whether `sim` is wrong alike.
            self.check.against([hist], series[0], are_one_model=True, may_refuse=True)
            return

        cells.findings += self.check.both_implausible(series[0], hist)
        # Delta change has warned in training of a `hist` that does not even fit its own future.
        if "future_mean" in cells.inputs:
            future = self._trained(cells, "sim", self.may_read)
            if not sentences(self.check.against([hist], future, are_one_model=True, may_refuse=False)):
                cells.findings += self.check.against([hist], series[0], are_one_model=False, may_refuse=False)
