"""Train one of xsdba's methods."""

import inspect
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import notices, options
from qdm_ext.cf.pairing import pair
from qdm_ext.cf.periods import Period
from qdm_ext.cf.series import Series
from qdm_ext.cf.units import quantity_text
from qdm_ext.engine.groups import Groups, group_labels
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.framework.hosted.adjusting import Hosted
from qdm_ext.framework.hosted.options import adjust_options, check, train_options
from qdm_ext.framework.hosted.preparing import alike, host_units, on_one_axis, prepared
from qdm_ext.framework.hosted.rules import summaries
from qdm_ext.framework.inputs import TrainingInputs
from qdm_ext.framework.roles import CorrectsModel, Roles
from qdm_ext.framework.signatures import Option


def _finite(af: xr.DataArray) -> xr.DataArray:
    """Make a ratio to zero 1, as our methods do. An infinite one would turn a dry day into NaN."""
    return af.where(~np.isinf(af), 1)


class Host:
    """A class of xsdba, with the interface of one of ours."""

    _roles: Roles = CorrectsModel()

    def __init__(self, method: Any) -> None:
        self.method, self.__name__ = method, method.__name__

    def _train_options(self) -> dict[str, Option]:
        return train_options(self.method)

    def _adjust_options(self) -> dict[str, Option]:
        return adjust_options(self.method)

    def _default_group(self, kind: str) -> Any:
        group = inspect.signature(self.method._train).parameters.get("group")
        return group.default if group else "time"

    @notices.once_per_call()
    def train(self, ref: Any, hist: Any, **given: Any) -> Hosted:
        """Train. As for our methods, `kind` is by default "*" for precipitation."""
        method, known = self.method, self._train_options()
        check(method, "train", known, given)
        inputs = TrainingInputs.read(ref, hist, given, self._roles, self._default_group)
        obs, model, variable = inputs.ref, inputs.hist, inputs.variable
        model.check_step(obs.axis.step, obs.role)
        if inputs.group.prop == "hour":
            raise ValueError(f"xsdba cannot group by hour, so {self.__name__} cannot. Use ECDFm or QuantileMatching.")
        given |= {name: getattr(inputs, name) for name in ("kind", "group") if name in known}
        if "nquantiles" in given:
            nodes = options.nodes(given["nquantiles"], ends=False)
            given["nquantiles"] = nodes if np.ndim(given["nquantiles"]) else given["nquantiles"]
        for name in (name for name in given if "thresh" in name and isinstance(quantity_text(given[name]), str)):
            # xsdba would not take mm/d to a flux.
            given[name] = f"{variable.value_of(quantity_text(given[name]), name)!r} {host_units(variable)}"
        apart = ["time", *inputs.group.add_dims]
        arrays = prepared(obs, variable, "ref"), prepared(model, variable, "ref")
        cells = pair(*arrays, ("ref", "hist"), apart, whole="neither")
        cells.warn_outside()
        observed, modelled = alike(*on_one_axis(cells.obs, onto_obs(cells)), apart=apart)
        trained = method.train(observed, modelled, **given)
        if inputs.kind == "*":
            trained.ds = trained.ds.assign(
                {name: _finite(trained.ds[name]) for name in ("af", "scaling") if name in trained.ds}
            )
        ours = summaries(observed, modelled, apart, inputs.group.prop, variable)
        trained.ds = trained.ds.assign({name: table.variable for name, table in ours.items()})
        trained.ds = trained.ds.assign_coords(cells.coords("neither").coords)
        axes = [Series.of(da, "ref", strict=False).axis for da in (observed, *arrays)]
        labels = group_labels(inputs.group.prop, axes[0])
        seen = [Groups(axis, inputs.group.prop, inputs.group.window, 1, labels.size).seen() for axis in axes[1:]]
        unseen = labels[~(seen[0] & seen[1])].tolist()
        return Hosted.of(trained, variable, Period.of(model.axis), unseen)
