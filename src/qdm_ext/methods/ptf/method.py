"""Parametric transfer functions, fitted to the quantile-quantile relation (Gudmundsson et al. 2012)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, Self, TypedDict, Unpack

import numpy as np
import xarray as xr
from scipy import optimize

from qdm_ext import notices, options
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.context import MethodContext, Table, quantile_tables, wet_tables
from qdm_ext.kernels.dry import DryDays
from qdm_ext.kernels.frequency import use_fallback, wet_part, with_fallback
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.quantiles import quantiles
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import Status, Tables
from qdm_ext.methods.base import Method
from qdm_ext.methods.ptf import checks
from qdm_ext.methods.ptf.kernels import functions, search
from qdm_ext.methods.ptf.kernels.custom import CustomFit, evaluate_custom
from qdm_ext.methods.ptf.kernels.functions import PARAMETERS, SLOT_COUNT, SLOTS
from qdm_ext.pipeline import record
from qdm_ext.pipeline.declaration import Declaration, Reference
from qdm_ext.pipeline.options import Option, TrainOptions
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.plotting.trained import Curves, transfer_curves

TRANSFER_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "scale": lambda x, b: b * x,
    "linear": lambda x, a, b: a + b * x,
    "power": lambda x, b, c: b * x**c,
    "power.x0": lambda x, b, c, x0: b * np.maximum(x - x0, 0) ** c,
    "expasympt": lambda x, a, b, tau: (a + b * x) * (1 - np.exp(-x / tau)),
    "expasympt.x0": lambda x, a, b, x0, tau: (a + b * x) * (1 - np.exp(-(x - x0) / tau)),
}
"""The paper's functions. The kernel `functions.evaluate` runs in their place."""


def equation(ref: Array, hist: Array, sim: Array, transfun: str, start: Sequence[float]) -> Array:
    """Adjust a 1-D sample of precipitation by least squares, from the parameters `start`.

    The kernels `functions.quantile_pairs`, `search.fit_rows` and `functions.evaluate` run in its place.
    """
    p = np.linspace(0, 1, 1001)
    ref_q = np.quantile(ref, p, method="median_unbiased")
    hist_q = np.quantile(hist, p, method="median_unbiased")
    is_wet = ref_q > 0

    function = TRANSFER_FUNCTIONS[transfun]
    parameters, _ = optimize.curve_fit(function, hist_q[is_wet], ref_q[is_wet], start)

    wet_threshold = hist_q[is_wet].min()
    return np.where(sim < wet_threshold, 0.0, function(sim, *parameters))


Transfun = Literal["scale", "linear", "power", "power.x0", "expasympt", "expasympt.x0"]

_Solver = Callable[[Array, Array, Array], tuple[Array, Array]]
"""Takes x, y (rows, n) and their count. Gives the parameters and the cost (rows, parameters + 1), and convergence."""

_PLOTTED_NODES = np.append(np.linspace(0, 0.95, 20), [0.98, 0.99, 0.995, 1.0])  # The pairs that are kept, for plots.


class _TransferFunctionOptions(TypedDict, total=False):
    transfun: Annotated[
        Transfun | Callable[..., Any],
        Option("power", "The name of a function, or a function ``f(x, **parameters)``, which needs `start`."),
    ]
    cost: Annotated[Literal["RSS", "MAE"], Option("RSS", "The residual sum of squares, or the mean absolute error.")]
    qstep: Annotated[
        float | None,
        Option(
            0.001,
            "The pairs are the type 8 quantiles at 0, `qstep`, ..., 1. None takes the sorted samples, or as many even "
            "quantiles as the shorter one has values.",
        ),
    ]
    start: Annotated[
        Mapping[str, float] | None,
        Option(None, "Starting values. The six functions need none, and try these beside their own search."),
    ]
    bounds: Annotated[
        Mapping[str, Any] | None, Option(None, 'Limits such as ``{"c": (0, 2)}``; None leaves a side open.')
    ]
    maxiter: Annotated[int, Option(1000, "The most iterations of each local search.")]


