"""The rules that every method keeps."""

import copy
import pickle

import dask
import numpy as np
import pytest
import xarray as xr
import xsdba
from hypothesis import given, settings
from hypothesis import strategies as st
from xsdba import Grouper

import qdm_ext
from cases import CLASSES, DELTAS, METHODS, adjusted, field, rescaled, run, series, train, trio

pytestmark = pytest.mark.parametrize("method", METHODS)
GROUPS = ["time", "time.month", "time.season", Grouper("time.dayofyear", 21), Grouper("time.month", 3)]


def test_it_is_one_of_xsdbas(method):
    cls = CLASSES[method]
    assert issubclass(cls, xsdba.adjustment.TrainAdjust)
    assert getattr(xsdba.adjustment, method) is getattr(xsdba, method) is cls
    with pytest.raises(ValueError, match="train"):
        cls()


@pytest.mark.parametrize(
    ("group", "dim", "size"),
    [("time", "group", 1), ("time.month", "month", 12), ("time.season", "season", 4), (GROUPS[3], "dayofyear", 365)],
)
def test_the_layout_is_xsdbas(method, group, dim, size):
    trained, _ = train(method, *trio("tas"), group=group)
    expected = group if isinstance(group, Grouper) else Grouper(group)
    assert trained.group == expected and trained.kind == "+"
    assert trained.ds.sizes[dim] == size
    np.testing.assert_array_equal(trained.ds[dim], expected.get_coordinate())
    assert (trained.ds.attrs["group"], trained.ds.group_window) == (expected.name, expected.window)
    assert trained.ds.adj_params.startswith(f"{method}(group=") and trained.ds.qdm_ext_format == 3


def test_the_result_is_labelled_and_the_inputs_untouched(method):
    ref, hist, sim = trio("pr")
    hist, sim = (
        rescaled(da, "kg m-2 s-1", 1 / 86_400).assign_attrs(standard_name="precipitation_flux") for da in (hist, sim)
    )
    ref, sim = (
        da.astype("f4").transpose("lon", "time", "lat").assign_attrs(note="kept", history="made") for da in (ref, sim)
    )
    before = copy.deepcopy((ref, hist, sim))
    trained, target = train(method, ref, hist, sim)
    scen = trained.adjust(target)
    for now, then in zip((ref, hist, sim), before, strict=True):
        xr.testing.assert_identical(now, then)
    assert trained.kind == "*" and scen.dims == target.dims and scen.dtype == np.float32
    assert scen.time.equals(target.time) and scen.note == "kept"
    assert (scen.units, scen.standard_name) == ("mm/d", "lwe_precipitation_rate")
    assert method in scen.bias_adjustment and method in scen.history and scen.history.endswith("made")
    assert np.isfinite(scen).all() and scen.min() == 0


@pytest.mark.parametrize("group", GROUPS, ids=str)
@pytest.mark.parametrize("name", ["tas", "pr"])
@pytest.mark.filterwarnings("ignore:Each day of the year is trained on")
@pytest.mark.filterwarnings("ignore:.*(far outside anything|far from the sample)")  # Tiny groups fit badly.
def test_a_cell_depends_on_its_own_data_alone(method, name, group):
    arrays = [da.astype("f4") for da in trio(name, years=3, lat=np.arange(3.0), lon=np.arange(7.0))]
    whole = run(method, *arrays, group=group)
    np.testing.assert_array_equal(run(method, *(da[:, 1, 4] for da in arrays), group=group), whole[:, 1, 4])
    np.testing.assert_array_equal(run(method, *(da.T.copy() for da in arrays), group=group).T, whole)


@settings(max_examples=6)
@given(st.lists(st.tuples(st.sampled_from([200, -1]), st.integers(1, 5), st.integers(1, 5)), min_size=3, max_size=3))
def test_chunks_do_not_matter_when_regridding(method, chunks):
    ref = field("pr", years=2, lat=np.linspace(45, 46, 5), lon=np.linspace(-2, 1, 4))
    arrays = (ref, *trio("pr", years=2)[1:])
    lazy = [da.chunk(dict(zip(da.dims, sizes, strict=True))) for da, sizes in zip(arrays, chunks, strict=True)]
    np.testing.assert_array_equal(run(method, *lazy), run(method, *arrays))


@pytest.mark.filterwarnings("ignore:.*far from the sample")  # Months of two years fit badly.
def test_threads_do_not_matter(method):
    arrays = trio("pr", years=2, lat=np.arange(13.0), lon=np.arange(17.0))
    with dask.config.set(num_workers=1):
        one = run(method, *arrays)
    with dask.config.set(num_workers=4):
        np.testing.assert_array_equal(run(method, *arrays), one)


def test_the_result_is_on_the_grid_of_the_observations(method):
    _, hist, sim = trio("tas")
    crs = xr.DataArray(0, attrs={"grid_mapping_name": "latitude_longitude"})
    ref = field("tas", lat=np.linspace(46, 45, 4), lon=np.linspace(-2, 1, 5)).rename(lat="latitude", lon="longitude")
    ref = ref.assign_coords(crs=crs)
    scen = run(method, ref, hist, sim)
    assert scen.dims == ref.dims and scen.latitude.equals(ref.latitude) and scen.grid_mapping == "crs"
    assert "bilinear" in scen.history
    if method not in DELTAS:
        np.testing.assert_array_equal(scen, run(method, ref, qdm_ext.regrid(hist, ref), qdm_ext.regrid(sim, ref)))


