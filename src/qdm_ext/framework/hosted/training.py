"""Train one of xsdba's methods."""

import inspect
from typing import Any

import numpy as np

from qdm_ext import notices, options
from qdm_ext.cf.pairing import pair
from qdm_ext.cf.periods import Period
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.framework.hosted.adjusting import Hosted
from qdm_ext.framework.hosted.options import adjust_options, check, train_options
from qdm_ext.framework.hosted.preparing import alike, on_one_axis, prepared
from qdm_ext.framework.hosted.rules import screened
from qdm_ext.framework.inputs import TrainingInputs
from qdm_ext.framework.limits import Screening
from qdm_ext.framework.roles import CorrectsModel, Roles
from qdm_ext.framework.signatures import Option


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
        apart = ["time", *inputs.group.add_dims]
        arrays = prepared(obs, variable, "ref"), prepared(model, variable, "ref")
        cells = pair(*arrays, ("ref", "hist"), apart, whole="neither")
        cells.warn_outside()
        observed, modelled = alike(*on_one_axis(cells.obs, onto_obs(cells)), apart=apart)
        trained = method.train(observed, modelled, **given)
        if screening := Screening.of(variable, obs.role):
            trained.ds["limited"] = screened(observed, apart, screening)
        trained.ds = trained.ds.assign_coords(cells.coords("neither").coords)
        return Hosted.of(trained, variable, Period.of(model.axis))
