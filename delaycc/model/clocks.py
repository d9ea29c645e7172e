"""Models in which time itself appears: where it has no effect, and where it is periodic.

Published files often hold a force, such as a cycle of light and dark, that is switched on or off
by a parameter.
"""

import math
from dataclasses import replace
from fractions import Fraction

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.errors import ModelError
from delaycc.model.events import expressions_of
from delaycc.model.model import Model
from delaycc.model.readers.draft import Draft, draft_of
from delaycc.model.reads import delay_of
from delaycc.model.sharing import nodes_of, replaced
from delaycc.model.symbols import fresh_name, t
from delaycc.model.values import evaluate
from delaycc.printing.names import listing

# Two periods have a common one if their ratio is a fraction with no larger a denominator.
_MOST_TURNS = 64
# They may miss that fraction by this share, which is the rounding of their frequencies.
_SAME_RATIO = 1e-13
# A period that is typed in a file has fewer digits than this.
_LARGEST_DENOMINATOR = 10**6
_TURNS = {sp.sin: math.tau, sp.cos: math.tau, sp.tan: math.pi, sp.floor: 1.0, sp.ceiling: 1.0}


def free_running(model: Model) -> Model:
    """The model without time, which must have no effect at the values of its parameters.

    The parameters that switch it off, such as an amplitude of 0, become numbers. So no later
    change of a parameter can bring it back unseen.
    """
    if model.is_autonomous:
        return model
    switches = _switches(model)
    fixed = _with_numbers(model, switches) if switches else model
    if fixed.is_autonomous:
        return fixed
    sources = time_sources(model)
    place = f" (in {listing(sources, 4)})" if sources else ""
    raise ModelError(
        f"The model depends on t explicitly{place}, so it has no free-running cycle. Take the "
        "terms in t out of the model, and pass them as forcing to simulate, equations or entrain. "
        "If a parameter is their strength, set it to 0."
        + (f" On the command line, --set {sources[0]}=VALUE holds that fixed." if sources else "")
    )


def time_sources(model: Model) -> list[str]:
    """The definitions, and the states that only events change, through which time enters."""
    used = nodes_of(*_expressions(model))
    draft = draft_of(model)
    definitions = [
        name
        for name, formula in draft.definitions.items()
        if formula in _timed(formula) and model.quantities[name] in used
    ]
    on_schedule = {
        str(key)
        for event in model.events
        if not _timed(*expressions_of(event)).isdisjoint(expressions_of(event))
        for key in event.assignments
    }
    return definitions + [name for name in draft.holdable() if name in on_schedule]


def forcing_period(model: Model) -> float | None:
    """The period with which the equations repeat in time, if their form shows that they do."""
    time = sp.Dummy(positive=True)
    numbers = {s: _fraction(value) for s, value in model.parameters.items()}
    periods = []
    for expr in _expressions(model):
        calls = [node for node in nodes_of(expr) if isinstance(node, AppliedUndef)]
        reads = {call: sp.Dummy(real=True) for call in calls}
        for part in (expr, *map(delay_of, calls)):
            exact = {n: _fraction(float(n)) for n in nodes_of(part) if n.is_Float}
            part = replaced(part, reads | numbers | exact | {t: time})
            repeating = {}
            for node in nodes_of(part):
                turn = float(node.args[1]) if _is_remainder(node) else _TURNS.get(type(node))
                speed = sp.diff(node.args[0], time) if turn else sp.S.Zero
                if turn and speed.is_number and speed != 0:
                    periods.append(abs(turn / float(speed)))
                    # A staircase is its argument and a part that repeats.
                    ramp = node.args[0] if isinstance(node, sp.floor | sp.ceiling) else 0
                    repeating[node] = ramp + sp.Dummy(real=True)
            if time in nodes_of(replaced(part, repeating)):
                return None
    return _common_period(periods) if periods else None


