"""Both frames for each kind of cycle, against simulations of the full equation."""

import pickle
import warnings
from functools import cache

import lasers
import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t
from delaycc.reduction.frames.nonlinear import nonlinear_part, nonlinear_series
from delaycc.reduction.result import frame_of

x, y, u, v, lag = dc.states("x y u v lag")


def speed(state):
    return 1 + 0.2 * sp.tanh(state)


def modulated(delay):
    """A rotating wave that a van der Pol oscillator modulates."""
    power = x(t) ** 2 + y(t) ** 2
    gain, frequency = 1 + 0.3 * u(t) - power, 0.7 + 0.4 * v(t) + power
    echo = x(t) * x(t - delay) + y(t) * y(t - delay)
    equations = {
        x: gain * x(t) - frequency * y(t) + 0.2 * x(t - delay),
        y: gain * y(t) + frequency * x(t) + 0.2 * y(t - delay),
        u: v(t),
        v: 0.15 * (1 - u(t) ** 2) * v(t) - u(t) + 0.1 * echo,
    }
    return dc.Model(equations, history=[1, 0, 1, 0])


# Each model comes with the direction of a force that keeps its conserved quantities.
KINDS = {
    "angle": (
        dc.Model({x: v(t), v: 0.4 - 0.2 * v(t) - 0.5 * sp.sin(x(t - 0.3))}, history=[0, 2]),
        [1, 1],
    ),
    "conserved": ("epidemic", [1, -1]),
    "threshold": (
        dc.Model(
            {
                x: -0.3 * x(t) - sp.tanh(2.5 * x(t - lag(t))),
                lag: 1 - speed(x(t)) / speed(x(t - lag(t))),
            },
            history=[0.3, 1],
        ),
        [1, 0],
    ),
    "varying": (dc.Model({x: -sp.tanh(2 * x(t - 1 - 0.2 * x(t)))}, history=0.3), [1]),
    "neutral": ("neutral_logistic", [1]),
    "modulated": (modulated(0.5), [1, -1, 2, 3]),
    "twisted": (lasers.cartesian(lasers.MODULATED), [0.3, 0.1, 0.01]),
    "polar": (lasers.polar(lasers.MODULATED), [0.1, 1, 0.01]),
    "reset": (
        dc.Model(
            {v: 1.5 - v(t) - 0.5 * u(t - 0.3), u: -0.3 * u(t)},
            history=[0, 0],
            events=[dc.Event(v(t) > 1, {v: 0, u: u(t) + 0.2})],
        ),
        [1, 1],
    ),
}
SMOOTH = [kind for kind in KINDS if kind != "reset"]
PHASE = 0.4


@cache
def cycle_of(kind):
    return dc.limit_cycle(KINDS[kind][0])


def reduced(kind, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.DelayccWarning)
        return dc.reduce(cycle_of(kind), **arguments)


def lasting_shifts(reduction, R, forcing=None, judge=None):
    """How far (φ, R, θ) at t = 0 seem to have moved, judged from the solution much later."""
    judge = judge or reduction
    frame, period = frame_of(judge), reduction.period
    rates = judge.spectrum.exponents[judge.spectrum.trivial :].real
    faster = rates[1] if rates.size > 1 else -1.5
    times = 12 / (rates[0] - faster) + np.linspace(0, period, 30)
    history = reduction.history(PHASE, R)
    states = dc.simulate(reduction.system, times, history, forcing, rtol=1e-12).x

    def misfit(shifts):
        theta = judge.cycle.rotation * (PHASE + times) + shifts[2] if judge.angles else None
        sizes = (R + shifts[1]) * np.exp(rates[0] * times)
        found = judge.state(PHASE + shifts[0] + times, sizes, theta=theta)
        return ((found - states) / frame.orbit.scale).ravel()

    shifts = np.zeros(2 + len(judge.angles))
    for _ in range(5):
        slopes = [
            misfit(shifts + step) - misfit(shifts - step) for step in 1e-4 * np.eye(shifts.size)
        ]
        shifts -= 2e-4 * np.linalg.lstsq(np.transpose(slopes), misfit(shifts))[0]
    return shifts


