"""Models and forces in the frame that turns with a wave, against simulation at rest."""

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t
from delaycc.engine.symmetry.rotation import Rotation
from delaycc.model.corotating import flowed
from delaycc.stages.cycle import solved_cycle
from delaycc.stages.symmetry import keeps_symmetry, turned_history, turning_force, turning_model
from tests import lasers

Ex, Ey, n, R, theta = dc.states("Ex Ey n R theta")
strength = sp.Symbol("strength")


@pytest.fixture(scope="module")
def cycle():
    return dc.limit_cycle(lasers.cartesian(lasers.MODULATED))


@pytest.fixture(scope="module")
def polar():
    return dc.limit_cycle(lasers.polar(lasers.MODULATED))


def keeps(cycle, forcing):
    model, orbit = cycle.system.model, solved_cycle(cycle).orbit
    terms = model.perturbation(forcing, [strength])
    return keeps_symmetry(model, terms, orbit.generators[0], orbit)


@pytest.mark.parametrize(
    ("forcing", "expected"),
    [
        ({n: strength * sp.sin(t)}, True),
        ({n: t * sp.Abs(Ex(t) ** 2 + Ey(t) ** 2)}, True),
        ({n: dc.impulses(50)}, True),
        ({Ex: strength * sp.cos(t) * Ex(t - 3), Ey: strength * sp.cos(t) * Ey(t - 3)}, True),
        ({Ex: sp.cos(t) * Ex(t), Ey: sp.sin(t) * Ey(t)}, False),
        ({Ex: strength * sp.cos(t), Ey: strength * sp.sin(t)}, False),
        ({Ex: sp.Heaviside(t - 1e6)}, False),
        ({n: Ex(t)}, False),
    ],
)
def test_which_forcings_keep_a_rotation(cycle, forcing, expected):
    assert keeps(cycle, forcing) is expected


def test_which_forcings_keep_a_translation(polar):
    assert keeps(polar, {theta: sp.sin(t), R: sp.cos(theta(t - 2) - theta(t))})
    assert not keeps(polar, {R: sp.cos(theta(t) - t)})


def test_a_forced_model_in_the_turning_frame_has_the_same_solutions(cycle):
    model, orbit = cycle.system.model, solved_cycle(cycle).orbit
    forcing = {Ex: 1e-3 * sp.cos(t / 40), Ey: 2e-3 * Ex(t - 7), n: 1e-5 * sp.sin(t / 30)}
    turning, (rate,) = turning_model(model, orbit.generators, orbit.rates)
    force = turning_force(model, model.perturbation(forcing), orbit.generators[0], rate, rate * t)
    end = 400.0
    at_rest = dc.simulate(model, end, cycle.history(), forcing=forcing, rtol=1e-11)
    forcing = dict(zip(model.states, force, strict=True))
    in_frame = dc.simulate(turning, end, orbit.profile, forcing=forcing, rtol=1e-11)
    rotation = Rotation.of(orbit.generators[0])
    state = flowed(rotation, sp.Float(cycle.rotation * end), sp.sympify(in_frame(end).tolist()))
    assert np.array(state, dtype=float) == pytest.approx(at_rest(end), abs=1e-8)
    assert np.abs(at_rest(end) - cycle(end)).max() > 1e-2


def test_a_turned_history_gives_the_turned_solution(cycle):
    (rotation,) = solved_cycle(cycle).orbit.generators
    run = dc.simulate(cycle, 150, turned_history(cycle.history(), rotation, 2.0), rtol=1e-11)
    assert run(150.0) == pytest.approx(rotation.flow(2.0, cycle(150.0)), abs=1e-9)
