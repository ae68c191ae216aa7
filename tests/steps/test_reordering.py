from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from weather import correlated, lag_1, persistent, sorted_by_month

import qdm_ext
from cases import DELTAS, METHODS, field, run, told, trio
from commands import FILES, cli, refused, save
from forms import SAME, plainly
from qdm_ext import Dependence, Persistence
from qdm_ext.steps.reordering.kernels import spectra
from stored.make import opposed

OBSERVED = np.array([[1, -0.6, 0.3], [-0.6, 1, 0.2], [0.3, 0.2, 1]])
MODELLED = np.array([[1, 0.2, 0], [0.2, 1, -0.3], [0, -0.3, 1]])
ISIMIP = ["hurs", "pr", "rsds", "sfcWind", "tas", "tasrange"]


def adjust(ref, hist, sim, **options):
    return qdm_ext.adjust("ECDFm", ref, hist, sim, audit=False, **{"group": "time.month"} | options)


def both(**shared):
    return [xr.merge(own, join="exact") for own in zip(trio("tas", **shared), trio("pr", **shared), strict=True)]


def matrix(ds):
    return np.corrcoef(ds.to_dataarray().values.reshape(len(ds), -1))


def gaps(da, share, seed=0):
    return da.where(np.random.default_rng(seed).random(da.shape) >= share)


@pytest.mark.parametrize("method", [*sorted(set(METHODS) - set(DELTAS)), "QuantileDeltaMapping"])
def test_each_month_keeps_its_values_after_any_method(method):
    ref, hist, sim = persistent(0.8, 0, "pr", years=6), *(persistent(0.3, k, "pr", years=6) for k in (1, 2))
    plain, moved = (run(method, ref, hist, gaps(sim, 0.05), reorder=reorder) for reorder in (None, "time"))
    np.testing.assert_array_equal(sorted_by_month(moved), sorted_by_month(plain))
    np.testing.assert_array_equal(moved.isnull(), plain.isnull())
    assert (lag_1(moved) > lag_1(plain) + 0.2).all() and moved.units == plain.units


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_values_gaps_chunks_and_threads_with_both_steps(calendar):
    ref, (_, hist, sim) = both(years=9)[0], both(years=9, calendar=calendar)
    ref["pr"], sim["tas"] = gaps(ref.pr, 0.1), gaps(sim.tas, 0.1)
    ref["tas"][:, 0, 0] = np.nan
    plain, moved = adjust(ref, hist, sim), adjust(ref, hist, sim, reorder="both")
    for name in moved:
        np.testing.assert_array_equal(sorted_by_month(moved[name]), sorted_by_month(plain[name]))
        np.testing.assert_array_equal(moved[name].isnull(), plain[name].isnull())
        assert not moved[name].equals(plain[name])
    with dask.config.set(num_workers=1):
        xr.testing.assert_equal(adjust(ref, hist, sim, reorder="both"), moved)
    lazy = adjust(ref.chunk(time=700), hist.chunk(lon=2), sim.chunk(lat=1, lon=1), reorder="both")
    assert lazy.pr.chunks
    xr.testing.assert_equal(lazy.compute(), moved)
    one = {"lat": [1], "lon": [2]}
    alone = adjust(ref[["pr", "tas"]].isel(one), hist.isel(one), sim.isel(one), reorder="both")
    xr.testing.assert_equal(alone, moved.isel(one))


@pytest.mark.parametrize("form", ["nav_lat", "valid_time", "time last", "unsorted", "longitude 0-360", "model in m"])
def test_the_form_of_the_input_changes_nothing(form):
    usual, change = trio("pr"), SAME[form]
    warmth = trio("tas") if "model in" in form else change(*trio("tas"))
    found = adjust(
        *(xr.Dataset({"pr": a, "tas": b}) for a, b in zip(change(*usual), warmth, strict=True)), reorder="both"
    )
    np.testing.assert_allclose(plainly(found.tas), adjust(*both(), reorder="both").tas, rtol=1e-9)


@pytest.mark.parametrize(("observed", "modelled", "missing"), [(0.8, 0.5, 0), (0.8, 0.5, 0.3), (0.4, 0.7, 0)])
def test_the_observed_autocorrelation_is_restored(observed, modelled, missing):
    ref, hist = gaps(persistent(observed, 0), missing), persistent(modelled, 1, calendar="360_day")
    scen = Persistence.train(ref, hist).adjust(persistent(modelled, 2, first=2071))
    np.testing.assert_allclose(lag_1(scen), observed, atol=0.05)


def test_a_model_that_is_right_is_left_nearly_alone():
    scen = persistent(0.6, 2)
    xr.testing.assert_equal(Persistence.train(persistent(0.6, 0), persistent(0.6, 0)).adjust(scen), scen)
    assert (xr.corr(Persistence.train(persistent(0.6, 0), persistent(0.6, 1)).adjust(scen), scen, "time") > 0.99).all()


