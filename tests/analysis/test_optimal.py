"""The best waveforms and shifts, against closed forms and direct simulation."""

import re

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import delaycc as dc
from delaycc import t
from delaycc.analysis.optimal.lever import Bounds, Lever
from delaycc.analysis.optimal.steering import Steering
from delaycc.reduction.result import frame_of

ANGLES = np.arange(2048) * 2 * np.pi / 2048


@pytest.fixture(scope="module")
def cycle():
    return dc.limit_cycle("mackey_glass")


@pytest.fixture(scope="module")
def response(cycle):
    return dc.phase_response(cycle)(ANGLES * cycle.period / (2 * np.pi))[:, 0]


def with_power(values):
    return values / np.sqrt(2 * np.mean(values**2))


def effect(response, values):
    """Γ at the `ANGLES`, by brute force."""
    return np.array([np.mean(np.roll(response, -k) * values) for k in range(0, ANGLES.size, 4)])


def test_the_fastest_waveform_is_minus_the_slope_of_the_response(cycle, response):
    best = dc.optimal_waveform(cycle, "x", "speed")
    slope = np.roll(response, -1) - np.roll(response, 1)
    assert best(ANGLES) == pytest.approx(with_power(-slope), abs=1e-4)
    assert best.measured == pytest.approx(best.predicted, rel=0.01)
    assert best.predicted > best.sine


@pytest.mark.slow
def test_the_widest_waveform_is_the_best_difference_of_two_copies(cycle, response):
    best = dc.optimal_waveform(cycle, "x", "range", check=False)
    differences = [np.roll(response, k) - np.roll(response, -k) for k in range(1, 1024)]
    widest = max(differences, key=np.linalg.norm)
    assert best(ANGLES) == pytest.approx(with_power(widest), abs=5e-3)

    def width(waveform):
        folds = dc.entrain(cycle, waveform).branches(0.002, (0.99, 1.01), "dde").folds
        return np.ptp(folds)

    assert width(best) == pytest.approx(0.002 * best.predicted / best.strength, rel=0.01)
    assert width({"x": best}) > width({"x": sp.sin(dc.theta)})


@pytest.mark.slow
@pytest.mark.parametrize(("ratio", "locking"), [(2, (1, 2)), (0.5, (2, 1))])
def test_other_resonances_hold_in_the_full_equation(cycle, ratio, locking):
    best = dc.optimal_waveform(cycle, "x", ratio=ratio, strength=1e-4)
    assert best.locking == locking
    assert best.measured == pytest.approx(best.predicted, rel=0.01)


@pytest.mark.parametrize(
    ("bounds", "zero_mean"), [((0, None), False), ((0, 0.8), False), ((-0.6, 1.2), True)]
)
def test_no_waveform_within_the_constraints_is_wider(cycle, response, bounds, zero_mean):
    best = dc.optimal_waveform(cycle, "x", bounds=bounds, zero_mean=zero_mean, check=False)
    values, (low, high) = best(ANGLES), Bounds.checked(bounds)
    assert low <= values.min() and values.max() <= high
    assert np.mean(values**2) == pytest.approx(0.5, abs=1e-4)
    assert (abs(values.mean()) < 1e-6) == zero_mean
    width = np.ptp(effect(response, values))
    assert best.strength * width == pytest.approx(best.predicted, rel=1e-4)
    # Moving the values to other angles keeps the bounds, the mean and the power.
    for size in (-0.2, -0.05, 0.05, 0.2):
        order = np.argsort(values + size * np.cos(2 * ANGLES + 1) + 1e-9 * ANGLES)
        rearranged = np.sort(values)[np.argsort(order)]
        assert np.ptp(effect(response, rearranged)) < width * (1 + 1e-4)


def test_a_penalty_trades_speed_for_a_smaller_amplitude():
    reduction = dc.reduce("hutchinson")
    times = reduction.period * np.linspace(20, 22, 81)
    sizes, rates = [], []
    for penalty in (0, 2):
        best = dc.optimal_waveform(reduction, "x", "speed", penalty=penalty, check=False)
        forcing = dc.entrain(reduction, best).forcing(1e-4, 1)
        run = dc.simulate(reduction, times, reduction.cycle, forcing)
        sizes.append(np.mean(reduction.track(run).amplitude ** 2))
        rates.append(best.predicted)
    assert rates[1] < rates[0]
    assert rates[1] / rates[0] - 2 * sizes[1] / sizes[0] > 1 - 2 + 0.05


def test_a_goal_out_of_reach_names_the_nearest(cycle):
    with pytest.raises(dc.OutOfRangeError, match=r"nearest within these bounds is 0\.25"):
        dc.optimal_waveform(cycle, "x", bounds=(-0.5, 0.5))
    options = {"strength": 0.01, "check": False}
    with pytest.raises(dc.OutOfRangeError, match="between") as caught:
        dc.optimal_waveform(cycle, "x", "speed", 1.1, **options)
    high = float(re.search(r"and (1\.\d+)", str(caught.value))[1])
    assert dc.optimal_waveform(cycle, "x", "speed", 1 + 0.99 * (high - 1), **options).predicted > 0


