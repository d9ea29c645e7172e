"""Locked orbits of stiff cycles, deep troughs and modulated windows, against simulation."""

import warnings

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t, theta
from delaycc.analysis.entrainment.result import problem_of
from delaycc.analysis.entrainment.states import solution_of

x, y = dc.states("x y")
s, end, decay = sp.symbols("s end decay")
sine = sp.sin(theta)
VAN_DER_POL = dc.Model({x: y(t), y: 30 * (1 - x(t) ** 2) * y(t) - x(t)}, history={x: 2, y: 0})
PAST = sp.Integral(sp.exp(-decay * s) * sp.tanh(8 * x(t - s) - 2), (s, 1, end))
WINDOW = dc.Model({x: -x(t) - 2 * PAST}, {end: 1.5, decay: 0.2}, history=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "waveform", "strength"),
    [
        (VAN_DER_POL, {y: sine}, 0.02),
        (dc.load_model("hutchinson").with_parameters(r=5), {"r": sine}, 0.005),
        (WINDOW, {end: sine}, 0.002),
        (WINDOW, {decay: sine}, 0.002),
        ("neutral_logistic", {"tau": sine}, 0.002),
    ],
)
def test_the_stable_orbit_is_that_of_a_simulation(model, waveform, strength):
    forced = dc.entrain(dc.reduce(model, 0), waveform)
    (state,) = [one for one in forced.locked_states(strength, 1, check=False) if one.stable]
    full = problem_of(forced).full_level(strength, (1, 1))
    point = full.orbit_near(solution_of(state))
    orbit = full.solution(point, 1.0)
    times = np.linspace(0, orbit.period, 30)
    run = dc.simulate(model, times, orbit.history(), forced.forcing(strength, 1), rtol=1e-11)
    assert run.x == pytest.approx(orbit(times), rel=1e-6, abs=1e-8)
    # The averaged equations have their own derivation of the force, to first order.
    assert state.exponents[0].real == pytest.approx(full.exponents(point)[0].real, rel=0.05)


@pytest.mark.slow
def test_a_branch_through_deep_troughs_closes_at_the_folds_of_the_averaged_equations():
    """The other multipliers are below rounding, so the phase alone is nearly exact."""
    system = dc.compile("hutchinson").with_parameters(r=5)
    forced = dc.entrain(dc.reduce(system, 0), {"r": sine})
    full = forced.branches(0.005, (0.99, 1.01), "dde")
    averaged = forced.branches(0.005, (0.99, 1.01), check=False)
    assert full.confirmed and full.folds == pytest.approx(averaged.folds, abs=2e-5)
    assert max(full[0].minimum[:, 0]) < 1e-50


def test_reduced_states_of_a_cycle_with_jumps_have_the_closed_form():
    """v' = 1.5 − v + f has the phase equation φ' = 1 + exp(φ) f / 1.5 exactly, until the reset."""
    v = dc.states("v")
    neuron = dc.Model({v: 1.5 - v(t)}, history=0, events=[dc.Event(v(t) > 1, {v: 0})])
    folds = np.array(
        dc.entrain(neuron, {v: sine}).branches(0.05, (0.9, 1.1), "reduced", check=False).folds
    )
    # Over one period P of the force, v must rise from 0 to 1, at the best or the worst phase.
    period = np.log(3) / folds
    reach = 0.05 / np.hypot(1, 2 * np.pi / period)
    assert np.abs(1 / (1 - np.exp(-period)) - 1.5) == pytest.approx(reach, abs=1e-8)


def test_the_default_call_is_not_advised_to_make_itself():
    cycle = dc.limit_cycle("pll")
    with warnings.catch_warnings(action="error"):
        assert dc.entrain(cycle, {"theta": sine}).reduction.modes == 1


@pytest.mark.slow
def test_the_branch_of_a_modulated_wave_closes_after_one_round():
    """It comes back at another angle. A second round would count each state twice."""
    laser = dc.compile("lang_kobayashi").with_parameters(C=-0.5)
    branches = dc.entrain(laser, {"pump": sine}).branches(0.002, (0.9, 1.1), "dde")
    assert len(branches.stable_ratios(1)) == 1 and not branches.stable_ratios(2)
