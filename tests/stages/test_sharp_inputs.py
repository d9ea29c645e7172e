"""Empty compartments under real powers, and histories with narrow pulses and resolved jumps."""

import numpy as np
import pytest
import sympy as sp
from oscillators import x, y
from scipy.integrate import quad
from scipy.stats import poisson

import delaycc as dc
from delaycc import Model, t
from delaycc.cli import main

ROOT_PI = np.sqrt(np.pi)


def area(history):
    """The integral of a history from −10 to 0."""
    return dc.simulate(Model({x: x(t - 10)}), [10], history, initial=0).x[0, 0]


@pytest.mark.parametrize(
    ("count", "transit", "lag"), [(3, 0.3, 1), (10, 0.3, 1), (10, 0.3, 0), (10, 0, 0), (20, 0.1, 0)]
)
def test_a_hill_function_of_a_compartment_that_fills_and_empties(count, transit, lag):
    chain = dc.states(f"c0:{count}")
    rates = {c: -c(t) + (chain[k - 1](t - transit) if k else 0) for k, c in enumerate(chain)}

    def effect(level):
        return level**1.5 / (0.1 + level**1.5)

    model = Model(rates | {y: effect(chain[-1](t - lag))}, history=0)
    run = dc.simulate(model, [2000], initial={chain[0]: 1})
    exact = quad(lambda s: effect(poisson.pmf(count - 1, s)), 0, 150, epsabs=1e-12, limit=200)[0]
    assert run["y"][0] == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("lag", [0, 1])
@pytest.mark.parametrize("unit", [1, 1e-20])
def test_the_root_of_a_state_that_does_turn_negative_is_refused(lag, unit):
    model = Model({x: -unit, y: sp.sqrt(x(t - lag))}, history=[unit, 1])
    with pytest.raises(dc.ConvergenceError, match=f"NaN or infinite at t = {1 + lag},"):
        dc.simulate(model, [3])


@pytest.mark.parametrize(
    ("history", "exact"),
    [
        (sp.exp(-(((t + 3.3) / 1e-4) ** 2)), 1e-4 * ROOT_PI),
        (sp.Piecewise((1, (t + 3.3) ** 2 < 1e-6), (0, True)), 2e-3),
        (sp.Piecewise((1e3, sp.Mod(t, 2) < 1e-3), (0, True)), 5),
        (sp.Heaviside(sp.sin(t) - np.cos(1e-3)), 2e-3),
    ],
)
def test_a_narrow_pulse_in_a_history_expression_is_kept(history, exact):
    assert area(history) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("gap", [1e-2, 1e-6])
@pytest.mark.parametrize("inside", [[0.5], [0.3, 0.7], [2.0]])
def test_a_jump_that_several_close_samples_resolve_does_not_ring(gap, inside):
    jump = -5 + gap * np.arange(1, len(inside) + 1)
    before, after = np.linspace(-10, -5, 20), np.linspace(jump[-1] + gap, 0, 20)
    times = np.r_[before, jump, after]
    values = np.r_[0.01 * (before + 5), inside, 1 + 0.01 * (after - after[0])]
    assert area((times, values)) == pytest.approx(np.trapezoid(values, times), abs=gap)


def test_a_spike_of_three_close_samples_does_not_ring():
    times = [-10, -5, -5 + 1e-3, -5 + 2e-3, 0]
    assert area((times, [0, 0, 1, 0, 0])) == pytest.approx(1e-3, rel=0.4)


def test_a_restart_reads_a_delayed_size_before_the_jump_there():
    model = Model({x: 1}, history=1)
    harvest = {x: -x(t - 3) / 2 * dc.impulses(1, first=1)}
    first = dc.simulate(model, [5], forcing=harvest)
    second = dc.simulate(model, [5, 6], first, harvest, start=5)
    # Just before the impulses at t = 1 to 6, x is 2, 2.5, 3, 3.5, 3.5 and 3.25.
    assert second["x"] == pytest.approx([3.5 - 2.5 / 2, 3.25 - 3 / 2])


def test_a_restart_with_a_new_dose_does_not_repeat_the_last_impulse():
    model = Model({x: 0, y: x(t - 1)}, history=0)
    train = {x: dc.impulses(1, first=1)}
    first = dc.simulate(model, [3], forcing=train)
    second = dc.simulate(model, [3], first, train | {y: 10 * sp.DiracDelta(t - 3)}, start=3)
    assert second.x[0] == pytest.approx([3, 11])


def test_a_delay_of_countless_oscillations_of_the_history_is_named():
    with pytest.raises(dc.ModelError, match=r"1e\+300 into the past.*Check the delay"):
        dc.limit_cycle(Model({x: -x(t - 1e300)}), sp.sin(t))


@pytest.mark.parametrize("gain", [1e4, 1e6])
def test_a_state_that_stays_zero_does_not_hide_the_cycle(gain):
    growth = 1.8 * x(t) * (1 - x(t - 1))
    model = Model({x: growth + gain * y(t), y: -2 * y(t)}, history=[0.5, 0])
    alone = dc.limit_cycle(Model({x: growth}, history=0.5))
    assert dc.limit_cycle(model).period == pytest.approx(alone.period, rel=1e-9)


def test_the_command_line_takes_a_train_of_impulses(capsys):
    harvest = "x=-x/2*impulses(5, 1)"
    arguments = ["hutchinson", "--history", "x=1", "--until", "1", "--forcing", harvest]
    assert main(["simulate", *arguments]) == 0
    assert float(capsys.readouterr().out.split(",")[-1]) == pytest.approx(0.5)


def test_extinction_in_a_finite_time_is_no_blow_up():
    """x' = −√x from 1 is (1 − t/2)² until t = 2, and then 0."""
    model = Model({x: -sp.sqrt(x(t))}, history=1)
    with pytest.raises(dc.ConvergenceError, match=r"x dies out.*atol"):
        dc.simulate(model, [3])
    run = dc.simulate(model, [1, 3], atol=1e-12)
    assert run["x"] == pytest.approx([0.25, 0], abs=1e-10)
