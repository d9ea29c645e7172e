"""Equations as MathML, which browsers typeset with no script and no download."""

from __future__ import annotations

import html
import re
from collections.abc import Sequence
from xml.etree import ElementTree

import sympy as sp
from latex2mathml.converter import convert_to_element
from sympy.core.function import AppliedUndef

from delaycc.printing.linebreaks import lines
from delaycc.printing.printer import latex
from delaycc.printing.typesetting import typeset_name

# This is the width of the page's text, in the points in which `lines` measures.
_ROOM = 470.0
_LOW_BRACKETS = re.compile(r"\\left\(((?:(?!\\(?:left|right|frac|int|begin)).)*)\\right\)")


def mathml(source: str, names: Sequence[str] = ()) -> str:
    """Math-mode LaTeX as an element. Those of `names` that LaTeX has to escape are set as text."""
    texts = sorted({name for name in names if r"\text" in typeset_name(name)})
    if texts:
        marks = {typeset_name(name): rf"\text{{@{k}}}" for k, name in enumerate(texts)}
        pattern = "|".join(map(re.escape, sorted(marks, key=len, reverse=True)))
        source = re.sub(pattern, lambda match: marks[match[0]], source)
    root = convert_to_element(_spaced(source))
    root.attrib = {"displaystyle": "true"}
    for element in root.iter():
        # The converter leaves character references in its tree, and escapes nothing when it writes.
        text = html.unescape(element.text or "")
        # The converter keeps the backslash of a brace that follows \Bigl.
        if text in (r"\{", r"\}"):
            text = text[1:]
        elif text == "Ω":
            element.set("mathvariant", "normal")
        element.text = texts[int(text[1:])] if re.fullmatch(r"@\d+", text) else text
    return ElementTree.tostring(root, encoding="unicode", short_empty_elements=False)


def _spaced(source: str) -> str:
    """LaTeX that MathML spaces as TeX would: brackets that need not stretch are set tighter."""
    source = re.sub(r"(?<=[\d}] )(?=\\(?:sin|cos|tan|exp|log))", r"\\, ", source)
    count = 1
    while count:
        source, count = _LOW_BRACKETS.subn(r"(\1)", source)
    return source.replace(r"\limits", "")


def expression(expr: sp.Basic) -> str:
    """An expression on one line."""
    return mathml(latex(expr), _names(expr))


def equations(pairs: Sequence[tuple[sp.Basic | str, sp.Basic]]) -> str:
    """Left and right sides in two columns, with long ones broken. A string is MathML already."""
    rows = []
    for left, right in pairs:
        first, *rest = lines(right, _ROOM)
        names = _names(right)
        broken = [
            mathml(line, names) for line in (f"{{}}= {first}", *(rf"\quad {r}" for r in rest))
        ]
        side = left if isinstance(left, str) else expression(left)
        rows.append(f"<div>{side}</div><div>{'<br>'.join(broken)}</div>")
    return '<div class="equations">\n' + "\n".join(rows) + "\n</div>"


def _names(expr: sp.Basic) -> list[str]:
    return [item.name for item in expr.atoms(sp.Symbol, AppliedUndef)]