class PTFTrainOptions(_TransferFunctionOptions, TrainOptions):
    """What `PTF.train` takes."""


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
    """

    declaration = Declaration(
        references=(
            Reference("Gudmundsson, Bremnes, Haugen and Engen-Skaugen", 2012, "Hydrol. Earth Syst. Sci. 16, 3383-3390"),
        ),
        keeps_change=False,
    )

    _required = (*Method._required, "transfun", "parameter_names")
    _hidden_parameters = [*Method._hidden_parameters, "parameter_names"]
    _function: Callable[..., Any] | None = None
    """A custom function. It is no parameter, since a file cannot hold it."""

    @classmethod
    def train(  # type: ignore[override]
        cls, ref: xr.DataArray, hist: xr.DataArray, **options: Unpack[PTFTrainOptions]
    ) -> Self:
        """Fit the transfer function."""
        trained = cls._train_on(ref, hist, **options)
        transfun = options.get("transfun")
        if callable(transfun):
            trained._function = transfun
            trained.options["transfun"] = record.plain(transfun)
        return trained

    @classmethod
    def _plan_training(
        cls,
        context: MethodContext,
        /,
        *,
        transfun: str | Callable[..., Any],
        cost: str,
        qstep: float | None,
        start: Mapping[str, float] | None,
        bounds: Mapping[str, Any] | None,
        maxiter: int,
    ) -> Training:
        mae = options.one_of("cost", cost, ("RSS", "MAE")) == "MAE"
        maxiter = options.whole_number("maxiter", maxiter, 1)
        nodes = checks.pair_probabilities(qstep)
        start = checks.starting_values(start)

        solver: _Solver
        if callable(transfun):
            checks.check_custom_function(transfun, start)
            names = tuple(start)
            limits = checks.parameter_limits(bounds, names)
            solver = CustomFit(transfun, start=start, bounds=limits, mae=mae, maxiter=maxiter)
        else:
            names = PARAMETERS[options.one_of("transfun", transfun, PARAMETERS)]
            options.check_option_names(start, names, f"start with transfun={transfun!r}")
            _warn_if_unsuited(transfun, context.variable)
            limits = checks.parameter_limits(bounds, names)
            solver = _BuiltInFit.of(transfun, start=start, limits=limits, mae=mae, maxiter=maxiter)

        return Training(
            fit=partial(_fit, nodes=nodes, solver=solver, names=names, dry=context.dry),
            tables=_describe_tables(context, names, cost),
            nodes=_PLOTTED_NODES,
            parameters={
                "transfun": "custom" if callable(transfun) else transfun,
                "cost": cost,
                "maxiter": maxiter,
                "qstep": None if qstep is None else float(qstep),
                "start": start or None,
                "parameter_names": list(names),
                "bounds": checks.stored_bounds(bounds, names, limits),
            },
        )

    def _plan_adjusting(self, context: MethodContext, /) -> Adjusting:
        tables = list(self.parameter_names)
        if context.dry:
            tables.extend(wet_tables(context))
        apply = partial(_apply, function=self._transfer_function(), has_dry_days=context.dry is not None)
        return Adjusting(apply, tuple(tables), pointwise=True)

    def _transfer_function(self) -> "_TransferFunction":
        if self.transfun == "custom" and self._function is None:
            raise ValueError(
                "This PTF was trained with a custom transfun, which a file cannot hold. "
                "Pass it again: qdm_ext.load(path, transfun=f) or PTF.from_dataset(ds, transfun=f)."
            )
        return _TransferFunction(self._function or self.transfun, tuple(self.parameter_names))

    def _restore(self, *, transfun: Callable[..., Any] | None = None) -> None:
        options.one_of("transfun", self.transfun, [*PARAMETERS, "custom"])
        if transfun is not None:
            if self.transfun != "custom" or not callable(transfun):
                raise ValueError(f"transfun takes the custom function of a PTF; this one has {self.transfun!r}.")
            checks.check_custom_function(transfun, dict.fromkeys(self.parameter_names, 1.0))
        self._function = transfun
        self._transfer_function()  # A missing function is refused on loading, and not only in `adjust`.

    def _curves(self, ds: xr.Dataset) -> Curves:
        tables = {str(name): table.values for name, table in ds.data_vars.items()}
        hist_q = tables["hist_q"]
        x = np.ascontiguousarray(np.linspace(hist_q[:, 0], hist_q[:, -1], 200, dtype=float).T)
        y = self._transfer_function().evaluate(x, tables, has_dry_days=False)
        return transfer_curves(x, y, self.train_units, (hist_q, tables["ref_q"]))


def _warn_if_unsuited(transfun: str, variable: Variable) -> None:
    if transfun != "linear" and variable.name in ("temperature", "signed"):
        notices.warn(
            f"transfun={transfun!r} is a curve through zero, which does not suit {variable} and can give absurd "
            "values. Use transfun='linear'."
        )


# Training.


def _describe_tables(context: MethodContext, names: tuple[str, ...], cost: str) -> dict[str, Table]:
    tables = {name: Table(f"Parameter {name} of the transfer function") for name in names}
    tables["cost"] = Table(f"{cost} of the fit")
    tables["converged"] = Table("Whether the fit converged", dtype=bool)
    tables |= quantile_tables(context)
    if context.dry:
        tables |= wet_tables(context)
    return tables


@dataclass(frozen=True)
class _BuiltInFit:
    """Fits one of the six functions. It has the parameters in the kernels' four slots."""

    transfun: str
    start: Array
    """(4,), NaN where the user gave none."""
    bounds: Array
    """(4, 2)"""
    mae: bool
    maxiter: int

    @classmethod
    def of(cls, transfun: str, *, start: Mapping[str, float], limits: Array, mae: bool, maxiter: int) -> Self:
        start_by_slot = np.full(SLOT_COUNT, np.nan)
        bounds_by_slot = np.zeros((SLOT_COUNT, 2))  # A parameter that the function lacks is held at zero.
        for name, (low, high) in zip(PARAMETERS[transfun], limits, strict=True):
            slot = SLOTS[name]
            if slot == functions.SHAPE and high <= 0:
                raise ValueError(f"The bounds of {name} must admit positive values, or the function cannot increase.")
            start_by_slot[slot] = start.get(name, np.nan)
            bounds_by_slot[slot] = (low, high)
        return cls(transfun, start_by_slot, bounds_by_slot, mae, maxiter)

    def __call__(self, x: Array, y: Array, count: Array) -> tuple[Array, Array]:
        code = functions.code_of(self.transfun)
        fits, converged = search.fit_rows(code, self.mae, x, y, count, self.bounds, self.start, self.maxiter)
        slots = [SLOTS[name] for name in PARAMETERS[self.transfun]]
        return fits[:, [*slots, functions.COST]], converged


