"""Conserved quantities are held at the history's value, and add no multiplier."""

import pickle

import numpy as np
import pytest
import sympy as sp
from sympy import pi, sin

import delaycc as dc
from delaycc import Model, t

x, y, z, S, J = dc.states("x y z S J")
s, tau = sp.symbols("s tau")
HUTCHINSON = dc.limit_cycle(Model({x: 1.8 * x(t) * (1 - x(t - 1))}, history=0.5))
GROWTH = 1.8 * x(t) * (1 - x(t - 1))
EPIDEMIC = Model(
    {S: -S(t) * J(t - 1) + J(t - tau), J: S(t) * J(t - 1) - J(t)}, {tau: 10}, history=[5, 0.1]
)


def epidemic_without_s(total, immunity=10):
    """The same epidemic, with S written as what the others leave of the total."""
    left = total - J(t) - sp.Integral(J(t - s), (s, 0, immunity))
    return dc.limit_cycle(Model({J: left * J(t - 1) - J(t)}, history=0.1))


def assert_same_cycle(cycle, reduced, count=2):
    assert cycle.period == pytest.approx(reduced.period, rel=1e-9)
    spectrum = dc.floquet(cycle, count)
    assert spectrum.trivial == 1
    np.testing.assert_allclose(
        spectrum.multipliers, dc.floquet(reduced, count).multipliers, atol=1e-8
    )


@pytest.mark.parametrize(
    ("equations", "history", "invariant"),
    [
        ({x: GROWTH, y: -GROWTH}, [0.5, 1], lambda a, b: a + b),
        ({x: GROWTH, y: 1e-9 * GROWTH}, [0.5, 1e-9], lambda a, b: a - 1e9 * b),
        ({x: y(t) * x(t) * (1 - x(t - 1)), y: 0}, [0.5, 1.8], lambda a, b: b),
        ({x: GROWTH, y: -y(t) * GROWTH}, [0.5, 2], lambda a, b: a + np.log(b)),
        ({x: GROWTH, y: 2 * x(t) * GROWTH}, [0.5, 2], lambda a, b: a**2 - b),
    ],
)
def test_a_redundant_state_changes_nothing(equations, history, invariant):
    cycle = dc.limit_cycle(Model(equations, history=history))
    assert_same_cycle(cycle, HUTCHINSON, 4)
    np.testing.assert_allclose(invariant(*cycle(np.arange(5)).T), invariant(*history), 1e-10)


def test_an_angle_may_be_written_as_its_sine_and_cosine():
    speed = 1.5 - y(t - 1) / 2
    cycle = dc.limit_cycle(Model({x: -y(t) * speed, y: x(t) * speed}, history=[2, 0]))
    assert_same_cycle(cycle, dc.limit_cycle(Model({z: 1.5 - sin(z(t - 1))}, history=0)), 4)
    speed = 1 - y(t) / 2
    cycle = dc.limit_cycle(Model({x: -y(t) * speed, y: x(t) * speed}, history=[1, 0]))
    assert cycle.period == pytest.approx(2 * np.pi / np.sqrt(0.75), rel=1e-10)
    assert len(dc.floquet(cycle)) == 1


def test_an_integral_over_the_past_is_part_of_the_total():
    assert_same_cycle(dc.limit_cycle(EPIDEMIC), epidemic_without_s(6.1))


@pytest.mark.parametrize(
    ("infected", "total"),
    [
        (0.1 + sin(pi * t / 10) ** 2 / 10, 6.6),
        (sp.Heaviside(t + 3) / 5, 5.8),
        (sp.Heaviside(t, 1), 6),
    ],
)
def test_a_history_that_moves_or_jumps_gives_its_own_total(infected, total):
    cycle = dc.limit_cycle(
        Model(dict(zip([S, J], EPIDEMIC.rhs, strict=True)), {tau: 10}, [5, infected])
    )
    assert cycle.period == pytest.approx(epidemic_without_s(total).period, rel=1e-9)


def test_the_total_follows_the_parameters_that_it_depends_on():
    cycle = dc.limit_cycle(EPIDEMIC.with_parameters(tau=12), dc.limit_cycle(EPIDEMIC))
    assert cycle.period == pytest.approx(epidemic_without_s(6.3, 12).period, rel=1e-9)


def test_a_guess_brings_its_own_total():
    expected = epidemic_without_s(7.1).period
    cycle = dc.limit_cycle(EPIDEMIC, [6, 0.1])
    run = dc.simulate(EPIDEMIC, [150], history=[6, 0.1], rtol=1e-12)
    for found in (cycle, dc.limit_cycle(cycle), dc.limit_cycle(EPIDEMIC, run)):
        assert found.period == pytest.approx(expected, rel=1e-8)


def test_immunity_that_wanes_over_a_window_is_conserved_too():
    waning = sp.Integral(J(t - s), (s, 9, 11)) / 2
    model = Model({S: -S(t) * J(t - 1) + waning, J: S(t) * J(t - 1) - J(t)}, history=[5, 0.1])
    cycle = dc.limit_cycle(model)
    run = dc.simulate(model, [250], rtol=1e-12)
    times = np.linspace(210, 230, 9)
    np.testing.assert_allclose(run(times + cycle.period), run(times), atol=1e-7)


def kicked(cycle, phase, kick, time):
    """The derivative of the states at a later time by the size of a kick."""
    runs = [
        dc.simulate(
            cycle.system,
            [time],
            history=cycle.history(phase),
            initial=cycle(phase) + size * np.array(kick),
            rtol=1e-13,
        ).x[0]
        for size in (1e-6, -1e-6)
    ]
    return (runs[0] - runs[1]) / 2e-6


