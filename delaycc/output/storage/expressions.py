"""SymPy expressions as JSON trees over a fixed list of nodes. No text is ever parsed or run."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp
from mpmath.libmp import from_man_exp
from sympy.codegen import cfunctions
from sympy.core.function import AppliedUndef

from delaycc import limits
from delaycc.errors import ArgumentError
from delaycc.model.reads import Rate, is_fixed, is_window
from delaycc.model.sharing import nodes_of, unevaluated
from delaycc.model.tables import Lookup, Table, lookup
from delaycc.model.trains import Train
from delaycc.model.values import evaluate
from delaycc.output.storage.archive import Entry

_UNARY = (
    "exp log sin cos tan sec csc cot sinc asin acos atan asec acsc acot sinh cosh tanh sech csch "
    "coth asinh acosh atanh acoth erf erfc floor ceiling frac sign re im conjugate gamma loggamma "
    "factorial"
)
_BINARY = "atan2 binomial beta lowergamma uppergamma besselj bessely besseli besselk"
_VARIADIC = "add mul max min and or xor"
# Each operation has its class, and its least and greatest number of arguments.
OPERATIONS: dict[str, tuple[Any, int, float]] = {
    **{name: (getattr(sp, name), 1, 1) for name in _UNARY.split()},
    **{name: (getattr(cfunctions, name), 1, 1) for name in ("expm1", "log1p", "log2", "log10")},
    **{name: (getattr(sp, name), 2, 2) for name in _BINARY.split()},
    **{name: (getattr(sp, name.title()), 2, math.inf) for name in _VARIADIC.split()},
    "abs": (sp.Abs, 1, 1),
    "not": (sp.Not, 1, 1),
    "pow": (sp.Pow, 2, 2),
    "mod": (sp.Mod, 2, 2),
    "heaviside": (sp.Heaviside, 2, 2),
    "delta": (sp.DiracDelta, 1, 2),
    "train": (Train, 2, 2),
    "rate": (Rate, 1, 1),
    "if": (sp.ITE, 3, 3),
    "lambertw": (sp.LambertW, 1, 2),
    "<": (sp.Lt, 2, 2),
    "<=": (sp.Le, 2, 2),
    ">": (sp.Gt, 2, 2),
    ">=": (sp.Ge, 2, 2),
    "==": (sp.Eq, 2, 2),
    "!=": (sp.Ne, 2, 2),
}
CONSTANTS = {
    "pi": sp.pi,
    "imaginary_unit": sp.I,
    "e": sp.E,
    "euler_gamma": sp.EulerGamma,
    "golden_ratio": sp.GoldenRatio,
    "infinity": sp.oo,
    "-infinity": -sp.oo,
    "nan": sp.nan,
    "complex_infinity": sp.zoo,
    "true": sp.true,
    "false": sp.false,
}
_SIGNS = ("positive", "negative", "nonpositive", "nonnegative", "nonzero", "real")
_OTHER_FACTS = (
    "zero integer noninteger even odd prime composite rational irrational algebraic transcendental "
    "finite infinite complex imaginary commutative hermitian antihermitian"
)
ASSUMPTIONS = frozenset({*_SIGNS, *(f"extended_{sign}" for sign in _SIGNS), *_OTHER_FACTS.split()})
_NAMES = {kind: name for name, (kind, _, _) in OPERATIONS.items()}
_NAMES |= {type(value): name for name, value in CONSTANTS.items()}
_NODES = {
    *_NAMES.values(),
    "rational",
    "float",
    "symbol",
    "state",
    "integral",
    "piecewise",
    "table",
    "varying",
    "shared",
}
_LOGICAL = ("and", "or", "xor", "not", "if")
# SymPy's recursion gives out at a few hundred levels.
DEEPEST = 100
# A part that is used more than once is written only once, if it has more nodes than this.
_LONGEST_REPEATED = 12
# SymPy works out powers and factorials of whole numbers exactly, however long that takes.
_EXPLOSIVE = {
    "pow",
    "gamma",
    "loggamma",
    "factorial",
    "binomial",
    "beta",
    "lowergamma",
    "uppergamma",
}
# This bounds their arguments, and the exponent and the precision of a Float.
_LARGEST_COUNT = 10_000
# The polynomials of a table have far fewer terms than this.
_MOST_TERMS = 100


def assumptions(item: Any) -> dict[str, bool]:
    """What a symbol or a function was declared to be."""
    given = item._assumptions_orig if isinstance(item, sp.Symbol) else item._kwargs
    return {
        fact: bool(value)
        for fact, value in sorted(given.items())
        if fact in ASSUMPTIONS and value is not None and (fact, value) != ("commutative", True)
    }


def read_assumptions(entry: Entry) -> dict[str, bool]:
    facts = entry.fields()
    entry.require(facts.keys() <= ASSUMPTIONS, "a set of known assumptions")
    return {fact: value.flag() for fact, value in facts.items()}


def shared_parts(expressions: Sequence[sp.Basic]) -> dict[sp.Expr, int]:
    """The parts that are best written once, each numbered after those in it.

    These are the long parts that recur, and enough others that no tree is nested too deeply.
    """
    nodes = nodes_of(*expressions)
    uses = Counter([*expressions, *(arg for node in nodes for arg in node.args)])
    shared: dict[sp.Expr, int] = {}
    lengths: dict[sp.Basic, int] = {}
    depths: dict[sp.Basic, int] = {}
    for node in nodes:
        lengths[node] = 1 + sum(lengths[arg] for arg in node.args)
        depths[node] = 1 + max((depths[arg] for arg in node.args), default=0)
        recurs = uses[node] > 1 and lengths[node] > _LONGEST_REPEATED
        is_value = isinstance(node, sp.Expr) and not node.is_number
        if is_value and (recurs or depths[node] > DEEPEST // 3):
            shared[node] = len(shared)
            lengths[node] = depths[node] = 1
    return shared


def tree(expr: Any, shared: Mapping[sp.Expr, int] | None = None, depth: int = 0) -> Any:
    """An integer, or a list of a node's name and its parts. A shared part is only referred to."""
    if shared and expr in shared:
        return ["shared", shared[expr]]
    return whole_tree(expr, shared, depth)


