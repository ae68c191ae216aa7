"""The options `window_years` and `stride_years`: a long run is ranked in moving windows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qdm_ext import notices, options
from qdm_ext.cf.periods import Period, Window, moving_windows
from qdm_ext.cf.series import Series

_LEAST_YEARS = 30
_LONG = 1.5


@dataclass(frozen=True)
class LongRuns:
    """What the user asked for."""

    window_years: int | str | None
    stride_years: int

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> "LongRuns":
        """Check the options."""
        window = given["window_years"]
        stride = options.whole_number("stride_years", given["stride_years"], 1)
        if isinstance(window, str):
            if window != "auto":
                raise ValueError(f"window_years must be 'auto', None or a whole number of years, not {window!r}.")
        elif window is not None:
            window = options.whole_number("window_years", window, 2)
        return cls(window, stride)

    def resolved(self, sim: Series, hist: Period | None) -> "LongRuns":
        """Decide what "auto" means for a series. `hist` is None where training left no record of it."""
        years, length = Period.of(sim.axis).years, self.window_years
        if isinstance(length, str):
            length = max(_LEAST_YEARS, hist.years if hist else 0)
            if years > _LONG * length and hist is None:
                notices.warn(
                    f"`{sim.role}` has {years} years and is ranked whole, which distorts its trend: this saved "
                    "adjustment does not know its training years. Pass them as window_years=30, or train it again."
                )
            length = length if hist and years > _LONG * length else None
        if length and self.stride_years > length:
            raise ValueError(f"stride_years={self.stride_years} is longer than the window of {length} years. Lower it.")
        return LongRuns(length, self.stride_years)

    def windows(self, sim: Series) -> tuple[Window, ...]:
        """Place the windows, or none for one pass."""
        length = self.window_years
        if not isinstance(length, int) or Period.of(sim.axis).years <= length:
            return ()
        return moving_windows(sim.axis, length, self.stride_years)


def described(windows: tuple[Window, ...]) -> str:
    """Put windows in words, for the history."""
    return f"ranked in {len(windows)} moving windows of {min(len(w.years) for w in windows)} years" if windows else ""
