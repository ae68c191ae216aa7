"""The `history` of a result: the call, and the share of values that each guard changed."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.kernels.limits import Flag, Tally
from qdm_ext.notices import NO_WARNING, Findings
from qdm_ext.pipeline.options import Option, shown

_VALUES = (NO_WARNING, "values")
_GUARDED_BLOCKS = (NO_WARNING, "guarded blocks")


def counted(tally: Tally, values: int, is_guarded: bool) -> Findings:
    """Count the `values` of a block, and those that each guard or limit changed."""
    counts: Findings = Counter({_VALUES: values, _GUARDED_BLOCKS: int(is_guarded)})
    for flag in Flag:
        if flag is not Flag.NONE:
            counts[NO_WARNING, flag.name] = int(tally.counts[flag])
    return counts


def shares(findings: Iterable[Findings]) -> str:
    """Put those counts in words. There are none for a lazy result, nor for one without any guard or limit."""
    counts: Findings = sum(findings, Counter())
    parts = []
    for flag in Flag:
        if counts[_VALUES] and counts[NO_WARNING, flag.name]:
            percent = 100 * counts[NO_WARNING, flag.name] / counts[_VALUES]
            digits = np.format_float_positional(percent, 3, unique=False, fractional=False, trim="-")
            parts.append(f"{flag.name.lower()} {digits} %")
    if not counts[_VALUES] or not (parts or counts[_GUARDED_BLOCKS]):
        return ""
    return f"share of values changed by guards and limits: {', '.join(parts) or 'none'}"


def call_of(label: str, options: Mapping[str, Option], given: Mapping[str, Any], role: str) -> str:
    """Write a call of `adjust` as xsdba does, with the options that differ from their defaults."""
    arguments = []
    for name, value in given.items():
        if shown(value) != shown(options[name].default):
            arguments.append(f"{name}={shown(value)}")
    return f"{label}.adjust({role}, {', '.join(arguments)})"


def last_call(scen: xr.DataArray) -> str:
    """Give the line of a result's history that has its adjustment."""
    for line in str(scen.attrs["history"]).splitlines():
        if "Bias-adjusted with" in line:
            return line
    return ""
