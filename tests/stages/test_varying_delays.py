"""Simulation with delays that vary, against exact solutions."""

import math
import re

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import simpson
from scipy.optimize import brentq

import delaycc as dc
from delaycc import t
from delaycc.engine.integrate.history import constant_past
from delaycc.engine.integrate.integrator import Integrator
from delaycc.stages.system import field_of
from delaycc.stages.trajectory import dense_output

x, y, z = dc.states("x y z")
s = sp.Symbol("s")
E = math.e
NEVES = dc.Model({y: y(t) * y(sp.log(y(t))) / t}, {}, history=1)


def neves(times):
    """The solution of y' = y y(log y) / t from y = 1 up to t = 1."""
    with np.errstate(all="ignore"):
        late = (E / (3 - np.log(times))) ** E
    return np.select([times <= E, times <= E**2], [times, np.exp(times / E)], late)


def pantograph(times, a, b, q, c=0.0):
    """The power series of x' = a x + b x(qt) + c x'(qt), from x(0) = 1."""
    terms = [1.0]
    for k in range(80):
        terms.append(terms[-1] * (a + b * q**k) / ((k + 1) * (1 - c * q**k)))
    return np.polynomial.polynomial.polyval(times, terms)


@pytest.mark.parametrize("rtol", [1e-5, 1e-9, 1e-12])
def test_a_state_dependent_delay_meets_the_tolerance(rtol):
    times = np.linspace(1, 10, 50)
    run = dc.simulate(NEVES, times, start=1, rtol=rtol)
    assert run[y] == pytest.approx(neves(times), rel=10 * rtol)
    assert run.steps < 200


def test_its_moving_discontinuities_are_stepped_to():
    edges = dense_output(dc.simulate(NEVES, [10], start=1, rtol=1e-12)).past.times
    assert np.abs(edges[:, None] - [E, E**2]).min(axis=0) == pytest.approx(0, abs=1e-10)


def test_it_shows_the_order_of_the_method():
    errors = []
    for step in (0.4, 0.2):
        run = dc.simulate(NEVES, [10], start=1, rtol=1e-2, max_step=step)
        errors.append(abs(run[y][0] / neves(run.t)[0] - 1))
    assert errors[0] < 1e-8
    assert errors[1] < max(errors[0] / 2**6.5, 1e-13)


@pytest.mark.parametrize("dense", [True, False])
def test_the_pantograph_equation_needs_no_history(dense):
    times = np.linspace(0, 5, 11)
    model = dc.Model({x: -x(t) + 0.5 * x(t / 2)}, {})
    run = dc.simulate(model, times, sp.sqrt(t) + 1, dense=dense)
    assert run[x] == pytest.approx(pantograph(times, -1, 0.5, 0.5), rel=1e-9)


@pytest.mark.parametrize("lag", [1 + sp.cos(t), sp.sin(x(t)) ** 2, sp.Max(0, x(t)), sp.Abs(x(t))])
def test_a_lag_that_vanishes(lag):
    exact = sp.sin(t - lag.subs(x(t), sp.sin(t)))
    model = dc.Model({x: sp.cos(t) - x(t - lag) + exact}, {}, history=sp.sin(t))
    run = dc.simulate(model, np.linspace(0, 15, 40))
    assert run[x] == pytest.approx(np.sin(run.t), abs=2e-8)
    assert run.steps < 600


def test_a_nested_delay():
    inner = sp.sin(t - 1.5 - sp.sin(t) / 2)
    rhs = sp.cos(t) - x(t) + sp.sin(t)
    rhs += (x(t - 2 - x(t - 1.5 - x(t) / 2)) - sp.sin(t - 2 - inner)) / 4
    run = dc.simulate(dc.Model({x: rhs}, {}), np.linspace(0, 20, 40), sp.sin(t))
    assert run[x] == pytest.approx(np.sin(run.t), abs=1e-8)


