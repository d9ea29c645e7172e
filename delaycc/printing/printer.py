"""SymPy's LaTeX printer, with names kept as text and terms in the order in which they are read."""

from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter

from delaycc.printing.typesetting import typeset_name


def latex(expr: object) -> str:
    """Math-mode LaTeX for an expression, an equation or a matrix. It needs only amsmath."""
    return str(_Printer().doprint(expr))


def ordered_terms(expr: sp.Expr) -> list[sp.Expr]:
    """The terms of a sum, as in t - τ and 1 + x(t). Series go by rising power and harmonic."""
    if expr.has(sp.sin, sp.cos):
        return sorted(expr.args, key=_fourier_order)
    leader = sp.S.One if expr.has(AppliedUndef) else sp.Symbol("t")
    return sorted(expr.as_ordered_terms(), key=lambda term: term != leader)


def _fourier_order(term: sp.Expr) -> tuple[Any, ...]:
    factors = [factor for factor in sp.Mul.make_args(term) if not factor.is_number]
    plain = [factor for factor in factors if not factor.has(sp.sin, sp.cos)]
    powers = [factor.as_base_exp() for factor in factors]
    waves = [base for base, _ in powers if isinstance(base, sp.sin | sp.cos)]
    exponents = [factor.as_base_exp()[1] for factor in plain]
    return (
        sum(float(exponent) for exponent in exponents if exponent.is_Number),
        sorted(map(str, plain)),
        len(factors) - len(plain) - len(waves),
        sorted(_harmonic(wave.args[0]) for wave in waves),
        [isinstance(wave, sp.sin) for wave in waves],
    )


def _harmonic(angle: sp.Expr) -> list[tuple[str, float]]:
    """The variables of an angle, each with the size of its numerical factor."""
    result = []
    for term in sp.Add.make_args(angle):
        factors = sp.Mul.make_args(term)
        number = sp.Mul(*[factor for factor in factors if factor.is_number])
        variable = [str(factor) for factor in factors if not factor.is_number]
        if variable:
            result.append(("*".join(variable), abs(complex(number))))
    return sorted(result)


class _Printer(LatexPrinter):  # type: ignore[misc]
    def _as_ordered_terms(self, expr: sp.Expr, order: object = None) -> list[sp.Expr]:
        return ordered_terms(expr)

    def _print_Symbol(self, expr: sp.Symbol, style: str = "plain") -> str:
        return typeset_name(expr.name)

    def _hprint_Function(self, func: str) -> str:
        if func.isascii() and func.isalnum():
            return str(super()._hprint_Function(func))
        return typeset_name(func)

    def _call(self, name: str, args: tuple[sp.Expr, ...], exp: str | None) -> str:
        call = rf"{name}{{\left({', '.join(map(self._print, args))}\right)}}"
        return call if exp is None else f"{call}^{{{exp}}}"

    def _print_AppliedUndef(self, expr: sp.Expr, exp: str | None = None) -> str:
        return self._call(typeset_name(expr.func.__name__), expr.args, exp)

    def _print_Heaviside(self, expr: sp.Expr, exp: str | None = None) -> str:
        # SymPy writes θ, which here is the phase of a force.
        return self._call(r"\operatorname{H}", expr.pargs, exp)
