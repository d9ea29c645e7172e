"""Simulation of neutral equations, against the method of steps and closed forms."""

import math

import numpy as np
import pytest
import sympy as sp
from numpy.polynomial import Polynomial

import delaycc as dc
from delaycc import t
from delaycc.model.reads import Rate

x, y = dc.states("x y")


def by_steps(times, c, jump=0.0):
    """x' = −x(t − 1) + c x'(t − 1) from the history 1, with a jump at 0 that comes back."""
    pieces = [Polynomial([1.0])]
    for k in range(int(max(times)) + 1):
        last = pieces[-1]
        pieces.append((c * last.deriv() - last).integ() + last(1) + jump * c**k)
    return np.array([pieces[int(time) + 1](time % 1) for time in times])


def linear(c):
    return dc.Model({x: -x(t - 1) + c * x(t - 1).diff(t)}, {}, history=1)


@pytest.mark.parametrize("rtol", [1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("c", [0.3, -0.9])
def test_derivative_jumps_are_followed_for_ever(c, rtol):
    times = np.linspace(0, 25, 77)
    run, exact = dc.simulate(linear(c), times, rtol=rtol), by_steps(times, c)
    assert run[x] == pytest.approx(exact, abs=10 * rtol * np.abs(exact).max())
    assert run.steps < 2000


def test_a_smooth_history_gives_its_derivative():
    rhs = sp.cos(t) + sp.sin(t) - x(t) + 0.8 * (x(t - 2).diff(t) - sp.cos(t - 2))
    run = dc.simulate(dc.Model({x: rhs}, {}), np.linspace(0, 100, 50), sp.sin(t))
    assert run[x] == pytest.approx(np.sin(run.t), abs=1e-8)
    assert run.steps < 2000


def test_two_neutral_delays_do_not_crowd_a_long_run():
    rates = 0.3 * (x(t - 1).diff(t) - sp.cos(t - 1))
    rates += 0.2 * (x(t - sp.sqrt(2)).diff(t) - sp.cos(t - sp.sqrt(2)))
    model = dc.Model({x: sp.cos(t) + sp.sin(t) - x(t) + rates}, {}, history=0)
    run = dc.simulate(model, [500], dense=False)
    assert run[x] == pytest.approx(math.sin(500), abs=1e-8)
    assert run.steps < 15_000


def test_a_state_dependent_neutral_delay():
    exact = sp.cos(t - 2 - sp.sin(t) / 2)
    rhs = sp.cos(t) + sp.sin(t) - x(t) + 0.4 * (Rate(x(t - 2 - x(t) / 2)) - exact)
    model = dc.Model({x: rhs}, {})
    run = dc.simulate(model, np.linspace(0, 30, 31), sp.sin(t))
    assert run[x] == pytest.approx(np.sin(run.t), abs=1e-8)
    rough, fine = (dc.simulate(model, [12], 0.3, rtol=rtol)[x] for rtol in (1e-9, 1e-12))
    assert rough == pytest.approx(fine, abs=1e-8)


@pytest.mark.parametrize("c", [0.4, -0.9])
def test_a_neutral_lag_that_vanishes_at_the_start(c):
    terms = [1.0]
    for k in range(60):
        terms.append(terms[-1] * (0.5**k / 2 - 1) / ((k + 1) * (1 - c * 0.5**k)))
    model = dc.Model({x: -x(t) + x(t / 2) / 2 + 2 * c * x(t / 2).diff(t)}, {}, history=1)
    run = dc.simulate(model, np.linspace(0, 3, 7))
    assert run[x] == pytest.approx(Polynomial(terms)(run.t), abs=1e-8)


def test_a_jump_comes_back_after_each_delay():
    times = np.linspace(0, 6, 13)
    exact = by_steps(times, 0.5, jump=2)
    assert dc.simulate(linear(0.5), times, initial=3)[x] == pytest.approx(exact, abs=1e-10)
    kicked = dc.simulate(linear(0.5), times, forcing={x: 2 * sp.DiracDelta(t)})
    assert kicked[x] == pytest.approx(exact, abs=1e-10)
    for time in (1.5, 2):
        later = dc.simulate(linear(0.5), [5.5], kicked.history(time), start=time)
        assert later[x] == pytest.approx(exact[-2], abs=1e-9)


@pytest.mark.parametrize("lag", [1, 1 + sp.sin(t) / 3])
def test_a_jump_is_the_limit_of_a_steep_ramp(lag):
    rhs = 1.85 * x(t) * (1 - x(t - lag) - 0.3 * x(t - lag) * Rate(x(t - lag)))
    model = dc.Model({x: rhs}, {}, history=0.8)

    def ramped(width):
        pulse = sp.Piecewise((0.5 / width, sp.Abs(t - 0.3) < width / 2), (0, True))
        return dc.simulate(model, [3.9], forcing={x: pulse}, rtol=1e-11)[x]

    kicked = dc.simulate(model, [3.9], forcing={x: 0.5 * sp.DiracDelta(t - 0.3)})[x]
    assert kicked == pytest.approx(2 * ramped(5e-5) - ramped(1e-4), abs=1e-7)


def test_a_jump_in_a_nonlinear_derivative_draws_a_warning():
    model = dc.Model({x: -x(t) + sp.tanh(x(t - 1).diff(t))}, {}, history=1)
    dc.simulate(model, [3])
    with pytest.warns(dc.DelayccWarning, match="At t = 1 .* not linear"):
        dc.simulate(model, [3], initial=2)


@pytest.mark.parametrize("lag", [1 + sp.cos(t), 0.01])
def test_a_step_may_read_its_own_derivative(lag):
    rhs = sp.cos(t) + 0.7 * (Rate(x(t - lag)) - sp.cos(t - lag))
    run = dc.simulate(dc.Model({x: rhs}, {}), np.linspace(0, 10, 21), sp.sin(t))
    assert run[x] == pytest.approx(np.sin(run.t), abs=2e-9)
    assert run.steps < 1000


def test_a_jump_that_no_read_passes_does_not_come_back():
    history = 1 + sp.Heaviside(-t - 2.2)
    model = dc.Model({x: 1, y: Rate(x(-2 * t))}, {}, history={x: history, y: 0})
    assert dc.simulate(model, [1.05])[y] == pytest.approx(0, abs=1e-10)


def test_a_solution_that_ceases_to_exist_is_refused():
    model = dc.Model({y: -Rate(y(y(t) - 2))}, {}, history=1 - t)
    with pytest.raises(dc.ConvergenceError, match=r"At t = 1 .* caught on a discontinuity"):
        dc.simulate(model, [3])
