"""Breaking a long expression into lines that fit a page."""

import re
from collections.abc import Iterator

import sympy as sp

from delaycc.printing.printer import latex, ordered_terms

# This mark stands before a factor. It becomes a thin space, or × at the start of a line.
_TIMES = "\0"
# This mark stands before a term that is itself broken, and so reads best from the start of a line.
_OPENS = "\1"

# The widths are in points of 10 pt Computer Modern, rounded up. A sign includes its spacing.
_TOKENS_OF_WIDTH = {
    0.0: r"\left \right \limits \mathit \mathrm \text \textit \ensuremath \dot \hat \bar \tilde",
    2.0: r"\Bigl \Bigr \Big \operatorname \,",
    2.8: ".",
    5.0: "0 1 2 3 4 5 6 7 8 9 ( ) [ ] ,",
    7.3: r"\cdot",
    8.7: "A B C D E F G H K L N O P Q R S T U V X Y Z",
    10.9: "m w M W",
    12.3: r"+ - \times \pm \wedge \vee",
    13.4: r"= < > \leq \geq \neq",
    15.5: r"\sin \cos \tan \exp \log",
    22.0: r"\sinh \cosh \tanh \max \min \sqrt \int \quad",
}
_WIDTHS = {token: size for size, tokens in _TOKENS_OF_WIDTH.items() for token in tokens.split()}
# Any other letter or command has one of these widths, and a fraction adds a margin to its parts.
_LETTER = 5.8
_COMMAND = 7.0
_FRACTION = 2.4
# A subscript or a superscript is narrower by this factor.
_SCRIPT = 0.82
# A piece fills this share of a line at most, which leaves room for the signs and brackets that
# enclosing terms attach to it.
_PIECE_SHARE = 0.85
_RELATIONS = {"==": "=", "!=": r"\neq", "<=": r"\leq", ">=": r"\geq"}
_TOKEN = re.compile(r"\\(?:begin|end)\{\w+\}|\\[a-zA-Z]+|\\.|\S")


def width(source: str) -> float:
    """An estimate of the width of math-mode LaTeX in points, on the wide side."""
    return _group_width(iter(_TOKEN.findall(source)))


def _group_width(tokens: Iterator[str]) -> float:
    """The width up to the end of the current group. Of several rows, it is that of the widest."""
    rows = [0.0]
    for token in tokens:
        if token == "}" or token.startswith(r"\end{"):
            break
        if token == "\\\\":
            rows.append(0.0)
        else:
            rows[-1] += _token_width(token, tokens)
    return max(rows)


def _token_width(token: str, tokens: Iterator[str]) -> float:
    def argument() -> float:
        return _token_width(next(tokens, "."), tokens)

    if token == "{":
        return _group_width(tokens)
    if token.startswith(r"\begin{"):
        return _group_width(tokens) + 4 * _COMMAND
    if token == r"\frac":
        return max(argument(), argument()) + _FRACTION
    if token in ("^", "_"):
        return _SCRIPT * argument()
    return _WIDTHS.get(token, _COMMAND if token.startswith("\\") else _LETTER)


def lines(expr: sp.Basic, room: float) -> list[str]:
    """LaTeX for `expr` in lines of at most `room` points, as far as it can be broken."""
    whole = latex(expr)
    if width(whole) <= room:
        return [whole]
    result: list[str] = []
    used = float("inf")
    for piece in _pieces(expr, _PIECE_SHARE * room):
        if piece.startswith(_OPENS) and used > room / 3:
            used = float("inf")
        piece = piece.replace(_OPENS, "")
        inline = piece.replace(_TIMES, r"\, ")
        used += width(inline)
        if used <= room:
            result[-1] += " " + inline
        else:
            opening = r"\times " + piece[1:] if piece.startswith(_TIMES) else piece
            result.append(opening.replace(_TIMES, r"\, "))
            used = width(result[-1])
    return result


