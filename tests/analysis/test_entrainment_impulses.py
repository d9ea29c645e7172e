"""Periodic impulses as a waveform, against closed forms, simulation and narrow pulses."""

from functools import cache

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t, theta
from delaycc.analysis.entrainment.result import problem_of
from delaycc.analysis.entrainment.states import solution_of

x, y = dc.states("x y")
delta = sp.DiracDelta


@cache
def phase_only(name="mackey_glass"):
    return dc.reduce(name, 0)


def orbits(entrainment, strength, ratio):
    """The full equation's orbit beside each averaged state, with its leading exponent."""
    full = problem_of(entrainment).full_level(strength, (ratio, ratio))
    for state in entrainment.locked_states(strength, ratio, check=False):
        point = full.orbit_near(solution_of(state))
        yield full.solution(point, ratio), full.exponents(point)[0].real


def simulated(entrainment, strength, ratio, history, times):
    forcing = entrainment.forcing(strength, ratio)
    return dc.simulate(entrainment.reduction, times, history, forcing, rtol=1e-11).x


@pytest.mark.slow
def test_a_kicked_clock_has_its_closed_form():
    """A kick of x by J takes (cos φ, sin φ) to the angle of (cos φ + J, sin φ).

    The isochrons are rays, so the largest shift is arcsin J, with J = strength / ratio.
    """
    pull = 3 * (1 - x(t) ** 2 - y(t) ** 2)
    clock = dc.Model({x: pull * x(t) - y(t), y: pull * y(t) + x(t)}, history=0.5)
    kicked = dc.entrain(dc.reduce(clock, 0), {x: delta(theta)})
    averaged = kicked.branches(0.3, (0.8, 1.2), check=False).folds
    assert averaged == pytest.approx([1 - 0.3 / (2 * np.pi), 1 + 0.3 / (2 * np.pi)], abs=1e-9)
    folds = np.array(kicked.branches(0.3, (0.8, 1.2), "dde").folds)
    assert np.abs(2 * np.pi * (1 - 1 / folds)) == pytest.approx(np.arcsin(0.3 / folds), abs=1e-8)


@pytest.mark.parametrize(
    ("waveform", "locking"),
    [
        ({x: delta(theta)}, (1, 1)),
        (
            {
                x: x(t) * delta(theta - 1)
                - x(t - 0.3) * delta(theta + 2) / 2
                + sp.sign(sp.sin(theta - 1)) / 9
            },
            (1, 1),
        ),
        ({"beta": delta(sp.Mod(theta, 2 * sp.pi) - 2)}, (1, 2)),
    ],
)
def test_orbits_and_their_stability_are_those_of_a_simulation(waveform, locking):
    kicked = dc.entrain(phase_only(), waveform, locking=locking)
    ratio = float(np.mean(kicked.branches(0.1, (0.8, 2.2), check=False).stable_ratios()[0]))
    found = list(orbits(kicked, 0.1, ratio))
    assert len(found) >= 2
    for orbit, _ in found:
        times = np.linspace(0, 2 * orbit.period, 41)
        run = simulated(kicked, 0.1, ratio, orbit.history(), times)
        assert run == pytest.approx(orbit(times), abs=1e-8)
    orbit, exponent = min(found, key=lambda pair: pair[1])
    times = orbit.period * np.array([12.3, 13.3])
    past = orbit.history().function
    run = simulated(kicked, 0.1, ratio, dc.History(lambda s: past(s) + 1e-4), times)
    first, second = (run - orbit(times))[:, 0]
    assert np.log(second / first) / orbit.period == pytest.approx(exponent, rel=5e-3)


def test_an_impulse_of_a_parameter_is_the_limit_of_narrow_pulses():
    """The rate of decay multiplies x itself, so the jump is not linear in the strength."""
    width = 1e-3
    pulse = sp.Piecewise((1 / width, sp.Mod(theta - 2 + width / 2, 2 * sp.pi) < width), (0, True))
    kicked, pulsed = (dc.entrain(phase_only(), {"gamma": w}) for w in (delta(theta - 2), pulse))
    orbit, _ = next(orbits(kicked, 0.2, 1.01))
    times = orbit.period * np.array([0.2, 0.6, 1.0])
    assert simulated(pulsed, 0.2, 1.01, orbit.history(), times) == pytest.approx(
        orbit(times), abs=1e-5
    )
    for name in "g01", "g02":
        assert kicked.coefficients[name] == pytest.approx(pulsed.coefficients[name], abs=1e-7)


