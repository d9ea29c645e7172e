"""Cycles on which the right-hand side jumps, or on which events reset the states."""

import math
import warnings

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t

x, v, w, s, theta = dc.states("x v w s theta")
H = sp.Heaviside
FIRE = dc.Event(v(t) > 1, {v: 0})
MODELS = {
    "relay": dc.load_model("relay"),
    "delayed synapse": dc.load_model("integrate_and_fire"),
    "firing rates": dc.Model(
        {x: -x(t) + H(0.2 + x(t - 0.5) - 2 * v(t - 0.2)), v: (H(x(t - 0.2) - 0.4) - v(t)) / 1.5},
        history=[0.6, 0.1],
    ),
    "varying delay": dc.Model({x: -x(t) - sp.sign(x(t - 1 - 0.2 * x(t)))}, history=0.5),
    "winding angle": dc.Model({theta: 1.5 - 0.5 * sp.sign(sp.sin(theta(t - 1)))}, history=0.1),
    "sawtooth": dc.Model({theta: 2 - 0.4 * sp.Mod(theta(t - 0.5), 2 * sp.pi) / sp.pi}, history=0.1),
    "exponential spike": dc.Model(
        {
            v: (20 * sp.exp((v(t) + 50) / 2) - 10 * (v(t) + 70) - w(t) + 500) / 200,
            w: (2 * (v(t) + 70) - w(t)) / 30,
        },
        history=[-70, 0],
        events=[dc.Event(v(t) > -30, {v: -58, w: w(t) + 60})],
    ),
    "delay of many periods": dc.Model({v: 1.5 - v(t) + 0.1 * v(t - 2.6)}, history=0, events=[FIRE]),
    "first state jumps up": dc.Model(
        {s: -2 * s(t), v: 1.5 - v(t) - 0.5 * s(t - 1.7)},
        history=0,
        events=[dc.Event(v(t) > 1, {v: 0, s: s(t) + 1})],
    ),
}


@pytest.mark.parametrize("tau", [0.3, 1.0, 2.5])
def test_a_relay_has_its_closed_form(tau):
    cycle = dc.limit_cycle(dc.load_model("relay").with_parameters(tau=tau))
    assert cycle.period == pytest.approx(2 * math.log(2 * math.exp(tau) - 1), abs=1e-11)
    peak = 1 - math.exp(-tau)
    assert cycle(tau)[0] == pytest.approx(peak, abs=1e-10)


def test_a_leaky_integrator_has_its_closed_form():
    cycle = dc.limit_cycle(dc.Model({v: 2 - v(t)}, history=0, events=[FIRE]))
    assert cycle.period == pytest.approx(math.log(2), abs=1e-10)
    phases = cycle.period * np.arange(0.05, 1, 0.1)
    response = dc.phase_response(cycle)(phases)
    assert response == pytest.approx(1 / (2 - cycle(phases)), abs=1e-8)


def test_a_ring_of_three_switches_has_the_golden_multipliers():
    # Each step of this Glass network is a fractional linear map, whose eigenvalues are known.
    rates = {x: H(0.5 - w(t)) - x(t), v: H(x(t) - 0.5) - v(t), w: H(v(t) - 0.5) - w(t)}
    cycle = dc.limit_cycle(dc.Model(rates, history=[0.1, 0.2, 0.7]))
    golden = (1 + math.sqrt(5)) / 2
    assert cycle.period == pytest.approx(6 * math.log(golden), abs=1e-11)
    assert dc.floquet(cycle, 3).multipliers == pytest.approx([1, golden**-6, golden**-12], abs=1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_the_phase_response_is_that_to_direct_kicks(name):
    model = MODELS[name]
    cycle = dc.limit_cycle(model)
    response = dc.phase_response(cycle)
    kick = 1e-5 * np.eye(len(model.states))[-1]
    for phase in cycle.period * np.array([0.13, 0.58]):
        late = 20.2 * cycle.period
        ahead, behind = (
            dc.simulate(
                model, [0, late], cycle.history(phase), initial=cycle(phase) + push, rtol=1e-12
            ).x[-1]
            for push in (kick, -kick)
        )
        slope = (cycle(phase + late + 1e-6) - cycle(phase + late - 1e-6)) / 2e-6
        shift = (ahead - behind) @ slope / (slope @ slope) / 2e-5
        assert response(phase)[-1] == pytest.approx(shift, abs=1e-6)


def test_the_slowest_multiplier_is_the_ratio_of_successive_intervals():
    model = MODELS["delayed synapse"]
    spikes = dc.simulate(model, [0, 16], rtol=1e-12).event_times
    cycle = dc.limit_cycle(model)
    excess = np.diff(spikes) - cycle.period
    assert dc.floquet(cycle, 2).multipliers[1] == pytest.approx(excess[3] / excess[2], rel=1e-3)


def test_deviations_that_a_reset_erases_give_no_multipliers():
    # Only the last spike's time and the synapse are remembered, so the return map has two modes.
    model = MODELS["delayed synapse"].with_parameters(tau=1.34)
    with pytest.warns(dc.DelayccWarning, match="of the 6 Floquet exponents"):
        multipliers = dc.floquet(model, 6).multipliers
    assert (np.abs(multipliers) > 1e-10).sum() == 2


def test_a_delayed_event_has_its_closed_form():
    inhibit = dc.Event(v(t) > 1, {v: v(t) - 0.2}, delay=0.5, late_values=True)
    cycle = dc.limit_cycle(dc.Model({v: 1.5 - v(t)}, history=0, events=[FIRE, inhibit]))
    assert cycle.period == pytest.approx(math.log((1.5 + 0.2 * math.exp(0.5)) / 0.5), abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0.5, 3.1])
