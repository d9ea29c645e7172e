"""A pair's averaged equations to any order in the strength, against the full equation."""

import pickle

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import other, t
from delaycc.analysis.coupling.result import options_of

x = sp.Function("x")
s = sp.Symbol("s")
DIFFUSIVE = {x: other(x)(t) - x(t)}


@pytest.fixture(scope="module")
def phase():
    return dc.reduce("mackey_glass", modes=0)


@pytest.fixture(scope="module")
def third(phase):
    return dc.couple(phase, DIFFUSIVE, strength_order=3)


@pytest.fixture(scope="module")
def cubic():
    return dc.couple(dc.reduce("cubic", frame="isostable"), DIFFUSIVE, strength_order=2)


# The exponents of the full equation in this file are from an independent dense Fourier solver.
def test_the_third_order_meets_the_full_exponent(third):
    (exponent,) = third.synchrony_exponents(0.08)
    error = abs(exponent / -0.0248423 - 1)
    assert error < 1e-3 and error < third.series_error(0.08) < 3e-3
    assert third.pair(0.08).synchrony().exponents[0] == pytest.approx(exponent)


def test_a_slow_amplitude_is_kept(cubic):
    assert cubic.synchrony_exponents(0.002)[0] == pytest.approx(-0.00428841, rel=1e-4)
    # Here the series is poor in antiphase, which is no cause for a warning about the other state.
    full = cubic.synchrony_exponents(0.01, "dde")
    assert cubic.synchrony_exponents(0.01) == pytest.approx(full[:2], rel=1e-3)
    expected = -0.03158918 + 0.03985296j * np.array([1, -1])
    assert cubic.synchrony_exponents(0.03) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "orders"),
    [
        (other(x)(t - 0.7), [1, 2, 3]),
        (x(t - 0.2) * sp.Integral(other(x)(t - s) ** 2, (s, 0, 1)), [2]),
    ],
)
def test_the_error_falls_with_the_next_power(phase, term, orders):
    def numbers(coupling, strength, level):
        states = coupling.locked_states(strength, level, check=False)
        return np.array([[state.exponents[0], state.frequency] for state in states])

    strengths = 0.01, 0.005
    full = [numbers(dc.couple(phase, {x: term}), strength, "dde") for strength in strengths]
    for order in orders:
        coupling = dc.couple(phase, {x: term}, strength_order=order)
        found = [numbers(coupling, strength, "averaged") for strength in strengths]
        large, small = np.abs(np.subtract(found, full)).max(axis=1)
        assert np.log2(large / small) == pytest.approx([order + 1] * 2, abs=0.15)


@pytest.mark.slow
def test_a_negative_multiplier_is_kept():
    model = dc.Model({x: -x(t) + 2 * x(t - 2) / (1 + x(t - 2) ** 7)}, history=0.5)
    reduction = dc.reduce(model, frame="isostable", order=1)
    coupling = dc.couple(reduction, DIFFUSIVE, strength_order=1)
    found, full = (coupling.synchrony_exponents(0.002, level, 2) for level in ("averaged", "dde"))
    assert found == pytest.approx(full, rel=0.01)
    assert found[1].imag == pytest.approx(np.pi / coupling.period)


def test_an_automatic_order_meets_its_tolerance(phase):
    coupling = dc.couple(phase.cycle, DIFFUSIVE, strength_order="auto", tol=1e-4)
    assert coupling.reduction.modes == 0 and coupling.series_error(0.08) < 1e-4
    assert coupling.synchrony_exponents(0.08)[0] == pytest.approx(-0.0248423, rel=1e-4)
    copy = pickle.loads(pickle.dumps(coupling))
    assert options_of(copy) == {"strength_order": "auto", "tol": 1e-4}


def test_a_series_that_does_not_converge_warns(third):
    with pytest.warns(dc.DelayccWarning, match="converge") as caught:
        third.synchrony_exponents(1.5, check=False)
    assert len(caught) == 1


