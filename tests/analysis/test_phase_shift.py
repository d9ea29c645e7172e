"""The response to a finite stimulus, against closed forms and direct simulation."""

import numpy as np
import pytest
import sympy as sp
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sympy import DiracDelta, Heaviside

import delaycc as dc
from delaycc import t

x, y = dc.states("x y")
omega, gain = sp.symbols("omega gain")
SQUARE = x(t) ** 2 + y(t) ** 2


def clock(growth):
    """The unit circle, run through at the rate 1. Its isochrons are rays."""
    equations = {x: gain * growth * x(t) - omega * y(t), y: gain * growth * y(t) + omega * x(t)}
    return dc.reduce(dc.Model(equations, {omega: 1, gain: 0.3}, history={x: 1, y: 0}))


def after_kick(reduction, phases, size):
    """The exact shift of a clock by a kick to x, and the radius just after it."""
    before = reduction.cycle(phases) @ [1, 1j]
    return np.angle((before + size) / before), np.abs(before + size)


@pytest.fixture(scope="module")
def radial():
    return clock(1 - SQUARE)


@pytest.fixture(scope="module")
def circadian():
    return dc.reduce("circadian")


def test_the_reference_shifts_of_the_circadian_clock(circadian):
    result = dc.phase_shift(circadian, {"M": 0.5 * DiracDelta(t)}, [0, 6, 12, 18])
    assert_allclose(result.shift, [-0.085290, -2.198382, -0.523691, 4.991098], atol=6e-7, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "kind"), [(0.999, 1), (1.001, 0)])
def test_the_type_changes_where_the_kick_passes_the_phaseless_point(radial, size, kind):
    result = dc.phase_shift(radial, {x: size * DiracDelta(t)}, [1, 2])
    assert_allclose(result.shift, after_kick(radial, result.phases, size)[0], atol=1e-8)
    assert result.type == kind
    assert f"type {kind}" in result._repr_html_()


@pytest.mark.parametrize("level", ["dde", "reduced"])
def test_the_amplitude_that_is_left_is_the_change_of_the_radius(radial, level):
    result = dc.phase_shift(radial, {x: 0.2 * DiracDelta(t)}, [0.5, 3, 5], level)
    shift, radius = after_kick(radial, result.phases, 0.2)
    assert_allclose(np.hypot(*radial.state(0, result.amplitude).T), radius, atol=1e-7)
    assert_allclose(result.shift, shift, atol=1e-7)


def test_the_error_of_the_phase_equation(radial):
    result = dc.phase_shift(radial, {x: 0.2 * DiracDelta(t)}, [1, 2], "phase")
    angles = np.angle(radial.cycle(result.phases) @ [1, 1j])
    flowed = 2 * np.arctan(np.tan(angles / 2) * np.exp(-0.2)) - angles
    assert_allclose(result.shift, flowed, atol=1e-8)
    assert_allclose(result.error, flowed - after_kick(radial, result.phases, 0.2)[0], atol=1e-8)


@pytest.mark.parametrize("level", ["dde", "reduced"])
@pytest.mark.parametrize(
    ("change", "area"),
    [
        (0.3 * Heaviside(2 - t), 0.6),
        (sp.Piecewise((500, (t > 40) & (t < 40.001)), (0, True)), 0.5),
        (sp.exp(-t) - sp.exp(-2 * t), 0.5),
        (sp.exp(t - 30) / (1 + sp.exp(t - 30)) ** 2, 1),
        (100 * sum(sp.exp(-1e6 * (t - at) ** 2) for at in (3, 47)), 0.2 * np.sqrt(np.pi)),
        (0.1 * Heaviside(sp.sin(sp.pi * t)) * Heaviside(9.5 - t), 0.5),
        (([1, 2, 4], [0.2, 0.4, 0.1]), 0.8),
        (Heaviside(4 - t), 4 - 2 * np.pi),
    ],
)
def test_a_change_of_the_frequency_shifts_by_its_area(radial, change, area, level):
    assert_allclose(dc.phase_shift(radial, {omega: change}, 1, level).shift, area, atol=1e-7)


def test_a_pulse_that_begins_before_its_time_zero_is_given_whole(radial):
    with pytest.warns(dc.DelayccWarning, match="begins before"):
        centred = dc.phase_shift(radial, {x: 0.2 * sp.exp(-(t**2))}, 7)
    later = dc.phase_shift(radial, {x: 0.2 * sp.exp(-((t - 6) ** 2))}, 1)
    assert_allclose(centred.shift, later.shift, atol=1e-8)


