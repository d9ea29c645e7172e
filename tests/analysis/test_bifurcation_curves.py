"""Switching branches, and curves in two parameters.

The values for Mackey-Glass and Duffing come from separate code (mpmath for equilibria, Fourier
collocation for cycles), and were checked against DDE-BIFTOOL. The others are closed forms.
"""

import pickle

import numpy as np
import pytest
import sympy as sp
from matplotlib.figure import Figure
from scipy.special import mathieu_a, mathieu_b

import delaycc as dc
from delaycc import t

x, y, v = dc.states("x y v")
a, b, tau = sp.symbols("a b tau")
SQUARE = x(t) ** 2 + y(t) ** 2
CIRCLE = {x: (1 - SQUARE) * x(t) - y(t), y: (1 - SQUARE) * y(t) + x(t)}


def close(value):
    return pytest.approx(value, rel=0, abs=1e-8)


def first(branch, kind):
    return next(point for point in branch.special if point.kind == kind)


def duffing(gain, delay):
    force = -0.05 * v(t) - 0.5 * x(t) - x(t) ** 3 - b * (x(t) - x(t - tau))
    return dc.Model({x: v(t), v: force}, parameters={b: gain, tau: delay}, history={x: 0, v: 0})


def beside_circle(rate, start, **parameters):
    """A third state that the unit circle drives."""
    return dc.Model(CIRCLE | {v: rate}, parameters=parameters, history={x: 1, y: 0, v: start})


@pytest.fixture(scope="module")
def hopf():
    return dc.continue_equilibrium("mackey_glass", "tau", (0.4, 0.5)).special[0]


@pytest.fixture(scope="module")
def cycles(hopf):
    return dc.continue_cycle(hopf, "tau", (0.3, 1.35), modes=0)


def test_a_special_point_is_still_a_tuple_of_four(cycles):
    point = cycles.special[0]
    kind, value, period, row = point
    assert point == dc.SpecialPoint(kind, value, period, row) == ("Hopf", value, period, 0)
    assert list(point._asdict()) == ["kind", "value", "period", "row"]
    copy = pickle.loads(pickle.dumps(point))
    assert copy == point
    assert copy.frequency == close(3.872983346207417)
    assert copy.lyapunov == close(-13.342516550137969)
    assert copy.supercritical
    with pytest.raises(dc.ArgumentError, match="does not know its branch"):
        dc.continue_cycle(point._replace(value=0.5), "tau", (0, 1))


def test_the_doubled_orbit_from_a_saved_branch(cycles, tmp_path):
    dc.save(cycles, tmp_path / "branch.npz")
    doubling = first(dc.load(tmp_path / "branch.npz"), "period doubling")
    branch = dc.continue_cycle(doubling, "tau", (1, 1.45), modes=0)
    assert branch.ends == ("period doubling", "high")
    assert list(branch.values[[0, -1]]) == [doubling.value, 1.45]
    assert branch.period[[0, -1]] == close([2 * 3.919649608066684, 8.66282516690122])
    assert branch.minimum[-1] == close([0.5097091032169121])
    assert branch.maximum[-1] == close([1.2758112061826856])
    multipliers = [1, 0.24178573559417363, -0.0757253108803155, -0.001362443599447058]
    assert branch.multipliers[-1] == close(multipliers)


def test_the_hopf_curve_of_mackey_glass(hopf):
    curve = dc.continue_bifurcation(hopf, "beta", (1.5, 3))
    assert curve["tau"][[0, -1]] == close([0.9551852749520957, 0.313424068760156])
    assert curve.frequency[[0, -1]] == close([2.1081851067789197, 5.57773351022717])
    assert curve.lyapunov[[0, -1]] == close([-24.015233085159785, -9.735304160816172])
    assert curve.at(2.5) == close([0.3617394710074713])
    assert curve.at(4) == []


def test_the_hopf_curves_of_duffing():
    points = dc.continue_equilibrium(duffing(0.6, 3), "tau", (2, 7.5)).special
    curve = dc.continue_bifurcation(points[1], "b", (0.3, 0.6))
    delays = [curve.at(gain)[0] for gain in (0.5, 0.4, 0.3)]
    assert delays == close([7.805199376467452, 8.40447445402946, 9.172542919700195])
    curve = dc.continue_bifurcation(points[0], "b", (0.01, 0.6))
    point = first(curve, "generalized Hopf")
    assert point.parameters == close({"b": 0.03785237862023106, "tau": 6.08064673416764})
    assert point.frequency == close(0.7389690035206677)
    assert "generalized Hopf" in curve._repr_html_()
    drawn = dc.plot.diagram(curve, ax=Figure().subplots())
    marked = next(line for line in drawn.lines if line.get_label() == point.kind)
    assert marked.get_xydata()[0] == close([6.08064673416764, 0.03785237862023106])


@pytest.mark.slow
def test_the_period_doubling_curve_of_mackey_glass(cycles):
    curve = dc.continue_bifurcation(first(cycles, "period doubling"), "beta", (1.8, 3))
    delays = [curve.at(beta)[0] for beta in (1.8, 2, 3)]
    assert delays == close([1.4295412009088466, 1.3249215257565308, 1.4571854351974636])
    assert curve.period[[0, -1]] == close([4.202576269790815, 3.945139406677348])
    assert curve.cycles[0].minimum == close([0.6498317390712062])
    assert curve.cycles[-1].maximum == close([1.5240546046165384])
    assert curve.stable.all()


