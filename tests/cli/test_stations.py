"""Station tables on the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tables
from cases import field, run
from commands import cli, out, refused

RUN = "run -m ECDFm --ref ref.csv --hist hist.csv --sim sim.csv --var pr --units mm/d --group time.season"
FRAMES = {"ref": tables.frame(), "hist": tables.frame(1, gaps=False), "sim": tables.frame(2, 2071, gaps=False)}


def labelled(frame):
    return xr.DataArray(
        frame.values, {"time": frame.index.values, "station": list(frame)}, name="pr", attrs={"units": "mm/d"}
    )


@pytest.mark.parametrize("way", tables.SAVED)
def test_from_csv_to_csv(way):
    for role, frame in FRAMES.items():
        Path(f"{role}.csv").write_bytes(tables.SAVED[way](frame))
    cli(f"{RUN} -o out.csv")
    found = pd.read_csv("out.csv", index_col=0, parse_dates=True, float_precision="round_trip")
    assert list(found) == ["Moss", "Tromsø", "'=Sum"] and (found.index == FRAMES["sim"].index).all()
    np.testing.assert_array_equal(found, run("ECDFm", *map(labelled, FRAMES.values()), group="time.season"))


def test_a_360_day_model_from_csv_to_csv():
    FRAMES["ref"].to_csv("ref.csv")
    model = []
    for role, first in (("hist", 1981), ("sim", 2071)):
        frame, time = FRAMES[role][:1080], xr.date_range(f"{first}", periods=1080, calendar="360_day")
        frame.set_axis(time.strftime("%Y-%m-%d")).to_csv(f"{role}.csv", index_label="date")
        model.append(labelled(frame).assign_coords(time=time))
    cli(f"{RUN} -o out.csv")
    found = pd.read_csv("out.csv", index_col=0, float_precision="round_trip")
    assert found.index[59] == "2071-02-30"
    np.testing.assert_array_equal(found, run("ECDFm", labelled(FRAMES["ref"]), *model, group="time.season"))


def test_a_column_for_each_variable():
    for role, frame in FRAMES.items():
        frame.set_axis(["pr (mm/d)", "tas (degC)", "other"], axis=1).to_csv(f"{role}.csv")
    cli("run -m ECDFm --ref ref.csv --hist hist.csv --sim sim.csv --var tas --var pr -o out.csv")
    found, arrays = pd.read_csv("out.csv", index_col=0), [labelled(frame) for frame in FRAMES.values()]
    np.testing.assert_allclose(found["pr"], run("ECDFm", *(da[:, 0] for da in arrays)))
    np.testing.assert_allclose(
        found["tas"], run("ECDFm", *(da[:, 1].rename("tas").assign_attrs(units="degC") for da in arrays))
    )


def test_stations_against_a_grid(capsys):
    FRAMES["ref"].to_csv("ref.csv")
    hist, sim = field("pr", years=3), field("pr", 2071, 3, seed=1)
    hist.to_netcdf("hist.nc"), sim.to_netcdf("sim.nc")
    line = "run -m ECDFm --ref ref.csv --hist hist.nc --sim sim.nc -o out.nc"
    assert "--ref-units" in refused(line, capsys) and "--positions" in refused(f"{line} --ref-units mm/d", capsys)
    Path("places.csv").write_text("name;lon;lat\nTromsø;-1,0;46\n=Sum;1;45\nMoss;-2;45\n", encoding="utf-8")
    cli(f"{line} --ref-units mm/d --positions places.csv")
    cells = (da.values[:, [0, 1, 0], [0, 1, 2]] for da in (hist, sim))
    model = [
        xr.DataArray(v, {"time": da.time, "station": tables.NAMES}, name="pr", attrs=da.attrs)
        for v, da in zip(cells, (hist, sim), strict=True)
    ]
    np.testing.assert_allclose(out(), run("ECDFm", labelled(FRAMES["ref"]), *model))
    assert xr.load_dataset("out.nc").featureType == "timeSeries"