@pytest.mark.parametrize(("years", "blocks"), [(36, 1), (38, 2), (90, 3)])
def test_values_move_within_blocks_of_years_and_not_between_them(years, blocks):
    trained = Persistence.train(persistent(0.8, 0, years=6, cells=1), persistent(0.3, 1, years=6, cells=1))
    before = persistent(0.3, 2, years=years, cells=1)
    after = trained.adjust(before)

    def keeps_its_values(days):
        return np.array_equal(sorted_by_month(after[days]), sorted_by_month(before[days]))

    for block in np.split(np.arange(before.time.size), blocks):
        assert keeps_its_values(block)
        assert not keeps_its_values(block[: 10 * 365])


@pytest.mark.parametrize(("raw_gain", "expected"), [(0.1, 0), (0.3, 0.2), (-0.3, -0.2), (1, 0.97)])
def test_the_gain_is_shrunk_by_what_chance_explains(raw_gain, expected):
    """White spectra with 25 and 50 coefficients in a band give v = 1/50 + 1/100, and a gain g becomes g - v / g."""
    bands = spectra.PERIODS.size
    ref = spectra.Spectrum(np.full((1, 10_000), np.exp(2 * raw_gain)), np.full((1, bands), 25), step_days=1)
    hist = spectra.Spectrum(np.ones((1, 10_000)), np.full((1, bands), 50), step_days=1)
    under_a_year = spectra.PERIODS < 365  # Towards the trend, the gain fades.
    np.testing.assert_allclose(spectra.log_gain(ref, hist)[0, under_a_year], expected, atol=1e-6)


def test_drizzle_is_not_taken_for_persistence():
    """The model has the observed weather, but drizzles on the dry days. Once those are dry, nothing is to correct."""
    weather = persistent(0.8, 0, years=20, cells=1)
    hist = xr.DataArray(np.exp((weather.values - 283) / 3), weather.coords, name="pr", attrs={"units": "mm/d"})
    ref = hist.where(hist > 1, 0)
    np.testing.assert_array_equal(Persistence.train(ref, hist).ds.log_gain, 0)


def test_a_gaussian_correlation_matrix_is_restored():
    scen = Dependence.train(correlated(OBSERVED, 0), correlated(MODELLED, 1)).adjust(correlated(MODELLED, 2))
    np.testing.assert_allclose(matrix(scen), OBSERVED, atol=0.03)


def test_a_dependence_that_no_correlation_shows_is_corrected_too():
    def folded(ds):
        return xr.corr(abs(ds.uas), ds.tas).item()

    ref, hist = (correlated(np.eye(2), seed, ("tas", "uas")) for seed in (0, 1))
    ref["tas"] = ref.tas.copy(data=(ref.tas + 1.5 * abs(ref.uas)).values)
    assert folded(Dependence.train(ref, hist).adjust(hist)) > 0.75 * folded(ref) > 0.5 > 10 * folded(hist)


def test_a_long_run_keeps_its_trends():
    ref, hist, sim = correlated(OBSERVED, 0), correlated(MODELLED, 1), correlated(MODELLED, 2, years=120)
    sim["tas"] = sim.tas.copy(data=sim.tas.values + np.linspace(0, 6, sim.time.size)[:, None])
    ref["tas"] = ref.tas.copy(data=persistent(0.8, 5, years=20, cells=2).values / 2 + ref.tas.values / 2)
    plain, moved = (adjust(ref, hist, sim, reorder=reorder).coarsen(time=3650).mean() for reorder in (None, "both"))
    np.testing.assert_allclose(*(np.polyfit(np.arange(12), own.tas, 1)[0] for own in (moved, plain)), rtol=0.1)
    assert abs(moved.tas - plain.tas).max() < 0.5 and abs(moved.psl - plain.psl).max() < 0.1 * 900


@pytest.mark.parametrize("days", [149, 150])
def test_a_month_with_too_few_days_is_left_alone(days):
    ref, hist = correlated(OBSERVED, 0, years=6), correlated(MODELLED, 1, years=6)
    ref["tas"][np.flatnonzero(ref.time.dt.month == 3)[days:], 0] = np.nan
    trained, warned = told(Dependence.train, ref, hist)
    is_same = (trained.adjust(hist).tas == hist.tas).groupby("time.month").all()
    assert [("150 days" in text) for text in warned] == [True] * (days < 150)
    assert is_same.sum() == is_same.sel(month=3, station="s0") == (days < 150)


def test_a_short_record_is_warned_of_when_it_is_lazy_too():
    ref, hist = correlated(OBSERVED, 0, years=4), correlated(MODELLED, 1, years=4)
    scen, warned = told(adjust, ref.chunk(), hist, hist, reorder="variables")
    assert any("150 days" in text for text in warned)
    xr.testing.assert_equal(scen.compute(), adjust(ref, hist, hist))


