"""Branches of cycles against closed forms, characteristic equations and simulation."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.special import lambertw

import delaycc as dc
from delaycc import Model, t

x, y, u, v = sp.symbols("x y u v", cls=sp.Function)
mu, tau, K, r, c = sp.symbols("mu tau K r c")
rho = x(t) ** 2 + y(t) ** 2
lagged = x(t - sp.pi / 2)
SINE = -lagged + x(t) * (1 - x(t) ** 2 - lagged**2) / 20  # its cycle is x = sin t


def rotating(growth, turning=1, gain=0, history=1, **values):
    """z' = (growth + i turning) z + gain z(t − tau), for z = x + iy."""
    equations = {
        x: growth * x(t) - turning * y(t) + gain * x(t - tau),
        y: growth * y(t) + turning * x(t) + gain * y(t - tau),
    }
    return Model(equations, {"tau": 1} | values, [history, 0])


@pytest.fixture(scope="module")
def hutchinson():
    return dc.continue_cycle("hutchinson", "r", (1, 2.2))


@pytest.fixture(scope="module")
def bautin():
    return dc.continue_cycle(rotating(mu + rho - rho**2, gain=0.2, mu=0), mu, (-1, 0.05))


def test_hutchinsons_branch_ends_at_its_hopf_point(hutchinson):
    assert hutchinson.ends == ("Hopf", "high")
    ((kind, value, period, row),) = hutchinson.special
    assert (kind, row) == ("Hopf", 0)
    assert value == pytest.approx(math.pi / 2, abs=1e-12)
    assert period == pytest.approx(4, abs=1e-12)
    assert hutchinson.minimum[0] == hutchinson.maximum[0] == pytest.approx(1)
    assert hutchinson.values[-1] == 2.2
    assert (np.diff(hutchinson.values) > 0).all()
    assert hutchinson.stable[1:].all()


