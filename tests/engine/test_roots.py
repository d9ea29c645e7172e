import numpy as np
import pytest

from delaycc.engine.roots import newton


def sine(x):
    return np.sin(x), np.cos(x)


def test_newton_finds_rising_roots_and_leaves_falling_points_alone():
    points, step = newton(sine, np.array([0.4, 6.0, 3.0]), 5)
    assert points == pytest.approx([0, 2 * np.pi, 3], abs=1e-14)
    assert step == pytest.approx([0, 0, np.inf], abs=1e-14)


def test_newton_keeps_to_its_bounds_and_its_longest_step():
    start = np.array([1.0])
    assert newton(sine, start, 5, within=(0.5, 2.0))[0] == pytest.approx([0.5])
    points, step = newton(sine, start, 1, longest=0.1)
    assert points == pytest.approx([0.9])
    assert step == pytest.approx([-np.tan(1)])
