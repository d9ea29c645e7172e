"""The container of a saved file: a zip of one JSON document and the arrays that it names."""

from __future__ import annotations

import io
import json
import math
import posixpath
import reprlib
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from delaycc import __version__, limits
from delaycc.engine.arrays import Array
from delaycc.errors import DelayccError, FileAccessError, FileFormatError, LimitError
from delaycc.files import PathName, path_name, replacing
from delaycc.output.storage.digest import model_digest

VERSION = 4
# A record with one of these keys, at any depth, needs that version, since an earlier reader would
# ignore the key and give other numbers. Any other is written as version 1, which all releases read.
_VERSION_OF_KEY = {
    "strength_order": 2,
    "quantities": 3,
    "events": 3,
    "thresholds": 3,
    "winding": 3,
    "symmetries": 3,
    "conserved": 3,
    "jumps": 3,
    "complex_parts": 3,
}
# An earlier reader would take an expression with one of these nodes for damage.
_VERSION_OF_NODE = {"rate": 3, "varying": 3}
DOCUMENT = "result.json"
# Parsing JSON takes some ten times its size in memory. A million delayed terms fit in this.
LARGEST_DOCUMENT = 200_000_000
_NOT_FINITE = ("inf", "-inf", "nan")
_TYPES = {"f": "<f8", "c": "<c16", "i": "<i8", "u": "<i8", "b": "|b1"}
# This is the earliest date in a zip. With a fixed date, equal results give equal files.
_DATE = (1980, 1, 1, 0, 0, 0)
_ZIP_SIGNATURE = b"PK\x03\x04"
# This many bytes are allowed for the header of a .npy file, which in practice takes 128.
_ARRAY_HEADER = 256
# Bad content raises one of these while it is unpacked, parsed, or made into a result.
_SIGNS_OF_DAMAGE = (
    DelayccError,
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    RuntimeError,
    ValueError,
    TypeError,
    ArithmeticError,
)


class Damaged(FileFormatError, internal=True):
    """Some content breaks the format. `opened` adds the file's name and the advice."""


def write(path: PathName, kind: str, content: Mapping[str, Any], least_version: int = 1) -> None:
    """Store nested mappings, sequences, text, numbers and NumPy arrays."""
    arrays: dict[str, Array] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = f"arrays/{len(arrays)}.npy"
            arrays[name] = np.asarray(value, _TYPES[value.dtype.kind], order="C")
            return name
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        value = value.item() if isinstance(value, np.generic) else value
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    version = max(least_version, _version(content))
    head = {"format": "delaycc", "version": version, "package_version": __version__, "kind": kind}
    stored = plain(content)
    digest = model_digest(kind, stored)
    if digest is not None:
        head["model_digest"] = digest
    document = json.dumps(head | {"content": stored}, allow_nan=False)
    _require_size(len(document), sum(array.nbytes + _ARRAY_HEADER for array in arrays.values()))
    with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DOCUMENT, _DATE), document, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            entry = zipfile.ZipInfo(name, _DATE)
            # From this size, zipfile decides whether the entry needs 64-bit fields.
            entry.file_size = array.nbytes
            with archive.open(entry, "w") as member:
                npy.write_array(member, array, (1, 0), allow_pickle=False)


def _version(value: Any) -> int:
    """The lowest version of the format that has all the keys and nodes in some content."""
    if isinstance(value, Mapping):
        needs = [_VERSION_OF_KEY.get(key, 1) for key in value]
        return max([1, *needs, *map(_version, value.values())])
    if not isinstance(value, list | tuple):
        return 1
    match value:
        case [str(node), list(inner)] if node in _VERSION_OF_NODE:
            return max(_VERSION_OF_NODE[node], _version(inner))
    return max(map(_version, value), default=1)


def _require_size(document: int, arrays: int) -> None:
    advice = "A saved file must be smaller: keep fewer times, or simulate with dense=False."
    limits.require(document, LARGEST_DOCUMENT, "bytes of JSON", advice)
    limits.require(arrays / 8, limits.STORED_NUMBERS, "stored numbers", advice)


