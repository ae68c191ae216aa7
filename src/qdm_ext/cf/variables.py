"""Which meteorological variable a series is, and the values that it can take."""

import math
import re
from typing import Any

from qdm_ext.cf.units import Variable, is_like, is_water, name_words
from qdm_ext.options import listed

VARIABLES = ("temperature", "precipitation", "humidity", "wind", "radiation", "other")
_SUNLIGHT = re.compile(
    r"shortwave|solar|sw\w*|rs[du][st]\w*|ssrd?|fdir|glob\w*|ghi|dni|dhi|srad|radiation|rad|irradiance"
)
_NOT_SUNLIGHT = re.compile(r"longwave|thermal|lw\w*|rl[du][st]\w*|strd?|heat|hf[sl]s|net")
_COMPONENT = re.compile(r"eastward|northward|upward|[uvwxy]|[uv]as?|[uv]wi?nd")
_SPEED = re.compile(r"\w*wind\w*|speed|ws\w*|ff|si|gust")
_HUMIDITY = re.compile(r"hum\w*|hu[rs]s?\w*|rh\w*|relhum|[qr]")


def recognise(variable: Variable, name: Any) -> str:
    """Tell the variable from its standard name, its name and its units."""
    units, words = variable.units or "", name_words(variable.standard_name or name)

    def says(pattern: re.Pattern[str]) -> bool:
        return any(map(pattern.fullmatch, words))

    if variable.is_precipitation:
        return "precipitation"
    if variable.is_temperature:
        return "temperature"
    if is_like(units, "W m-2", "J m-2"):
        if says(_NOT_SUNLIGHT) and "shortwave" not in words:
            return "other"
        if says(_SUNLIGHT) or not words:
            return "radiation"
    elif is_like(units, "m/s") and says(_COMPONENT):
        return "other"
    elif is_like(units, "m/s") and says(_SPEED):
        return "wind"
    elif is_like(units, "1") and (says(_HUMIDITY) or units in ("%", "percent")):
        return "humidity"
    elif not is_water(units) or variable.standard_name:
        return "other"
    raise ValueError(
        f"The variable of `ref` cannot be told from its name ({name!r}) and units ({units!r}). "
        f"Set its standard_name, or pass variable= one of {listed(VARIABLES)}."
    )


def physical_limits(name: str, variable: Variable) -> tuple[float, float]:
    """Give the least and the most that the variable can be, in its units."""
    if name in ("temperature", "other"):
        return -math.inf, math.inf
    is_share = name == "humidity" and is_like(variable.units or "", "1")
    return 0.0, variable.value_of("100 %", "humidity") if is_share else math.inf
