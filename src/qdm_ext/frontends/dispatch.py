"""One call for any method, with the same roles for all."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import dask.array as dsk
import xarray as xr
import xsdba
from xsdba.adjustment import TrainAdjust

from qdm_ext.frontends import builtin
from qdm_ext.labelled import options
from qdm_ext.labelled.series import Series
from qdm_ext.methods.base import Method
from qdm_ext.methods.trained import OUR_CLASSES

_MULTIVARIATE = ("MBCn", "PrincipalComponents", "NpdfTransform", "OTC", "dOTC")
_HEAVY_VALUES = 20_000_000


def method_names() -> list[str]:
    """List the methods that can be called by name: ours, then xsdba's."""
    return sorted(cls.__name__ for cls in OUR_CLASSES.values() if issubclass(cls, Method)) + list(builtin.NAMES)


@dataclass(frozen=True)
class Runner:
    """A method, ours or xsdba's, behind the roles `ref` (observations), `hist` and `sim` (the model)."""

    cls: Any

    @classmethod
    def of(cls, method: Any) -> "Runner":
        """Find a method by name or class."""
        name = getattr(method, "__name__", method)
        if isinstance(name, str) and name in _MULTIVARIATE:
            raise ValueError(
                f"{name} is multivariate: call it from xsdba. Valid methods: {options.listed(method_names())}."
            )
        if isinstance(method, type) and issubclass(method, TrainAdjust) and name != "HourlyDisaggregation":
            return cls(method)
        options.one_of("method", name, method_names())
        return cls(OUR_CLASSES.get(f"qdm_ext.{name}") or getattr(xsdba.adjustment, name))

    @property
    def is_ours(self) -> bool:
        """Whether it stands on our base class."""
        return issubclass(self.cls, Method)

    @property
    def adjusts_obs(self) -> bool:
        """Whether it is delta change: trained on `sim` and `hist`, and applied to `ref`."""
        return self.is_ours and bool(self.cls._adjusts_obs)

    @property
    def train_options(self) -> list[str]:
        """The options of `train`."""
        return list(self.cls._train_options()) if self.is_ours else builtin.train_options(self.cls)

    @property
    def adjust_options(self) -> list[str]:
        """The options of `adjust`."""
        return list(self.cls._adjust_options()) if self.is_ours else builtin.adjust_options(self.cls)

    def split(self, given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Sort options into those of `train` and those of `adjust`."""
        steps = self.train_options, self.adjust_options
        options.only_known(given, [*dict.fromkeys(steps[0] + steps[1])], self.cls.__name__)
        first, second = ({name: value for name, value in given.items() if name in valid} for valid in steps)
        return first, second

    def train(self, ref: Any, hist: Any, sim: Any, given: dict[str, Any]) -> Any:
        """Train on the two series that the method needs."""
        if not self.is_ours:
            return builtin.BuiltIn.train(self.cls, ref, hist, **given)
        if not self.adjusts_obs:
            return self.cls.train(ref, hist, **given)
        given = dict(given)
        future, past = self.cls._read_training(sim, hist, ("sim", "hist"), given)
        if ref is not None:  # The observations may be the only ones to say that this is precipitation.
            future = replace(future, variable=future.variable.informed_by(Series.of(ref, "ref", False).variable))
        return self.cls._train_on(future, past, given)

    def apply(self, trained: Any, ref: Any, sim: Any, given: dict[str, Any]) -> Any:
        """Adjust the series that the method adjusts."""
        return trained._projected(ref, "ref", given) if self.adjusts_obs else trained.adjust(sim, **given)

    def run(self, ref: Any, hist: Any, sim: Any, given: dict[str, Any]) -> Any:
        """Train and adjust."""
        for_train, for_adjust = self.split(given)
        return self.apply(self.train(ref, hist, sim, for_train), ref, sim, for_adjust)


def _hollow(da: Any) -> Any:
    return (
        da.copy(deep=False, data=dsk.empty(da.shape, dtype="float32", chunks=-1))
        if isinstance(da, xr.DataArray)
        else da
    )


def adjust(method: Any, ref: xr.DataArray, hist: xr.DataArray, sim: xr.DataArray, **kwargs: Any) -> Any:
    """Train a method and adjust, in one call.

    Parameters
    ----------
    method : str or class
        One of ours, or one of xsdba's univariate methods, which gets the same preparation of units, calendars, grids
        and chunks, and the same default `kind`.
    ref : xarray.DataArray
        The observations, for every method, delta change included.
    hist : xarray.DataArray
        The model over the reference period.
    sim : xarray.DataArray
        The model over the target period.
    **kwargs
        Options of the method. Each goes to `train` or to `adjust`, as the method needs.

    Returns
    -------
    xarray.DataArray
        The adjusted series, in the units and on the grid of `ref`; lazy if an input is.
    """
    runner = Runner.of(method)
    if runner.is_ours and any(
        isinstance(da, xr.DataArray) and not da.chunks and da.size > _HEAVY_VALUES for da in (ref, hist)
    ):
        with warnings.catch_warnings(action="ignore"):  # A rehearsal without data finds every mistake before training.
            runner.run(_hollow(ref), _hollow(hist), _hollow(sim), kwargs)
    return runner.run(ref, hist, sim, kwargs)
