"""Cycles whose delays vary, and cycles of neutral equations: reference values and direct kicks.

The reference values come from a separate Fourier collocation, and agree with DDE-BIFTOOL to 1e-9.
"""

import warnings
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import sympy as sp
from scipy import optimize

import delaycc as dc
from delaycc.engine.branches.orbits import Orbits
from delaycc.engine.floquet.monodromy import multipliers
from delaycc.engine.floquet.pairing import NODES, Histories, Pairing
from delaycc.engine.periodic.breaks import edges_at, with_echoes
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.newton import solve_orbit
from delaycc.engine.periodic.orbits import Family
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.periodic.variational import variational_equation
from delaycc.engine.search.equilibria import find_equilibrium
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.manifold import SlowManifold
from delaycc.model.reads import Rate
from delaycc.stages.cycle import solved_cycle
from delaycc.stages.spectrum import modes_of_spectrum
from delaycc.stages.system import field_of
from delaycc.stages.trajectory import dense_output

t = dc.t
x = sp.Function("x")
s = sp.Symbol("s")
EARLIER = x(t - 0.8 - 0.2 * x(t))
MODELS = {
    "nested": (-x(t - 1.6 - x(t - 1.6 - x(t))), 0.1),
    "line": (
        0.3 * x(t - 4).diff(t) - 0.2 * x(t) - 0.54 * x(t - 4) - x(t) ** 3 + 0.3 * x(t - 4) ** 3,
        0.1,
    ),
    # The time that is read turns back on part of this cycle.
    "folding": (-2 * sp.tanh(x(t - 1.2 - sp.sin(2 * x(t)) / 2)), 0.1),
    "vanishing": (-1.9 * x(t - 1) * (1 + x(t)) - 0.3 * x(t - x(t) ** 2 / 4), 0.1),
    "window": (-3 * sp.Integral(sp.tanh(x(t - s)), (s, 0.5, 1.5 + 0.3 * sp.tanh(x(t)))), 0.1),
    "neutral varying": (1.85 * x(t) * (1 - EARLIER - 0.1 * Rate(EARLIER)), 0.8),
}
# The period, and the multipliers after the first without the lower halves of pairs.
REFERENCE = {
    "nested": (
        6.3263911241865385,
        [0.8975090847100, 0.0012972030402 + 0.0009777921552j, 0.0001523124231 + 0.0000730397297j],
    ),
    "mackey_glass_varying": (
        2.550219987380013,
        [-0.1739930077669, -0.0050995985148, 0.0018854140616],
    ),
    "neutral_logistic": (
        3.6845761942095563,
        [0.6075440638500, 0.0035421074812 + 0.0008393944474j, 0.0010204038535 + 0.0013836496957j],
    ),
    "line": (
        13.632990929127745,
        [0.5411142396827, 0.0427050270285 + 0.0372897768424j, 0.0201887239471 + 0.0182274637881j],
    ),
}
# The phase response at each quarter of the period.
RESPONSES = {
    "nested": [8.854979842733378, -3.3797096819907235, -8.807800849672578, 2.4948508356195616],
    "mackey_glass_varying": [
        0.9592426524159777,
        -1.4541766583494422,
        -0.8397634356331724,
        0.9018907911791333,
    ],
}
KICK = 1e-4


@cache
def cycle_of(name):
    if name not in MODELS:
        return dc.limit_cycle(name)
    rhs, start = MODELS[name]
    return dc.limit_cycle(dc.Model({x: rhs}, history=[start]))


@pytest.mark.parametrize("method", ["monodromy", "adjoint"])
@pytest.mark.parametrize("name", REFERENCE)
def test_reference_periods_and_multipliers(name, method):
    period, expected = REFERENCE[name]
    if method == "adjoint":
        expected = expected[:2]
    assert cycle_of(name).period == pytest.approx(period, abs=1e-9)
    count = 1 + len(expected) + np.count_nonzero(np.imag(expected))
    found = dc.floquet(cycle_of(name), count, method=method).multipliers
    assert found[found.imag >= 0] == pytest.approx([1, *expected], abs=1e-8)


@pytest.mark.parametrize("name", RESPONSES)
def test_reference_phase_responses(name):
    cycle = cycle_of(name)
    found = dc.phase_response(cycle)(cycle.period * np.arange(4) / 4)[:, 0]
    assert found == pytest.approx(RESPONSES[name], abs=1e-8)


