"""The lines of an .ode file: continued ones joined, files included, and arrays written out."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from delaycc import limits
from delaycc.errors import LimitError, ModelError, warn
from delaycc.model.readers.data_files import named_file, read_text

_RANGE = re.compile(r"\[\s*(?:j\s*=\s*)?(-?\d{1,9})\s*\.\.\s*(-?\d{1,9})\s*\]", re.IGNORECASE)
# The brackets in int[0.5]{...} hold an exponent, and not an index.
_INDEX = re.compile(r"\[([^\[\]]*)\](?!\s*\{)|\[([^\[\]]*j[^\[\]]*)\]", re.IGNORECASE)
# A line that starts with a d, and is neither an equation nor a formula, ends the file.
_DONE = re.compile(r"d\w*(?:\s*$|\s+[^\s=('/\[])", re.IGNORECASE)
_INCLUDE = re.compile(r"#include\s+(.+)")


@dataclass(frozen=True)
class Line:
    """A statement and its place, such as "Line 3". The members of an array share `warned`.

    `in_array` marks a member of a one-line array, and `is_title` the comment that opens the file.
    """

    text: str
    where: str
    in_array: bool = False
    is_title: bool = False
    warned: set[str] = field(default_factory=set)

    def warn(self, topic: str, message: str) -> None:
        """Warn of something on this line, once for each topic."""
        if topic not in self.warned:
            self.warned.add(topic)
            warn(f"{self.where} of the .ode file: {message}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put this place before each refusal that has none."""
        try:
            yield
        except (ModelError, LimitError) as error:
            if str(error).startswith("Line "):
                raise
            kind = LimitError if isinstance(error, LimitError) else ModelError
            raise kind(f"{self.where}: {error}") from None


def lines_of(path: Path) -> Iterator[Line]:
    """Each statement up to `done`, and the title, with no array left in them."""
    block: list[Line] = []
    opening: Line | None = None
    count = size = 0
    for line in _statements(path, path.parent, []):
        members: Iterator[Line] = iter(())
        if line.is_title:
            yield line
        elif line.text.startswith("%"):
            if opening is not None:
                members = _block(opening, block)
            opening = line if line.text != "%" else None
            block = []
        elif opening is not None:
            block.append(line)
        else:
            members = _array(line)
        with line.blamed():
            for member in members:
                count += 1
                size += len(member.text)
                advice = "Use a smaller model, or shorter arrays."
                limits.require(count, limits.STATEMENTS, "statements", advice)
                limits.require(size, limits.FILE_TERMS, "characters in its statements", advice)
                yield member
    if opening is not None:
        raise ModelError(f"{opening.where}: This block has no end. Close it with a line of one %.")


def _statements(path: Path, folder: Path, included: list[Path]) -> Iterator[Line]:
    """The statements of a file and of those that it includes, without their comments."""
    suffix = f" of {path.name}" if included else ""
    is_first = not included
    rows = _joined(read_text(path), suffix)
    for line in rows:
        text = line.text
        if include := _INCLUDE.match(text):
            with line.blamed():
                included.append(named_file(include[1].strip('"'), folder, "#include"))
                advice = "Look for a file that includes itself."
                limits.require(len(included), limits.NAMED_FILES, "included files", advice)
            yield from _statements(included[-1], folder, included)
        elif suffix and text.startswith("#done"):
            return
        elif text.startswith("#") and is_first and text.strip("# \t"):
            yield replace(line, text=text.strip("# \t"), is_title=True)
        elif not text.startswith(("#", '"')):
            text = _without_comment(text)
            if _DONE.match(text):
                is_plain = text.lower() == "d" or text.lower().startswith("done")
                if not is_plain and (" " in text or next(rows, None)):
                    line.warn("done", f"XPPAUT reads {text[:40]!r} as done, so the file ends here.")
                return
            yield replace(line, text=text)
        is_first = is_first and not text.strip("# \t")


def _joined(source: str, suffix: str) -> Iterator[Line]:
    """The lines that are not blank. A backslash ends its line, and joins the next one to it."""
    rows = enumerate(source.rstrip("\0\x1a").split("\n"), 1)
    for number, row in rows:
        pieces = [row]
        while "\\" in pieces[-1]:
            pieces[-1] = pieces[-1].partition("\\")[0]
            pieces.append(next(rows, (0, ""))[1])
        line = Line(" ".join(pieces).strip(), f"Line {number}{suffix}")
        is_comment = (
            line.text.startswith(("#", '"')) or _without_comment(pieces[0]) != pieces[0].strip()
        )
        if is_comment and any(re.match(r'\s*[^\s#"]', piece) for piece in pieces[1:]):
            line.warn("comment", "a backslash makes the next line a comment too, as in XPPAUT.")
        if line.text:
            yield line


def _without_comment(text: str) -> str:
    """The text before the first # that is outside braces. Inside them, it is a convolution."""
    depth = 0
    for mark in re.finditer("[{}#]", text):
        if mark[0] == "#" and depth == 0:
            return text[: mark.start()].strip()
        depth += {"{": 1, "}": -1, "#": 0}[mark[0]]
    return text.strip()


def _indices(span: re.Match[str]) -> range:
    first, last = sorted(map(int, span.groups()))
    limits.require(last - first + 1, limits.STATEMENTS, "statements", "Use a shorter array.")
    return range(first, last + 1)


def _array(line: Line) -> Iterator[Line]:
    span = _RANGE.search(line.text)
    if span is None:
        yield replace(line, text=_indexed(line.text, None))
        return
    text = f"{line.text[: span.start()]}[j]{line.text[span.end() :]}"
    for j in _indices(span):
        yield replace(line, text=_indexed(text, j), in_array=True)


def _block(opening: Line, block: list[Line]) -> Iterator[Line]:
    with opening.blamed():
        span = _RANGE.fullmatch(opening.text[1:].strip())
        if span is None:
            raise ModelError("A block starts as in %[1..4]. A comment starts with #.")
        indices = _indices(span)
    for j in indices if block else ():
        for line in block:
            with line.blamed():
                text = _indexed(line.text, j)
            yield replace(line, text=text)


def _indexed(text: str, j: int | None) -> str:
    """The text with the digits of each index in the place of its brackets."""

    def digits(brackets: re.Match[str]) -> str:
        index = "".join(brackets[0][1:-1].lower().split())
        if re.fullmatch(r"-?\d{1,9}", index):
            return str(int(index))
        form = re.fullmatch(r"j(?:([-+*])(\d{1,9}))?", index)
        if form is None or j is None:
            raise ModelError(
                f"The index {brackets[0][:40]} is not supported. After one range such as [1..4], "
                "write [j], [j+n], [j-n] or [j*n], with a whole number n."
            )
        amount = int(form[2] or 0)
        return str({"-": j - amount, "*": j * amount}.get(form[1], j + amount))

    return _INDEX.sub(digits, text)
