"""From libsbml's trees of MathML to SymPy expressions, with function definitions written out."""

import decimal
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import sympy as sp

from delaycc import limits
from delaycc.errors import ModelError, warn
from delaycc.model.readers.expansion import Extent, Extents, require_extent, require_total
from delaycc.model.readers.libraries import library
from delaycc.model.readers.sbml.operators import OPERATORS, as_number, number, rounded
from delaycc.model.reads import Rate
from delaycc.model.symbols import t
from delaycc.printing.names import suggestion

# The value of the csymbol avogadro is fixed by the specification.
_AVOGADRO = 6.02214179e23


class Node(NamedTuple):
    """A part of a formula. Its kind is "value", "name", "call", or the name of an operator."""

    kind: str
    content: Any = None
    operands: tuple["Node", ...] = ()


class _Function(NamedTuple):
    arguments: tuple[str, ...]
    body: Node


class Formulas:
    """Translates the formulas of one model. `meanings` has the expression for each id."""

    def __init__(self, model: Any, meanings: Mapping[str, sp.Expr]) -> None:
        self._meanings = meanings
        self._definitions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self._functions: dict[str, _Function] = {}
        self._calls: dict[tuple[str, tuple[Extent, ...]], Extent] = {}
        self._calling: list[str] = []
        self._extents = Extents()
        self._terms = 0
        self._where = ""

    def __call__(self, math: Any, where: str, local: Mapping[str, sp.Expr] | None = None) -> Any:
        """A number or a condition. `where` names the formula, and `local` ids hide the others."""
        self._where = where
        node = self._node(math, 0)
        extent = self._extent(node, {})
        self._terms += extent.size
        require_total(self._terms)
        try:
            return self._build(node, local or {})
        except (TypeError, ValueError, ArithmeticError) as error:
            raise ModelError(f"Cannot work out {where}: {error}. Correct its formula.") from None

    def number(self, math: Any, where: str, local: Mapping[str, sp.Expr] | None = None) -> sp.Expr:
        """The formula as a number."""
        return as_number(self(math, where, local))

    def _node(self, tree: Any, depth: int) -> Node:
        """One of libsbml's trees."""
        advice = f"It is nested too deeply: write {self._where} flatter."
        limits.require(depth, limits.DEPTH, "levels in a formula", advice)
        kind = _kinds().get(tree.getType())
        if kind is None:
            raise ModelError(
                f"There is {tree.getName() or 'MathML'} in {self._where}, which is not supported. "
                "Write it with the operators of core SBML."
            )
        if not isinstance(kind, str):
            return Node("value", kind(tree))
        if kind == "times" or _is_sum(tree):
            return self._chain(tree, depth)
        operands = tuple(self._node(child, depth + 1) for child in _children(tree))
        return Node(kind, (tree.getName() or "").strip(), operands)

    def _chain(self, tree: Any, depth: int) -> Node:
        """A sum or a product as one node, however many brackets its terms are in."""
        is_sum = _is_sum(tree)
        operands = []
        pending = [(tree, False)]
        while pending:
            part, negated = pending.pop()
            if _is_sum(part) if is_sum else part.getType() == tree.getType():
                terms = [(child, negated) for child in _children(part)]
                if _kinds()[part.getType()] == "minus":
                    terms[1] = (terms[1][0], not negated)
                pending += reversed(terms)
            else:
                node = self._node(part, depth + 1)
                operands.append(Node("minus", operands=(node,)) if negated else node)
        return Node("plus" if is_sum else "times", operands=tuple(operands))

    def _function(self, name: str, count: int) -> _Function:
        if name not in self._functions:
            self._functions[name] = self._read_function(name)
        wanted = len(self._functions[name].arguments)
        if wanted != count:
            raise ModelError(f"{name} takes {wanted} arguments, but has {count} in {self._where}.")
        return self._functions[name]

    def _read_function(self, name: str) -> _Function:
        definition = self._definitions.get(name)
        if definition is None or definition.getBody() is None:
            raise ModelError(f"The function {name} in {self._where} has no formula. Define it.")
        count = definition.getNumArguments()
        arguments = tuple(definition.getArgument(k).getName() for k in range(count))
        # Before level 3 version 2, tools marked these two kinds of function by an annotation.
        annotation = definition.getAnnotationString()
        if "sbml.org/annotations/symbols" in annotation and "wiki/Derivative" in annotation:
            return _Function(("x",), Node("rateOf", operands=(Node("name", "x"),)))
        if "sbml.org/annotations/distribution" in annotation:
            warn(f"The function {name} is marked as random. Its plain formula is used, not a draw.")
        return _Function(arguments, self._node(definition.getBody(), 0))

    def _extent(self, node: Node, arguments: Mapping[str, Extent]) -> Extent:
        """The extent with the functions written out, which is refused as soon as it is too much."""
        if node.kind == "name":
            return arguments.get(node.content, Extent(1, 1))
        parts = tuple(self._extent(operand, arguments) for operand in node.operands)
        size = 1 + sum(part.size for part in parts)
        depth = 1 + max((part.depth for part in parts), default=0)
        if node.kind == "call":
            body = self._call_extent(node.content, parts)
            size += body.size
            depth = body.depth
        elif node.kind in ("delay", "rem", "quotient"):
            # These repeat an operand.
            size = parts[0].size * parts[1].size if node.kind == "delay" and parts[1:] else 4 * size
        require_extent(Extent(size, depth), self._where[0].upper() + self._where[1:])
        return Extent(size, depth)

    def _call_extent(self, name: str, parts: tuple[Extent, ...]) -> Extent:
        if name in self._calling:
            raise ModelError(f"The function {name} calls itself, which SBML forbids. Write it out.")
        if (name, parts) not in self._calls:
            arguments, body = self._function(name, len(parts))
            self._calling.append(name)
            self._calls[name, parts] = self._extent(body, dict(zip(arguments, parts, strict=True)))
            self._calling.pop()
        return self._calls[name, parts]

    def _build(self, node: Node, local: Mapping[str, sp.Basic]) -> sp.Basic:
        if node.kind == "value":
            return node.content
        if node.kind == "name":
            return local[node.content] if node.content in local else self._meaning(node.content)
        operands = [self._build(operand, local) for operand in node.operands]
        if node.kind == "call":
            arguments, body = self._functions[node.content]
            return self._build(body, dict(zip(arguments, operands, strict=True)))
        if node.kind == "delay" and len(operands) == 2:
            return operands[0].xreplace({t: t - as_number(operands[1])})
        if node.kind == "rateOf" and len(operands) == 1:
            return Rate(as_number(operands[0]))
        operator = OPERATORS.get(node.kind)
        if operator is None or not operator.fewest <= len(operands) <= operator.most:
            raise ValueError(f"{node.kind} cannot take {len(operands)} operands")
        for place, operand in enumerate(operands):
            if not isinstance(operand, sp.Expr) or (node.kind == "piecewise" and place % 2):
                self._extents.require_condition(operand)
        return rounded(operator.function(*map(operator.operand, operands)))

    def _meaning(self, name: str) -> sp.Expr:
        if name not in self._meanings:
            hint = suggestion(name, self._meanings)
            raise ModelError(f"The id {name} in {self._where} is not declared. {hint}")
        return self._meanings[name]