def test_a_jump_is_read_in_both_directions():
    # The time that is read, sin t − 3/2, passes the history's jump at −1 twice in each turn.
    model = dc.Model({x: x(sp.sin(t) - 1.5)}, {}, history=sp.Heaviside(t + 1))
    run = dc.simulate(model, [2 * np.pi, 6 * np.pi])
    assert run[x] == pytest.approx([1 + 2 * np.pi / 3, 1 + 2 * np.pi], abs=1e-11)


def test_a_piecewise_constant_argument():
    run = dc.simulate(dc.Model({x: -x(sp.floor(t)) / 2}, {}), np.arange(8.0), 5, initial=1)
    assert run[x] == pytest.approx(0.5**run.t, abs=1e-12)


@pytest.mark.parametrize("dense", [True, False])
def test_the_history_is_extended_as_far_as_it_is_read(dense):
    run = dc.simulate(dc.Model({x: x(-2 * t)}, {}), [1, 20], sp.cos(t), dense=dense)
    assert run[x] == pytest.approx(1 + np.sin(2 * run.t) / 2, abs=1e-8)


def test_samples_must_cover_what_is_read():
    model, samples = dc.Model({x: x(-t)}, {}), (np.linspace(-3, 0, 7), np.ones(7))
    assert dc.simulate(model, [3], samples)[x] == pytest.approx(4)
    with pytest.raises(dc.ModelError, match=r"At t = 3, x\(-t\) reads t = -3.*goes back only 3"):
        dc.simulate(model, [4], samples)


def test_a_lag_that_jumps_back_finds_what_was_not_kept():
    lag = sp.Piecewise((1, t < 30_000), (29_990, True))
    model = dc.Model({x: sp.cos(t), y: x(t - lag)}, {}, history={x: sp.sin(t), y: 0})
    run = dc.simulate(model, [30_000, 30_001], dense=False)
    assert np.diff(run[y]) == pytest.approx(np.cos(10) - np.cos(11), abs=1e-7)


def test_a_negative_lag_is_refused_with_its_time():
    model = dc.Model({x: -1, y: -y(t - x(t))}, {}, history={x: 2.5, y: 1})
    with pytest.raises(dc.ConvergenceError, match=r"y\(t - x\(t\)\) turns negative at t = 2.5,"):
        dc.simulate(model, [10])
    assert dc.simulate(model, [2.5])[x] == pytest.approx(0, abs=1e-12)


def test_a_brief_negative_lag_is_refused_too():
    model = dc.Model({x: -x(t - 1 - 1.001 * sp.cos(t)) / 10}, {}, history=1)
    with pytest.raises(dc.ConvergenceError, match="turns negative") as caught:
        dc.simulate(model, [10])
    time = float(re.search(r"t = ([\d.]+)", str(caught.value))[1])
    assert time == pytest.approx(math.acos(-1 / 1.001), abs=1e-5)


def test_the_integrator_offers_the_longest_lag():
    model = dc.Model({x: -x(t - 2 - sp.sin(t)) / 10 - x(t - 1) / 10}, {})
    past = constant_past(np.ones(1), 1.0)
    solver = Integrator(field_of(dc.compile(model)), ["x"], past, np.ones(1), rtol=1e-9)
    assert solver.advance(20.0)
    assert solver.longest == pytest.approx([3], rel=0.01)
    assert solver.reach == solver.longest[0]


@pytest.mark.parametrize(
    ("kernel", "exact"),
    [(1, np.cos), (sp.exp(-2 * s), lambda t: (1 + t) * np.exp(-t))],
)
def test_a_volterra_equation(kernel, exact):
    model = dc.Model({x: -sp.Integral(kernel * x(t - s), (s, 0, t))}, {}, history=1)
    run = dc.simulate(model, np.linspace(0, 10, 21), dense=False)
    assert run[x] == pytest.approx(exact(run.t), abs=1e-9)