@contextmanager
def opened(path: PathName) -> Iterator[Entry]:
    """The document of a file. Whatever is wrong with its content becomes a `FileFormatError`."""
    name = path_name(path)
    try:
        with open(name, "rb") as file:
            _require_zip(file, name)
            with zipfile.ZipFile(file) as archive:
                yield _document(archive, name)
    except Damaged as error:
        raise _damaged(name, str(error)) from None
    except (FileFormatError, LimitError, ImportError):
        raise
    except RecursionError:
        raise _damaged(name, "it is nested too deeply") from None
    except _SIGNS_OF_DAMAGE as error:
        raise _damaged(name, str(error)) from None
    except OSError as error:
        raise FileAccessError(f"Cannot read {name}: {error.strerror or error}.") from None


def _require_zip(file: BinaryIO, name: str) -> None:
    start = file.read(len(_ZIP_SIGNATURE))
    if not _ZIP_SIGNATURE.startswith(start):
        raise _foreign(name)
    if not zipfile.is_zipfile(file):
        raise Damaged("it is cut short" if start else "it is empty")


def _document(archive: zipfile.ZipFile, name: str) -> Entry:
    """The archive's one document, if it has our format in a version that this release reads."""
    found = [member for member in archive.namelist() if posixpath.basename(member) == DOCUMENT]
    if len(found) != 1:
        raise _foreign(name)
    members = _Members(archive, posixpath.dirname(found[0]))
    head = json.loads(members.read(DOCUMENT))
    if not isinstance(head, dict) or head.get("format") != "delaycc":
        raise _foreign(name)
    document = Entry(head, "", members)
    version = document["version"].whole(1)
    if version > VERSION:
        raise newer(name, document, f"has format version {version}")
    return document


def require_unedited(document: Entry) -> None:
    """Refuse results whose model was edited. The first release wrote no digest to show that by."""
    saved = document["model_digest"]
    if saved and saved.text() != model_digest(document["kind"].text(), document["content"].value):
        raise Damaged("its model was changed after saving, so the results are not that model's")


def _foreign(name: str) -> FileFormatError:
    return FileFormatError(
        f"{name} is not a file that delaycc.save wrote. Read a model's .py file with load_model."
    )


def _damaged(name: str, cause: str) -> FileFormatError:
    return FileFormatError(
        f"{name} is damaged: {cause.rstrip('.')[:300]}. Copy it again from its source, or "
        "compute and save the result again."
    )


def newer(name: str, document: Entry, what: str) -> FileFormatError:
    """The refusal of a file from a later release. `what` says how that shows."""
    writer = document["package_version"].text()[:20]
    return FileFormatError(
        f"{name} {what}, which is newer than delaycc {__version__} can read. It was saved by "
        f"delaycc {writer}. Upgrade delaycc."
    )


class _Members:
    """The files of an archive, under the folder that it may gain by being packed again."""

    def __init__(self, archive: zipfile.ZipFile, folder: str) -> None:
        self._archive = archive
        self._folder = folder
        self._taken: set[str] = set()
        document = archive.getinfo(posixpath.join(folder, DOCUMENT)).file_size
        _require_size(document, sum(entry.file_size for entry in archive.infolist()) - document)

    def read(self, name: str) -> bytes:
        # If a member could be used twice, a small file could stand for any amount of data.
        if name in self._taken:
            raise Damaged(f"it uses {name} twice")
        self._taken.add(name)
        try:
            entry = self._archive.getinfo(posixpath.join(self._folder, name))
        except KeyError:
            raise Damaged(f"it lacks {name}") from None
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Damaged(f"{name} is compressed with a method other than deflate")
        with self._archive.open(entry) as member:
            return member.read(entry.file_size + 1)

    def array(self, name: str) -> Array:
        stream = io.BytesIO(self.read(name))
        if stream.read(npy.MAGIC_LEN) != npy.magic(1, 0):
            raise Damaged(f"{name} is not a .npy file of version 1.0")
        try:
            shape, by_column, kind = npy.read_array_header_1_0(stream)
        except Exception:
            # NumPy reads the header as Python, whose parser can fail in many ways.
            raise Damaged(f"the header of {name} cannot be read") from None
        if kind.str not in _TYPES.values():
            raise Damaged(f"{name} holds data of the type {kind}")
        size = len(stream.getvalue()) - stream.tell()
        if min(shape, default=0) < 0 or math.prod(shape) * kind.itemsize != size:
            raise Damaged(
                f"the shape in the header of {name} does not fit its {size} bytes of data"
            )
        flat = np.frombuffer(stream.getvalue(), kind, offset=stream.tell())
        return np.array(flat.reshape(shape, order="F" if by_column else "C"), order="C")


