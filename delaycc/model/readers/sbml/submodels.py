"""The comp package: gathering the files that a model names, and flattening it with libsbml.

libsbml would open any path. So it is given checked copies, in a scratch folder, under new names.
"""

import graphlib
import tempfile
import urllib.parse
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from delaycc import limits
from delaycc.errors import ModelError
from delaycc.model.readers.data_files import about, named_file, read_text
from delaycc.model.readers.libraries import library, translated
from delaycc.model.readers.sbml.document import parsed

Part = TypeVar("Part", bound=Hashable)


def has_submodels(document: Any) -> bool:
    """Whether the main model has submodels."""
    return bool(_submodels(document.getModel()))


def flattened(document: Any, path: Path) -> str:
    """The SBML of the file's model with all its submodels written out."""
    documents = gathered(document, path, path.parent)
    with tempfile.TemporaryDirectory() as scratch:
        write_copies(documents, Path(scratch))
        return translated("libsbml", Path(scratch), "0.xml")


def gathered(document: Any, path: Path, folder: Path) -> list[Any]:
    """This document, and all that it names in `folder`. They now call the k-th one k.xml."""
    paths = [path]
    documents = [document]
    # The two lists grow while they are gone through.
    for naming, naming_path in zip(documents, paths, strict=True):
        for external in _externals(naming):
            where = f"The external model {external.getId()} on line {external.getLine()}"
            source = urllib.parse.unquote(external.getSource())
            # Some tools write a relative path as file:part.xml.
            if not source.startswith("file:/"):
                source = source.removeprefix("file:")
            file = named_file(source, folder, where, naming_path.parent)
            if file not in paths:
                paths.append(file)
                limits.require(len(paths), limits.NAMED_FILES, "files", "Use fewer.")
                size = sum(known.stat().st_size for known in paths)
                limits.require(size, limits.FILE_BYTES, "bytes in its files", "Use smaller ones.")
                with about(file):
                    documents.append(parsed(read_text(file)))
            external.setSource(f"{paths.index(file)}.xml")
    _require_finite(documents)
    return documents


def write_copies(documents: Sequence[Any], folder: Path) -> None:
    """Write the documents under the names by which they call each other."""
    for number, document in enumerate(documents):
        text = library("libsbml").writeSBMLToString(document)
        (folder / f"{number}.xml").write_text(text, "utf-8")


def require_few_submodels(uses: Mapping[Part, Sequence[Part]], sizes: Mapping[Part, int]) -> None:
    """Refuse models that contain themselves, or are too large with their submodels written out.

    `uses` has the submodels of each model, once for each use, and `sizes` has its own bytes.
    """
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise ModelError(
            f"The submodel {error.args[1][0]} contains itself, so it has no end. Remove that use."
        ) from None
    counts: dict[Part, int] = {}
    totals: dict[Part, int] = {}
    advice = "With its submodels written out, it is too large."
    for part in order:
        counts[part] = sum(1 + counts[used] for used in uses.get(part, ()))
        totals[part] = sizes.get(part, 0) + sum(totals[used] for used in uses.get(part, ()))
        limits.require(counts[part], limits.SUBMODELS, "submodels", advice)
        limits.require(totals[part], limits.FILE_BYTES, "bytes", advice)


def _require_finite(documents: Sequence[Any]) -> None:
    uses: dict[str, list[str]] = {}
    sizes = {}

    def key(model: str, number: int | str) -> str:
        return f"{model} (in file {int(number) + 1})"

    for number, document in enumerate(documents):
        plugin = document.getPlugin("comp")
        definitions = [] if plugin is None else plugin.getListOfModelDefinitions()
        for model in (document.getModel(), *definitions):
            sizes[key(model.getId(), number)] = len(model.toSBML())
            used = [key(part.getModelRef(), number) for part in _submodels(model)]
            uses.setdefault(key(model.getId(), number), []).extend(used)
        for external in _externals(document):
            other = external.getSource().removesuffix(".xml")
            target = external.getModelRef() or documents[int(other)].getModel().getId()
            uses.setdefault(key(external.getId(), number), []).append(key(target, other))
    require_few_submodels(uses, sizes)


def _submodels(model: Any) -> list[Any]:
    plugin = model.getPlugin("comp")
    return [] if plugin is None else list(plugin.getListOfSubmodels())


def _externals(document: Any) -> list[Any]:
    plugin = document.getPlugin("comp")
    return [] if plugin is None else list(plugin.getListOfExternalModelDefinitions())
