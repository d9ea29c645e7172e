"""The grammar of XPPAUT's formulas, with its own precedence.

A comparison binds as tightly as a power, & as a product and | as a sum. Each level is read from
left to right, so 2^3^2 is 64. Spaces and letter case mean nothing.
"""

from functools import cache
from typing import TYPE_CHECKING, Any

from delaycc.errors import ModelError

if TYPE_CHECKING:
    from lark import Lark

# This is a tree of lark's. Its `data` names the rule, and its `children` are trees and tokens.
Tree = Any

_GRAMMAR = r"""
?sum: product (ADD product)*
?product: signed (MULTIPLY signed)*
?signed: power | (ADD | NOT) signed -> prefix
?power: operand (RAISE tight)*
?tight: operand | ADD tight -> prefix
?operand: NUMBER -> number
    | NAME -> name
    | NAME "(" sum ("," sum)* ")" -> call
    | "(" sum ")"
    | _IF sum _THEN sum _ELSE sum ")" -> choice
    | _SUM sum "," sum _OF sum ")" -> series
    | _INT ["[" sum "]"] "{" [sum "#"] sum "}" -> integral

ADD: /[-+|]/
MULTIPLY: /\*(?!\*)|[\/&]/
RAISE: /\^|\*\*|[<>=!]=|[<>]/
NOT.2: /not(?=\()/
_IF.2: "if("
_THEN.2: ")then("
_ELSE.2: ")else("
_SUM.2: "sum("
_OF.2: ")of("
_INT.2: /int(?=[\[{])/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?/
NAME: /[^\W\d]\w*'?/
"""
# A message shows this many characters on each side of a fault.
_SHOWN = 20


@cache
def _parser() -> "Lark":
    from lark import Lark

    return Lark(_GRAMMAR, start="sum", parser="lalr")


def parsed(formula: str) -> Tree:
    """The tree of a formula, with its names in lower case."""
    from lark import UnexpectedInput

    text = "".join(formula.lower().split())
    try:
        return _parser().parse(text)
    except UnexpectedInput as error:
        if getattr(getattr(error, "token", None), "type", "") == "$END":
            raise ModelError(
                f"The formula {text[-2 * _SHOWN :]!r} ends too soon. Look for a missing bracket, "
                "or a missing \\ at the end of the line."
            ) from None
        place = error.pos_in_stream or 0
        raise ModelError(
            f"The formula cannot be read at {text[place : place + _SHOWN]!r}, after "
            f"{text[max(place - _SHOWN, 0) : place]!r}. Correct it there."
        ) from None