def test_a_finite_train_is_its_impulses(radial):
    train = dc.phase_shift(radial, {x: 0.1 * dc.impulses(2) * Heaviside(5 - t)}, 1)
    single = dc.phase_shift(radial, {x: sum(0.1 * DiracDelta(t - at) for at in (0, 2, 4))}, 1)
    assert train.span == (0, 4)
    assert_allclose([train.shift, train.amplitude], [single.shift, single.amplitude], atol=1e-9)


def test_an_impulse_of_a_rate_of_decay_is_the_limit_of_pulses(circadian):
    impulse = dc.phase_shift(circadian, {"q_M": 0.4 * DiracDelta(2 * t - 2)}, 6)
    pulse = dc.phase_shift(circadian, {"q_M": 20000 * Heaviside(5e-6 - abs(t - 1))}, 6)
    assert_allclose(impulse.shift, pulse.shift, atol=1e-6)


def test_a_phase_that_ends_at_rest_is_marked_and_the_others_are_kept():
    bistable = clock((1 - SQUARE) * (SQUARE - 0.25))
    phases = np.array([0.5, 2, np.pi]) - np.angle(bistable.cycle(0) @ [1, 1j])
    with pytest.warns(dc.DelayccWarning, match="1 of the 3 phases have no shift"):
        result = dc.phase_shift(bistable, {x: 0.8 * DiracDelta(t)}, phases)
    assert result.valid.tolist() == [True, True, False]
    assert "equilibrium" in result.reasons[2]
    assert_allclose(result.shift[:2], after_kick(bistable, phases[:2], 0.8)[0], atol=1e-8)
    with pytest.warns(dc.DelayccWarning, match="undecided"):
        assert result.type is None
    ax = dc.plot.phase_shift(result, ax=Figure().subplots())
    assert_allclose(ax.lines[-1].get_xdata(), phases[2] % bistable.period)


def test_a_kick_may_make_a_neuron_fire_at_once():
    neuron = dc.Model({x: 2 - x(t)}, history=0, events=[dc.Event(x(t) > 1, {x: 0})])
    cycle = dc.limit_cycle(neuron)
    phases = np.array([0, 0.2, 0.6])
    before = cycle(phases)[:, 0]
    advance = np.log((2 - before) / (2 - np.minimum(before + 0.2, 1)))
    assert_allclose(dc.phase_shift(cycle, {x: 0.2 * DiracDelta(t)}, phases).shift, advance, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gene", "pll", "neutral_logistic", "relay"])
def test_a_weak_kick_gives_the_response_and_a_strong_pulse_agrees_with_a_long_run(name):
    cycle = dc.limit_cycle(name)
    state, phase, end = cycle.system.model.state_names[0], 0.3 * cycle.period, 300.3 * cycle.period
    weak = dc.phase_shift(cycle, {state: 1e-5 * DiracDelta(t)}, phase)
    assert_allclose(weak.shift / 1e-5, dc.phase_response(cycle)(phase)[0], rtol=1e-3)
    pulse = {state: 0.2 * Heaviside(1 - t)}
    shift = dc.phase_shift(weak, pulse, phase).shift[0]
    run = dc.simulate(cycle, [end], cycle.history(phase), pulse, rtol=1e-11, dense=False)
    assert_allclose(run.x[-1], cycle(phase + end + shift), atol=1e-6, rtol=0)


@pytest.mark.parametrize("endless", [1, sp.sin(t), sp.exp(t), 1 / (1 + t), dc.impulses(3)])
def test_a_stimulus_must_end(radial, endless):
    with pytest.raises(dc.ModelError, match="does not end"):
        dc.phase_shift(radial, {x: endless}, 0)


def test_bad_arguments(radial):
    with pytest.raises(dc.ModelError, match=r"no state z.*no parameter z"):
        dc.phase_shift(radial, {"z": DiracDelta(t)})
    with pytest.raises(dc.ModelError, match="maps a state"):
        dc.phase_shift(radial, DiracDelta(t))
    with pytest.raises(dc.ArgumentError, match="list of phases"):
        dc.phase_shift(radial, {x: DiracDelta(t)}, [])
    with pytest.raises(dc.ModelError, match="conserved"):
        dc.phase_shift("epidemic", {"i": 0.01 * DiracDelta(t)}, 0)