def lateness(cycle, design):
    """The advance that a design leaves, from a late crossing of a simulation."""
    end = design.duration + 60 * cycle.period
    run = dc.simulate(cycle, [end], cycle.history(design.phase), design.forcing, rtol=1e-10)
    times = end - np.linspace(0, cycle.period, 50)
    advances = design.target + np.linspace(-0.01, 0.01, 401) * cycle.period
    misfits = [np.abs(run(times) - cycle(design.phase + times + a)).max() for a in advances]
    return advances[np.argmin(misfits)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "target", "share", "options"),
    [
        ("mackey_glass", "x", 1 / 8, {"phase": 1.0}),
        ("gene", "x", -1 / 8, {}),
        ("circadian", "q_M", 1 / 8, {"bounds": (0, 0.05)}),
    ],
)
def test_an_eighth_of_a_period_lands_on_the_full_equation(model, target, share, options):
    cycle = dc.limit_cycle(model)
    best = dc.optimal_shift(cycle, target, share * cycle.period, 2 * cycle.period, **options)
    assert lateness(cycle, best) == pytest.approx(share * cycle.period, abs=5e-4 * cycle.period)
    assert best.amplitude < 0.01
    times = (np.arange(20_000) + 0.5) * best.duration / 20_000
    assert np.mean(best(times) ** 2) * best.duration == pytest.approx(best.energy, rel=1e-4)
    assert best([-1e-9, best.duration]).tolist() == [0, 0]
    low, high = options.get("bounds", (-np.inf, np.inf))
    assert low <= best(times).min() and best(times).max() <= high


def test_a_small_shift_of_the_phase_alone_follows_the_response(cycle, response):
    best = dc.optimal_shift(dc.reduce(cycle, modes=0), "x", 0.01, 2 * cycle.period)
    assert best.energy == pytest.approx(0.01**2 / best.duration / np.mean(response**2), rel=0.03)


def test_a_shift_that_must_leave_some_amplitude_still_lands():
    m, p = dc.states("m p")
    a = sp.Symbol("a")
    transcription = a / (1 + (p(t - 18.5) / 100) ** 5)
    equations = {m: transcription - 0.03 * m(t), p: m(t) - 0.03 * p(t)}
    hes1 = dc.limit_cycle(dc.Model(equations, {a: 1}, history=[3, 100]))
    period = hes1.period
    with pytest.warns(dc.DelayccWarning, match="leaves the oscillation with a deviation"):
        best = dc.optimal_shift(dc.reduce(hes1), a, -period / 8, 2 * period, phase=period / 3)
    assert best.shift == pytest.approx(-period / 8, abs=2e-3 * period)


def test_the_nearest_shift_of_a_refusal_can_be_asked_for(cycle):
    phase_only = dc.reduce(cycle, modes=0)
    with pytest.raises(dc.OutOfRangeError, match="within the bounds") as caught:
        dc.optimal_shift(phase_only, "x", 1, cycle.period, (-0.02, 0.02))
    nearest = float(re.search(r"reached is (\S+)\. ", str(caught.value))[1])
    # To first order, the input that is always at a bound moves the phase by the integral of |Z u|.
    phases = np.linspace(0, cycle.period, 500)
    most = 0.02 * cycle.period * np.abs(dc.phase_response(cycle)(phases)).mean()
    assert nearest == pytest.approx(most, rel=0.05)
    again = dc.optimal_shift(phase_only, "x", nearest, cycle.period, (-0.02, 0.02))
    assert again.shift == pytest.approx(nearest, abs=1e-3 * cycle.period)


@pytest.fixture(scope="module")
def steering(cycle):
    lever = Lever.of(frame_of(dc.reduce(cycle)), "x")
    return Steering(lever, 0.3, cycle.period, Bounds(), 0.1)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 2**32 - 1))
def test_the_gradients_are_those_of_the_steps(steering, seed):
    inputs, direction = np.random.default_rng(seed).normal(0, 0.2, (2, 96))
    ahead, behind = (steering.outcome(inputs + k * 1e-7 * direction)[0] for k in (1, -1))
    slopes = steering.outcome(inputs)[1] @ direction
    assert slopes == pytest.approx((ahead - behind) / 2e-7, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda c: dc.optimal_waveform(c, "y"), dc.ModelError, "y"),
        (lambda c: dc.optimal_waveform(c, "x", "fast"), dc.ArgumentError, '"range" or "speed"'),
        (lambda c: dc.optimal_waveform(c, "x", bounds=1), dc.ArgumentError, "low, high"),
        (lambda c: dc.optimal_shift(c, "x", 1, 5, (1, 0)), dc.ArgumentError, "order"),
        (lambda c: dc.optimal_shift(c, "x", 1, 0), dc.ArgumentError, "duration"),
        (lambda c: dc.optimal_shift(c, "x", 1, 1e6), dc.LimitError, "Shorten"),
    ],
)
def test_bad_input_is_named(cycle, call, error, words):
    with pytest.raises(error, match=words):
        call(cycle)


def test_a_state_that_nothing_reads_cannot_move_the_phase():
    x, y = dc.states("x y")
    model = dc.Model({x: 1.8 * x(t) * (1 - x(t - 1)), y: x(t) - y(t)}, history=0.5)
    with pytest.raises(dc.ModelError, match="does not respond to y"):
        dc.optimal_shift(model, y, 0.1, 4)
