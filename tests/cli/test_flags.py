from pathlib import Path

import numpy as np
import pytest
import typer
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from cases import series
from commands import FILES, cli, refused
from qdm_ext.cli.app import app
from qdm_ext.pipeline import record

RUN = f"run -m ECDFm --var tas --var pr {FILES} --no-audit --overwrite -o out.nc"
# Two values of each option, as they are written and as they are recorded.
VALUES = {
    "group": {"time.month": "time.month", "time.season": "time.season"},
    "nquantiles": {"7": 7, "0.1,0.9": [0.1, 0.9]},
    "preserve_mean_change": {"true": True, "false": False},
    "valid_max": {"290": 290, "none": None},
    "reorder": {"time": "time", "none": None},
}


@pytest.fixture(autouse=True)
def files(in_a_new_folder):
    rng = np.random.default_rng(0)
    for role, first in (("ref", 1981), ("hist", 1981), ("sim", 2071)):
        tas = series(285 + 3 * rng.normal(size=730), "K", "tas", first)
        pr = series(rng.gamma(1, 4, 730), "mm/d", "pr", first)
        xr.Dataset({"tas": tas, "pr": pr}).to_netcdf(f"{role}.nc")


def recorded(name):
    return record.read(xr.load_dataset("out.nc")[name])


@settings(max_examples=8)
@given(st.sampled_from(list(VALUES)), st.permutations(["tas", "pr"]), st.randoms())
def test_a_named_value_and_a_bare_one_are_both_served(option, names, random):
    flag = "--" + option.replace("_", "-")
    first, second = random.sample(list(VALUES[option]), 2)
    words = [f"{flag} {names[0]}={first}", f"{flag} {second}", f"{flag}={second}"]
    random.shuffle(words)
    cli(f"{RUN} {' '.join(words)}")
    assert recorded(names[0])["options"].get(option) == VALUES[option][first]
    assert recorded(names[1])["options"].get(option) == VALUES[option][second]


def test_units_periods_and_limits_by_variable():
    cli(f"{RUN} --kind tas='*' --train-period pr=1982:1982 --output-units tas=degC --valid-max tas=12,pr=5")
    result = xr.load_dataset("out.nc")
    assert (result.tas.max(), result.pr.max()) == pytest.approx((12, 5))
    assert recorded("tas")["options"]["kind"] == "*"
    assert [recorded(name)["inputs"]["ref"]["period"][0] for name in result] == ["1981-01-01", "1982-01-01"]
    cli(f"{RUN} --units K --units K --units K --seed 1 --seed 1 -o out.nc --no-audit")
    assert xr.load_dataset("out.nc").pr.units == "mm/d"


def test_the_commands_of_one_variable_take_its_name(capsys):
    cli("train -m PTF --var pr --ref ref.nc --hist hist.nc --transfun pr=scale --bounds pr=b=2:2 -o t.nc")
    cli("adjust t.nc --var pr --sim sim.nc --valid-max pr=9 -o out.nc")
    assert recorded("pr")["options"]["bounds"] == {"b": [2, 2]} and xr.load_dataset("out.nc").pr.max() == 9
    cli("compare -m ECDFm -m ECDFm --var pr --ref ref.nc --hist hist.nc --resamples 0 --kind pr=+ -o out.html")
    assert "additive" in Path("out.html").read_text()
    assert "'tas', which is not among" in refused(f"compare --var pr {FILES} --kind tas=+", capsys)


def test_no_command_drops_a_value_of_its_own_flags(capsys):
    needed = {"run": "-m ECDFm -o a.nc", "train": "-m ECDFm -o a.nc", "adjust": "t.nc -o a.nc", "hourly": "-o a.nc"}
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            if option.param_type_name != "option" or option.multiple:
                continue
            start = f"{name} {needed.get(name, '')} {option.opts[0]}"
            if option.secondary_opts:
                assert "both given" in refused(f"{start} {option.secondary_opts[0]}", capsys)
            elif not option.is_flag:
                assert "given twice" in refused(f"{start} 1 {option.opts[-1]} 2", capsys)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--sim-period 2071:2071 --sim-period 2072:2072", "once for each period"),
        ("--train-period 1981:1981 --train-period 1982:1982", "--train-period is given twice"),
        ("--kind + --kind '*'", "--kind is given twice"),
        ("--kind pr=+ --kind pr='*'", "once for pr"),
        ("--guards --no-guards", "--guards is given twice"),
        ("--valid-max 1 --valid-max 2", "--valid-max is given twice"),
        ("-m CDFt", "--method is given twice"),
        ("-m pr=PTF --start b=1 --start b=2", "--start b is given twice"),
        ("--kind prr='*'", "'prr', which is not among the variables"),
        ("--units prr=mm/d", "names the variable prr"),
    ],
)
def test_refusals(words, message, capsys):
    assert message in refused(f"{RUN} {words}", capsys)
