import math
import pickle
import warnings
from functools import cache

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq

import delaycc as dc
from delaycc import t

# From an independent dense Fourier solver: model, history, phase, amplitude.
REFERENCE = [
    ("cubic", sp.sin(t) + 0.1 * sp.sin(t / 2), 0.07883643, 0.09653610),
    ("cubic", sp.sin(t) + 0.5 * sp.sin(t / 2), 0.28789012, 0.42113871),
    ("gene", 3, 2.11564075, 2.37756010),
    ("gene", 9, 1.03475736, -0.41341520),
]
# A real mode, a negative multiplier, a complex pair, a distributed delay and a sharp cycle.
MODELS = ["gene", "mackey_glass", "stuart_landau_feedback", "cubic_window", "wilson_cowan"]


@cache
def reduced(name, frame="floquet", order=3, modes=None):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The first mode left out")
        return dc.reduce(name, modes, frame, order)


def amplitude_in(reduction, part):
    low, high = np.clip(
        reduction.amplitude_range, *np.array([-1, 1]) * reduction._frame.amplitude_unit
    )
    size = part * min(-low, high)
    return size if reduction.modes == 1 else size * np.array([0.6, -0.8])


@pytest.mark.parametrize(("name", "history", "phase", "amplitude"), REFERENCE)
def test_reference_locations(name, history, phase, amplitude):
    found = reduced(name).locate(history)
    assert (found.phase, found.amplitude) == pytest.approx((phase, amplitude), abs=2e-8)


@pytest.mark.parametrize(("name", "history"), [("cubic", sp.sin(t) - sp.sin(t / 2)), ("gene", 5)])
def test_no_root_is_refused(name, history):
    with pytest.raises(dc.OutOfRangeError, match="no root"):
        reduced(name).locate(history)


@pytest.mark.parametrize("frame", ["floquet", "isostable"])
@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=5, deadline=None, derandomize=True)
@given(turn=st.floats(0, 0.999), part=st.floats(-0.4, 0.4))
def test_locate_inverts_history(name, frame, turn, part):
    reduction = reduced(name, frame)
    phi, amplitude = turn * reduction.period, amplitude_in(reduction, part)
    found = reduction.locate(reduction.history(phi, amplitude))
    assert found.phase == pytest.approx(phi, abs=1e-8)
    assert found.amplitude == pytest.approx(amplitude, abs=1e-8)
    assert found.distance < 1e-7


def test_two_roots_close_together_near_the_pole():
    reduction = reduced("circadian")
    found = reduction.locate(reduction.history(4.8565, -0.1274))
    assert (found.phase, found.amplitude) == pytest.approx((4.8565, -0.1274), abs=1e-7)


def test_a_turn_flips_the_amplitude_of_a_negative_multiplier():
    reduction = reduced("mackey_glass")
    found = reduction.locate(reduction.history(reduction.period + 0.5, 0.02))
    assert (found.phase, found.amplitude) == pytest.approx((0.5, -0.02), abs=1e-9)


def test_a_history_with_a_kink_and_a_jump_against_the_closed_form():
    """For the cubic model q0*(s) = c cos(φ + s), and the delayed coefficient is known."""

    def history(s):
        return np.sin(s + 1) + 0.2 * abs(s + 0.4) + 0.1 * (s > -1.1)

    def condition(phi):
        def integrand(s):
            later = phi + s + np.pi / 2
            coefficient = -1 + 0.1 * np.sin(later) * np.cos(later)
            return np.cos(later) * coefficient * (history(s) - np.sin(phi + s))

        past = quad(integrand, -np.pi / 2, 0, points=[-1.1, -0.4], epsabs=1e-13)[0]
        return np.cos(phi) * (history(0) - np.sin(phi)) + past

    expression = sp.sin(t + 1) + 0.2 * abs(t + 0.4) + 0.1 * sp.Heaviside(t + 1.1)
    for form in history, expression:
        assert reduced("cubic").locate(form).phase == pytest.approx(
            brentq(condition, 0.5, 1.5), abs=1e-9
        )


@pytest.mark.parametrize(("name", "order"), [("cubic", 10), ("cubic_window", 8)])
def test_isostable_error_is_second_order_in_the_distance(name, order):
    reduction = reduced(name, "isostable", order)

    def error(size):
        def history(s):
            return reduction.state(2.0, 0.15, s) + size * np.cos(5 * s)

        return reduction.locate(history).phase - dc.asymptotic_phase(reduction, history, "direct")

    assert error(0.04) / error(0.01) == pytest.approx(16, rel=0.1)


def test_isostable_amplitudes_out_of_range_are_refused():
    reduction = reduced("cubic", "isostable", 4)
    with pytest.raises(dc.OutOfRangeError, match="can be trusted"):
        reduction.locate(3 * sp.sin(t))


@pytest.mark.parametrize("name", MODELS[:3])
def test_free_solutions_move_linearly_in_isostable_coordinates(name):
    reduction = reduced(name, "isostable", 6)
    start, times = amplitude_in(reduction, 0.1), np.linspace(0, 2.3 * reduction.period, 40)
    found = reduction.track(
        dc.simulate(reduction, times, reduction.history(0.2, start), rtol=1e-11)
    )
    exact = reduction.simulate(times, (0.2, start))
    turns, phase = np.divmod(exact.phase, reduction.period)
    signs = (-1) ** turns if name == "mackey_glass" else 1
    assert found.valid.all()
    assert found.phase == pytest.approx(phase, abs=1e-7)
    assert found.amplitude == pytest.approx(exact.amplitude * signs, abs=1e-7)


