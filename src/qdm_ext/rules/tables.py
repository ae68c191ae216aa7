"""The descriptions of trained tables."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from qdm_ext.rules.setting import Setting

TABLE_DIMS = ("quantiles", "tail", "calendar_month", "calendar_day")
EXTREMES = ("lowest_ref", "highest_ref", "lowest_hist", "highest_hist")


@dataclass(frozen=True)
class Table:
    """A trained variable, with one entry per cell and group."""

    long_name: str
    units: str | None = None
    by_quantile: bool = False
    """Such tables are large, and keep the inputs' float type."""
    dtype: Any = np.float64
    attrs: Mapping[str, Any] = field(default_factory=dict)
    along: str | None = None
    """Another of `TABLE_DIMS` that it runs along, whose coordinate is among the plan's `axes`."""
    by_group: bool = True
    """Whether it has an entry per group, and not just per cell."""

    def dims(self, prop: str) -> tuple[str, ...]:
        """Give its dimensions after the cells."""
        last = "quantiles" if self.by_quantile else self.along
        return (*[prop] * self.by_group, *filter(None, [last]))

    @property
    def cf_attrs(self) -> dict[str, Any]:
        """The attributes of the stored variable."""
        return {"long_name": self.long_name, **({} if self.units is None else {"units": self.units}), **self.attrs}


def extreme_tables(units: str | None) -> dict[str, Table]:
    """Describe the records of the two training series."""
    return {name: Table("The {} value of {}".format(*name.split("_")), units, by_group=False) for name in EXTREMES}


def flag_attrs(flags: type[IntEnum]) -> dict[str, Any]:
    """Give the CF attributes of a variable that holds flags."""
    return {"flag_values": [int(flag) for flag in flags], "flag_meanings": " ".join(f.name.lower() for f in flags)}


def factor_table(long_name: str, setting: Setting, by_quantile: bool = False) -> Table:
    """Describe a table of ratios or of differences."""
    if setting.multiply:
        return Table(long_name, "1", by_quantile)
    attrs = {"units_metadata": "temperature: difference"} if setting.variable.is_temperature else {}
    return Table(long_name, setting.variable.units, by_quantile, attrs=attrs)


def quantile_tables(setting: Setting) -> dict[str, Table]:
    """Describe the tables `ref_q` and `hist_q`."""
    return {
        "ref_q": Table("Quantiles of the observations", setting.variable.units, by_quantile=True),
        "hist_q": Table("Quantiles of the model over the reference period", setting.variable.units, by_quantile=True),
    }


def factor_tables(setting: Setting) -> dict[str, Table]:
    """Describe xsdba's usual tables, `af` and `hist_q`."""
    return {"af": factor_table("Adjustment factors", setting, True), "hist_q": quantile_tables(setting)["hist_q"]}


def wet_tables(setting: Setting) -> dict[str, Table]:
    """Describe the tables of a method that censors the model."""
    return {
        "wet_threshold": Table("Model value under which a day is dry", setting.variable.units),
        "fallback": Table("Ratio of wet-day means, used where there was too little to fit", "1"),
    }
