"""All that we use of numba and llvmlite beyond their public interfaces.

Each use says why no public one will do. tests/engine/test_internals.py fails when one moves.
"""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable
from typing import Any

import llvmlite
import numba
from llvmlite.binding import ffi, newpassmanagers
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock

_log = logging.getLogger("delaycc")

# Kernels allocate nothing, and counting references to their arrays would slow every step.
NO_REFERENCE_COUNTS = {"_nrt": False}
# Any thread may hold these, even one that only collects garbage. numba takes them in this order.
LIBRARY_LOCKS = (global_compiler_lock, ffi.lib._lock)


class _LabelledEntries:
    """numba's files for one function, with each entry's key stored beside its machine code.

    numba writes its index first, and then the code under a name that it has used before. If that
    second write fails, the index leads from the new key to old code. The label shows this.
    """

    def __init__(self, files: Any) -> None:
        self._files = files

    def save(self, key: Any, code: Any) -> None:
        self._files.save(key, (key, code))

    def load(self, key: Any) -> Any:
        label, code = self._files.load(key) or (None, None)
        return code if label == key else None

    def flush(self) -> None:
        self._files.flush()


class _Cache(FunctionCache):  # type: ignore[misc]
    """Unlike `cache=True`, this knows of other source files, and compiles whenever it fails."""

    def __init__(self, function: Callable[..., Any], purpose: str, digest: str) -> None:
        super().__init__(function)
        self._purpose = purpose
        source = self._impl.locator.get_source_stamp()
        self._made_from = (source, digest, numba.__version__, llvmlite.__version__)
        self._cache_file: Any = _LabelledEntries(self._cache_file)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), *self._made_from)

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
            _log.info("Compiling %s for this machine. This happens once.", self._purpose)
        return found

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, data)


def keep_on_disk(compiled: Any, function: Callable[..., Any], purpose: str, digest: str) -> None:
    """Cache what numba makes of `function`, for as long as its file and `digest` stay the same."""
    # Making the cache fails if no folder can be written. The code is then compiled in each process.
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = _Cache(function, purpose, digest)


class _LinkedOnly(JITCodeLibrary):  # type: ignore[misc]
    """The code of a function that only others call. Each caller links and optimizes a copy of it.

    numba would first optimize it by itself and make machine code, which nothing runs. For helpers
    within helpers that is a third of all the time to compile, and no option turns it off.
    """

    def _optimize_final_module(self) -> None:
        """This is left to the callers."""

    def _finalize_final_module(self) -> None:
        whole: Any = self._final_module  # type: ignore[has-type]
        # numba sets the module's variables, so they are loaded, without the functions' bodies.
        self._final_module = whole.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()
        self._final_module = whole


class HelperCompiler(Compiler):  # type: ignore[misc]
    """The `pipeline_class` of a function that Python never calls."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def uncompiled_cfunc(function: Callable[..., None], signature: Any, options: dict[str, Any]) -> Any:
    """What `numba.cfunc` makes. That compiles at once, before `keep_on_disk` could be called."""
    return CFunc(function, (signature.args, signature.return_type), {}, options)


def dispose_of_passes(manager: Any) -> None:
    """Free an LLVM pass manager. Its own `close` finds an empty method of another base first."""
    newpassmanagers.NewPassManager._dispose(manager)
    manager.detach()
