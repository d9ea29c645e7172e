"""Continuation, against branches that are known in closed form."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import delaycc as dc
from delaycc.engine.branches.continuation import CLOSED, STALLED, between, cut, passes, trace
from delaycc.engine.branches.orbits import Orbits
from delaycc.engine.branches.zeros import Zeros
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Family
from delaycc.engine.periodic.piecewise import Periodic


def zeros(equations, unknowns, **options):
    matrix = sp.Matrix(equations)
    both = sp.lambdify([unknowns], [list(matrix), matrix.jacobian(unknowns)])
    return Zeros(
        lambda u: tuple(np.array(part, dtype=float) for part in both(u)),
        np.ones(len(unknowns)),
        **options,
    )


x, y, p = sp.symbols("x y p")


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.floats(-5, 0))
def test_both_folds_are_found_however_close_to_the_cusp(power):
    a = 10.0**power
    problem = zeros([p + a * x - x**3], [x, p])
    branch = trace(problem, problem.start([-1.3, -2.0]), between(-3, 3))
    fold = 2 * (a / 3) ** 1.5
    assert [f.parameter for f in branch.special("fold")] == pytest.approx([fold, -fold], rel=1e-7)
    assert branch.ends == ("low", "high")
    assert [branch.points[k].parameter for k in (0, -1)] == pytest.approx([-3, 3])
    states = cut(problem, branch, 0.0)
    assert [s.solution.values[0] for s in states] == pytest.approx([-(a**0.5), 0, a**0.5], abs=1e-8)
    assert [s.stability.stable for s in states] == [True, False, True]


def test_a_loop_closes():
    problem = zeros([x**2 + p**2 - 1], [x, p])
    branch = trace(problem, problem.start([1.0, 0.0]), between(-3, 3))
    assert branch.ends == (CLOSED, CLOSED)
    assert [f.parameter for f in branch.special("fold")] == pytest.approx([1, -1])
    assert len(cut(problem, branch, 0.0)) == 2
    assert passes(problem, branch, problem.start([-0.8, 0.6]))


def test_an_angle_closes_after_one_turn():
    problem = zeros([p - sp.sin(x)], [x, p], periods=np.array([2 * np.pi, 0]))
    branch = trace(problem, problem.start([0.1, 0.1]), between(-3, 3))
    assert branch.ends == (CLOSED, CLOSED)
    assert len(branch.special("fold")) == 2


def test_another_branch_is_not_passed():
    problem = zeros([(x - p) * (x - p - 1e-3)], [x, p])
    branch = trace(problem, problem.start([0.0, 0.0]), between(-1, 1))
    assert not passes(problem, branch, problem.start([0.5011, 0.5]))


def test_hopf_and_branch_points():
    brusselator = zeros([1 - (p + 1) * x + x**2 * y, p * x - x**2 * y], [x, y, p])
    branch = trace(brusselator, brusselator.start([1, 1, 1]), between(0.5, 6))
    assert [(q.kind, q.parameter) for q in branch.points if q.kind] == [("Hopf", pytest.approx(2))]
    pitchfork = zeros([(p - 0.3) * x - x**3], [x, p])
    branch = trace(pitchfork, pitchfork.start([0, 0]), between(-1, 1))
    assert [q.parameter for q in branch.special("branch point")] == pytest.approx([0.3])


def test_a_branch_that_stops_says_so():
    problem = zeros([x - sp.sqrt(p) ** 3], [x, p])
    assert trace(problem, problem.start([1, 1]), between(-1, 2)).ends == (STALLED, "high")


def test_a_fold_of_cycles_and_their_multipliers():
    """r' = r (p + 2 r² − r⁴) at unit frequency has a fold at p = −1."""
    u, v = sp.Function("u"), sp.Function("v")
    square = u(dc.t) ** 2 + v(dc.t) ** 2
    gain = p + 2 * square - square**2
    equations = {u: gain * u(dc.t) - v(dc.t), v: gain * v(dc.t) + u(dc.t)}
    system = dc.compile(dc.Model(equations, parameters={p: 0}))
    family = Family(
        lambda c: (system.with_parameters(p=c[1])._field, c[0]), np.array([6.0, 1.0]), free=True
    )
    mesh = Mesh(np.linspace(0, 2 * np.pi, 3))
    circle = 1.3 * np.stack([np.cos(mesh.points), np.sin(mesh.points)], axis=-1)
    problem = Orbits(family, np.ones(2))
    start = problem.start(Periodic.from_points(mesh, circle), [6.2, -0.5])
    branch = trace(problem, start, between(-2, -0.4))
    assert [(q.kind, q.parameter) for q in branch.points if q.kind] == [
        ("fold", pytest.approx(-1, abs=1e-9))
    ]
    found = [q.stability.values[0] for q in cut(problem, branch, -0.99)]
    expected = [np.exp(8 * np.pi * s * (1 - s)) for s in (0.9, 1.1)]
    assert sorted(np.real(found)) == pytest.approx(sorted(expected), rel=1e-6)
