"""A compiled model."""

from __future__ import annotations

import os
import reprlib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Protocol, TypeAlias

import sympy as sp

from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import cached
from delaycc.engine.field import Field
from delaycc.errors import ArgumentError
from delaycc.model import derivation
from delaycc.model.model import Model
from delaycc.model.readers.loading import load_model
from delaycc.results import Result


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

    def __reduce__(self) -> tuple[Any, ...]:
        return System, (self.model,)

    def __repr__(self) -> str:
        return f"<System compiled from {self.model!r}>"

    def _repr_latex_(self) -> str:
        return self.model._repr_latex_()


class HasSystem(Protocol):
    """A later result, which stands for the system that it was made from."""

    @property
    def system(self) -> System: ...


# A system, a model, the path of a model file, a bundled model's name, or any later result.
SystemLike: TypeAlias = System | Model | str | os.PathLike[str] | HasSystem


def field_of(system: System) -> Field:
    """The native field behind a system, for the rest of the package."""
    return system._field


def forced_code(model: Model, forcing: Sequence[sp.Expr]) -> FieldCode:
    """The code of a model plus a canonical forcing. Bind it to values for all its symbols."""
    rhs = tuple(f if g == 0 else f + g for f, g in zip(model.rhs, forcing, strict=True))
    return lowered(model.states, rhs)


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
