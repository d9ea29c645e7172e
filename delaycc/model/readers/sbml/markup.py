"""The checks on XML that come before libsbml sees it, and the packages that a document uses."""

import re
from typing import NoReturn
from xml.parsers import expat

from delaycc import limits
from delaycc.errors import ModelError

_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ (.*)")
_MATHML = "http://www.w3.org/1998/Math/MathML "


def checked_xml(text: str) -> tuple[str, dict[str, str]]:
    """The text for libsbml, and each package that it uses with the first place where it does.

    The text is well formed, has no DTD and so no entities, and is within the limits on nesting.
    Its lines keep their numbers.
    """
    if not text.strip():
        raise ModelError("It is empty. Get the file again.")
    # The text is decoded already, so what it declares about its bytes no longer holds.
    old = re.match(r"\s*<\?xml\s[^>]*\?>", text)
    body = "\n" * old[0].count("\n") + text[old.end() :] if old else text
    text = _DECLARATION + body.rstrip("\0")
    walk = _Walk()
    try:
        walk.parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise ModelError(
            f"Line {error.lineno} is not well-formed XML: {expat.ErrorString(error.code)}. If the "
            "file is cut short, get it again; if it was edited by hand, correct that line."
        ) from None
    return text, walk.packages


class _Walk:
    """One pass over the elements, which builds nothing."""

    def __init__(self) -> None:
        self.packages: dict[str, str] = {}
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self._refuse_doctype
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self._open: list[str] = []
        self._operands = 0

    def _refuse_doctype(self, *_: object) -> NoReturn:
        raise ModelError(
            f"Line {self.parser.CurrentLineNumber} has a DOCTYPE. SBML needs none, and DTDs and "
            "XML entities are never resolved. Remove it, and write out any entity that it defines."
        )

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        line = self.parser.CurrentLineNumber
        name = tag.rpartition(" ")[2]
        if not self._open and name != "sbml":
            raise ModelError(f"It looks like XML with the root <{name}>. Name an SBML file.")
        self._open.append(name)
        if len(self._open) > limits.XML_DEPTH:
            advice = f"Line {line} is nested too deeply: write it flatter."
            limits.require(len(self._open), limits.XML_DEPTH, "levels of XML", advice)
        # libsbml turns a long sum into a chain as deep as it is long, and recurses along it.
        if name == "math":
            self._operands = 0
        elif name in ("ci", "cn", "csymbol", "apply") or tag.startswith(_MATHML):
            self._operands += 1
            advice = f"The formula at line {line} is too long: split it."
            limits.require(self._operands, limits.MATH_ELEMENTS, "elements in a formula", advice)
        for used in (tag, *attributes):
            package = _PACKAGE.match(used)
            if package and name != "sbml" and not {"annotation", "notes"} & set(self._open):
                ids = [f" {text}" for key, text in attributes.items() if key.split()[-1] == "id"]
                self.packages.setdefault(package[1], f"<{name}>{''.join(ids)} on line {line}")

    def _end(self, _: str) -> None:
        self._open.pop()
