"""Angles that wind, and rings of phases, found from the equations alone."""

import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import lambertw
from sympy import cos, pi, sin

import delaycc as dc
from delaycc import Model, t
from delaycc.engine.search.structure import Structure, constant
from delaycc.stages.system import field_of

x, y, z, v = dc.states("x y z v")
w, turn = sp.symbols("w turn")
# The period and the multipliers are those of a Fourier solver, and of DDE-BIFTOOL.
LOOP = Model({x: turn / (2 * pi) * (w - sin(2 * pi * x(t - 1) / turn))}, {w: 1.5, turn: 2 * pi}, 0)
LOOP_PERIOD = 4.164186970900525
LOOP_MULTIPLIERS = [1, 0.0016778377804339514, -5.837256376086975e-05, 5.429852205443796e-06]
SLIPPING = Model(
    {x: 1 + sin(y(t - 1) - x(t)) / 5, y: 2 + sin(x(t - 1) - y(t)) / 5}, history=[0, 0.1]
)


def follows_simulation(cycle, periods=3):
    times = np.linspace(0, periods * cycle.period, 50)
    run = dc.simulate(cycle.system, times, history=cycle.history(0.3), rtol=1e-12)
    np.testing.assert_allclose(run.x, cycle(times + 0.3), atol=1e-8)


def lasting_change(cycle, phase, kick, times):
    """The derivative of the states at some later times by the size of a kick."""
    runs = [
        dc.simulate(
            cycle.system,
            times,
            history=cycle.history(phase),
            initial=cycle(phase) + size * np.array(kick),
            rtol=1e-13,
        ).x
        for size in (1e-4, -1e-4)
    ]
    return (runs[0] - runs[1]) / 2e-4


def slope(cycle, times):
    return (cycle(times + 1e-5) - cycle(times - 1e-5)) / 2e-5


@pytest.mark.parametrize("size", [2 * np.pi, 1, -7.3, 360, 1e-9])
def test_a_phase_locked_loop_runs_with_any_turn(size):
    cycle = dc.limit_cycle(LOOP.with_parameters(turn=size))
    assert cycle.period == pytest.approx(LOOP_PERIOD, rel=1e-11)
    assert cycle.rotation == pytest.approx(size / LOOP_PERIOD, rel=1e-11)
    np.testing.assert_allclose(
        cycle(cycle.period * np.arange(3))[:, 0] / size, [0, 1, 2], atol=1e-11
    )
    assert (cycle.maximum - cycle.minimum)[0] == pytest.approx(abs(size))
    spectrum = dc.floquet(cycle)
    assert spectrum.trivial == 1
    np.testing.assert_allclose(spectrum.multipliers, LOOP_MULTIPLIERS, atol=1e-10)


def test_an_angle_without_delay_has_the_period_and_response_of_its_speed():
    def speed(angle):
        return 1.05 + np.sin(3 * angle) ** 3 * np.exp(np.cos(angle) - 1)

    cycle = dc.limit_cycle(Model({x: 1.05 + sin(3 * x(t)) ** 3 * sp.exp(cos(x(t)) - 1)}, history=0))
    assert cycle.period == pytest.approx(quad(lambda a: 1 / speed(a), 0, 2 * np.pi)[0], rel=1e-9)
    phases = np.linspace(0, cycle.period, 9)
    np.testing.assert_allclose(dc.phase_response(cycle)(phases), 1 / speed(cycle(phases)), 1e-8)


def test_a_slow_passage_is_waited_for():
    cycle = dc.limit_cycle(Model({x: 1.000001 - sin(x(t))}, history=0))
    assert cycle.period == pytest.approx(2 * np.pi / np.sqrt(1.000001**2 - 1), rel=1e-8)


WINDINGS = {
    "pendulum": ({x: v(t), v: 1.2 - v(t) / 2 - sin(x(t - 0.3))}, [1, 0]),
    "two angles": ({x: 1 + sin(x(t - 1)) / 10, y: 2.02 + 0.4 * sin(2 * x(t - 0.5) - y(t))}, [1, 2]),
    "one at rest": ({x: 1.5 - sin(x(t - 1)), y: sin(x(t)) / 3 - sin(y(t - 0.5))}, [1, 0]),
    "together": ({x: 1.5 - sin(x(t - 1)) + (y(t) - x(t)) / 5, y: x(t - 0.5) - y(t)}, [1, 1]),
    "half turns": ({x: 1 + sin(x(t - 1) + y(t)) / 3, y: 1 + sin(x(t) - y(t - 0.2))}, [0.5, 0.5]),
    "clock": ({x: sin(y(t)) - x(t - 1), y: pi / 12}, [0, 1]),
}


@pytest.mark.parametrize("name", WINDINGS)
def test_each_state_has_its_winding_number(name):
    equations, turns = WINDINGS[name]
    cycle = dc.limit_cycle(Model(equations, history=0))
    np.testing.assert_allclose((cycle(cycle.period) - cycle(0)) / (2 * np.pi), turns, atol=1e-11)
    follows_simulation(cycle)


def test_the_phase_response_of_a_pendulum_is_that_of_kicks():
    cycle = dc.limit_cycle(Model(WINDINGS["pendulum"][0], history=0))
    late = np.array([20 * cycle.period])
    for kick in np.eye(2):
        shift = lasting_change(cycle, 1.0, kick, late)[0, 0] / slope(cycle, late + 1)[0, 0]
        assert shift == pytest.approx(dc.phase_response(cycle)(1.0) @ kick, abs=1e-6)