def with_clock(model: Model, period: float) -> Model:
    """The model with two last states in place of time: the cosine and sine of the force's phase.

    With ω = 2π / period, z = cos + i sin follows z' = ω z (i + 1 − |z|²). The unit circle attracts
    by a factor of exp(−4π) in each period, so the mode that this adds is seldom the slowest.
    """
    names = fresh_name("clock_cos", model.names), fresh_name("clock_sin", model.names)
    cosine, sine = (sp.Function(name)(t) for name in names)
    speed = sp.Float(math.tau / period)
    # The angle is taken from 0 to 2π, since a formula may hold only for positive times.
    time = (sp.pi + sp.atan2(-sine, -cosine)) / speed

    def written(expr: sp.Basic) -> sp.Basic:
        reads: dict[sp.Expr, sp.Expr] = {t: time}
        for node in nodes_of(expr):
            if isinstance(node, AppliedUndef):
                reads[node] = node.func(t - replaced(delay_of(node), reads))
        return replaced(expr, reads)

    draft = draft_of(model).mapped(written)
    pull = 1 - cosine**2 - sine**2
    rates = speed * (pull * cosine - sine), speed * (pull * sine + cosine)
    equations = {**draft.equations, **dict(zip(names, rates, strict=True))}
    history = draft.history
    if isinstance(history, dict):
        history = history | dict(zip(names, (sp.cos(speed * t), sp.sin(speed * t)), strict=True))
    return replace(draft, equations=equations, history=history).model(model.name)


def _fraction(value: float) -> sp.Rational:
    """The simple fraction that a double stands for, so that 6.2 (t / 6.2) is t exactly."""
    simple = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
    return sp.Rational(simple if math.isclose(simple, value, rel_tol=_SAME_RATIO) else value)


def _is_remainder(node: sp.Basic) -> bool:
    return isinstance(node, sp.Mod) and bool(node.args[1].is_number)


def _common_period(periods: list[float]) -> float | None:
    longest = max(periods)
    turns = 1
    for period in periods:
        ratio = Fraction(longest / period).limit_denominator(_MOST_TURNS)
        if not math.isclose(ratio, longest / period, rel_tol=_SAME_RATIO):
            return None
        turns = math.lcm(turns, ratio.denominator)
    return longest * turns


def _expressions(model: Model) -> list[sp.Basic]:
    return [*model.rhs, *(expr for event in model.events for expr in expressions_of(event))]


def _timed(*expressions: sp.Basic) -> set[sp.Basic]:
    """The parts that hold time other than as the time at which a state is read."""
    timed = {t}
    for node in nodes_of(*expressions):
        if isinstance(node, AppliedUndef):
            lag = delay_of(node)
            if lag in _timed(lag):
                timed.add(node)
        elif not timed.isdisjoint(node.args):
            timed.add(node)
    return timed


def _switches(model: Model) -> set[sp.Symbol]:
    """The parameters in a factor of 0, or in a condition, that stands beside time."""
    timed = _timed(*_expressions(model))
    found: set[sp.Symbol] = set()
    for node in timed:
        for part in (part for part in node.args if t not in nodes_of(part)):
            if not isinstance(part, sp.Expr) or (node.is_Mul and _is_zero(part, model)):
                found |= part.free_symbols
    # A derived parameter is fixed with those that it comes from.
    for symbol in reversed(list(model.definitions)):
        if symbol in found:
            found |= model.definitions[symbol].free_symbols
    return found & set(model.parameters)


def _is_zero(expr: sp.Expr, model: Model) -> bool:
    try:
        return evaluate(expr, model.parameters) == 0
    except ModelError:
        return False


def _with_numbers(model: Model, fixed: set[sp.Symbol]) -> Model:
    """The model with numbers in place of some parameters."""
    numbers = {
        s: sp.Float(model.parameters[s]) if model.parameters[s] else sp.S.Zero for s in fixed
    }

    def written(entry: object) -> object:
        return replaced(entry, numbers) if isinstance(entry, sp.Basic) else entry

    draft: Draft = draft_of(model).mapped(written)
    names = {symbol.name for symbol in fixed}
    parameters = {key: written(v) for key, v in draft.parameters.items() if key not in names}
    history = draft.history
    if isinstance(history, dict):
        history = {name: written(entry) for name, entry in history.items()}
    return replace(draft, parameters=parameters, history=history).model(model.name)
