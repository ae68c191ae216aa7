"""Mistakes get a ValueError that names the cause, before anything is computed."""

import dask
import pytest
import xarray as xr
from xsdba import Grouper

import qdm_ext
from cases import CLASSES, DELTAS, METHODS, adjusted, rescaled, run, stations, train, trio
from forms import every, model


def resampled(frequency):
    return lambda da: da.assign_coords(
        time=xr.date_range("1981", periods=da.time.size, freq=frequency, calendar="noleap")
    )


def keep(*arrays):
    return arrays


MISTAKES = {
    "no units": (model(lambda da: da.drop_attrs()), {}, "no `units` attribute"),
    "other units": (model(lambda da: da.assign_attrs(units="m")), {}, "cannot be converted"),
    "unknown units": (model(lambda da: da.assign_attrs(units="bananas")), {}, "'bananas' is not a known unit"),
    "no time": (model(lambda da: da.isel(time=0, drop=True)), {}, "no time axis"),
    "undecoded time": (model(lambda da: da.assign_coords(time=range(da.time.size))), {}, "does not hold dates"),
    "empty time": (model(lambda da: da[:0]), {}, "is empty"),
    "no cells": (every(lambda da: da[:, :0]), {}, "is empty"),
    "repeats": (model(lambda da: da[[0, 1, 2, 2, 3]]), {}, "repeated stamps"),
    "3-hourly": (model(resampled("3h")), {}, "time step of 3 hours|one of 3 hours"),
    "monthly": (model(resampled("MS")), {}, "1 month"),
    "no overlap": (model(lambda da: da.assign_coords(lon=da.lon + 90)), {}, "do not overlap"),
    "unrelated cells": (
        lambda ref, hist, sim: (ref[:, 0].drop_vars(["lat", "lon"]).rename(lon="site"), hist, sim),
        {},
        "cannot be paired",
    ),
    "a dataset": (model(lambda da: da.to_dataset()), {}, "is a Dataset.*tas"),
    "an option": (keep, {"grup": "time"}, "'grup'.*Did you mean 'group'.*wet_day"),
    "a group": (keep, {"group": "time.week"}, "time.month.*time.season"),
    "a long window": (keep, {"group": Grouper("time.dayofyear", 9999)}, "window=9999 is longer"),
    "a window alone": (keep, {"group": "time", "window": 5}, "needs a group"),
    "add_dims": (keep, {"add_dims": "realisation"}, "add_dims names 'realisation'"),
    "a bare wet_day": (keep, {"wet_day": 0.1}, "wet_day.*0.1 mm/d"),
    "wet_day's units": (keep, {"wet_day": "1 mm/d"}, "wet_day.*cannot be converted"),
    "a seed": (keep, {"seed": 1.5}, "seed must be a whole number"),
}


@pytest.fixture(autouse=True)
def nothing_is_computed():
    def refuse(*_, **__):
        raise AssertionError("Work started before the mistake was found")

    with dask.config.set(scheduler=refuse):
        yield


def lazy(name="tas"):
    return [da.copy(data=da.variable.chunk().data) for da in trio(name)]


def call(method, ref, hist, sim, **options):
    required = {"dist": "norm"} if method == "ParametricQuantileMapping" else {}
    return qdm_ext.adjust(method, ref, hist, sim, **required, **options)


@pytest.mark.parametrize("mistake", MISTAKES)
@pytest.mark.parametrize("method", METHODS)
def test_mistakes(method, mistake):
    change, options, message = MISTAKES[mistake]
    with pytest.raises(ValueError, match=message):
        call(method, *change(*lazy()), **options)


