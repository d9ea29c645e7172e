"""From the right-hand sides of a delay equation to the engine's `Field`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.codegen.angles import Angle, angles_of
from delaycc.codegen.program import Code, Program
from delaycc.codegen.reads import ComputedCode, Parameters, WindowCode, call_of
from delaycc.engine.arrays import Array
from delaycc.engine.events import Events
from delaycc.engine.field import Field
from delaycc.engine.reads.fixed import FixedDelays
from delaycc.engine.reads.protocol import Read
from delaycc.engine.reads.slopes import DelayedSlopes
from delaycc.model.events import Event
from delaycc.model.reads import Rate, delay_of, is_fixed, is_window
from delaycc.model.symbols import t
from delaycc.model.values import evaluate


class FieldCode:
    """Canonical expressions in `states`, lowered once for all values of the parameters.

    There is usually one expression for each state. Any other number can be evaluated on a grid.
    Input k of `code` is `inputs[k]`: the state `sources[k]` at t − `lags[k]`. Where that state is
    −1, it is the derivative of one of `slope_states` if k is in `slope_places`. Otherwise it is
    filled by one of the `reads`, each of which needs only those before it.
    """

    def __init__(
        self,
        states: Sequence[sp.FunctionClass],
        expressions: Sequence[sp.Expr],
        events: Sequence[Event] = (),
    ) -> None:
        self._index = {state: i for i, state in enumerate(states)}
        # The inputs are the present states, and then the other reads as they are met.
        self.inputs = [state(t) for state in states]
        self._places = {read: k for k, read in enumerate(self.inputs)}
        self.code = Code(expressions, self._position)
        event_outputs = _lower_events(self.code, events)

        self.reads: list[ComputedCode | WindowCode] = []
        self._fixed: dict[int, sp.Expr] = {}
        self._resolved: set[int] = set()
        for place in range(len(self.inputs)):
            self._resolve(place)
        for read in self.reads:
            if read.lags is not None:
                read.lags.switches = self.code.adopt_switches(read.lags.code, read.lags.arguments)
        self.events = None
        if events:
            self.events = EventCode(events, self.code.with_outputs(event_outputs), self._index)

        fixed = sorted(self._fixed)
        slopes = [k for k in fixed if isinstance(self.inputs[k], Rate)]
        values = [k for k in fixed if not isinstance(self.inputs[k], Rate)]
        self.sources = np.full(len(self.inputs), -1)
        self.sources[values] = [self._index[self.inputs[k].func] for k in values]
        self.slope_places = np.array(slopes, dtype=np.int64)
        slope_states = [self._index[call_of(self.inputs[k]).func] for k in slopes]
        self.slope_states = np.array(slope_states, dtype=np.int64)
        self.lags = [self._fixed.get(k, sp.S.Zero) for k in range(len(self.inputs))]
        # A network has thousands of reads at a few delays, and each delay is evaluated once.
        self._delays = {lag: k for k, lag in enumerate(dict.fromkeys(self.lags))}
        self._which = np.array([self._delays[lag] for lag in self.lags])
        self._angles = self._states_read_as_angles()

    def _states_read_as_angles(self) -> set[Angle]:
        """The angles of the field and of its integrands. The place of each is that of its state."""
        states = [self._index.get(read.func, -1) for read in self.inputs]
        codes = [(self.code, states)]
        for read in self.reads:
            if isinstance(read, WindowCode):
                fixed = [states[place] for place in read.fixed.tolist()]
                codes.append((read.integrand, [-1, *fixed, *read.sliding.tolist()]))
        return {
            Angle(sources[place], frequency)
            for code, sources in codes
            for place, frequency in angles_of(code.tape, code.slots)
            if sources[place] >= 0
        }

    def _place(self, read: sp.Expr) -> int:
        if read not in self._places:
            self._places[read] = len(self.inputs)
            self.inputs.append(read)
        return self._places[read]

    def _position(self, e: sp.Expr) -> int | None:
        return self._place(e) if isinstance(e, AppliedUndef | Rate) or is_window(e) else None

    def _resolve(self, place: int) -> None:
        """Find how an input is filled. A read is listed after all those that it needs."""
        if place in self._resolved:
            return
        self._resolved.add(place)
        read = self.inputs[place]
        code: ComputedCode | WindowCode
        if isinstance(read, sp.Integral):
            code = WindowCode(read, self._index, self._place)
        elif is_fixed(read):
            self._fixed[place] = delay_of(read)
            return
        else:
            code = ComputedCode(read, self._index, self._place)
        for needed in code.needs.tolist():
            self._resolve(needed)
        self.reads.append(code)

    def bind(self, parameters: Parameters) -> Field:
        """The field at some values of the parameters."""
        delays = np.array([evaluate(delay, parameters) for delay in self._delays], dtype=float)
        lags = delays[self._which]
        reads: list[Read] = [FixedDelays(self.sources, np.where(self.sources < 0, 0.0, lags))]
        if self.slope_places.size:
            places = self.slope_places
            reads.append(DelayedSlopes(places, self.slope_states, lags[places]))
        reads += [read.bind(parameters) for read in self.reads]
        events = None if self.events is None else self.events.bind(parameters)
        function = Program(self.code, parameters)
        return Field(len(self._index), function, tuple(reads), events, self._turns(parameters))

    def _turns(self, parameters: Parameters) -> Array | None:
        if not self._angles:
            return None
        turns = np.full(len(self._index), np.inf)
        for angle in self._angles:
            turns[angle.place] = min(turns[angle.place], angle.turn(parameters))
        return turns


@lru_cache(maxsize=64)
def lowered(
    states: tuple[sp.FunctionClass, ...],
    expressions: tuple[sp.Expr, ...],
    events: tuple[Event, ...] = (),
) -> FieldCode:
    """The code of some canonical expressions. Equal expressions are lowered once in a process."""
    return FieldCode(states, expressions, events)


def _lower_events(code: Code, events: Sequence[Event]) -> list[int]:
    """The nodes of the outputs of `Events.function`. The code now watches their conditions."""
    truths = code.lower([event.condition for event in events], watched=True)
    delays = [event.delay for event in events]
    priorities = [sp.S.Zero if event.priority is None else event.priority for event in events]
    values = [value for event in events for value in event.assignments.values()]
    return truths + code.lower([*delays, *priorities, *values])


class EventCode:
    """Canonical `events`, whose `code` has the inputs and the switches of their field."""

    def __init__(
        self, events: Sequence[Event], code: Code, states: Mapping[sp.FunctionClass, int]
    ) -> None:
        self.events, self.code = events, code
        pairs = [(k, states[key]) for k, event in enumerate(events) for key in event.assignments]
        self.owners, self.targets = np.array(pairs, dtype=np.int64).reshape(-1, 2).T.copy()
        self._texts = tuple(map(repr, events))

    def bind(self, parameters: Parameters) -> Events:
        events = self.events
        return Events(
            Program(self.code, parameters),
            self.targets,
            self.owners,
            ranked=np.array([event.priority is not None for event in events]),
            persistent=np.array([event.persistent for event in events]),
            at_start=np.array([event.at_start for event in events]),
            late_values=np.array([event.late_values for event in events]),
            delayed=np.array([not sp.S(event.delay).is_zero for event in events]),
            texts=self._texts,
        )
