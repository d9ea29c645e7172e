"""Linear periodic equations with varying lags and neutral terms, against closed forms."""

import numpy as np
import pytest
from scipy import optimize

import delaycc as dc
from delaycc.engine.floquet import polishing
from delaycc.engine.floquet.bilinear import BilinearForm
from delaycc.engine.floquet.essential import essential_radius
from delaycc.engine.floquet.monodromy import multipliers
from delaycc.engine.floquet.relaxation import NoMoreModes, relaxed_modes
from delaycc.engine.periodic.linear import Layout, LinearDDE
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic

PERIOD = 3.7
TURN = 2 * np.pi / PERIOD
MESH = Mesh(np.linspace(0, PERIOD, 9))


def fitted(*functions):
    times = MESH.points.ravel()
    return Periodic.from_points(MESH, np.array([f(times) + 0 * times for f in functions]).T)


def equation_of(*entries, states=1):
    """Each entry is (row, column, order, lag, coefficient). The last two may be functions."""
    rows, columns, orders, lags, values = zip(*entries, strict=True)
    varies = np.array([callable(lag) for lag in lags])
    layout = Layout(
        np.array(rows),
        np.array(columns),
        np.array([0.0 if callable(lag) else lag for lag in lags]),
        np.ones(states),
        np.array(orders),
        np.where(varies, np.cumsum(varies) - 1, -1),
    )
    coefficients = fitted(*(a if callable(a) else lambda t, a=a: a for a in values))
    varying = fitted(*filter(callable, lags)) if varies.any() else None
    return LinearDDE(layout, coefficients, np.zeros(len(entries)), varying_lags=varying)


def leading_modes(equation, count, tolerance=1e-11):
    found = multipliers(equation, 2 * count)
    clusters = polishing.group(found)[:count]
    return [polishing.modes_of(equation, found, c, fitted(np.sin), tolerance)[0] for c in clusters]


def clock(t):
    return t + 0.2 * np.sin(TURN * t)


def pace(t):
    return 1 + 0.2 * TURN * np.cos(TURN * t)


def earlier(t):
    return optimize.newton(lambda u: clock(u) - clock(t) + 1, t - 1, pace, tol=1e-14)


@pytest.mark.parametrize("c", [0.0, 0.4])
def test_a_constant_equation_on_an_uneven_clock(c):
    """w' = −0.3 w − w(s − 1) + c w'(s − 1) has the modes exp(λs), whatever the clock s(t) is."""

    def lag(t):
        return t - earlier(t)

    entries = [(0, 0, 0, 0.0, lambda t: -0.3 * pace(t)), (0, 0, 0, lag, lambda t: -pace(t))]
    if c:
        entries.append((0, 0, 1, lag, lambda t: c * pace(t) / pace(earlier(t))))
    equation = equation_of(*entries)
    assert essential_radius(equation) == pytest.approx(c**PERIOD, rel=1e-4)
    times = np.linspace(0, PERIOD, 23)
    for mode, guess in zip(leading_modes(equation, 2), [1.3j, -1.5 + 7j], strict=True):
        root = optimize.newton(lambda r: r + 0.3 + (1 - c * r) * np.exp(-r), guess, tol=1e-14)
        multiplier = np.exp(mode.rate * PERIOD)
        root = min(root, root.conjugate(), key=lambda r: abs(np.exp(r * PERIOD) - multiplier))
        assert multiplier == pytest.approx(np.exp(root * PERIOD), rel=1e-9)
        # The product of a mode and its adjoint is 1 over the characteristic function's slope.
        slope = 1 - (1 + c - c * root) * np.exp(-root)
        assert mode.profile(times) * mode.adjoint(times) == pytest.approx(1 / slope, rel=1e-8)


BASE = (0, 0, 0, 0.0, lambda t: np.sin(TURN * t) - 0.3), (0, 0, 0, 1.0, -1.0)
KINDS = {
    "rising": [(0, 0, 0, lambda t: 1.5 + 0.3 * np.sin(TURN * t), lambda t: np.cos(TURN * t))],
    "touching": [(0, 0, 0, lambda t: 0.4 + 0.4 * np.sin(TURN * t), -0.5)],
    "long": [(0, 0, 0, lambda t: 8 + 0.3 * np.sin(TURN * t), 0.05)],
    "folding": [(0, 0, 0, lambda t: 1.5 + 0.9 * np.sin(TURN * t), 0.5)],
    "neutral": [(0, 0, 1, 1.3, lambda t: 0.3 + 0.2 * np.cos(TURN * t))],
    "neutral varying": [(0, 0, 1, lambda t: 1.05 + 0.1 * np.sin(TURN * t), 0.3)],
    "two states": [(0, 1, 1, 0.6, 0.4), (1, 0, 1, 0.6, 0.3), (1, 1, 0, 0.0, -0.5)],
}