@pytest.mark.slow
def test_the_torus_curve_of_duffing():
    birth = dc.continue_equilibrium(duffing(0.38, 8.7), "tau", (8.7, 8.8)).special[0]
    branch = dc.continue_cycle(birth, "tau", (7.9, 9), modes=0)
    curve = dc.continue_bifurcation(first(branch, "torus"), "b", (0.37, 0.38))
    delays = [curve.at(gain)[0] for gain in (0.38, 0.375, 0.37)]
    assert delays == close([7.951370672944473, 8.07674677069634, 8.212333158608416])
    assert curve.period[[0, -1]] == close([8.347702788634704, 8.083180966326777])
    assert curve.angle[[0, -1]] == close([2.8263660120121235, 2.825849914812617])


@pytest.mark.slow
def test_the_fold_curve_of_duffing():
    model = duffing(0.6, 0.94)
    times = np.linspace(0, 0.54, 100)
    phases = 2 * np.pi * times / 0.54
    cycle = dc.limit_cycle(model, guess=(times, np.c_[13 * np.cos(phases), -145 * np.sin(phases)]))
    branch = dc.continue_cycle(cycle, "tau", (0.9, 0.945), modes=0)
    curve = dc.continue_bifurcation(first(branch, "fold"), "b", (0.5, 0.6))
    delays = [curve.at(gain)[0] for gain in (0.6, 0.55, 0.5)]
    assert delays == close([0.9343296633770178, 1.0192087036850623, 1.1210459317260955])
    assert curve.period[[0, -1]] == close([0.646269511136126, 0.5386265785414607])


def test_a_subcritical_branch_and_its_folds_which_end_at_a_generalized_hopf_point():
    rate = a + b * SQUARE - SQUARE**2
    equations = {x: rate * x(t) - y(t), y: rate * y(t) + x(t)}
    model = dc.Model(equations, parameters={a: -0.1, b: 0.5}, history={x: 0, y: 0})
    birth = dc.continue_equilibrium(model, "a", (-0.1, 0.1)).special[0]
    with pytest.raises(dc.ArgumentError, match="lies below"):
        dc.continue_cycle(birth, "a", (0, 1))
    branch = dc.continue_cycle(birth, "a", (-0.1, 0.01), modes=0)
    assert not branch.stable[1]
    with pytest.warns(dc.DelayccWarning, match="vanished"):
        curve = dc.continue_bifurcation(first(branch, "fold"), "b", (-1, 0.5))
    assert curve["a"] == close(-(curve["b"] ** 2) / 4)
    assert 0 < curve["b"][0] < 1e-3


def test_a_transcritical_branch_point_is_located_and_crossed():
    # With w = v − a x, this is w' = a w − w².
    away = v(t) - a * x(t)
    model = beside_circle(a * away - away**2 + a * CIRCLE[x], 0, a=-0.07)
    (point,) = dc.continue_cycle(model, "a", (-0.1, 0.1), modes=0).special
    assert abs(point.value) < 1e-10
    branch = dc.continue_cycle(point, "a", (-0.1, 0.1), modes=0)
    assert branch.ends == ("low", "high")
    assert branch.maximum[[0, -1], 2] == close([0, 0.2])
    assert branch.special[0].value == point.value
    with pytest.raises(dc.ArgumentError, match="cannot be followed in two"):
        dc.continue_bifurcation(point, "a", (0, 1))


def test_a_pitchfork_gives_one_of_its_halves():
    model = beside_circle(a * v(t) - v(t) ** 3, 0, a=-0.1)
    (point,) = dc.continue_cycle(model, "a", (-0.1, 0.1), modes=0).special
    branch = dc.continue_cycle(point, "a", (-0.1, 0.09), modes=0)
    assert branch.ends == ("branch point", "high")
    assert abs(branch.maximum[-1, 2]) == close(0.3)


def test_a_torus_curve_passes_and_ends_at_the_resonances_of_mathieus_equation():
    u = sp.Function("u")
    spring = {v: u(t), u: -(b + 0.1 * x(t)) * v(t) + (a - b) * u(t) - v(t) ** 3}
    history = {x: 1, y: 0, v: 0, u: 0}
    model = dc.Model(CIRCLE | spring, parameters={a: 0.08, b: 0.09}, history=history)
    point = first(dc.continue_cycle(model, "a", (0.08, 0.1), modes=0), "torus")
    curve = dc.continue_bifurcation(point, "b", (-0.1, 0.5))
    assert [one.kind for one in curve.special] == [f"1:{n} resonance" for n in (1, 4, 3, 2)]
    assert curve["a"] == close(curve["b"])
    assert curve["b"][[0, -1]] == close([mathieu_a(0, 0.2) / 4, mathieu_b(1, 0.2) / 4])


def test_bad_requests(hopf, cycles):
    with pytest.raises(dc.ArgumentError, match="another parameter"):
        dc.continue_bifurcation(hopf, "tau", (0, 1))
    with pytest.raises(dc.ArgumentError, match="outside the bounds"):
        dc.continue_bifurcation(hopf, "beta", (3, 4))
    with pytest.raises(dc.ArgumentError, match="Expected one point"):
        dc.continue_bifurcation(cycles, "beta", (1, 4))
