"""The responses against kicks of the full equation, read off without any adjoint function.

A kicked solution is run until only its slow part is left. That part is then compared with the
solutions from neighbouring points of the manifold, by least squares.
"""

import numpy as np
import pytest
import sympy as sp

import delaycc as dc

KICK = 1e-5
# Model, amplitude, and periods for the faster modes to die: a real, a negative and a complex mode.
CASES = [
    ("gene", [0.4], 12),
    ("mackey_glass", [0.008], 6),
    ("resonator", [0.05, -0.04], 10),
]


def reduction_of(name, **options):
    if name == "mackey_glass":
        name = dc.load_model(name).with_parameters(tau=1.2)
    elif name == "resonator":  # a delay oscillator that drives, and feels, a damped linear one
        x, u, v, t = *sp.symbols("x u v", cls=sp.Function), dc.t
        past = x(t - sp.pi / 2)
        equations = {
            x: -past + 0.6 * x(t) * (1 - x(t) ** 2 - past**2) + 0.3 * u(t),
            u: -0.02 * u(t) + 0.37 * v(t),
            v: -0.02 * v(t) - 0.37 * u(t) + 0.02 * x(t),
        }
        name = dc.Model(equations, history=[1, 0, 0])
    return dc.reduce(name, **options)


def measured_response(reduction, point, periods):
    times = reduction.period * np.linspace(periods, periods + 2, 60)

    def late(point, forcing=None):
        amplitude = point[1] if point.size == 2 else point[1:]
        history = reduction.history(point[0], amplitude)
        return dc.simulate(reduction, times, history, forcing, rtol=1e-13).x.ravel()

    moves = [late(point + step) - late(point - step) for step in KICK * np.eye(point.size)]
    kicks = [
        late(point, {x: KICK * sp.DiracDelta(dc.t)}) - late(point, {x: -KICK * sp.DiracDelta(dc.t)})
        for x in reduction.system.states
    ]
    return np.linalg.lstsq(np.transpose(moves), np.transpose(kicks))[0]


def relative_error(found, expected):
    return (np.abs(found - expected).max(axis=1) / np.abs(expected).max(axis=1)).max()


@pytest.mark.parametrize(("name", "amplitude", "periods"), CASES)
def test_isostable_responses_off_the_cycle(name, amplitude, periods):
    reduction = reduction_of(name, frame="isostable", order=6)
    assert reduction.order == 6
    for phi in 0.4, 1.9:
        measured = measured_response(reduction, np.array([phi, *amplitude]), periods)
        assert relative_error(reduction.response(phi, np.squeeze(amplitude)), measured) < 1e-4
        assert relative_error(reduction.response(phi), measured) > 1e-2


@pytest.mark.parametrize(("name", "amplitude", "periods"), CASES)
def test_floquet_responses_on_the_cycle(name, amplitude, periods):
    reduction = reduction_of(name)
    measured = measured_response(reduction, np.array([0.4, *np.zeros(len(amplitude))]), periods)
    assert relative_error(reduction.response(0.4), measured) < 1e-4


@pytest.mark.parametrize(("name", "amplitude", "periods"), CASES)
def test_floquet_responses_off_the_cycle(name, amplitude, periods):
    """There the coordinates are defined by `locate`, so a kick must move those."""
    reduction = reduction_of(name)
    history = reduction.history(0.4, np.squeeze(amplitude))

    def kicked(x, size):
        run = dc.simulate(reduction, [0], history, {x: size * sp.DiracDelta(dc.t)}, rtol=1e-12)
        found = reduction.track(run)
        return np.append(found.phase, found.amplitude)

    states = reduction.system.states
    measured = np.transpose([kicked(x, KICK) - kicked(x, -KICK) for x in states]) / (2 * KICK)
    assert relative_error(reduction.response(0.4, np.squeeze(amplitude)), measured) < 1e-6
