"""Networks with a delay for each edge, and with noise."""

import pickle

import numpy as np
import pytest
import sympy as sp
from scipy import sparse

import delaycc as dc
from delaycc import t

x = sp.Function("x")
WEIGHTS = np.array([[0, 1, 0.5], [0.3, 0, 1], [1, 0, 0]])
DELAYS = np.array([[9, 0.4, 0], [1.3, 9, 0.02], [2.1, np.inf, 9]])
TERMS = {x: dc.other(x)(t) + dc.other(x)(t - 0.3) / 2 - x(t)}
START = np.array([0, 0.7, 1.5])


@pytest.fixture(scope="module")
def coupling():
    return dc.couple("mackey_glass", TERMS)


def test_full_level_is_the_network_written_by_hand(coupling):
    cycle, strength = coupling.cycle, 0.05
    model = cycle.system.model
    units = [sp.Function(f"u{i}") for i in range(3)]
    sides = {unit: model.rhs[0].replace(model.states[0], unit) for unit in units}
    for i, j in np.argwhere(WEIGHTS):
        late = t - DELAYS[i, j]
        term = units[j](late) + units[j](late - 0.3) / 2 - units[i](t)
        sides[units[i]] += strength * WEIGHTS[i, j] * term
    times = np.linspace(0, 20, 11)
    network = coupling.network(WEIGHTS, strength, delays=DELAYS)
    run = network.simulate(times, START, level="dde", rtol=1e-9)
    for written in dc.Model(sides, model.parameters), network.model:
        truth = dc.simulate(written, times, lambda s: cycle(START + s)[:, 0], rtol=1e-10)
        assert run.states[..., 0] == pytest.approx(truth.x, abs=1e-6)


@pytest.mark.parametrize("level", ["averaged", "reduced"])
def test_error_of_a_level_falls_with_the_strength(coupling, level):
    errors = []
    for strength in 0.004, 0.002:
        network = coupling.network(WEIGHTS, strength, delays=sparse.csr_array(DELAYS))
        times = [0, 0.5 / strength]
        runs = [network.simulate(times, START, level=name) for name in (level, "dde")]
        errors.append(np.abs(runs[0].phase - runs[1].phase)[-1].max())
    assert errors[1] < min(0.7 * errors[0], 0.01)


@pytest.mark.slow
def test_second_order_with_delays(coupling):
    second = dc.couple(dc.reduce(coupling.cycle, 0), TERMS, strength_order=2)
    errors = []
    for strength in 0.01, 0.005:
        network = second.network(WEIGHTS, strength, delays=DELAYS)
        times = np.linspace(20, 40, 2001) / strength
        runs = [
            network.simulate(times, START, level=name, rtol=1e-9) for name in ("averaged", "dde")
        ]
        # The units have locked by then, and their frequency is the same in any phase variable.
        errors.append(np.polyfit(times, (runs[0].phase - runs[1].phase).mean(axis=1), 1)[0])
    assert np.log2(errors[0] / errors[1]) > 2.5
    equations = network.equations(tol=1e-6)
    phases = network.simulate([0, 1e-3], START, rtol=1e-10).phase
    point = dict(zip(equations.variables, phases[0], strict=True))
    rates = np.diff(phases, axis=0)[0] / 1e-3
    assert [float(e.rhs.xreplace(point)) for e in equations] == pytest.approx(
        rates, abs=10 * strength**3
    )


def test_amplitudes_are_run_back_along_an_edge():
    reduction = dc.reduce("cubic", 1, "isostable", 3)
    graph, start = [[0, 1, 0], [0, 0, 0], [0, 1, 0]], ([0, 1, 2], [0, 0.1, 0])
    coupling = dc.couple(reduction, {x: dc.other(x)(t)}, strength_order=1)
    network = coupling.network(graph, 0.001, delays=[[0, 2, 0], [0, 0, 0], [0, 0, 0]])
    written = dc.couple(reduction, {x: dc.other(x)(t - 2)}, strength_order=1).network(graph, 0.001)
    run, truth = (each.simulate([0, 1e-3, 30], *start, rtol=1e-10) for each in (network, written))
    assert run.amplitude[:, 0] == pytest.approx(truth.amplitude[:, 0], abs=1e-8)
    assert run.phase[:, 0] == pytest.approx(truth.phase[:, 0], abs=1e-8)
    equations = network.equations(tol=1e-6)
    point = dict(zip(equations.variables, np.transpose(start).ravel(), strict=True))
    assert float(equations[1].rhs.xreplace(point)) == pytest.approx(
        run.amplitude[1, 0] / 1e-3, rel=1e-3
    )


