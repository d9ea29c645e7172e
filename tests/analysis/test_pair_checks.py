"""A pair's answers are held against the full equation, and simulations judge the outcome."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import other, t
from delaycc.analysis.coupling import checking
from delaycc.analysis.coupling.comparison import compare_branches

x = sp.Function("x")
DIFFUSIVE = {x: other(x)(t) - x(t)}
# Under this delay and strength, the default reduction takes the state in phase for stable.
LATE, STRENGTH = {x: other(x)(t - 6.44) - x(t)}, 0.139


@pytest.fixture(scope="module")
def cycle():
    return dc.limit_cycle(dc.Model({x: -sp.tanh(3 * x(t - 0.7))}, history=0.5))


def one_warning(call, match):
    with pytest.warns(dc.DelayccWarning, match=match) as caught:
        result = call()
    assert len(caught) == 1
    return result


def simulated(coupling, strength, share):
    """The phase difference, as a part of the period, and the frequency after a long run."""
    times = coupling.period * np.array([300, 400])
    run = coupling.pair(strength).simulate(times, [0, share * coupling.period], level="dde")
    apart = np.ptp(run.phase[-1]) / coupling.period % 1
    return min(apart, 1 - apart), np.ptp(run.phase[:, 0]) / np.ptp(times)


def test_an_exponent_that_is_off_by_a_fifth_is_replaced():
    """This is the ENSO oscillator of Suarez and Schopf. A simulation gives the rate of growth."""
    model = dc.Model({x: x(t) - x(t) ** 3 - 0.75 * x(t - 4)}, history=1)
    with pytest.warns(dc.DelayccWarning, match="not clearly faster"):
        coupling = dc.couple(model, {x: other(x)(t - 3.7) - x(t)})
    leading = one_warning(lambda: coupling.synchrony_exponents(0.1), "real part")[0]
    period = coupling.pair(0.1).synchrony("dde").period
    run = coupling.pair(0.1).simulate(
        [15 * period, 25 * period], [0, 1e-4], level="dde", rtol=1e-10
    )
    early, late = np.ptp(run.states[..., 0], axis=1)
    assert leading.real == pytest.approx(np.log(late / early) / (10 * period), rel=0.01)


@pytest.mark.slow
def test_an_unstable_state_in_phase_is_not_left_out_in_silence():
    """This is the equation of Lasota and Wazewska, whose reduced pair loses that state."""
    model = dc.Model({x: -x(t) + 5 * sp.exp(-x(t - 7))}, history=1)
    with pytest.warns(dc.DelayccWarning, match="not clearly faster"):
        coupling = dc.couple(model, {x: other(x)(t - 4.8) - x(t)})
    one_warning(lambda: coupling.locked_states(0.029), "also has an unstable state in phase")
    states = coupling.locked_states(0.029, level="dde")
    assert states[0].phase_difference == 0 and not states[0].stable
    assert states[0].frequency == pytest.approx(simulated(coupling, 0.029, 0)[1], abs=1e-4)


def test_a_right_answer_is_confirmed_in_silence():
    coupling = dc.couple("mackey_glass", DIFFUSIVE)
    together, apart = coupling.locked_states(0.05)
    assert together.confirmed and apart.confirmed
    assert together.error < 1e-5 and 1e-3 < apart.error < 0.05
    unchecked = coupling.locked_states(0.05, check=False)[1]
    assert (unchecked.confirmed, unchecked.error) == (None, None)
    assert unchecked.frequency == apart.frequency


@pytest.mark.slow
def test_a_default_answer_with_the_wrong_stability_is_replaced(cycle):
    coupling = pickle.loads(pickle.dumps(dc.couple(cycle, LATE)))
    states = one_warning(lambda: coupling.locked_states(STRENGTH), "instead.*isostable.* passes")
    (stable,) = [state for state in states if state.stable]
    assert all(state.confirmed for state in states)
    found = stable.phase_difference / cycle.period, stable.frequency
    assert simulated(coupling, STRENGTH, 0.01) == pytest.approx(found, abs=5e-3)
    advised = dc.couple(dc.reduce(cycle, frame="isostable"), LATE)
    with pytest.warns(dc.DelayccWarning, match="also has an unstable state in phase"):
        assert all(state.confirmed for state in advised.locked_states(STRENGTH))


def test_a_chosen_answer_is_kept_and_marked(cycle):
    coupling = dc.couple(dc.reduce(cycle), LATE)
    together = one_warning(lambda: coupling.locked_states(STRENGTH), "which is unstable")[0]
    assert together.stable and together.confirmed is False and "not confirmed" in repr(together)


@pytest.mark.slow
def test_a_wrong_exponent_is_replaced_unless_the_level_was_chosen(cycle):
    coupling = dc.couple(cycle, LATE)
    assert one_warning(lambda: coupling.synchrony_exponents(STRENGTH), "instead")[0].real > 0
    kept = one_warning(lambda: coupling.synchrony_exponents(STRENGTH, "reduced"), "still theirs")
    assert kept[0].real < 0


def test_a_false_state_is_caught():
    """In phase, this coupling kills the oscillation."""
    coupling = dc.couple("cubic", {x: other(x)(t - 1.2) - x(t)})
    states = one_warning(lambda: coupling.locked_states(0.1, "averaged"), "equation lacks")
    assert (states[0].confirmed, states[0].error) == (False, np.inf)


@pytest.mark.slow
def test_a_missed_stable_state_is_caught():
    y = sp.Function("y")
    model = dc.Model({x: y(t), y: (1 - x(t) ** 2) * y(t) - x(t) + 0.3 * x(t - 1)}, history=[1, 0])
    reduction = dc.reduce(model)
    coupling = dc.couple(reduction, {x: other(x)(t - reduction.period / 4)})
    one_warning(lambda: coupling.locked_states(0.0784), "miss a stable state in antiphase")
    assert simulated(coupling, 0.0784, 0.3)[0] == pytest.approx(0.5, abs=1e-3)


def test_a_misplaced_change_of_stability_is_caught():
    def branch(fork):
        values = np.array([0, fork, 1.0])
        stable, kinds = np.array([True, False, False]), ("", "branch point", "")
        return dc.PairBranch("d", values, stable, kinds, ("low", "high"), 0 * values, np.ones(3))

    assert compare_branches([branch(0.52)], [branch(0.5)], (0, 1), 1.0) == []
    assert "a stable state in phase" in compare_branches([branch(0.7)], [branch(0.5)], (0, 1), 1)[0]
    apart = replace(branch(0.5), phase_difference=np.full(3, 0.25))
    assert "miss" in compare_branches([branch(0.5)], [branch(0.5), apart], (0, 1), 1.0)[0]


@pytest.mark.slow
def test_default_branches_that_fail_are_replaced(cycle):
    """The phase alone, here taken for the default, lacks a fork that the full equation has."""
    coupling = dc.Coupling(dc.reduce(cycle, 0), {x: other(x)(t - 0.02) - x(t)}, chosen=False)
    branches = one_warning(lambda: coupling.branches("strength", (0.005, 0.08)), "order=4")
    assert (branches.level, branches.confirmed) == ("dde", True)
    (fork,) = [value for _, value, psi in branches.special if psi == 0]
    assert abs(coupling.synchrony_exponents(fork, "dde")[0]) < 1e-7


def test_a_check_that_is_not_made_is_said(cycle, monkeypatch):
    jump = dc.couple(cycle, {x: sp.sign(other(x)(t - 0.3))})
    states = one_warning(lambda: jump.locked_states(0.01, "averaged"), "not checked.*jumps")
    assert states[0].confirmed is None
    coupling = dc.couple(cycle, {x: other(x)(t - 0.3)})
    one_warning(lambda: coupling.locked_states(1e-10, "averaged"), "not checked.*too weak")
    monkeypatch.setattr(checking, "_MOST_WORK", 1e3)
    one_warning(lambda: coupling.locked_states(0.01, "averaged"), "not checked.*too much work")
