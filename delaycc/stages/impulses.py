"""The impulses in a forcing: when they fall, and how far they move the state."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.integrate.discontinuities import SAME_TIME
from delaycc.engine.integrate.integrator import Integrator
from delaycc.errors import ModelError
from delaycc.model.histories.record import History
from delaycc.model.symbols import t
from delaycc.model.tables import Lookup
from delaycc.model.trains import Train
from delaycc.model.values import evaluate

Parameters = Mapping[sp.Symbol, float]

# Each impulse takes a few hundred bytes while the simulation runs.
MOST_IMPULSES = 5_000_000
# A history ends in a given jump if its own differs from that by less than this share.
_SAME_JUMP = 1e-3
# This stands for the factor of an impulse whose size is a constant.
_NO_FACTOR = -1


@dataclass(frozen=True, eq=False)
class Impulses:
    """The impulses of one run, at the rising `times`.

    Those at times[k] are the entries from bounds[k] up to bounds[k + 1]. Entry e adds sizes[e] to
    the state states[e], times the expression factors[which[e]] if it has one. The factors depend
    on t or on the states. `written` says whether the forcing has any impulse, in the run or not.
    """

    count: int
    times: Array
    bounds: Array
    states: Array
    sizes: Array
    which: Array
    factors: tuple[sp.Expr, ...]
    written: bool

    def jump(self, k: int, integrator: Integrator) -> Array:
        """The jump (count,) at times[k], for an integrator that is there and observes `factors`."""
        time = float(self.times[k])
        factors = integrator.observe(time) if self.factors else ()
        jump = np.zeros(self.count)
        for e in range(self.bounds[k], self.bounds[k + 1]):
            factor = 1.0 if self.which[e] == _NO_FACTOR else factors[self.which[e]]
            if not math.isfinite(factor):
                raise ModelError(
                    f"The size of the impulse at t = {time:g} is not finite. Look in "
                    f"{self.factors[self.which[e]]} for a division by zero, a root or logarithm of "
                    "a negative number, or sampled data that do not cover that time."
                )
            jump[self.states[e]] += self.sizes[e] * factor
        return jump

    def actions(
        self, integrator: Integrator, move: Callable[[Array, Array], Array]
    ) -> dict[float, Callable[[Array], Array]]:
        """For each time, the map from the state before to that after, by move(state, jump)."""

        def act(k: int, state: Array) -> Array:
            return move(state, self.jump(k, integrator))

        return {time: partial(act, k) for k, time in enumerate(self.times.tolist())}

    def restart_actions(
        self, integrator: Integrator, history: History
    ) -> dict[float, Callable[[Array], Array]]:
        """The `actions` that add each jump, less those at the start that a history ends in.

        A trajectory's last state is that after any impulse, which a restart must not repeat.
        """
        actions = self.actions(integrator, np.add)
        taken = self._taken(history, integrator)
        if taken.any():
            first = actions[integrator.start]
            actions[integrator.start] = lambda state: np.where(taken, state, first(state))
        return actions

    def _taken(self, history: History, integrator: Integrator) -> Array:
        """Whether each state of a history ends in the very jump that falls at the start."""
        start = integrator.start
        same_clock = history.time is not None and math.isclose(
            history.time, start, rel_tol=SAME_TIME
        )
        if not (same_clock and self.times.size and self.times[0] == start):
            return np.zeros(self.count, dtype=bool)
        after = integrator.state.copy()
        instant = 2 * SAME_TIME * (abs(start) or history.span)
        before = history.function(np.array([-instant]))[0]
        integrator.kick(before)
        jump = self.jump(0, integrator)
        integrator.kick(after)
        taken: Array = (jump == 0) | (np.abs(after - before - jump) <= _SAME_JUMP * np.abs(jump))
        return taken


def split_impulses(
    terms: Sequence[sp.Expr], parameters: Parameters, marks: Array
) -> tuple[tuple[sp.Expr, ...], Impulses]:
    """Canonical terms without their impulses, and the impulses from marks[0] to marks[-1].

    An impulse that only rounding sets apart from one of the rising `marks`, or from another
    impulse, falls at the same time. So the third of a train with the period 0.1 falls at 0.3.
    """
    ordinary = []
    factors: dict[sp.Expr, int] = {}
    times: list[Array] = []
    entries: list[tuple[int, float, int]] = []
    total = 0
    written = False
    for state, term in enumerate(terms):
        deltas = term.atoms(sp.DiracDelta)
        written = written or bool(deltas)
        ordinary.append(term.xreplace(dict.fromkeys(deltas, sp.S.Zero)))
        for delta, size in sizes_of_impulses(term):
            at, weight = _times(delta, parameters, marks)
            total += at.size
            _require_count(total)
            if at.size:
                constant, factor = _separated(size, at, parameters)
                which = _NO_FACTOR if factor == 1 else factors.setdefault(factor, len(factors))
                times.append(at)
                entries.append((state, weight * constant, which))
    every = np.concatenate([[], *times])
    order = np.argsort(every, kind="stable")
    every = every[order]
    rows = np.repeat(np.reshape(entries, (-1, 3)), [at.size for at in times] or 0, axis=0)[order]
    firsts = np.flatnonzero(np.diff(every, prepend=-np.inf) > SAME_TIME * np.abs(every))
    impulses = Impulses(
        count=len(terms),
        times=every[firsts],
        bounds=np.append(firsts, every.size),
        states=rows[:, 0].astype(int),
        sizes=rows[:, 1],
        which=rows[:, 2].astype(int),
        factors=tuple(factors),
        written=written,
    )
    return tuple(ordinary), impulses


def line_in_time(expr: sp.Expr, parameters: Parameters) -> tuple[float, float] | None:
    """(a, b) if the expression is a·t + b, with a not 0."""
    # SymPy takes far longer to differentiate than this takes to read the usual form, t − time.
    parts = sp.Add.make_args(expr)
    rest = [part for part in parts if part != t]
    if len(rest) < len(parts) and not any(part.has(t) for part in rest):
        return 1.0, math.fsum(evaluate(part, parameters) for part in rest)
    if not expr.is_polynomial(t):
        return None
    slope = expr.diff(t)
    rate = 0.0 if slope.has(t) else evaluate(slope, parameters)
    return (rate, evaluate(expr.subs(t, 0), parameters)) if rate else None


def sizes_of_impulses(term: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """Each DiracDelta in a term with what multiplies it, at a cost that is linear in the term."""
    if isinstance(term, sp.DiracDelta):
        yield term, sp.S.One
        return
    if term.is_Add:
        for part in term.args:
            yield from sizes_of_impulses(part)
        return
    holders = [part for part in term.args if part.has(sp.DiracDelta)]
    if term.is_Mul and len(holders) == 1:
        others = sp.Mul(*(part for part in term.args if part is not holders[0]))
        for delta, size in sizes_of_impulses(holders[0]):
            yield delta, others * size
    elif holders:
        for delta in term.atoms(sp.DiracDelta):
            marker = sp.Dummy()
            size = term.xreplace({delta: marker}).diff(marker)
            if size.has(marker, sp.DiracDelta):
                raise _not_plain(delta)
            yield delta, size


def _separated(size: sp.Expr, times: Array, parameters: Parameters) -> tuple[float, sp.Expr]:
    """A size as a number, times a factor that is left to native code at each of the times."""
    if not size.has(t):
        return evaluate(size, parameters), sp.S.One
    if times.size == 1 and not size.has(AppliedUndef, Lookup):
        return evaluate(size.subs(t, times[0]), parameters), sp.S.One
    constant, factor = size.as_independent(t, as_Add=False)
    return evaluate(constant, parameters), factor


def _times(delta: sp.Expr, parameters: Parameters, marks: Array) -> tuple[Array, float]:
    """The times of a DiracDelta within the run, and its integral over each of them."""
    argument = delta.args[0]
    is_train = isinstance(argument, Train)
    line = line_in_time(argument.args[0] if is_train else argument, parameters)
    if line is None or any(delta.args[1:]) or (is_train and line[0] < 0):
        raise _not_plain(delta)
    rate, offset = line
    # Adding zero turns −0.0 into 0.0.
    first = -offset / rate + 0.0
    times = np.array([first])
    if is_train:
        period = evaluate(argument.args[1], parameters) / rate
        if period <= 0:
            raise ModelError(f"The period of the impulses is {period:g}. Give a positive one.")
        low = max(0.0, np.floor((marks[0] - first) / period))
        high = max(low, np.ceil((marks[-1] - first) / period))
        _require_count(high - low)
        times = first + period * np.arange(low, high + 1)
    slack = SAME_TIME * np.maximum(np.abs(times), abs(first))
    nearest = marks[np.minimum(marks.searchsorted(times - slack), marks.size - 1)]
    times = np.where(np.abs(nearest - times) <= slack, nearest, times)
    return times[(times >= marks[0]) & (times <= marks[-1])], 1 / abs(rate)


def _require_count(count: float) -> None:
    limits.require(count, MOST_IMPULSES, "impulses", "Simulate a shorter time, or space them out.")


def _not_plain(delta: sp.Expr) -> ModelError:
    return ModelError(
        f"{delta} in the forcing is not a plain impulse. Write size*DiracDelta(t - time), with a "
        "time that does not depend on the state, or size*dc.impulses(period) for a train."
    )