def test_averaged_export_has_the_shifts(coupling):
    network = coupling.network(WEIGHTS, 0.002, delays=DELAYS)
    equations = network.equations("averaged", tol=1e-7)
    point = dict(zip(equations.variables, START, strict=True))
    rates = (network.simulate([0, 1e-3], START).phase[1] - START) / 1e-3
    assert [float(e.rhs.subs(point)) for e in equations] == pytest.approx(rates, abs=1e-7)


def test_common_delay_is_a_part_of_the_coupling(coupling):
    later = {x: dc.other(x)(t - 0.5) + dc.other(x)(t - 0.8) / 2 - x(t)}
    graph = 1 - np.eye(3)
    expected = dc.couple(coupling.reduction, later).network(graph, 0.01).synchrony("dde")
    network = pickle.loads(pickle.dumps(coupling.network(graph, 0.01, delays=0.5)))
    assert network.synchrony("dde").exponents == pytest.approx(expected.exponents, rel=1e-7)


def test_synchrony_on_a_ring(coupling):
    ahead = np.roll(np.eye(3), 1, axis=1)
    network = coupling.network(ahead + ahead.T, 0.001, delays=0.1 * ahead + 0.3 * ahead.T)
    synchrony = network.synchrony()
    run = network.simulate([100, 400], [0, 0.001, 0], level="dde", rtol=1e-9)
    spread = run.phase.std(axis=1)
    assert np.log(spread[1] / spread[0]) / 300 == pytest.approx(
        synchrony.exponents[0].real, rel=0.03
    )
    speed = np.diff(run.phase.mean(axis=1))[0] / 300
    assert speed == pytest.approx(coupling.cycle.period / synchrony.period, abs=2e-5)
    with pytest.raises(dc.ArgumentError, match="do not separate"):
        network.synchrony("dde")
    with pytest.raises(dc.ArgumentError, match="no in-phase state"):
        coupling.network(WEIGHTS, 0.001, delays=DELAYS).synchrony()


def test_long_delay_gets_a_warning(coupling):
    with pytest.warns(dc.DelayccWarning, match="as a phase shift"):
        coupling.network(WEIGHTS, 0.002, delays=100 * DELAYS).simulate([0, 1], START)


@pytest.mark.parametrize(
    ("delays", "message"),
    [(-DELAYS, "negative"), (np.ones(3), "shape"), (DELAYS.T, "finite"), ("far", "delays")],
)
def test_bad_delays(coupling, delays, message):
    with pytest.raises(dc.ArgumentError, match=message):
        coupling.network(WEIGHTS, 0.01, delays=delays)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "units"), [("averaged", 4000), ("dde", 400)])
def test_free_units_diffuse_independently(coupling, level, units):
    noise = {"x": 0.01 * x(t)}
    network = coupling.network(sparse.csr_array((units, units)), 0.0)
    run = network.simulate([10, 70], 0, level=level, noise=noise, seed=3)
    expected = 2 * dc.phase_diffusion(coupling.reduction, noise) * 60
    assert np.diff(run.phase, axis=0).var() == pytest.approx(expected, rel=3 * np.sqrt(2 / units))


@pytest.mark.parametrize("level", ["averaged", "dde"])
def test_faint_noise_is_seeded_and_leaves_the_network(coupling, level):
    network = coupling.network(WEIGHTS, 0.002, {"beta": [2, 2.01, 1.99]}, delays=DELAYS)
    first = network.simulate([0, 50], START, level=level, noise={"x": 1e-6})
    again = network.simulate([0, 50], START, level=level, noise={"x": 1e-6}, seed=first.seed)
    assert np.array_equal(first.phase, again.phase)
    assert first.phase == pytest.approx(
        network.simulate([0, 50], START, level=level).phase, abs=1e-3
    )
