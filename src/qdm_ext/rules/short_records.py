"""The rule for a cell that was observed in a part of the training years only."""

import numpy as np

from qdm_ext.kernels.jit import Array
from qdm_ext.rules.base import Rule, TrainingCells

_LEAST_YEARS = 10  # Over fewer, the climate changes too little to matter.
_SMALL_PART = 0.5
_MOST_OFFSET = 2.0  # Years. At 0.5 K a decade, a bias of 0.1 K is left.


def unobserved(observed: Array, first_observed: int, modelled: Array, first_modelled: int) -> Array:
    """Tell which `modelled` months (cells, years, 12) to leave out, from those that have values and their first years.

    Each calendar month is judged by itself, since a station may have had its winters added later.
    """
    years = np.arange(modelled.shape[1])
    place = years + first_modelled - first_observed
    both = modelled & observed[:, place.clip(0, observed.shape[1] - 1)]
    both &= ((place >= 0) & (place < observed.shape[1]))[:, None]
    shared, length = both.sum(axis=1), modelled.sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        offset = np.abs(years @ both / shared - years @ modelled / length)
    is_short = (shared <= _SMALL_PART * length) | (offset > _MOST_OFFSET)
    is_short &= (length >= _LEAST_YEARS) & (2 * shared > observed.sum(axis=1))  # It lies mostly in the model's years.
    return np.asarray(modelled & ~both & is_short[:, None])


class ShortRecords(Rule):
    """A short record would be given the model's warming between its years and the others as a bias.

    So where it covers half of the model's years or less, or is off their middle, the model is taken in those years.
    """

    def before_training(self, cells: TrainingCells) -> None:
        (ref, hist), samplers = (cells.by_year(role).size > 0 for role in ("ref", "hist")), cells.samplers
        first = [int(samplers[role].groups.axis.year.min()) for role in ("ref", "hist")]
        if first[0] == first[1] and ref.shape == hist.shape and not (hist & ~ref).any():
            return
        if (left_out := unobserved(ref, first[0], hist, first[1])).any():
            steps = left_out.reshape(len(hist), -1)[:, samplers["hist"].slots]
            cells.replace("hist", np.where(steps, np.nan, cells.inputs["hist"]))
