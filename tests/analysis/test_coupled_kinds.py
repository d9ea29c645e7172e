"""Coupling and noise for each kind of cycle, against the pair written out as one model."""

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import other, t

x, y = dc.states("x y")
pytestmark = pytest.mark.filterwarnings("ignore:The cycle has (jumps|no amplitude mode)")
PAIR = [[0, 1], [1, 0]]


def rotor():
    return dc.Model({x: 1 + 0.3 * sp.sin(x(t - 0.5))}, history=0)


def test_rotors_lock_at_the_period_of_the_pair_as_one_model():
    coupling = dc.couple(rotor(), {x: sp.sin(other(x)(t - 0.3) - x(t))})
    (state,) = [state for state in coupling.locked_states(0.05, level="dde") if state.stable]
    sides = {
        a: 1 + 0.3 * sp.sin(a(t - 0.5)) + 0.05 * sp.sin(b(t - 0.3) - a(t))
        for a, b in ((x, y), (y, x))
    }
    pair = dc.limit_cycle(dc.Model(sides, history=[0, 0.2]))
    assert state.period == pytest.approx(pair.period, rel=1e-7)


def test_terms_must_be_periodic_in_an_angle():
    with pytest.raises(dc.ModelError, match="whole turn"):
        dc.couple(rotor(), {x: other(x)(t) - x(t)})
    with pytest.raises(dc.ModelError, match="whole turn"):
        dc.phase_diffusion(rotor(), {x: 0.01 * x(t)})


def test_terms_must_keep_a_conserved_quantity():
    cycle = dc.limit_cycle("epidemic")
    name = cycle.system.model.state_names[0]
    with pytest.raises(dc.ModelError, match="conserved"):
        dc.couple(cycle, {name: other(name)(t)})
    with pytest.raises(dc.ModelError, match="conserved"):
        dc.phase_diffusion(cycle, {name: 0.01})


def test_a_coupling_whose_delay_reads_the_receiver():
    cycle = dc.limit_cycle(dc.Model({x: -sp.tanh(2 * x(t - 1))}, history=0.3))
    coupling = dc.couple(cycle, {x: other(x)(t - 0.5 - 0.2 * x(t))})
    phi = np.arange(512) * cycle.period / 512
    read = cycle(phi + 1.1 - 0.5 - 0.2 * cycle(phi).ravel()).ravel()
    expected = np.mean(dc.phase_response(cycle)(phi).ravel() * read)
    assert coupling.interaction(1.1) == pytest.approx(expected, abs=1e-8)


def test_each_unit_has_its_own_events():
    cell = dc.Model({x: 2 - x(t)}, history=0, events=[dc.Event(x(t) > 1, {x: 0})])
    model = dc.couple(cell, {x: other(x)(t) - x(t)}).network(PAIR, 0.0).model
    run = dc.simulate(model, [0, 0.8], history=[0, 0.5], rtol=1e-10)
    since_reset = 0.8 - np.log([2, 1.5])
    assert run.x[-1] == pytest.approx(2 - 2 * np.exp(-since_reset), abs=1e-7)


def test_phase_diffusion_of_integrate_and_fire():
    cell = dc.Model({x: 2 - x(t)}, history=0, events=[dc.Event(x(t) > 1, {x: 0})])
    # The response is exp(φ) / 2, over the period log 2.
    assert dc.phase_diffusion(cell, {x: 1}) == pytest.approx(3 / 16 / np.log(2), rel=1e-6)