@pytest.mark.parametrize("method", METHODS)
def test_what_training_never_saw(method):
    ref, hist, sim = map(stations, trio("tas"))
    summer = [da.chunk()[da.time.dt.month.isin([6, 7, 8]), :5] for da in (ref, hist, sim)]
    trained, _ = train(method, *summer, group="time.season")
    with pytest.raises(ValueError, match="never saw: season DJF, MAM, SON"):
        trained.adjust(adjusted(method, ref, sim)[:, :5])
    with pytest.raises(ValueError, match="that `the training set` lacks: f"):
        trained.adjust(adjusted(method, ref, sim).sel(time=summer[0].time if method in DELTAS else summer[2].time))
    single, _ = train(method, *(da[:, 0] for da in summer), group="time")
    with pytest.raises(ValueError, match="is at station=[ab], which .* lacks"):
        single.adjust(adjusted(method, ref, sim)[:, 1])
    with pytest.raises(ValueError, match="'interpolation'.*Valid options"):
        trained.adjust(sim, interpolation="linear")


@pytest.mark.parametrize("method", [name for name in METHODS if "kind" in CLASSES[name].declaration.train_options])
def test_kinds_and_nodes(method):
    ref, hist, sim = lazy()
    with pytest.raises(ValueError, match="scale with an offset"):
        call(method, rescaled(ref, "degC", offset=-273.15), hist, sim, kind="*")
    with pytest.raises(ValueError, match=r"'\+', '\*'"):
        call(method, ref, hist, sim, kind="add")
    for nquantiles in (100_001, 0, 2.5, [0.5, 0.2], [0, 1.1], "many"):
        with pytest.raises(ValueError, match="nquantiles"):
            call(method, ref, hist, sim, nquantiles=nquantiles)


@pytest.mark.parametrize("method", METHODS)
def test_wind_is_not_precipitation(method):
    ref, hist, sim = lazy("pr")
    with pytest.raises(ValueError, match="different variables"):
        run(method, ref.assign_attrs(units="m/s", standard_name="wind_speed"), hist, sim)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("ECDFm", {"interp": "quadratic"}, "'nearest', 'linear', 'cubic'"),
        ("ECDFm", {"extrapolation": "flat"}, "'constant', 'nan'"),
        ("ECDFm", {"wet_day": True}, "threshold over zero in those units"),
        ("QuantileDeltaChange", {"time_axis": "past"}, "'obs', 'future'"),
        ("QuantileDeltaChange", {"max_factor": 3}, "limits ratios"),
        ("QuantileDeltaChange", {"max_factor": -1, "kind": "*"}, "at least 1"),
        ("QuantileDeltaChange", {"preserve_mean_change": "yes"}, "True or False"),
        ("QuantileMatching", {"extrapolation": "cubic"}, "'flat', 'linear'"),
        ("ParametricQuantileMapping", {}, "needs dist"),
        ("ParametricQuantileMapping", {"dist": "gama"}, "Did you mean 'gamma'.*weibull_min"),
        ("ParametricQuantileMapping", {"dist": "poisson"}, "Unknown dist"),
        ("NormalQuantileMapping", {"mapping": "delta"}, "'equiratio'"),
        ("NormalQuantileMapping", {"mapping": "cdft", "sim_dist": "norm"}, "frozen"),
        ("PTF", {"transfun": "cubic"}, "'expasympt.x0'"),
        ("PTF", {"cost": "RMSE"}, "'RSS', 'MAE'"),
        ("PTF", {"qstep": 1e-6}, "qstep"),
        ("PTF", {"bounds": {"z": (0, 1)}}, "Valid options: b, c"),
        ("PTF", {"bounds": {"c": (2, 1)}}, "low <= high"),
        ("PTF", {"transfun": lambda x, k: k * x}, "needs start"),
        ("PTF", {"transfun": lambda x, k: k * x, "start": {"j": 1}}, "cannot be called"),
        ("LOCI", {}, "needs the option thresh"),
        ("MBCn", {}, "multivariate"),
        ("ECDF", {}, "Did you mean 'ECDFm'"),
    ],
)
def test_options_of_single_methods(method, options, message):
    with pytest.raises(ValueError, match=message):
        qdm_ext.adjust(method, *lazy(), **options)
