"""The dense Newton routine and the characteristic matrix, against closed forms."""

import numpy as np
import pytest
import sympy as sp
from scipy.special import lambertw

import delaycc as dc
from delaycc.engine.newton import Correction, newton
from delaycc.engine.search.equilibria import solve_equilibrium
from delaycc.stages.system import field_of


def arctangent(damped):
    """Undamped steps for arctan(u) = 0 grow without bound from |u| > 1.392."""
    visited = []

    def correction_at(u):
        visited.append(u[0])
        inverse = 1 + u[0] ** 2
        step = -inverse * np.arctan(u)

        def remaining(v):
            return abs(inverse * np.arctan(v[0]))

        size = abs(step[0])
        return Correction(step, size, size < 1e-10, inverse, remaining if damped else None)

    return correction_at, visited


def test_damping_reaches_a_root_that_whole_steps_miss():
    start, units = np.array([3.0]), np.ones(1)
    assert newton(arctangent(damped=False)[0], start, units, 6) is None
    root, inverse = newton(arctangent(damped=True)[0], start, units, 6)
    assert root == pytest.approx([0], abs=1e-15)
    assert inverse == pytest.approx(1)


def test_growing_steps_end_the_iteration_early():
    correction_at, visited = arctangent(damped=False)
    assert newton(correction_at, np.array([3.0]), np.ones(1), 6, most_growth=2) is None
    assert visited == pytest.approx([3, 3 - 10 * np.arctan(3)])


def test_hutchinsons_characteristic_equation():
    x = sp.Function("x")
    model = dc.Model({x: 2 * x(dc.t) * (1 - x(dc.t - 1))})
    scale = np.array([0.7])
    state, linear = solve_equilibrium(field_of(dc.compile(model)), np.array([1.4]), scale)
    root = complex(lambertw(-2))
    assert state == pytest.approx([1], abs=1e-14)
    assert linear.jacobian(root)[0, 0] == pytest.approx(root, rel=1e-10)
    assert linear.leading_root(scale) == pytest.approx(root, rel=1e-6)