def test_track_marks_bad_points_and_agrees_with_locate():
    reduction = reduced("cubic")
    run = dc.simulate(reduction, np.linspace(0, 375, 76), 0.1)
    found = reduction.track(run)
    assert not found.valid[0]
    assert np.isnan(found.phase[~found.valid]).all()
    assert found.valid[-20:].all()
    assert reduction.locate(run).phase == pytest.approx(found.phase[-1], abs=1e-8)
    assert reduction.locate(run.history(300)).amplitude == pytest.approx(
        found.amplitude[60], abs=1e-8
    )
    with pytest.raises(dc.OutOfRangeError):
        reduction.locate(run.history(0))


def test_track_takes_samples():
    times = np.linspace(100, 110, 400)
    found = reduced("cubic").track((times, np.sin(times)))
    assert found.t[0] == pytest.approx(100 + np.pi / 2, abs=0.03)
    assert found.phase == pytest.approx(found.t % (2 * np.pi), abs=1e-7)


def test_no_modes_and_no_delay():
    found = reduced("cubic", modes=0).locate(REFERENCE[1][1])
    assert found.phase == pytest.approx(REFERENCE[1][2], abs=2e-8)
    assert found.amplitude.shape == (0,)
    x, y = sp.symbols("x y", cls=sp.Function)
    growth = 1 - x(t) ** 2 - y(t) ** 2
    model = dc.Model({x: growth * x(t) + y(t), y: growth * y(t) - x(t)}, history=[1, 0])
    point = 1.1 * np.array([np.sin(2), np.cos(2)])
    found = dc.reduce(model).locate(point)
    assert (found.phase, found.amplitude) == pytest.approx((2, 0.1), abs=1e-9)
    found = dc.reduce(model, frame="isostable", order=14).locate(point)
    assert (found.phase, found.amplitude) == pytest.approx((2, (1 - 1.1**-2) / 2), abs=1e-9)


def test_track_refuses_what_it_cannot_follow():
    reduction = reduced("cubic")
    run = dc.simulate(reduction, [0, 5])
    with pytest.raises(dc.OutOfRangeError, match="covers"):
        reduction.track(run, [6])
    with pytest.raises(dc.OutOfRangeError, match="later times"):
        reduction.track(run, [-1])
    with pytest.raises(dc.ArgumentError, match="2 states"):
        reduction.track(dc.simulate("her1", [0, 1]))
    with pytest.raises(dc.ArgumentError, match="use locate"):
        reduction.track(0.5)
    assert reduction.track(run, []).phase.shape == (0,)


def test_results_pickle_and_cannot_change():
    reduction = reduced("gene", "isostable")
    found = reduction.locate(9)
    assert pickle.loads(pickle.dumps(found)).phase == found.phase
    assert pickle.loads(pickle.dumps(reduction)).locate(9).phase == pytest.approx(found.phase)
    with pytest.raises(AttributeError):
        found.phase = 0


def test_no_far_root_stands_in_for_one_that_is_out_of_range():
    reduction = reduced("mackey_glass", "isostable", 4)
    forcing = {"x": 0.06 * sp.sin(2.44 * t)}
    run = dc.simulate(reduction, np.linspace(0, 20, 150), reduction.cycle, forcing)
    found = reduction.track(run)
    assert 0 < found.valid.mean() < 1
    assert found.distance[found.valid].max() < 0.2


def test_a_root_on_another_part_of_the_cycle_is_reported():
    """Beside van der Pol's fast jump, the nearby roots have met and vanished."""
    x, y = sp.symbols("x y", cls=sp.Function)
    model = dc.Model({x: y(t), y: 3 * (1 - x(t) ** 2) * y(t) - x(t)}, history=[2, 0])
    reduction = dc.reduce(model, modes=0)
    phases = np.linspace(0, reduction.period, 60)
    states, strays = reduction.cycle(phases) + np.array([0.05, 0]), 0
    for phase, state in zip(phases, states, strict=True):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = reduction.locate(state)
        if abs(math.remainder(found.phase - phase, reduction.period)) > reduction.period / 8:
            strays += 1
            assert "another part of the cycle" in str(caught[0].message)
        elif found.distance < 0.05:
            assert not caught
    assert strays


def test_a_point_far_from_its_history_is_reported():
    reduction = reduced("gene")
    with pytest.warns(dc.DelayccWarning, match="describes the history poorly"):
        assert reduction.locate(14).distance > 0.5
    with pytest.warns(dc.DelayccWarning, match="At 1 of the 2 times, first at t = 0"):
        assert reduction.track(dc.simulate(reduction, [0, 50], 14)).valid.all()


@pytest.mark.slow
def test_an_endless_kernel_needs_no_finer_quadrature_than_the_frame():
    x, s = sp.Function("x"), sp.Symbol("s")
    mean = sp.Integral(8**8 / 5040 * s**7 * sp.exp(-8 * s) * x(t - s), (s, 0, sp.oo))
    reduction = dc.reduce(dc.Model({x: 2.2 * x(t) * (1 - mean)}, history=0.5))
    found = reduction.locate(reduction.history(1.0, 0.1))
    assert (found.phase, found.amplitude) == pytest.approx((1.0, 0.1), abs=1e-8)
    assert len(reduction._locator._pairing.groups) < 400
