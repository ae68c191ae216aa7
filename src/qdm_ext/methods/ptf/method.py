"""Parametric transfer functions, fitted to the quantile-quantile relation.

Checks on the options of `PTF`.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self, Unpack

import numpy as np
import xarray as xr

from qdm_ext import notices, options
from qdm_ext.engine.context import EXTREMES, MethodContext, Table, quantile_tables, wet_tables
from qdm_ext.kernels.dry import DryDays
from qdm_ext.kernels.frequency import use_fallback, wet_part, with_fallback
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.quantiles import quantiles
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import Status
from qdm_ext.methods.base import Method
from qdm_ext.methods.ptf.kernels.fit import fit_rows
from qdm_ext.methods.ptf.kernels.functions import PARAMETERS, SLOTS, CustomFit, evaluate, evaluate_custom, pairs
from qdm_ext.pipeline import record
from qdm_ext.pipeline.declaration import (
    Declaration,
    Reference,
)
from qdm_ext.pipeline.options import TrainOptions
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.plotting.trained import Curves, transfer_curves

_TAKEN = {"cost", "converged", "status", "ceiling", "fallback", "wet_threshold", "ref_q", "hist_q", "sim", "quantiles"}
_TAKEN |= {*EXTREMES, "least_wet", "limited", "valid_min", "valid_max", "hour", "group", "month", "season", "dayofyear"}
_TAKEN |= {"doubtful"}


def probabilities(qstep: Any) -> Array:
    """Give the probabilities of the pairs; none for the samples themselves."""
    if qstep is None:
        return np.empty(0)
    if not options.is_number(qstep) or not 1e-5 <= qstep < 1:
        raise ValueError(f"qstep must be None, or at least 1e-5 and under 1, not {qstep!r}.")
    return np.append(np.arange(np.ceil(1 / qstep - 1e-9)) * qstep, 1.0)


def starting_values(start: Any) -> dict[str, float]:
    """Check `start`."""
    start = {} if start is None else start
    if not isinstance(start, Mapping) or not all(options.is_number(v) and np.isfinite(v) for v in start.values()):
        raise ValueError(f"start must give a number for each parameter, as in {{'a': 1, 'b': 1}}, not {start!r}.")
    return {str(name): float(value) for name, value in start.items()}


def custom_names(function: Callable[..., Any], start: Mapping[str, float]) -> tuple[str, ...]:
    """Check that a custom function takes the parameters of `start`, and give their names."""
    if not start:
        raise ValueError("A custom transfun needs start, with a value for each parameter: start={'a': 1, 'b': 1}.")
    if taken := _TAKEN & start.keys():
        raise ValueError(f"The trained dataset already uses the name {options.listed(taken)}. Rename that parameter.")
    try:
        inspect.signature(function).bind(None, **start)
    except TypeError as error:
        raise ValueError(f"transfun cannot be called as f(x, {options.listed(start)}): {error}. Check start.") from None
    return tuple(start)


def limits_of(bounds: Any, names: tuple[str, ...]) -> Array:
    """Give `bounds` as an array (parameters, 2), infinite where open."""
    limits = np.tile([-np.inf, np.inf], (len(names), 1))
    if bounds is not None and not isinstance(bounds, Mapping):
        raise ValueError(f"bounds must give limits by parameter, as in {{'c': (0, 2)}}, not {bounds!r}.")
    options.only_known(bounds or {}, names, "bounds")
    for name, pair in (bounds or {}).items():
        row = limits[names.index(name)]
        valid = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
        if valid := valid and all(end is None or options.is_number(end) for end in pair):
            row[:] = [free if end is None else end for free, end in zip(row, pair, strict=True)]
        if not valid or not (row[0] <= row[1] and row[0] < np.inf and row[1] > -np.inf):
            raise ValueError(f"The bounds of {name} must be (low, high) with low <= high, not {pair!r}.")
    return limits


Transfun = Literal["scale", "linear", "power", "power.x0", "expasympt", "expasympt.x0"]
_SHOWN = np.append(np.linspace(0, 0.95, 20), [0.98, 0.99, 0.995, 1.0])  # The pairs that are kept, for plots.


class PTF(Method):
    """A parametric transfer function, fitted to the pairs of model and observed quantiles.

    ============== =======================================
    scale          b x
    linear         a + b x
    power          b x^c
    power.x0       b (x - x0)^c
    expasympt      (a + b x) (1 - exp(-x / tau))
    expasympt.x0   (a + b x) (1 - exp(-(x - x0) / tau))
    ============== =======================================

    It assumes that the bias at a given value does not change. With dry days, only pairs whose observed value is wet are
    fitted, and model values under the smallest one kept (``ds.wet_threshold``) become zero. `ds` holds each
    parameter under its name, in the units of the observations, with `cost` and `converged`.

    Parameters
    ----------
    transfun : str or callable, default "power"
        For `train`. The name of a function, or a function ``f(x, **parameters)``, which needs `start`.
    cost : {"RSS", "MAE"}
        For `train`. The residual sum of squares, or the mean absolute error.
    qstep : float or None, default 0.001
        For `train`. The pairs are the type 8 quantiles at 0, `qstep`, ..., 1. None takes the sorted samples, or as
        many even quantiles as the shorter one has values.
    start : dict, optional
        For `train`. Starting values. The six functions need none, and try these beside their own search.
    bounds : dict, optional
        For `train`. Limits such as ``{"c": (0, 2)}``; None leaves a side open.
    maxiter : int, default 1000
        For `train`. The most iterations of each local search.
    """

    declaration = Declaration(
        references=(
            Reference("Gudmundsson, Bremnes, Haugen and Engen-Skaugen", 2012, "Hydrol. Earth Syst. Sci. 16, 3383-3390"),
        ),
        keeps_change=False,
    )

    _required = (*Method._required, "transfun", "parameter_names")
    _repr_hide_params = [*Method._repr_hide_params, "parameter_names"]
    _function: Callable[..., Any] | None = None

    @classmethod
    def train(  # type: ignore[override]
        cls,
        ref: xr.DataArray,
        hist: xr.DataArray,
        *,
        transfun: Transfun | Callable[..., Any] = "power",
        cost: Literal["RSS", "MAE"] = "RSS",
        qstep: float | None = 0.001,
        start: Mapping[str, float] | None = None,
        bounds: Mapping[str, Any] | None = None,
        maxiter: int = 1000,
        **shared: Unpack[TrainOptions],
    ) -> Self:
        """Fit the transfer function."""
        trained = cls._train_on(
            ref, hist, transfun=transfun, cost=cost, qstep=qstep, start=start, bounds=bounds, maxiter=maxiter, **shared
        )
        if callable(transfun):
            trained._function, trained.options["transfun"] = transfun, record.plain(transfun)
        return trained

    @classmethod
    def _plan_training(
        cls,
        context: MethodContext,
        /,
        *,
        transfun: Any,
        cost: str,
        qstep: float | None,
        start: Mapping[str, float] | None,
        bounds: Mapping[str, Any] | None,
        maxiter: int,
    ) -> Training:
        mae = options.one_of("cost", cost, ("RSS", "MAE")) == "MAE"
        maxiter = options.whole_number("maxiter", maxiter, 1)
        nodes, start = probabilities(qstep), starting_values(start)
        solver: Callable[[Array, Array, Array], tuple[Array, Array]]
        if callable(transfun):
            names = custom_names(transfun, start)
            limits = limits_of(bounds, names)
            solver = CustomFit(transfun, start, limits, mae, maxiter)
        else:
            names = PARAMETERS[options.one_of("transfun", transfun, PARAMETERS)]
            options.only_known(start, names, f"start with transfun={transfun!r}")
            if transfun != "linear" and context.variable.name in ("temperature", "signed"):
                notices.warn(
                    f"transfun={transfun!r} is a curve through zero, which does not suit {context.variable} and can "
                    "give absurd values. Use transfun='linear'."
                )
            limits = limits_of(bounds, names)
            solver = _BuiltInFit.of(transfun, mae, limits, start, maxiter)
        tables = {name: Table(f"Parameter {name} of the transfer function") for name in names}
        tables |= {"cost": Table(f"{cost} of the fit"), "converged": Table("Whether the fit converged", dtype=bool)}
        tables |= quantile_tables(context) | (wet_tables(context) if context.dry else {})
        parameters = {"transfun": "custom" if callable(transfun) else transfun, "cost": cost, "maxiter": maxiter}
        parameters |= {"qstep": qstep and float(qstep), "start": start or None, "parameter_names": list(names)}
        open_ended = {
            n: [v if np.isfinite(v) else None for v in pair] for n, pair in zip(names, limits.tolist(), strict=True)
        }
        parameters["bounds"] = {name: open_ended[name] for name in bounds} if bounds else None
        return Training(
            partial(_fit, nodes=nodes, solver=solver, names=names, dry=context.dry), tables, _SHOWN, parameters
        )

    def _plan_adjusting(self, context: MethodContext, /) -> Adjusting:
        tables = (*self.parameter_names, *(wet_tables(context) if context.dry else ()))
        return Adjusting(
            partial(_apply, function=self._transfer(), wet=context.dry is not None), tables, pointwise=True
        )

    def _transfer(self) -> "_Transfer":
        if self.transfun == "custom" and self._function is None:
            raise ValueError(
                "This PTF was trained with a custom transfun, which a file cannot hold. "
                "Pass it again: qdm_ext.load(path, transfun=f) or PTF.from_dataset(ds, transfun=f)."
            )
        return _Transfer(self._function or self.transfun, tuple(self.parameter_names))

    def _restore(self, *, transfun: Callable[..., Any] | None = None) -> None:
        custom = options.one_of("transfun", self.transfun, [*PARAMETERS, "custom"]) == "custom"
        if transfun is not None:
            if not custom or not callable(transfun):
                raise ValueError(f"transfun takes the custom function of a PTF; this one has {self.transfun!r}.")
            custom_names(transfun, dict.fromkeys(self.parameter_names, 1.0))
        self._function = transfun
        self._transfer()

    def _curves(self, ds: xr.Dataset) -> Curves:
        tables = {str(name): table.values for name, table in ds.data_vars.items()}
        x = np.ascontiguousarray(np.linspace(tables["hist_q"][:, 0], tables["hist_q"][:, -1], 200, dtype=float).T)
        return transfer_curves(
            x, self._transfer()(x, tables, False), self.train_units, (tables["hist_q"], tables["ref_q"])
        )


@dataclass(frozen=True)
class _BuiltInFit:
    transfun: str
    mae: bool
    bounds: Array
    start: Array
    maxiter: int

    @classmethod
    def of(cls, transfun: str, mae: bool, limits: Array, start: Mapping[str, float], maxiter: int) -> "_BuiltInFit":
        bounds, first = np.zeros((4, 2)), np.full(4, np.nan)  # A parameter that the function lacks is held at zero.
        for name, pair in zip(PARAMETERS[transfun], limits, strict=True):
            if SLOTS[name] == 2 and pair[1] <= 0:
                raise ValueError(f"The bounds of {name} must admit positive values, or the function cannot increase.")
            bounds[SLOTS[name]], first[SLOTS[name]] = pair, start.get(name, np.nan)
        return cls(transfun, mae, bounds, first, maxiter)

    def __call__(self, x: Array, y: Array, count: Array) -> tuple[Array, Array]:
        code = list(PARAMETERS).index(self.transfun)
        found, converged = fit_rows(code, self.mae, x, y, count, self.bounds, self.start, self.maxiter)
        return found[:, [*(SLOTS[name] for name in PARAMETERS[self.transfun]), 4]], converged


@dataclass(frozen=True)
class _Transfer:
    transfun: Any
    names: tuple[str, ...]

    def __call__(self, x: Array, tables: Any, wet: bool) -> Array:
        threshold = tables["wet_threshold"] if wet else np.zeros(len(x))
        if callable(self.transfun):
            is_dry = wet & ((x < threshold[:, None]) | (x <= 0))
            return evaluate_custom(self.transfun, x, {name: tables[name] for name in self.names}, is_dry)
        parameters = np.zeros((len(x), 4))
        for name in self.names:
            parameters[:, SLOTS[name]] = tables[name]
        return evaluate(list(PARAMETERS).index(self.transfun), x, parameters, threshold, wet)


def _fit(
    ref: Sample, hist: Sample, nodes: Array, solver: Any, names: tuple[str, ...], dry: DryDays | None
) -> dict[str, Array]:
    x, y, count = pairs(ref.ordered, ref.count, hist.ordered, hist.count, nodes, dry is not None)
    found, converged = solver(x, y, count)
    tables = dict(zip((*names, "cost"), found.T, strict=True))
    tables["status"] = np.select([np.isnan(tables["cost"]), ~converged], [Status.FIT_FAILED, Status.NOT_CONVERGED])
    tables |= {"converged": converged, "hist_q": quantiles(x, count, _SHOWN), "ref_q": quantiles(y, count, _SHOWN)}
    if dry is None:
        return tables
    level = np.where(count > 0, x[:, 0], hist.maximum)
    # The pairs skip the lightest wet days. A model that is not too wet must not lose them.
    own_wet = hist.above(np.full(level.size, dry.edge), np.zeros(level.size))
    spare = (own_wet.count > 0) & (own_wet.count * ref.count <= (ref.pool > 0).sum(axis=1) * hist.count)
    level = np.where(spare, np.fmin(level, own_wet.pool[:, 0]), level)
    hist_wet = hist.above(np.maximum(np.nextafter(level, -np.inf), 0.0), np.zeros(level.size))
    tables = with_fallback(tables, wet_part(ref), hist_wet, unfit=count <= len(names))
    tables["converged"] &= np.isnan(tables["fallback"])
    for name in (*names, "cost"):
        tables[name] = np.where(np.isnan(tables["fallback"]), tables[name], np.nan)
    return tables | {"wet_threshold": level}


def _apply(sim: Sample, tables: Any, function: _Transfer, wet: bool) -> dict[str, Array]:
    x = sim.values
    scen = function(x, tables, wet)
    if wet and np.isfinite(tables["fallback"]).any():
        use_fallback(scen, np.where(x < tables["wet_threshold"][:, None], 0.0, x), tables)
    return {"scen": scen}
