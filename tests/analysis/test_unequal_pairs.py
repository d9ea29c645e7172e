"""Unequal units, against the pair written out as one model and against closed forms."""

import pickle

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import other, t

x, y, u, v = dc.states("x y u v")
tau, w = sp.symbols("tau w")
pytestmark = pytest.mark.filterwarnings("ignore:The (cycle has|first mode left out)")
DIFFUSIVE = {x: other(x)(t) - x(t)}


def delayed(state, delay):
    return -state(t) - 3 * sp.tanh(state(t - delay))


def circle(first, second, omega):
    """The Stuart-Landau oscillator, whose cycle is the unit circle."""
    growth = 1 - first(t) ** 2 - second(t) ** 2
    return {
        first: growth * first(t) - omega * second(t),
        second: growth * second(t) + omega * first(t),
    }


def unit(delay):
    return dc.Model({x: delayed(x, tau)}, {tau: delay}, history=0.5)


@pytest.fixture(scope="module")
def cycles():
    return dc.limit_cycle(unit(1.0)), dc.limit_cycle(unit(1.005))


@pytest.fixture(scope="module")
def coupling(cycles):
    return dc.couple(list(cycles), DIFFUSIVE)


@pytest.fixture(scope="module")
def states(coupling):
    return coupling.locked_states(0.1, level="dde")


def assert_is_cycle_of(sides, state, coupling):
    first, second = (reduction.cycle for reduction in coupling.reductions)

    def guess(time):
        share = time / state.period
        lead = state.phase_difference / first.period
        return np.concatenate([first(share * first.period), second((share + lead) * second.period)])

    cycle = dc.limit_cycle(dc.Model(sides), guess=guess, period=state.period)
    assert state.period == pytest.approx(cycle.period, rel=1e-8)
    exponents = dc.floquet(cycle, 4).exponents
    exponents = np.delete(exponents, np.abs(exponents).argmin())
    assert state.exponents[:2].real == pytest.approx(exponents[:2].real, abs=1e-8)
    assert state.stable == cycle.stable


def test_different_parameters_lock_as_the_pair_written_out(coupling, states):
    sides = {
        x: delayed(x, 1.0) + 0.1 * (y(t) - x(t)),
        y: delayed(y, 1.005) + 0.1 * (x(t) - y(t)),
    }
    assert sorted(state.stable for state in states) == [False, True]
    for state in states:
        assert_is_cycle_of(sides, state, coupling)


def test_different_models_lock_as_the_pair_written_out(cycles):
    ring = dc.Model(circle(u, v, 2.03), history=[1, 0])
    coupling = dc.couple([cycles[0], ring], {x: other(u)(t - 0.3), v: other(x)(t - 0.7) - v(t)})
    sides = {x: delayed(x, 1.0) + 0.05 * u(t - 0.3), **circle(u, v, 2.03)}
    sides[v] += 0.05 * (x(t - 0.7) - v(t))
    found = coupling.locked_states(0.05, level="dde")
    assert len(found) == 2
    for state in found:
        assert_is_cycle_of(sides, state, coupling)


def test_one_way_coupling_locks_to_the_driver(cycles):
    coupling = dc.couple(cycles, [None, {x: other(x)(t - 0.4)}])
    sides = {x: delayed(x, 1.0), y: delayed(y, 1.005) + 0.05 * x(t - 0.4)}
    found = coupling.locked_states(0.05, level="dde")
    assert [state.frequency for state in found] == pytest.approx([1, 1], abs=1e-9)
    for state in found:
        assert_is_cycle_of(sides, state, coupling)


@pytest.mark.parametrize("level", ["averaged", "reduced"])
def test_the_lower_levels_are_checked(coupling, level):
    found = coupling.locked_states(0.05, level=level)
    assert [state.stable for state in found] == [False, True]
    assert all(state.confirmed and 0 < state.error < 0.2 for state in found)


def test_two_circles_follow_adlers_equation():
    units = [dc.Model(circle(u, v, w), {w: omega}, history=[1, 0]) for omega in (1.0, 1.01)]
    coupling = dc.couple(units, {u: other(u)(t) - u(t), v: other(v)(t) - v(t)})
    assert coupling.detuning == pytest.approx(0.01)
    assert coupling.locking_range(0.02, "averaged") == pytest.approx((-0.04, 0.04), abs=1e-9)
    near, far = coupling.locked_states(0.02, "averaged", check=False)
    assert near.stable and not far.stable
    assert near.phase_difference == pytest.approx(np.arcsin(0.25), abs=1e-8)
    assert near.frequency == pytest.approx(1.005)
    (branch,) = coupling.branches("strength", (0.001, 0.02), level="averaged", check=False).branches
    assert branch.folds == pytest.approx([0.005])
    assert 2 * branch.values * np.sin(branch.phase_difference) == pytest.approx(0.01, abs=1e-9)