def _pieces(expr: sp.Basic, room: float) -> list[str]:
    """LaTeX for `expr`, cut wherever a line may end. No piece has an unmatched brace or \\left."""
    whole = latex(expr)
    if width(whole) <= room or not expr.args:
        return [whole]
    if expr.is_Add:
        return _sum(expr, room)
    if expr.is_Mul or (expr.is_Pow and expr.exp.is_negative):
        return _product(expr, room)
    if expr.is_Pow and width(latex(expr.exp)) < room / 4:
        return _wrap(r"\Bigl(", _pieces(expr.base, room), rf"\Bigr)^{{{latex(expr.exp)}}}")
    if expr.is_Pow:
        return _pieces(sp.exp(expr.exp * sp.log(expr.base), evaluate=False), room)
    if isinstance(expr, sp.Integral) and all(len(limit) == 3 for limit in expr.limits):
        pieces = _factor(expr.function, room)
        for variable, start, end in (map(latex, limit) for limit in expr.limits):
            pieces = _wrap(rf"\int_{{{start}}}^{{{end}}}", pieces, rf"\, d{variable}")
        return _wrap(r"\Bigl[", pieces, r"\Bigr]")
    if isinstance(expr, sp.Piecewise):
        return _cases(expr, room)
    if isinstance(expr, sp.Rel):
        sign = _RELATIONS.get(expr.rel_op, expr.rel_op)
        return _pieces(expr.lhs, room) + _wrap(sign, _pieces(expr.rhs, room), "")
    if isinstance(expr, sp.Abs):
        return _wrap(r"\Bigl|", _pieces(expr.args[0], room), r"\Bigr|")
    if isinstance(expr, sp.core.function.Application):
        return _call(expr, room)
    return [whole]


def _wrap(before: str, pieces: list[str], after: str) -> list[str]:
    pieces = [f"{before} {pieces[0]}".lstrip(" "), *pieces[1:]]
    return [*pieces[:-1], f"{pieces[-1]} {after}".rstrip(" ")]


def _sum(expr: sp.Expr, room: float) -> list[str]:
    pieces: list[str] = []
    for term in ordered_terms(expr):
        negative = term.is_Mul and term.args[0].is_Number and term.args[0] < 0
        if negative or (term.is_Number and term < 0):
            first, *rest = _wrap("-", _factor(-term, room), "")
        else:
            first, *rest = _wrap("+" if pieces else "", _pieces(term, room), "")
        pieces += [_OPENS + first if rest and pieces else first, *rest]
    return pieces


def _factor(expr: sp.Expr, room: float) -> list[str]:
    pieces = _pieces(expr, room)
    return _wrap(r"\Bigl(", pieces, r"\Bigr)") if expr.is_Add else pieces


def _product(expr: sp.Expr, room: float) -> list[str]:
    """The short factors as one fraction, then each long factor, then each long divisor."""
    short: list[sp.Expr] = []
    above, below = [], []
    for factor in expr.as_ordered_factors():
        if width(latex(factor)) <= room / 2 and width(latex(sp.Mul(*short, factor))) <= room:
            short.append(factor)
        elif factor.is_Pow and factor.exp.is_negative:
            below.append(sp.Pow(factor.base, -factor.exp))
        else:
            above.append(factor)
    front = sp.Mul(*short)
    groups = [_factor(factor, room) for factor in above]
    if front not in (1, -1) or not groups:
        groups.insert(0, _factor(front, room))
    elif front == -1:
        groups[0] = _wrap("-", groups[0], "")
    pieces = groups[0]
    for group in groups[1:]:
        pieces += _wrap(r"\cdot" if group[0][0].isdigit() else _TIMES, group, "")
    for divisor in below:
        pieces += _wrap(r"\Big/", _factor(divisor, room), "")
    return pieces


def _cases(expr: sp.Piecewise, room: float) -> list[str]:
    pieces: list[str] = []
    for value, condition in expr.args:
        branch = _pieces(value, room)
        if condition is sp.true:
            branch.append(r"\text{ otherwise}")
        else:
            branch += _wrap(r"\text{ if }", _pieces(condition, room), "")
        pieces = [*_wrap("", pieces, r";\;"), *branch] if pieces else branch
    return _wrap(r"\Bigl\{", pieces, r"\Bigr\}")


def _call(expr: sp.Basic, room: float) -> list[str]:
    args = expr.pargs if isinstance(expr, sp.Heaviside) else expr.args
    name = {sp.Heaviside: "H", sp.Max: "max", sp.Min: "min"}.get(expr.func, expr.func.__name__)
    if isinstance(expr, sp.DiracDelta):
        head = r"\delta" + "".join(f"^{{({order})}}" for order in args[1:])
        args = args[:1]
    elif expr.func.__module__ and expr.func.__module__.startswith("sympy.") and name.isalnum():
        head = rf"\operatorname{{{name}}}"
    else:
        head = latex(sp.Symbol(name))
    pieces = [piece for arg in args[:-1] for piece in _wrap("", _pieces(arg, room), ",")]
    return _wrap(head + r"\Bigl(", pieces + _pieces(args[-1], room), r"\Bigr)")
