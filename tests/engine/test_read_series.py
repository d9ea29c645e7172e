"""Power series of every kind of read on a manifold, against closed forms and Cauchy's formula."""

from types import SimpleNamespace

import numpy as np
import pytest
from read_kinds import KINDS, PERIOD, change, grid_of, past, periodic

import delaycc as dc
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.manifold import SlowManifold, read_manifold
from delaycc.engine.series.monomials import monomials
from delaycc.engine.series.smoothing import derivatives_of
from delaycc.reduction.frames.isostable_terms import TermSolver
from delaycc.reduction.frames.manifold_series import ManifoldSeries
from delaycc.stages.cycle import solved_cycle
from delaycc.stages.spectrum import leading_modes
from delaycc.stages.system import field_of

PHASES = np.linspace(0.05, 2.95, 7)
RATE = -0.4
WINDING_RATES = np.array([0.0, 0.25])


def coordinates_of(*rates, real=True):
    modes = [SimpleNamespace(rate=rate, twist=1, conjugate=np.imag(rate) < 0) for rate in rates]
    return Coordinates(modes, real)


def manifold_of(coordinates, winding_rates=None):
    """A manifold of degree 2, whose terms are shifted copies of two smooth functions."""
    basis = monomials(coordinates.count, 2)

    def terms(times):
        return np.hstack([past(times), *(change(times + k) / k for k in range(1, len(basis)))])

    expansion = Expansion(basis, periodic(terms), (2,))
    return SlowManifold(coordinates, expansion, expansion, winding_rates=winding_rates)


def solution(phi, amplitude):
    """That manifold for one real mode, as a function of σ. Every argument may be complex."""

    def states(sigma):
        earlier = (amplitude * np.exp(RATE * sigma))[..., None]
        times = phi + sigma
        return past(times) + earlier * change(times + 1) + earlier**2 * change(times + 2) / 2

    return states


def test_a_nested_delay_has_its_series_to_order_8():
    radius, count = 0.15, 64
    states = solution(PHASES, radius * np.exp(2j * np.pi * np.arange(count) / count)[:, None])
    inner = states(-1 - 0.3 * states(0 * PHASES)[..., 0])[..., 1]
    exact = np.fft.fft(states(-1 - 0.3 * inner)[..., 0] ** 2 + inner, axis=0)[:9].real / count
    exact /= radius ** np.arange(9)[:, None]

    grid, basis = grid_of("nested"), monomials(1, 8)
    taps = manifold_of(coordinates_of(RATE)).taps(grid, PHASES, basis)
    series = grid.series(basis, PHASES, taps)[0][0]
    assert (np.abs(series - exact).max(axis=1) < 1e-7 * np.abs(exact).max(axis=1)).all()


@pytest.mark.parametrize("kind", KINDS)
def test_values_entries_and_lags_sum_to_those_at_one_amplitude(kind):
    slow = manifold_of(coordinates_of(-0.2 + 0.9j, -0.2 - 0.9j), WINDING_RATES)
    grid, basis = grid_of(kind, WINDING_RATES * PERIOD), monomials(2, 5)
    amplitudes = np.array([0.003, -0.002])
    taps = slow.taps(grid, PHASES, basis)
    series = taps, grid.lags(PHASES, taps, basis), *grid.series(basis, PHASES, taps, True)
    taps = slow.taps_at(grid, PHASES, amplitudes)
    direct = taps, grid.lags(PHASES, taps), *grid.derivatives(PHASES, taps)
    for terms, values in zip(series, direct, strict=True):
        # The far tail of an endless kernel sees an amplitude that is no longer small.
        near = np.nanmax(direct[1], axis=1) < 4 if terms is series[0] else slice(None)
        total = np.einsum("kap,a->kp", terms, basis.at(amplitudes))
        assert total[near] == pytest.approx(values[near], abs=1e-9)


@pytest.mark.parametrize("kind", ["nested", "neutral", "neutral state"])
def test_the_taps_at_one_amplitude_are_the_history_and_its_slope(kind):
    slow = manifold_of(coordinates_of(-0.2 + 0.9j, -0.2 - 0.9j), WINDING_RATES)
    grid, amplitudes = grid_of(kind), np.array([0.3, -0.2])
    taps = slow.taps_at(grid, PHASES, amplitudes)
    sigma = -grid.lags(PHASES, taps)
    step = 1e-4
    before, now, after = (
        slow.state(PHASES, amplitudes, sigma + k * step)[np.arange(len(taps)), :, grid.states]
        for k in (-1, 0, 1)
    )
    slopes = now, (after - before) / (2 * step), (after - 2 * now + before) / step**2
    assert taps == pytest.approx(np.choose(grid.orders[:, None], slopes), abs=2e-6)