def whole_tree(expr: Any, shared: Mapping[sp.Expr, int] | None, depth: int = 0) -> Any:
    """The tree, with its top written out even if that is a shared part."""
    limits.require(depth, DEEPEST, "levels in an expression", "Write the expression flatter.")
    if (isinstance(expr, AppliedUndef) or is_window(expr)) and not is_fixed(expr):
        return ["varying", _node(expr, shared, depth)]
    return _node(expr, shared, depth)


def _node(expr: Any, shared: Mapping[sp.Expr, int] | None, depth: int) -> Any:
    def trees(*parts: Any) -> list[Any]:
        return [tree(part, shared, depth + 1) for part in parts]

    if expr.is_Rational:
        return int(expr.p) if expr.q == 1 else ["rational", int(expr.p), int(expr.q)]
    if expr.is_Float:
        negative, mantissa, exponent, _ = expr._mpf_
        return ["float", int(-mantissa if negative else mantissa), exponent, expr._prec]
    if isinstance(expr, sp.Symbol):
        facts = assumptions(expr)
        return ["symbol", expr.name, facts] if facts else ["symbol", expr.name]
    if isinstance(expr, AppliedUndef):
        return ["state", expr.func.__name__, *trees(*expr.args)]
    if isinstance(expr, sp.UnevaluatedExpr):
        return tree(expr.args[0], shared, depth)
    if isinstance(expr, sp.Integral):
        return ["integral", *trees(expr.function), *(trees(*limit) for limit in expr.limits)]
    if isinstance(expr, sp.Piecewise):
        return ["piecewise", *(trees(*pair.args) for pair in expr.args)]
    if isinstance(expr, Lookup):
        table = expr.args[0].table
        data = {
            "edges": table.edges,
            "coefficients": table.coefficients,
            "periodic": table.periodic,
            "first_jump": table.rough,
        }
        return ["table", data, *trees(expr.args[1])]
    if type(expr) not in _NAMES:
        raise ArgumentError(
            f"A saved file cannot hold {type(expr).__name__}, in {str(expr)[:80]}. Write it with "
            "elementary functions, or make it a parameter with a number as its value."
        )
    return [_NAMES[type(expr)], *trees(*expr.args)]


