"""The reader of Antimony, which the antimony package translates to SBML.

That package would import any path. So it is given checked copies, in a scratch folder.
"""

import re
import tempfile
from pathlib import Path

from delaycc import limits
from delaycc.errors import ModelError
from delaycc.model.readers.data_files import about, named_file, read_text
from delaycc.model.readers.draft import Draft
from delaycc.model.readers.libraries import library, translated
from delaycc.model.readers.sbml.document import parsed
from delaycc.model.readers.sbml.reader import draft_from
from delaycc.model.readers.sbml.submodels import flattened, require_few_submodels

_COMMENT = r"/\*.*?(?:\*/|\Z)|//[^\n]*|#[^\n]*"
_TEXT = r'```.*?(?:```|\Z)|"[^"]*"'
_IMPORT = r'(?<![A-Za-z_])import[ \t]*"(?P<file>[^"\n]*)"'
_PIECES = re.compile(
    f"(?P<comment>{_COMMENT})|(?P<text>{_TEXT})|{_IMPORT}|\\w+", re.DOTALL | re.ASCII
)
_LINE_END = re.compile(r"[ \t]*$", re.MULTILINE)
_MODEL = re.compile(r"\b(?:model|module)\s+\*?\s*(\w+)|\b(end)\b|:\s*(\w+)\s*\(")
# The package takes no zero byte, and no space but the plain ones.
_BLANKS = str.maketrans({"\0": None, "\u00a0": " ", "\u200b": None, "\u202f": " "})


def read_antimony(path: Path) -> Draft:
    """The main model of an Antimony file: the one marked with *, or else the last."""
    library("antimony")
    library("libsbml", "antimony")
    with tempfile.TemporaryDirectory() as scratch:
        copies = _Copies(path.parent, Path(scratch))
        main = copies.add(path)
        require_few_submodels(copies.imports, {file: file.stat().st_size for file in copies.names})
        _require_finite("\n".join(copies.code))
        try:
            flat = translated("antimony", Path(scratch), main)
        except ModelError as error:
            message = str(error).replace("model string", path.name)
            for file, copy in copies.names.items():
                message = message.replace(copy, file.name)
            raise ModelError(message) from None
    return draft_from(parsed(flat), has_lines=False)


class _Copies:
    """Copies of a file and of all that it imports, in which nothing else can be imported."""

    def __init__(self, folder: Path, scratch: Path) -> None:
        self.names: dict[Path, str] = {}
        self.imports: dict[Path, list[Path]] = {}
        self.code: list[str] = []
        self._folder = folder
        self._scratch = scratch
        self._open: list[Path] = []

    def add(self, path: Path) -> str:
        """Copy a file, and give the name of the copy."""
        if path in self._open:
            raise ModelError(f"{path.name} imports itself, in a circle. Remove one import.")
        if path not in self.names:
            self.names[path] = f"copy_{len(self.names)}.txt"
            limits.require(len(self.names), limits.NAMED_FILES, "files", "Use fewer.")
            self._open.append(path)
            with about(path):
                text = self._cleaned(read_text(path), path)
            self._open.pop()
            (self._scratch / self.names[path]).write_text(text + "\n", "utf-8", errors="replace")
        return self.names[path]

    def _cleaned(self, text: str, path: Path) -> str:
        if text.lstrip().startswith("<"):
            document = parsed(text)
            if document.getLevel() > 2 and document.isPackageEnabled("comp"):
                return flattened(document, path)
            return str(library("libsbml").writeSBMLToString(document))
        text = text.translate(_BLANKS)

        def piece(match: re.Match[str]) -> str:
            if match["comment"]:
                # Its lines are kept for the messages, unless they would cut a statement in two.
                is_last = _LINE_END.match(text, match.end())
                return "\n" * match[0].count("\n") if is_last else " "
            if match["text"]:
                # However the package finds the ends of a text, there is no import left in it.
                return re.sub("(?i)(im)(port\\b)", "\\1-\\2", match[0])
            if match["file"] is None and not re.fullmatch(r"(?i)(\d\w*)?import", match[0]):
                return match[0]
            where = f"The import on line {text.count(chr(10), 0, match.start()) + 1}"
            if match["file"] is None:
                raise ModelError(f'{where} has no file. Write import "name.ant", on one line.')
            file = named_file(match["file"], self._folder, where, path.parent)
            self.imports.setdefault(path, []).append(file)
            return f'import "{self.add(file)}"'

        cleaned = _PIECES.sub(piece, text)
        self.code.append(re.sub(_TEXT, "", cleaned, flags=re.DOTALL))
        return cleaned


def _require_finite(code: str) -> None:
    """Refuse models that use each other too often, before the package writes them all out."""
    uses: dict[str, list[str]] = {"": []}
    sizes = {}
    current, start = "", 0
    for match in _MODEL.finditer(code):
        if match[1] and not current:
            current, start = match[1], match.start()
            uses.setdefault(current, [])
        elif match[2] and current:
            sizes[current] = match.end() - start
            current = ""
        elif match[3] in uses:
            uses[current].append(match[3])
    require_few_submodels(uses, sizes)