def test_points_outside_the_model_get_one_warning(method):
    _, hist, sim = trio("tas")
    with pytest.warns(UserWarning, match="2 of 4 points") as caught:
        scen = run(method, field("tas", lat=[45.5, 50], lon=[0.0, 0.5]), hist, sim)
    assert len(caught) == 1
    np.testing.assert_array_equal(scen.isnull().mean("time"), [[0, 0], [1, 1]])


@pytest.mark.parametrize("name", ["tas", "pr"])
def test_equal_wet_inputs_of_one_day_get_equal_outputs(method, name):
    if (method, name) == ("ScaledDistributionMapping", "tas"):
        pytest.skip("It ranks the departures from a line, and those of equal values differ from year to year")
    ref, hist, sim = (da[:, 0, 0] for da in trio(name))
    adjusted(method, ref, sim).values[100::365] = 281.0 if name == "tas" else 4.0
    options = {"interp": "linear"} if "interp" in CLASSES[method].declaration.adjust_options else {}
    assert np.unique(run(method, ref, hist, sim, group="time.month", **options)[100::365]).size == 1


def test_the_seed_is_all_the_randomness(method):
    ref, sim = field("pr", wet=0.6), field("pr", 2071, seed=2, wet=0.4)
    hist = field("pr", seed=1, wet=0.2)
    first = run(method, ref, hist, sim, seed=1)
    np.testing.assert_array_equal(first, run(method, ref, hist, sim, seed=1))
    assert first.equals(run(method, ref, hist, sim, seed=2)) != CLASSES[method].declaration.dry_days.is_stochastic


def test_extra_output(method):
    trained, target = train(method, *(da[:, 0, 0] for da in trio("tas")), group="time")
    with xsdba.set_options(extra_output=True):
        out = trained.adjust(target)
    np.testing.assert_array_equal(out.scen, trained.adjust(target))
    assert ("sim_q" in out) == (method in ("QuantileDeltaChange", "ECDFm", "CDFt"))
    if "sim_q" in out:
        np.testing.assert_allclose(out.sim_q, (target.rank("time") - 1) / (target.size - 1))


def test_skipping_checks_admits_data_without_units(method):
    bare = [da.drop_attrs() for da in trio("tas")]
    np.testing.assert_array_equal(run(method, *bare, skip_input_checks=True), run(method, *trio("tas")))


def test_sums_run_in_float64(method):
    rng = np.random.default_rng(0)
    arrays = [
        series(1e5 + k + rng.standard_normal(40_000), "Pa", "ps", 1900 + 200 * (k == 2)).astype("f4") for k in range(3)
    ]
    options = {}
    if method == "ScaledDistributionMapping":
        # The slow change is removed in float32. That can swap two ranks in a tail, where each has a result of its own.
        options["keep_trend"] = False
    single = run(method, *arrays, **options)
    double = run(method, *(da.astype("f8") for da in arrays), **options)
    np.testing.assert_allclose(single, double, atol=0.1)


def test_copies_and_pickles_are_whole(method):
    trained, target = train(method, *trio("tas"))
    for twin in (copy.deepcopy(trained), pickle.loads(pickle.dumps(trained))):
        np.testing.assert_array_equal(twin.adjust(target), trained.adjust(target))


@pytest.mark.parametrize("group", ["time", "time.month"])
def test_it_shows_itself(method, group):
    trained, _ = train(method, *trio("pr"), group=group)
    ax = trained.plot(lat=45.9, lon=-1.2).axes[0]
    assert ax.get_title("left") == f"{method} at lat 46, lon -1"
    assert all(np.isfinite(line.get_ydata()).all() for line in ax.lines)
    assert len(ax.lines) > trained.ds.status.shape[-1] and ("mm/d" in ax.get_ylabel() or "ratio" in ax.get_ylabel())
    assert method in trained._repr_html_() and "mm/d" in trained._repr_html_()


@pytest.mark.filterwarnings("ignore:.*cover the same dates")
def test_real_data_as_it_comes(method, canada):
    for name in ("tasmax", "pr"):
        ref, hist, sim = (ds[name] for ds in canada)
        scen = run(method, ref, hist, sim, group="time.month")
        np.testing.assert_array_equal(scen.isnull(), adjusted(method, ref, sim).isnull())
        assert scen.units == ref.units and scen.min() >= (0 if name == "pr" else -60)
        # With no change in the model, the observed mean comes back to within a tenth of the daily deviation.
        unchanged = run(method, ref, hist, hist, group="time.month")
        assert (abs(unchanged.mean("time") - ref.mean("time")) < 0.1 * ref.std("time")).all()


def test_the_observed_wet_fraction_comes_back(method, canada, norway):
    if method in (*DELTAS, "NormalQuantileMapping"):
        pytest.skip("Not promised: one does not adjust hist, and the other does not suit precipitation")
    for ref, hist in ((canada[0].pr, canada[1].pr), norway):
        error = qdm_ext.pwet(run(method, ref, hist, hist)) - qdm_ext.pwet(ref)
        assert abs(error).max() < (0.015 if method == "ECDFm" else 0.02)