def test_locked_phases_turn_at_the_root_of_their_equation():
    ring = {a: 1 + 0.3 * sin(b(t - 1) - a(t)) for a, b in [(x, y), (y, z), (z, x)]}
    cycle = dc.limit_cycle(Model(ring, history=[0, 0.1, 0.3]))
    speed = brentq(lambda rate: 1 - 0.3 * np.sin(rate) - rate, 0, 2, xtol=1e-15)
    assert cycle.rotation == pytest.approx(speed, rel=1e-12)
    assert cycle.period == pytest.approx(2 * np.pi / speed, rel=1e-12)
    gain = 0.3 * np.cos(speed)
    root = lambertw(gain * np.exp(gain + 2j * np.pi / 3)) - gain
    spectrum = dc.floquet(cycle, 3)
    assert spectrum.trivial == 1
    assert spectrum.exponents[1].real == pytest.approx(root.real, rel=1e-9)
    np.testing.assert_allclose(dc.phase_response(cycle)(1.0), 1 / (3 * speed * (1 + gain)), 1e-9)


def test_an_unstable_synchrony_is_left_with_a_warning():
    pair = Model({x: 3 + sin(y(t - 1) - x(t)) / 5, y: 3 + sin(x(t - 1) - y(t)) / 5}, history=0)
    with pytest.warns(dc.DelayccWarning, match="unstable cycle"):
        cycle = dc.limit_cycle(pair)
    assert np.cos(cycle(0) @ [1, -1]) == pytest.approx(-1)


def test_phases_that_slip_have_two_trivial_modes():
    cycle = dc.limit_cycle(SLIPPING)
    follows_simulation(cycle)
    spectrum = dc.floquet(cycle, 2)
    assert spectrum.trivial == 2
    np.testing.assert_allclose(spectrum[1].eigenfunction(0.7), [1, 1])
    late = 5 * cycle.period + np.array([0.0, 1.0])
    predicted = sum(mode.adjoint(0.7)[0] * mode.eigenfunction(late + 0.7) for mode in spectrum)
    np.testing.assert_allclose(lasting_change(cycle, 0.7, [1, 0], late), predicted, atol=1e-6)


def test_a_laser_in_polar_form_has_its_modulated_wave():
    """The values are those of a Fourier solver, and of DDE-BIFTOOL, for the Cartesian form."""
    lag = x(t - 100) - x(t) - 0.5
    equations = {
        v: y(t) * v(t) + 0.005 * v(t - 100) * cos(lag),
        x: 4 * y(t) + 0.005 * v(t - 100) / v(t) * sin(lag),
        y: 0.005 * (0.1 - y(t) - (2 * y(t) + 1) * v(t) ** 2),
    }
    cycle = dc.limit_cycle(Model(equations, history=[0.3, 0, 0]))
    assert cycle.period == pytest.approx(186.18494986093273, rel=1e-10)
    assert cycle.rotation == pytest.approx(-0.008891947263298778, rel=1e-10)
    np.testing.assert_allclose(dc.floquet(cycle, 3).multipliers, [1, 1, -0.40507320919965], 1e-9)


def test_every_kind_of_guess_may_wind():
    other = dc.limit_cycle(LOOP.with_parameters(w=1.8, turn=5))
    run = dc.simulate(LOOP, np.linspace(0, 60, 5))
    for cycle in (
        dc.limit_cycle(LOOP, other),
        dc.limit_cycle(LOOP, run),
        dc.limit_cycle(LOOP, 1.5 * t, period=4.2),
        dc.limit_cycle(LOOP, 1.5 * t),
        dc.limit_cycle(LOOP, 6 * t / 4 + sin(1.5 * t) / 2, period=8.4),
    ):
        assert cycle.period == pytest.approx(LOOP_PERIOD, rel=1e-10)
        assert cycle(0.0)[0] == pytest.approx(0, abs=1e-12)


def test_the_origin_may_be_moved_but_an_angle_has_no_maximum():
    cycle = dc.limit_cycle(LOOP)
    assert dc.limit_cycle(cycle, origin=9.0)(0.0) == pytest.approx(cycle(9.0))
    with pytest.raises(dc.ArgumentError, match="x winds"):
        dc.limit_cycle(cycle, origin=("maximum", "x"))


def test_a_pickled_cycle_keeps_its_winding():
    cycle = dc.limit_cycle(SLIPPING)
    copy = pickle.loads(pickle.dumps(cycle))
    np.testing.assert_array_equal(copy(20.0), cycle(20.0))
    np.testing.assert_allclose(dc.phase_response(copy)(1.0), dc.phase_response(cycle)(1.0))


def test_an_angle_that_locks_or_only_swings_has_no_rotation():
    assert dc.limit_cycle(Model({x: 0.1 - sin(x(t - 2))}, history=0)).rotation == 0
    with pytest.raises(dc.NoCycleError, match=r"equilibrium x = 0\.523599"):
        dc.limit_cycle(LOOP.with_parameters(w=0.5))


@pytest.mark.parametrize(
    "equations",
    [
        {x: 2 + sp.tanh(x(t - 1) - 1000)},
        {x: 1 + sp.tanh(y(t - 0.2) - x(t - 0.2)), y: 1 + sp.tanh(x(t - 0.2) + 3 - y(t - 0.2))},
    ],
)
def test_a_position_is_no_angle(equations):
    with pytest.raises(dc.NoCycleError, match="drifts"):
        dc.limit_cycle(Model(equations, history=0))


@pytest.mark.parametrize(
    ("speed", "size"),
    [(1.5 - sp.sign(sin(1.3 * x(t))), 2 * np.pi / 1.3), (4 - sp.Mod(x(t), 2.7), 2.7)],
)
def test_the_turn_of_an_angle_shows_through_steps(speed, size):
    structure = Structure(field_of(dc.compile(Model({x: speed}))), ["x"], None)
    guess = structure.winding(constant(np.zeros(1), 2.0), np.array([1.02 * size]))
    assert guess.winding == pytest.approx([size], rel=1e-12)
