"""Reading files that are data: within a size, and never outside the model's folder."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from delaycc import limits
from delaycc.errors import FileAccessError, LimitError, ModelError
from delaycc.model.readers.decoding import decode

_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}?encoding\s*=\s*["']([\w.-]{1,40})["']""")
# This is a URL, a Windows drive, or a path from the root or from a home folder.
_NOT_RELATIVE = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:|[/~]")


def read_text(path: Path) -> str:
    """The text of a data file, however an editor saved it. XML may declare its encoding."""
    try:
        advice = f"{path.name} is too large for a model file."
        limits.require(path.stat().st_size, limits.FILE_BYTES, "bytes in a file", advice)
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES)
    except OSError as error:
        raise FileAccessError(f"Cannot read {path}: {error.strerror or error}.") from None
    declared = _DECLARED.match(data)
    return decode(data, declared[1].decode() if declared else None)


def named_file(name: str, folder: Path, where: str, base: Path | None = None) -> Path:
    """The file that a model names, which must lie in the model's `folder` or below it.

    The name is relative to `base`, which is that folder by default. `where` says what names it,
    with a capital, as in "The table on line 3".
    """
    relative = name.strip().replace("\\", "/")
    rule = "A model may name only files in its own folder or below it, by a relative path."
    if _NOT_RELATIVE.match(relative) or "\0" in relative:
        raise ModelError(f"{where} names {name!r}, which is not read. {rule} Copy the file there.")
    path = Path(os.path.realpath((base or folder) / relative))
    if not path.is_relative_to(os.path.realpath(folder)):
        raise ModelError(f"{where} names {name!r}, which leads outside. {rule} Copy it there.")
    if not os.path.isfile(path):
        raise ModelError(f"{where} names {name!r}, but there is no such file. Put it at {path}.")
    return path


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Put the file's name before each refusal that does not have it yet."""
    try:
        yield
    except RecursionError:
        raise LimitError(f"{path}: A formula is nested too deeply. Write it flatter.") from None
    except (ModelError, LimitError) as error:
        if str(error).startswith(str(path)):
            raise
        kind = LimitError if isinstance(error, LimitError) else ModelError
        raise kind(f"{path}: {error}") from None
