import ast
from pathlib import Path

import pytest

import qdm_ext

LAYERS = ["kernels", "labelled", "methods", "frontends"]
ROOT = Path(qdm_ext.__file__).parent


def imports(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    ours = {name.partition(".")[2].partition(".")[0] for name in imports(layer) if name.startswith("qdm_ext")}
    assert ours and ours <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_kernels_know_no_labels_and_methods_no_dask():
    assert not {name.split(".")[0] for name in imports("kernels")} & {"xarray", "dask", "pint", "xsdba", "xclim"}
    assert not {name.split(".")[0] for name in imports("methods")} & {"dask", "distributed", "cftime"}
