"""Where a sub-daily series has its stamps within its steps: CMIP's 01:30 and another's 00:00 are the same hours."""

from typing import NamedTuple

import numpy as np

from qdm_ext.cf.bounds import vertices
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY

OTHER_STAMPS = (
    "If they are the same steps under other stamps, as 01:30 and 00:00 can be, pass Datasets or files that all have "
    "time bounds, or give them the same stamps."
)
_ROUNDING = 90  # Seconds. Stamps are read to the minute, and bounds are not.


class Stamping(NamedTuple):
    """The stamps of regular steps, in seconds."""

    after_midnight: int
    """From midnight to the first stamp of a day."""
    after_start: int
    """From the start of a step to its stamp."""

    @classmethod
    def of(cls, series: Series) -> "Stamping | None":
        """Read the time bounds. Give None without them, or unless each spans one sub-daily step."""
        step = series.axis.step or DAY
        bounds = vertices(series.da, series.time_name)
        if step >= DAY or len(bounds) != 2:
            return None
        start = bounds[0].values
        end = bounds[1].values
        if np.ptp(start) > _ROUNDING or np.abs(end - start - step).max() > _ROUNDING:
            return None
        return cls(after_midnight=int(series.axis.seconds[0] % step), after_start=round(-float(start[0])))


def stamp_shift(series: Series, target: Stamping | None) -> int:
    """Give the seconds that take the stamps of a series to `target`'s, or 0 unless both have the same bounds."""
    if target is None:
        return 0
    stamping = Stamping.of(series)
    if stamping is None:
        return 0
    step = series.axis.step or DAY
    shift = target.after_start - stamping.after_start
    mismatch = stamping.after_midnight + shift - target.after_midnight
    mismatch = (mismatch + step // 2) % step - step // 2  # Whole steps are no mismatch.
    if abs(mismatch) > _ROUNDING:
        return 0
    return shift - mismatch
