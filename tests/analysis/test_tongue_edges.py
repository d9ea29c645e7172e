"""Edges of tongues as curves, and the branches and curves that start from a locked state."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t
from delaycc.analysis.entrainment.branch_search import BranchesOver

x, y = dc.states("x y")


def circle(pull):
    """A circle whose angle has φ' = 1 + strength · pull(sin(θ − φ), cos(θ − φ))."""
    growth = 1 - x(t) ** 2 - y(t) ** 2
    model = dc.Model({x: growth * x(t) - y(t), y: growth * y(t) + x(t)}, history=[1, 0])
    sine, cosine = sp.sin(dc.theta), sp.cos(dc.theta)
    force = pull(sine * x(t) - cosine * y(t), cosine * x(t) + sine * y(t))
    return dc.entrain(dc.reduce(model, 0), {x: -force * y(t), y: force * x(t)})


@pytest.fixture(scope="module")
def adler():
    return circle(lambda sine, _: sine)


@pytest.fixture(scope="module")
def doubling():
    """The forced Brusselator, at the ratio where its locked state doubles its period."""
    sides = {x: 0.4 - 2.2 * x(t) + x(t) ** 2 * y(t), y: 1.2 * x(t) - x(t) ** 2 * y(t)}
    entrainment = dc.entrain(dc.Model(sides, history=[0.5, 2]), {x: sp.cos(dc.theta)})
    (state,) = entrainment.branches(0.08, (1.0, 1.2), "dde").special
    return state


@pytest.fixture
def whole_branches(monkeypatch):
    """The strengths at which whole branches are followed."""
    strengths, answer = [], BranchesOver.answer

    def spy(question, *arguments):
        strengths.append(question.strength)
        return answer(question, *arguments)

    monkeypatch.setattr(BranchesOver, "answer", spy)
    return strengths


@pytest.mark.slow
def test_the_edges_of_a_plain_tongue_come_from_one_branch(adler, whole_branches):
    strengths = np.linspace(0, 0.2, 5)
    tongue = adler.tongue(strengths, (0.88, 1.3), "dde")
    edges = np.column_stack([np.maximum(1 - strengths, 0.88), 1 + strengths])
    np.testing.assert_allclose(np.reshape(tongue.locked, (5, 2)), edges, rtol=0, atol=1e-9)
    assert [len(folds) for folds in tongue.folds] == [0, 2, 2, 1, 1]
    assert whole_branches == [0.2]


def test_a_tongue_with_more_folds_has_a_branch_at_each_strength(whole_branches):
    entrainment = circle(lambda sine, cosine: sine + 2 * sine * cosine)
    tongue = entrainment.tongue([0.05, 0.1], (0.7, 1.3), "dde")
    assert all(tongue.bistable)
    assert whole_branches == [0.1, 0.05]


def test_a_tongue_is_the_same_on_an_executor(adler):
    with ThreadPoolExecutor(2) as pool:
        there = adler.tongue([0, 0.1, 0.2], (0.7, 1.3), check=False, executor=pool)
    assert there.locked == adler.tongue([0, 0.1, 0.2], (0.7, 1.3), check=False).locked


@pytest.mark.parametrize("level", ["averaged", "dde"])
def test_a_fold_is_followed_along_the_edge(adler, level):
    fold = adler.branches(0.2, (0.7, 1.3), level, check=False).special[-1]
    curve = dc.continue_bifurcation(fold, "strength", (0.17, 0.22))
    np.testing.assert_allclose(curve["ratio"], 1 + curve["strength"], rtol=0, atol=1e-8)
    assert pickle.loads(pickle.dumps(curve)).at(0.18) == pytest.approx([1.18], abs=1e-8)


def test_the_doubled_branch_is_what_a_simulation_reaches(doubling):
    branch = dc.continue_cycle(doubling, "ratio", (1.0, 1.2))
    last, entrainment = branch.states[-1], doubling.entrainment
    assert branch.ends == ("period doubling", "high")
    assert last.stable
    assert last.period == pytest.approx(2 * entrainment.reduction.period / 1.2)
    cycle, times = entrainment.reduction.cycle, last.period * np.array([40, 40.5])
    run = dc.simulate(cycle.system, times, cycle, entrainment.forcing(0.08, 1.2))
    assert np.ptp(run.x[:, 0]) > 0.05
    np.testing.assert_allclose(np.sort(run.x[:, 0]), np.sort(last(times)[:, 0]), atol=1e-6)


def test_a_pitchfork_of_locked_states_has_its_closed_form():
    """The force widens the circle to the radius r, and then z² = 2 (r² − 1) − 0.2."""
    z = dc.states("z")
    excess = x(t) ** 2 + y(t) ** 2 - 1
    sides = {
        x: -excess * x(t) - y(t),
        y: -excess * y(t) + x(t),
        z: z(t) * (2 * excess - 0.2 - z(t) ** 2),
    }
    force = {x: sp.cos(dc.theta), y: sp.sin(dc.theta)}
    entrainment = dc.entrain(dc.reduce(dc.Model(sides, history=[1, 0, 0]), 0), force)
    (state,) = entrainment.branches(0.2, (1.14, 1.18), "dde").special
    branch = dc.continue_cycle(state, "ratio", (1.14, 1.18))
    radius, _, height = branch.maximum.T
    assert branch.ends == ("low", "low")
    assert height[0] == pytest.approx(-height[-1])
    np.testing.assert_allclose(height**2, 2 * (radius**2 - 1) - 0.2, atol=1e-7)


def test_only_special_states_start_anything(adler, doubling):
    plain = adler.locked_states(0.1, 1.0, check=False)[0]
    with pytest.raises(dc.ArgumentError, match="born only at"):
        dc.continue_cycle(plain, "ratio", (0.9, 1.1))
    with pytest.raises(dc.ArgumentError, match="Only a fold"):
        dc.continue_bifurcation(plain, "strength", (0, 1))
    with pytest.raises(dc.ArgumentError, match='followed in "ratio"'):
        dc.continue_cycle(doubling, "strength", (1, 2))
