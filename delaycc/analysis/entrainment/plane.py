"""The flow of the averaged equations: its velocity, its trajectories and its nullclines."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from delaycc.analysis.entrainment.levels.averaged import AveragedLevel
from delaycc.engine.arrays import Array, frozen
from delaycc.errors import OutOfRangeError

# Nullclines are drawn on a grid of this many points each way, and then moved onto the exact curves.
_GRID = 301
# The slope that moves them is a difference over this part of a cell to either side.
_DIFFERENCE = 1e-3
# The relative tolerance of a trajectory.
_TOLERANCE = 1e-10
# A trajectory ends where 1 + a0 R falls to this, since an integrator would crawl from there on.
_NEAR_POLE = 1e-3


class Nullclines(NamedTuple):
    """The nullclines of the averaged equations of one amplitude.

    Attributes
    ----------
    phase : list of ndarray
        The curves on which ψ' = 0, each of shape (points, 2) in (ψ, R).
    amplitude : list of ndarray
        The curves on which R' = 0.
    """

    phase: list[Array]
    amplitude: list[Array]


def velocity(level: AveragedLevel, slow: Array, ratio: float) -> Array:
    """(ψ', R') at points (ψ, R) of shape (..., 1 + modes)."""
    points = np.concatenate([slow, np.full((*slow.shape[:-1], 1), ratio)], axis=-1)
    sides = level.equations.balance(points, level.strength)[0][..., None]
    return level.equations.rates(slow[..., 1:], sides)[..., 0]


def valid_amplitudes(level: AveragedLevel) -> tuple[float, float]:
    """The amplitudes for which the averaged equations of one mode hold."""
    (low, high), slope = level.frame.branch_range, level.equations.inertia[1, 0]
    if abs(slope) * high <= 1:
        return low, high
    pole = (_NEAR_POLE - 1) / slope
    return (pole, high) if pole < 0 else (low, pole)


def nullclines(level: AveragedLevel, ratio: float, amplitudes: tuple[float, float]) -> Nullclines:
    from contourpy import contour_generator

    half, (low, high) = level.forced.spacing / 2, valid_amplitudes(level)
    low, high = max(low, amplitudes[0]), min(high, amplitudes[1])
    if low >= high:
        return Nullclines([], [])
    psi, amplitude = np.meshgrid(np.linspace(-half, half, _GRID), np.linspace(low, high, _GRID))
    cell = np.array([2 * half, high - low]) / _GRID

    def cleared(slow: Array) -> Array:
        """The velocity without its pole."""
        result: Array = (
            velocity(level, slow, ratio) * level.equations.denominator(slow[..., 1:])[..., None]
        )
        return result

    def polished(points: Array, row: int) -> Array:
        for _ in range(2):
            changes = [
                cleared(points + h) - cleared(points - h) for h in np.diag(_DIFFERENCE * cell)
            ]
            slopes = np.stack(changes, axis=-1)[:, row] / (2 * _DIFFERENCE)
            step = slopes * (cleared(points)[:, row] / ((slopes**2).sum(axis=1) + 1e-300))[:, None]
            points = points - np.clip(step, -1, 1) * cell
        return frozen(points)

    values = np.array([cleared(line) for line in np.stack([psi, amplitude], axis=-1)])
    lines = [contour_generator(psi, amplitude, values[..., row]).lines(0) for row in (0, 1)]
    return Nullclines(*([polished(np.asarray(line), row) for line in lines[row]] for row in (0, 1)))


def trajectory(level: AveragedLevel, ratio: float, start: Array, times: Array) -> Array:
    """(ψ, R) at the times, from `start` at t = 0."""
    from scipy.integrate import solve_ivp

    def room(_: float, slow: Array) -> float:
        if not level.frame.modes:
            return 1.0
        return min(
            level.margin(slow[None, 1:]), float(level.equations.denominator(slow[1:])) - _NEAR_POLE
        )

    room.terminal = True  # type: ignore[attr-defined]
    reached = 0.0
    if room(0, start) > 0:
        solution = solve_ivp(
            lambda _, slow: velocity(level, slow, ratio), (0, times[-1]), start, "LSODA",
            dense_output=True, events=room, rtol=_TOLERANCE,
            atol=_TOLERANCE * level.problem.units[:-1],
        )  # fmt: skip
        if solution.status == 0:
            return frozen(solution.sol(times).T)
        reached = solution.t[-1]
    raise OutOfRangeError(
        f"At t = {reached:.6g} the amplitude is at the pole of the averaged equations, or outside "
        "the range in which they hold. Start nearer the cycle, or simulate the full equation."
    )
