"""Rotating and modulated waves, against reference values, closed forms and direct kicks."""

import pickle
from functools import cache

import numpy as np
import pytest
import sympy as sp
from scipy import optimize, special

import delaycc as dc
from delaycc import t
from tests import lasers

# Fourier collocation and DDE-BIFTOOL agree on these to 1e-12.
PERIOD, ROTATION = 186.18494986093273, -0.008891947263298778
PAIR = -0.0010396760951948921 + 0.01188897946966754j
MULTIPLIERS = [1, 1, -0.4050732091996503, -0.06643536442093609, PAIR, PAIR.conjugate()]
# These solve the closed-form equations of the rotating wave.
FREQUENCY = -0.017819327396469107
ROOTS = [
    -0.0025653277730753985 + 0.034351689618203625j,
    -0.02015530362869219 + 0.04993538282245309j,
]
# Each form has its unit of time.
FORMS = {"cartesian": 1, "complex_form": 1, "polar": 1, "in_si_units": 2e-12}
x, y, u, v = dc.states("x y u v")
s = sp.Symbol("s")
NOW, BEFORE = x(t) ** 2 + y(t) ** 2, x(t - 1) ** 2 + y(t - 1) ** 2


@cache
def laser(form, phase=lasers.MODULATED):
    return dc.limit_cycle(getattr(lasers, form)(phase))


def pulsing(extra=lambda z: 0, frequency=1, shear=0.3):
    """A field whose intensity obeys Hutchinson's equation, but for an extra term."""
    speed = frequency + shear * NOW
    equations = {
        x: (1 - BEFORE) * x(t) - speed * y(t) + extra(x),
        y: (1 - BEFORE) * y(t) + speed * x(t) + extra(y),
    }
    return dc.Model(equations, history=[0.5, 0])


