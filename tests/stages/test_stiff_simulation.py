"""The implicit method, and its automatic choice, against exact solutions and other solvers."""

import logging

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.special import gammainc

import delaycc as dc
from delaycc import Model, t

x, y, z = dc.states("x y z")
s = sp.Symbol("s")
ROTATION = Model({x: y(t), y: -x(t)}, history=[0, 1])


def van_der_pol(mu):
    return {x: y(t), y: mu * (1 - x(t) ** 2) * y(t) - x(t)}


def stiff(model, times, **options):
    return dc.simulate(model, times, method="stiff", **options)


def test_the_order_is_thirteen_at_the_ends_of_steps_and_eight_between():
    times = np.linspace(0, 240, 4801)
    ends, between = [], []
    for step in (3, 1.5):
        run = stiff(ROTATION, times, rtol=1e-14, atol=0.1, max_step=step)
        ends.append(np.hypot(*(run.x[-1] - [np.sin(240), np.cos(240)])))
        between.append(np.abs(run["x"] - np.sin(times)).max())
    assert np.log2(ends[0] / ends[1]) == pytest.approx(13, abs=0.3)
    assert np.log2(between[0] / between[1]) == pytest.approx(8, abs=0.3)


@pytest.mark.parametrize("rtol", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize("rate", [1, 1e4, 1e10])
def test_the_dense_output_meets_the_tolerance_however_stiff(rate, rtol):
    # Prothero and Robinson's equation is exact at the ends of any step, and only there.
    wave = 2 + sp.sin(20 * t)
    times = np.linspace(0, 20, 5001)
    run = stiff(Model({x: -rate * (x(t) - wave) + wave.diff(t)}, history=2), times, rtol=rtol)
    assert np.abs(run["x"] - 2 - np.sin(20 * times)).max() < 3 * rtol
    assert run.steps < 1.5 * 400 * rtol ** (-1 / 8) / 8


READS = {
    "a short delay": lambda u: u(t - 1e-7),
    "a short window": lambda u: 1e7 * sp.Integral(u(t - s), (s, 0, 1e-7)),
    "a vanishing delay": lambda u: u(t - 1e-7 * sp.sin(t) ** 2),
    "a delay in the state": lambda u: u(t) + u(t - 1 - u(t) / 10) / 2,
    "a moving window": lambda u: u(t) + sp.Integral(u(t - s), (s, 0, 1 + u(t) / 10)),
    "a neutral term": lambda u: u(t) + 3e-7 * u(t - 1).diff(t),
}


@pytest.mark.parametrize("kind", READS)
def test_stiffness_through_every_kind_of_read(kind):
    read = READS[kind]
    # The read of the exact solution has its integrals in a form that loses no digits.
    exact = read(lambda time: 2 + sp.sin(time))
    exact = exact.replace(
        lambda e: isinstance(e, sp.Integral),
        lambda e: (width := e.limits[0][2]) * 2 + 2 * sp.sin(width / 2) * sp.sin(t - width / 2),
    )
    model = Model({x: sp.cos(t) - 1e6 * (read(x) - exact)}, history={x: 2 + sp.sin(t)})
    times = np.linspace(0, 10, 501)
    run = stiff(model, times)
    assert run["x"] == pytest.approx(2 + np.sin(times), abs=2e-8)
    assert run.steps < 1000


@pytest.mark.parametrize("method", ["auto", "stiff"])
def test_robertsons_kinetics(method):
    def rates(a, b, c):
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    model = Model(dict(zip((x, y, z), rates(x(t), y(t), z(t)), strict=True)), history=[1, 0, 0])
    times = np.logspace(-4, 11, 16)
    run = dc.simulate(model, times, method=method)
    early = solve_ivp(
        lambda _, u: rates(*u), (0, 1e4), [1, 0, 0], "Radau", times[:9], rtol=1e-9, atol=1e-16
    )
    assert run.x[:9] == pytest.approx(early.y.T, rel=2e-8, abs=1e-15)
    # These are the reference values of the Bari test set for initial value problems.
    assert run.x[-1, :2] == pytest.approx([2.083340149701e-8, 8.33336077033e-14], rel=1e-7, abs=0)
    assert run.steps < 3000


@pytest.mark.parametrize("mu", [1e4, 1e6])
def test_fast_layers_late_in_a_run_lose_no_accuracy(mu):
    # This is Dorodnitsyn's series for the period.
    period = (3 - 2 * np.log(2)) * mu + 7.014322 * mu ** (-1 / 3) - (2 / 3 * np.log(mu) + 1.3) / mu
    run = dc.simulate(Model(van_der_pol(mu), history=[2, 0]), period * np.array([1.25, 5.25]))
    assert run["x"][1] == pytest.approx(run["x"][0], rel=1e-8)


def test_a_relay_is_located_exactly():
    model = Model({x: -x(t) - sp.sign(x(t - 1)), y: 1e8 * (x(t) - y(t))}, history=0.1)
    run = dc.simulate(model, 10 + 2 * np.log(2 * np.e - 1) * np.array([0, 20]))
    assert run.x[1] == pytest.approx(run.x[0], abs=1e-8)
    assert run.steps < 10_000


def test_events_fire_at_their_times():
    reset = dc.Event(x(t) > 1, {x: 0, y: 0})
    model = Model({x: 1e7 * (y(t) - x(t)), y: 2 - y(t)}, history=0, events=[reset])
    run = dc.simulate(model, [10])
    assert run.event_times == pytest.approx((np.log(2) + 1e-7) * np.arange(1, 15), abs=2e-8)


def test_the_delayed_echo_of_a_kick_is_not_stepped_over():
    # Each kick makes a pulse of the area 1e-6, far narrower than the first stage of a later step.
    model = Model({x: -1e6 * x(t), y: 1e6 * x(t - 1)}, history=[0, 1])
    run = stiff(model, [5.9], forcing={x: dc.impulses(2, first=0.5)})
    assert run["y"][0] == pytest.approx(4, rel=1e-8)


@pytest.mark.parametrize("lag", [237.3, 237.3 + 30 * sp.sin(t / 300)])
def test_a_delayed_spike_is_not_stepped_over(lag):
    # The spike lasts 0.003, and is read where the steps are 100 long. Its high power has no tails.
    model = Model({**van_der_pol(1000), z: (y(t - lag) / 1000) ** 8}, history=[2, 0, 1])
    now = Model({**van_der_pol(1000), z: (y(t) / 1000) ** 8}, history=[2, 0, 1])
    spike = sp.nsolve(t - lag - 807.0847, t, 1050)
    stretch = 1 / float((t - lag).diff(t).subs(t, spike))
    gained = stiff(now, [1300])["z"][0] - 1
    assert stiff(model, [1300])["z"][0] - 1 == pytest.approx(stretch * gained, rel=1e-5)


def test_a_narrow_pulse_in_a_force_is_found():
    model = Model({x: 1e6 * (y(t) - x(t)), y: sp.exp(-(((t - 33.33) / 0.003) ** 2))}, history=1)
    assert dc.simulate(model, [100])["x"][0] == pytest.approx(1 + 0.003 * np.pi**0.5, rel=1e-8)


@pytest.mark.parametrize("method", ["explicit", "stiff"])
def test_a_late_stimulus_starts_a_long_cascade(method):
    u = [sp.Function(f"u{i}") for i in range(40)]
    sources = [sp.Heaviside(t - 50), *(state(t) for state in u[:-1])]
    rates = {state: source - state(t) for state, source in zip(u, sources, strict=True)}
    run = dc.simulate(Model(rates, history=0), [80], method=method)
    assert run.x[0] == pytest.approx(gammainc(np.arange(1, 41), 30), rel=1e-8)


def test_a_cascade_that_the_jacobian_does_not_see_at_first():
    u = [sp.Function(f"u{i}") for i in range(12)]

    def cascade(start):
        sources = [sp.Heaviside(t - start, 1), *(state(t) ** 2 for state in u[:-1])]
        return Model({a: b - a(t) for a, b in zip(u, sources, strict=True)}, history=0)

    expected = dc.simulate(cascade(0), [18], method="explicit").x
    assert stiff(cascade(50), [68]).x == pytest.approx(expected, rel=1e-7)


def test_a_mode_of_diffusion_on_a_grid_decays_at_its_rate():
    side, speed = 12, 1e5
    u = [[sp.Function(f"u{i}_{j}") for j in range(side)] for i in range(side)]

    def at(i, j):
        return u[i][j](t) if 0 <= i < side and 0 <= j < side else 0

    slowest = 4 * speed * (1 - np.cos(np.pi / (side + 1)))
    rates = {
        u[i][j]: speed * (at(i + 1, j) + at(i - 1, j) + at(i, j + 1) + at(i, j - 1))
        + (slowest - 4 * speed - 1) * at(i, j)
        for i in range(side)
        for j in range(side)
    }
    wave = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))
    start = np.outer(wave, wave).ravel()
    run = dc.simulate(Model(rates, history=start), [3])
    assert run.x[0] == pytest.approx(start * np.exp(-3), rel=1e-8)
    assert run.steps < 3000


