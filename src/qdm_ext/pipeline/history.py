"""The `history` of a result: the call, and the share of values that each guard changed."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from xsdba.formatting import update_history

from qdm_ext.cf.series import Series
from qdm_ext.kernels.limits import Flag, Tally
from qdm_ext.notices import UNSAID, Findings
from qdm_ext.pipeline.options import Option, shown

_VALUES = UNSAID, "values"


def counted(tally: Tally, values: int) -> Findings:
    """Count the `values` of a block, and those that each guard or limit changed."""
    found = Counter({(UNSAID, flag.name): int(tally.counts[flag]) for flag in Flag if flag})
    return found + Counter({_VALUES: values})


def shares(findings: Iterable[Findings]) -> str:
    """Put those counts in words. There are none for a lazy result, nor where nothing could have acted."""
    found: Findings = sum(findings, Counter())
    if not found[_VALUES]:
        return ""
    changed = {flag.name.lower(): 100 * found[UNSAID, flag.name] / found[_VALUES] for flag in Flag}
    parts = [f"{name} {np.format_float_positional(x, 3, False, False, '-')} %" for name, x in changed.items() if x]
    return f"share of values changed by guards and limits: {', '.join(parts) or 'none'}"


def of_call(
    label: str, known: Mapping[str, Option], given: Mapping[str, Any], sim: Series, notes: Iterable[str]
) -> dict[str, str]:
    """Give the attributes that xsdba's results have."""
    chosen = [f"{name}={shown(value)}" for name, value in given.items() if shown(value) != shown(known[name].default)]
    call = f"{label}.adjust({sim.role}, {', '.join(chosen)})"
    line = "; ".join([f"Bias-adjusted with {call}", *filter(None, notes)])
    return {"history": update_history(line, sim.da), "bias_adjustment": call}


def last_call(scen: xr.DataArray) -> str:
    """Give the line of a result's history that has its adjustment."""
    return next((line for line in str(scen.attrs["history"]).splitlines() if "Bias-adjusted with" in line), "")