@pytest.mark.parametrize("form", FORMS)
def test_the_modulated_laser(form):
    cycle, unit = laser(form), FORMS[form]
    spectrum = dc.floquet(cycle, 6)
    assert cycle.period / unit == pytest.approx(PERIOD, rel=1e-10)
    assert cycle.rotation * unit == pytest.approx(ROTATION, rel=1e-10)
    assert spectrum.trivial == 2
    assert spectrum.multipliers == pytest.approx(MULTIPLIERS, abs=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_the_rotating_laser(form):
    cycle, unit = laser(form, lasers.ROTATING), FORMS[form]
    spectrum = dc.floquet(cycle, 5)
    roots = np.array([0, ROOTS[0], np.conj(ROOTS[0]), ROOTS[1], np.conj(ROOTS[1])])
    assert cycle.rotation * unit == pytest.approx(FREQUENCY, rel=1e-10)
    assert cycle.period * abs(cycle.rotation) == pytest.approx(2 * np.pi, rel=1e-14)
    assert spectrum.trivial == 1
    expected = np.sort_complex(np.exp(roots * cycle.period / unit))
    assert np.sort_complex(spectrum.multipliers) == pytest.approx(expected, abs=1e-9)
    if form == "polar":
        assert spectrum.exponents == pytest.approx(roots, abs=1e-12)
    else:
        assert (np.abs(spectrum.exponents.imag) <= np.pi / cycle.period).all()


def test_the_phase_starts_with_a_real_field_and_the_extrema_are_those_of_the_torus():
    cycle = laser("cartesian")
    intensity = (cycle(np.arange(200) * cycle.period / 200)[:, :2] ** 2).sum(axis=1)
    assert cycle(0.0)[:2] == pytest.approx([np.sqrt(intensity.mean()), 0], abs=1e-10)
    assert intensity[1] > intensity[0]
    amplitude = np.sqrt(0.14166175058521666)
    assert cycle.maximum == pytest.approx([amplitude, amplitude, 0.0029605340330424285])
    assert cycle.minimum == pytest.approx([-amplitude, -amplitude, -0.007555761556976859])


def shifts(cycle, phase, kick, periods, polar=False):
    """The lasting shifts of the phase and of the angle after a kick, from the first field."""
    end = periods * cycle.period
    run = dc.simulate(cycle, end, cycle.history(phase), initial=cycle(phase) + kick, rtol=1e-12)
    times = end - np.linspace(0, cycle.period, 9)

    def field(states):
        first, second = states[:, 0], states[:, 1]
        return first * np.exp(1j * second) if polar else first + 1j * second

    def misses(shift):
        wave = field(cycle(phase + times + shift[0] * cycle.period))
        lag = shift[1] - cycle.rotation * shift[0] * cycle.period
        return np.log(field(run(times)) / wave / np.exp(1j * lag)).view(float)

    found = optimize.least_squares(misses, np.zeros(2), method="lm", xtol=1e-15, ftol=1e-15).x
    return found * [cycle.period, 1]


def assert_responses_match_kicks(cycle, periods, polar=False):
    response, phase = dc.phase_response(cycle), 1.37 * cycle.period
    sizes = np.ptp(cycle(np.linspace(0, cycle.period)), axis=0)
    kick = 1e-4 * sizes * np.array([1, -0.7, 0.4])[: sizes.size]
    ahead, behind = (shifts(cycle, phase, sign * kick, periods, polar) for sign in (1, -1))
    predicted = [response(phase) @ kick, response.rotation(phase) @ kick]
    assert (ahead - behind) / 2 == pytest.approx(predicted, rel=1e-5, abs=0)


@pytest.mark.parametrize("form", ["cartesian", "polar", "in_si_units"])
def test_both_responses_agree_with_kicks(form):
    assert_responses_match_kicks(laser(form), 22, polar=form == "polar")


@pytest.mark.parametrize(
    "extra",
    [
        lambda z: z(t - 0.5 - NOW / 5) / 10,
        lambda z: z(t - 0.5).diff(t) / 10,
        lambda z: sp.Integral(z(t - s), (s, 0.2, 0.7)) / 5,
    ],
    ids=["state-dependent", "neutral", "window"],
)
def test_every_kind_of_read_turns_with_the_frame(extra):
    cycle = dc.limit_cycle(pulsing(extra))
    times = np.linspace(0, 2 * cycle.period, 9)
    run = dc.simulate(cycle, times[-1], cycle.history(), rtol=1e-11)
    assert run(times) == pytest.approx(cycle(times), abs=1e-8)
    assert_responses_match_kicks(cycle, 8)


def test_a_mode_is_a_deviation_from_the_rotating_states():
    cycle = laser("cartesian")
    mode, size, end = dc.floquet(cycle)[2], 1e-7, 1.3 * cycle.period

    def reached(sign):
        def history(sigma):
            return cycle(sigma) + sign * size * mode.eigenfunction(0.0, sigma).real

        return dc.simulate(cycle, end, history, rtol=1e-13)(end)

    expected = (np.exp(mode.exponent * end) * mode.eigenfunction(end)).real
    assert (reached(1) - reached(-1)) / (2 * size) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("frequency", [0, 1, -200])
def test_the_rotation_is_the_true_mean_rate(frequency):
    """The intensity is Hutchinson's with r = 2, and the angle turns at the given frequency."""
    cycle = dc.limit_cycle(pulsing(frequency=frequency, shear=0))
    intensity = dc.limit_cycle(dc.Model({u: 2 * u(t) * (1 - u(t - 1))}, history=0.25))
    assert cycle.period == pytest.approx(intensity.period, rel=1e-10)
    assert cycle.rotation == pytest.approx(frequency, rel=1e-10, abs=0)
    assert dc.floquet(cycle).multipliers[2] == pytest.approx(dc.floquet(intensity).multipliers[1])
    assert dc.phase_response(cycle).rotation(0.0) == pytest.approx([0, 1], abs=1e-8)


@pytest.mark.parametrize("frequency", [1e-3, -1e-6, 600.0])
def test_a_very_slow_or_very_fast_wave_has_the_roots_of_its_frame(frequency):
    """With the feedback in phase, the amplitude and the angle have one scalar equation each."""
    gain, delay = 0.3, 3.0
    cycle = dc.limit_cycle(lasers.stuart_landau(frequency, gain, delay, phase=frequency * delay))
    spectrum = dc.floquet(cycle, 6)
    roots = [
        special.lambertw(gain * delay * np.exp(damping * delay), k) / delay - damping
        for damping in (gain, 2 + gain)
        for k in range(-4, 5)
    ]
    roots.sort(key=lambda root: (-round(root.real, 9), -root.imag))
    assert cycle.rotation == pytest.approx(frequency, rel=1e-8, abs=0)
    assert spectrum.trivial == 1
    assert spectrum.exponents == pytest.approx(roots[:6], abs=1e-10)
    first, second = cycle(0.2 * cycle.period)
    across = np.array([-second, first]) / (1 + gain * delay)
    assert dc.phase_response(cycle).rotation(0.2 * cycle.period) == pytest.approx(across, abs=1e-7)


def test_a_kick_to_a_slow_wave_decays_as_its_mode_and_adjoint_say():
    cycle = dc.limit_cycle(lasers.stuart_landau(0.01, phase=0.01))
    mode, phase, size, later = dc.floquet(cycle)[1], 0.3 * cycle.period, 1e-4, 6.0
    assert abs(mode.multiplier) < 1e-100
    outward = cycle(phase)

    def reached(sign):
        start = cycle(phase) + sign * size * outward
        return dc.simulate(cycle, later, cycle.history(phase), initial=start, rtol=1e-13)(later)

    amplitude = mode.adjoint(phase) @ outward * np.exp(later * mode.exponent)
    expected = amplitude * mode.eigenfunction(phase + later)
    assert (reached(1) - reached(-1)) / (2 * size) == pytest.approx(expected, rel=2e-3)


def test_a_laser_with_faint_feedback_turns_once_in_a_million_time_scales():
    eta = 1e-7
    waves = [
        dc.limit_cycle(form(lasers.ROTATING).with_parameters(eta=eta))
        for form in (lasers.cartesian, lasers.polar)
    ]
    angle = lasers.ROTATING - 100 * waves[0].rotation
    assert waves[0].rotation == pytest.approx(eta * (np.sin(angle) - 4 * np.cos(angle)), abs=1e-17)
    cartesian, polar = (dc.floquet(wave).exponents for wave in waves)
    assert cartesian == pytest.approx(polar, abs=1e-10)


def test_a_wave_that_does_not_turn_is_a_circle_of_equilibria():
    with pytest.raises(dc.NoCycleError, match="circle of equilibria"):
        dc.limit_cycle(lasers.stuart_landau(0))


def test_the_bundled_waves():
    feedback = dc.limit_cycle("stuart_landau_feedback")
    assert feedback.rotation == pytest.approx(1 - 0.3 * np.sin(6 * feedback.rotation), rel=1e-12)
    assert dc.limit_cycle("lang_kobayashi").rotation == pytest.approx(FREQUENCY, rel=1e-10)
    assert dc.limit_cycle("wilson_cowan").rotation == 0


def test_two_lasers_lock_in_antiphase():
    pair = dc.limit_cycle(lasers.two_lasers(2))
    one = dc.limit_cycle(lasers.cartesian(2 - np.pi), guess=pair(0.0)[:3])
    assert pair.period == pytest.approx(one.period, rel=1e-9)
    assert pair.rotation == pytest.approx(one.rotation, rel=1e-9)
    assert pair(50.0)[3:] == pytest.approx(one(50.0) * [-1, -1, 1], abs=1e-8)


def test_two_fields_with_a_symmetry_each():
    second = u(t) ** 2 + v(t) ** 2
    growth = 1 - second + BEFORE / 5
    equations = dict(zip((x, y), pulsing(shear=0).rhs, strict=True))
    equations |= {u: growth * u(t) - 0.37 * v(t), v: growth * v(t) + 0.37 * u(t)}
    cycle = dc.limit_cycle(dc.Model(equations, history=[0.5, 0, 0.5, 0]))
    assert dc.floquet(cycle).trivial == 3
    angles = np.angle(cycle(cycle.period).view(complex) / cycle(0.0).view(complex))
    assert np.exp(1j * angles) == pytest.approx(np.exp(1j * cycle.period * np.array([1, 0.37])))


def test_every_kind_of_guess_leads_to_the_modulated_wave():
    cycle = laser("cartesian")
    run = dc.simulate(cycle, 3000, cycle.history(40.0))
    nearby = dc.limit_cycle(cycle.system.with_parameters(eta=0.0055), guess=cycle)
    assert abs(nearby.period / PERIOD - 1) > 1e-3
    for options in ({"guess": run}, {"guess": run, "period": 185}, {"guess": nearby}):
        again = dc.limit_cycle(cycle.system, **options)
        assert again(100.0) == pytest.approx(cycle(100.0), abs=1e-9)


def test_an_unstable_modulated_wave_is_followed_past_its_period_doubling():
    cycle = laser("cartesian")
    beyond = dc.limit_cycle(cycle.system.with_parameters(eta=0.006), guess=cycle)
    assert not beyond.stable
    assert dc.floquet(beyond).multipliers[2].real < -1


def test_a_modulated_wave_can_be_pickled():
    again = pickle.loads(pickle.dumps(laser("cartesian")))
    assert dc.floquet(again, 6).multipliers == pytest.approx(MULTIPLIERS, abs=1e-9)


def test_a_saved_modulated_wave_still_turns(tmp_path):
    spectrum = dc.floquet(laser("cartesian"))
    dc.save(spectrum, tmp_path / "wave.npz")
    again = dc.load(tmp_path / "wave.npz")
    assert again.cycle(500.0) == pytest.approx(spectrum.cycle(500.0), abs=1e-13)
    assert again[1].adjoint(500.0) == pytest.approx(spectrum[1].adjoint(500.0), rel=1e-8)


def test_a_rough_ellipse_is_a_guess_at_the_rotating_wave():
    cycle = dc.limit_cycle("stuart_landau_feedback", [sp.cos(t), 0.8 * sp.sin(t)], period=6)
    assert dc.floquet(cycle).trivial == 1
    assert cycle.rotation == pytest.approx(1 - 0.3 * np.sin(6 * cycle.rotation), rel=1e-12)
