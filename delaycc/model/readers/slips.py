"""Catching `x` written for `x(t)` in a model file, where SymPy would give a wrong number.

SymPy turns exp(x) and x.diff(t) into 1, and Heaviside(x), sign(x) and erf(x) into 0, if x is a
bare function. No trace of it reaches `Model`, so the calls in the file are checked as they run.
"""

import ast
from typing import Any

import sympy as sp
from sympy.core.function import UndefinedFunction

from delaycc.errors import ModelError

_GUARD = "__delaycc_guard__"


def guard_calls(tree: ast.Module) -> ast.Module:
    """Rewrite each f(...) as guard(f)(...). The code needs `GUARDS` among its globals."""
    for call in [node for node in ast.walk(tree) if isinstance(node, ast.Call) and node.args]:
        guarded = ast.Call(ast.Name(_GUARD, ast.Load()), [call.func], [])
        ast.copy_location(guarded.func, call.func)
        call.func = ast.copy_location(guarded, call.func)
    return tree


def _guard(function: Any) -> Any:
    """`function` itself, or a checked stand-in if it is one of SymPy's that expect expressions."""
    if function is sp.Expr.diff:
        raise ModelError("A state is used without its time. Write x(t).diff(t), not x.diff(t).")
    if not (isinstance(function, sp.FunctionClass) or function is sp.diff):
        return function
    if function is sp.Function:
        return function

    def checked(*args: object, **options: object) -> object:
        for arg in args:
            if isinstance(arg, UndefinedFunction):
                raise ModelError(f"A state is used without its time. Write {arg}(t), not {arg}.")
        return function(*args, **options)

    return checked


GUARDS = {_GUARD: _guard}
