import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import qdm_ext
from cases import METHODS, field, rescaled, stations, train, trio

POSITIONS = {"lat": ("station", np.arange(50.0, 56)), "lon": ("station", [178.0, 179, -179, -178, 177, 176])}


def placed(da):
    return stations(da).assign_coords(POSITIONS)


def line(ax, label):
    return next(own for own in ax.lines if own.get_label() == label)


def texts(figure):
    return " ".join(own.get_text() for own in figure.findobj(lambda artist: hasattr(artist, "get_text")))


@pytest.fixture(scope="module")
def missed_warming():
    """The model is the observations, less a step between the folds of 1 K at the first station and 6 K at the last."""
    hist = placed(field("tas", years=2))
    hist = xr.concat([hist, hist.assign_coords(time=field("tas", 1983, 2).time)], "time")
    ref = hist.copy(data=hist.values + np.outer(hist.time.dt.year > 1982, np.arange(1, 7)))
    sim = hist.copy(data=hist.values + 4).assign_coords(time=field("tas", 2071, 4).time)
    return qdm_ext.compare(ref.assign_attrs(long_name="Air temperature"), hist, sim, ["ECDFm", "DeltaChange"]), sim


@pytest.mark.parametrize("kind", ["quantiles", "seasonal_cycle"])
def test_folds_and_stations_do_not_cancel(missed_warming, kind):
    result = missed_warming[0]
    ax = result.plot(kind, methods="ECDFm").axes[0]
    np.testing.assert_allclose(line(ax, "ECDFm").get_ydata(), 3.5, atol=1e-4)
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 1] - [1, 6], 0, atol=1e-4)
    for cell in ({"station": "c"}, {"lat": 52.1, "lon": 181}):
        own = Figure().subplots()
        assert result.plot(kind, ax=own, **cell) is own.figure and "station c" in own.get_title("left")
        np.testing.assert_allclose(line(own, "ECDFm").get_ydata(), 3, atol=1e-4)


def test_the_trend_has_the_annual_means(missed_warming):
    result, sim = missed_warming
    means, change = result.plot("trend", station="b").axes
    for label, series in (("raw", sim), ("ECDFm", result.scen["ECDFm"]), ("DeltaChange", result.scen["DeltaChange"])):
        expected = series.sel(station="b").groupby("time.year").mean() - 273.15
        np.testing.assert_allclose(line(means, label).get_xydata(), np.c_[2071:2075, expected])
        np.testing.assert_allclose(line(change, label).get_ydata(), 4, atol=1e-6)


def test_figures_explain_themselves(missed_warming):
    result = missed_warming[0]
    assert all(part in texts(result.plot()) for part in ("Air temperature (tas), 6 stations", "(a) ", "(d) "))
    points = result.plot("maps").axes[1].collections[0]
    np.testing.assert_allclose(points.get_array(), np.arange(1, 7), atol=0.01)
    assert np.ptp(points.get_offsets()[:, 0]) == 6  # Across the date line.
    ax = next(
        own for own in result.plot("scores").axes if "change in the mean" in own.get_title("left").replace("\n", " ")
    )
    assert max(bar.get_width() for bar in ax.patches) < 0.01 * ax.get_xlim()[1]
    with pytest.raises(ValueError, match="No station lies within"):
        result.plot(lat=50, lon=0)


def test_the_mark_has_a_key_and_the_raw_model_does_not_set_the_scale():
    ref, hist, _ = trio("tas", years=12)
    figure = qdm_ext.compare(ref, rescaled(hist, "K", offset=20), methods=["ECDFm"], resamples=19).plot()
    assert "* Further from the observations" in texts(figure) and figure.axes[1].get_ylim()[1] < 3


def test_a_map_of_the_factors_of_one_month():
    hist = field("tas")
    warming = hist.time.dt.month * hist.lat / 45 + 0 * hist.lon
    change = qdm_ext.QuantileDeltaChange.train(
        hist.copy(data=hist.values + warming.values).assign_coords(time=field("tas", 2071).time),
        hist,
        group="time.month",
    )
    for options, expected in (({"month": 7}, 7), ({"month": "March", "quantile": 0.9}, 3), ({}, 6.5)):
        mesh = change.plot("map", **options).axes[0].collections[0]
        np.testing.assert_allclose(mesh.get_array(), expected * warming.values[0])
    ax = change.plot(lat=46, lon=1, month=7).axes[0]
    np.testing.assert_allclose(line(ax, "Jul").get_ydata(), 7 * 46 / 45)
    assert len(ax.lines) == 2 and change.plot(lat=46.49, lon=361.9).axes
    for point in ({"lat": 46.51, "lon": 0}, {"lat": 45, "lon": 2.1}, {"lat": 48}):
        with pytest.raises(ValueError, match="outside the grid|There is no lat"):
            change.plot(**point)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_maps_its_ratio_and_saves_itself(method, tmp_path):
    hist = field("pr")
    doubled = rescaled(hist, "mm/d", 2)
    future = doubled.assign_coords(time=field("pr", 2071).time)
    trained, series = train(method, doubled, hist, future, group="time.season")
    np.testing.assert_allclose(trained.plot("map", month=1).axes[0].collections[0].get_array(), 2, rtol=0.03)
    for name in ("trained.nc", "trained.zarr"):
        trained.save(tmp_path / name)
        np.testing.assert_array_equal(qdm_ext.load(tmp_path / name).adjust(series), trained.adjust(series))
    with pytest.raises(ValueError, match="exists"):
        trained.save(tmp_path / name, overwrite=False)
