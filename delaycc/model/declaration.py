"""State functions that refuse to be used without their time.

SymPy takes a bare function for an expression, and turns exp(x) and x.diff(t) into 1, and
Heaviside(x) and sign(x) into 0. No trace of the slip reaches `Model`, so the state itself objects.
"""

import copyreg
import inspect
import reprlib
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import sympy as sp
from sympy.core.function import UndefinedFunction

from delaycc.errors import ModelError

# SymPy converts whatever it is given with these. The caller above them says what it is wanted for.
_CONVERTERS = {"sympify", "_sympify", "<genexpr>", "<listcomp>"}
# These take a function as a function, as in `expression.subs(x, y)` and `expression.has(x)`.
_SEARCHES = {"subs", "sympify_old", "sympify_new", "replace", "_has", "_make_find_query"}
# These only sort it, as printers and `lambdify` do.
_SORTS = {"default_sort_key", "ordered"}


class StateFunction(UndefinedFunction):  # type: ignore[misc]
    """Equal to `sympy.Function(name)`. Calling it calls that, so expressions never hold it."""

    def __call__(cls, *args: object, **options: object) -> sp.Expr:
        return plain(cls)(*args, **options)

    def __eq__(cls, other: object) -> bool:
        return isinstance(other, UndefinedFunction) and bool(plain(cls) == plain(other))

    def __hash__(cls) -> int:
        return hash(plain(cls))

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, plain(cls))

    def _refuse(cls, *_: object) -> NoReturn:
        raise ModelError(f"A state is used without its time. Write {cls}(t), not {cls}.")

    @property
    def __sympy__(cls) -> bool:
        """What SymPy reads first of anything that it is given. False marks a class."""
        frame = inspect.currentframe()
        caller = frame.f_back if frame else None
        while caller and caller.f_code.co_name in _CONVERTERS:
            caller = caller.f_back
        if not caller or caller.f_code.co_name not in _SEARCHES | _SORTS:
            cls._refuse()
        return False

    @property
    def diff(cls) -> Callable[..., NoReturn]:
        return cls._refuse

    subs = diff

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __pow__ = __rpow__ = _refuse
    __truediv__ = __rtruediv__ = __floordiv__ = __rfloordiv__ = __mod__ = __rmod__ = _refuse
    __neg__ = __pos__ = __abs__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse


# A class is pickled by its name in a module, which a state does not have.
copyreg.pickle(StateFunction, lambda state: (StateFunction, (state.name,)))


def plain(function: Any) -> Any:
    """The ordinary SymPy function that a `StateFunction` stands for. Others pass unchanged."""
    if isinstance(function, StateFunction):
        return sp.Function(function.name, **function._kwargs)
    return function


def states(names: str | Iterable[str]) -> sp.FunctionClass | tuple[sp.FunctionClass, ...]:
    """Make the state functions of a model.

    Each is equal to the `sympy.Function` of its name, but raises an error if it is used without
    its time, as in ``sympy.exp(x)``, which SymPy would silently turn into 1.

    Parameters
    ----------
    names : str or iterable of str
        Names separated by spaces or commas, as for `sympy.symbols`. "x0:3" is x0, x1 and x2.

    Returns
    -------
    function or tuple of functions
        One state for a single name, and otherwise a tuple.

    Raises
    ------
    ModelError
        If there is no name, or one is not a string.

    Examples
    --------
    >>> x, y = states("x y")
    >>> from delaycc import t
    >>> sp.exp(x(t - 1)) * y(t)
    y(t)*exp(x(t - 1))
    """
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    try:
        made = [state for name in listed for state in _named(name)]
    except (TypeError, ValueError):
        made = []
    if not made:
        raise ModelError(f'{reprlib.repr(names)} names no states. Write dc.states("x y").')
    if isinstance(names, str) and isinstance(sp.symbols(names), sp.Symbol):
        return made[0]
    return tuple(made)


def _named(names: object) -> list[StateFunction]:
    if not isinstance(names, str):
        raise TypeError
    return [StateFunction(symbol.name) for symbol in sp.symbols(names, seq=True)]
