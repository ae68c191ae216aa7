"""The steps around a method, which `qdm_ext.adjust`, `compare` and the command take as options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import xarray as xr

from qdm_ext import options
from qdm_ext.cf.periods import in_period, period_bounds
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import holds_dates
from qdm_ext.framework.declaring.signatures import Option
from qdm_ext.framework.runner import Runner
from qdm_ext.rules.valid_range import SIDES

Reorder = Literal["time", "variables", "both"]
Downscale = Literal["analogues", "bcsd", "average"]
STEP_OPTIONS = {
    "train_period": Option(None, "The period of `ref` and `hist` to train on."),
    "reorder": Option(None, "Also correct persistence, or the dependence between variables.", Reorder),
    "downscale": Option(None, "Adjust on the coarser grid, and add any observed detail after.", Downscale),
}


def takes(runner: Runner, name: str) -> bool:
    """Tell whether an option is of use to a method, or to the steps around it."""
    return name in runner.options or (name in STEP_OPTIONS and (name != "reorder" or runner.roles.corrects))


def _period_text(period: Any) -> str | None:
    ends = (period.start, period.stop) if isinstance(period, slice) else period
    if isinstance(ends, Sequence) and not isinstance(ends, str) and len(ends) == 2:
        period = ":".join(str(end)[:10] for end in ends)
    if period is not None:
        period_bounds(str(period), "train_period")
    return period


@dataclass(frozen=True)
class Route:
    """What is done before and after a method."""

    train_period: str | None = None
    reorder: str | None = None
    downscale: str | None = None
    names = tuple(STEP_OPTIONS)

    @classmethod
    def taken_from(cls, given: Mapping[str, Any]) -> tuple["Route", dict[str, Any]]:
        """Check the options of the steps, and give the rest."""
        words = {name: given[name] for name in ("reorder", "downscale") if given.get(name) is not None}
        words = {name: options.one_of(name, word, STEP_OPTIONS[name].choices) for name, word in words.items()}
        rest = {name: value for name, value in given.items() if name not in STEP_OPTIONS}
        return cls(_period_text(given.get("train_period")), **words), rest

    @property
    def options(self) -> dict[str, Any]:
        """Those that were asked for, as the record has them."""
        found: dict[str, Any] = {name: value for name, value in vars(self).items() if value}
        return found | ({"train_period": self.train_period.split(":")} if self.train_period else {})

    @property
    def adds_detail(self) -> bool:
        """Whether the method works on the model's grid."""
        return self.downscale in ("analogues", "bcsd")

    def check(self, runner: Runner, given: Mapping[str, Any]) -> None:
        """Refuse what does not go with a method, or with its options."""
        if self.reorder and not takes(runner, "reorder"):
            raise ValueError(
                f"{runner.name} changes the observations, whose days already have the observed order in time and "
                "between variables. Leave `reorder` out, or choose a method that adjusts the model, such as ECDFm."
            )
        for name, limit in ((name, given[name]) for name in SIDES if isinstance(given.get(name), xr.DataArray)):
            by_day = "dayofyear" in limit.dims or any(holds_dates(limit[dim]) for dim in limit.dims)
            if self.adds_detail or (self.reorder and by_day):
                raise ValueError(
                    f"{name} is an array, and would no longer hold once the values are "
                    f"{'downscaled' if self.adds_detail else 'moved between days'}. Give a number, or clip the result."
                )

    def for_training(self, da: Any, role: str) -> Any:
        """Select the training period."""
        if self.train_period is None:
            return da
        series = Series.of(da, role, strict=False)
        return series.steps(in_period(series.axis, self.train_period, "train_period", f"`{role}`"))