def read_tree(
    entry: Entry,
    states: Mapping[str, Any],
    depth: int = 0,
    condition: bool = False,
    shared: Sequence[sp.Expr] = (),
) -> Any:
    """The expression exactly as it was saved. `states` has the function of each state's name."""
    entry.require(depth <= DEEPEST, f"nested no more than {DEEPEST} deep")
    node = _read_node(entry, states, depth, shared)
    entry.require(isinstance(node, sp.Expr) != condition, "a condition" if condition else "a value")
    return node


def _read_node(
    entry: Entry, states: Mapping[str, Any], depth: int, shared: Sequence[sp.Expr]
) -> Any:
    def read(*parts: Entry, condition: bool = False) -> list[Any]:
        return [read_tree(part, states, depth + 1, condition, shared) for part in parts]

    if type(entry.value) is int:
        return sp.Integer(entry.value)
    entry.require(entry.items(), "a node")
    head, *parts = entry.items()
    match head.text(_NODES), parts:
        case name, [] if name in CONSTANTS:
            return CONSTANTS[name]
        case "rational", [above, below]:
            return sp.Rational(above.whole(-math.inf), below.whole(1))
        case "float", [mantissa, exponent, bits]:
            power = exponent.whole(-_LARGEST_COUNT, _LARGEST_COUNT)
            exact = from_man_exp(mantissa.whole(-math.inf), power)
            return sp.Float(exact if exact[1] else 0, precision=bits.whole(1, _LARGEST_COUNT))
        case "symbol", [label, *facts] if len(facts) <= 1:
            return sp.Symbol(label.text(), **(read_assumptions(*facts) if facts else {}))
        case "state", [label, time]:
            return states[label.text(states)](*read(time))
        case "varying", [inner]:
            return _read_node(inner, states, depth, shared)
        case "shared", [number]:
            return shared[number.whole(0, len(shared) - 1)]
        case "integral", [body, *ranges] if ranges:
            return sp.Integral(*read(body), *(read(*limit.items(3)) for limit in ranges))
        case "piecewise", [_, *_]:
            pairs = (pair.items(2) for pair in parts)
            cases = [(*read(value), *read(test, condition=True)) for value, test in pairs]
            return unevaluated(sp.Piecewise, cases)
        case "table", [data, argument]:
            return lookup(_read_table(data), *read(argument))
        case name, _ if name in OPERATIONS:
            build, least, most = OPERATIONS[name]
            entry.require(least <= len(parts) <= most, f"{name} with its number of arguments")
            arguments = read(*parts, condition=name in _LOGICAL)
            if name in _EXPLOSIVE:
                sizes = [abs(evaluate(a, {})) if a.is_number else 0 for a in arguments]
                # The base of a power may be large; it is the exponent that costs time.
                largest = sizes[1] if name == "pow" else max(sizes)
                entry.require(largest <= _LARGEST_COUNT, "a smaller number")
            return unevaluated(build, arguments)
    entry.require(False, f"{head.text()} with its parts")


def read_shared(entry: Entry, states: Mapping[str, Any]) -> list[sp.Expr]:
    """The parts to which other trees refer by number, or none if the entry is missing."""
    shared: list[sp.Expr] = []
    for item in entry.items() if entry else []:
        shared.append(read_tree(item, states, shared=shared))
        # A number is worked out in full, and by sharing a small file could hold a vast one.
        item.require(not shared[-1].is_number, "more than a number")
    return shared


def _read_table(entry: Entry) -> Table:
    edges = entry["edges"].rising(2)
    jump = entry["first_jump"]
    coefficients = entry["coefficients"].array(edges.size - 1, None)
    terms = coefficients.shape[1]
    entry["coefficients"].require(0 < terms <= _MOST_TERMS, f"1 to {_MOST_TERMS} terms wide")
    return Table(
        edges, coefficients, entry["periodic"].flag(), jump.whole(0, _MOST_TERMS) if jump else None
    )
