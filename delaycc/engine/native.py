"""How the engine's numba kernels are compiled and cached, and how they call a model's code.

numba keys its disk cache by the source file, its own version and the CPU. This module adds the
engine's other sources to the key.
"""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic

from delaycc.engine.arrays import Array
from delaycc.engine.compiling import COMPILER_LOCK, compilation
from delaycc.engine.internals import (
    NO_REFERENCE_COUNTS,
    HelperCompiler,
    keep_on_disk,
    uncompiled_cfunc,
)

_F = TypeVar("_F", bound=Callable[..., Any])
_ENGINE = Path(__file__).parent
# A kernel holds a copy of every helper and constant that it uses, so these files must include all
# that a kernel takes from outside its own.
SHARED_SOURCES = (
    _ENGINE / "arrays.py",
    _ENGINE / "internals.py",
    _ENGINE / "native.py",
    *sorted((_ENGINE / "integrate").glob("*.py")),
)
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in SHARED_SOURCES)).hexdigest()
# `contract` allows fused multiply-adds, and keeps NaN and infinity as they are.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, **NO_REFERENCE_COUNTS}
_HELPER = {"no_cpython_wrapper": True, "pipeline_class": HelperCompiler}


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for debugging one's own code. The engine cannot run as plain Python."""
    with COMPILER_LOCK:
        disabled = numba.config.DISABLE_JIT
        numba.config.DISABLE_JIT = False
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = disabled


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    with _jit_enabled():
        return numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS, **options)(function)


def kernel(purpose: str) -> Callable[[_F], _F]:
    """Compile a function that Python calls, and keep it on disk where a folder can be written."""

    def decorate(function: _F) -> _F:
        dispatcher = _dispatcher(function)
        keep_on_disk(dispatcher, function, purpose, _DIGEST)
        compile_for = dispatcher.compile

        def compile_safely(signature: Any) -> Any:
            with compilation(), _jit_enabled():
                return compile_for(signature)

        # numba calls this method when it first meets some types of arguments.
        dispatcher.compile = compile_safely
        return cast(_F, dispatcher)

    return decorate


def helper(function: _F) -> _F:
    """Compile a function that only kernels call."""
    return cast(_F, _dispatcher(function, **_HELPER))


def inlined(function: _F) -> _F:
    """A `helper` that LLVM copies into its callers."""
    return cast(_F, _dispatcher(function, **_HELPER, forceinline=True))


def pointwise_address(function: Callable[..., None], purpose: str) -> int:
    """Compile function(t, inputs, data, out), whose last three are pointers, for `call` to run."""
    return int(_pointwise(function, purpose).address)


@cache
def _pointwise(function: Callable[..., None], purpose: str) -> Any:
    """The compiled function. Caching it also keeps its address valid."""
    pointer = numba.types.voidptr
    signature = numba.void(numba.float64, pointer, pointer, pointer)
    with compilation(), _jit_enabled():
        compiled = uncompiled_cfunc(function, signature, dict(_OPTIONS))
        keep_on_disk(compiled, function, purpose, _DIGEST)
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


def _call_on_grid(typing: Any, address: Any, times: Any, inputs: Any, data: Any, out: Any) -> Any:
    """call_on_grid(address, times, inputs, data, out) runs a function at all the `times`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.DoubleType().as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64), *[pointer] * 4])
        clock, first, last = (
            context.make_array(signature.args[k])(context, builder, args[k]) for k in (1, 2, 4)
        )
        arrays = [clock.data, first.data, builder.inttoptr(args[3], pointer), last.data]
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [clock.nitems, *arrays])
        return context.get_dummy_value()

    return numba.void(numba.int64, times, inputs, numba.int64, out), generate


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
call_on_grid: Callable[..., None] = intrinsic(_call_on_grid)
array_at: Callable[..., Array] = intrinsic(_array_at)