def changes(caplog, model, end):
    with caplog.at_level(logging.DEBUG, "delaycc"):
        run = dc.simulate(model, [end], dense=False)
    return run, [message.split(" at ")[0] for message in caplog.messages if "stiff at" in message]


def test_it_turns_back_once_the_stiffness_is_gone(caplog):
    rate = 1e6 * sp.exp(-t)
    model = Model({x: y(t), y: -x(t), z: y(t) + rate * (x(t) - z(t))}, history=[0, 1, 1])
    run, said = changes(caplog, model, 500)
    assert said == ["The equations are stiff", "The equations are not stiff"]
    assert run["z"][0] == pytest.approx(np.sin(500), abs=1e-6)


@pytest.mark.parametrize(
    ("model", "end"), [(Model(van_der_pol(100), history=[2, 0]), 500), ("mackey_glass", 1e5)]
)
def test_short_or_non_stiff_runs_stay_explicit(model, end, caplog):
    assert changes(caplog, model, end)[1] == []


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({x: x(t) ** 2}, "blows up at t = 1"),
        ({x: -1, y: sp.sqrt(x(t))}, "for y is NaN"),
        ({x: 1, y: 1 / (1.5 - x(t))}, "fell to nothing at t = 0.5"),
        ({x: -sp.sign(x(t))}, "slides along a switch"),
        ({x: -sp.sign(x(t)), y: 1e8 * (x(t) + 1 - y(t))}, "slides along a switch"),
    ],
)
def test_failures_are_explained(rates, message):
    with pytest.raises(dc.ConvergenceError, match=message):
        stiff(Model(rates, history=1), [2])


