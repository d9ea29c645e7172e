"""`load_model`: finding a model's file, and choosing the reader for its format."""

import os
from collections.abc import Callable
from pathlib import Path

from delaycc.errors import ModelError
from delaycc.model.model import Model, assemble, parts_of
from delaycc.model.readers.bundled import bundled_files
from delaycc.model.readers.python_file import read_python
from delaycc.printing.names import suggestion

# Each suffix, in lower case, has its reader. A reader takes the path of a file that exists, and
# returns its model, or raises a ModelError that names the file and the place in it.
READERS: dict[str, Callable[[Path], Model]] = {".py": read_python}


def load_model(path_or_bundled_name: str | os.PathLike[str]) -> Model:
    """The model in a Python file, or the bundled model of that name.

    The file is run, as by `import`. If it makes several models, the one named `model` is taken.

    Parameters
    ----------
    path_or_bundled_name : str or path
        The file, with or without its suffix, or a name that `delaycc models` lists.

    Returns
    -------
    Model
        Unless the file sets them, its name is that of the file, and its description is the first
        line of the file's docstring.

    Raises
    ------
    ModelError
        If there is no such file, or it fails (the message shows the line), or it has no model.
    LimitError
        If the model is larger than the stated limits allow.

    Examples
    --------
    >>> load_model("hutchinson").name
    'hutchinson'
    """
    path = _locate(path_or_bundled_name)
    # A file with any other suffix, or with none, is taken to be Python.
    read = READERS.get(path.suffix.lower(), read_python)
    model = read(path)
    return assemble(parts_of(model)._replace(name=model.name or path.stem))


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
    for candidate in (path, *(path + suffix for suffix in READERS)):
        if os.path.isfile(candidate):
            return Path(candidate).resolve()
    if os.path.isdir(path):
        raise ModelError(f"{name} is a folder. Name the model's {' or '.join(READERS)} file.")
    raise ModelError(
        f"There is no file {name}, and no bundled model of that name. "
        f"Among the bundled models: {suggestion(Path(name).stem, bundled)}"
    )
