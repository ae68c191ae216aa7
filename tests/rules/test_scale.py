"""A whole input in other units than it says is refused or reported, with the likely units."""

import numpy as np
import pytest
import sound_jobs
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from weather import block_means, maps

import qdm_ext
from cases import dates, run, told
from commands import FILES, refused, save

ROLES = ("ref", "hist", "sim")
# The climate, the label, and the units that the values are really in, with the way there.
SLIPS = [
    ("temperature", "K", "degC", 1, -273.15),
    ("temperature", "degC", "K", 1, 0),
    ("tropics", "degC", "degF", 1.8, -459.67),
    ("rain", "mm/d", "kg m-2 s-1", 1 / 86400, 0),
    ("rain", "mm/d", "m/d", 1e-3, 0),
    ("rain", "kg m-2 s-1", "mm/d", 1, 0),
    ("rain", "kg m-2 s-1", "m/s", 1 / 86400e3, 0),
    ("monsoon", "m/d", "mm/d", 1, 0),
    ("humidity", "%", "1", 0.01, 0),
    ("humidity", "1", "%", 1, 0),
    ("polar sunshine", "W m-2", "J m-2 d-1", 86400, 0),
]


def inputs_of(climate, seed=0, years=3):
    rng = np.random.default_rng(seed)
    name, units = sound_jobs.LABELS[climate]
    summer = -np.cos(2 * np.pi * np.arange(365 * years) / 365)[:, None]
    inputs = {}
    for role, first, bias, change in zip(ROLES, (1981, 1981, 2071), (0, 0.5, 0.5), (0, 0, 1), strict=True):
        values = sound_jobs.values_of(climate, sound_jobs.weather(rng, 365 * years, 3, 0.3), summer, bias, change, 0)
        inputs[role] = xr.DataArray(values, {"time": dates(first, years)}, ("time", "cell"), name, {"units": units})
    return inputs


def messages(function, *args, **options):
    """Give the refusal, or else the warnings."""
    try:
        return told(function, *args, **options)[1]
    except ValueError as error:
        return [str(error)]


@settings(max_examples=80)
@given(
    st.sampled_from(SLIPS),
    st.sampled_from([("ref",), ("hist",), ("sim",), ("hist", "sim")]),
    st.sampled_from(["ECDFm", "QuantileDeltaChange"]),
    st.integers(0, 9),
)
def test_a_slip_gives_one_message_with_the_input_and_its_likely_units(slip, roles, method, seed):
    climate, label, true_units, scale, offset = slip
    inputs = inputs_of(climate, seed)
    for role in roles:
        inputs[role] = inputs[role].copy(data=inputs[role] * scale + offset).assign_attrs(units=label)
    said = messages(qdm_ext.adjust, method, **inputs, group="time.month")
    (message,) = [text for text in said if "taken as missing" not in text]  # Inflated storms may be, and are named.
    assert message.startswith(f"`{roles[0]}` seems to be in other units")
    assert f"look like {true_units!r}" in message and f"--{roles[0]}-units" in message


def in_celsius(da):
    return da.copy(data=da - 273.15)


@pytest.mark.parametrize("role", ROLES)
def test_what_is_impossible_is_refused_on_every_route(role, tmp_path, monkeypatch, capsys):
    inputs = inputs_of("temperature")
    inputs[role] = in_celsius(inputs[role])
    ref, hist, sim = inputs.values()
    for call in (
        lambda: qdm_ext.ECDFm.train(ref, hist).adjust(sim),
        lambda: run("QuantileDeltaMapping", ref, hist, sim),
        lambda: run("ECDFm", ref.chunk(), hist.chunk(), sim.chunk()).compute(),
    ):
        with pytest.raises(ValueError, match=f"`{role}` seems.*physically impossible.*degC"):
            told(call)
    assert "look like 'degC'" in qdm_ext.audit(ref, hist, sim, sim).findings[0]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("qdm_ext.cli.execution._IN_MEMORY_BYTES", 0)
    save(ref, hist, sim)
    assert f"--{role}-units" in refused(f"run -m ECDFm {FILES} -o out.nc", capsys)
    assert not list(tmp_path.glob("*out*"))


def test_a_coarse_series_is_checked_before_it_is_downscaled():
    ref = maps("tas", 0, years=1)
    with pytest.raises(ValueError, match="`coarse` seems.*degC"):
        qdm_ext.downscale(in_celsius(block_means(ref)), ref, "bcsd")


def test_a_slip_that_the_method_removes_keeps_its_result():
    ref, hist, sim = inputs_of("temperature").values()
    scen, (_,) = told(run, "ECDFm", ref, in_celsius(hist), in_celsius(sim))
    np.testing.assert_allclose(scen, run("ECDFm", ref, hist, sim))


@pytest.mark.parametrize(
    ("climate", "scale", "offset"), [("temperature", 1, -273.15), ("rain", 1e-3, 0), ("humidity", 0.01, 0)]
)
def test_the_same_slip_in_all_three_is_reported(climate, scale, offset):
    inputs = {role: da.copy(data=da * scale + offset) for role, da in inputs_of(climate).items()}
    (warning,) = told(qdm_ext.adjust, "ECDFm", **inputs)[1]
    assert "in other units" in warning
    assert not told(run, "ECDFm", **inputs, variable="other")[1]


def test_a_scenario_that_is_joined_to_its_past_in_other_units():
    ref, hist, sim = inputs_of("rain", years=24).values()
    sim[365 * 12 :] /= 1000
    assert "`sim` seems" in messages(run, "ECDFm", ref, hist, sim)[0]


@pytest.mark.parametrize(
    ("climate", "scale", "offset", "is_reported"),
    [("tropics", 1, -27, False), ("tropics", 1, -33, True), ("rain", 1 / 11, 0, False), ("rain", 1 / 20, 0, True)],
)
def test_a_large_bias_is_no_slip(climate, scale, offset, is_reported):
    ref = inputs_of(climate)["ref"]
    hist = ref.copy(data=ref * scale + offset)
    assert bool(messages(qdm_ext.ECDFm.train, ref, hist)) == is_reported


def test_a_model_that_only_drizzles_and_a_filled_sea_are_no_slips():
    ref, hist, _ = inputs_of("monsoon").values()
    drizzle = hist.copy(data=np.random.default_rng(0).uniform(0, 0.004, hist.shape))
    assert not messages(qdm_ext.ECDFm.train, ref, drizzle)
    ref, hist, _ = inputs_of("temperature").values()
    hist[:, :2] = 0
    assert not any("other units" in text for text in messages(qdm_ext.ECDFm.train, ref, hist))