@pytest.fixture(scope="module", params=KINDS)
def solved(request):
    states = 2 if request.param == "two states" else 1
    equation = equation_of(*BASE, *KINDS[request.param], states=states)
    # Square-root kinks make each digit of an adjoint costly.
    wanted = (1, 1e-7) if request.param == "folding" else (2, 1e-11)
    return equation, leading_modes(equation, *wanted)


def paired(equation, mode, history, rate, phase):
    """⟨z, exp(rate · σ) history(phase + σ)⟩, by quadrature."""
    z = mode.adjoint
    edges = np.sort((z.mesh.edges[:-1] - phase) % PERIOD)
    form = BilinearForm(equation).quadrature(Mesh(phase + np.r_[0, edges, PERIOD]))
    values, slopes = (f.each(form.rows, phase + form.s) for f in (z, z.derivative()))
    left = np.where(form.orders, mode.rate * values - slopes, values) * np.exp(-mode.rate * form.s)
    right = history.each(form.columns, phase - form.lag) * np.exp(-rate * form.lag)
    return form.weight @ (left * right)


def test_modes_are_biorthonormal_at_every_phase(solved):
    equation, modes = solved
    allowed = max(1e-8, 10 * modes[0].cluster.tolerance)
    for phase in (0.123, 1.01, 2.9):
        gram = [[paired(equation, a, b.profile, b.rate, phase) for b in modes] for a in modes]
        assert np.array(gram) == pytest.approx(np.eye(len(modes)), abs=allowed)


def test_the_form_with_a_slope_is_that_of_the_quadrature(solved):
    equation, (left, *_, right) = solved[0], 2 * solved[1]
    form = BilinearForm(equation)
    found = form.with_slope(left.adjoint, right.profile, left.rate, right.rate, 1e-8)
    slope = right.profile.derivative()
    for phase in (0.123, 2.9):
        expected = paired(equation, left, slope, right.rate, phase)
        assert found(phase)[0] == pytest.approx(expected, rel=1e-6)
    # The dual and the memory give its mean.
    if found.twist > 0:
        mesh = left.adjoint.mesh.split(3)
        z, rates = left.adjoint(mesh.nodes), (left.rate, right.rate)
        mean = pytest.approx(found.mean()[0], rel=1e-6)
        assert mesh.weights @ (z * form.dual(slope, mesh, *rates)).sum(axis=1) == mean
        entries = z.T[equation.layout.rows] * equation.at(mesh.nodes)
        memory = (entries * form.memory(slope, mesh.nodes, *rates)).sum(axis=0)
        assert mesh.weights @ ((z * slope(mesh.nodes)).sum(axis=1) + memory) == mean


def test_the_weight_and_the_adjoint_forcing_are_transposes(solved):
    equation, (mode, *_) = solved
    form, z, size = BilinearForm(equation), mode.adjoint, equation.layout.scale.size
    turn = TURN * (1 if z.twist > 0 else 1.5)
    p = Periodic(MESH, fitted(*size * [lambda t: np.cos(turn * t + 1)]).series, z.twist)
    fine = z.mesh.split(2)
    expected = fine.weights @ (z(fine.nodes) * form.dual(p, fine, mode.rate, mode.rate))
    weight = form.weight(z, z.mesh.nodes, mode.rate)
    assert (z.mesh.weights @ (weight * p(z.mesh.nodes))).sum() == pytest.approx(expected.sum())

    times = fine.points.ravel()
    values = z(times)[:, equation.layout.rows] * equation.at(times).T
    backward = fine.mirrored()
    forcing = form.adjoint_forcing(Periodic.from_points(fine, values, z.twist), backward, mode.rate)
    reads = equation.at(fine.nodes) * form.delayed(p, fine.nodes, mode.rate)
    expected = (z(fine.nodes).T[equation.layout.rows] * reads).sum(axis=0) @ fine.weights
    assert (backward.weights @ (forcing * p(-backward.nodes))).sum() == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["rising", "neutral", "neutral varying"])
def test_relaxation_finds_the_same_multipliers(kind):
    equation = equation_of(*BASE, *KINDS[kind])
    relaxed = relaxed_modes(equation, MESH.split(2))
    for mode in leading_modes(equation, 2):
        assert next(relaxed).rate == pytest.approx(mode.rate, rel=1e-7)


