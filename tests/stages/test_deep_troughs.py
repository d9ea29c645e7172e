"""States that fall by many decades. The reference is each model written for their logarithms."""

import pickle

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import Model, t
from delaycc.analysis.entrainment.result import problem_of
from delaycc.analysis.entrainment.states import solution_of

x, y = sp.symbols("x y", cls=sp.Function)
r, s = sp.symbols("r s")
HUTCHINSON = Model({x: r * x(t) * (1 - x(t - 1))}, {r: 5}, history=0.5)
LOGARITHM = Model({x: r * (1 - sp.exp(x(t - 1)))}, {r: 5}, history=-0.7)


def cycles(*models):
    return [dc.limit_cycle(model, origin=("maximum", x)) for model in models]


def assert_same(cycle, reference):
    phi = np.linspace(0, cycle.period, 500)
    assert cycle.error < 1e-9
    assert cycle.period == pytest.approx(reference.period, rel=1e-10)
    assert np.log(cycle(phi)) == pytest.approx(reference(phi), abs=1e-7)
    expected = dc.phase_response(reference)(phi)
    assert dc.phase_response(cycle)(phi) * cycle(phi) == pytest.approx(expected, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("rate", [4, 5, 6])
def test_hutchinson_keeps_its_digits(rate):
    assert_same(*cycles(HUTCHINSON.with_parameters(r=rate), LOGARITHM.with_parameters(r=rate)))


def test_a_distributed_delay():
    plain = Model({x: 4.5 * x(t) * (1 - 5 * sp.Integral(x(t - s), (s, 0.9, 1.1)))}, history=0.5)
    logged = Model({x: 4.5 * (1 - 5 * sp.Integral(sp.exp(x(t - s)), (s, 0.9, 1.1)))}, history=-0.7)
    assert_same(*cycles(plain, logged))


def test_the_reduction_of_a_predator_and_its_prey():
    def growth(prey, predator):
        return 4.5 * (1 - prey(t - 1)) - predator, -0.1 + 0.4 * prey(t - 0.3) - 0.5 * predator

    first, second = growth(x, y(t))
    plain = Model({x: x(t) * first, y: y(t) * second}, history=[0.5, 0.5])
    first, second = growth(lambda time: sp.exp(x(time)), sp.exp(y(t)))
    cycle, reference = cycles(plain, Model({x: first, y: second}, history=[-0.7, -0.7]))
    assert cycle.minimum[0] < 1e-30
    assert_same(cycle, reference)

    found, expected = (dc.reduce(one, frame="isostable") for one in (cycle, reference))
    assert found.spectrum.exponents[1] == pytest.approx(expected.spectrum.exponents[1], rel=1e-8)
    # The two amplitudes differ by the factor between the normalized modes.
    relative = found.spectrum[1].eigenfunction(0.0) / cycle(0.0)
    factor = (relative / expected.spectrum[1].eigenfunction(0.0))[1].real
    phi, amplitude = np.linspace(0, cycle.period, 100), 0.0005
    states = found.state(phi, amplitude / factor)
    assert np.log(states) == pytest.approx(expected.state(phi, amplitude), abs=1e-6)
    response = found.response(phi, amplitude / factor)[:, 0] * states
    assert response == pytest.approx(expected.response(phi, amplitude)[:, 0], abs=1e-6)


def test_a_conserved_total():
    births = 5 * x(t) * (y(t - 1) - 99)
    cycle, alone = cycles(Model({x: births, y: -births}, history=[0.5, 99.5]), HUTCHINSON)
    phi = np.linspace(0, alone.period, 30)
    assert cycle(phi)[:, 0] == pytest.approx(alone(phi)[:, 0], rel=1e-7, abs=0)
    transfer = dc.phase_response(cycle)(phi) @ [1, -1]
    assert transfer == pytest.approx(dc.phase_response(alone)(phi)[:, 0], rel=1e-5)


def test_a_deep_cycle_is_saved_pickled_and_followed(tmp_path):
    cycle, reference = cycles(HUTCHINSON, LOGARITHM)
    dc.save(cycle, tmp_path / "cycle.npz")
    assert_same(dc.load(tmp_path / "cycle.npz"), reference)
    assert_same(pickle.loads(pickle.dumps(cycle)), reference)
    followed = dc.limit_cycle(HUTCHINSON.with_parameters(r=5.2), cycle)
    expected = dc.limit_cycle(LOGARITHM.with_parameters(r=5.2))
    assert followed.period == pytest.approx(expected.period, rel=1e-9)
    with pytest.raises(dc.ArgumentError, match="many decades"):
        dc.floquet(cycle, 1, method="adjoint")


def test_a_pulsing_laser_is_entrained_as_its_logarithm_is():
    z = sp.Function("z")

    def entrained(intensity, factor, start):
        gain = 7.5 - y(t) - y(t) * intensity(t) + 0.05 * intensity(t - 20)
        loss = 5.8 - z(t) - 1.8 * z(t) * intensity(t)
        rates = {x: factor * (y(t) - z(t) - 1), y: 0.003 * gain, z: 0.003 * loss}
        reduction = dc.reduce(*cycles(Model(rates, history=[start, 7, 5])), modes=0)
        return dc.entrain(reduction, {x: factor * sp.cos(dc.theta)}, strength_order=1)

    plain, logged = entrained(x, x(t), 1), entrained(lambda time: sp.exp(x(time)), 1, 0)
    states = [one.locked_states(1e-3, 1, check=False) for one in (plain, logged)]
    found, expected = (sorted(state.phase for state in some) for some in states)
    assert found == pytest.approx(expected, rel=1e-6)
    full = problem_of(plain).full_level(1e-3, (1, 1))
    orbit = full.solution(full.orbit_near(solution_of(states[0][0])), 1.0)

    def logarithm(times):
        return np.column_stack([np.log(orbit(times)[:, 0]), orbit(times)[:, 1:]])

    times = np.linspace(0, orbit.period, 40)
    run = dc.simulate(
        logged.reduction, times, dc.History(logarithm), logged.forcing(1e-3, 1), 1e-11
    )
    assert run.x == pytest.approx(logarithm(times), abs=1e-6)
