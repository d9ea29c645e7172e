"""What each line of an .ode file declares. Formulas are parsed here, and worked out later."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from delaycc.errors import ModelError
from delaycc.model.readers.xpp.grammar import Tree, parsed
from delaycc.model.readers.xpp.lines import Line, lines_of
from delaycc.model.readers.xpp.operators import RESERVED
from delaycc.model.readers.xpp.options import option

Kind = Literal["state", "volterra", "fixed", "aux", "par", "number", "derived", "function", "table"]

_NAME = r"[^\W\d]\w*"
_LEADING_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_COMMAND = re.compile(r"([A-Za-z]+)\s+([^\s=('/].*)", re.DOTALL)
# XPPAUT knows a keyword by its first letter or two.
_UNSUPPORTED = {
    "w": "wiener (noise) is not supported. Make it a parameter of 0, and see dc.noise.",
    "m": "markov (a random process) is not supported. Make it a parameter.",
    "so": "solve (an algebraic equation) is not supported. Give the variable a formula.",
    "sp": "special (a network function) is not supported. Write it with sum and shift.",
    "ex": "export (to compiled code) is not supported. Write its formulas in the file.",
}
_UNUSED = {
    "b": "boundary conditions (bdry) are not used.",
    "se": "named sets (set) are not applied. To use one, set its parameters yourself.",
    "op": "the file of options is not read.",
}


class Declared(NamedTuple):
    """A name as its declaration spells it. The `arguments` of a table are the words after it."""

    kind: Kind
    name: str
    line: Line
    formula: Tree = None
    value: float = 0.0
    arguments: tuple[str, ...] = ()


class Start(NamedTuple):
    """`init x=text`, or with a formula, `x(0)=text`."""

    key: str
    text: str
    line: Line
    formula: Tree = None


class Flag(NamedTuple):
    """`global sign condition {name=formula; ...}`."""

    sign: int
    condition: Tree
    assignments: list[tuple[str, Tree]]
    line: Line


@dataclass
class Listing:
    """All that a file declares, in its order. The key of a name is its lower case."""

    folder: Path
    names: dict[str, Declared] = field(default_factory=dict)
    outputs: list[Declared] = field(default_factory=list)
    starts: list[Start] = field(default_factory=list)
    flags: list[Flag] = field(default_factory=list)
    options: dict[str, float] = field(default_factory=dict)
    title: str | None = None

    def of_kind(self, *kinds: Kind) -> list[Declared]:
        """The declarations of these kinds."""
        return [entry for entry in self.names.values() if entry.kind in kinds]

    def declare(self, entry: Declared) -> None:
        """Add a name, which must be new."""
        key = entry.name.lower()
        if not re.fullmatch(_NAME, key) or key in RESERVED:
            raise ModelError(f"{entry.name[:40]!r} is reserved, or is not a name. Choose another.")
        if key in self.names:
            raise ModelError(
                f"{entry.name} is already declared ({self.names[key].line.where.lower()}), and "
                "names ignore case. Rename one of them."
            )
        self.names[key] = entry


def listing_of(path: Path) -> Listing:
    """The declarations in a file."""
    listing = Listing(path.parent)
    for line in lines_of(path):
        with line.blamed():
            if line.is_title:
                listing.title = " ".join(line.text.split())
            elif line.text.startswith("@"):
                _options(listing, line)
            elif command := _COMMAND.fullmatch(line.text):
                _command(listing, command[1].lower(), command[2], line)
            else:
                _equation(listing, line)
    return listing


def leading_number(text: str) -> float:
    """The number with which a text starts, or else 0, as C's atof gives it."""
    found = _LEADING_NUMBER.match(text)
    value = float(found[0]) if found else 0.0
    if not math.isfinite(value):
        raise ModelError(f"{text[:40]} is too large a number.")
    return value


def value_of(name: str, text: str, line: Line) -> float:
    """The value in name=text, where XPPAUT reads no formula."""
    value = leading_number(text)
    if text and not _LEADING_NUMBER.fullmatch(text):
        line.warn(
            name.rstrip("0123456789") if line.in_array else name,
            f"{name}={text[:40]} gives {value:g}, as in XPPAUT, which reads only a leading number "
            "here. Write the number, or a derived parameter as in !a=1/2.",
        )
    return value