def test_responses_are_exact_for_kicks_that_keep_the_total():
    cycle = dc.limit_cycle(EPIDEMIC)
    spectrum = dc.floquet(cycle, 2)
    np.testing.assert_allclose(dc.phase_response(cycle).conserved([1.0]), [[[1, 1]]])
    for phase in (3.0, 11.0):
        time = 5 * cycle.period
        terms = [
            mode.adjoint(phase) @ [1, -1] * mode.multiplier**5 * mode.eigenfunction(phase)
            for mode in spectrum
        ]
        np.testing.assert_allclose(kicked(cycle, phase, [1, -1], time), sum(terms).real, 2e-6)


def test_the_phase_adjoint_pairs_rightly_with_whole_histories():
    """The bilinear form, by quadrature. It needs the part of the adjoint that is not periodic."""
    cycle = dc.limit_cycle(EPIDEMIC)
    phase, slow = dc.floquet(cycle, 2)
    nodes, weights = np.polynomial.legendre.leggauss(200)
    short, long = (nodes + 1) / 2, 5 * (nodes + 1)
    for mode, expected in ((phase, 1), (slow, 0)):
        infection = phase.adjoint(2.0, short) @ [-1, 1] * cycle(2 + short)[:, 0]
        form = phase.adjoint(2.0) @ mode.eigenfunction(2.0)
        form += weights / 2 @ (infection * mode.eigenfunction(2.0, short - 1)[:, 1])
        form += (
            5
            * weights
            @ (phase.adjoint(2.0, long)[:, 0] * mode.eigenfunction(2.0, long - 10)[:, 1])
        )
        assert form == pytest.approx(expected, abs=1e-7)


def test_a_pickled_cycle_keeps_its_quantities():
    cycle = dc.limit_cycle(EPIDEMIC)
    copy = pickle.loads(pickle.dumps(cycle))
    np.testing.assert_allclose(dc.phase_response(copy)(1.0), dc.phase_response(cycle)(1.0))


def enzymes(count, eliminated):
    """An oscillator that is fed back through enzymes of unlike amounts, which bind it quickly."""
    free = dc.states(" ".join(f"e{k}" for k in range(count)))
    bound = dc.states(" ".join(f"c{k}" for k in range(count)))
    totals = np.logspace(-9, 3, count)
    equations = {
        x: 4
        * x(t)
        * (1 - 2 * sum(c(t - 1) / a for c, a in zip(bound, totals, strict=True)) / count)
    }
    history = {x: 0.5}
    for e, c, total, speed in zip(free, bound, totals, np.logspace(4, 1, count), strict=True):
        flux = speed * (x(t) * (total - c(t) if eliminated else e(t)) - c(t))
        equations[c] = flux
        history[c] = total / 4
        if not eliminated:
            equations[e] = -flux
            history[e] = 3 * total / 4
    return Model(equations, history=history)


def test_a_stiff_network_keeps_each_of_many_unlike_totals():
    full, small = (dc.limit_cycle(enzymes(10, eliminated)) for eliminated in (False, True))
    assert_same_cycle(full, small)
    states = full(1.0)
    np.testing.assert_allclose(states[1::2] + states[2::2], np.logspace(-9, 3, 10), 1e-10)


def test_a_slow_leak_is_not_taken_for_conservation():
    model = Model({x: GROWTH, y: -GROWTH + 1e-6 * (2 - y(t))}, history=[0.5, 1])
    cycle = dc.limit_cycle(model)
    assert dc.floquet(cycle, 2).exponents[1].real == pytest.approx(-1e-6, rel=1e-4)


def test_a_quantity_that_changed_on_the_way_is_not_held_at_its_first_value():
    model = Model(
        {x: y(t) * x(t) * (1 - x(t - 1)), y: sp.Max(x(t) - 2.5, 0) / -100}, history=[4, 1.8]
    )
    with pytest.raises(dc.NoCycleError, match="second multiplier"):
        dc.limit_cycle(model)


def test_decay_is_to_the_equilibrium_with_the_same_total():
    # S = 1 and S + 3 J = 2.3 there, and the root solves λ + 1 − e^−λ + J (1 + (1 − e^−2λ)/λ) = 0.
    with pytest.raises(
        dc.NoCycleError, match=r"S = 1, J = 0\.433333, .* root is -1\.141 ± 0\.5396i"
    ):
        dc.limit_cycle(EPIDEMIC.with_parameters(tau=2), [2, 0.1])


def test_a_start_on_an_unstable_equilibrium_keeps_its_total():
    cycle = dc.limit_cycle(EPIDEMIC, [1, 5.1 / 11])
    assert cycle.period == pytest.approx(dc.limit_cycle(EPIDEMIC).period, rel=1e-9)


@pytest.mark.parametrize(
    "equations", [{x: y(t), y: -x(t)}, {x: x(t) * (1 - y(t)), y: y(t) * (x(t) - 1)}]
)
def test_an_energy_is_refused(equations):
    with pytest.raises(dc.NoCycleError, match="conserves an energy, and nothing attracts"):
        dc.limit_cycle(Model(equations, history=[2, 1]))


def test_a_model_without_a_history_is_told_that_its_total_is_arbitrary():
    with pytest.warns(dc.DelayccWarning, match="no history to give that its value"):
        dc.limit_cycle(Model({x: GROWTH, y: -GROWTH}))
