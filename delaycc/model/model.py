"""The model: equations, parameters and a history, checked and in canonical form."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from delaycc.errors import ModelError, warn
from delaycc.model.arguments import (
    EquationsLike,
    ExpressionLike,
    Expressions,
    HistoryLike,
    ParameterKey,
    ParameterValues,
    StateKey,
)
from delaycc.model.canonical import Form, canonical_forms
from delaycc.model.definitions import by_name
from delaycc.model.display import latex_rows
from delaycc.model.equations import FirstOrder, first_order
from delaycc.model.event_checks import require_delay
from delaycc.model.events import Event, listed_events
from delaycc.model.helpers import without_helpers
from delaycc.model.histories.forms import Scope, build_history, checked_form
from delaycc.model.parameters import ByName, ParameterSet, entries
from delaycc.model.pickling import portable
from delaycc.model.states import States
from delaycc.model.symbols import t
from delaycc.model.thresholds import with_thresholds_met
from delaycc.model.written import real_history, split
from delaycc.printing.latex import notebook_display
from delaycc.printing.names import listing


class Model:
    """A delay differential equation, with the values of its parameters and a history.

    A model never changes; `with_parameters` makes a new one.

    Parameters
    ----------
    equations : mapping, or list of sympy.Eq
        Each state with its time derivative, or the equations themselves. An equation of higher
        order adds states for the derivatives, named xdot, xddot and so on. A complex state E
        becomes the real states E_re and E_im. A delay may have a threshold for its equation, as
        in Eq(Integral(v(x(s)), (s, t - tau(t), t)), a).
    parameters : mapping, optional
        Each symbol or name with a number, or with an expression of other parameters.
    history : HistoryLike, optional
        The states for t <= 0: a number or an expression in t (for all states, or one for each in
        a sequence or mapping), a function of time, samples (times, values), or a result.
    definitions : mapping, optional
        Named quantities that are not states, each with its formula in t. They may be used wherever
        a state may, also at a delay.
    events : sequence of Event, optional
        Jumps of the states, at the moments when a condition turns true.
    name, description : str, optional
        A short name, and one line on what the model describes.

    Raises
    ------
    ModelError
        If an equation, a parameter or the history is malformed or not supported.
    LimitError
        If there are more states or delayed terms than the stated limits allow.

    Examples
    --------
    >>> from delaycc import states
    >>> x, tau = states("x"), sp.Symbol("tau")
    >>> Model({x: 1.8 * x(t) * (1 - x(t - tau))}, {tau: 1}, history=0.5)
    <Model: states x; tau=1>
    """

    __slots__ = ("__weakref__", "_description", "_history", "_name", "_parameters", "_system")

    def __init__(
        self,
        equations: EquationsLike,
        parameters: ParameterValues | None = None,
        history: HistoryLike | None = None,
        *,
        definitions: Expressions | None = None,
        events: Iterable[Event] | None = None,
        name: str | None = None,
        description: str | None = None,
    ) -> None:
        if not all(isinstance(text, str | None) for text in (name, description)):
            raise ModelError("A model's name and description must be strings.")
        self._name = name
        self._description = description
        given = ParameterSet.parse({} if parameters is None else parameters)
        equations, history = without_helpers(equations, given, history)
        self._system, self._parameters = first_order(
            equations, given, by_name(definitions), listed_events(events), history
        )
        self._history: HistoryLike | None = None
        if history is not None:
            scope = Scope(self._system.states, self._parameters)
            form = checked_form(scope, real_history(scope.states, history))
            self._history = _with_starting_delays(scope, form)

    @property
    def name(self) -> str | None:
        """A short name, such as that of the model's file."""
        return self._name

    @property
    def description(self) -> str | None:
        """One line on what the model describes."""
        return self._description

    @property
    def states(self) -> tuple[sp.FunctionClass, ...]:
        """The states as SymPy functions. One added for a derivative of x comes after x."""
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
    def parameters(self) -> ByName[float]:
        """The value of every parameter, derived ones too, by symbol or by name."""
        return self._parameters.by_name

    @property
    def definitions(self) -> ByName[sp.Expr]:
        """The expression of each derived parameter, after those that it uses."""
        return ByName(self._parameters.definitions, self._parameters.symbols)

    @property
    def quantities(self) -> Mapping[str, sp.Expr]:
        """The canonical formula of each named quantity that was given in `definitions`."""
        return MappingProxyType(self._system.states.quantities)

    @property
    def complex_parts(self) -> Mapping[str, tuple[str, str]]:
        """The names of the real and imaginary part of each complex state, quantity or parameter."""
        return self._system.states.complex_parts | self._parameters.complex_parts

    @property
    def events(self) -> tuple[Event, ...]:
        """The events, in canonical form. The keys of their assignments are among `states`."""
        return self._system.events

    @property
    def history(self) -> HistoryLike | None:
        """None, one expression for each state, a pair (times, values), or the object given."""
        return self._history

    @property
    def names(self) -> frozenset[str]:
        """Every name in use: time, states, parameters, quantities and variables of integration."""
        return self._system.names

    @property
    def is_autonomous(self) -> bool:
        """Whether the equations and events, with their delays, depend on t only through states."""
        return self._system.is_autonomous

    def index(self, state: StateKey) -> int:
        """The position of a state.

        Parameters
        ----------
        state : function, expression or str
            The state, as x, x(t) or "x". An added state may be given as x(t).diff(t), and a
            part of a complex state as "E_re" or re(E(t)).

        Returns
        -------
        int
            Its position in `states`, and along the last axis of every array of states.

        Raises
        ------
        ModelError
            If the model has no such state, or it is complex and so has two positions.
        """
        return self._system.states.index(state)

    def parameter(self, key: ParameterKey) -> sp.Symbol:
        """The model's symbol for a parameter.

        Parameters
        ----------
        key : sympy.Symbol or str
            The parameter's name, or any symbol of that name.

        Returns
        -------
        sympy.Symbol
            The symbol that appears in `rhs`, with its assumptions.

        Raises
        ------
        ModelError
            If the model has no such parameter.
        """
        return self._parameters.symbol(key)

    def with_parameters(
        self, mapping: ParameterValues | None = None, /, **values: ExpressionLike
    ) -> "Model":
        """The same equations with other values of the parameters.

        Parameters
        ----------
        mapping : mapping, optional
            New values or definitions, by symbol or by name.
        **values : float or sympy.Expr
            The same, by keyword.

        Returns
        -------
        Model
            A new model. Derived parameters follow those that define them, unless they are set.

        Raises
        ------
        ModelError
            If a name is unknown, or a value breaks an assumption or makes a delay negative.
        """
        changes = [*entries({} if mapping is None else mapping), *entries(values)]
        parameters = self._parameters.changed(changes)
        for lag in self._system.lags:
            lag.check(parameters.values)
        for event in self.events:
            require_delay(event, parameters.by_name)
        history = _with_starting_delays(Scope(self._system.states, parameters), self._history)
        return assemble(
            ModelParts(self._system, parameters, history, self._name, self._description)
        )

    def perturbation(
        self, forcing: Expressions | None, extra: Iterable[sp.Symbol] = ()
    ) -> tuple[sp.Expr, ...]:
        """The term G that a forcing adds to the derivative of each state.

        Parameters
        ----------
        forcing : mapping or None
            Some states, each with an expression in time, states and parameters.
        extra : iterable of sympy.Symbol, optional
            Further symbols that may appear in the expressions.

        Returns
        -------
        tuple of sympy.Expr
            One term for each state, in canonical form. It is 0 for a state that is not forced.

        Raises
        ------
        ModelError
            If the forcing names an unknown state or symbol, or is not supported.
        """
        terms = [sp.S.Zero] * len(self.rhs)
        if forcing is None:
            return tuple(terms)
        names = self.state_names
        if not isinstance(forcing, Mapping):
            raise ModelError(
                f"A forcing is a mapping from state to expression, such as {{{names[0]}: sin(t)}}."
            )
        if varied := {str(key) for key in forcing} & {symbol.name for symbol in self.parameters}:
            raise ModelError(
                f"The model has no state {min(varied)}: that is a parameter, and this forcing acts "
                "on states. Write its change in time into the model, or give it to dc.entrain or "
                "dc.phase_shift, which take parameters too."
            )
        states = self._system.states
        given = states.by_position(split(states, forcing), "The forcing")
        for position, form in canonical_terms(self, given, "the forcing on", extra).items():
            terms[position] = form.expr
        for name, chain in states.chains.items():
            if name in states.thresholds and terms[chain[0]] != 0:
                raise ModelError(
                    f"{name} follows from its threshold, so it cannot be forced. Force a state "
                    "under the integral."
                )
            if chain[0] in given and chain[-1] not in given:
                top = names[chain[-1]]
                warn(
                    f"The forcing on {name} is added to d{name}/dt, not to the equation of order "
                    f"{len(chain)} that you wrote. For a force, put it on {top!r}. If you do mean "
                    f"d{name}/dt, add {top!r}: 0 to the forcing."
                )
        return tuple(terms)

    def _equation(self, position: int) -> sp.Eq:
        return sp.Eq(sp.Derivative(self.states[position](t), t), self.rhs[position], evaluate=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return portable(assemble, parts_of(self))

    def __repr__(self) -> str:
        values = [f"{name}={value:g}" for name, value in self._parameters.values.items()]
        parts = [f"states {listing(self.state_names, 6)}", listing(values, 8)]
        if self.quantities:
            parts.append(f"definitions {listing(self.quantities, 6)}")
        if self.events:
            parts.append("1 event" if len(self.events) == 1 else f"{len(self.events)} events")
        title = f"Model {self._name}" if self._name else "Model"
        return f"<{title}: {'; '.join(filter(None, parts))}>"

    def _repr_latex_(self) -> str:
        equations = map(self._equation, range(len(self.rhs)))
        rows = latex_rows(equations, self._system.states, self.events)
        count = len(self.rhs) + len(self.quantities) + len(self.events)
        count += len(self._system.states.thresholds)
        return notebook_display(rows, count, self._parameters.values)


def _with_starting_delays(scope: Scope, history: Any) -> Any:
    """A history's normal form, with the value that each threshold gives its delay, if a number."""
    if not scope.states.thresholds or type(history) is not tuple:
        return history
    met = with_thresholds_met(scope.states, scope.parameters, build_history(scope, history))
    values = met.function(np.zeros(1))[0]
    return tuple(
        sp.Float(value) if name in scope.states.thresholds and entry.is_number else entry
        for name, entry, value in zip(scope.states.names, history, values, strict=True)
    )


class ModelParts(NamedTuple):
    """All that a model holds, already checked. `history` is None or in its normal form."""

    system: FirstOrder
    parameters: ParameterSet
    history: HistoryLike | None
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