def swinging(t):
    return 0.6 + 0.5 * np.sin(2 * TURN * t)


RADII = [
    ([(0, 0, 1, 1.0, -0.5)], 0.5**PERIOD),
    # The geometric mean of a + b sin is (a + sqrt(a² − b²)) / 2.
    ([(0, 0, 1, 2**0.5, swinging)], ((0.6 + 0.11**0.5) / 2) ** (PERIOD / 2**0.5)),
    # A lag that fits the period comes back to the same phases, and the worst of them counts.
    ([(0, 0, 1, PERIOD / 2, swinging)], 1.1**2),
    ([(0, 1, 1, 1.0, 5.0)], 0.0),
    ([(0, 1, 1, 1.0, 2.0), (1, 0, 1, 1.0, -0.125)], 0.5**PERIOD),
    (
        [(0, 1, 1, 1.0, 0.6), (1, 0, 1, 1.0, -0.6), (0, 0, 1, 1.0, 0.6), (1, 1, 1, 1.0, 0.6)],
        0.72**1.85,
    ),
    ([(0, 1, 1, 1.0, 2.0), (1, 0, 1, 2.0, 0.125)], 0.25 ** (PERIOD / 3)),
    # 0.25 / r + 0.125 / r² = 1 at r = 0.5.
    ([(0, 0, 1, 1.0, 0.25), (0, 0, 1, 2.0, -0.125)], 0.5**PERIOD),
]


@pytest.mark.parametrize(("entries", "radius"), RADII)
def test_the_radius_of_the_circle(entries, radius):
    assert essential_radius(equation_of(*entries, states=2)) == pytest.approx(radius, rel=5e-3)


def test_the_radius_for_a_coefficient_with_zeros():
    """The geometric mean of |a + b sin| is then b / 2."""
    equation = equation_of((0, 0, 1, 3**0.5, lambda t: 0.2 + 1.2 * np.sin(TURN * t)))
    assert 0.6 <= essential_radius(equation) ** (3**0.5 / PERIOD) < 0.62


@pytest.mark.parametrize("c", [0.8, 1.2])
def test_no_artefact_poses_as_a_multiplier(c):
    found = multipliers(equation_of((0, 0, 0, 1.0, -1.0), (0, 0, 1, 1.0, c)), 30)
    assert found.essential == pytest.approx(c**PERIOD)
    assert 0 < found.values.size < 30
    assert (np.abs(found.values) > found.essential).all()
    # Each is exp(λT) for a root of λ + (1 − cλ) exp(−λ).
    guesses = np.log(c) + 2j * np.pi * np.arange(-20, 21) + 0.5j * np.array([[-2], [0], [2]])
    roots = optimize.newton(lambda r: r + (1 - c * r) * np.exp(-r), guesses.ravel(), maxiter=200)
    assert np.abs(found.values[:, None] - np.exp(roots * PERIOD)).min(axis=1).max() < 1e-7


def test_relaxation_stops_at_the_circle():
    relaxed = relaxed_modes(equation_of((0, 0, 0, 0.0, -1.0), (0, 0, 1, 1.0, -0.5)), MESH)
    with pytest.raises(NoMoreModes, match="gather on a circle"):
        for _ in range(30):
            assert abs(next(relaxed).multiplier) > 0.5**PERIOD


def test_a_neutral_lag_that_outruns_time_has_no_adjoint():
    equation = equation_of(*BASE, (0, 0, 1, lambda t: 1.5 + 0.9 * np.sin(TURN * t), 0.1))
    with pytest.raises(dc.ModelError, match="grows as fast as time"):
        _ = equation.adjoint


def test_a_neutral_coefficient_that_jumps_has_no_adjoint():
    equation = equation_of(*BASE, (0, 0, 1, 1.3, lambda t: 0.2 * np.sign(np.sin(TURN * t + 1))))
    with pytest.raises(dc.ModelError, match="jumps at endlessly many phases"):
        _ = equation.adjoint


def test_a_coefficient_that_jumps_at_an_edge_is_read_from_each_side():
    coefficients = Periodic.from_points(MESH, np.repeat([1.0, -1.5], MESH.points.size // 2))
    layout = Layout(np.array([0]), np.array([0]), np.zeros(1), np.ones(1))
    found = multipliers(LinearDDE(layout, coefficients, np.zeros(1)), 1)
    assert found.values == pytest.approx([np.exp(-0.25 * PERIOD)], rel=1e-12)
