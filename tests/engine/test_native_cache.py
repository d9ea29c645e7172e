"""The disk cache of the engine's kernels can fail in any way without harm."""

import ast
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info

import delaycc
from delaycc.engine.native import SHARED_SOURCES
from delaycc.engine.threads import one_blas_thread

SCRIPT = """
import logging, sys
logging.basicConfig(level="INFO", format="%(message)s", stream=sys.stdout)
import numpy as np
from delaycc.engine.periodic.piecewise import Mesh, Periodic
mesh = Mesh(np.array([0.0, 2.0]))
print("value", Periodic.from_points(mesh, mesh.points**2)(1.5).round(9)[0])
"""


def run(cache, prelude=""):
    """Whether a fresh process had to compile. It must get the right value either way."""
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    output = subprocess.check_output(
        [sys.executable, "-c", prelude + SCRIPT], env=environment, text=True
    )
    assert "value 2.25" in output
    return "Compiling the interpolation" in output


@pytest.mark.slow
def test_two_processes_at_once_and_then_a_damaged_entry(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        assert any(list(pool.map(run, [tmp_path] * 2)))
    assert not run(tmp_path)
    for suffix in ("nbc", "nbi"):
        for path in tmp_path.rglob(f"*.{suffix}"):
            path.write_bytes(path.read_bytes()[:100])
        assert run(tmp_path)
    assert not run(tmp_path)


@pytest.mark.slow
def test_no_folder_can_be_written(tmp_path):
    refuse = (
        "import os\n"
        "def refuse(*a, **k): raise PermissionError(30, 'Read-only file system')\n"
        "os.makedirs = refuse\n"
    )
    run(tmp_path, refuse)
    assert not list(tmp_path.iterdir())


def is_native(function):
    marks = {ast.unparse(mark).split("(")[0] for mark in function.decorator_list}
    return bool(marks & {"kernel", "helper", "inlined"})


def test_the_key_covers_every_file_that_native_code_takes_a_name_from():
    package, borrowed = Path(delaycc.__file__).parent, set()
    for path in package.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        if "delaycc.engine.native" not in text:
            continue
        nodes = list(ast.walk(ast.parse(text)))
        homes = {
            alias.asname or alias.name: node.module
            for node in nodes
            if isinstance(node, ast.ImportFrom) and node.module.startswith("delaycc")
            for alias in node.names
        }
        for function in nodes:
            if isinstance(function, ast.FunctionDef) and is_native(function):
                names = {node.id for node in ast.walk(function) if isinstance(node, ast.Name)}
                borrowed |= {homes[name] for name in names & homes.keys()}
    assert {"delaycc.engine.arrays", "delaycc.engine.integrate.tableau"} <= borrowed
    files = {package.parent / f"{module.replace('.', '/')}.py" for module in borrowed}
    assert files <= set(SHARED_SOURCES)


def test_blas_is_limited_on_any_thread_and_then_restored():
    def threads():
        return {
            library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
        }

    before, limited = threads(), one_blas_thread()(threads)
    if not before:
        pytest.skip("threadpoolctl does not know this BLAS")
    with ThreadPoolExecutor(1) as pool:
        assert limited() == pool.submit(limited).result() == {1}
    assert threads() == before
