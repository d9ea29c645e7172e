"""The integrator, against solutions that are known exactly."""

import math
import signal
import threading
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from oscillators import s, tau, x, y
from scipy.special import lambertw

import delaycc as dc
from delaycc import Model, t

LINEAR = Model({x: -x(t - tau)}, {tau: 1}, history=1)


def fundamental(time, delay=1):
    """The solution of x' = −x(t − delay) that is 0 before t = 0 and 1 at t = 0."""
    time, delay = Fraction(time), Fraction(delay)
    terms = range(math.floor(time / delay) + 1)
    return float(sum((k * delay - time) ** k / math.factorial(k) for k in terms))


def test_polynomial_pieces_are_exact_because_steps_end_on_the_discontinuities():
    times = np.linspace(0, 7, 57)
    run = dc.simulate(LINEAR, times, rtol=1e-4)
    assert run.x[:, 0] == pytest.approx([fundamental(time + 1) for time in times], abs=1e-12)


def test_the_order_is_eight():
    """With sin(πt/2) as its history, x' = −(π/2) x(t − 1) stays on it."""
    model, times = Model({x: -sp.pi / 2 * x(t - 1)}), np.linspace(0, 20, 401)
    errors = []
    for step in (0.5, 0.25):
        start = dc.simulate(model, [1], sp.sin(sp.pi * t / 2), rtol=1e-14)
        run = dc.simulate(model, times, start, rtol=1e-2, max_step=step)
        errors.append(np.abs(run.x[:, 0] - np.cos(np.pi * times / 2)).max())
    assert 7.5 < np.log2(errors[0] / errors[1]) < 9


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10, 1e-12])
def test_the_error_follows_the_tolerance_between_the_steps_too(rtol):
    run = dc.simulate("cubic", [100], sp.sin(t), rtol=rtol)
    times = np.linspace(0, 100, 5001)
    assert np.abs(run(times)[:, 0] - np.sin(times)).max() < 100 * rtol


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.floats(-12, -0.5))
def test_delays_shorter_than_a_step(power):
    delay = 10.0**power
    root = lambertw(-delay).real / delay
    run = dc.simulate(LINEAR.with_parameters(tau=delay), [5], lambda sigma: math.exp(root * sigma))
    assert run.x[0, 0] == pytest.approx(math.exp(5 * root), rel=1e-8)
    assert run.steps < 200


def test_a_delay_of_zero_is_an_ode():
    run = dc.simulate(LINEAR.with_parameters(tau=0), [3])
    assert run.x[0, 0] == pytest.approx(math.exp(-3), rel=1e-9)


@pytest.mark.parametrize(
    "history",
    [sp.Heaviside(t), sp.Piecewise((0, t < 0), (1, True)), lambda sigma: float(sigma >= 0)],
)
def test_a_history_that_jumps_at_zero(history):
    times = np.linspace(0, 12, 49)
    run = dc.simulate(LINEAR, times, history)
    assert run.x[:, 0] == pytest.approx([fundamental(time) for time in times], abs=1e-9)


def test_a_jump_inside_a_history_function_is_found():
    run = dc.simulate(LINEAR, [1], lambda sigma: 2.0 if sigma < -0.3 else 1.0)
    assert run.x[0, 0] == pytest.approx(1 - 2 * 0.7 - 0.3, abs=1e-12)


def test_impulses():
    forcing = {x: sp.DiracDelta(t) + 3 * sp.DiracDelta(2 * t - 5) + t * sp.DiracDelta(t - 6)}
    times = np.linspace(0, 6, 25)
    expected = [fundamental(a) + 1.5 * fundamental(a - 2.5) + 6 * (a == 6) for a in times]
    run = dc.simulate(LINEAR, times, 0, forcing)
    assert run.x[:, 0] == pytest.approx(expected, abs=1e-10)
    assert run(times)[:, 0] == pytest.approx(expected, abs=1e-10)


ACCUMULATOR = Model({x: 0}, history=0)


