"""Compilation survives a full disk, Ctrl-C, a fork and NUMBA_DISABLE_JIT."""

import ctypes
import multiprocessing
import os
import signal
import subprocess
import sys
import threading

import numba
import pytest
import sympy as sp
from numba.core import event

import delaycc as dc
from delaycc.codegen import jit
from delaycc.engine.compiling import compilation
from delaycc.engine.native import kernel

KERNELS = """
from delaycc.engine.native import helper, kernel

@helper
def size(x):
    return max(abs(x), 1.0)

@kernel("a test")
def shifted(x):
    return size(x) + {}
"""


def run(folder, script, **variables):
    variables |= {"NUMBA_CACHE_DIR": str(folder), "PYTHONDONTWRITEBYTECODE": "1"}
    script = f"import sys; sys.path.insert(0, {str(folder)!r})\n{script}"
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, env=os.environ | variables, text=True).split()


@pytest.mark.slow
def test_a_failed_write_leaves_no_old_code_under_the_new_key(tmp_path):
    pytest.importorskip("resource")
    script = f"""
import importlib, pathlib, resource
source = pathlib.Path({str(tmp_path / "kernels.py")!r})
source.write_text({KERNELS.format(1)!r})
import kernels
print(kernels.shifted(-2.0))
source.write_text({KERNELS.format(22)!r})
# There is room for the index, but not for the machine code.
for room in 3000, resource.RLIM_INFINITY:
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    print(importlib.reload(kernels).shifted(-2.0))
"""
    assert run(tmp_path, script) == ["3.0", "24.0", "24.0"]


@pytest.mark.slow
def test_numba_disable_jit_holds_for_the_users_code_only(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS.format(1))
    script = """
import kernels, numba
from numba.extending import is_jitted
print(kernels.shifted(-2.0), is_jitted(kernels.shifted), is_jitted(numba.njit(lambda: 0)))
"""
    assert run(tmp_path, script, NUMBA_DISABLE_JIT="1") == ["3.0", "True", "False"]


@pytest.fixture
def ctrl_c():
    """Sends Ctrl-C from inside a callback from C, where Python would drop the exception."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_ctrl_c_arrives_at_the_end_of_a_compilation(ctrl_c):
    with pytest.raises(KeyboardInterrupt), compilation():
        ctrl_c()


def test_ctrl_c_stops_numba_at_its_next_pass(ctrl_c, tmp_path, monkeypatch):
    passes = []

    class Interrupter(event.Listener):
        def on_start(self, _):
            pass

        def on_end(self, ended):
            passes.append(ended)
            if len(passes) == 3:
                ctrl_c()

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    double = kernel("a test")(lambda x: 2 * x)
    with event.install_listener("numba:run_pass", Interrupter()), pytest.raises(KeyboardInterrupt):
        double(1.0)
    assert len(passes) <= 4
    assert double(2.0) == 4


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform has no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_while_another_thread_compiles(monkeypatch):
    x = sp.Function("x")
    model = dc.Model({x: -x(dc.t - 1) * sp.cosh(x(dc.t - 2) - 1)}, history=1)
    dc.simulate("gene", [1])
    compiling, forked, prepare = threading.Event(), threading.Event(), jit.prepare

    def slow_prepare(*arguments):
        compiling.set()
        forked.wait(0.3)
        return prepare(*arguments)

    def solve():
        assert dc.simulate(model, [0.5]).x[0, 0] == pytest.approx(0.5)

    monkeypatch.setattr(jit, "prepare", slow_prepare)
    thread = threading.Thread(target=solve)
    thread.start()
    assert compiling.wait(60)
    child = multiprocessing.get_context("fork").Process(target=solve)
    child.start()
    forked.set()
    thread.join()
    child.join(60)
    status = child.exitcode
    child.kill()
    assert status == 0
