"""Locating and validating cycles with angles, symmetries, conserved quantities and jumps."""

import math
from functools import cache

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t
from delaycc.analysis.fitted_phases import PhaseFit
from delaycc.analysis.validation.measure import StateMeasure
from tests import lasers

pytestmark = pytest.mark.filterwarnings(
    "ignore:The (first mode left out|cycle has):delaycc.DelayccWarning"
)
x, y = dc.states("x y")

MODELS = {
    "radius": lambda: dc.Model(
        {x: -y(t) * (1.5 - y(t - 1)), y: x(t) * (1.5 - y(t - 1))}, history=[1, 0]
    ),
    "slipping": lambda: dc.Model(
        {x: 1 + 0.2 * sp.sin(y(t - 1) - x(t)), y: 2 + 0.2 * sp.sin(x(t - 1) - y(t))}, history=[0, 2]
    ),
    "laser": lambda: lasers.cartesian(lasers.MODULATED),
    "switch": lambda: dc.Model({x: -x(t) - sp.sign(x(t - 1))}, history=[0.5]),
    "reset": lambda: dc.Model(
        {x: 1.5 - x(t) + 0.3 * x(t - 0.4)}, history=[0.5], events=[dc.Event(x(t) >= 1, {x: 0})]
    ),
}


@cache
def reduced(name):
    return dc.reduce(MODELS[name]() if name in MODELS else name)


def apart(first, second, period):
    return np.abs((first - second + period / 2) % period - period / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["pll", "epidemic", "mackey_glass_varying", "neutral_logistic", "switch", "reset"]
)
def test_located_phase_is_the_lasting_shift_to_second_order(name):
    reduction = reduced(name)
    period, states = reduction.period, reduction.system.model.state_names
    push = 1e-4 * (1 + sp.sin(2 * sp.pi * t / period)) * sp.Heaviside(period - t)
    forcing = dict(zip(states, (push, -push), strict=False))
    times = np.linspace(1, 2, 12) * period
    run = dc.simulate(reduction, times, reduction.cycle.history(0.3), forcing, rtol=1e-12)
    start = dc.asymptotic_phase(reduction, run, "direct") - times[-1]
    shift = apart(start, 0.3, period)
    assert shift > 1e-6
    assert apart(reduction.track(run).phase - times, start, period).max() < 5e-3 * shift


def test_whole_turns_of_an_angle_do_not_count():
    reduction = reduced("pll")
    near = reduction.locate(lambda s: reduction.cycle(1 + s) + 0.1)
    far = reduction.locate(lambda s: reduction.cycle(1 + s) + 0.1 - 14 * np.pi)
    assert far.phase == pytest.approx(near.phase, abs=1e-7)
    times = np.linspace(0, 12, 400)
    track = reduction.track((times, reduction.cycle(times) % (2 * np.pi)))
    assert apart(track.phase, track.t, reduction.period).max() < 1e-6


@pytest.mark.parametrize("name", ["slipping", "laser"])
def test_both_phases_of_a_modulated_wave_are_located(name):
    reduction = reduced(name)
    phase = 0.7 * reduction.period
    found = reduction.locate(reduction.history(phase, 1e-3, theta=2.0))
    assert found.phase == pytest.approx(phase, rel=1e-7)
    assert found.amplitude == pytest.approx(1e-3, rel=1e-5)
    assert math.remainder(found.theta - 2, 2 * math.pi) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("name", ["epidemic", "radius"])
def test_another_level_of_a_conserved_quantity_has_no_asymptotic_phase(name):
    reduction = reduced(name)
    times = np.linspace(-12, 0, 600)
    history = times, 1.001 * reduction.cycle(times)
    with pytest.warns(dc.DelayccWarning, match="conserved quantity another value"):
        reduction.locate(history)
    with pytest.warns(dc.DelayccWarning, match="conserved quantity another value"):
        reduction.track(history)
    with pytest.raises(dc.OutOfRangeError, match="conserved quantity another value"):
        dc.asymptotic_phase(reduction, history, "direct")


def test_a_reset_at_the_wrong_time_is_warned_of():
    reduction = reduced("reset")
    with pytest.warns(dc.DelayccWarning, match="does not jump where"):
        reduction.locate(lambda s: 1.01 * reduction.cycle(0.98 * reduction.period + s))


def test_fitted_phase_of_an_angle_that_winds():
    cycle = reduced("pll").cycle
    fit = PhaseFit(cycle)
    times = np.arange(fit.matcher.samples) * cycle.period / fit.matcher.samples
    states = cycle(times + 1.3) + 6 * np.pi
    assert fit.matcher.shifts(fit.seen(states)) == pytest.approx(1.3, abs=1e-7)


@pytest.mark.parametrize(("name", "turn"), [("pll", 2 * np.pi), ("reset", 0)])
def test_the_state_error_is_about_a_shift_of_the_phase_in_radians(name, turn):
    cycle = reduced(name).cycle
    times = np.linspace(0, 20 * cycle.period, 3001)
    truth = dc.simulate(cycle, times, cycle.history())
    measure = StateMeasure.of(cycle)
    for radians in (0.03, -0.03):
        states = cycle(times + radians * cycle.period / (2 * np.pi)) + turn
        assert 0.01 < measure(states, truth, measure.half_ranges(truth)).max() < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("name", ["epidemic", "radius", "slipping"])
def test_default_input_of_a_validation_is_followed(name):
    reduction = reduced(name)
    validation = dc.validate(reduction, duration=3 * reduction.period, orders=[])
    errors = validation.errors
    assert 1e-6 < errors["floquet"]["state"] < 0.2
    assert errors["floquet"]["amplitude"] < errors["phase only"]["amplitude"]


def test_validation_refuses_a_force_that_changes_a_conserved_quantity():
    with pytest.raises(dc.ModelError, match="changes a conserved quantity"):
        dc.validate(reduced("epidemic"), {"s": 1e-3 * sp.sin(t)}, orders=[])