def test_complex_coordinates_give_the_same_series_as_real_ones():
    rates = -0.2 + 0.9j, -0.2 - 0.9j
    diagonal, real = coordinates_of(*rates, real=False), coordinates_of(*rates)
    mode = periodic(lambda times: change(times) + 1j * past(times))
    terms = [periodic(past), mode, mode.map(np.conj)]
    grid, basis = grid_of("nested"), monomials(2, 4)
    taps = read_manifold(grid, terms, 2, diagonal, basis, PHASES)
    expansion = Expansion.of(real, 1, terms)
    expected = SlowManifold(real, expansion, expansion).taps(grid, PHASES, basis)
    assert basis.substitution(real.matrix).T @ taps == pytest.approx(expected, abs=1e-7)


def test_fixed_delays_read_the_ramp_of_a_winding_angle():
    x, y = dc.states("x y")
    grid = GridField(field_of(dc.System(dc.Model({x: y(dc.t - 2), y: 1}))))
    taps = manifold_of(coordinates_of(RATE), WINDING_RATES).taps(grid, PHASES)
    assert taps[2, 0] == pytest.approx(past(PHASES - 2)[:, 1] + 0.25 * (PHASES - 2))


@pytest.mark.parametrize("twist", [1, -1])
def test_the_eighth_derivative_of_a_smooth_function_keeps_seven_digits(twist):
    mesh = Mesh(np.linspace(0.3, 0.3 + 2 * np.pi, 9))
    numbers = np.arange(60) + (1 - twist) / 4

    def exact(times, order):
        return np.exp(1j * np.outer(times, numbers)) @ (0.4**numbers * (1j * numbers) ** order)

    function = Periodic.from_points(mesh.split(2), exact(mesh.split(2).points.ravel(), 0), twist)
    times = np.linspace(-7, 7, 301)
    error = derivatives_of(function, 8)[8](times)[:, 0] - exact(times, 8)
    assert np.abs(error).max() < 1e-7 * np.abs(exact(times, 8)).max()


def test_a_function_with_a_kink_is_differentiated_piece_by_piece():
    function = periodic(lambda times: np.abs(np.sin(2 * np.pi * times / PERIOD))[:, None] ** 3)
    angle = 2 * np.pi * PHASES / PERIOD
    exact = np.abs(np.sin(angle)) * (6 - 9 * np.sin(angle) ** 2) * (2 * np.pi / PERIOD) ** 2
    assert derivatives_of(function, 2)[2](PHASES)[:, 0] == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("neutral", [False, True])
def test_the_slow_manifold_of_a_cycle_holds_simulated_solutions_better_with_each_order(neutral):
    x, t = dc.states("x"), dc.t
    nested = -x(t - 1.6 - x(t - 1.6 - x(t)))
    logistic = 1.85 * x(t) * (1 - x(t - 1) - 0.1 * x(t - 1).diff(t))
    model = dc.Model({x: logistic if neutral else nested}, history={x: 0.8 if neutral else 0.1})
    cycle = dc.limit_cycle(model)
    solved, modes = solved_cycle(cycle), leading_modes(cycle, 2)[0][:2]
    series = ManifoldSeries(
        solved.orbit, solved.equation, modes, TermSolver(solved.equation, modes)
    )
    while series.degree < 8:
        series.add_degree()
    coordinates, times = Coordinates(modes[1:]), np.linspace(0, 10, 50)
    sizes = [np.ptp(term(times)) for term in series.terms]
    amplitudes = np.array([0.1 * sizes[0] / sizes[1]])
    errors = []
    for order in (2, 5, 8):
        manifold = Expansion.of(coordinates, order, series.terms[: order + 1])
        slow = SlowManifold(coordinates, manifold, manifold)

        def history(sigma, slow=slow):
            return slow.state(np.asarray(0.4), amplitudes, sigma)

        run = dc.simulate(model, 10, history=history, rtol=1e-12, atol=1e-13)
        errors.append(np.abs(run(times) - history(times)).max() / sizes[0])
    assert errors[2] < errors[1] / 30 < errors[0] / 900
    assert errors[2] < 1e-6