def _fit(
    ref: Sample, hist: Sample, nodes: Array, solver: _Solver, names: tuple[str, ...], dry: DryDays | None
) -> dict[str, Array]:
    """Pair the quantiles, fit the function, and find the model's value under which a day is dry."""
    has_dry_days = dry is not None
    x, y, pair_count = functions.quantile_pairs(ref.ordered, ref.count, hist.ordered, hist.count, nodes, has_dry_days)
    fits, converged = solver(x, y, pair_count)

    fitted_names = (*names, "cost")
    tables = dict(zip(fitted_names, fits.T, strict=True))
    has_failed = np.isnan(tables["cost"])
    tables["status"] = np.select([has_failed, ~converged], [Status.FIT_FAILED, Status.NOT_CONVERGED])
    tables["converged"] = converged
    tables["hist_q"] = quantiles(x, pair_count, _PLOTTED_NODES)
    tables["ref_q"] = quantiles(y, pair_count, _PLOTTED_NODES)
    if dry is None:
        return tables

    smallest_paired = np.where(pair_count > 0, x[:, 0], hist.maximum)
    wet_threshold = _keeping_light_days(smallest_paired, ref, hist, dry)

    # Where there are too few wet days for a fit, the ratio of the wet-day means takes its place.
    just_under_threshold = np.maximum(np.nextafter(wet_threshold, -np.inf), 0.0)
    hist_wet = hist.above(just_under_threshold, np.zeros(wet_threshold.size))
    tables = with_fallback(tables, wet_part(ref), hist_wet, unfit=pair_count <= len(names))
    has_fit = np.isnan(tables["fallback"])
    tables["converged"] &= has_fit
    for name in fitted_names:
        tables[name] = np.where(has_fit, tables[name], np.nan)

    tables["wet_threshold"] = wet_threshold
    return tables


def _keeping_light_days(wet_threshold: Array, ref: Sample, hist: Sample, dry: DryDays) -> Array:
    """Lower the threshold (rows,) to the model's lightest wet day, unless the model is wet too often.

    The pairs skip the lightest wet days, and such a model must not lose them.
    """
    rows = wet_threshold.size
    hist_wet = hist.above(np.full(rows, dry.edge), np.zeros(rows))
    ref_wet_count = (ref.pool > 0).sum(axis=1)
    is_not_too_wet = hist_wet.count * ref.count <= ref_wet_count * hist.count
    lightest = hist_wet.pool[:, 0]
    return np.where(is_not_too_wet & (hist_wet.count > 0), np.fmin(wet_threshold, lightest), wet_threshold)


# Adjusting.


@dataclass(frozen=True)
class _TransferFunction:
    """One of the six functions by name, or a custom one, with the names of its parameters."""

    transfun: str | Callable[..., Array]
    names: tuple[str, ...]

    def evaluate(self, x: Array, tables: Tables | Mapping[str, Array], has_dry_days: bool) -> Array:
        """Apply it to `x` (rows, n), with each row's trained parameters. Dry days give zero."""
        wet_threshold = tables["wet_threshold"] if has_dry_days else np.zeros(len(x))

        if callable(self.transfun):
            is_dry = np.zeros(x.shape, bool)
            if has_dry_days:
                is_dry = (x < wet_threshold[:, None]) | (x <= 0)
            return evaluate_custom(self.transfun, x, {name: tables[name] for name in self.names}, is_dry)

        parameters = np.zeros((len(x), SLOT_COUNT))
        for name in self.names:
            parameters[:, SLOTS[name]] = tables[name]
        return functions.evaluate(functions.code_of(self.transfun), x, parameters, wet_threshold, has_dry_days)


def _apply(sim: Sample, tables: Tables, function: _TransferFunction, has_dry_days: bool) -> dict[str, Array]:
    x = sim.values
    scen = function.evaluate(x, tables, has_dry_days)
    if has_dry_days and np.isfinite(tables["fallback"]).any():
        censored = np.where(x < tables["wet_threshold"][:, None], 0.0, x)
        use_fallback(scen, censored, tables)
    return {"scen": scen}