def test_a_singular_kernel_and_a_narrow_one():
    abel = sp.Integral(z(t - s) / sp.sqrt(s), (s, 0, t))
    narrow = sp.Integral(z(t - s) * sp.exp(-1e4 * (s - 3) ** 2), (s, 0, t))
    model = dc.Model({x: abel, y: narrow, z: 0}, {}, history=1)
    run = dc.simulate(model, [100])
    assert run[x] == pytest.approx(1 + 4 / 3 * 1000, rel=1e-9)
    assert run[y] == pytest.approx(1 + 97 * math.sqrt(math.pi) / 100, rel=1e-8)


def test_a_window_whose_ends_follow_the_state():
    window = sp.Integral(x(t - s), (s, 1 + x(t) / 2, 3 - x(t)))
    exact = sp.cos(t - 3 + sp.sin(t)) - sp.cos(t - 1 - sp.sin(t) / 2)
    rhs = sp.cos(t) + 3 * (sp.sin(t) - x(t)) + (window - exact) / 2
    run = dc.simulate(dc.Model({x: rhs}, {}), np.linspace(0, 20, 21), sp.sin(t))
    assert run[x] == pytest.approx(np.sin(run.t), abs=1e-8)


def test_a_lag_that_is_an_integral_over_the_past():
    lag = 2 + sp.Integral(x(t - s), (s, 0, 1))
    exact = sp.sin(t - 2 - sp.cos(t - 1) + sp.cos(t))
    rhs = sp.cos(t) + sp.sin(t) - x(t) + (x(t - lag) - exact) / 4
    run = dc.simulate(dc.Model({x: rhs}, {}), np.linspace(0, 20, 21), sp.sin(t))
    assert run[x] == pytest.approx(np.sin(run.t), abs=1e-8)


def test_a_restart_agrees_with_one_run():
    model = dc.Model({x: -x(t - 1.6 - x(t))}, {}, history=0.1)
    first = dc.simulate(model, [2.5], dense=False)
    second = dc.simulate(model, [20], first, start=2.5)
    assert second.x == pytest.approx(dc.simulate(model, [20], rtol=1e-12).x, abs=1e-8)


def test_a_forcing_and_an_impulse_may_read_at_a_varying_delay():
    model = dc.Model({x: 1, y: 0}, {}, history={x: t, y: 0})
    run = dc.simulate(model, [4], forcing={y: x(t / 2) + x(-t) * sp.DiracDelta(t - 3)})
    assert run[y] == pytest.approx(4 - 3)


def test_an_impulse_is_passed_on_by_a_moving_delay():
    model = dc.Model({x: 0, y: x(t - 2 - sp.sin(t) / 2)}, {}, history=0)
    run = dc.simulate(model, [10], forcing={x: sp.DiracDelta(t - 1)})
    arrival = brentq(lambda time: time - 3 - math.sin(time) / 2, 0, 10, xtol=1e-14)
    assert run[y] == pytest.approx(10 - arrival, abs=1e-11)


@pytest.mark.parametrize("dense", [True, False])
def test_named_quantities(dense, tmp_path):
    k, far, half, rate = sp.Symbol("k"), *dc.states("far half rate")
    definitions = {far: k * x(t - 40), half: x(t / 2), rate: x(t - 1).diff(t)}
    model = dc.Model({x: sp.cos(t)}, {k: 2}, history=sp.sin(t), definitions=definitions)
    run = dc.simulate(model, np.linspace(0, 100, 31), dense=dense)
    dc.save(run, tmp_path / "run.zip")
    for one in (run, dc.load(tmp_path / "run.zip")):
        assert one["far"] == pytest.approx(2 * np.sin(run.t - 40), abs=1e-8)
        assert one[half] == pytest.approx(np.sin(run.t / 2), abs=1e-8)
        assert one[rate(t)] == pytest.approx(np.cos(run.t - 1), abs=1e-7)
        assert one["k"].tolist() == [2] * 31


