"""The private parts of numba and llvmlite that we use are still there, and still do their jobs.

The cache hides its own failures by compiling again, so only these tests show that a part has moved.
"""

import re
import runpy
from pathlib import Path

import numba
import numpy as np
from llvmlite.binding import ffi

import delaycc
from delaycc.codegen import jit
from delaycc.engine import internals

SOURCE = """
from delaycc.engine.native import array_at, kernel
import numpy as np

@kernel("a test")
def same(x):
    return x[0]

def double(time, inputs, data, out):
    array_at(out, 1, np.float64)[0] = 2 * time
"""


def test_the_cache_is_written_and_read(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "kernels.py").write_text(SOURCE)
    signature = numba.void(numba.float64, *[numba.types.voidptr] * 3)

    def hits(digest):
        names = runpy.run_path(str(tmp_path / "kernels.py"), run_name="delaycc")
        assert names["same"](np.array([3.0])) == 3
        function = internals.uncompiled_cfunc(names["double"], signature, {})
        internals.keep_on_disk(function, names["double"], "a test", digest)
        function.compile()
        out = np.zeros(1)
        function.ctypes(4.0, None, None, out.ctypes.data)
        assert out[0] == 8
        return sum(names["same"].stats.cache_hits.values()), function.cache_hits

    assert [hits("first"), hits("first"), hits("second")] == [(0, 0), (1, 1), (1, 0)]


def test_reference_counts_can_be_turned_off():
    def counts(**options):
        function = numba.njit(no_cpython_wrapper=True, **options)(lambda x: x)
        function.compile((numba.float64[:],))
        return "NRT_incref" in function.inspect_llvm(function.signatures[0])

    assert counts() and not counts(**internals.NO_REFERENCE_COUNTS)


def test_a_helper_becomes_machine_code_only_inside_its_callers():
    options = {"no_cpython_wrapper": True, "pipeline_class": internals.HelperCompiler}
    square = numba.njit(**options)(lambda x: x * x)
    assert numba.njit(lambda x: square(x) + 1)(3.0) == 10
    (compiled,) = square.overloads.values()
    unoptimized = compiled.library.get_llvm_str()
    assert "fmul" in unoptimized and "available_externally" not in unoptimized
    engine = compiled.library.codegen._engine
    alone = numba.njit(**options)(lambda x: x + x)
    alone.compile((numba.float64,))
    assert not engine.get_function_address(alone.overloads[numba.float64,].fndesc.mangled_name)


def test_the_locks_are_the_ones_that_numba_and_llvmlite_take():
    events = "numba:compiler_lock", "numba:llvm_lock"
    numba.njit(lambda: 0)()
    for lock, name in zip(internals.LIBRARY_LOCKS, events, strict=True):
        with numba.core.event.install_recorder(name) as recorder, lock:
            assert recorder.buffer


def test_each_pass_manager_is_freed_once(monkeypatch):
    name, freed = "LLVMPY_DisposeNewModulePassManger", []
    dispose = getattr(ffi.lib, name)
    monkeypatch.setitem(ffi.lib._fntab, name, lambda manager: freed.append(dispose(manager)))
    jit.prepare("define void @run() {\nret void\n}", vectorize=True)
    assert len(freed) == 1


def test_no_other_file_uses_private_parts():
    private = re.compile(r"numba\.(core\.|cloudpickle)|from numba import|\b_nrt\b|binding\.ffi")
    files = Path(delaycc.__file__).parent.rglob("*.py")
    assert [f.name for f in files if private.search(f.read_text("utf-8"))] == ["internals.py"]