def test_members_are_trained_apart_or_pooled():
    ref = persistent(0.8, 0, years=10)
    hist = xr.concat([persistent(0.5, seed, years=10) for seed in (1, 2)], xr.Variable("member", [1, 2]))
    apart = adjust(ref, hist, hist, reorder="time")
    np.testing.assert_array_equal(apart[1], adjust(ref, hist[1], hist[1], reorder="time"))
    np.testing.assert_allclose(lag_1(adjust(ref, hist, hist, reorder="time", add_dims="member")), 0.8, atol=0.05)
    assert "member" not in Persistence.train(ref, hist, add_dims="member").ds.dims


def test_a_coarse_model_serves_a_fine_grid():
    _, hist, sim = trio("tas")
    ref = field("tas", lat=np.linspace(45, 46, 4), lon=np.linspace(-2, 1, 5)).rolling(time=5, min_periods=1).mean()
    expected = Persistence.train(ref, qdm_ext.regrid(hist, ref)).adjust(adjust(ref, hist, sim))
    np.testing.assert_array_equal(adjust(ref, hist, sim, reorder="time"), expected)
    with pytest.raises(ValueError, match="not on the cells"):
        Persistence.train(ref, hist).adjust(sim)


def test_the_steps_are_the_classes_and_the_record_makes_them_again():
    ref, hist, sim = both()
    scen, plain = adjust(ref, hist, sim, reorder="both"), adjust(ref, hist, sim)
    in_time = plain.assign({name: Persistence.train(ref[name], hist[name]).adjust(plain[name]) for name in plain})
    xr.testing.assert_equal(scen, Dependence.train(ref, hist).adjust(in_time))
    assert '"reorder": "both"' in scen.tas.qdm_ext_record and "Persistence" in scen.tas.history
    assert all(name in qdm_ext.describe(scen) for name in ("Pierce", "Cannon"))
    assert not scen.equals(adjust(ref, hist, sim, reorder="both", seed=1))


@pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|Zarr (V3|format 3))")
@pytest.mark.parametrize("ending", ["nc", "zarr"])
def test_the_stored_form(tmp_path, ending):
    ref, hist, sim = both()
    for trained, scen in ((Dependence.train(ref, hist, seed=4), sim), (Persistence.train(ref.pr, hist.pr), sim.pr)):
        trained.save(path := tmp_path / f"{type(trained).__name__}.{ending}")
        xr.testing.assert_equal(qdm_ext.load(path).adjust(scen).compute(), trained.adjust(scen))
        assert type(trained).__name__ in trained._repr_html_() and trained.plot(lat=45, lon=-1).axes[0].has_data()


def test_released_files_open_whole():
    ref, hist = opposed()
    folders = [path.parent for path in Path(__file__).parents[1].glob("stored/format*/Dependence.nc")]
    assert folders
    for folder in folders:
        scen = qdm_ext.load(folder / "Dependence.nc").adjust(hist)
        np.testing.assert_allclose(matrix(scen), matrix(ref), atol=0.05)
        np.testing.assert_allclose(lag_1(qdm_ext.load(folder / "Persistence.nc").adjust(hist.tas)), 0.8, atol=0.05)


@pytest.mark.parametrize(
    ("method", "change", "reorder", "cause"),
    [
        *((name, lambda ds: ds, "time", "already have the observed order") for name in DELTAS),
        ("ECDFm", lambda ds: ds.tas, "both", "two or more variables"),
        ("ECDFm", lambda ds: ds, "space", "reorder.*'time'"),
        (
            "ECDFm",
            lambda ds: ds.tas[:2000].assign_coords(time=xr.date_range("2000", periods=2000, freq="h")),
            "time",
            "time step",
        ),
    ],
)
def test_what_cannot_be_reordered_is_refused(method, change, reorder, cause):
    with pytest.raises(ValueError, match=cause):
        qdm_ext.adjust(method, *map(change, both()), reorder=reorder)


def test_temperatures_are_put_in_order_last():
    sides = [
        xr.Dataset({"tasmin": da, "tasmax": field("tas", da.time.dt.year.min().item(), seed=9) + 2})
        for da in trio("tas")
    ]
    sides = [ds.assign(tasmax=ds.tasmax.assign_attrs(units="K")) for ds in sides]
    scen, unsorted = (adjust(*sides, reorder="both", temperature_order=order) for order in ("sort", None))
    assert (unsorted.tasmin > unsorted.tasmax).any()
    np.testing.assert_array_equal(scen.tasmin, np.minimum(unsorted.tasmin, unsorted.tasmax))


