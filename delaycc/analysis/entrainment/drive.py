"""A waveform as the engine's drive for a series in the strength."""

from __future__ import annotations

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.analysis.entrainment.averaging import wave_weights
from delaycc.analysis.entrainment.forced import Forced
from delaycc.analysis.entrainment.waveform import Waveform, inner_points
from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array
from delaycc.engine.averaging.drives import PeriodicForce
from delaycc.engine.averaging.series import MOST_HARMONICS, Bandwidth
from delaycc.model.symbols import fresh_name, t

# A harmonic below this part of the largest is rounding, and one below that part hardly matters.
_ABSENT, _MINOR = 1e-11, 1e-5
# A force that jumps has endless harmonics. With this many, the edges of a square wave's tongue
# are right to about 1e-4 of its width.
_HARMONICS_OF_A_JUMP = 48


def force_against_series(waveform: Waveform) -> str:
    """Why a force has no series in the strength, as a sentence, or else an empty string."""
    if not all(grid.plain for grid in (waveform.grid, *waveform.impulse_grids)):
        return (
            "strength_order is not supported for a force that modulates a delay, or reads one "
            "that varies or a derivative."
        )
    if not all(impulse.limit for impulse in waveform.impulses):
        return (
            "The series in the strength takes an impulse as the limit of narrow pulses. This one "
            "reads a state that it moves, and so differs from that limit at the second order."
        )
    return ""


def periodic_force(forced: Forced) -> tuple[PeriodicForce, Bandwidth]:
    """The forced equation with the strength as an input, and the harmonics that the force has."""
    frame, waveform, (cycles, beats) = forced.frame, forced.waveform, forced.locking
    model = frame.model
    signals: dict[sp.Expr, sp.Expr] = {}
    terms = list(waveform.terms)
    if waveform.breaks.size:
        terms = [with_signals(term, waveform, signals) for term in terms]

    # An impulse is one more signal, whose harmonics are all of one size.
    trains = [
        sp.Function(fresh_name(f"impulse_{k}", model.names)) for k in range(len(waveform.impulses))
    ]
    for impulse, train in zip(waveform.impulses, trains, strict=True):
        pairs = zip(terms, impulse.sizes, strict=True)
        terms = [term + waveform.strength * size * train(t) for term, size in pairs]

    strength = sp.Function(waveform.strength.name)
    inputs = (*model.states, strength, *(call.func for call in signals.values()), *trains)
    changes = {waveform.strength: strength(t), waveform.angle: t}
    sides = tuple(rhs + term.xreplace(changes) for rhs, term in zip(model.rhs, terms, strict=True))
    field = lowered(inputs, sides).bind(model.parameters)

    # With a negative multiplier, the manifold repeats only after an even number of cycles.
    doubled = cycles % 2 and (frame.coordinates.twists < 0).any()
    turns, span = 2 * cycles if doubled else cycles, cycles * frame.period / beats
    angles = [impulse.angle for impulse in waveform.impulses]
    harmonics = np.exp(-1j * np.outer(np.arange(2 * MOST_HARMONICS), angles)) / np.pi
    harmonics[0] /= 2
    if signals:
        harmonics = np.hstack([_harmonics(waveform, list(signals))[..., 0], harmonics])
    return PeriodicForce(field, span, turns, harmonics), _bandwidth(waveform)


def with_signals(term: sp.Expr, waveform: Waveform, signals: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    """The term with a new input in place of each periodic part that holds the angle alone.

    Samples of a jump would place it only to within their spacing. A signal's harmonics are exact.
    """

    def timed(part: sp.Basic) -> bool:
        return not part.has(AppliedUndef, waveform.strength) and part.free_symbols <= symbols

    def visit(part: sp.Basic) -> sp.Basic:
        if not part.args or not part.has(waveform.angle):
            return part
        if isinstance(part, sp.Expr) and timed(part) and waveform.is_periodic(part):
            name = fresh_name(f"signal_{len(signals)}", waveform.model.names)
            return signals.setdefault(part, sp.Function(name)(t))
        if isinstance(part, sp.Piecewise) and all(timed(case.cond) for case in part.args):
            if not timed(part):
                return sp.Add(
                    *(visit(_case(part, k)) * visit(case.expr) for k, case in enumerate(part.args))
                )
        elif part.is_Mul and not timed(part):
            factors = [factor for factor in part.args if timed(factor)]
            return visit(sp.Mul(*factors)) * sp.Mul(*(visit(f) for f in part.args if not timed(f)))
        return part.func(*map(visit, part.args))

    symbols = {waveform.angle, *waveform.model.parameters}
    return visit(term)


def _case(piecewise: sp.Piecewise, chosen: int) -> sp.Expr:
    """1 where a Piecewise takes one of its cases, and otherwise 0."""
    return sp.Piecewise(*((int(k == chosen), case.cond) for k, case in enumerate(piecewise.args)))


def _harmonics(waveform: Waveform, expressions: list[sp.Expr]) -> Array:
    """c of shape (harmonics, expressions, phases of the cycle), for Re Σl c[l] exp(ilθ)."""
    mesh, waves = waveform.mesh, -np.arange(2 * MOST_HARMONICS)[:, None]
    points = inner_points(mesh)
    values = waveform.sampled(expressions, points.ravel())
    values = values.reshape(*values.shape[:2], *points.shape)
    weights = [
        wave_weights(waves, left, width / 2)
        for left, width in zip(mesh.edges, mesh.widths, strict=False)
    ]
    terms: Array = 2 * np.tensordot(weights, values, ((0, 2), (2, 3)))
    terms[0] /= 2
    return terms


def _bandwidth(waveform: Waveform) -> Bandwidth:
    if waveform.rough:
        return Bandwidth(2 * MOST_HARMONICS, _HARMONICS_OF_A_JUMP)
    sizes = np.abs(_harmonics(waveform, [waveform.linear[i] for i in waveform.forced])).max(axis=2)
    sizes = (sizes / (sizes.max(axis=0) + 1e-300)).max(axis=1)
    present, major = (
        int(np.flatnonzero(sizes > least).max(initial=1)) for least in (_ABSENT, _MINOR)
    )
    return Bandwidth(present, 2 * major)
