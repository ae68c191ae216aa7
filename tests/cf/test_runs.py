import pytest

from qdm_ext.cf.runs import Run

CMIP6 = {"source_id": "CESM2", "variant_label": "r1i1p1f1", "grid_label": "gn"}
CORDEX = {
    "model_id": "RCA4",
    "driving_model_id": "MPI-ESM-LR",
    "driving_model_ensemble_member": "r1i1p1",
    "CORDEX_domain": "EUR-11",
    "rcm_version_id": "v1",
}


@pytest.mark.parametrize(
    ("attrs", "change"),
    [
        pytest.param(CMIP6, {"grid_label": "gr"}, id="grid"),
        pytest.param(CORDEX, {"CORDEX_domain": "EUR-44"}, id="domain"),
        pytest.param(CORDEX, {"rcm_version_id": "v1a"}, id="version"),
    ],
)
def test_a_scenario_continues_only_the_historical_run_of_its_own_set_up(attrs, change):
    scenario = Run.of(attrs | {"experiment_id": "rcp85"})
    historical = Run.of(attrs | {"experiment_id": "historical"})
    other_historical = Run.of(attrs | change | {"experiment_id": "historical"})

    assert scenario.lineage([other_historical]) == []
    assert scenario.lineage([other_historical, historical, scenario]) == [historical, scenario]
