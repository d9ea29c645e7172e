"""The implicit method's parts: its coefficients, its sparse factors and its Jacobian's plan."""

import numpy as np
import pytest
import sympy as sp
from numpy.polynomial import polynomial

import delaycc as dc
from delaycc import t
from delaycc.engine.integrate import radau_tableau as radau
from delaycc.engine.integrate.jacobian_plan import DIRECT, plan_jacobian
from delaycc.engine.integrate.sparse_lu import plan_factors
from delaycc.stages.system import field_of


def test_the_weights_integrate_to_degree_twelve_and_no_further():
    weights = np.linalg.inv(radau.DIFFERENTIATION)[-1]
    misses = [weights @ radau.STAGES**k - 1 / (k + 1) for k in range(14)]
    assert np.abs(misses[:13]).max() < 1e-14
    assert abs(misses[13]) > 1e-9


def test_the_modes_solve_the_stages_of_a_linear_equation():
    rate = -3.7
    defects = np.random.default_rng(0).standard_normal(radau.POINTS)
    modes = radau.TO_MODES @ defects / (radau.SHIFTS - rate)
    stages = np.linalg.solve(radau.DIFFERENTIATION - rate * np.eye(radau.POINTS), defects)
    piece = np.append(0, (radau.COEFFICIENTS @ modes).real)
    assert polynomial.polyval(radau.STAGES, piece) == pytest.approx(stages, abs=1e-10)


def grid_pattern(side):
    places = np.arange(side**2).reshape(side, side)
    rows = np.concatenate([places[1:].ravel(), places[:, 1:].ravel()])
    return rows, np.concatenate([places[:-1].ravel(), places[:, :-1].ravel()])


def test_the_planned_pattern_holds_all_the_fill():
    n = 49
    rows, columns = grid_pattern(7)
    factors, places = plan_factors(n, rows, columns)
    assert (factors.columns[places] == columns).all()
    planned = np.zeros((n, n), dtype=bool)
    for i in range(n):
        planned[i, factors.columns[factors.starts[i] : factors.ends[i]]] = True
    filled = np.eye(n, dtype=bool)
    filled[rows, columns] = filled[columns, rows] = True
    for turn, k in enumerate(factors.order):
        later = factors.order[turn + 1 :]
        filled[np.ix_(later, later)] |= np.outer(filled[later, k], filled[k, later])
    assert (planned == filled).all()


def test_the_ordering_keeps_the_fill_small():
    # A hub that came first would fill the whole matrix, and a grid in rows fills its band.
    star, _ = plan_factors(1000, np.zeros(999, dtype=int), np.arange(1, 1000))
    assert len(star.entries) == 1000 + 2 * 999
    grid, _ = plan_factors(32**2, *grid_pattern(32))
    assert len(grid.entries) < 0.4 * 65 * 32**2


def test_too_much_fill_is_refused(monkeypatch):
    monkeypatch.setattr(dc.limits, "MATRIX_ENTRIES", 5000)
    with pytest.raises(dc.LimitError, match='method="explicit"'):
        plan_factors(400, *grid_pattern(20))


def test_a_nested_read_is_linked_to_every_state_that_moves_it():
    x, y, z = dc.states("x y z")
    s = sp.Symbol("s")
    model = dc.Model({x: y(t - 1 - z(t - x(t))), y: sp.Integral(z(t - s), (s, 0, 1)), z: 0})
    jacobian, _ = plan_jacobian(field_of(dc.compile(model)))
    links = jacobian.links[jacobian.links[:, 2] != DIRECT]
    groups = [links[links[:, 0] == place] for place in np.unique(links[:, 0])]
    assert sorted(group[:, 1].tolist() for group in groups) == [[0, 1, 2], [0, 2], [2]]
    assert all(len(set(group[:, 2])) == len(group) for group in groups)
