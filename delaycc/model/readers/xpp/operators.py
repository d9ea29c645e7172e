"""XPPAUT's operators and built-in functions, on SymPy expressions."""

from collections.abc import Callable

import sympy as sp

from delaycc.errors import ModelError
from delaycc.model.readers.sbml.operators import OPERATORS, Operator, number, rounded


def _mod(value: sp.Expr, period: sp.Expr) -> sp.Expr:
    """The remainder, between 0 and a positive period."""
    if value.is_number and period.is_number:
        return number(float(value) % float(period))
    return value - period * sp.floor(value / period)


def _of_numbers(name: str) -> Callable[..., sp.Expr]:
    """A function that native code lacks, so that it must be worked out now."""

    def function(*values: sp.Expr) -> sp.Expr:
        from scipy import special

        if not all(value.is_number for value in values):
            raise ModelError(f"{name} is supported only for plain numbers. Use a table of it.")
        *order, argument = map(float, values)
        routine = {"besselj": "jv", "bessely": "yv", "besseli": "iv", "lgamma": "gammaln"}[name]
        return number(float(getattr(special, routine)(*map(int, order), argument)))

    return function


_SAME = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "abs", "ln")
FUNCTIONS: dict[str, Operator] = {
    **{name: OPERATORS[name] for name in _SAME},
    **{f"a{name}": OPERATORS[f"arc{name}"] for name in ("sin", "cos", "tan")},
    **{name: OPERATORS[name]._replace(fewest=2, most=2) for name in ("max", "min")},
    **{f"bessel{kind}": Operator(_of_numbers(f"bessel{kind}"), 2, 2) for kind in "jyi"},
    "lgamma": Operator(_of_numbers("lgamma")),
    "log": OPERATORS["ln"],
    "log10": Operator(lambda value: OPERATORS["log"].function(sp.Integer(10), value)),
    "flr": OPERATORS["floor"],
    "ceil": OPERATORS["ceiling"],
    "sqrt": Operator(sp.sqrt),
    "sign": Operator(sp.sign),
    "erf": Operator(sp.erf),
    "erfc": Operator(sp.erfc),
    "heav": Operator(lambda value: sp.Heaviside(value, 1)),
    "atan2": Operator(sp.atan2, 2, 2),
    "mod": Operator(_mod, 2, 2),
}
_SIGNS = {
    "*": "times",
    "/": "divide",
    "^": "power",
    "**": "power",
    "&": "and",
    "|": "or",
    "<": "lt",
    ">": "gt",
    "<=": "leq",
    ">=": "geq",
    "==": "eq",
    "!=": "neq",
    "not": "not",
}
SIGNS: dict[str, Operator] = {sign: OPERATORS[name] for sign, name in _SIGNS.items()}
UNSUPPORTED = {
    "ran": "a random number",
    "normal": "a random number",
    "poisson": "a random number",
    "hom_bcs": "a boundary condition",
    "ishift": "an assignment to an array",
    "set": "an assignment to an array",
}
RESERVED = {*FUNCTIONS, "t", "pi", "delay", "shift", "del_shft", "if", "not", "sum"} - {"ceil"}


def applied(operator: Operator, *values: sp.Basic) -> sp.Basic:
    """The operator's result. A constant is rounded to a double."""
    return rounded(operator.function(*map(operator.operand, values)))