class Entry:
    """One value of the document. It is taken out only by a method that checks what it is."""

    def __init__(self, value: Any, place: str, members: _Members) -> None:
        self.value = value
        self._place = place
        self._members = members

    def require(self, holds: object, expected: str) -> None:
        """Refuse the file unless `holds` is true. `expected` says what this value should be."""
        if not holds:
            raise Damaged(f"{self._place[-120:]} should be {expected}")

    def _typed(self, expected: str, *types: type) -> Any:
        if type(self.value) not in types:
            self.require(False, f"{expected}, not {reprlib.repr(self.value)}")
        return self.value

    def __bool__(self) -> bool:
        """Whether it is there: neither missing nor null."""
        return self.value is not None

    def __getitem__(self, key: str) -> Entry:
        value = self._typed("an object", dict).get(key)
        return Entry(value, f"{self._place}.{key}".lstrip("."), self._members)

    def fields(self) -> dict[str, Entry]:
        return {key: self[key] for key in self._typed("an object", dict)}

    def items(self, count: int | None = None) -> list[Entry]:
        values = self._typed("a list", list)
        self.require(count in (None, len(values)), f"a list of {count}")
        return [Entry(item, f"{self._place}[{k}]", self._members) for k, item in enumerate(values)]

    def text(self, choices: Collection[str] | None = None) -> str:
        text: str = self._typed("text", str)
        if choices is not None and text not in choices:
            self.require(False, f"one of the format's words, not {reprlib.repr(text)}")
        return text

    def texts(self, count: int | None = None) -> tuple[str, ...]:
        return tuple(item.text() for item in self.items(count))

    def flag(self) -> bool:
        return bool(self._typed("true or false", bool))

    def whole(self, low: float = 0, high: float = math.inf) -> int:
        value: int = self._typed("a whole number", int)
        self.require(low <= value <= high, f"from {low} to {high}")
        return value

    def number(self) -> float:
        """Any float, finite or not."""
        if self.value in _NOT_FINITE:
            return float(self.value)
        return float(self._typed("a number", int, float))

    def finite(self, low: float = -math.inf) -> float:
        value = self.number()
        self.require(math.isfinite(value), "finite")
        self.require(value >= low, f"at least {low}")
        return value

    def array(self, *shape: int | None, kinds: str = "f", finite: bool = True) -> Array:
        """An array of this shape, in which None is any length, and of one of these NumPy kinds."""
        array = self._members.array(self.text())
        fits = array.ndim == len(shape) and all(
            wanted in (None, size) for wanted, size in zip(shape, array.shape, strict=True)
        )
        self.require(fits, f"of the shape {shape}, not {array.shape}".replace("None", "any"))
        self.require(array.dtype.kind in kinds, f"of another type than {array.dtype}")
        self.require(not finite or np.isfinite(array).all(), "finite")
        return array

    def rising(self, least: int, strictly: bool = True) -> Array:
        """At least `least` finite numbers in rising order."""
        array = self.array(None)
        steps = np.diff(array)
        self.require(array.size >= least, f"{least} or more numbers")
        self.require((steps > 0 if strictly else steps >= 0).all(), "in rising order")
        return array