@pytest.mark.parametrize(
    ("forcing", "total"),
    [
        (sp.Piecewise((1, (t > 50) & (t < 50.001)), (0, True)), 0.001),
        (sp.Heaviside(sp.sin(2 * sp.pi * t / 24)), 480),
        (sp.Piecewise((1, sp.Mod(t, 24) < 0.01), (0, True)), 0.4),
        (sp.Heaviside(sp.cos(2 * sp.pi * t) - 0.9999), 960 * math.acos(0.9999) / math.pi),
        (sp.Abs(sp.sin(sp.pi * t)), 1920 / math.pi),
        (sp.exp(-((t - 500) ** 2)), math.sqrt(math.pi)),
    ],
)
def test_no_pulse_is_stepped_over(forcing, total):
    assert dc.simulate(ACCUMULATOR, [960], forcing={x: forcing}, rtol=1e-12).x[
        0, 0
    ] == pytest.approx(total, rel=1e-8)


def test_a_relay_switches_at_the_right_times():
    times = np.linspace(0, 40, 161)
    run = dc.simulate(Model({x: -sp.sign(x(t - 1))}, history=1), times)
    assert run.x[:, 0] == pytest.approx(np.abs(times % 4 - 2) - 1, abs=1e-10)


def test_a_switch_in_the_present_state():
    model = Model({x: y(t), y: -sp.sign(x(t))}, history=[0.5, 0])
    assert dc.simulate(model, [40, 41]).x.ravel() == pytest.approx([0.5, 0, 0, -1], abs=1e-9)


def test_a_state_that_starts_on_a_switch_leaves_it():
    model = Model({x: sp.Piecewise((-0.9, x(t) <= 1), (-5, True))}, history=1)
    assert dc.simulate(model, [0.1]).x[0, 0] == pytest.approx(0.91, abs=1e-12)


def test_a_branch_that_is_nan_beyond_its_switch():
    model = Model({x: -1, y: sp.Piecewise((x(t) ** 1.5, x(t) > 0), (0, True))}, history=[1, 0])
    assert dc.simulate(model, [3]).x[0, 1] == pytest.approx(0.4, rel=1e-8)


def test_sliding_is_refused():
    with pytest.raises(dc.ConvergenceError, match="t = 1 the solution slides"):
        dc.simulate(Model({x: -sp.sign(x(t))}, history=1), [3])


@pytest.mark.parametrize(("kind", "total"), [("linear", 4.5), ("previous", 4.0), ("cubic", None)])
def test_sampled_forcing(kind, total):
    data = dc.sampled([0, 1, 3], [0, 2, 1.5], kind)
    parabola = np.polyint(np.polyfit([0, 1, 3], [0, 2, 1.5], 2))
    expected = np.polyval(parabola, 3) if kind == "cubic" else total
    assert dc.simulate(ACCUMULATOR, [3], forcing={x: data}).x[0, 0] == pytest.approx(
        expected, rel=1e-11
    )


def test_many_samples_as_a_pair():
    times = np.linspace(0, 50, 2001)
    values = np.random.default_rng(0).normal(size=times.size)
    run = dc.simulate(ACCUMULATOR, [50], forcing={x: (times, values)})
    assert run.x[0, 0] == pytest.approx(np.trapezoid(values, times), abs=1e-10)


def test_repeated_samples():
    day = dc.sampled([0, 6, 24], [0, 1, 0]).subs(t, sp.Mod(t, 24))
    assert dc.simulate(ACCUMULATOR, [240], forcing={x: day}).x[0, 0] == pytest.approx(120, rel=1e-7)


def test_nothing_is_extrapolated():
    with pytest.raises(dc.OutOfRangeError, match="never extrapolated"):
        dc.simulate(ACCUMULATOR, [4], forcing={x: dc.sampled([0, 3], [0, 1])})
    with pytest.raises(dc.OutOfRangeError, match="covers t = -1 to 2"):
        dc.simulate(LINEAR, [2])(2.001)
    with pytest.raises(dc.ModelError, match=r"goes back 0\.5"):
        dc.simulate(LINEAR, [2], ([-0.5, -0.2, 0], [1, 2, 3]))