def test_each_point_is_the_reduction_at_its_value(hutchinson):
    for row in (len(hutchinson) // 2, -1):
        alone = dc.reduce(hutchinson.system.with_parameters(r=hutchinson.values[row]))
        assert hutchinson.period[row] == pytest.approx(alone.period, rel=1e-10)
        assert hutchinson.maximum[row] == pytest.approx(alone.cycle.maximum, rel=1e-9)
        assert hutchinson.exponents[row, 1] == pytest.approx(alone.spectrum.exponents[1], rel=1e-7)
        assert hutchinson.cycles[row](0.3) == pytest.approx(alone.cycle(0.3), rel=1e-8)
        for name, value in alone.coefficients.items():
            assert hutchinson.coefficients[name][row] == pytest.approx(value, rel=1e-6)


def test_a_fold_and_a_subcritical_hopf_point(bautin):
    omega = brentq(lambda w: w - 1 + 0.2 * math.sin(w), 0, 2, xtol=1e-15)
    hopf = -0.2 * math.cos(omega)
    assert [point.kind for point in bautin.special] == ["Hopf", "fold"]
    assert bautin.hopf_points == pytest.approx([hopf], abs=1e-11)
    assert bautin.folds == pytest.approx([hopf - 1 / 4], abs=1e-10)
    assert bautin.period == pytest.approx(2 * math.pi / omega, rel=1e-9)
    square = bautin.maximum[:, 0] ** 2
    assert bautin.values == pytest.approx(hopf - square + square**2, abs=1e-9)
    assert (bautin.stable == (square > 0.5 + 1e-6)).all()
    assert np.isnan(bautin.coefficients["b2"][~bautin.stable]).all()


def test_a_torus_point():
    # u does not act on x, so its exponents are the roots of λ = −K exp(−λ).
    model = Model({x: SINE, u: -K * u(t - 1) + x(t) / 5}, {K: 1.2}, [0.9, 0])
    branch = dc.continue_cycle(model, "K", (1, 1.8), modes=0)
    assert [point.kind for point in branch.special] == ["torus"]
    assert branch.torus_points == pytest.approx([math.pi / 2], abs=1e-9)
    assert branch.exponents[-1, 1].real == pytest.approx(lambertw(-1.8).real, rel=1e-8)
    assert (branch.stable == (branch.values < math.pi / 2 - 1e-6)).all()


def test_a_period_doubling_from_both_of_its_branches():
    # w = u + iv obeys w' = (mu + i/2 − |w|²) w + exp(it) conj(w) / 2, so w exp(−it/2) grows at
    # the rate mu + 1/2, and saturates at |w|² = mu + 1/2.
    growth = mu - u(t) ** 2 - v(t) ** 2
    equations = {
        x: SINE,
        u: growth * u(t) + (-v(t) - lagged * u(t) + x(t) * v(t)) / 2,
        v: growth * v(t) + (u(t) + x(t) * u(t) + lagged * v(t)) / 2,
    }
    doubled = dc.continue_cycle(Model(equations, {mu: -0.3}, 0.5), mu, (-1, -0.25), modes=0)
    assert doubled.ends == ("period doubling", "high")
    assert doubled.period_doublings == pytest.approx([-0.5], abs=1e-9)
    assert doubled.period == pytest.approx(4 * math.pi, rel=1e-9)
    single = dc.continue_cycle(Model(equations, {mu: -0.6}, 0.5), mu, (-0.7, -0.4), modes=0)
    assert [point.kind for point in single.special] == ["period doubling"]
    assert single.period_doublings == pytest.approx([-0.5], abs=1e-9)
    assert single.exponents[-1, 1] == pytest.approx(0.1 + 0.5j, abs=1e-8)


def test_mackey_glass_doubles_where_simulation_says():
    branch = dc.continue_cycle("mackey_glass", "tau", (0.3, 1.45), modes=0)
    # At the equilibrium x = 1, λ = −1 − 4 exp(−λ tau).
    assert branch.hopf_points == pytest.approx([math.acos(-1 / 4) / math.sqrt(15)], abs=1e-11)
    (point,) = (point for point in branch.special if point.kind == "period doubling")
    for shift, alternates in ((-0.01, False), (0.01, True)):
        system = branch.system.with_parameters(tau=point.value + shift)
        period = dc.limit_cycle(system, branch.cycles[point.row]).period
        late = dc.simulate(system, 2000 + np.linspace(0, 2 * period, 201)).x[:, 0]
        assert (np.abs(late[100:] - late[:101]).max() > 1e-3) == alternates


def test_a_closed_loop():
    model = rotating((1 - mu**2 - (rho - 2) ** 2) / 10, history=1.7, mu=0)
    branch = dc.continue_cycle(model, mu, (-2, 2), modes=0)
    assert branch.ends == ("closed loop", "closed loop")
    assert branch.folds == pytest.approx([-1, 1], abs=1e-9)


def test_a_pitchfork_is_not_called_a_fold():
    model = Model({x: SINE, u: mu * u(t) - u(t) ** 3 + x(t) * u(t) / 4}, {mu: 0.1}, 0.5)
    branch = dc.continue_cycle(model, mu, (-1, 0.2), modes=0)
    assert [point.kind for point in branch.special] == ["branch point"]
    assert branch.special[0].value == pytest.approx(0, abs=1e-8)


def test_a_period_that_grows_without_bound():
    branch = dc.continue_cycle(rotating(1 - rho, mu - y(t), mu=1.5), mu, (0, 2), modes=0)
    assert branch.ends == ("infinite period", "high")
    assert not branch.special
    assert branch.period == pytest.approx(2 * np.pi / np.sqrt(branch.values**2 - 1), rel=1e-7)


def test_rounding_beside_a_homoclinic_orbit_is_no_bifurcation():
    model = Model({x: y(t), y: mu * y(t) + x(t) - x(t) ** 2 + x(t) * y(t)}, {mu: -0.95}, [1.1, 0])
    with pytest.warns(dc.DelayccWarning, match="stops early|estimated error"):
        branch = dc.continue_cycle(model, mu, (-1.5, 0), modes=0)
    assert [point.kind for point in branch.special] == ["Hopf"]
    assert branch.period[-1] > 30
    assert branch.values[-1] == pytest.approx(branch.values[-2], abs=1e-7)


@pytest.mark.parametrize("start", [0, 0.5])
def test_a_delay_reaches_zero_exactly(start):
    branch = dc.continue_cycle(rotating(1 - rho, gain=0.3, tau=start), tau, (0, 1), modes=0)
    assert branch.ends == ("low", "high")
    assert (branch.values[0], branch.values[-1]) == (0, 1)
    omega = 2 * np.pi / branch.period
    assert omega == pytest.approx(1 - 0.3 * np.sin(omega * branch.values), abs=1e-10)


def test_a_branch_that_stops_early_says_so():
    with pytest.warns(dc.DelayccWarning, match=r"stops early \(no convergence\) at tau"):
        branch = dc.continue_cycle(rotating(1 - rho, gain=0.3, tau=0.2), tau, (-1, 0.3), modes=0)
    assert 0 <= branch.values[0] < 1e-4


def test_a_distributed_delay():
    # At x = 0, λ = epsilon − exp(−λ tau) sinh(λ w/2) / (λ sin(w/2)), which is i at epsilon = 0.
    model = dc.load_model("cubic_window")
    branch = dc.continue_cycle(model, "tau", (1.3, 1.6), modes=0)
    ((_, delay, period, _),) = branch.special
    root = 2j * math.pi / period
    assert root == pytest.approx(
        0.05 - np.exp(-root * delay) * np.sinh(root / 2) / (root * math.sin(0.5)), abs=1e-11
    )


@pytest.mark.slow
@settings(derandomize=True, max_examples=3, deadline=None)
@given(st.integers(-9, 6), st.integers(-9, 9), st.sampled_from([1.5709, 1.6, 1.9]))
def test_neither_units_nor_the_start_move_the_hopf_point(time_digits, state_digits, start):
    time, size = 10.0**time_digits, 10.0**state_digits
    values = {r: start / time, tau: time, c: size}
    model = Model({x: r * x(t) * (1 - x(t - tau) / c)}, values, size / 2)
    branch = dc.continue_cycle(model, tau, (0, 1.1 * time), modes=0)
    assert [point.kind for point in branch.special] == ["Hopf"]
    assert branch.values[0] * start / time == pytest.approx(math.pi / 2, rel=1e-11)
    assert len(branch) < 400


@pytest.mark.parametrize(
    ("parameter", "bounds", "message"),
    [
        ("rr", (1, 2), "no parameter rr"),
        ("r", (2, 3), "outside the bounds"),
        ("r", (1, 2, 3), "two different values"),
        ("r", (1, math.inf), "finite"),
    ],
)
def test_refusals(parameter, bounds, message):
    with pytest.raises(dc.DelayccError, match=message):
        dc.continue_cycle("hutchinson", parameter, bounds)


def test_a_branch_is_immutable_and_can_be_pickled(hutchinson):
    copy = pickle.loads(pickle.dumps(hutchinson))
    assert copy.special == hutchinson.special
    assert not copy.period.flags.writeable
    assert not copy.coefficients["a0"].flags.writeable
    assert "Hopf at 1.5707963" in repr(copy)


def test_the_diagram_dashes_the_unstable_part(bautin):
    ax = dc.plot.diagram(bautin, state="y", ax=Figure().subplots())
    lines = {line.get_label(): line for line in ax.lines}
    assert {"stable", "unstable", "fold", "Hopf"} <= set(lines)
    assert lines["unstable"].get_linestyle() == "--"
    assert np.abs(lines["unstable"].get_ydata()).max() == pytest.approx(math.sqrt(0.5))
    assert np.abs(lines["stable"].get_ydata()).min() == pytest.approx(math.sqrt(0.5))
    for quantity in ("period", "exponents", "b2"):
        dc.plot.diagram(bautin, quantity, ax=ax).figure.draw_without_rendering()
    with pytest.raises(dc.ArgumentError, match="quantity must be"):
        dc.plot.diagram(bautin, "size")


@pytest.mark.parametrize("bounds", [(1.3, 1.4), (1.32, 1.41), (1.2, 1.5)])
def test_a_doubled_branch_ends_where_its_parent_has_the_multiplier_minus_one(bounds):
    system = dc.compile("mackey_glass")
    doubled = dc.continue_cycle(system.with_parameters(tau=1.4), "tau", bounds, modes=0)
    parent = dc.continue_cycle(system.with_parameters(tau=1.3), "tau", (1.3, 1.33), modes=0)
    assert doubled.ends[0] == "period doubling"
    assert doubled.values[0] == pytest.approx(parent.period_doublings[0], abs=1e-7)
