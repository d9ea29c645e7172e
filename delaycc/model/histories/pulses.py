"""Where a formula in t may have a pulse that is too narrow for evenly spread probes to find."""

import math

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from delaycc.model.symbols import t

Array = NDArray[np.float64]

# Of the places that repeat, only this many of the latest are listed.
_MOST_REPEATS = 4096


def pulse_places(expr: sp.Expr, end: float) -> Array:
    """The times up to `end` around which an expression in t alone may change quickly.

    A pulse is a function of something that is small only briefly, as in exp(−(t − c)²/w²) or
    Mod(t, p) < w. So these are the zeros of its linear parts, the ends of the periods of its
    sawtooth waves, and the zeros and extrema of its sinusoids.
    """
    places = [np.empty(0)]
    for node in expr.atoms(sp.Add, sp.Mod, sp.floor, sp.ceiling, sp.frac, sp.sin, sp.cos):
        line = _plain_line(node if node.is_Add else node.args[0])
        if line is None:
            continue
        rate, offset = line
        zero = -offset / rate
        if node.is_Add:
            places.append(np.array([zero]))
            continue
        spacing = abs(_spacing(node) / rate)
        if 0 < spacing < math.inf:
            latest = end - (end - zero) % spacing
            places.append(latest - spacing * np.arange(_MOST_REPEATS))
    times = np.concatenate(places)
    return times[np.isfinite(times) & (times <= end)]


def _spacing(wave: sp.Expr) -> float:
    """How far the argument of a wave moves from one place to the next, or 0 if that varies."""
    if isinstance(wave, sp.Mod):
        return float(wave.args[1]) if wave.args[1].is_number else 0.0
    return math.pi / 2 if isinstance(wave, sp.sin | sp.cos) else 1.0


def _plain_line(expr: sp.Expr) -> tuple[float, float] | None:
    """(a, b) if the expression is written as a·t + b, with a and b real and a not 0."""
    offset, term = expr.as_independent(t, as_Add=True)
    rate, rest = term.as_independent(t, as_Add=False)
    if rest != t or not all(part.is_number and part.is_real for part in (rate, offset)):
        return None
    return (float(rate), float(offset)) if float(rate) else None
