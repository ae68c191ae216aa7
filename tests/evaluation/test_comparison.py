import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xsdba
from matplotlib.figure import Figure
from scipy import stats

import qdm_ext
from cases import field, rescaled, trio
from equations import valid
from qdm_ext import compare, validate


def by_hand(ref, scen):
    a, b = valid(ref.values), valid(scen.values)
    months = [[valid(da.values[da.time.dt.month == m]) for da in (ref, scen)] for m in range(1, 13)]

    def spell(da):
        return np.mean([len(list(run)) for dry, run in itertools.groupby(da.values < 1) if dry])

    return {
        "wasserstein": np.mean([stats.wasserstein_distance(*both) for both in months]),
        "mean_bias": b.mean() - a.mean(),
        "std_bias": b.std() - a.std(),
        "p01_bias": np.quantile(b, 0.01) - np.quantile(a, 0.01),
        "p99_bias": np.quantile(b, 0.99) - np.quantile(a, 0.99),
        "wet_day_frequency_bias": (b >= 1).mean() - (a >= 1).mean(),
        "dry_spell_bias": spell(scen) - spell(ref),
    }


def first_cell(scores):
    """The scores of the distribution. Those of years, spells and maps have tests of their own."""
    others = ["interannual_std_bias", "autocorrelation_bias", "return_value_bias", "heavy_share_bias"]
    others += ["area_p99_bias", "neighbour_correlation_bias"]
    return {name: score[..., 0, 0].item() for name, score in scores.drop_vars(others).items()}


@pytest.mark.parametrize("lazy", [False, True])
def test_scores_agree_with_scipy_and_numpy(lazy):
    ref, scen = field("pr", calendar="standard"), field("pr", 2001, 4, 1, "360_day", bias=2, wet=0.7)
    ref.values[::11] = np.nan
    flux = rescaled(scen, "kg m-2 s-1", 1 / 86_400)
    scores = validate(ref[::-1], flux.chunk(time=360, lon=1) if lazy else flux)
    assert isinstance(scores, xr.Dataset) and not scores.chunks
    assert (scores.wasserstein.units, scores.dry_spell_bias.units) == ("mm/d", "d")
    assert first_cell(scores) == pytest.approx(by_hand(ref[:, 0, 0], scen[:, 0, 0]), abs=1e-10)


def test_scores_agree_with_xsdbas_properties():
    ref, scen, _ = trio("tas")
    scores = validate(ref, scen)
    for name, options, score in (("mean", {}, "mean"), ("std", {}, "std"), ("quantile", {"q": 0.99}, "p99")):
        both = (getattr(xsdba.properties, name)(da, **options) for da in (scen, ref))
        np.testing.assert_allclose(scores[f"{score}_bias"], xsdba.measures.bias(*both))


def test_each_fold_is_scored_on_its_held_out_years():
    ref, hist = field("pr", 1979, 8), field("pr", 1981, 9, 1, bias=2, wet=0.7)
    result = compare(ref, hist, methods=["ECDFm", "QuantileDeltaChange"], folds=3, nquantiles=20)
    assert list(result.fold_scores.fold) == ["1981-1982", "1983-1984", "1985-1986"]
    (obs, obs_held), (model, model_held) = (
        [da[da.time.dt.year.isin(years), 0, 0] for years in ([1981, 1982, 1985, 1986], [1983, 1984])]
        for da in (ref, hist)
    )
    for label in ("raw", "ECDFm", "QuantileDeltaChange"):
        scen = model_held if label == "raw" else qdm_ext.adjust(label, obs, model, model_held, nquantiles=20)
        found, expected = first_cell(result.fold_scores.sel({"method": label}).isel(fold=1)), by_hand(obs_held, scen)
        if label == "QuantileDeltaChange":  # Its two blocks of years are not one run of days.
            del found["dry_spell_bias"], expected["dry_spell_bias"]
        assert found == pytest.approx(expected, abs=1e-10)
    xr.testing.assert_allclose(result.scores, result.fold_scores.mean("fold"))
    assert result.table().loc["ECDFm", "mean_bias"] == pytest.approx(abs(result.fold_scores.mean_bias[1]).mean())
    assert result.scen == {} and list(result.table().index) == ["raw", "ECDFm", "QuantileDeltaChange"]


