"""The rightmost characteristic roots: closed forms, and that none is missed."""

import numpy as np
import pytest
from scipy.special import lambertw

from delaycc.engine.equilibria.characteristic import Characteristic
from delaycc.engine.equilibria.roots import rightmost
from delaycc.engine.periodic.layout import Layout


def equation(*terms):
    """From terms (matrix, lag), or (matrix, lag, 1) for a derivative."""
    table = [
        (i, j, lag, sum(order), value)
        for matrix, lag, *order in terms
        for (i, j), value in np.ndenumerate(np.atleast_2d(matrix))
    ]
    rows, columns, lags, orders, entries = map(np.array, zip(*table, strict=True))
    layout = Layout(rows, columns, 1.0 * lags, np.ones(rows.max() + 1), orders)
    return Characteristic(layout, 1.0 * entries)


def lambert(a, gains, tau, branches=200):
    """The roots of λ = a + b exp(−λτ), for each gain b."""
    numbers = np.arange(-branches, branches + 1)
    return np.concatenate([a + lambertw(b * tau * np.exp(-a * tau), numbers) / tau for b in gains])


def assert_all_found(found, exact, count):
    values, exact = found.values, exact[exact.real > found.cutoff]
    assert values.size == exact.size >= count
    assert (np.diff(values.real) <= 0).all()
    for root in exact:
        assert (abs(values - root) < 1e-11 * abs(root)).sum() == (abs(exact - root) < 1e-11).sum()


@pytest.mark.parametrize(("gain", "tau"), [(-4, 2), (-4, 1e-3), (-4, 300), (1e-14, 1), (0.5, 7)])
def test_one_delay(gain, tau):
    assert_all_found(rightmost(equation((-1, 0), (gain, tau)), 6), lambert(-1, [gain], tau), 6)


def test_every_unstable_root_of_a_long_delay():
    exact = lambert(-1, [-4], 100)
    found = rightmost(equation((-1, 0), (-4, 100)), 1, unstable=True)
    assert found.unstable == (exact.real > 0).sum() == 124
    assert_all_found(found, exact, 125)


@pytest.mark.parametrize("seed", range(16))
def test_no_root_of_a_random_network_is_missed(seed):
    """The matrices of y' = a y + B y(t − τ) commute, so each eigenvalue of B has its own roots."""
    random = np.random.default_rng(seed)
    n, count = random.integers(1, 7), random.integers(1, 15)
    a, tau = random.uniform(-3, 1), 10 ** random.uniform(-1.5, 1.3)
    matrix = random.normal(size=(n, n)) * 10 ** random.uniform(-1, 1)
    units = 10 ** random.uniform(-4, 4, n)
    found = rightmost(equation((a * np.eye(n), 0), (matrix * units / units[:, None], tau)), count)
    assert_all_found(found, lambert(a, np.linalg.eigvals(matrix), tau), count)


@pytest.mark.parametrize("seed", range(16))
def test_no_root_with_several_delays_is_missed(seed):
    """Newton's method on the determinant from a dense grid finds nothing more, neutral or not."""
    random = np.random.default_rng(seed)
    present, first, second, neutral = random.normal(size=(4, 2, 2))
    present *= 10 ** random.uniform(0, 1)
    neutral *= 0.15 * (seed % 2)
    lags = random.uniform(0.2, 3, 3)
    terms = (present, 0), (first, lags[0]), (second, lags[1]), (neutral, lags[2], 1)
    found = rightmost(equation(*terms), 8)

    def determinant(z):
        z = z[:, None, None]
        delayed = first * np.exp(-z * lags[0]) + second * np.exp(-z * lags[1])
        m = z * (np.eye(2) - neutral * np.exp(-z * lags[2])) - present - delayed
        return m[:, 0, 0] * m[:, 1, 1] - m[:, 0, 1] * m[:, 1, 0]

    z = np.add.outer(
        found.cutoff + np.array([0, 0.3, 1, 3, 20]), 1j * np.arange(0, 40, 0.3)
    ).ravel()
    with np.errstate(all="ignore"):
        for _ in range(30):
            step = 1e-7 / (determinant(z + 1e-7) / determinant(z) - 1)
            z = z - np.nan_to_num(step)
    roots = z[(abs(step) < 1e-10) & (z.real > found.cutoff)]
    assert roots.size
    assert abs(roots[:, None] - found.values).min(axis=1).max() < 1e-8
    assert abs(determinant(found.values) / determinant(found.values + 1e-3)).max() < 1e-8


def test_a_large_ring_has_double_roots():
    shift = np.roll(np.eye(60), 1, axis=0)
    found = rightmost(equation((-np.eye(60), 0), (-shift - shift.T, 2)), 6)
    assert [root.copies for root in found.roots[:3]] == [1, 2, 2]
    assert_all_found(found, lambert(-1, np.linalg.eigvalsh(-shift - shift.T), 2, 3), 6)


def test_defective_roots_are_repeated_and_accurate():
    assert rightmost(equation((-1 / np.e, 1)), 2).values == pytest.approx([-1, -1], abs=1e-10)
    triple = rightmost(equation((1.5, 0), (-2, 1), (0.5, 2)), 3)
    assert triple.values.tolist() == [0, 0, 0]
    assert not triple.stable


@pytest.mark.parametrize("gain", [-2, -0.5])
def test_a_stiff_equation(gain):
    """λ / 1e4 + 1 = gain · exp(−λ) is a contraction for each branch of the logarithm."""
    exact = 1j * np.pi * np.array([1, -1, 3, -3])
    branches = exact.copy()
    for _ in range(9):
        exact = branches + np.log(-gain / (1 + exact / 1e4))
    found = rightmost(equation((-1e4, 0), (1e4 * gain, 1)), 4)
    assert found.values[:4] == pytest.approx(exact, abs=1e-11)


def test_a_neutral_chain_decides_stability_where_no_root_is_right_of_it():
    unstable = rightmost(equation((-1, 0), (1.5, 1, 1)), 6)
    assert (unstable.chain, unstable.stable) == (pytest.approx(np.log(1.5)), False)
    # The sizes of these elements have the spectral radius 1.2, but the matrix has 0.85.
    turning = rightmost(equation((-np.eye(2), 0), ([[0.6, 0.6], [-0.6, 0.6]], 1, 1)), 6)
    assert (turning.chain, turning.stable) == (pytest.approx(np.log(0.72) / 2), True)


def test_a_delay_that_is_on_no_loop_adds_no_roots():
    found = rightmost(equation(([[-1, 0], [0, -1e6]], 0), ([[0, 0], [5, 0]], 3)), 6)
    assert found.values == pytest.approx([-1, -1e6])
