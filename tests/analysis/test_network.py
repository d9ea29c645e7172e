"""Networks: the compiled loop against the equations written out, and the graph's spectrum."""

import pickle

import networkx as nx
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import sparse
from scipy.integrate import solve_ivp

import delaycc as dc
from delaycc import other, t
from delaycc.analysis.coupling import simulation

x, p, m = sp.symbols("x p m", cls=sp.Function)
s = sp.Symbol("s")
C = 8 / (0.05 * np.pi + 4)  # the cubic model's phase response is exactly C cos φ
A = np.array([[0, 1, 0.5], [0, 0.3, 1], [1, -0.2, 0]])
START = np.array([0.0, 0.7, 2.0])
DELAYS = {"tau": np.pi / 2 + np.array([0, 0.004, -0.006])}
TIMES = np.linspace(0, 40, 21)


@pytest.fixture(scope="module")
def cubic():
    return dc.reduce("cubic")


@pytest.fixture(scope="module")
def delayed(cubic):
    return dc.couple(cubic, {x: other(x)(t - 1)})


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(1, 7), st.integers(0, 1000))
def test_averaged_network_is_kuramotos(delayed, size, seed):
    random = np.random.default_rng(seed)
    matrix = random.uniform(-1, 1, (size, size)) * (random.random((size, size)) < 0.6)
    start = random.uniform(-20, 20, size)

    def slopes(_, phi):
        return 1 + 0.01 * (matrix * C / 2 * np.sin(phi - phi[:, None] - 1)).sum(axis=1)

    exact = solve_ivp(slopes, (0, 40), start, t_eval=TIMES, rtol=1e-11, atol=1e-11).y.T
    run = delayed.network(matrix, 0.01).simulate(TIMES, start)
    assert run.phase == pytest.approx(exact, abs=1e-6)
    assert run.order_parameter == pytest.approx(abs(np.exp(1j * exact).mean(axis=1)), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "term",
    [
        other(x)(t - 1) - x(t),
        sp.Integral(other(x)(t - s), (s, 0, 1)) * x(t - 0.3),
        sp.Integral(sp.sin(other(x)(t - s) - x(t)), (s, 0.5, 1)),
        sp.Heaviside(other(x)(t - 0.4) - 0.5),
    ],
)
def test_compiled_network_is_the_model_written_out(cubic, term):
    network = dc.couple(cubic, {x: term}).network(A, 0.05, DELAYS | {"epsilon": [0.05, 0.1, 0.2]})
    truth = dc.simulate(network.model, TIMES, [sp.sin(t + phi) for phi in START], rtol=1e-10)
    run = network.simulate(TIMES, START, level="dde", rtol=1e-10)
    assert run.states[..., 0] == pytest.approx(truth.x, abs=1e-7)


def test_the_model_is_the_network_by_hand(delayed):
    x0, x1 = (states := delayed.network([[0, 2], [0, 0]], 0.25).model).states
    own = delayed.system.model.rhs[0]
    assert sp.expand(states.rhs[0] - own.replace(x, x0) - x1(t - 1) / 2) == 0
    assert states.rhs[1] == own.replace(x, x1)


