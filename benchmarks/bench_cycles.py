"""Cycles that are hard to find: a cusp, stiffness, and a delay that depends on the state."""

import warnings

import numpy as np
import sympy as sp
from timing import median_seconds, seconds, show

import delaycc as dc
from delaycc import t


def rijke_tube(modes=10):
    """The acoustic modes of a tube, driven by a hot wire whose heat follows King's law."""
    numbers = range(1, modes + 1)
    velocity = {j: sp.Function(f"eta_{j}") for j in numbers}
    pressure = {j: sp.Function(f"p_{j}") for j in numbers}
    at_wire = sum(np.cos(j * np.pi / 4) * velocity[j](t - 0.2) for j in numbers)
    heat = sp.sqrt(sp.Abs(sp.Rational(1, 3) + at_wire)) - sp.sqrt(sp.Rational(1, 3))
    rates = {velocity[j]: pressure[j](t) for j in numbers}
    for j in numbers:
        damping = (0.1 * j + 0.06 / j**0.5) * j * pressure[j](t)
        drive = 0.72 * j * np.pi * np.sin(j * np.pi / 4) * heat
        rates[pressure[j]] = -((j * np.pi) ** 2) * velocity[j](t) - damping - drive
    return dc.Model(rates, history=[0.5] + [0] * (2 * modes - 1))


def diffusion(points=200):
    """Hutchinson's equation with diffusion on [0, π], between walls."""
    width = np.pi / points
    u = [sp.Function(f"u{i}") for i in range(points)]
    now = [state(t) for state in (u[0], *u, u[-1])]
    rates = {
        state: (now[i] - 2 * state(t) + now[i + 2]) / width**2 - 1.8 * state(t - 1) * (1 + state(t))
        for i, state in enumerate(u)
    }
    return dc.Model(rates, history=0.1 + 0.05 * np.cos(np.arange(points) * width))


def van_der_pol(mu):
    x, v = dc.states("x v")
    return dc.Model({x: v(t), v: mu * (1 - x(t) ** 2) * v(t) - x(t)}, history=[2, 0])


def measure():
    warnings.simplefilter("ignore")
    # This loads the engine's explicit and implicit loops.
    dc.phase_response(van_der_pol(300))
    stiff, varying = van_der_pol(1000), dc.compile("mackey_glass_varying")
    train = {"x": 0.01 * dc.impulses(0.1)}
    return [
        (
            "a Rijke tube, 20 states: cycle and response",
            seconds(dc.phase_response, rijke_tube()),
            5,
            "s",
        ),
        (
            "diffusion, 200 states: cycle and response",
            seconds(dc.phase_response, diffusion()),
            10,
            "s",
        ),
        ("Van der Pol at mu = 1000: the cycle", seconds(dc.limit_cycle, stiff), 1, "s"),
        (
            "mackey_glass_varying: cycle and multipliers, from a constant history",
            median_seconds(lambda: dc.floquet(varying).multipliers),
            0.1,
            "s",
        ),
        (
            "10,000 impulses",
            median_seconds(lambda: dc.simulate("hutchinson", [1000], forcing=train), 3),
            0.5,
            "s",
        ),
    ]


if __name__ == "__main__":
    show(measure())