@pytest.mark.parametrize("late", [True, False])
def test_a_run_from_any_phase_stays_on_a_cycle_whose_events_wait(delay, late):
    synapse = dc.Event(v(t) > 1, {w: w(t) / 2 + 0.2}, delay=delay, late_values=late)
    cycle = dc.limit_cycle(
        dc.Model({v: 1.5 - v(t) - w(t), w: -w(t)}, history=0, events=[FIRE, synapse])
    )
    times = np.array([0.731, 2.377, 5.113]) * cycle.period
    for phase in np.arange(-1, 9) / 7 * cycle.period:
        run = dc.simulate(cycle, times, cycle.history(phase))
        assert run.x == pytest.approx(cycle(phase + times), abs=1e-7)


def test_an_event_may_reset_a_state_that_its_condition_does_not_read():
    # The cell halves its mass each time that the clock passes a threshold.
    clock = {x: -x(t) + 2 * x(t - 2) / (1 + x(t - 2) ** 6)}
    model = dc.Model(
        clock | {w: 1 - w(t) / 9}, history=0.5, events=[dc.Event(x(t) < 1, {w: w(t) / 2})]
    )
    cycle = dc.limit_cycle(model)
    assert cycle.period == pytest.approx(dc.limit_cycle(dc.Model(clock, history=0.5)).period)
    multipliers = dc.floquet(cycle, 4).multipliers
    assert np.abs(multipliers - math.exp(-cycle.period / 9) / 2).min() < 1e-8


@pytest.mark.parametrize("name", ["delayed synapse", "firing rates"])
def test_a_saved_spectrum_opens(tmp_path, name):
    spectrum = dc.floquet(MODELS[name], 2)
    dc.save(spectrum, tmp_path / "spectrum.dcc")
    assert dc.load(tmp_path / "spectrum.dcc").multipliers == pytest.approx(spectrum.multipliers)


def test_a_saved_cycle_finds_its_jumps_again(tmp_path):
    cycle = dc.limit_cycle(MODELS["delayed synapse"])
    dc.save(cycle, tmp_path / "cycle.dcc")
    phases = np.linspace(0.1, 1, 5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        loaded = dc.phase_response(dc.load(tmp_path / "cycle.dcc"))(phases)
    assert loaded == pytest.approx(dc.phase_response(cycle)(phases), abs=1e-8)


def test_a_relay_beside_a_distributed_delay_is_refused():
    lag = sp.Symbol("lag")
    mean = sp.Integral(x(t - lag), (lag, 0.5, 1.5))
    with pytest.raises(dc.NoCycleError, match="beside a distributed delay"):
        dc.limit_cycle(dc.Model({x: -x(t) - sp.sign(mean)}, history=0.5))


def test_a_history_beside_a_switch_gets_no_phase_from_another_part_of_the_cycle():
    model = dc.Model({x: v(t), v: -x(t) - 0.3 * v(t) - sp.sign(x(t - 1))}, history=[0.5, 0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.DelayccWarning)
        reduction = dc.reduce(model)
        period = reduction.cycle.period
        force = {x: 0.18 * sp.sin(2 * np.pi * t / period)}
        run = dc.simulate(model, [0, 116.029], history=reduction.cycle, forcing=force)
        times = np.linspace(0, 116.029, 600)[190:215]
        phases = reduction.track(run, times).phase
    found = np.isfinite(phases)
    slips = np.diff(phases[found] - times[found])
    assert found.sum() >= 23
    assert np.abs((slips + period / 2) % period - period / 2).max() < 0.05 * period


def test_a_mode_that_the_resets_all_but_erase_is_not_kept_in_silence():
    # This is Izhikevich's regular-spiking neuron, whose voltage never passes 30.
    rates = {v: 0.04 * v(t) ** 2 + 5 * v(t) + 150 - w(t), w: 0.02 * (0.2 * v(t) - w(t))}
    reset = dc.Event(v(t) > 30, {v: -65, w: w(t) + 8})
    cycle = dc.limit_cycle(dc.Model(rates, history=[-65, -13], events=[reset]))
    times = np.linspace(0, 3 * cycle.period, 500)
    forcing = {v: 0.24 * sp.sin(2 * sp.pi * t / cycle.period)}
    with pytest.warns(dc.DelayccWarning) as caught:
        default = dc.reduce(cycle)
    assert any("keeps the phase alone" in str(one.message) for one in caught)
    assert default.simulate(times, 0, forcing).states[:, 0].max() < 30.001
    with pytest.warns(dc.DelayccWarning, match="amplitude leaves the range"):
        dc.reduce(cycle, modes=1, order=1).simulate(times, (0, 0), forcing)
