"""The model: equations, parameters and a history, checked and in canonical form."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import sympy as sp

from delaycc.errors import ModelError, warn
from delaycc.model.canonical import Form, canonical_forms
from delaycc.model.equations import FirstOrder, first_order
from delaycc.model.histories.history import normal_history
from delaycc.model.parameters import ByName, ParameterSet, entries
from delaycc.model.pickling import portable
from delaycc.model.states import States
from delaycc.model.symbols import t
from delaycc.printing.names import listing

# A notebook shows this many equations and parameters; more would stall the page.
_MOST_SHOWN = 20


class Model:
    """A delay differential equation, with the values of its parameters and a history.

    `equations` maps each state to its time derivative, or is a list of `sympy.Eq`. `parameters`
    maps symbols or names to numbers, or to expressions of other parameters. `history` gives the
    states for t <= 0. A model never changes; `with_parameters` makes a new one.

    >>> x, tau = sp.Function("x"), sp.Symbol("tau")
    >>> Model({x: 1.8 * x(t) * (1 - x(t - tau))}, {tau: 1}, history=0.5)
    <Model: states x; tau=1>
    """

    __slots__ = ("__weakref__", "_description", "_history", "_name", "_parameters", "_system")

    def __init__(
        self,
        equations: object,
        parameters: Mapping[Any, object] | None = None,
        history: object = None,
        *,
        name: str | None = None,
        description: str | None = None,
    ) -> None:
        if not all(isinstance(text, str | None) for text in (name, description)):
            raise ModelError("A model's name and description must be strings.")
        self._name, self._description = name, description
        given = ParameterSet.parse({} if parameters is None else parameters)
        self._system, self._parameters = first_order(equations, given)
        self._history: object = None
        if history is not None:
            self._history = normal_history(self, history)

    @property
    def name(self) -> str | None:
        """A short name, such as that of the model's file."""
        return self._name

    @property
    def description(self) -> str | None:
        """One line on what the model describes."""
        return self._description

    @property
    def states(self) -> tuple[Any, ...]:
        """The states as SymPy functions. One added for a derivative follows its own state."""
        return self._system.states.functions

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the states."""
        return self._system.states.names

    @property
    def rhs(self) -> tuple[sp.Expr, ...]:
        """The time derivative of each state, in canonical form."""
        return self._system.rhs

    @property
    def equations(self) -> list[sp.Eq]:
        """The equations, of first order."""
        return [self._equation(position) for position in range(len(self.rhs))]

    @property
    def parameters(self) -> Mapping[Any, float]:
        """The value of every parameter, derived ones too, by symbol or by name."""
        return ByName(self._parameters.values, self._parameters.symbols)

    @property
    def definitions(self) -> Mapping[Any, sp.Expr]:
        """The expression of each derived parameter, after those that it uses."""
        return ByName(self._parameters.definitions, self._parameters.symbols)

    @property
    def history(self) -> object:
        """None, one expression for each state, a pair (times, values), or the object given."""
        return self._history

    @property
    def names(self) -> frozenset[str]:
        """Every name in use: time, states, parameters and variables of integration."""
        return self._system.names

    @property
    def is_autonomous(self) -> bool:
        """Whether t appears only as the time at which a state is read."""
        return self._system.is_autonomous

    def index(self, state: object) -> int:
        """The position of a state, given as x, x(t) or "x"."""
        return self._system.states.index(state)

    def parameter(self, key: object) -> sp.Symbol:
        """The model's symbol for a parameter, given as a symbol or a name."""
        return self._parameters.symbol(key)

    def with_parameters(
        self, mapping: Mapping[Any, object] | None = None, /, **values: object
    ) -> "Model":
        """The same equations with other values. Derived parameters follow, unless they are set."""
        changes = [*entries({} if mapping is None else mapping), *entries(values)]
        parameters = self._parameters.changed(changes)
        for lag in self._system.lags:
            lag.check(parameters.values)
        return assemble(
            ModelParts(self._system, parameters, self._history, self._name, self._description)
        )

    def perturbation(
        self, forcing: Mapping[Any, object] | None, extra: Iterable[sp.Symbol] = ()
    ) -> tuple[sp.Expr, ...]:
        """The canonical term G that `forcing` adds to the derivative of each state.

        The symbols in `extra` may appear in it, beside time, states and parameters.
        """
        terms = [sp.S.Zero] * len(self.rhs)
        if forcing is None:
            return tuple(terms)
        names = self.state_names
        if not isinstance(forcing, Mapping):
            raise ModelError(
                f"A forcing is a mapping from state to expression, such as {{{names[0]}: sin(t)}}."
            )
        given = self._system.states.by_position(forcing, "The forcing")
        for position, form in canonical_terms(self, given, "the forcing on", extra).items():
            terms[position] = form.expr
        for name, chain in self._system.states.chains.items():
            if chain[0] in given and chain[-1] not in given:
                top = names[chain[-1]]
                warn(
                    f"The forcing on {name} is added to d{name}/dt, not to the equation of order "
                    f"{len(chain)} that you wrote. For a force, put it on {top!r}. If you do mean "
                    f"d{name}/dt, add {top!r}: 0 to the forcing."
                )
        return tuple(terms)

    def _canonical(
        self, given: Mapping[int, object], what: str, extra: Iterable[sp.Symbol] = ()
    ) -> dict[int, Form]:
        return canonical_terms(self, given, what, extra)

    def _equation(self, position: int) -> sp.Eq:
        return sp.Eq(sp.Derivative(self.states[position](t), t), self.rhs[position], evaluate=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return portable(assemble, parts_of(self))

    def __repr__(self) -> str:
        values = [f"{name}={value:g}" for name, value in self._parameters.values.items()]
        parts = [f"states {listing(self.state_names, 6)}", listing(values, 8)]
        return f"<Model{' ' + self._name if self._name else ''}: {'; '.join(filter(None, parts))}>"

    def _repr_latex_(self) -> str:
        from delaycc.printing.latex import latex

        shown = map(self._equation, range(min(len(self.rhs), _MOST_SHOWN)))
        rows = [f"{latex(equation.lhs)} &= {latex(equation.rhs)}" for equation in shown]
        if len(self.rhs) > _MOST_SHOWN:
            rows.append(rf"&\text{{and {len(self.rhs) - _MOST_SHOWN} more equations}}")
        items = list(self._parameters.values.items())
        values = [
            f"{latex(symbol)} = {latex(sp.Float(value, 6))}"
            for symbol, value in items[:_MOST_SHOWN]
        ]
        if values:
            rows.append("&" + r",\; ".join(values + [r"\dots"] * (len(items) > _MOST_SHOWN)))
        return r"$$\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$$"


class ModelParts(NamedTuple):
    """All that a model holds, already checked. `history` is None or in its normal form."""

    system: FirstOrder
    parameters: ParameterSet
    history: object
    name: str | None
    description: str | None


def parts_of(model: Model) -> ModelParts:
    """The parts of a model, from which `assemble` makes it again."""
    return ModelParts(
        model._system, model._parameters, model._history, model._name, model._description
    )


def assemble(parts: ModelParts) -> Model:
    """The model with these parts. Nothing is checked again."""
    model = object.__new__(Model)
    model._system, model._parameters, model._history, model._name, model._description = parts
    return model


def states_of(model: Model) -> States:
    """The model's states, with their positions and their chains of derivatives."""
    return model._system.states


def parameters_of(model: Model) -> ParameterSet:
    """The model's parameters, with their values, definitions and assumptions."""
    return model._parameters


def canonical_terms(
    model: Model, given: Mapping[int, object], what: str, extra: Iterable[sp.Symbol] = ()
) -> dict[int, Form]:
    """Further expressions for the states at some positions, checked as the equations were.

    `what` stands before a state's name in a message, as in "the noise on". The symbols in `extra`
    may appear, beside time, states and parameters.
    """
    return canonical_forms(model._system.states, model._parameters, given, what, extra)
