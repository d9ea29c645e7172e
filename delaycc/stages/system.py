"""A compiled model."""

from __future__ import annotations

import os
import reprlib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import sympy as sp

from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import cached
from delaycc.engine.field import Field
from delaycc.errors import ArgumentError
from delaycc.stages.display import attribute_table
from delaycc.symbolic import derivation
from delaycc.symbolic.loading import load_model
from delaycc.symbolic.model import Model


class Result:
    """The base of every result: it cannot be changed once it is made."""

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed. Compute a new one.")

    def _repr_html_(self) -> str | None:
        """A table for notebooks, unless the result shows as mathematics."""
        return None if hasattr(self, "_repr_latex_") else attribute_table(self)


@lru_cache(maxsize=64)
def lowered(states: tuple[Any, ...], expressions: tuple[sp.Expr, ...]) -> FieldCode:
    """The code of some canonical expressions. Equal expressions are lowered once in a process."""
    return FieldCode(states, expressions)


class System(Result):
    """A model lowered to native code, and what SymPy derives from it. Made by `compile`."""

    model: Model
    _field: Field

    def __init__(self, model: Model) -> None:
        self._set(model=model, _field=lowered(model.states, model.rhs).bind(model.parameters))

    @property
    def states(self) -> tuple[Any, ...]:
        return self.model.states

    @property
    def parameters(self) -> Mapping[Any, float]:
        return self.model.parameters

    def with_parameters(self, values: Mapping[Any, Any] | None = None, /, **named: Any) -> System:
        """The same code with other values. Nothing is compiled again, even for a delay."""
        return System(self.model.with_parameters(values, **named))

    @cached
    def kernel(self) -> sp.Matrix:
        """The matrix Ω̄(σ), in which the states stand for the cycle."""
        return sp.ImmutableMatrix(derivation.kernel(self.model))

    def nonlinear_term(self, order: int) -> sp.Matrix:
        """F_nl,ℓ: the terms of the right-hand side of degree `order` in the deviation."""
        return derivation.nonlinear_term(self.model, order)

    @property
    def variational_equations(self) -> list[sp.Eq]:
        return derivation.variational_equations(self.model)

    @property
    def adjoint_equations(self) -> list[sp.Eq]:
        return derivation.adjoint_equations(self.model)

    def _forced(self, forcing: Sequence[sp.Expr]) -> FieldCode:
        """The code of the model plus a canonical forcing. Bind it to values for all its symbols."""
        rhs = tuple(f if g == 0 else f + g for f, g in zip(self.model.rhs, forcing, strict=True))
        return lowered(self.states, rhs)

    def __reduce__(self) -> tuple[Any, ...]:
        return System, (self.model,)

    def __repr__(self) -> str:
        return f"<System compiled from {self.model!r}>"

    def _repr_latex_(self) -> str:
        return self.model._repr_latex_()


def as_system(source: object) -> System:
    """The system of a model, a model file, a bundled model's name, or any later result."""
    source = getattr(source, "system", source)
    if isinstance(source, str | os.PathLike):
        source = load_model(source)
    if isinstance(source, Model):
        return System(source)
    if isinstance(source, System):
        return source
    raise ArgumentError(
        f"Expected a model, but got {reprlib.repr(source)}. Make one with dc.Model(equations, "
        "parameters), or read one with dc.load_model(path)."
    )


def compile(model: Model | System | str | os.PathLike[str]) -> System:
    """Lower a model to native code. Derivatives are compiled later, when they are first used.

    >>> system = compile("gene")
    >>> system.with_parameters(tau=1.1).parameters["tau"]
    1.1
    """
    system = as_system(model)
    system._field.function.pointwise()
    return system