def test_forcing_that_reads_the_past():
    forced = dc.simulate(Model({x: 0}, history=1), [4], forcing={x: -x(t - 1)})
    assert forced.x[0, 0] == pytest.approx(fundamental(5), abs=1e-12)


def test_a_run_carries_on_from_a_trajectory_of_either_kind():
    whole = dc.simulate("her1", [300])
    for dense in (True, False):
        first = dc.simulate("her1", [0, 100], dense=dense)
        assert dc.simulate("her1", [200], first).x == pytest.approx(whole.x, rel=1e-7)


def test_memory_does_not_grow_without_dense_output():
    peaks = []
    for end in (100, 5_000, 50_000):
        tracemalloc.start()
        run = dc.simulate("cubic", np.linspace(0, end, 100), sp.sin(t), dense=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
    assert run.x[:, 0] == pytest.approx(np.sin(run.t), abs=1e-4)


def test_a_population_keeps_its_digits_through_a_deep_trough():
    times = np.linspace(0, 60, 61)
    plain = dc.simulate(dc.load_model("hutchinson").with_parameters(r=5), times, 0.5)
    logarithm = dc.simulate(Model({y: 5 - 5 * sp.exp(y(t - 1))}), times, math.log(0.5), rtol=1e-12)
    assert plain.x.min() < 1e-50
    assert np.log(plain.x) == pytest.approx(logarithm.x, abs=1e-4)


def test_a_state_that_is_only_rounding_noise_does_not_stall_the_run():
    model = Model(
        {x: sp.cos(t), y: sp.sin(x(t)) ** 2 + sp.cos(x(t)) ** 2 - 1 - y(t)}, history=[1, 0]
    )
    run = dc.simulate(model, [100])
    assert run.x[0] == pytest.approx([1 + math.sin(100), 0], abs=1e-8)
    assert run.steps < 20_000


@pytest.mark.parametrize(
    ("kernel", "upper", "transform"),
    [
        (1, 1, lambda r: (1 - math.exp(-r)) / r),
        (sp.exp(-2 * s), sp.oo, lambda r: 1 / (2 + r)),
        (s**0.5 * sp.exp(-s), sp.oo, lambda r: math.gamma(1.5) / (1 + r) ** 1.5),
        (sp.exp(-s) / sp.sqrt(s), sp.oo, lambda r: math.sqrt(math.pi / (1 + r))),
        (1 - sp.Abs(s - 1), 2, lambda r: ((1 - math.exp(-r)) / r) ** 2),
        (
            sp.exp(-1e6 * (s - 2) ** 2),
            5,
            lambda r: 1e-3 * math.sqrt(math.pi) * math.exp(r * r / 4e6 - 2 * r),
        ),
    ],
)
def test_distributed_delays_carry_an_exponential(kernel, upper, transform):
    gain = 0.3 / transform(0.3)
    model = Model(
        {x: gain * sp.Integral(kernel * x(t - s), (s, 0, upper))}, history=sp.exp(0.3 * t)
    )
    assert dc.simulate(model, [5]).x[0, 0] == pytest.approx(math.exp(1.5), rel=1e-8)


def test_an_ensemble_is_its_single_runs():
    histories = [1, 2, 3, 9]
    runs = dc.simulate_ensemble("gene", [50], histories)
    assert [run.x[0, 0] for run in runs] == [
        dc.simulate("gene", [50], h).x[0, 0] for h in histories
    ]


def test_an_interrupt_ends_a_run_that_would_take_a_minute():
    dc.simulate("cubic", [1])
    timer = threading.Timer(0.2, signal.raise_signal, [signal.SIGINT])
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        dc.simulate("cubic", [2e7], dense=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [-1, 1]}, "starts at t = 0"), ({"times": [2, 1]}, "rising order"),
        ({"times": []}, "list of times"), ({"times": [np.nan]}, "finite"),
        ({"rtol": -1}, "rtol must be"), ({"atol": [1, 2]}, "atol must be"),
        ({"max_step": 1e-30}, "limit"),
    ],
)  # fmt: skip
def test_bad_arguments(options, message):
    with pytest.raises(dc.DelayccError, match=message):
        dc.simulate(LINEAR, **{"times": [1], **options})
