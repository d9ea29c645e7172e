"""`load_model`: finding a model's file, and choosing the reader for its format."""

import os
import pkgutil
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

from delaycc.errors import ModelError
from delaycc.model.model import Model, assemble, parts_of
from delaycc.model.readers import sniffing
from delaycc.model.readers.bundled import MODEL_SUFFIXES, bundled_files
from delaycc.model.readers.data_files import about
from delaycc.model.readers.draft import Draft
from delaycc.model.readers.python_file import read_python
from delaycc.model.readers.python_source import read_source
from delaycc.printing.names import suggestion
from delaycc.progress import clocked

Reader = Callable[[Path], Draft | Model]


def _when_needed(name: str) -> Reader:
    """A reader that is imported when a file needs it, so that others do not wait for it."""
    return lambda path: pkgutil.resolve_name(f"delaycc.model.readers.{name}")(path)


read_sbml = _when_needed("sbml.reader:read_sbml")
read_antimony = _when_needed("antimony_file:read_antimony")
read_xpp = _when_needed("xpp.reader:read_xpp")
# Each suffix of a file that is data, in lower case, has its reader. A reader takes the path of a
# file that exists, and returns its draft or model, or raises a ModelError that names the place.
READERS: dict[str, Reader] = {
    ".xml": read_sbml,
    ".sbml": read_sbml,
    ".ant": read_antimony,
    ".antimony": read_antimony,
    ".ode": read_xpp,
}


@clocked
def load_model(path_or_bundled_name: str | os.PathLike[str]) -> Model:
    """The model in a file, or the bundled model of that name.

    A Python file is run, as by `import`. If it makes several models, the one named `model` is
    taken. SBML (.xml, .sbml), Antimony (.ant) and XPPAUT (.ode) files are data, and run no code.

    Parameters
    ----------
    path_or_bundled_name : str or path
        The file, with or without its suffix, or a name that `delaycc models` lists.

    Returns
    -------
    Model
        Unless the file sets them, its name is that of the file, and its description is the first
        line of the file's docstring, or the name of the SBML model.

    Raises
    ------
    ModelError
        If there is no such file, or it fails (the message shows the line), or it has no model,
        or it uses a feature that is not supported.
    MissingExtraError
        If the package that reads SBML or Antimony is not installed.
    LimitError
        If the model is larger than the stated limits allow.

    Examples
    --------
    >>> load_model("hutchinson").name
    'hutchinson'
    """
    return model_and_draft(path_or_bundled_name)[0]


def model_and_draft(source: str | os.PathLike[str]) -> tuple[Model, Draft | None]:
    """The model in a file, and the form in which the file wrote it, unless that is Python."""
    path = _locate(source)
    read = _reader(path)
    # The errors of a Python file name it already, and may be about a file beside it.
    with nullcontext() if read is read_python else about(path):
        found = read(path)
        if isinstance(found, Draft):
            return found.model(path.stem), found
    return assemble(parts_of(found)._replace(name=found.name or path.stem)), None


def _reader(path: Path) -> Reader:
    """The reader of a file. A file that is not what it says is refused."""
    suffix = path.suffix.lower()
    kind = sniffing.kind_of(path)
    apparent = READERS.get(kind.suffix or "") if kind else None
    if suffix in READERS:
        if kind is not None and apparent is not READERS[suffix]:
            raise sniffing.wrong_kind(path, kind)
        return READERS[suffix]
    # A file with any other suffix, or with none, is Python unless it clearly is something else.
    if kind is None or kind is sniffing.PYTHON or _is_python(path, kind):
        return read_python
    if suffix == ".py" or apparent is None:
        raise sniffing.wrong_kind(path, kind)
    return apparent


def _is_python(path: Path, kind: sniffing.Kind) -> bool:
    """Whether a file is Python, although a line of it looks like another language."""
    return kind in (sniffing.ANTIMONY, sniffing.XPPAUT) and sniffing.is_python(read_source(path))


def _locate(source: object) -> Path:
    """The file that a path or a bundled name stands for. The suffix may be left out."""
    if not isinstance(source, str | os.PathLike):
        raise ModelError(
            f"Expected the path of a model file or a bundled name, not a {type(source).__name__}."
        )
    name = os.fsdecode(source)
    bundled = bundled_files()
    if name in bundled:
        return bundled[name]
    path = os.path.expanduser(name)
    for candidate in (path, *(path + suffix for suffix in (*MODEL_SUFFIXES, *READERS))):
        if os.path.isfile(candidate):
            return Path(candidate).resolve()
    if os.path.isdir(path):
        raise ModelError(f"{name} is a folder. Name the model's file in it.")
    raise ModelError(
        f"There is no file {name}, and no bundled model of that name. "
        f"Among the bundled models: {suggestion(Path(name).stem, bundled)}"
    )