def test_a_simulation_has_the_forced_part_of_the_states(third):
    pair, times = third.pair(0.03), np.linspace(30, 33, 40)
    averaged, full = pair.simulate(times, [0, 1]), pair.simulate(times, [0, 1], level="dde")
    on_cycle = third.cycle(averaged.phase)
    assert np.abs(averaged.states - full.states).max() < 0.3 * np.abs(on_cycle - full.states).max()


def test_a_simulation_starts_from_the_averaged_phases(phase):
    """From the true phases, the error would be of first order in the strength."""
    coupling = dc.couple(phase, {x: other(x)(t - 0.5) - x(t)}, strength_order=3)
    times, errors = np.linspace(15, 18, 40), []
    for strength in 0.02, 0.005:
        pair = coupling.pair(strength)
        series, full = (
            pair.simulate(times, [0.3, 1], level=level, rtol=1e-10) for level in ("averaged", "dde")
        )
        errors.append(np.abs(series.states - full.states).max())
    assert errors[1] < errors[0] / 10


@pytest.mark.slow
def test_exported_equations_are_those_simulated(cubic):
    free = cubic.equations(tol=1e-8)
    assert {symbol.name for symbol in free[0].rhs.free_symbols} == {"K", "t"}
    model = dc.Model({e.lhs.expr.func: e.rhs for e in free}, {"K": 0.003})
    start = cubic.pair(0.003).simulate([0, 1], [0, 1], [0.05, 0])
    averaged = np.column_stack([start.phase[0], start.amplitude[0]]).ravel()
    expected = dc.simulate(model, [40], averaged.tolist()).x[-1]
    run = cubic.pair(0.003).simulate([40], [0, 1], [0.05, 0])
    assert np.column_stack([run.phase[0], run.amplitude[0]]).ravel() == pytest.approx(
        expected, abs=1e-5
    )
    assert "order 2" in cubic.pair(0.003).latex()


def test_branches_fork_where_the_full_equation_does():
    phase = dc.reduce(dc.Model({x: -sp.tanh(3 * x(t - 0.7))}, history=0.5), modes=0)
    coupling = dc.couple(phase, {x: other(x)(t - 0.02) - x(t)}, strength_order=4)
    branches = coupling.branches("strength", (0.005, 0.08), check=False)
    assert branches.level == "averaged"
    (value,) = [value for kind, value, psi in branches.special if psi == 0]
    before, after = (coupling.synchrony_exponents(k * value, "dde")[0].real for k in (0.99, 1.01))
    assert before * after < 0
    assert any(0 < branch.phase_difference[0] < phase.period / 2 for branch in branches.branches)


def test_a_network_stops_at_the_second_order(phase, third):
    ring = 1 - np.eye(3)
    second = dc.couple(phase, DIFFUSIVE, strength_order=2).network(ring, 0.01).synchrony()
    with pytest.warns(dc.DelayccWarning, match="averaged to order 2"):
        assert third.network(ring, 0.01).synchrony().exponents == pytest.approx(second.exponents)
    full = third.network(ring, 0.01).synchrony("dde")
    assert second.exponents == pytest.approx(full.exponents, rel=1e-3)


def test_refusals(phase, third):
    for call, message in [
        (lambda: dc.couple(dc.reduce("cubic"), DIFFUSIVE, strength_order=2), "isostable"),
        (lambda: dc.couple(phase, DIFFUSIVE, strength_order=0), "strength_order"),
        (lambda: dc.couple(phase, DIFFUSIVE, tol=0.1), "auto"),
        (lambda: dc.couple(phase, {x: abs(other(x)(t) - x(t))}, strength_order=2), "kink"),
        (lambda: dc.couple(phase, DIFFUSIVE).series_error(0.1), "strength_order"),
        (lambda: third.branches("delay", (0, 1), strength=0.01), "only over"),
    ]:
        with pytest.raises(dc.DelayccError, match=message):
            call()