@pytest.mark.slow
def test_an_echo_may_fall_on_the_next_kick():
    """The kicks are one delay apart at this ratio, and the branch passes through it."""
    reduction = phase_only()
    gap = 2 * np.pi * reduction.system.parameters["tau"] / reduction.period
    kicked = dc.entrain(reduction, {x: delta(theta) + delta(theta - gap) / 2})
    states = kicked.locked_states(0.1, 1, "dde")
    assert states.confirmed and sorted(state.stable for state in states) == [False, True]
    for state in states:
        times = state.period * np.arange(13) / 4
        run = simulated(kicked, 0.1, 1, state.history(), times)
        assert run == pytest.approx(state(times), abs=1e-8)


@pytest.mark.slow
def test_reduced_states_are_fixed_points_of_the_reduced_simulation():
    reduction = dc.reduce("mackey_glass")
    kicked = dc.entrain(reduction, {x: x(t) * delta(theta - 1)})
    states = kicked.locked_states(0.1, 1.002, "reduced", check=False)
    assert sorted(state.stable for state in states) == [False, True]
    for state in states:
        phase, amplitude = solution_of(state).path(0.0)
        run = reduction.simulate([state.period], (phase, amplitude), kicked.forcing(0.1, 1.002))
        # The multiplier is negative, so the amplitude changes its sign in each cycle.
        end = run.phase[0] - reduction.period, -np.ravel(run.amplitude)[0]
        assert end == pytest.approx((phase, amplitude), abs=1e-7)


def test_a_series_in_the_strength_comes_closer_than_the_first_order():
    # These are the full equation's folds, whose orbits the tests above hold against simulation.
    truth = np.array([0.97468095, 1.02757227])
    first, second = (
        dc.entrain(phase_only(), {x: delta(theta)}, strength_order=order)
        .branches(0.1, (0.9, 1.1), check=False)
        .folds
        for order in (None, 2)
    )
    assert np.abs(second - truth).max() < 3e-5 < 3e-4 < np.abs(first - truth).max()


def test_impulses_are_saved(tmp_path):
    kicked = dc.entrain(phase_only(), {x: delta(theta - 1), "beta": delta(theta)})
    dc.save(kicked, tmp_path / "kicked.dcc")
    assert dc.load(tmp_path / "kicked.dcc").coefficients == pytest.approx(kicked.coefficients)


@pytest.mark.parametrize(
    ("name", "waveform", "options", "message"),
    [
        ("mackey_glass", {x: delta(2 * theta)}, {}, "not plain"),
        ("mackey_glass", {x: delta(theta - x(t))}, {}, "not plain"),
        ("mackey_glass", {x: delta(theta) ** 2}, {}, "not plain"),
        ("mackey_glass", {x: delta(theta, 1)}, {}, "not plain"),
        ("mackey_glass", {x: delta(theta) / sp.sin(theta)}, {}, "finite"),
        ("mackey_glass", {x: dc.impulses(2)}, {}, r"DiracDelta\(theta\)"),
        ("mackey_glass", {x: sp.sign(x(t) - 1) * delta(theta)}, {}, "jumps as a function"),
        ("mackey_glass", {"tau": delta(theta)}, {}, "not linear"),
        ("mackey_glass", {"n": delta(theta)}, {}, "not linear"),
        ("cubic", {"epsilon": delta(theta)}, {}, "not well defined"),
        ("mackey_glass", {x: x(t) * delta(theta)}, {"strength_order": 2}, "limit of narrow"),
        ("relay", {x: delta(theta)}, {}, "cycle with jumps"),
    ],
)
def test_refusals(name, waveform, options, message):
    with pytest.raises(dc.ModelError, match=message):
        dc.entrain(phase_only(name), waveform, **options)


def test_kicks_pass_through_a_window():
    kicked = dc.entrain("cubic_window", {x: delta(theta)})
    orbit, exponent = min(orbits(kicked, 0.02, 1.0), key=lambda pair: pair[1])
    times = orbit.period * np.arange(9) / 4
    run = simulated(kicked, 0.02, 1.0, orbit.history(), times)
    assert run == pytest.approx(orbit(times), abs=1e-8)
    # This is the decay of a deviation in a simulation over 60 periods.
    assert exponent == pytest.approx(-0.0060412, rel=1e-3)


def test_orbits_with_a_neutral_term_are_refused():
    kicked = dc.entrain(phase_only("neutral_logistic"), {x: delta(theta)})
    with pytest.raises(dc.ArgumentError, match="neutral term"):
        kicked.locked_states(0.02, 1, "dde")
    with pytest.warns(dc.DelayccWarning, match="not checked"):
        assert kicked.locked_states(0.02, 1).confirmed is None
