"""Atomic writes: a file is either as it was or complete."""

from __future__ import annotations

import errno
import os
import reprlib
import stat
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

from delaycc.errors import ArgumentError, DelayccError, FileAccessError

PathName = str | os.PathLike[str]


def path_name(path: object) -> str:
    """A path as text, with ~ expanded."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fsdecode(path):
        raise ArgumentError(f"Expected the path of a file, but got {reprlib.repr(path)}.")
    return os.path.expanduser(os.fsdecode(path))


def require_writable(path: PathName) -> None:
    """Refuse a path that `replacing` could not write, before any long work is done for it."""
    name = path_name(path)
    folder = os.path.dirname(os.path.realpath(name))
    if os.path.isdir(name) or name.endswith(os.sep):
        raise FileAccessError(f"Cannot write {name}: it is a folder. Name a file in it.")
    if _is_stream(name):
        return
    if not os.path.isdir(folder):
        raise FileAccessError(f"Cannot write {name}: there is no folder {folder}. Make it first.")
    if not all(os.access(place, os.W_OK) for place in (folder, name) if os.path.exists(place)):
        raise FileAccessError(f"Cannot write {name}: it is read-only. Choose another place.")


def _is_stream(name: str) -> bool:
    """Whether a path that is no folder is a pipe or a device, which cannot be replaced."""
    return os.path.exists(name) and not os.path.isfile(name)


@contextmanager
def replacing(path: PathName) -> Iterator[str]:
    """A temporary path with the same suffix, which takes the place of `path` if all goes well.

    A link is followed, and a file keeps its permissions. A pipe or a device is written directly.
    """
    require_writable(path)
    name = path_name(path)
    try:
        with nullcontext(name) if _is_stream(name) else _beside(name) as place:
            yield place
    except OSError as error:
        if isinstance(error, DelayccError) or error.errno == errno.EPIPE:
            raise
        raise FileAccessError(f"Cannot write {name}: {error.strerror or error}.") from None


@contextmanager
def _beside(name: str) -> Iterator[str]:
    """A new path in the same folder, so that moving it over the file is one step."""
    target = os.path.realpath(name)
    partial = os.path.join(
        os.path.dirname(target), f".partial-{os.urandom(6).hex()}{os.path.splitext(name)[1]}"
    )
    try:
        yield partial
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            os.chmod(partial, stat.S_IMODE(os.stat(target).st_mode))
        os.replace(partial, target)
    finally:
        with suppress(OSError):
            os.remove(partial)


def write_text(path: PathName, text: str) -> None:
    """Write UTF-8 atomically."""
    with replacing(path) as partial, open(partial, "wb") as file:
        file.write(text.encode(errors="backslashreplace"))
