"""Options show in Jupyter, to a type checker and in --help."""

import inspect
import re
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from mypy import api

import qdm_ext
from cases import CLASSES, METHODS, told, trio
from qdm_ext.cli.app import execute
from qdm_ext.methods.base import Method
from qdm_ext.methods.plans import Adjusting, Table, Training
from qdm_ext.methods.registry import Runner, method_names


@pytest.mark.parametrize("cls", [*CLASSES.values(), qdm_ext.HourlyDisaggregation])
def test_every_option_is_named_and_documented(cls):
    for step in (cls.train, cls.adjust):
        for name, parameter in list(inspect.signature(step).parameters.items())[1:]:
            assert parameter.kind is not parameter.VAR_KEYWORD
            assert re.search(rf"(?m)^\s*[\w, ]*\b{name}\b[\w, ]* : .*\n +\S", step.__doc__), name


def test_defaults_and_choices():
    train, adjust = (inspect.signature(step).parameters for step in (qdm_ext.ECDFm.train, qdm_ext.ECDFm.adjust))
    assert [train[name].default for name in ("nquantiles", "kind", "group", "seed")] == [100, "auto", "time", 0]
    assert get_args(adjust["interp"].annotation) == ("nearest", "linear", "cubic")


@pytest.mark.parametrize("method", METHODS)
def test_the_shown_defaults_are_the_real_ones(method):
    ref, hist, sim = trio("pr")
    needed = {"dist": "gamma"} if method == "ParametricQuantileMapping" else {}
    defaults = {name: option.default for name, option in Runner.of(method).options.items()} | needed
    np.testing.assert_array_equal(
        *(told(qdm_ext.adjust, method, ref, hist, sim, **given)[0] for given in (needed, defaults))
    )


def test_mypy_sees_the_options(tmp_path):
    script = tmp_path / "user.py"
    script.write_text("""import qdm_ext, xarray
x = xarray.DataArray()
good = qdm_ext.ECDFm.train(x, x, group="time.month", nquantiles=9)
good.adjust(x, interp="linear")
qdm_ext.ECDFm.train(x, x, group="time.week")
good.adjust(x, interp="spline")
good.adjust(x, intrep="linear")
qdm_ext.PTF.train(x, x, kind="+")
""")
    cache = Path(__file__).parents[2] / ".mypy_cache"
    report = api.run([str(script), "--ignore-missing-imports", f"--cache-dir={cache}"])[0]
    assert set(re.findall(r"user.py:(\d+): error", report)) == set("5678")


def test_a_plans_keywords_become_options():
    class Nudge(Method):
        @classmethod
        def _plan_training(cls, setting, /, *, by=1.0):
            return Training(lambda ref, hist: {"offset": by + 0 * ref.mean}, {"offset": Table("Offset")})

        def _plan_adjusting(self, setting, /, *, times=1):
            return Adjusting(lambda sim, t: {"scen": sim.values + times * t["offset"][:, None]}, ("offset",))

    ref, hist, sim = trio("tas")
    assert inspect.signature(Nudge.train).parameters["by"].default == 1
    np.testing.assert_allclose(qdm_ext.adjust(Nudge, ref, hist, sim, by=2, times=3), sim + 6)


def test_a_subclass_may_wrap_train():
    class Monthly(qdm_ext.ECDFm):
        @classmethod
        def train(cls, ref, hist, **kwargs):
            return super().train(ref, hist, group="time.month", **kwargs)

    expected = qdm_ext.adjust("ECDFm", *trio("tas"), group="time.month", nquantiles=7)
    np.testing.assert_array_equal(qdm_ext.adjust(Monthly, *trio("tas"), nquantiles=7), expected)


def test_a_subclass_may_use_an_option_itself():
    class Coarse(qdm_ext.ECDFm):
        @classmethod
        def train(cls, ref, hist, *, tens=1, **kwargs):
            return super().train(ref, hist, nquantiles=10 * tens, **kwargs)

    assert Coarse.train(*trio("tas")[:2], tens=2).ds.quantiles.size == 20


def test_help_gives_meanings_defaults_and_switches(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")
    assert execute(["run", "--help-all"]) == 0
    text = capsys.readouterr().out
    assert re.search(r"--shift / --no-shift +First remove the mean bias.*default: on", text)
    assert re.search(r"--nquantiles VALUE +A count.*default: 1000", text)
    for runner in map(Runner.of, method_names()):
        for name, option in runner.options.items():
            assert option.meaning and f"--{name.replace('_', '-')}" in text
