"""Running a Python file, with the files beside it importable."""

import ast
import contextlib
import io
import os
import sys
import threading
import tokenize
from collections.abc import Iterator
from importlib import machinery
from pathlib import Path
from types import CodeType, ModuleType

from delaycc.errors import LimitError
from delaycc.model.readers.decoding import decode
from delaycc.model.readers.long_sums import TOTALS, gather_sums
from delaycc.model.readers.slips import GUARDS, guard_calls

_MODULE = "__delaycc_model__"
# The import system is shared by all threads, and is changed while a file runs.
_IMPORTS = threading.RLock()


def _new_lock() -> None:
    """The thread that held the old lock, if one did, does not exist in a forked child."""
    global _IMPORTS
    _IMPORTS = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)
# Python nests a + b + c + ... one level for each term. It compiles about 3,000 levels from text,
# but from a syntax tree only as many as its limit on recursion.
_LONGEST_CHAIN = 4000


def read_source(path: str | Path) -> str:
    """The text of a Python file, which may declare its encoding in a comment."""
    data = Path(path).read_bytes()
    try:
        declared = tokenize.detect_encoding(io.BytesIO(data).readline)[0]
    except SyntaxError:
        declared = None
    return decode(data, declared)


def _execute(path: str, module: ModuleType) -> None:
    vars(module).update(GUARDS | TOTALS)
    exec(_compiled(read_source(path), path), vars(module))


def _compiled(source: str, path: str) -> CodeType:
    """The code of a file, with its calls guarded against slips."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _LONGEST_CHAIN))
    try:
        tree = guard_calls(gather_sums(ast.parse(source, path)))
        return compile(tree, path, "exec", dont_inherit=True)
    except RecursionError:
        raise LimitError(
            f"An expression in {path} is too long or too deep for Python to read. Write a long "
            "sum as sympy.Add(*terms), with the terms in a list."
        ) from None
    finally:
        sys.setrecursionlimit(limit)


class _Loader(machinery.SourceFileLoader):
    """Reads the source every time, and leaves no bytecode in the user's folder."""

    def exec_module(self, module: ModuleType) -> None:
        _execute(self.path, module)


def run_file(path: Path) -> ModuleType:
    """Run a file as a module that is not `__main__`, and that stays out of `sys.modules`."""
    module = ModuleType(_MODULE)
    module.__file__ = str(path)
    with _IMPORTS, _importing_from(path.parent):
        sys.modules[_MODULE] = module
        _execute(str(path), module)
    return module


@contextlib.contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Import afresh from `folder`, so that two models' files of one name are never mixed up."""
    entry = str(folder)
    namesakes = [file.stem for file in folder.glob("*.py") if _is_users(file.stem)]
    hidden = {name: sys.modules.pop(name) for name in (_MODULE, *namesakes) if name in sys.modules}
    before = set(sys.modules)
    sys.path.insert(0, entry)
    sys.path_importer_cache[entry] = machinery.FileFinder(
        entry, (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES), (_Loader, [".py"])
    )
    try:
        yield
    finally:
        new = set(sys.modules) - before
        local = {name for name in new if name == _MODULE or _lies_in(sys.modules[name], folder)}
        for name in new:
            if name.partition(".")[0] in local:
                del sys.modules[name]
        sys.modules.update(hidden)
        sys.path_importer_cache.pop(entry, None)
        with contextlib.suppress(ValueError):
            sys.path.remove(entry)


def _is_users(name: str) -> bool:
    """Whether a module of this name was imported from a user's file, not from an installation."""
    file = getattr(sys.modules.get(name), "__file__", None)
    if file is None or name in ("__main__", "delaycc") or name in sys.stdlib_module_names:
        return False
    return not is_installed(file)


def is_installed(file: str) -> bool:
    """Whether a file belongs to an installed package."""
    return not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)


def _lies_in(module: ModuleType, folder: Path) -> bool:
    """Whether a top-level module or package was found directly in `folder`."""
    spec = getattr(module, "__spec__", None)
    if spec is None or "." in spec.name:
        return False
    places = spec.submodule_search_locations or [spec.origin]
    return any(place and Path(place).parent == folder for place in places)