def response_errors(kind, reduction, R):
    """The relative error of each response, over a short weak pulse."""
    direction, width = np.array(KINDS[kind][1]), 0.3 * reduction.period
    pulse = sp.Piecewise((sp.sin(sp.pi * t / width) ** 4, t < width), (0, True))
    names, strength = reduction.system.model.state_names, 1e-4 / reduction.period
    more, less = (
        lasting_shifts(reduction, R, dict(zip(names, size * direction * pulse, strict=True)))
        for size in (strength, -strength)
    )
    nodes, weights = np.polynomial.legendre.leggauss(60)
    times = (nodes + 1) * width / 2
    decay = np.exp(reduction.spectrum.exponents[reduction.spectrum.trivial].real * times)
    rows = reduction.response(PHASE + times, R * decay) @ direction
    rows[:, 1] /= decay
    predicted = (weights * width / 2 * np.sin(np.pi * times / width) ** 4) @ rows
    return np.abs((more - less) / (2 * strength) / predicted - 1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SMOOTH)
def test_isostable_responses_improve_with_the_order(kind):
    low, high = (reduced(kind, frame="isostable", order=order) for order in (1, 4))
    R = 0.15 * high.amplitude_range[1]
    rough, fine = response_errors(kind, low, R), response_errors(kind, high, R)
    # The laser's series ends at order 2, in a resonance.
    assert fine.max() < (1e-3 if high.order == 4 else 3e-3)
    assert fine.max() < rough.max() / 5


@pytest.mark.parametrize("kind", ["conserved", "varying", "neutral", "modulated"])
def test_floquet_frame_has_the_asymptotic_phase_to_second_order(kind):
    reduction, judge = reduced(kind), reduced(kind, frame="isostable", order=4)
    frame = frame_of(reduction)
    R = 0.01 * frame.amplitude_unit
    shift = np.mean([lasting_shifts(reduction, size, judge=judge)[0] for size in (R, -R)])
    assert shift == pytest.approx(frame.phase_correction(np.array(PHASE), np.array([R])), rel=1e-2)


def test_asymptotic_phase_allows_for_a_nonlinear_conserved_quantity():
    floquet, judge = reduced("threshold"), reduced("threshold", frame="isostable", order=4)
    frame, gaps, corrections = frame_of(floquet), [], []
    for R in (0.005, -0.005):
        found = floquet.locate(judge.history(PHASE, R))
        gaps.append(PHASE - found.phase)
        corrections.append(frame.phase_correction(np.array(found.phase), np.array([R])))
    assert np.mean(gaps) == pytest.approx(float(np.mean(corrections)), rel=1e-2)


def test_nonlinear_term_follows_a_lag_that_moves_with_the_amplitude():
    frame, phi, R = frame_of(reduced("varying")), np.linspace(0, 4, 9), np.array([0.01])
    whole = nonlinear_part(frame.orbit, frame, phi, R)
    assert np.abs(whole).max() > 1e-5
    assert whole == pytest.approx(nonlinear_series(frame.orbit, frame, 5)(phi, R), abs=1e-9)


def test_shear_holds_the_secular_part_of_a_conserved_quantity():
    reduction = reduced("conserved")
    phase, mode = reduction.spectrum[:2]
    nodes, weights = np.polynomial.legendre.leggauss(200)

    def slope(sigma):
        return (
            mode.eigenfunction(PHASE + 1e-5, sigma) - mode.eigenfunction(PHASE - 1e-5, sigma)
        ) / 2e-5

    expected = phase.adjoint(PHASE) @ slope(0.0)
    for delay in (1, 10):
        s = (nodes + 1) * delay / 2
        z = phase.adjoint(PHASE, s)
        acts = (z[:, 1] - z[:, 0]) * reduction.cycle(PHASE + s)[:, 0] if delay == 1 else z[:, 0]
        expected += weights @ (acts * slope(s - delay)[:, 1]) * delay / 2
    shear = frame_of(reduction).shear(np.array(PHASE), np.ones(1))[0]
    assert shear == pytest.approx(expected.real, rel=1e-6)