def _children(tree: Any) -> list[Any]:
    return [tree.getChild(k) for k in range(tree.getNumChildren())]


def _is_sum(tree: Any) -> bool:
    kind = _kinds().get(tree.getType())
    return kind == "plus" or (kind == "minus" and tree.getNumChildren() == 2)


@cache
def _kinds() -> dict[int, str | Callable[[Any], sp.Basic]]:
    """For each of libsbml's types of node, our kind, or a function that gives its value."""
    sbml = library("libsbml")
    kinds: dict[int, str | Callable[[Any], sp.Basic]] = {
        sbml.AST_NAME: "name",
        sbml.AST_FUNCTION: "call",
        sbml.AST_FUNCTION_DELAY: "delay",
        sbml.AST_FUNCTION_RATE_OF: "rateOf",
        sbml.AST_INTEGER: lambda tree: number(tree.getInteger()),
        sbml.AST_REAL: lambda tree: number(tree.getReal()),
        sbml.AST_REAL_E: _scientific,
        sbml.AST_RATIONAL: lambda tree: rounded(
            sp.Rational(tree.getNumerator(), tree.getDenominator())
        ),
        sbml.AST_NAME_TIME: lambda _: t,
        sbml.AST_NAME_AVOGADRO: lambda _: number(_AVOGADRO),
        sbml.AST_CONSTANT_E: lambda _: sp.E,
        sbml.AST_CONSTANT_PI: lambda _: sp.pi,
        sbml.AST_CONSTANT_TRUE: lambda _: sp.true,
        sbml.AST_CONSTANT_FALSE: lambda _: sp.false,
    }
    for name in OPERATORS:
        for group in ("", "FUNCTION_", "LOGICAL_", "RELATIONAL_"):
            if hasattr(sbml, f"AST_{group}{name.upper()}"):
                kinds[getattr(sbml, f"AST_{group}{name.upper()}")] = name
    return kinds


def _scientific(tree: Any) -> sp.Expr:
    """A number with an exponent. libsbml's own value for it is rounded twice."""
    mantissa = decimal.Decimal(repr(tree.getMantissa()))
    try:
        return number(float(mantissa.scaleb(tree.getExponent())))
    except decimal.DecimalException:
        return number(tree.getReal())
