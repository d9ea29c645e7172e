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
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
from llvmlite import ir
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

_log = logging.getLogger("delaycc")
_F = TypeVar("_F", bound=Callable[..., Any])
_SHARED_SOURCES = (
    "native.py",
    "integrate/past.py",
    "integrate/switching.py",
    "integrate/tableau.py",
)
_DIGEST = hashlib.sha256(
    b"".join((Path(__file__).parent / name).read_bytes() for name in _SHARED_SOURCES)
).hexdigest()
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
        except Exception:  # a damaged entry can fail to unpickle in any way
            found = None
            with contextlib.suppress(OSError):
                self.flush()
        if found is None:
            _log.info("Compiling %s for this machine. This happens once.", self.purpose)
        return found

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, data)


def kernel(purpose: str) -> Callable[[_F], _F]:
    """Compile a function that Python calls, and keep it on disk where a folder can be written."""

    def decorate(function: _F) -> _F:
        dispatcher = numba.njit(**_OPTIONS)(function)
        with contextlib.suppress(RuntimeError, OSError):  # no folder can be written
            dispatcher._cache = _Cache(function)
            dispatcher._cache.purpose = purpose
        return cast(_F, dispatcher)

    return decorate


def helper(function: _F) -> _F:
    """Compile a function that only kernels call."""
    return cast(_F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: _F) -> _F:
    """A `helper` that LLVM copies into its callers."""
    return cast(_F, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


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


call: Callable[..., None] = intrinsic(_call)
