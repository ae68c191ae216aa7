"""The options `window_years` and `stride_years`: a long run is ranked in moving windows."""

from dataclasses import dataclass
from typing import Any

from qdm_ext import notices, options
from qdm_ext.cf.periods import Period, Window, moving_windows
from qdm_ext.cf.series import Series
from qdm_ext.framework import slips

_LEAST_YEARS = 30
_LONG = 1.5


@dataclass(frozen=True)
class LongRuns:
    """What the user asked for."""

    window_years: int | str | None
    stride_years: int

    @classmethod
    def read(cls, given: dict[str, Any]) -> "LongRuns":
        """Take the options out of `given`."""
        window = given.pop("window_years", "auto")
        stride = options.whole_number("stride_years", given.pop("stride_years", 10), 1)
        if isinstance(window, str):
            if window != "auto":
                raise ValueError(f"window_years must be 'auto', None or a whole number of years, not {window!r}.")
        elif window is not None:
            window = options.whole_number("window_years", window, 2)
        return cls(window, stride)

    def windows(self, sim: Series, members: int, hist: Period | None) -> tuple[Window, ...]:
        """Place the windows, or none for one pass. `hist` is None where training left no record of it."""
        slips.check_rankable(sim, members)
        years, length = Period.of(sim.axis).years, self.window_years
        if isinstance(length, str):
            length = max(_LEAST_YEARS, hist.years if hist else 0)
            if years <= _LONG * length:
                return ()
            if hist is None:
                notices.warn(
                    f"`{sim.role}` has {years} years and is ranked whole, which distorts its trend: this saved "
                    "adjustment does not know its training years. Pass them as window_years=30, or train it again."
                )
                return ()
        if length is None:
            return ()
        if self.stride_years > length:
            raise ValueError(f"stride_years={self.stride_years} is longer than the window of {length} years. Lower it.")
        return moving_windows(sim.axis, length, self.stride_years) if years > length else ()


def described(windows: tuple[Window, ...]) -> str:
    """Put windows in words, for the history."""
    return f"ranked in {len(windows)} moving windows of {min(len(w.years) for w in windows)} years" if windows else ""