def _pairs(text: str, line: Line) -> Iterator[tuple[str, str]]:
    """Each name=value of a list, in which commas or spaces separate them."""
    tight = "=".join(part.strip() for part in text.split("="))
    if tight != text.strip():
        line.warn("spaces", "the spaces around = are passed over. XPPAUT 6.11 misreads them.")
    for item in tight.replace(",", " ").split():
        name, _, value = item.partition("=")
        yield name, value


def _options(listing: Listing, line: Line) -> None:
    for name, value in _pairs(line.text[1:], line):
        if needed := option(name, value, line):
            listing.options[needed] = value_of(name, value, line)
            if needed == "t0" and listing.options[needed]:
                line.warn("t0", f"time is counted from t0, so the file's t is t + {value}.")


def _command(listing: Listing, word: str, rest: str, line: Line) -> None:
    """A line that starts with a keyword."""
    for start, reason in _UNSUPPORTED.items():
        if word.startswith(start):
            raise ModelError(reason)
    unused = [reason for start, reason in _UNUSED.items() if word.startswith(start)]
    if unused:
        line.warn("unused", unused[0])
    elif word.startswith(("p", "n")):
        kind: Kind = "par" if word.startswith("p") else "number"
        for name, text in _pairs(rest, line):
            listing.declare(Declared(kind, name, line, value=value_of(name, text, line)))
    elif word.startswith("i"):
        listing.starts += [Start(name.lower(), text, line) for name, text in _pairs(rest, line)]
    elif word.startswith("au"):
        name, formula = _sides(rest)
        listing.outputs.append(Declared("aux", name, line, parsed(formula)))
    elif word.startswith("v"):
        name, formula = _sides(rest)
        listing.declare(Declared("volterra", re.sub(r"\([tT]\)$", "", name), line, parsed(formula)))
    elif word.startswith("t"):
        name, *words = rest.split()
        listing.declare(Declared("table", name, line, arguments=tuple(words)))
    elif word.startswith("g"):
        listing.flags.append(_flag(rest, line))
    elif not word.startswith("on"):
        raise ModelError(f"{word[:40]!r} is not a keyword. If this is a comment, put # before it.")


def _sides(text: str) -> tuple[str, str]:
    """The left side of an equation, without spaces, and the right side."""
    left, equals, right = text.partition("=")
    if not equals or not left.strip():
        raise ModelError(
            f"Expected name=formula, not {text[:40]!r}. If this is a comment, put # before it."
        )
    return "".join(left.split()), right


def _equation(listing: Listing, line: Line) -> None:
    """A line with no keyword, whose left side says what it is."""
    left, right = _sides(line.text)
    if left == "0":
        raise ModelError("An algebraic equation (0=) is not supported. Solve it for its variable.")
    if re.fullmatch(rf"{_NAME}\([tT]\+1\)", left):
        raise ModelError(
            f"{left} is a map in discrete time, which is not supported. "
            "Only differential equations are read."
        )
    formula = parsed(right)
    if derivative := re.fullmatch(rf"({_NAME})'|[dD]({_NAME})/[dD][tT]", left):
        listing.declare(Declared("state", derivative[1] or derivative[2], line, formula))
    elif left.endswith("(0)"):
        listing.starts.append(Start(left[:-3].lower(), "".join(right.split()), line, formula))
    elif call := re.fullmatch(rf"({_NAME})\(({_NAME}(?:,{_NAME})*)\)", left):
        arguments = tuple(call[2].lower().split(","))
        is_integral = arguments == ("t",) and any(formula.find_data("integral"))
        kind: Kind = "volterra" if is_integral else "function"
        listing.declare(Declared(kind, call[1], line, formula, arguments=arguments))
    elif left.startswith("!"):
        listing.declare(Declared("derived", left[1:], line, formula))
    else:
        listing.declare(Declared("fixed", left, line, formula))


def _flag(text: str, line: Line) -> Flag:
    head, _, body = text.rpartition("{")
    form = re.fullmatch(r"([-+]?1|0)[\s{](.*)", head, re.DOTALL)
    if form is None or not body.endswith("}"):
        raise ModelError("Write an event as in: global 1 v-1 {v=0}. Its sign is 1, -1 or 0.")
    sides = [_sides(part) for part in body[:-1].split(";") if part.strip()]
    assignments = [(name.lower(), parsed(formula)) for name, formula in sides]
    return Flag(int(form[1]), parsed(form[2].strip().strip("{}")), assignments, line)
