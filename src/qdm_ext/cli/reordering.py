"""What the commands `train` and `adjust` do with the steps that reorder, which may take several variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from qdm_ext import options
from qdm_ext.cli.sources import Sources
from qdm_ext.dispatch.several import accounted_for, merged
from qdm_ext.files import stored
from qdm_ext.files.reading import Request
from qdm_ext.framework.declaring.shared_options import TrainOptions
from qdm_ext.framework.declaring.signatures import Option, declared
from qdm_ext.methods.reordering.dependence import Dependence
from qdm_ext.methods.reordering.persistence import Persistence

STEPS: dict[str, Any] = {"Persistence": Persistence, "Dependence": Dependence}


def step_options(name: str) -> dict[str, Option]:
    """Give the options of a step's training."""
    return {key: option for key, option in declared(TrainOptions).items() if key in options.keywords(STEPS[name].train)}


def step_in(ds: xr.Dataset) -> str | None:
    """Name the step that a trained file holds, if it holds one."""
    text = str(ds.attrs.get(stored.ATTRIBUTE))
    return next((name for name in STEPS if f'"qdm_ext.{name}"' in text), None)


def variables_of(name: str, sources: Sources) -> list[dict[str, Request]]:
    """Give the sources of each variable."""
    return sources.several() if STEPS[name] is Dependence else [sources.one()]


def trained_step(name: str, given: Mapping[str, Any], *arrays: xr.DataArray) -> xr.Dataset:
    """Train on the `ref` and `hist` of each variable in turn. A variable has the model's name, as its result will."""
    if STEPS[name] is Persistence:
        return Persistence.train(*arrays, **given).ds
    pairs = {hist.name: (ref, hist) for ref, hist in zip(arrays[::2], arrays[1::2], strict=True)}
    return Dependence.of_variables(pairs, given.get("seed", 0), given.get("add_dims")).ds


def applied_step(name: str, given: Mapping[str, Any], ds: xr.Dataset, arrays: Sequence[xr.DataArray]) -> xr.Dataset:
    """Reorder the variables of a result."""
    trained, scen = STEPS[name].from_dataset(ds.drop_encoding()), merged({da.name: da for da in arrays})
    moved = trained.adjust(scen, **given) if isinstance(trained, Dependence) else trained.adjust(*arrays).to_dataset()
    return accounted_for(moved, "sim", {})
