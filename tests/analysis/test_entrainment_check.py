"""Answers that check themselves, judged by stroboscopic simulation and by reference edges."""

import json
import pickle
import re
import warnings

import numpy as np
import pytest
import sympy as sp
from matplotlib.figure import Figure

import delaycc as dc
from delaycc import t, theta
from delaycc.analysis import strength_order
from delaycc.analysis.entrainment import comparison, verdicts
from delaycc.analysis.entrainment.comparison import Candidate
from delaycc.analysis.entrainment.result import options_of
from delaycc.analysis.entrainment.states import solution_of
from delaycc.cli import main

h = sp.Function("h")
SINE = {"x": sp.sin(theta)}


@pytest.fixture(scope="module")
def relay():
    """Its slowest mode is fast, and keeping it gives a false state at the ratio 0.88."""
    return dc.limit_cycle(dc.Model({h: -sp.tanh(3 * h(t - 0.7))}, history=1))


@pytest.fixture(scope="module")
def series():
    return dc.entrain(dc.reduce("mackey_glass", modes=0), SINE, strength_order=2)


def one_warning(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    (warning,) = caught
    return result, str(warning.message)


def locks(entrainment, strength, ratio):
    cycle = entrainment.reduction.cycle
    times = entrainment.locking[1] * cycle.period / ratio * np.arange(200, 220)
    run = dc.simulate(cycle.system, times, cycle, entrainment.forcing(strength, ratio))
    return np.ptp(run.x, axis=0).max() < 1e-4


@pytest.mark.slow
def test_a_false_state_is_replaced_and_the_advice_works(relay):
    waveform = {h: sp.sin(theta)}
    entrainment = pickle.loads(pickle.dumps(dc.entrain(relay, waveform)))
    assert any(state.stable for state in entrainment.locked_states(0.05, 0.88, check=False))
    assert not locks(entrainment, 0.05, 0.88)
    states, message = one_warning(lambda: entrainment.locked_states(0.05, 0.88))
    assert (states, states.level, states.confirmed) == ([], "dde", True)
    call = re.search(r"dc\.entrain\(.*\)(?= passes)", message)[0]
    advised = eval(call, {"dc": dc, "model": relay, "waveform": waveform})
    assert advised.locked_states(0.05, 0.88, check=False) == []


@pytest.mark.slow
@pytest.mark.parametrize("choice", ["reduction", "level", "coefficients"])
def test_chosen_equations_keep_their_answer_and_are_marked(relay, choice):
    source = dc.reduce(relay) if choice == "reduction" else relay
    entrainment = dc.entrain(source, {h: sp.sin(theta)})
    if choice == "coefficients":
        entrainment = entrainment.with_coefficients(g01=entrainment.coefficients["g01"])
    level = ["averaged"] if choice == "level" else []
    states, message = one_warning(lambda: entrainment.locked_states(0.05, 0.88, *level))
    assert [state.confirmed for state in states if state.stable] == [False]
    assert states.confirmed is False and "NOT confirmed" in repr(states) and "artefact" in message


@pytest.mark.slow
def test_a_hollow_tongue_gives_one_warning_and_shows_in_the_plot():
    with warnings.catch_warnings(action="ignore"):
        reduction = dc.reduce(dc.Model({h: -sp.tanh(11 * h(t - 0.7))}, history=1))
    entrainment = dc.entrain(reduction, {h: sp.cos(theta)}, locking=(1, 3))
    tongue, message = one_warning(lambda: entrainment.tongue([0, 0.3], (2.3, 3.7)))
    assert len(tongue.locked[1]) == 2 and locks(entrainment, 0.3, 3.0)
    assert (tongue.confirmed, tongue.checks) == (False, (True, False))
    assert "from 2.8335" in message
    ax = dc.plot.tongue(tongue, ax=Figure().subplots())
    assert "fails its check" in ax.get_legend_handles_labels()[1]


def test_a_stable_state_that_the_phase_alone_lacks_is_noticed():
    entrainment = dc.entrain(dc.reduce("gene", modes=0), SINE)
    states, message = one_warning(lambda: entrainment.locked_states(0.4, 0.9911))
    assert states.confirmed is False and "is missing" in message


def test_a_right_answer_is_confirmed_in_silence_with_its_true_error(series):
    states = series.locked_states(0.059, 1.01)
    assert states.confirmed and all(state.confirmed for state in states)
    (state,) = (state for state in states if state.stable)
    times = np.linspace(0, state.period, 400)
    force = series.forcing(0.059, 1.01)
    run = dc.simulate(series.reduction, 60 * state.period + times, state.history(), force)
    error = np.abs(run.x - state(times)).max() / (np.ptp(run.x) / 2)
    assert state.error == pytest.approx(error, rel=0.02)

    tongue = series.tongue([0.03, 0.059], (0.9, 1.1))
    assert tongue.confirmed and len(tongue.notes) == 2
    unchecked = series.locked_states(0.059, 1.01, check=False)
    assert (unchecked.confirmed, unchecked[0].confirmed, unchecked[0].error) == (None, None, None)


def test_one_orbit_confirms_one_state_of_its_own_stability(series):
    unstable, stable = map(solution_of, series.locked_states(0.059, 1.01, check=False))
    orbits = [Candidate(stable, True)]
    twins = comparison.matches([Candidate(stable, True)] * 2, orbits)
    assert sorted(match.confirmed for match in twins) == [False, True]
    assert not comparison.matches([Candidate(stable, False)], orbits)[0].confirmed
    assert not comparison.matches([Candidate(unstable, True)], orbits)[0].confirmed


@pytest.mark.parametrize(
    "ours, passes",
    [
        ([(0.959, 1.041)], True),
        ([(0.961, 1.05)], False),
        ([], False),
        ([(0.95, 0.9999), (1.0001, 1.05)], False),
        ([(0.95, 1.05), (1.07, 1.0701)], False),
    ],
)
def test_edges_holes_and_extra_intervals(ours, passes):
    assert (not comparison.interval_faults(ours, [(0.95, 1.05)], 1, 0.1, (0.9, 1.1))) == passes


def test_a_check_that_costs_too_much_is_not_made(series, monkeypatch):
    monkeypatch.setattr(verdicts, "MOST_WORK", 100)
    branches, message = one_warning(lambda: series.branches(0.059, (0.9, 1.1)))
    assert branches.confirmed is None and "not checked" in message


def test_the_options_make_the_same_entrainment(relay):
    waveform = {h: sp.sin(theta)}
    automatic = dc.entrain(dc.reduce(relay, 0), waveform, strength_order="auto", tol=0.01)
    assert options_of(automatic) == {"strength_order": "auto", "tol": 0.01}
    assert options_of(dc.entrain(relay, waveform).with_coefficients()) == {"chosen": False}


def test_a_tongue_shows_only_the_folds_that_bound_it():
    x, y = dc.states("x y")
    equations = {x: 1 / (1 + y(t - 3) ** 5) - x(t) / 2, y: x(t - 0.7) - 0.6 * y(t)}
    entrainment = dc.entrain(dc.Model(equations, history=[0.5, 0.3]), SINE)
    tongue = entrainment.tongue([0.003], (0.98, 1.01), check=False)
    ax = dc.plot.tongue(tongue, ax=Figure().subplots())
    (dots,) = (line.get_xdata() for line in ax.lines if line.get_label() == "fold")
    assert set(dots) < set(tongue.folds[0])
    assert set(dots) <= set(np.ravel(tongue.locked[0] + tongue.bistable[0]))


def test_the_command_prints_the_marks(capsys):
    command = ["entrain", "mackey_glass", "--strength=0.02", "--strength-order=2", "--modes=auto"]
    assert main([*command, "--format", "json"]) == 0
    data = json.loads(capsys.readouterr().out)
    assert data["confirmed"] and all(0 < state["error"] < 0.01 for state in data["locked_states"])
    assert main([*command, "--no-check"]) == 0
    assert "not checked" in capsys.readouterr().out


@pytest.fixture(scope="module")
def hes1():
    """The model of Monk (2003). Its slow amplitude makes high orders in the strength costly."""
    x, y = dc.states("x y")
    equations = {x: 1 / (1 + (y(t - 18.5) / 100) ** 5) - 0.03 * x(t), y: x(t) - 0.03 * y(t)}
    return dc.limit_cycle(dc.Model(equations, history=[3, 100]))


@pytest.fixture
def orders(monkeypatch):
    """The order of every series that is computed."""
    computed, compute = [], strength_order.driven_series

    def recorded(*arguments):
        computed.append(arguments[-1])
        return compute(*arguments)

    monkeypatch.setattr(strength_order, "driven_series", recorded)
    return computed


@pytest.mark.slow
def test_advice_with_an_amplitude_needs_no_high_order(hes1, orders):
    truth, message = one_warning(lambda: dc.entrain(hes1, SINE).branches(9e-4, (0.95, 1.05)))
    assert truth.level == "dde" and max(orders) <= 3
    call = re.search(r"dc\.entrain\(.*\)(?= passes)", message)[0]
    advised = eval(call, {"dc": dc, "model": hes1, "waveform": SINE})
    edges = advised.branches(9e-4, (0.95, 1.05)).stable_ratios()
    assert np.allclose(edges, truth.stable_ratios(), atol=0.1 * np.ptp(edges), rtol=0)


@pytest.mark.slow
def test_advice_for_a_pulse_leaves_the_amplitude_out(hes1, monkeypatch):
    amplitudes = []

    def recorded(solved, kept, slow, *arguments):
        amplitudes.append(slow.modes)
        raise dc.ConvergenceError("The series itself is not needed here.")

    monkeypatch.setattr(strength_order, "driven_series", recorded)
    pulse = {"x": sp.Piecewise((1, sp.Mod(theta, 2 * sp.pi) < sp.pi / 4), (0, True))}
    truth, _ = one_warning(lambda: dc.entrain(hes1, pulse).branches(0.00735, (0.91, 1.09)))
    assert truth.level == "dde" and set(amplitudes) == {0}


@pytest.mark.slow
def test_an_automatic_order_stops_where_its_error_does(hes1, orders):
    entrainment = dc.entrain(hes1, SINE, strength_order="auto")
    assert 1e-3 < entrainment.series_error(9e-4) < 2e-3
    assert max(orders) <= 5

    # A near miss of the default tol is worth a warning only where nothing confirms the answer.
    with warnings.catch_warnings(action="error"):
        (state,) = (state for state in entrainment.locked_states(9e-4, 1.003) if state.stable)
    times = np.linspace(0, state.period, 20)
    run = dc.simulate(hes1, 400 * state.period + times, hes1, entrainment.forcing(9e-4, 1.003))
    assert state.confirmed and np.allclose(run.x, state(times), rtol=2e-3, atol=0)
    with pytest.warns(dc.DelayccWarning, match="does not reach tol"):
        entrainment.locked_states(9e-4, 1.003, check=False)


@pytest.mark.slow
def test_a_branch_that_leaves_the_domain_of_the_model_does_not_lose_the_rest():
    """The force takes some orbits down to 0, where the fractional power ends."""
    clock = dc.Model({h: 1 / (1 + (h(t - 8) / 0.04) ** 2.5) - 0.4 * h(t)}, history=0.3)
    entrainment = dc.entrain(dc.reduce(clock, 0), {h: sp.sin(theta)})
    states, message = one_warning(lambda: entrainment.locked_states(0.0132, 1.05, "dde"))
    assert "could not be followed" in message and states.confirmed is None
    (state,) = (state for state in states if state.stable)
    times = np.linspace(0, state.period, 20)
    force = entrainment.forcing(0.0132, 1.05)
    run = dc.simulate(clock, 100 * state.period + times, state.history(), force)
    assert np.allclose(run.x, state(times), atol=1e-5, rtol=0)
