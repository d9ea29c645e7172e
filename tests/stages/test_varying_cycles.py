"""Cycles of equations whose delays vary, and of neutral ones, from a constant history.

The reference values are those of a Fourier solver, and of DDE-BIFTOOL.
"""

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import Model, t

x, tau, gain = dc.states("x tau gain")
a, s = sp.symbols("a s")


def speed(state):
    return (0.5 + 1.5 * state**2) / (1 + state**2)


LAGGED = x(t - 0.5 - 0.3 * x(t))
RATIO = speed(x(t)) / speed(x(t - tau(t)))
PRODUCTION = 2 * RATIO / (1 + x(t - tau(t)) ** 4)
OPERON = {x: PRODUCTION - x(t), tau: sp.Eq(sp.Integral(speed(x(s)), (s, t - tau(t), t)), a)}
OPERON_PERIOD = 3.1907582040275404
CASES = {
    "nested": ({x: -x(t - 1.6 - x(t - 1.6 - x(t)))}, 0.1, 6.3263911241865385, 0.8975090847099951),
    "state": ({x: 2 * LAGGED / (1 + LAGGED**10) - x(t)}, 0.5, 2.550219987380013, -0.1739930077669),
    "threshold": (
        {x: PRODUCTION - x(t), tau: 1 - RATIO},
        [0.5, 0.9 / speed(0.5)],
        OPERON_PERIOD,
        0.353952967060444,
    ),
    "neutral": (
        {x: 1.85 * x(t) * (1 - x(t - 1) - 0.1 * x(t - 1).diff(t))},
        0.8,
        3.6845761942095563,
        0.6075440638500327,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_cycle_is_found_and_serves_as_history_and_guess(name):
    equations, history, period, multiplier = CASES[name]
    model = Model(equations, history=history)
    cycle = dc.limit_cycle(model)
    assert cycle.period == pytest.approx(period, rel=1e-10)
    np.testing.assert_allclose(dc.floquet(cycle, 2).multipliers, [1, multiplier], atol=1e-9)
    times = np.linspace(0, 12, 7)
    run = dc.simulate(model, times, history=cycle.history(0.4), rtol=1e-11)
    np.testing.assert_allclose(run.x, cycle(times + 0.4), atol=1e-8)
    for guess in (cycle, run):
        assert dc.limit_cycle(model, guess).period == pytest.approx(period, rel=1e-8)


@pytest.mark.parametrize("history", [None, {x: 0.5 + sp.sin(t) / 4}])
def test_a_threshold_is_met_on_the_cycle_whatever_the_history(history):
    cycle = dc.limit_cycle(Model(OPERON, {a: 0.9}, history))
    assert cycle.period == pytest.approx(OPERON_PERIOD, rel=1e-9)


def test_a_threshold_follows_its_parameter():
    model = Model(OPERON, {a: 0.9})
    other = dc.limit_cycle(model.with_parameters(a=1), {x: 0.5})
    assert dc.limit_cycle(model, other).period == pytest.approx(OPERON_PERIOD, rel=1e-9)


def test_a_gain_over_a_threshold_delay_may_be_written_as_a_state():
    def growth(state):
        return 0.2 / (1 + state)

    first = 0.9 / speed(0.5)
    as_state = {
        x: gain(t) * PRODUCTION - x(t),
        tau: 1 - RATIO,
        gain: gain(t) * (growth(x(t)) - RATIO * growth(x(t - tau(t)))),
    }
    integral = sp.exp(sp.Integral(growth(x(t - s)), (s, 0, tau(t))))
    as_integral = {x: integral * PRODUCTION - x(t), tau: 1 - RATIO}
    cycle = dc.limit_cycle(Model(as_state, history=[0.5, first, np.exp(growth(0.5) * first)]))
    expected = dc.limit_cycle(Model(as_integral, history=[0.5, first]))
    assert cycle.period == pytest.approx(expected.period, rel=1e-10)
    np.testing.assert_allclose(
        dc.floquet(cycle).multipliers, dc.floquet(expected).multipliers, atol=1e-9
    )


def test_a_periodic_solution_that_reads_the_future_is_refused():
    # cos t solves this for any delay, and the delay is negative wherever x < −1/2.
    lagged = x(t - sp.pi / 2)
    ahead = x(t - 0.5 - x(t))
    off = 1 - x(t) ** 2 - lagged**2
    model = Model({x: -lagged + off * (x(t) + ahead / 10)})
    with pytest.raises(dc.ConvergenceError, match=r"reads the future: its delay falls to -0\.5"):
        dc.limit_cycle(model, sp.cos(t), period=2 * np.pi)


def test_a_neutral_term_that_amplifies_is_named(monkeypatch):
    monkeypatch.setattr("delaycc.stages.guesses.EFFORT", 10_000_000)
    model = Model({x: -2 * sp.tanh(x(t - 1)) + 1.3 * x(t - 1).diff(t)}, history=0.1)
    with pytest.raises(dc.NoCycleError, match=r"x grows without bound.*delayed derivative"):
        dc.limit_cycle(model)
