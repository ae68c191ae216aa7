"""The notebooks and the examples of the README and the manual run."""

import re
from pathlib import Path

import nbformat
import pytest
import xarray as xr
import xclim
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    path.name: blocks
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.filterwarnings("error::qdm_ext.AdjustmentWarning")
@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_give_values(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    exec("\n".join(EXAMPLES[page]), names)
    results = [names[name] for name in ("scen", "projected", "censored", "future") if name in names]
    arrays = [da for result in results for da in (result.values() if isinstance(result, xr.Dataset) else [result])]
    assert arrays and all(da.notnull().mean() > 0.5 for da in arrays)
    for da in arrays if page == "README.md" else ():
        indicator = xclim.atmos.precip_accumulation if da.name == "pr" else xclim.atmos.tg_mean
        assert indicator(da[:, 10, 20]).notnull().all()


@pytest.mark.parametrize("name", ["delta-change", "intercomparison"])
def test_notebooks_are_stored_clean_and_draw_figures(name, tmp_path):
    notebook = nbformat.read(ROOT / f"docs/notebooks/{name}.ipynb", as_version=4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 3