@pytest.mark.parametrize("engine", ["", "spooled"])
def test_the_command(tmp_path, monkeypatch, capsys, engine):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("qdm_ext.cli.execution._IN_MEMORY_BYTES", 0 if engine else 2**28)
    ref, hist, sim = save(*both())
    line = f"run -m ECDFm {FILES} --var tas --var pr --group time.month --no-audit --reorder both -o out.nc"
    with dask.config.set({"array.chunk-size": "200kB"}):
        cli(line)
    for name, da in adjust(ref, hist, sim, reorder="both").items():
        np.testing.assert_array_equal(xr.load_dataset("out.nc")[name], da)
    assert "observed order" in refused(line.replace("ECDFm", "DeltaChange") + " --overwrite", capsys)


def test_a_step_is_trained_and_applied_by_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ref, hist, sim = save(*both())
    cli("train -m Dependence --ref ref.nc --hist hist.nc --var tas --var pr --seed 2 -o joint.nc")
    cli("adjust --trained joint.nc --sim sim.nc --var tas --var pr -o joint_out.nc")
    np.testing.assert_array_equal(
        xr.load_dataset("joint_out.nc").pr, Dependence.train(ref, hist, seed=2).adjust(sim).pr
    )
    cli("train -m Persistence --ref ref.nc --hist hist.nc --var pr -o time.nc")
    cli("adjust --trained time.nc --sim sim.nc --var pr -o time_out.nc")
    np.testing.assert_array_equal(xr.load_dataset("time_out.nc").pr, Persistence.train(ref.pr, hist.pr).adjust(sim.pr))


def test_compare_scores_the_correlations_between_variables():
    ref, hist = correlated(OBSERVED, 0), correlated(MODELLED, 1)
    methods = {"plain": ("ECDFm", {}), "joint": ("ECDFm", {"reorder": "variables"})}
    result = qdm_ext.compare(ref, hist, methods=methods, resamples=0)
    spearman = [6 / np.pi * np.arcsin(own[np.triu_indices(3, 1)] / 2) for own in (OBSERVED, MODELLED)]
    errors = result.table()["correlation_error"]
    np.testing.assert_allclose(errors[["raw", "plain"]], np.abs(np.subtract(*spearman)).mean(), atol=0.02)
    assert errors["joint"] < 0.08 and "tas_wasserstein" in result.scores  # Two samples of 300 days differ by 0.06.
    assert result.plot().axes and result.plot("summary", variable="tas").axes and "psl" in result._repr_html_()


@pytest.mark.filterwarnings("ignore::qdm_ext.AdjustmentWarning")
def test_persistence_on_canadian_and_norwegian_stations(reference, norway):
    files = ("ahccd_1950-2013.nc", "CanESM2_1950-2100.nc")
    obs, model = (xr.load_dataset(reference / "data" / name).sel(time=slice("1951", "2010")) for name in files)
    methods = {"plain": ("ECDFm", {}), "moved": ("ECDFm", {"reorder": "time"})}
    scores = ["interannual_std_bias", "autocorrelation_bias"]

    def errors(ref, hist):
        return qdm_ext.compare(ref, hist, methods=methods, group="time.month", resamples=0).table()[scores]

    assert (errors(obs.tasmax, model.tasmax).loc["moved"] <= [0.33, 0.03]).all()
    assert (errors(obs.pr, model.pr).loc["moved"] <= [0.05, 0.065]).all()
    assert (errors(*norway).diff().loc["moved"] <= 0).all()


def spearman(ds):
    months = [own.to_dataframe()[ISIMIP].corr("spearman").values for _, own in ds.groupby("time.month")]
    return np.array(months)[:, *np.triu_indices(len(ISIMIP), 1)]


@pytest.mark.filterwarnings("ignore::qdm_ext.AdjustmentWarning")
def test_dependence_in_an_isimip_cell(reference):
    ref, hist, sim = (
        xr.load_dataset(reference / f"data/isimip_{name}.nc")[ISIMIP].sel(lat=53.5, method="nearest").squeeze()
        for name in ("obs", "hist", "future")
    )
    past, future, plain_past, plain_future = (
        adjust(ref, hist, own, reorder=r) for r in ("variables", None) for own in (hist, sim)
    )
    assert np.abs(spearman(past) - spearman(ref)).mean() <= 0.02
    change, modelled = spearman(future) - spearman(past), spearman(plain_future) - spearman(plain_past)
    assert (change * modelled).sum() / (modelled**2).sum() >= 0.85
    for name in ISIMIP:
        before, after = (
            own[name].groupby("time.month") - own[name].groupby("time.month").mean() for own in (plain_future, future)
        )
        assert lag_1(after) >= lag_1(before) - 0.06
    methods = {"joint": ("ECDFm", {"reorder": "variables"})}
    assert (
        qdm_ext.compare(ref, hist, methods=methods, group="time.month", resamples=0).table().correlation_error["joint"]
        <= 0.095
    )
