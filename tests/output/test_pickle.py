"""Every kind of result can be sent to a fresh process, and shows itself briefly."""

import dataclasses
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t
from delaycc.results import Result

LONGEST_REPR = 400  # five lines; branches and locked states are small tables
# For each kind of result: how it is made from those before it, and numbers that it can give.
KINDS = {
    "model": ("dc.load_model('cubic')", "dc.simulate(it, [1]).x"),
    "system": ("dc.compile(model)", "dc.simulate(it, [1]).x"),
    "trajectory": ("dc.simulate(system, [0, 5], sp.sin(t))", "it(2.5)"),
    "cycle": ("dc.limit_cycle(system)", "dc.floquet(it).exponents"),
    "response": ("dc.phase_response(cycle)", "it(1.0)"),
    "spectrum": ("dc.floquet(cycle)", "it[2].adjoint(1.0)"),
    "mode": ("spectrum[1]", "it.adjoint(1.0)"),
    "reduction": ("dc.reduce(cycle)", "it.simulate([1], (0, 0.1)).x"),
    "isostable": ("dc.reduce(cycle, frame='isostable')", "it.locate(it.history(1, 0.1)).phase"),
    "reduced": ("reduction.simulate([0, 5], (0, 0.1))", "it.states"),
    "fourier_table": ("reduction.fourier_table()", "[row.cos for row in it.rows]"),
    "location": ("reduction.locate(trajectory)", "it.phase"),
    "track": ("reduction.track(trajectory)", "it.phase"),
    "phase_shift": ("dc.phase_shift(reduction, {'x': sp.exp(-t) / 9}, 1, 'phase')", "it.error"),
    "validation": ("dc.validate(reduction, duration=5, orders=[])", "it.levels[1].state"),
    "branch": ("dc.continue_cycle(cycle, 'epsilon', (0.049, 0.05))", "it.cycles[0](1.0)"),
    "equilibrium": ("dc.equilibria(system, 0)[0]", "it.roots"),
    "equilibria": ("dc.continue_equilibrium(equilibrium, 'epsilon', (0.04, 0.05))", "it.states"),
    "curve": (
        "dc.continue_bifurcation("
        "dc.continue_equilibrium('mackey_glass', 'tau', (0.4, 0.5)).special[0], 'beta', (2, 2.1))",
        "it.at(2.05)",
    ),
    "entrainment": ("dc.entrain(reduction, {'x': sp.sin(dc.theta)})", "it.coefficients['g01']"),
    "locked_states": ("entrainment.locked_states(0.02, 1)", "it[0].maximum"),
    "locked_state": ("entrainment.locked_states(0.02, 1, 'reduced')[0]", "it.maximum"),
    "branches": ("entrainment.branches(0.02, (0.9, 1.1))", "it.folds"),
    "locked_branch": ("branches[0]", "it.ratio"),
    "locked_curve": (
        "dc.continue_bifurcation(entrainment.branches(0.02, (0.9, 1.1), 'dde').special[0], "
        "'strength', (0.0199, 0.02))",
        "it['ratio']",
    ),
    "tongue": ("entrainment.tongue([0.01, 0.02], (0.9, 1.1))", "it.strengths"),
    "coupling": ("dc.couple(reduction, {'x': dc.other('x')(t)})", "it.interaction(1.0)"),
    "locked_pair": ("coupling.locked_states(0.01, 'averaged')[0]", "it.exponents"),
    "pair_branches": ("coupling.branches('strength', (0.01, 0.011))", "it.span"),
    "pair_branch": ("pair_branches.branches[0]", "it.values"),
    "network": ("coupling.pair(0.01)", "it.simulate([1], [0, 1]).phase"),
    "network_run": ("network.simulate([0, 1], [0, 1])", "it.phase"),
    "synchrony": ("network.synchrony()", "it.stable"),
    "unequal": ("dc.couple(reduction, [None, {'x': dc.other('x')(t)}])", "it.interaction(1.0, 1)"),
    "unequal_pair": ("unequal.pair(0.01)", "it.simulate([1], [0, 1]).phase"),
    "unequal_run": ("unequal_pair.simulate([0, 1], [0, 1])", "it.phase_difference"),
    "best_waveform": ("dc.optimal_waveform(reduction, 'x', check=False)", "it(1.0)"),
    "best_shift": ("dc.optimal_shift(reduction, 'x', 0.1, 12)", "it(1.0)"),
    "diagram": ("dc.bifurcation_diagram(system, {'epsilon': (0.049, 0.05)})", "len(it.cycles)"),
    "noise": ("dc.noise(reduction, {'x': 0.01})", "it.simulate([1], seed=1).phase"),
    "noisy_paths": ("noise.simulate([0, 1], seed=1)", "it.phase"),
}
CHILD = """
import pickle, sys, delaycc as dc
answers = {}
for name, (data, probe) in pickle.load(sys.stdin.buffer).items():
    try:
        it = pickle.loads(data)
        answers[name] = repr(it), eval(probe)
    except Exception as error:
        answers[name] = f"failed: {error!r}", None
pickle.dump(answers, sys.stdout.buffer)
"""


@pytest.fixture(scope="module")
def results():
    made = {"dc": dc, "sp": sp, "t": t}
    with warnings.catch_warnings():
        # An answer that fails its check is marked, and must survive with its marks.
        warnings.filterwarnings("ignore", ".*fail their check", dc.DelayccWarning)
        for name, (source, _) in KINDS.items():
            made[name] = eval(source, made)
    return {name: made[name] for name in KINDS}


@pytest.fixture(scope="module")
def answers(results):
    """What each result says here, and what it says in another process, once it has been used."""
    here, sent = {}, {}
    for name, result in results.items():
        probe = KINDS[name][1]
        here[name] = repr(result), eval(probe, {"dc": dc, "it": result})
        try:
            sent[name] = pickle.dumps(result), probe
        except Exception as error:
            sent[name] = pickle.dumps(f"cannot be pickled: {error!r}"), "0"
    command = [sys.executable, "-c", CHILD]
    done = subprocess.run(command, input=pickle.dumps(sent), capture_output=True, check=True)
    return here, pickle.loads(done.stdout)


@pytest.mark.parametrize("name", KINDS)
def test_a_result_works_in_a_fresh_process(name, answers):
    here, there = (side[name] for side in answers)
    assert there[0] == here[0]
    np.testing.assert_allclose(there[1], here[1], rtol=1e-8, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in KINDS if name not in ("model", "locked_states")])
def test_a_record_that_has_been_used_turns_into_a_dict(name, results, answers):
    result = results[name]
    found = dataclasses.asdict(result)
    for field in dataclasses.fields(result):
        value = getattr(result, field.name)
        if isinstance(value, np.ndarray | float | str):
            np.testing.assert_array_equal(found[field.name], value)
    assert list(found) == [field.name for field in dataclasses.fields(result)]


@pytest.mark.parametrize("name", KINDS)
def test_a_short_repr(name, results):
    text = repr(results[name])
    assert len(text) <= LONGEST_REPR
    assert " at 0x" not in text


@pytest.mark.parametrize("name", KINDS)
def test_a_notebook_display(name, results):
    result = results[name]
    if hasattr(result, "_repr_latex_"):
        assert r"\begin{align" in result._repr_latex_()
    else:
        assert "<table>" in result._repr_html_()


def test_no_kind_of_result_is_left_out(results):
    def leaves(kind):
        return {leaf for sub in kind.__subclasses__() for leaf in leaves(sub)} or {kind}

    assert leaves(Result) <= set(map(type, results.values()))