@pytest.mark.slow
@pytest.mark.parametrize("frame", ["floquet", "isostable"])
@pytest.mark.parametrize("level", ["averaged", "reduced"])
def test_exported_equations_are_those_simulated(frame, level):
    reduction = dc.reduce("cubic", frame=frame, order=2)
    network = dc.couple(reduction, {x: other(x)(t - 1)}).pair(0.004, {"tau": [1.57, 1.575]})
    model = dc.Model(list(network.equations(level, tol=1e-6)))
    history = [t, t + 1] if level == "averaged" else [t, 0, t + 1, 0]
    phases = dc.simulate(model, TIMES, history).x[:, :: len(history) // 2]
    assert network.simulate(TIMES, [0, 1], level=level).phase == pytest.approx(phases, abs=1e-5)
    assert r"\phi_{1}" in network.latex(level, tol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "frame", "modes", "parameter"),
    [("cubic", "floquet", 1, "tau"), ("her1", "isostable", 1, "Tm"), ("her1", "floquet", 0, "k"),
     ("mackey_glass", "floquet", 1, "tau"), ("stuart_landau_feedback", "isostable", 2, "tau"),
     ("cubic_window", "floquet", 0, "w")],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:The first mode left out")
def test_errors_against_the_full_network_are_small(name, frame, modes, parameter):
    reduction = dc.reduce(name, modes, frame, 2)
    u, period = reduction.system.states[0], reduction.period
    coupling = dc.couple(reduction, {u: other(u)(t - period / 7) - u(t)})
    values = reduction.system.parameters[parameter] * (1 + np.array([0, 2e-4, -3e-4]))
    network, start = coupling.network(A, 1e-3 / period, {parameter: values}), START * period / 6
    times = np.array([0, 30, 50] if name.startswith("cubic") else [0, 5, 15]) * period
    full, reduced, averaged = (
        np.diff(
            network.simulate(times, start, level=level, rtol=1e-9).phase - times[:, None], axis=0
        )[1]
        for level in ("dde", "reduced", "averaged")
    )
    assert np.abs(reduced - full).max() < 0.03 * np.abs(full).max()
    assert np.abs(averaged - full).max() < 0.05 * np.abs(full).max()


def test_the_full_networks_phase_is_not_misled_by_the_amplitude(delayed):
    """A plain fit of the cycle would be off by 0.8 R, since q1 is not orthogonal to q0."""
    network = delayed.pair(0)
    full, reduced = (network.simulate(TIMES, [0, 3], 0.1, level=one) for one in ("dde", "reduced"))
    assert full.phase == pytest.approx(reduced.phase, abs=0.005)


def test_detuning_is_the_change_of_frequency():
    coupling = dc.couple("her1", {m: other(m)(t)})
    network = coupling.pair(0, {"Tm": [12, 12.001], "b": [0.23, 0.2301]})
    moved = dc.limit_cycle(coupling.system.with_parameters(Tm=12.001, b=0.2301))
    assert network.detuning == pytest.approx([0, coupling.period / moved.period - 1], rel=2e-3)
    with pytest.warns(dc.DelayccWarning, match="first order"):
        coupling.pair(0, {"Tm": [12, 15]}).simulate([1], 0)


def test_steps_do_not_grow_with_the_number_of_distinct_delays(delayed, monkeypatch):
    runs, run = [], simulation.run
    monkeypatch.setattr(
        simulation, "run", lambda *given, **named: runs.append(given[0]) or run(*given, **named)
    )
    for size in (10, 200):
        ring, delays = np.roll(np.eye(size), 1, axis=0), np.linspace(1.56, 1.58, size)
        delayed.network(ring, 0.01, {"tau": delays}).simulate([20], np.arange(size), level="dde")
    assert runs[1].count("steps") < 1.5 * runs[0].count("steps")


def test_graphs_of_every_kind_agree(delayed):
    graph = nx.DiGraph()
    graph.add_nodes_from("abc")
    graph.add_weighted_edges_from(
        (u, v, A[i, j]) for i, v in enumerate("abc") for j, u in enumerate("abc")
    )
    halves = sparse.coo_matrix(A / 2)
    twice = sparse.coo_matrix(
        (np.tile(halves.data, 2), (np.tile(halves.row, 2), np.tile(halves.col, 2)))
    )
    for form in (A.tolist(), sparse.csc_array(A), twice, graph):
        assert (delayed.network(form, 1).matrix.toarray() == A).all()
    run = delayed.network(graph, 0.01).simulate([0], {"c": 2, "a": 0, "b": 1})
    assert pickle.loads(pickle.dumps(run)).phase.tolist() == [[0, 1, 2]]
    assert (
        dc.plot.order_parameter(run, Figure().subplots()).lines[0].get_ydata()
        == run.order_parameter
    )


@pytest.mark.parametrize(
    ("term", "matrix"),
    [(other(x)(t - 1), np.roll(np.eye(3), 1, axis=0)), (other(x)(t) - x(t), np.abs(A))],
)
def test_synchrony_is_the_spectrum_of_the_whole_network(cubic, term, matrix):
    network = dc.couple(cubic, {x: term}).network(matrix, 0.004)
    cycle = dc.limit_cycle(network.model, guess=[sp.sin(t)] * 3)
    leading, found = dc.floquet(cycle, 2).exponents[1], network.synchrony("dde")
    assert found.exponents[0] == pytest.approx(leading, abs=1e-8)
    assert (found.stable, found.period) == (leading.real < 0, pytest.approx(cycle.period))
    assert network.synchrony().exponents == pytest.approx(found.exponents, rel=0.01)


def test_synchrony_of_a_ring_and_of_two_islands(cubic):
    coupling = dc.couple(cubic, {x: other(x)(t - s) - x(t)}, {s: 0})
    assert coupling.network(nx.path_graph(3), 0.01).synchrony().laplacian
    ring = coupling.network(nx.cycle_graph(12), 0.01).synchrony("averaged")
    assert ring.exponents[0] == pytest.approx(-0.01 * C * (1 - np.cos(np.pi / 6)))
    assert ring.stable
    assert not coupling.network(np.kron(np.eye(2), [[0, 1], [1, 0]]), 0.01).synchrony().stable


def test_refusals(delayed):
    network = delayed.network(A, 0.01)
    for call, message in [
        (lambda: delayed.network(np.ones((2, 3)), 1), r"shape \(2, 3\)"),
        (lambda: delayed.network(sparse.eye(2, 3), 1), "square"),
        (lambda: delayed.network([1, 2], 1), "square"),
        (lambda: delayed.network(nx.Graph(), 1), "square"),
        (lambda: delayed.network([[0, np.nan], [1, 0]], 1), "finite"),
        (lambda: delayed.network(sparse.eye(2) * 1j, 1), "real"),
        (lambda: delayed.network(A, 1, {"tau": [1, 2]}), "3 units"),
        (lambda: delayed.network(A, 1, {"tau": [1, 2, -1]}), "future"),
        (lambda: delayed.network(A, 1, {"tua": 1}), "no parameter tua"),
        (lambda: network.simulate([1], [0, 1]), "3 units"),
        (lambda: network.simulate([1], 0, 0.1), "phases only"),
        (lambda: network.simulate([1], 0).amplitude, "no amplitudes"),
        (lambda: network.simulate([1], 0, -0.9, level="reduced"), "range"),
        (network.synchrony, "no in-phase state"),
        (delayed.network(A, 0.01, DELAYS).synchrony, "parameters differ"),
        (delayed.network(np.ones((100, 100)), 1).equations, "limit"),
    ]:
        with pytest.raises(dc.DelayccError, match=message):
            call()