@pytest.mark.parametrize("base", [qdm_ext.ECDFm, qdm_ext.QuantileDeltaChange, xsdba.Scaling])
def test_held_out_observations_never_reach_a_method(base, monkeypatch):
    """Every year's observations carry that year in their thousands, so any that leak are seen wherever they go."""
    from qdm_ext.methods.registry import Runner

    ref, hist, _ = trio("tas")
    ref = ref.copy(data=(ref + 1000 * (ref.time.dt.year - 1980)).values)
    seen, run = [], Runner.run

    def spy(self, *arrays):
        scen = run(self, *arrays)
        seen.append(
            [set(np.unique(arrays[0].values // 1000) + 1980), *(set(da.time.dt.year.values) for da in arrays[1:3])]
        )
        return scen

    monkeypatch.setattr(Runner, "run", spy)
    result = compare(ref, hist, methods=[base], variable="other")
    early, late = {1981, 1982, 1983}, {1984, 1985, 1986}
    assert seen == [[late, late, early], [early, early, late]]
    np.testing.assert_allclose(result.fold_scores.mean_bias[1].mean(["lat", "lon"]), [3000, -3000], rtol=0.01)


def test_the_change_signal():
    ref, hist, _ = trio("tas")
    sim = rescaled(hist, "K", offset=3).assign_coords(time=field("tas", 2071).time)
    result = compare(ref, hist, sim, ["NormalQuantileMapping", "ECDFm", "QuantileDeltaChange", "Scaling"])
    for score in (result.scores.mean_change_bias, result.scores.p99_change_bias):
        np.testing.assert_allclose(score[1], 3 * (ref.std("time") / hist.std("time") - 1), atol=1e-9)
        np.testing.assert_allclose(score[[0, 2, 3, 4]], 0, atol=1e-9)
    np.testing.assert_array_equal(result.scen["ECDFm"], qdm_ext.adjust("ECDFm", ref, hist, sim))
    np.testing.assert_array_equal(result.scen["raw"], sim)


def test_the_change_of_precipitation_is_relative():
    ref, hist, _ = trio("pr")
    sim = rescaled(hist, "mm/d", 1.3).assign_coords(time=field("pr", 2071).time)
    scores = compare(
        ref, hist, sim, {"ratio": ("Scaling", {}), "offset": ("Scaling", {"kind": "+", "valid_min": None})}
    ).scores
    np.testing.assert_allclose(scores.mean_change_bias[1], 0, atol=1e-9)
    np.testing.assert_allclose(scores.mean_change_bias[2], 0.3 * (hist - ref).mean("time"))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_failing_method_is_reported_and_the_others_finish(lazy):
    def broken(x, k):
        return undefined  # noqa: F821

    methods = {"no dist": ("ParametricQuantileMapping", {}), "late": ("PTF", {"transfun": broken, "start": {"k": 1}})}
    arrays = [da.chunk(time=365) if lazy else da for da in trio("tas")]
    with pytest.warns(UserWarning, match="failed") as caught:
        result = compare(*arrays, methods | {"fine": "ECDFm"}, group="time.month")
    assert len(caught) == 2 and "needs dist" in result.failures["no dist"] and "undefined" in result.failures["late"]
    np.testing.assert_array_equal(result.table().wasserstein.isna(), [False, True, True, False])
    assert list(result.scen) == ["raw", "fine"] and bool(result.scen["fine"].chunks) == lazy
    assert "needs dist" in repr(result) and isinstance(result.plot(), Figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 7}, "share 6 years, too few for folds=7"),
        ({"folds": 1}, "folds must be"),
        ({"methods": ["ECDF"]}, "Did you mean 'ECDFm'"),
        ({"methods": {"raw": "ECDFm"}}, "distinct labels"),
        ({"methods": ["CDFt"], "interp": "linear"}, "Unknown option 'interp'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        compare(*trio("tas"), **options)


def test_grids_run_through_dask_and_every_figure_has_units():
    ref, (_, hist, sim) = field("pr", lat=[45.0, 45.5, 46], lon=[-1.0, 0, 1]), trio("pr")
    result = compare(ref, hist, sim, ["ECDFm", "CDFt"])
    xr.testing.assert_equal(
        compare(ref.chunk(lat=1), hist.chunk(time=365), sim, ["ECDFm", "CDFt"]).scores, result.scores
    )
    for kind in ("summary", "quantiles", "seasonal_cycle", "scores", "change", "maps"):
        figure = result.plot(kind)
        labels = " ".join(ax.get_xlabel() + ax.get_ylabel() for ax in figure.axes)
        assert ("(%)" if kind == "change" else "(mm/d)") in labels and figure._repr_png_().startswith(b"\x89PNG")
    error = (qdm_ext.regrid(hist, ref) - ref).values.reshape(2, -1, 9)
    months = ref.time.dt.month.values[: error.shape[1]]
    expected = [abs(error[:, months == month].mean(axis=1)).mean() for month in range(1, 13)]
    np.testing.assert_allclose(result.plot("seasonal_cycle").axes[0].lines[0].get_ydata(), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="Unknown kind='daily_cycle'"):
        result.plot("daily_cycle")


def test_hourly_series_add_the_daily_cycle():
    time = pd.date_range("2001", periods=8760, freq="h")
    ref = xr.DataArray(2.0 * (time.hour == 15), {"time": time}, name="pr", attrs={"units": "mm"})
    scen = ref.copy(data=1.0 * time.hour.isin([3, 4, 5]))
    scores = validate(ref, scen)
    assert scores.wet_hour_frequency_bias == pytest.approx(2 / 24) and scores.wet_day_frequency_bias == 0
    assert scores.daily_cycle_rmse == pytest.approx(np.std((scen - ref).values[:24]))
    np.testing.assert_array_equal(scores.plot("daily_cycle").axes[0].lines[0].get_ydata(), (scen - ref)[:24])
    assert scores.table().loc["scen", "mean_bias"] == pytest.approx(1 / 24)
    with pytest.raises(ValueError, match="time step"):
        validate(ref, scen[::24])


@pytest.mark.parametrize(("name", "raw", "xsdbas_best"), [("tasmax", 8.69, 0.91), ("pr", 1.435, 0.455)])
def test_our_best_is_level_with_xsdbas(reference, name, raw, xsdbas_best):
    obs, model = (xr.load_dataset(reference / "data" / f)[name] for f in ("ahccd_1950-2013.nc", "CanESM2_1950-2100.nc"))
    early, late = {"time": slice("1951", "1980")}, {"time": slice("1981", "2010")}

    def distance(scen):
        return validate(obs.sel(late), scen).wasserstein.mean().item()

    assert distance(model.sel(late)) == pytest.approx(raw, rel=0.001)
    methods = ("QuantileDeltaChange", "ECDFm", "CDFt", "QuantileMatching")
    arrays, options = (obs.sel(early), model.sel(early), model.sel(late)), {"group": "time.month", "nquantiles": 100}
    assert min(distance(qdm_ext.adjust(method, *arrays, **options)) for method in methods) < 1.02 * xsdbas_best


@pytest.mark.parametrize("absent", [False, True])
def test_scores_use_the_months_that_both_sides_have(absent):
    truth = field("tas")
    summer = truth.time.dt.month.isin(range(5, 11))
    part = truth[summer] if absent else truth.where(summer)
    for ref, scen in ((part, truth), (truth, part)):
        scores = validate(ref, rescaled(scen, "K", offset=2))
        np.testing.assert_allclose([scores.mean_bias, scores.p01_bias, scores.wasserstein, scores.std_bias + 2], 2)


def test_the_worst_seasons_change():
    ref, hist, _ = trio("tas")
    warming = xr.DataArray([1, 4, -5, 2], {"season": ["DJF", "MAM", "JJA", "SON"]}).sel(season=hist.time.dt.season)
    sim = hist.copy(data=(hist + warming).values).assign_coords(time=field("tas", 2071).time)
    result = compare(ref, hist, sim, {"annual": ("DeltaChange", {"group": "time"}), "monthly": "DeltaChange"})
    np.testing.assert_allclose(result["annual"].seasonal_change_bias, float(warming.mean()) + 5)
    np.testing.assert_allclose(result["monthly"].seasonal_change_bias, 0, atol=1e-9)


def test_one_method_is_selected_by_its_label():
    result = compare(*trio("tas")[:2], methods=["ECDFm", "Scaling"], resamples=0)
    xr.testing.assert_identical(result["Scaling"], result.scores.isel(method=2))
    assert list(result) == ["raw", "ECDFm", "Scaling"] and "*" not in repr(result)
    with pytest.raises(KeyError, match="Did you mean 'ECDFm'"):
        result["ecdfm"]


@pytest.mark.parametrize(
    ("name", "units", "size", "shown", "offset"),
    [("pr", "kg m-2 s-1", 86_400, "mm/d", 0), ("pr", "m", 1000, "mm/d", 0), ("tas", "K", 1, "°C", -273.15)],
)
def test_what_is_shown_has_the_catalogues_units(name, units, size, shown, offset):
    ref, hist, sim = (rescaled(da, units, 1 / size) for da in trio(name))
    result = compare(ref, hist, sim, ["ECDFm"], resamples=0)
    own, auto = result.table(), result.table(units="auto")
    assert own.attrs["units"]["mean_bias"] == result.scores.mean_bias.units == units
    np.testing.assert_allclose(auto.mean_bias, size * own.mean_bias)
    np.testing.assert_array_equal(auto.autocorrelation_bias, own.autocorrelation_bias)
    assert f"mean bias ({shown})" in result._repr_html_() and "e-0" not in result._repr_html_() + repr(result)
    drawn = result.plot("seasonal_cycle", lat=45, lon=1).axes[0].lines[0].get_ydata()
    errors = [(hist - ref)[part, 0, 2].groupby("time.month").mean() for part in (slice(1095), slice(1095, None))]
    np.testing.assert_allclose(drawn, size * np.abs(errors).mean(axis=0), rtol=1e-5)
    ax = qdm_ext.CDFt.train(ref, hist).plot().axes[0]
    assert shown in ax.get_ylabel() and ax.lines[0].get_ydata().max() == pytest.approx(
        size * ref[:, 0, 0].max() + offset
    )


def test_several_variables_have_the_p_values_of_each():
    ref, hist = (xr.Dataset({"tas": trio("tas")[k], "pr": trio("pr")[k]}).isel(lat=[0], lon=[0]) for k in (0, 1))
    result = compare(ref, hist, methods=["ECDFm"], resamples=19)
    p_values = result.p_values
    assert list(p_values.columns) == list(result.table().columns) and p_values["correlation_error"].isna().all()
    np.testing.assert_array_equal(p_values["pr_mean_bias"], result.variables["pr"].p_values["mean_bias"])
