"""The impulses of a waveform: their angles, and how far they move the states.

The delta function is in theta. Under the angular frequency Ω, strength · DiracDelta(theta − a) is
therefore an impulse in time of the size strength / Ω.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.errors import ModelError
from delaycc.model.model import Model
from delaycc.model.reads import is_present, reads_of
from delaycc.model.symbols import t
from delaycc.model.values import evaluate
from delaycc.stages.impulses import sizes_of_impulses

TURN = 2 * math.pi
# Impulses that are closer than this many radians fall together.
_SAME_ANGLE = 1e-9


class Impulse(NamedTuple):
    """At the `angle`, each state jumps by one of the `jumps`, which read the states just before.

    They are in a symbol for the area, strength / Ω, and `sizes` are their slopes in it at 0. Where
    it is the `limit` of narrow pulses, they have the same effect as these times the delta function.
    """

    angle: float
    sizes: tuple[sp.Expr, ...]
    jumps: tuple[sp.Expr, ...]
    limit: bool


def separated(
    model: Model, waveforms: Mapping[str, sp.Expr], angle: sp.Symbol
) -> tuple[dict[str, sp.Expr], dict[float, dict[str, sp.Expr]]]:
    """The waveforms without their impulses, and at each rising angle the sizes of those by name."""
    smooth = {}
    found: dict[float, dict[str, sp.Expr]] = {}
    for name, waveform in waveforms.items():
        smooth[name] = waveform.xreplace(dict.fromkeys(waveform.atoms(sp.DiracDelta), sp.S.Zero))
        if smooth[name] == waveform:
            continue
        try:
            parts = list(sizes_of_impulses(waveform))
        except ModelError:
            raise _not_plain(name) from None
        for delta, size in parts:
            root = _root(model, delta, angle, name)
            at = evaluate(root, model.parameters) % TURN
            at = 0.0 if min(at, TURN - at) < _SAME_ANGLE else at
            at = next((known for known in found if abs(known - at) < _SAME_ANGLE), at)
            sizes = found.setdefault(at, {})
            sizes[name] = sizes.get(name, sp.S.Zero) + size.xreplace({angle: root})
    return smooth, dict(sorted(found.items()))


def _root(model: Model, delta: sp.Expr, angle: sp.Symbol, name: str) -> sp.Expr:
    """The angle a of DiracDelta(theta − a), where theta may be written modulo 2π."""

    def whole_turns(part: sp.Basic) -> bool:
        is_mod = isinstance(part, sp.Mod) and part.args[1].is_number
        return is_mod and math.isclose(float(part.args[1]), TURN)

    argument = delta.args[0].replace(whole_turns, lambda part: part.args[0])
    offset, rest = sp.expand(argument).as_independent(angle, as_Add=True)
    slope = rest / angle
    if not slope.is_number or abs(abs(slope) - 1) > 0 or any(delta.args[1:]):
        raise _not_plain(name)
    if offset.has(AppliedUndef) or offset.free_symbols - set(model.parameters):
        raise _not_plain(name)
    return -offset / slope


def _not_plain(name: str) -> ModelError:
    return ModelError(
        f"The waveform of {name} has an impulse that is not plain. Write each one of a period as "
        "size*DiracDelta(theta - a), with a constant angle a. It repeats every 2*pi."
    )


def impulse_at(
    model: Model,
    angle: float,
    pushes: Sequence[sp.Expr],
    changes: Mapping[sp.Symbol, sp.Expr],
    modulated: Collection[sp.Symbol],
    area: sp.Symbol,
) -> Impulse:
    """The impulse with these canonical sizes on the states, and these `changes` of parameters.

    On a state it is a jump, as in a simulation. On a parameter it is the limit of narrow pulses,
    while no other is `modulated` in the same term.
    """
    sizes = list(pushes)
    for parameter, change in changes.items():
        for i, rhs in enumerate(model.rhs):
            sizes[i] += _factor(rhs, parameter, {*modulated, *changes}) * change
    if not all(size.is_finite is not False and not size.has(sp.nan) for size in sizes):
        raise ModelError(f"The size of the impulse at theta = {angle:.4g} is not finite.")
    kicked = {state for state, size in zip(model.states, sizes, strict=True) if size != 0}
    moving = [
        {
            c
            for c in size.atoms(AppliedUndef)
            if c.func in kicked and is_present(c, model.parameters)
        }
        for size in sizes
    ]
    jumps = [area * size for size in sizes]
    if changes:
        for i, state in enumerate(model.states):
            if moving[i]:
                jumps[i] = _limit_of_pulses(sizes[i], state(t), moving[i], area, changes)
    return Impulse(angle, tuple(sizes), tuple(jumps), bool(changes) or not any(moving))


def _factor(rhs: sp.Expr, parameter: sp.Symbol, varying: Collection[sp.Symbol]) -> sp.Expr:
    """What multiplies a parameter in a right-hand side that is linear in it."""
    reads = {read: sp.Dummy() for read in reads_of(rhs)}
    factor = rhs.xreplace(reads).diff(parameter)
    switches = rhs.atoms(sp.core.relational.Relational, sp.floor, sp.ceiling, sp.Mod)
    if factor.has(*varying) or any(part.has(parameter) for part in (*reads, *switches)):
        raise ModelError(
            f"An impulse of {parameter} has no meaning: the equations are not linear in it, or it "
            "multiplies another parameter that is modulated. Put the impulse on a state, or use a "
            "short pulse, such as Piecewise((10, Mod(theta, 2*pi) < 0.1), (0, True))."
        )
    return factor.xreplace({mark: read for read, mark in reads.items()})


def _limit_of_pulses(
    size: sp.Expr,
    state: sp.Expr,
    moving: set[sp.Expr],
    area: sp.Symbol,
    changed: Collection[sp.Symbol],
) -> sp.Expr:
    """The change of x under x' = size for the time `area`, if the size is c · x + d."""
    mark = sp.Dummy()
    marked = size.xreplace({state: mark})
    rate = marked.diff(mark)
    if moving == {state} and not rate.has(mark):
        gain = sp.exp(area * rate) - 1
        if marked.xreplace({mark: sp.S.Zero}) == 0:
            return state * gain
        if not rate.has(t):
            return size * sp.Piecewise((area, sp.Eq(rate, 0)), (gain / rate, True))
    names = ", ".join(sorted(map(str, changed)))
    raise ModelError(
        f"An impulse of {names} moves {', '.join(sorted(map(str, moving)))}, on which its own "
        "effect depends, so the jump is not well defined. Give the jump that you mean as an "
        "impulse on the states, whose size reads them just before it, or use a short pulse."
    )
