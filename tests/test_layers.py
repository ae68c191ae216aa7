import ast
from pathlib import Path

import pytest

import qdm_ext
from qdm_ext.methods.base import Method

LAYERS = [
    *("kernels", "notices", "options", "cf", "engine", "io", "plotting", "rules", "pipeline", "methods", "steps"),
    *("auditing", "api", "evaluation", "demo", "cli"),
]
ROOT = Path(qdm_ext.__file__).parent
KERNELS = [path for path in ROOT.rglob("*.py") if "kernels" in path.relative_to(ROOT).with_suffix("").parts]


def imports(layer):
    return imports_of([*(ROOT / layer).rglob("*.py"), *ROOT.glob(f"{layer}.py")])


def imports_of(paths):
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    ours = {name.partition(".")[2].partition(".")[0] for name in imports(layer) if name.startswith("qdm_ext")}
    assert (ours or layer == "notices") and ours <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_no_two_classes_share_a_name():
    nodes = [node for path in ROOT.rglob("*.py") for node in ast.parse(path.read_text(encoding="utf-8")).body]
    names = [node.name for node in nodes if isinstance(node, ast.ClassDef)]
    assert [name for name in names if names.count(name) > 1] == []


def test_every_part_has_a_layer():
    assert {path.stem for path in ROOT.iterdir() if not path.name.startswith("_")} == {*LAYERS, "py"}


def test_front_ends_use_no_private_member_of_a_method():
    private = {name for name in dir(Method) if name.startswith("_") and not name.startswith("__")}
    for path in [*(ROOT / "api").glob("*.py"), *(ROOT / "cli").glob("*.py"), *(ROOT / "evaluation").glob("*.py")]:
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        assert not used & (private - {"_curves", "_repr_html_"}), path  # A Comparison has those two of its own.


def test_kernels_know_no_labels_and_methods_no_dask():
    assert not {name.split(".")[0] for name in imports_of(KERNELS)} & {"xarray", "dask", "pint", "xsdba", "xclim"}
    for layer in ("rules", "pipeline", "methods", "steps"):
        assert not {name.split(".")[0] for name in imports(layer)} & {"dask", "distributed", "cftime"}


def test_all_that_is_compiled_lies_where_the_cache_looks():
    assert all("kernels" in name.split(".") for name in imports_of(KERNELS) if name.startswith("qdm_ext"))
    others = set(ROOT.rglob("*.py")) - set(KERNELS)
    compilers = {f"qdm_ext.kernels.jit.{name}" for name in ("compiled", "inner", "summing")}
    assert not [name for name in imports_of(others) if name in compilers or name.startswith("numba")]
