"""A method's behaviour follows its declaration, and a new option or guard needs no more than the guide says."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import xsdba

import qdm_ext
from cases import METHODS, run, trio
from qdm_ext.kernels.limits import Flag
from qdm_ext.methods.base import Declaration, Reference
from qdm_ext.pipeline import listing, running
from qdm_ext.rules.base import Rule


def test_a_subclass_is_described_and_audited_as_what_it_is(tmp_path):
    class Shifted(qdm_ext.QuantileDeltaChange):
        pass

    ref, hist, sim = trio("pr")
    scen = qdm_ext.adjust(Shifted, ref, hist, sim, time_axis="future")
    scen.to_netcdf(tmp_path / "scen.nc")
    expected = qdm_ext.describe(qdm_ext.adjust("QuantileDeltaChange", ref, hist, sim, time_axis="future"))
    expected = expected.replace("QuantileDeltaChange (", "Shifted (derived from QuantileDeltaChange; ")
    assert qdm_ext.describe(tmp_path / "scen.nc") == expected
    assert qdm_ext.audit(ref, hist, sim, scen).ds.month_error.isnull().all()


def test_a_name_and_a_docstring_say_nothing():
    class NoDeltaChange(qdm_ext.ECDFm):
        """Something: else.

        References
        ----------
        Nobody (1900), Nowhere.
        """

        declaration = Declaration(title="our own variant", references=(Reference("A, B and C", 2020, "J. 1, 2"),))

    text = qdm_ext.describe(qdm_ext.adjust(NoDeltaChange, *trio("tas")))
    assert "bias-adjusted for 2071-2076 with NoDeltaChange (derived from ECDFm; our own variant; A et al. 2020)" in text
    assert text.endswith("References\nA, B and C (2020), J. 1, 2.")


def test_a_subclass_of_xsdbas_is_not_credited_to_xsdba():
    class Mine(xsdba.QuantileDeltaMapping):
        pass

    assert "with Mine (derived from QuantileDeltaMapping; Cannon" in qdm_ext.describe(run(Mine, *trio("tas")))


@dataclass
class Cap(Rule):
    level: float

    def correct(self, cells, sim, tables, result):
        result["scen"] = tables.mark(Flag.CEILING, result["scen"], np.minimum(result["scen"], self.level))


@pytest.mark.parametrize("method", METHODS)
def test_a_new_guard_gets_an_option_of_training_and_its_share_of_the_history(method, monkeypatch):
    def with_cap(job, *arguments):
        return (Cap(job.context.options["seed"]), *listing.adjusting_rules(job, *arguments))

    ref, hist, sim = (da.astype("f4") for da in trio("tas"))
    plain = run(method, ref, hist, sim, seed=280, **({"detrend": False} if method == "ISIMIP3" else {}))
    monkeypatch.setattr(running, "adjusting_rules", with_cap)
    capped = run(method, ref, hist, sim, seed=280, **({"detrend": False} if method == "ISIMIP3" else {}))
    np.testing.assert_array_equal(capped, np.minimum(plain, 280))
    share = float(re.search(r"ceiling ([\d.]+) %", capped.history)[1])
    assert share == pytest.approx(100 * float((plain > 280).mean()), abs=0.06)


def test_the_guides_method_scales_rain():
    page = (Path(__file__).parents[2] / "docs/contributing.md").read_text(encoding="utf-8")
    names = {"__name__": "example"}
    exec(re.search(r"```python\n(.*?)\nref, hist, sim =", page, re.DOTALL)[1], names)
    ref, hist, sim = trio("pr")
    scen = qdm_ext.adjust(names["MeanCorrection"], ref, hist, sim, audit=False, wet_day=False)
    np.testing.assert_allclose(scen, sim * ref.mean("time") / hist.mean("time"))
