"""A compiled model, and the formulas that are derived from it."""

from __future__ import annotations

import os
import reprlib
from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

import sympy as sp

from delaycc.codegen.derivation import printed
from delaycc.codegen.fields import FieldCode
from delaycc.codegen.fields import lowered as lowered
from delaycc.engine.arrays import cached
from delaycc.engine.field import Field
from delaycc.errors import ArgumentError
from delaycc.model.arguments import ExpressionLike, ParameterKey, ParameterValues
from delaycc.model.model import Model
from delaycc.model.readers.loading import load_model
from delaycc.progress import clocked
from delaycc.results import Result


class System(Result):
    """A model lowered to native code, and the formulas derived from it. Made by `compile`.

    The formulas are the ones that the solvers evaluate. In them the model's states stand for the
    cycle, q for a deviation from it, and z for an adjoint. With several states these are q_x, z_x
    and so on. A derivative at some time prints as x'(time), and is a `sympy.Subs`.

    Parameters
    ----------
    model : Model
        The model. Each native function is compiled when it is first used.

    Attributes
    ----------
    model : Model
        The equations, the parameters and the history.
    """

    model: Model
    _field: Field

    def __init__(self, model: Model) -> None:
        code = lowered(model.states, model.rhs, model.events)
        self._set(model=model, _field=code.bind(model.parameters))

    @property
    def states(self) -> tuple[sp.FunctionClass, ...]:
        """The model's states, as SymPy functions."""
        return self.model.states

    @property
    def parameters(self) -> Mapping[ParameterKey, float]:
        """The value of every parameter, by symbol or by name."""
        return self.model.parameters

    def with_parameters(
        self, values: ParameterValues | None = None, /, **named: ExpressionLike
    ) -> System:
        """The same code with other values. Nothing is compiled again, even for a delay.

        Parameters
        ----------
        values : mapping, optional
            New values, by symbol or by name. Each is a number, or an expression of parameters.
        **named : float or sympy.Expr
            New values, by name.

        Returns
        -------
        System
            A new system. Derived parameters follow, unless they are set.

        Raises
        ------
        ModelError
            If a parameter is unknown, or a value is not allowed, such as a negative delay.
        """
        return System(self.model.with_parameters(values, **named))

    @cached
    def kernel(self) -> sp.ImmutableMatrix:
        """The n × n matrix Ω̄(σ), for which a deviation follows q'(t) = ∫ Ω̄(σ) q(t + σ) dσ.

        With events, that holds between the jumps that `variational_equations` lists.
        """
        return printed.kernel(self.model)

    def nonlinear_term(self, order: int) -> sp.ImmutableMatrix:
        """F_nl,ℓ: the terms of the right-hand side of one degree in the deviation.

        Parameters
        ----------
        order : int
            The degree ℓ, from 2 up.

        Returns
        -------
        sympy.ImmutableMatrix
            The coefficient of R^ℓ in the right-hand side at x + R q, of shape (n, 1).

        Raises
        ------
        ArgumentError
            If `order` is not an integer from 2 up.
        LimitError
            If `order` is above the limit on the order of a series.
        """
        return printed.nonlinear_term(self.model, order)

    @property
    def variational_equations(self) -> list[sp.Eq]:
        """The equations of a small deviation q, one for each state. Floquet modes solve them.

        With events, the jumps of q follow, from the time t_before to t_after. They are derived for
        events that act at once, in models with fixed delays. Others raise a ModelError.
        """
        return printed.variational_equations(self.model)

    @property
    def adjoint_equations(self) -> list[sp.Eq]:
        """The adjoint equations in z, one for each state. The phase response solves them.

        Where the period depends on a conserved quantity, it does so once t times a multiple of that
        quantity's own adjoint is added. A delay τ that varies brings in the time r(t) at which t is
        read, and the equation r − τ(r) = t then follows. If that has several roots, the terms in r
        are summed over them, with |r'| for r'. The jumps of z at events come last, as in
        `variational_equations`.
        """
        return printed.adjoint_equations(self.model)

    def __reduce__(self) -> tuple[type[System], tuple[Model]]:
        return System, (self.model,)

    def __repr__(self) -> str:
        return f"<System compiled from {self.model!r}>"

    def _repr_latex_(self) -> str:
        return self.model._repr_latex_()


class HasSystem(Protocol):
    """A later result, which stands for the system that it was made from."""

    @property
    def system(self) -> System: ...


# This is a system, a model, the path of a model file, a bundled model's name, or a later result.
SystemLike: TypeAlias = System | Model | str | os.PathLike[str] | HasSystem


def field_of(system: System) -> Field:
    """The native field behind a system, for the rest of the package."""
    return system._field


def forced_code(model: Model, forcing: Sequence[sp.Expr]) -> FieldCode:
    """The code of a model plus a canonical forcing. Bind it to values for all its symbols."""
    rhs = tuple(f if g == 0 else f + g for f, g in zip(model.rhs, forcing, strict=True))
    return lowered(model.states, rhs, model.events)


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


@clocked
def compile(model: SystemLike) -> System:
    """Lower a model to native code. Derivatives are compiled later, when they are first used.

    Parameters
    ----------
    model : Model, str, path or result
        A model, the path of a model file, a bundled model's name, or a result made from one.

    Returns
    -------
    System
        The compiled model, which every later stage accepts.

    Raises
    ------
    ArgumentError
        If `model` is none of these.
    ModelError
        If the model cannot be read, or uses a function or a kernel that cannot be compiled.

    Examples
    --------
    >>> system = compile("gene")
    >>> system.with_parameters(tau=1.1).parameters["tau"]
    1.1
    """
    system = as_system(model)
    system._field.function.pointwise()
    return system
