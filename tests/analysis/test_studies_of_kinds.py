"""Branches and sensitivities of cycles that wind, conserve, rotate, jump or have varying delays."""

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import brentq

import delaycc as dc
from delaycc import t
from tests.lasers import modulated

x, y, z, lag = dc.states("x y z lag")
s, a, r, w, k, leak = sp.symbols("s a r w k leak")


def adler():
    """Its period is 2π / (k √(w² − a²))."""
    return dc.Model({x: w - a * sp.sin(k * x(t))}, {w: 2, a: 1, k: 1}, [0])


def simulated_period(system, cycle):
    """The time between the last two rises of the first state through its middle."""
    run = dc.simulate(system, np.linspace(0, 40 * cycle.period, 2000), rtol=1e-11)
    middle = (cycle.minimum[0] + cycle.maximum[0]) / 2
    rises = np.flatnonzero(np.diff(np.sign(run.x[:, 0] - middle)) > 0)[-2:]
    first, last = (brentq(lambda at: run(at)[0] - middle, *run.t[j : j + 2]) for j in rises)
    return last - first


def test_a_winding_branch_passes_through_uniform_rotation():
    branch = dc.continue_cycle(adler(), "a", (-0.5, 1.5), modes=0)
    assert branch.ends == ("low", "high")
    assert branch.stable.all()
    assert np.allclose(branch.rotation, np.sqrt(4 - branch.values**2), rtol=1e-9, atol=0)


def test_a_parameter_that_changes_the_turn():
    with pytest.raises(dc.ModelError, match="changes the turn of its angles"):
        dc.continue_cycle(adler(), "k", (0.5, 2))
    period = 2 * np.pi / np.sqrt(3)
    slopes = dc.period_sensitivity(adler())
    found = [slopes[name] for name in "wak"]
    assert np.allclose(found, [-2 * period / 3, period / 3, -period], rtol=1e-7, atol=0)


def test_a_steady_rotation_is_followed_through_the_rate_zero():
    model = dc.Model({x: w + a * sp.sin(x(t - 1) - x(t))}, {w: 1, a: 0.5}, [0])
    branch = dc.continue_cycle(model, "w", (-0.7, 1.5), modes=0)
    assert branch.ends == ("low", "high")
    assert branch.stable.all()
    assert np.allclose(branch.rotation + 0.5 * np.sin(branch.rotation), branch.values, atol=1e-9)


def test_a_conserved_total_follows_the_history():
    flow = r * x(t) * (y(t - 1) - 1)
    model = dc.Model({x: flow, y: -flow - leak * y(t)}, {r: 1, a: 1.8, leak: 0}, {x: a, y: 1})
    cycle = dc.limit_cycle(model)
    # This is Hutchinson's equation with the rate r a.
    branch = dc.continue_cycle(cycle, "a", (1, 1.8), modes=0)
    assert np.allclose(branch.hopf_points, np.pi / 2, rtol=1e-8, atol=0)
    assert np.allclose(branch.minimum[0], [np.pi / 2, 1], rtol=1e-7, atol=0)
    assert branch.stable[1:].all()
    with pytest.raises(dc.ModelError, match="changes the conserved quantities"):
        dc.continue_cycle(cycle, "leak", (0, 1))
    with pytest.warns(dc.DelayccWarning, match="leak is NaN"):
        slopes = dc.period_sensitivity(cycle)
    assert slopes["a"] == pytest.approx(slopes["r"] / 1.8, rel=1e-7)


@pytest.mark.slow
def test_a_branch_in_the_level_of_a_threshold():
    condition = sp.Eq(sp.Integral((1 + x(s)) / 2, (s, t - lag(t), t)), a)
    growth = sp.Eq(x(t).diff(t), r * x(t) * (1 - x(t - lag(t))))
    cycle = dc.limit_cycle(dc.Model([growth, condition], {a: 1, r: 1.8}, {x: 0.8}))
    branch = dc.continue_cycle(cycle, "a", (1, 1.002), modes=0)
    period = simulated_period(cycle.system.with_parameters(a=1.002), cycle)
    assert branch.period[-1] == pytest.approx(period, rel=1e-8)
    # A change in the unit of time leaves T / a as a function of r a.
    slopes = dc.period_sensitivity(cycle)
    assert slopes["a"] - 1.8 * slopes["r"] == pytest.approx(cycle.period, rel=1e-7)


def test_a_neutral_branch_ends_at_its_hopf_point():
    branch = dc.continue_cycle("neutral_logistic", "r", (1, 1.85), modes=0)
    (hopf,) = branch.special
    root = 2j * np.pi / hopf.period
    assert abs(root + hopf.value * (1 + 0.1 * root) * np.exp(-root)) < 1e-9


def test_the_sensitivity_to_a_varying_delay():
    cycle = dc.limit_cycle("mackey_glass_varying")
    above, below = (
        simulated_period(cycle.system.with_parameters(c=0.3 + step), cycle)
        for step in (1e-4, -1e-4)
    )
    assert dc.period_sensitivity(cycle)["c"] == pytest.approx((above - below) / 2e-4, rel=1e-5)


def test_a_modulated_wave_is_born_from_a_rotating_one():
    cycle = dc.limit_cycle(modulated())
    branch = dc.continue_cycle(cycle, "r", (1, 1.8), modes=0)
    assert np.allclose(branch.hopf_points, np.pi / 2, rtol=1e-8, atol=0)
    assert np.allclose(branch.maximum[0], 1, rtol=1e-7, atol=0)
    assert np.allclose(branch.rotation[1:], 2.3, rtol=1e-8, atol=0)
    assert branch.stable[1:].all()
    with pytest.raises(dc.ModelError, match="changes the symmetry"):
        dc.continue_cycle(cycle, "leak", (0, 1))


@pytest.mark.slow
def test_the_branch_and_the_sensitivity_of_a_relay():
    cycle = dc.limit_cycle("relay")
    branch = dc.continue_cycle(cycle, "tau", (0.9, 1.2), modes=0)
    assert branch.ends == ("low", "high")
    assert np.allclose(branch.period, 2 * np.log(2 * np.exp(branch.values) - 1), rtol=1e-9, atol=0)
    assert dc.period_sensitivity(cycle)["tau"] == pytest.approx(4 / (2 - np.exp(-1)), rel=1e-7)


def test_parameters_that_are_only_in_an_event():
    model = dc.Model({x: 2 - x(t)}, {a: 1, r: 0}, [0], events=[dc.Event(x(t) > a, {x: r})])
    slopes = dc.period_sensitivity(model)
    assert np.allclose([slopes["a"], slopes["r"]], [1, -0.5], rtol=1e-7, atol=0)
    branch = dc.continue_cycle(model, "a", (0.9, 1.2), modes=0)
    assert branch.ends == ("low", "high")
    assert np.allclose(branch.period, np.log(2 / (2 - branch.values)), rtol=1e-9, atol=0)


def test_a_neutral_branch_stops_before_its_ripples_grow():
    # The period is 4 for every a, and the multipliers gather at the radius a.
    echo = x(t - 4).diff(t) + 2 * sp.tanh(x(t - 5))
    model = dc.Model({x: -2 * sp.tanh(x(t - 1)) + a * echo}, {a: 0.5}, [0.5])
    with pytest.warns(dc.DelayccWarning, match="rapid ripples"):
        branch = dc.continue_cycle(model, "a", (0.5, 1.5), modes=0)
    assert branch.ends == ("low", "neutral ripples")
    assert 0.9 < branch.values[-1] < 1
