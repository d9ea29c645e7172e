"""How the engine's numba kernels are compiled and cached, and how they call a model's code.

numba keys its disk cache by the source file, its own version and the CPU, and writes entries
atomically. This module adds the engine's other sources to the key, and makes every failure of the
cache a reason to compile, never an error.
"""

from __future__ import annotations

import contextlib
import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
from llvmlite import ir
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from delaycc.engine.arrays import Array

_log = logging.getLogger("delaycc")
_F = TypeVar("_F", bound=Callable[..., Any])
_ENGINE = Path(__file__).parent
# A kernel holds a copy of every helper and constant that it uses, so these files must include all
# that a kernel takes from outside its own.
SHARED_SOURCES = (
    _ENGINE / "arrays.py",
    _ENGINE / "native.py",
    *sorted((_ENGINE / "integrate").glob("*.py")),
)
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in SHARED_SOURCES)).hexdigest()
# Kernels allocate nothing, so numba's reference counting is off. `contract` allows fused
# multiply-adds, and keeps NaN and infinity as they are.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


class _Cache(FunctionCache):  # type: ignore[misc]
    purpose = ""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), _DIGEST, llvmlite.__version__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # The base class would first load all of numba's compiler, which takes longer than a
            # whole reduction. These kernels need none of its run-time support.
            found = self._load_overload(signature, context)
        except Exception:
            # A damaged entry can fail to unpickle in any way.
            found = None
            with contextlib.suppress(OSError):
                self.flush()
        if found is None:
            _log.info("Compiling %s for this machine. This happens once.", self.purpose)
        return found

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, data)


def _keep_on_disk(compiled: Any, function: Callable[..., Any], purpose: str) -> None:
    # Making the cache fails if no folder can be written. The code is then compiled in each process.
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = _Cache(function)
        compiled._cache.purpose = purpose


def kernel(purpose: str) -> Callable[[_F], _F]:
    """Compile a function that Python calls, and keep it on disk where a folder can be written."""

    def decorate(function: _F) -> _F:
        dispatcher = numba.njit(**_OPTIONS)(function)
        _keep_on_disk(dispatcher, function, purpose)
        return cast(_F, dispatcher)

    return decorate


def helper(function: _F) -> _F:
    """Compile a function that only kernels call."""
    return cast(_F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: _F) -> _F:
    """A `helper` that LLVM copies into its callers."""
    return cast(_F, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def pointwise_address(function: Callable[..., None], purpose: str) -> int:
    """Compile function(t, inputs, data, out), whose last three are pointers, for `call` to run."""
    return int(_pointwise(function, purpose).address)


@cache
def _pointwise(function: Callable[..., None], purpose: str) -> Any:
    """The compiled function. Caching it also keeps its address valid."""
    pointer = numba.types.voidptr
    options = {name: _OPTIONS[name] for name in ("error_model", "fastmath", "_nrt")}
    signature = (numba.float64, pointer, pointer, pointer), numba.void
    compiled = CFunc(function, signature, {}, options)
    _keep_on_disk(compiled, function, purpose)
    compiled.compile()
    return compiled


def _call(typing: Any, address: Any, time: Any, inputs: Any, data: Any, out: Any) -> Any:
    """call(address, t, inputs, data, out) runs a pointwise function. `data` is an address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        double = ir.DoubleType()
        pointer = double.as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [double, pointer, pointer, pointer])
        first, last = (
            context.make_array(signature.args[k])(context, builder, args[k]).data for k in (2, 4)
        )
        function = builder.inttoptr(args[0], kind.as_pointer())
        builder.call(function, [args[1], first, builder.inttoptr(args[3], pointer), last])
        return context.get_dummy_value()

    return numba.void(numba.int64, numba.float64, inputs, numba.int64, out), generate


def _array_at(typing: Any, pointer: Any, size: Any, dtype: Any) -> Any:
    """array_at(pointer, size, dtype) is `numba.carray` for 8-byte items, without its refcounts."""
    kind = numba.types.Array(dtype.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        data = builder.bitcast(args[0], array.data.type)
        itemsize = context.get_constant(numba.intp, 8)
        context.populate_array(
            array, data=data, shape=[args[1]], strides=[itemsize], itemsize=itemsize, meminfo=None
        )
        return array._getvalue()

    return kind(pointer, numba.intp, dtype), generate


call: Callable[..., None] = intrinsic(_call)
array_at: Callable[..., Array] = intrinsic(_array_at)
