"""Imports run one way, the engine knows no SymPy, and heavy libraries load only when needed."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import delaycc

PACKAGE = Path(delaycc.__file__).parent
LEVELS = [
    {"errors"}, {"limits", "files", "printing"}, {"engine", "model"}, {"results", "codegen"},
    {"stages"}, {"reduction"}, {"analysis"}, {"plot"}, {"output"}, {"cli"}, {"__main__"},
]  # fmt: skip
LEVEL = {name: k for k, names in enumerate(LEVELS) for name in sorted(names)}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LEVEL)
def test_a_layer_imports_only_from_below(layer):
    paths = [*PACKAGE.glob(f"{layer}.py"), *(PACKAGE / layer).rglob("*.py")]
    assert paths
    for path in paths:
        for parts in (name.split(".") for name in imports(path)):
            assert (layer, parts[0]) != ("engine", "sympy"), path
            if parts[0] == "delaycc" and parts[1:] and parts[1] in LEVEL and parts[1] != layer:
                assert LEVEL[parts[1]] < LEVEL[layer], f"{path} imports {'.'.join(parts)}"


def test_every_public_name_exists_and_says_what_it_is():
    for module in (delaycc, delaycc.plot):
        for name in module.__all__:
            assert getattr(module, name).__doc__, name


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import delaycc", "numpy sympy numba"),
        ("import delaycc; delaycc.reduce('gene')", "matplotlib xarray dask scipy.optimize"),
    ],
)
def test_heavy_libraries_are_imported_only_when_needed(code, absent):
    script = f"{code}\nimport sys; print(*(m for m in {absent.split()} if m in sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