def test_floquet_frame_of_a_modulated_wave_inverts_its_coordinates():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.DelayccWarning)
        reduction = dc.reduce(modulated(0), modes=2)
    assert reduction.angles == ("theta",)
    R = np.array([0.3, -0.4]) * reduction.amplitude_range[1]
    point = np.array([PHASE, *R, reduction.cycle.rotation * PHASE])

    def state(at):
        return reduction.state(at[0], at[1:3], theta=at[3])

    tangents = [(state(point + step) - state(point - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert reduction.response(PHASE, R) @ np.transpose(tangents) == pytest.approx(
        np.eye(4), abs=1e-6
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("modes", [0, None])
def test_no_amplitude_is_the_cycle(kind, modes):
    reduction, phi = reduced(kind, modes=modes), np.array([0.3, 7.1, -400.2])
    assert reduction.state(phi, sigma=-0.2) == pytest.approx(reduction.cycle(phi - 0.2), abs=1e-9)
    assert reduction.response(phi)[:, 0] == pytest.approx(dc.phase_response(reduction)(phi))


def test_cycle_with_jumps_has_the_first_order():
    with pytest.warns(dc.DelayccWarning, match="first order"):
        reduction = dc.reduce(cycle_of("reset"))
    assert reduction.order == 1
    assert any("first order" in note for note in reduction.notes)
    assert response_errors("reset", reduction, 0.0).max() < 1e-3
    state = reduction.state(0.3, 0.01)
    history = pickle.loads(pickle.dumps(reduction.history(0.3, 0.01)))
    assert dc.simulate(reduction.system, [0, 0.1], history).x[0] == pytest.approx(state)
    for arguments in ({"order": 2}, {"frame": "isostable"}):
        with pytest.raises(dc.ModelError, match="beyond the first order"):
            dc.reduce(cycle_of("reset"), **arguments)


@pytest.mark.parametrize("R", [0.003, -0.003])
def test_history_moves_a_reset_that_a_delay_reads(R):
    events = [dc.Event(v(t) > 1, {v: 0})]
    model = dc.Model({v: 1.5 - v(t) + 0.3 * v(t - 0.4)}, history=0, events=events)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.DelayccWarning)
        reduction = dc.reduce(model, order=1)
    period = reduction.period
    reset = dc.simulate(model, [period], reduction.cycle.history(0.0)).event_times[0]
    run = dc.simulate(model, [5 * period], reduction.history(reset + 0.1, R))
    # The history has the phase that it was made with, up to a term in R².
    assert run.event_times[-1] == pytest.approx(5 * period - 0.1, abs=2e-4)


def test_range_of_a_stiff_cycle_is_that_of_its_slow_part():
    reduction = dc.reduce("gene_enzyme", frame="isostable", order=4)
    R = reduction.amplitude_range[1] / 2
    assert R > 0.3
    times = np.linspace(0, 5, 50)
    full = dc.simulate(reduction.system, times, reduction.history(0.0, R)).x
    sizes = R * np.exp(reduction.spectrum.exponents[1].real * times)
    assert (np.abs(full - reduction.state(times, sizes)) < 2e-3 * np.ptp(full, axis=0)).all()


def test_delay_that_turns_back_has_no_isostable_frame():
    pull = 0.02 * x(t - 2 - 0.7 * x(t))
    model = dc.Model({x: y(t), y: 0.2 * (1 - x(t) ** 2) * y(t) - x(t) + pull}, history=[2, 0])
    cycle = dc.limit_cycle(model, tol=1e-6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.DelayccWarning)
        with pytest.raises(dc.ModelError, match="turns back"):
            dc.reduce(cycle, frame="isostable")


@pytest.mark.parametrize("frame", ["floquet", "isostable"])
def test_saved_wave_with_a_negative_multiplier_keeps_its_responses(frame, tmp_path):
    reduction = reduced("twisted", frame=frame)
    dc.save(reduction, tmp_path / "wave.dcc")
    loaded = dc.load(tmp_path / "wave.dcc")
    assert loaded.response(250.0, 0.01) == pytest.approx(reduction.response(250.0, 0.01))


def test_advice_names_no_series_in_the_strength_for_a_winding_angle():
    with pytest.warns(dc.DelayccWarning, match=r"Use dc.entrain\(model, waveform\) for locking"):
        dc.reduce("pll")


def test_theta_is_refused_where_there_is_none():
    with pytest.raises(dc.ArgumentError, match="modulated wave"):
        reduced("angle").state(0.0, theta=1.0)
