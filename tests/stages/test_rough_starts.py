"""Histories with jumps and pulses, states that leave zero, and the limit on what is stored."""

import itertools
import math
import random

import numpy as np
import pytest
import sympy as sp
from oscillators import x, y
from scipy.interpolate import CubicSpline
from scipy.stats import poisson

import delaycc as dc
from delaycc import Model, limits, t
from delaycc.model.histories.history import as_history

# After one delay, x has gained the integral of its history.
SUMMING = Model({x: x(t - 1)})
GRID = np.linspace(-1, 0, 101)
FINE = np.linspace(-1, 0, 20_001)


def joined(times, values):
    """The interpolant on FINE, as a history's samples and as `dc.sampled`."""
    forms = (times, values), dc.sampled(times, values, "cubic")
    return [as_history(SUMMING, form).function(FINE)[:, 0] for form in forms]


@pytest.mark.parametrize(
    ("times", "values"),
    [
        (np.r_[np.linspace(-1, -1e-6, 101), 0], np.r_[np.zeros(101), 1]),
        ([-1, -0.5, -0.5 + 2**-30, 0], [0, 0, 1, 1]),
        ([-1, -1e-9, 0], [0, 0, 1]),
        ([-1, -0.6, -0.5999, -0.4, -0.3999, 0], [0, 0, 1, 1, 0, 0]),
        (GRID, 1.0 * (GRID > -0.555)),
        (GRID, 1.0 * (np.arange(101) == 40)),
        (GRID, 1.0 * (np.arange(101) // 2 == 20)),
        (GRID, np.arange(101) // 3),
        (GRID, np.abs(GRID + 0.5)),
        (GRID, np.maximum(GRID + 0.503, 0)),
        (GRID, np.clip(30 * (GRID + 0.5), 0, 1)),
        (GRID, (3 * GRID) % 1),
    ],
)
def test_samples_of_straight_lines_are_joined_by_them(times, values):
    for found in joined(times, values):
        assert found == pytest.approx(np.interp(FINE, times, values), abs=1e-9)
    area = np.trapezoid(values, times)
    assert dc.simulate(SUMMING, [1], (times, values)).x[0, 0] == pytest.approx(values[-1] + area)


@pytest.mark.parametrize("count", [12, 40, 400])
@pytest.mark.parametrize(
    "profile", [lambda s: np.sin(7 * s), lambda s: np.exp(5 * s), lambda s: 1 / (1 + 9 * s * s)]
)
def test_smooth_samples_keep_the_accuracy_of_a_spline(profile, count):
    even = np.linspace(-1, 0, count)
    for times in (even, -(even**2)):
        error = np.abs(CubicSpline(times, profile(times))(FINE) - profile(FINE)).max()
        for found in joined(times, profile(times)):
            assert np.abs(found - profile(FINE)).max() < 1.5 * error


def test_samples_stay_accurate_beside_a_jump():
    def profile(sigma):
        return np.sin(3 * sigma) + (sigma > -0.505)

    away = np.abs(FINE + 0.505) > 0.005
    for found in joined(GRID, profile(GRID)):
        assert found[away] == pytest.approx(profile(FINE[away]), abs=1e-7)


@pytest.mark.parametrize("middle", [-0.9123, -0.432, -0.05])
@pytest.mark.parametrize(("width", "max_step"), [(1e-2, None), (1.1e-3, None), (5e-5, 5e-5)])
def test_a_pulse_in_a_history_is_found(middle, width, max_step):
    for pulse in (
        lambda sigma: float(abs(sigma - middle) < width / 2),
        lambda sigma: math.exp(-math.pi * ((sigma - middle) / width) ** 2),
        sp.exp(-sp.pi * ((t - middle) / width) ** 2),
    ):
        run = dc.simulate(SUMMING, [1], pulse, max_step=max_step)
        assert run.x[0, 0] == pytest.approx(width, rel=1e-7)


def test_a_pulse_is_found_within_a_short_delay_and_among_many_samples():
    model = Model({x: x(t - 1), y: y(t - 1000)})
    run = dc.simulate(model, [1], {x: lambda sigma: float(-0.44 < sigma < -0.43), y: 0})
    assert run["x"][0] == pytest.approx(0.01)
    spike = 1.0 * (np.arange(FINE.size) == 7777)
    for history in ((FINE, spike), dc.sampled(FINE, spike)):
        assert dc.simulate(SUMMING, [1], history).x[0, 0] == pytest.approx(5e-5)


@pytest.mark.parametrize("since", [-1, -0.02])
def test_a_random_history_is_refused_after_few_calls(since):
    rng, calls = random.Random(0), []

    def history(sigma):
        calls.append(sigma)
        return rng.random() * (sigma > since)

    with pytest.raises(dc.ModelError, match="random"):
        dc.simulate(SUMMING, [1], history)
    assert len(calls) < 10_000


@pytest.mark.parametrize(
    "history",
    [
        {x: np.exp, y: 2},
        [math.exp, lambda sigma: 2],
        {x: (FINE + 4, np.exp(FINE))},
        [(FINE, np.exp(FINE)), ([-1, 0], [2, 2])],
        {"x": dc.sampled(FINE, np.exp(FINE), "cubic"), "y": dc.sampled([-3, 1], [2, 2])},
    ],
)
def test_each_state_may_have_its_own_kind_of_history(history):
    model = Model({x: x(t - 1), y: y(t - 1)}, history=[0, 2])
    assert dc.simulate(model, [1], history).x[0] == pytest.approx([2 - 1 / math.e, 4], rel=1e-9)


def test_sampled_data_as_a_history():
    held = dc.sampled([-1, -0.25, 0], [4, 1, 1], "previous")
    assert dc.simulate(SUMMING, [0, 1], held)["x"] == pytest.approx([1, 4.25])
    spring = Model({x(t).diff(t, 2): -x(t - 1)})
    assert dc.simulate(spring, [5], dc.sampled([4, 5], [0, 3]), start=5).x[0].tolist() == [3, 3]
    with pytest.raises(dc.OutOfRangeError, match=r"cover -0\.5 to 0"):
        dc.simulate(SUMMING, [1], dc.sampled([-0.5, 0], [1, 1]))
    with pytest.raises(dc.ModelError, match="Give xdot a history"):
        dc.simulate(spring, [1], {x: np.sin})


@pytest.mark.parametrize(
    ("count", "delay", "ratio", "empty"),
    [(10, 0.3, 1, 0), (30, 0.3, 1, 0), (14, 0, 1, 0), (12, 1, 1e-9, 0), (12, 0.1, 1, 1e-100)],
)
def test_a_chain_of_empty_compartments(count, delay, ratio, empty):
    """Each compartment has a unit that is `ratio` times that of the one before."""
    chain = [sp.Function(f"c{i}") for i in range(count)]
    rates = {c: ratio * before(t - delay) - c(t) for before, c in itertools.pairwise(chain)}
    model = Model({chain[0]: -chain[0](t), **rates}, history=empty)
    end, places = count * (1 + delay), np.arange(count)
    run = dc.simulate(model, [end], initial={chain[0]: 1})
    expected = poisson.pmf(places, end - places * delay)
    assert run.x[0] / float(ratio) ** places == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("power", [0.5, 2.5, 9, 25])
@pytest.mark.parametrize("empty", [0, 1e-200, 1e-100])
def test_a_lone_state_leaves_zero_as_any_power(power, empty):
    run = dc.simulate(Model({x: sp.Max(t - 5, 0) ** power}), [6], empty)
    assert run.x[0, 0] == pytest.approx(1 / (power + 1), rel=1e-8)


@pytest.mark.parametrize("slope", [x(t) ** 2, 1 / (2 - t), 1 / (2 - t) ** 2, -1 / x(t)])
def test_a_true_singularity_is_still_refused(slope):
    for rtol in (1e-5, 1e-9):
        with pytest.raises(dc.ConvergenceError, match="blows up"):
            dc.simulate(Model({x: slope, y: 0}), [3], [1, 1e30], rtol=rtol)


def test_a_fast_signal_in_a_tiny_unit_is_not_taken_for_noise():
    burst = 1e-20 * sp.Heaviside(t - 50) * sp.cos(300 * t)
    run = dc.simulate(Model({x: burst, y: 0}), [100], [1e-20, 1])
    assert 1e20 * run["x"][0] == pytest.approx(1 + (math.sin(3e4) - math.sin(1.5e4)) / 300)


def test_a_tiny_state_keeps_its_digits_when_its_rate_jumps():
    stiff = Model({x: 1e6 * sp.Heaviside(t - 50) * (1e-60 * (t - 50) - x(t)), y: 0})
    assert 1e66 * dc.simulate(stiff, [50.0001], [0, 1])["x"][0] == pytest.approx(99, rel=1e-7)


def test_a_laser_pulse_comes_back_through_empty_stretches():
    """Yamada's laser with feedback. A fixed absolute tolerance gives the reference."""
    gain, loss, light = sp.symbols("gain loss light", cls=sp.Function)
    laser = Model(
        {
            gain: 0.04 * (6.5 - gain(t) - gain(t) * light(t)),
            loss: 0.04 * (5.8 - loss(t) - 1.8 * loss(t) * light(t)),
            light: (gain(t) - loss(t) - 1) * light(t) + 0.05 * light(t - 1000),
        },
        history=[6.5, 5.8, 0],
    )
    times, kick = np.linspace(0, 9000, 200), {light: sp.DiracDelta(t - 3)}
    floored = dc.simulate(laser, times, forcing=kick, rtol=1e-11, atol=1e-30)
    assert floored["gain"][-30:].min() < 6
    assert dc.simulate(laser, times, forcing=kick)["gain"] == pytest.approx(
        floored["gain"], abs=1e-5
    )


def test_a_nan_after_a_rise_from_zero_is_no_blow_up():
    with pytest.raises(dc.ConvergenceError, match="NaN"):
        dc.simulate(Model({x: 1 + sp.sqrt(1 - t)}), [3], 0)


def test_the_limit_on_stored_numbers_is_exact_and_early(monkeypatch):
    monkeypatch.setattr(limits, "STORED_NUMBERS", 8 * 5000)
    wave = Model({x: sp.cos(t)}, history=0)
    assert dc.simulate(Model({x: 0}, history=1), [4900], max_step=1).steps >= 4900
    assert 4100 < dc.simulate(wave, [2700]).steps < 5000
    with pytest.raises(dc.LimitError, match="needs 792,"):
        dc.simulate(wave, [1000], max_step=0.01)
    with pytest.raises(dc.LimitError, match="already takes"):
        dc.simulate(wave, [1e6])
    assert dc.simulate(wave, [5000], dense=False).x[0, 0] == pytest.approx(math.sin(5000), abs=1e-6)