def test_a_smooth_lag_cannot_read_what_was_dropped():
    model = dc.Model({x: sp.cos(t), y: x(t - 1 - (t / 60) ** 20)}, {})
    field, state = field_of(dc.compile(model)), np.zeros(2)
    solver = Integrator(field, "xy", constant_past(state, 1.0), state, rtol=1e-9)
    assert solver.advance(50.0)
    solver.forget(50.0)
    with pytest.raises(dc.ConvergenceError, match="dropped to save memory"):
        solver.advance(72.0)


def test_a_read_may_rest_on_a_discontinuity():
    rhs = {x: sp.cos(t), y: x(t - z(t)), z: 1}
    model = dc.Model(rhs, {}, history=0, events=[dc.Event(z(t) >= 1.25, {z: 0})])
    run = dc.simulate(model, [25])
    assert run[y] == pytest.approx(1.25 * np.sin(1.25 * np.arange(20)).sum(), abs=1e-8)


def test_a_force_may_modulate_a_delay():
    lag = 1.6 + 0.3 * sp.sin(t)
    model, force = dc.Model({x: -x(t - 1.6)}, {}, history=1), {x: x(t - 1.6) - x(t - lag)}
    forced = dc.simulate(model, [20], forcing=force)
    direct = dc.simulate(dc.Model({x: -x(t - lag)}, {}), [20], 1, rtol=1e-12)
    assert forced.x == pytest.approx(direct.x, abs=1e-8)
    with pytest.warns(dc.DelayccWarning, match="starts again from 0"):
        dc.simulate(model, [1], forced, forcing=force)


def test_a_complex_state_and_a_complex_force():
    model = dc.Model({z: sp.I * z(t)}, {}, history=1, definitions={y: z(t / 2)})
    run = dc.simulate(model, [1, 2], forcing={z: ([0, 2], [1j, 1j])})
    assert run["z"] == pytest.approx(2 * np.exp(1j * run.t) - 1, abs=1e-8)
    assert run[y] == pytest.approx(2 * np.exp(0.5j * run.t) - 1, abs=1e-8)


def test_a_real_power_of_an_empty_compartment_at_a_varying_delay():
    def chain(lag):
        rhs = {x: sp.Max(0, t - 1) ** 9 - x(t), y: x(t - lag) ** 1.5 - y(t), z: 0}
        return dc.simulate(dc.Model(rhs, {}, history=0), [3], atol=1e-9).x

    assert chain(0.5 + z(t)) == pytest.approx(chain(0.5), rel=1e-8)


def test_a_threshold_delay_keeps_its_threshold():
    threshold = sp.Eq(sp.Integral(1 + x(s) ** 2, (s, t - y(t), t)), 3)
    run = dc.simulate(dc.Model({x: -x(t - y(t)) / 2, y: threshold}, {}, history={x: 1}), [4, 20])
    for time, lag in zip(run.t, run[y], strict=True):
        times = np.linspace(time - lag, time, 20_001)
        assert simpson(1 + run(times)[:, 0] ** 2, x=times) == pytest.approx(3, abs=1e-7)


@pytest.mark.parametrize("read", ["window", "pantograph"])
def test_a_vanishing_delay_beside_a_slope_that_cancels_at_the_start(read):
    clock, memory, drift = dc.states("clock memory drift")
    lag = sp.Symbol("lag")
    past = sp.Integral(clock(t - lag), (lag, 0, t)) if read == "window" else 2 * clock(t / 2)
    slope = sp.sin(t) + 0.5 * sp.cos(t) - 0.5 * sp.exp(-t)
    run = dc.simulate(dc.Model({clock: 1, memory: past, drift: slope}, history=0), [0, 1])
    exact = 1 - np.cos(1) + np.sin(1) / 2 - (1 - np.exp(-1)) / 2
    assert run.x[-1] == pytest.approx([1, 1 / 6 if read == "window" else 1 / 2, exact], abs=1e-7)
