"""What a file looks like, so that one of the wrong kind is refused in plain words."""

import ast
import re
import warnings
from pathlib import Path
from typing import NamedTuple

from delaycc import limits
from delaycc.errors import FileAccessError, ModelError
from delaycc.model.readers.decoding import decode


class Kind(NamedTuple):
    """A kind of file, with what to do about one. A format that we read has its suffix."""

    name: str
    advice: str
    suffix: str | None = None


def _readable(name: str, suffix: str) -> Kind:
    return Kind(name, f"Rename it to end in {suffix}.", suffix)


SBML = _readable("SBML", ".xml")
ANTIMONY = _readable("Antimony", ".ant")
XPPAUT = _readable("an XPPAUT model", ".ode")
PYTHON = Kind("Python", "If you trust it to be run, rename it to end in .py.", ".py")

_EXPORT = "Export the model as SBML, and name that file."
_UNPACK = "Unpack it, and name the model's file inside."
_FORMATS = "Name a model in SBML (.xml), Antimony (.ant), XPPAUT (.ode) or Python (.py)."
_SAVED = Kind("a result that delaycc saved", "Open it in Python, with delaycc.load.")
_WEB_PAGE = Kind("a web page (HTML)", "Download the model's own file, not the page that shows it.")
_SIGNATURES = {
    b"%PDF": Kind("a PDF document", _FORMATS),
    b"\x1f\x8b": Kind("a gzip archive", _UNPACK),
    b"BZh9": Kind("a bzip2 archive", _UNPACK),
    b"\xfd7zXZ": Kind("an xz archive", _UNPACK),
    b"7z\xbc\xaf": Kind("a 7z archive", _UNPACK),
    b"\x89PNG": Kind("a PNG picture", _FORMATS),
    b"\xff\xd8\xff": Kind("a JPEG picture", _FORMATS),
    b"\x89HDF": Kind("HDF5 or netCDF data", _FORMATS),
    b"\x93NUMPY": Kind("a NumPy array", _FORMATS),
    b"MATLAB 5": Kind("MATLAB data", _EXPORT),
    b"\xd0\xcf\x11\xe0": Kind("a Microsoft Office document", _FORMATS),
    b"{\\rtf": Kind("rich text (RTF)", "Save it as plain text."),
    b"version https://git-lfs": Kind("a Git LFS pointer", "Get the file itself with git lfs pull."),
}
# The first member of a zip file that one of these patterns fits says what it holds.
_ZIPPED = {
    rb"result\.json": _SAVED,
    rb"\[Content_Types\]\.xml": Kind("a Microsoft Office document", _FORMATS),
    rb"manifest\.xml|\.sedml": Kind("a COMBINE archive (a zip file)", _UNPACK),
}
_ROOTS = {
    "sbml": SBML,
    "html": _WEB_PAGE,
    "sedml": Kind("SED-ML, which describes a simulation", "Name the SBML file that it refers to."),
    "copasi": Kind("a COPASI file", _EXPORT),
    "vcml": Kind("a Virtual Cell file (VCML)", _EXPORT),
    "omexmanifest": Kind("the manifest of a COMBINE archive", "Name the SBML file that it lists."),
    "neuroml": Kind("NeuroML", _FORMATS),
    "svg": Kind("an SVG picture", _FORMATS),
}
# A line of each pattern is typical of its format, though a comment in another may hold one.
_LINES = {
    r"(from [\w.]+ import [\w(*]|import [A-Za-z_][\w.]*( as \w+)?[ \t]*([,;#].*)?$)": PYTHON,
    r"(?i:(par|param|params|init|aux|number) +\w+ *=|d\w+/dt *=|@ *\w+ *=|done[ \t]*$)": XPPAUT,
    r"(model +\*?\w+ *(\(.*)?$|(species|compartment) +\$?\w|[\w$ +:]*[-=]>[\w$ +]*;)": ANTIMONY,
}
# This many characters from the start of a file are looked at.
_HEAD = 65_536
_LONGEST_LINE = 500


def kind_of(path: Path) -> Kind | None:
    """What the start of a file looks like, if that is clear. In doubt, its suffix is believed."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES)
    except OSError as error:
        raise FileAccessError(f"Cannot read {path}: {error.strerror or error}.") from None
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        fitting = (kind for pattern, kind in _ZIPPED.items() if re.search(pattern, data))
        return next(fitting, Kind("a zip archive", _UNPACK))
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            return kind
    text = decode(data).strip()[:_HEAD]
    if "\0" in text.rstrip("\0"):
        return Kind("binary data", _FORMATS)
    if text.startswith("<"):
        return _markup(text)
    if re.match(r'\{\s*"', text):
        if '"cells"' in text:
            return Kind("a Jupyter notebook", "Put the model's cell in a .py file.")
        return Kind("JSON data", _FORMATS)
    lines = [line.strip()[:_LONGEST_LINE] for line in text.split("\n")]
    found = [kind for form, kind in _LINES.items() if any(re.match(form, line) for line in lines)]
    named = [kind for kind in found if path.suffix.lower().startswith(kind.suffix or "")]
    return next(iter(named + found), None)


def _markup(text: str) -> Kind:
    """The kind of XML or HTML, by its first element."""
    if text.lower().startswith("<!doctype html"):
        return _WEB_PAGE
    tags = re.finditer(r"<!--.*?(?:-->|$)|<(?:[\w.-]+:)?([A-Za-z_][\w.-]*)", text, flags=re.DOTALL)
    root = next((tag[1] for tag in tags if tag[1]), None)
    if root is None:
        # A long comment may stand before the first element.
        return SBML
    if root == "model" and "cellml" in text.lower():
        return Kind("CellML", "Convert it to SBML, and name that file.")
    return _ROOTS.get(root.lower(), Kind(f"XML with the root <{root[:40]}>, not <sbml>", _FORMATS))


def wrong_kind(path: Path, kind: Kind) -> ModelError:
    """The refusal of a file that is not what its name says."""
    return ModelError(f"{path} looks like {kind.name}. {kind.advice}")


def is_python(text: str) -> bool:
    """Whether a text has the syntax of Python. It is not run."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ast.parse(text)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False
    return True