def test_an_unknown_method_is_refused():
    with pytest.raises(dc.ArgumentError, match="stiff"):
        dc.simulate(ROTATION, [1], method="radau")


@pytest.mark.parametrize("method", ["auto", "stiff"])
def test_a_very_long_delay_iterates_the_map_of_equilibria(method):
    # A step that went astray in a transition would land beyond the pole at x = -10.
    model = dc.load_model("gene").with_parameters(tau=1e9)
    run = dc.simulate(model, 1e9 * (np.arange(12) + 0.5), rtol=1e-8, dense=False, method=method)
    before, after = np.append(3, run["x"][:-1]), run["x"]
    assert 100 * after / (10 + after) + 0.1 * after == pytest.approx(1e4 / (10 + before) ** 2)
    assert after.min() > 0


def test_a_fast_transient_after_long_steps_loosens_no_tolerance():
    rates = {x: 1e6 * (sp.Heaviside(t - 1e3) - x(t)), y: 1e6 * (x(t) * z(t) - y(t)), z: 0}
    times = 1e3 + 1e-6 * np.array([1, 3, 10])
    run = stiff(Model(rates, history=[0, 0, 1]), np.append(times, 1e7))
    # The switch is crossed in an instant, which is 3e-5 of the transient.
    assert run["y"][:3] == pytest.approx(gammainc(2, 1e6 * (times - 1e3)), abs=3e-5)
