"""The types of the arguments in which users give parts of a model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import sympy as sp
from numpy.typing import ArrayLike

from delaycc.model.histories.record import History


@runtime_checkable
class HistorySource(Protocol):
    """A result that can serve as a history, such as a cycle or a trajectory."""

    def __history__(self) -> History: ...


# A number, or a SymPy expression.
ExpressionLike: TypeAlias = sp.Expr | float
# A state, as x, x(t) or its name.
StateKey: TypeAlias = sp.FunctionClass | sp.Expr | str
# A parameter, as its symbol or its name.
ParameterKey: TypeAlias = sp.Expr | str
# The keys of these mappings are states or parameters. They are typed loosely because a mapping is
# invariant in its key, so that a plain dict[str, ...] would not be accepted otherwise.
ParameterValues: TypeAlias = Mapping[Any, ExpressionLike | ArrayLike]
# An expression for each of some states.
Expressions: TypeAlias = Mapping[Any, ExpressionLike]
# Each state with its derivative, or equations. An expression by itself is equal to zero.
EquationsLike: TypeAlias = Expressions | sp.Eq | sp.Expr | Iterable[sp.Eq | sp.Expr]
# The term that is added to each state's equation: an expression, or samples (times, values).
ForcingLike: TypeAlias = Mapping[Any, ExpressionLike | tuple[ArrayLike, ArrayLike]]
# The history of one state: a value or an expression in t, samples, a function of time, or a result.
StateHistory: TypeAlias = (
    ExpressionLike
    | tuple[ArrayLike, ArrayLike]
    | Callable[[float], ArrayLike]
    | History
    | HistorySource
)
# One of those for all states together, or for each in a sequence, or for some in a mapping.
HistoryLike: TypeAlias = (
    StateHistory | ArrayLike | Sequence[StateHistory] | Mapping[Any, StateHistory]
)
# One value for all states, or for each in a sequence, or for some in a mapping.
InitialValues: TypeAlias = ExpressionLike | ArrayLike | Sequence[ExpressionLike] | Expressions