@pytest.mark.slow
def test_the_full_range_ends_where_the_states_do(cycles):
    coupling = dc.couple(cycles[0], DIFFUSIVE)
    low, high = coupling.locking_range(0.05)
    assert (low, high) == pytest.approx(coupling.locking_range(0.05, "averaged"), rel=0.1)
    for factor, count in (0.999, 2), (1.001, 0):
        speed = 1 + factor * high
        faster = dc.Model({x: speed * delayed(x, 1 / speed)}, history=0.5)
        assert len(dc.couple([cycles[0], faster], DIFFUSIVE).locked_states(0.05, "dde")) == count


def test_a_branch_over_the_detuning_closes(coupling):
    result = coupling.branches("detuning", (-0.1, 0.1), strength=0.02, level="dde", check=False)
    (branch,) = result.branches
    assert branch.ends == ("closed loop", "closed loop") and len(branch.folds) == 2
    drawn = np.concatenate([line.get_ydata() for line in dc.plot.pair_branches(result).lines])
    assert drawn.min() <= 0 and drawn.max() >= 1


@pytest.mark.parametrize("level, error", [("averaged", 0.05), ("reduced", 0.02), ("dde", 0.02)])
def test_simulation_ends_in_the_stable_state(coupling, states, level, error):
    (state,) = [state for state in states if state.stable]
    run = coupling.pair(0.1).simulate([0, 500, 600], [0, 0.3], level=level)
    miss = (run.phase_difference[-1] - state.phase_difference) / coupling.period
    assert abs(miss - round(miss)) < error
    assert np.diff(run.phase[1:, 0]) / 100 == pytest.approx(state.frequency, abs=1e-3)
    assert [part.shape for part in pickle.loads(pickle.dumps(run)).states] == [(3, 1), (3, 1)]


def test_the_exported_model_keeps_each_units_parameters(coupling):
    pair = coupling.pair(0.1)
    assert {s.name: value for s, value in pair.model.parameters.items()} == {
        "tau_0": 1.0,
        "tau_1": 1.005,
    }
    sides = {x: delayed(x, 1.0) + 0.1 * (y(t) - x(t)), y: delayed(y, 1.005) + 0.1 * (x(t) - y(t))}
    written, exported = (
        dc.simulate(model, [0, 20], history=[0.5, -0.2], rtol=1e-10).x
        for model in (dc.Model(sides), pair.model)
    )
    assert exported == pytest.approx(written, abs=1e-8)
    assert [str(phase) for phase in pair.equations("averaged").variables] == [
        "phi_0(t)",
        "phi_1(t)",
    ]


def test_a_neighbours_definition_has_its_own_parameters():
    def named(gain):
        return dc.Model({x: -x(t) - y(t - 1)}, {w: gain}, 0.5, definitions={y: w * sp.tanh(x(t))})

    first, second = (dc.reduce(named(gain), modes=0) for gain in (4.0, 4.1))
    by_name = dc.couple([first, second], [{x: w * other(y)(t)}, None])
    plain = dc.couple([first, second], [{x: 4.0 * 4.1 * sp.tanh(other(x)(t))}, None])
    assert by_name.interaction([0.3, 1.0]) == pytest.approx(plain.interaction([0.3, 1.0]))


def test_equal_units_in_a_list_are_copies(cycles):
    listed = dc.couple([unit(1.0), unit(1.0)], DIFFUSIVE)
    assert isinstance(listed, dc.Coupling)
    assert listed.interaction(0.7) == pytest.approx(
        dc.couple(cycles[0], DIFFUSIVE).interaction(0.7)
    )


def test_periods_far_apart_get_no_false_state():
    """These lock 2:1, in an orbit that has the period of the first."""
    slow, fast = (dc.Model(circle(u, v, omega), history=[1, 0]) for omega in (1.0, 2.0))
    coupling = dc.couple([slow, fast], [None, {u: other(u)(t) ** 2}])
    with pytest.warns(UserWarning, match="another ratio"):
        assert coupling.locked_states(0.2, level="dde") == []


def test_bad_units_and_couplings_are_refused(cycles):
    with pytest.raises(dc.ArgumentError, match="must have two"):
        dc.couple([*cycles, cycles[0]], DIFFUSIVE)
    with pytest.raises(dc.ModelError, match="does not read the neighbour"):
        dc.couple(cycles, [None, {x: x(t)}])
    with pytest.raises(dc.ModelError, match="neighbour has no state y"):
        dc.couple(cycles, {x: other(y)(t)})
    with pytest.raises(dc.ModelError, match="names y"):
        dc.couple(cycles, {y: other(x)(t)})
    with pytest.raises(dc.ArgumentError, match="unequal units"):
        dc.couple(cycles, DIFFUSIVE, strength_order=2)