def quiet_adjoint(phase, mode):
    """An adjoint with square-root kinks has a larger error next to them, and says so."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*estimated error of .e-0[67]")
        return mode.adjoint(phase)[0]


def assert_predicted(cycle, phase, forcing, amplitude):
    """A few periods after a force, only the slowest modes are left, each with its `amplitude`."""
    times = cycle.period * np.linspace(3, 4, 40)
    up, down = (
        dc.simulate(cycle, times, lambda u: cycle(phase + u), {x: size * forcing}, rtol=1e-12).x
        for size in (KICK, -KICK)
    )
    change = (up - down).ravel() / (2 * KICK)
    modes = [mode for mode in dc.floquet(cycle, 6) if abs(mode.multiplier) > 0.005]
    expected = sum(amplitude(mode) * mode.eigenfunction(phase, times)[:, 0] for mode in modes)
    assert np.abs(change - expected).max() < 1e-5 * np.abs(change).max()


@pytest.mark.parametrize(
    "name", ["mackey_glass_varying", "neutral_logistic", "line", "folding", "vanishing", "window"]
)
def test_responses_against_kicks(name):
    cycle = cycle_of(name)
    phase = 0.6 * cycle.period
    assert_predicted(cycle, phase, sp.DiracDelta(t), partial(quiet_adjoint, phase))


def test_responses_to_a_pulse_under_a_neutral_delay_that_varies():
    """A jump has no meaning there, since the delay would jump while the jump is read."""
    cycle, times = cycle_of("neutral varying"), np.linspace(0, 3, 301)
    pulse = np.exp(-16 * (times - 1.5) ** 2) * times[1]
    forcing = sp.exp(-16 * (t - 1.5) ** 2)
    assert_predicted(cycle, 0.4, forcing, lambda mode: pulse @ mode.adjoint(0.4, times)[:, 0])


def frame_of(cycle, order=0):
    """The Floquet frame with one mode. At order 1, the Jacobian and the lags follow R too."""
    kept = modes_of_spectrum(dc.floquet(cycle, 2))
    coordinates = Coordinates(kept[1:])
    manifold = Expansion.of(coordinates, 1, [solved_cycle(cycle).orbit.profile, kept[1].profile])
    terms = [mode.adjoint for mode in kept]
    terms += order * [term.map(np.zeros_like) for term in terms]
    return SlowManifold(coordinates, manifold, Expansion.of(coordinates, order, terms, rows=True))


@pytest.mark.filterwarnings("ignore:.*estimated error")
@pytest.mark.parametrize("name", ["mackey_glass_varying", "neutral_logistic", "folding", "window"])
def test_the_pairing_of_a_history_follows_the_linear_flow(name):
    """It holds at the start too, where the history is no solution and jumps."""
    cycle, phase = cycle_of(name), 0.7
    frame = frame_of(cycle)
    pairing = Pairing(solved_cycle(cycle), frame, np.inf, 1.0)
    times = np.array([0.0, 0.31, 1.27])

    def paired(size):
        def history(u):
            return cycle(phase + u) + size * np.cos(2 * u)

        run = dc.simulate(cycle, 2.0, history, initial=history(0.0) + size, rtol=1e-12)
        histories = Histories(dense_output(run).past, times, run(times))
        return pairing(histories, phase + times, np.zeros((times.size, 1))) / (2 * KICK)

    found = paired(KICK) - paired(-KICK)
    decay = np.exp(np.outer(times, [0, frame.coordinates.rates[0]]))
    assert found == pytest.approx(found[0] * decay, rel=1e-5)

    edges = np.linspace(-pairing.reach, 0, 7)
    nodes = (edges[:-1, None] + np.diff(edges)[:, None] * (NODES + 1) / 2).ravel()
    weights = pairing.on_panels(np.array([phase]), nodes, edges)[0, :, 0]
    present = 2 * frame.response.terms(phase)[0, :, 0]
    assert present + np.cos(2 * nodes) @ weights == pytest.approx(found[0], rel=1e-5)


def test_off_the_cycle_the_pairing_takes_the_lag_on_the_manifold():
    cycle, phase, amplitude = cycle_of("mackey_glass_varying"), np.array([0.7]), np.array([[0.05]])
    frame = frame_of(cycle, order=1)
    pairing = Pairing(solved_cycle(cycle), frame, np.inf, 0.05)
    past = dense_output(dc.simulate(cycle, 1.0, [1.0])).past
    found = pairing(Histories(past, np.zeros(1), frame.state(phase, amplitude)), phase, amplitude)

    def sigma(s):
        return s - 0.5 - 0.3 * frame.state(phase, amplitude, s)[..., 0]

    end = optimize.brentq(lambda s: sigma(s)[0], 0, 2)
    s, weights = (end / 2 * part for part in np.polynomial.legendre.leggauss(200))
    s = s + end / 2
    entries = pairing.groups[0][1]
    kernel = pairing.kernel(entries, phase + 0 * s, amplitude + 0 * s[:, None], s).sum(axis=1)
    expected = weights * (1 - frame.state(phase, amplitude, sigma(s))[:, 0]) @ kernel
    assert found[0] == pytest.approx(expected, rel=1e-7)


def test_a_forced_orbit_with_a_modulated_delay():
    """The leading multiplier is the factor by which a simulation closes in on the orbit."""
    rhs = -0.2 * x(t) - 0.9 * sp.tanh(x(t - 1 - 0.6 * sp.sin(2 * t))) + sp.cos(2 * t)
    system, mesh = dc.compile(dc.Model({x: rhs})), Mesh(np.linspace(0, np.pi, 5))
    guess = Periodic.from_nodes(mesh, np.sin(2 * mesh.nodes)[:, None] / 2)
    orbit = solve_orbit(Family.forced(field_of(system), np.pi), guess, np.empty(0), 1e-11)
    found = multipliers(variational_equation(orbit, 1e-11), 2).values

    times = np.pi * np.arange(4, 8)[:, None] + np.linspace(0, 3, 7)
    up, down = (
        dc.simulate(system, times.ravel(), lambda u, k=k: orbit.profile(u) + k, rtol=1e-13).x
        for k in (KICK, -KICK)
    )
    assert (up + down) / 2 == pytest.approx(orbit.profile(times.ravel()), abs=1e-8)
    changes = (up - down).reshape(times.shape)
    # Two modes are left, so the changes obey a recurrence whose roots are their multipliers.
    recurrence = np.linalg.lstsq(
        np.c_[changes[1:-1].ravel(), changes[:-2].ravel()], changes[2:].ravel()
    )
    roots = np.roots([1, *-recurrence[0]])
    assert np.abs(roots - found[0]).min() < 1e-5


def test_a_square_wave_leaves_echoes_in_a_neutral_equation():
    rhs = -x(t) - 0.3 * x(t) ** 3 - 0.3 * x(t - 0.7312).diff(t) + sp.sign(sp.sin(sp.pi * t / 2))
    system = dc.compile(dc.Model({x: rhs}, history=[0]))
    breaks = with_echoes(np.array([0, 0.5]), field_of(system), 4.0)
    mesh = Mesh(4 * edges_at(breaks))
    family = replace(Family.forced(field_of(system), 4.0), breaks=lambda _: breaks)
    guess = Periodic.from_nodes(mesh, np.full((mesh.nodes.size, 1), 0.1))
    orbit = solve_orbit(family, guess, np.empty(0), 1e-9)
    # With an edge at each echo, the mesh need not close in on any.
    assert orbit.profile.mesh.widths.size <= 2 * breaks.size
    times = np.linspace(40.1, 44.1, 9)
    assert orbit.profile(times) == pytest.approx(dc.simulate(system, times, rtol=1e-11).x, abs=1e-9)


@pytest.mark.parametrize(
    ("rhs", "characteristic"),
    [
        (-2 * x(t - 1 - x(t)) + 0.4, lambda root: root + 2 * np.exp(-1.2 * root)),
        (
            0.4 - 2 * x(t - 1) - 0.5 * x(t - 2).diff(t),
            lambda root: root + 2 * np.exp(-root) + 0.5 * root * np.exp(-2 * root),
        ),
    ],
)
def test_the_leading_root_of_an_equilibrium(rhs, characteristic):
    field = field_of(dc.compile(dc.Model({x: rhs})))
    found = find_equilibrium(field, np.array([0.1]), np.ones(1))
    assert found.state == pytest.approx([0.2])
    assert found.unstable
    assert abs(characteristic(found.root)) < 1e-6


def test_an_equilibrium_is_unstable_if_its_roots_gather_in_the_right_half_plane():
    """All the roots of λ + 1 − 1.5 λ exp(−λ) lie to the left of the line Re λ = log 1.5."""
    field = field_of(dc.compile(dc.Model({x: -x(t) + 1.5 * x(t - 1).diff(t)})))
    assert find_equilibrium(field, np.ones(1), np.ones(1)).root.real == pytest.approx(np.log(1.5))


def test_a_forced_orbit_is_unstable_if_its_multipliers_gather_outside_the_unit_circle():
    """No isolated multiplier shows it, since they all lie inside their circle."""
    field = field_of(dc.compile(dc.Model({x: -x(t) + 1.5 * x(t - 1).diff(t) + sp.cos(t)})))
    family, mesh = Family.forced(field, 2 * np.pi), Mesh(np.linspace(0, 2 * np.pi, 5))
    guess = Periodic.from_nodes(mesh, np.sin(mesh.nodes)[:, None])
    orbit = solve_orbit(family, guess, np.empty(0), 1e-9)
    assert not Orbits(family, orbit.scale).multipliers_of(orbit).stable
