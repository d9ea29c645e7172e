"""A function that is zero is exported as zero, and a small one is not."""

import re

import numpy as np
import pytest
import sympy as sp
from oscillators import quietly, stuart_landau, x, y, z

import delaycc as dc
from delaycc import t

HUTCHINSON = 1.8 * x(t) * (1 - x(t - 1))
PHASES = np.linspace(0, 4, 9)


def defined(reduction, **options):
    """The names of the responses and shears in the exported Python."""
    return set(re.findall(r"^def ([ZIab]\w*)", reduction.python(**options), re.MULTILINE))


def exported_response(reduction, state):
    """The factor of a constant push on one state, in the exported equation for the phase."""
    equations = reduction.equations({state: 1}, form="phase", tol=1e-8)
    return sp.lambdify(equations.variables, equations[0].rhs - 1)(PHASES)


@pytest.mark.parametrize("modes", [0, None])
def test_states_that_are_only_driven_have_no_response_in_any_export(modes):
    u = [x, *sp.symbols("u1:10", cls=sp.Function)]
    tree = {u[i]: 9 * (1 + i / 10) * (u[(i - 1) // 2](t) - u[i](t)) for i in range(1, 10)}
    reduction = quietly(dc.reduce, dc.Model({x: HUTCHINSON} | tree, history=0.5), modes)
    for text in (
        reduction.latex(),
        str(reduction.equations()),
        reduction.python(),
        reduction.xppaut(),
    ):
        assert not re.search(r"[ZI]_\{?(\\mathit\{)?u|G_\{?(\\mathit\{)?u", text)
    assert len(reduction.python()) < 60_000
    assert reduction.equations({u[3]: sp.sin(t)}, form="phase")[0].rhs == 1
    alone = dc.phase_response(dc.Model({x: HUTCHINSON}, history=0.5))
    assert exported_response(reduction, x) == pytest.approx(alone(PHASES)[:, 0], abs=1e-6)


@pytest.mark.parametrize("frame", ["floquet", "isostable"])
def test_a_slow_mode_of_a_driven_state_leaves_the_driver_alone(frame):
    model = dc.Model({x: HUTCHINSON, y: (x(t) - y(t) ** 2) / 40}, history=1.1)
    reduction = quietly(dc.reduce, model, frame=frame)
    assert defined(reduction) - {"b"} == {"Z_x", "I_x", "I_y"}
    assert "Y_x" not in reduction.python({y: x(t)})
    assert reduction.equations({})[0].rhs == 1


def test_noise_and_forces_on_a_driven_state_leave_the_phase_alone():
    reduction = dc.reduce(dc.Model({x: HUTCHINSON, y: 9 * (x(t) - y(t))}, history=0.5))
    assert "cos" not in dc.entrain(reduction, {y: sp.sin(dc.theta)}).latex()
    noise = dc.noise(reduction, {y: 0.1})
    assert noise.diffusion < 1e-25
    assert noise.simulate([3], seed=1).phase == pytest.approx(3, abs=1e-8)


def test_a_response_that_cancels_is_zero():
    """z drives two equal filters, and only their difference acts on the oscillator."""
    u, v = sp.symbols("u v", cls=sp.Function)
    filters = {u: z(t) + x(t) - 3 * u(t), v: z(t) - 3 * v(t), z: x(t) - 2 * z(t)}
    reduction = dc.reduce(dc.Model({x: HUTCHINSON + (u(t) - v(t)) / 10} | filters, history=0.5), 0)
    assert defined(reduction) == {"Z_x", "Z_u", "Z_v"}


def test_terms_that_a_symmetry_removes_are_zero():
    """With no shear, the phase of the Stuart-Landau oscillator does not feel the amplitude."""
    reduction = dc.reduce(stuart_landau())
    assert reduction.equations({})[0].rhs == 1
    assert "b" not in defined(reduction)


@pytest.mark.parametrize("unit", [1e-18, 1e18])
def test_a_response_in_odd_units_is_kept(unit):
    def reduced(unit):
        equations = {x: HUTCHINSON + y(t) / unit / 10, y: unit * x(t) - 2 * y(t)}
        return dc.reduce(dc.Model(equations, history=[0.5, unit / 2]), 0)

    plain, odd = reduced(1), reduced(unit)
    for state, factor in (x, 1), (y, unit):
        found = odd.response(PHASES)[:, 0, int(state == y)] * factor
        assert found == pytest.approx(exported_response(plain, state), abs=1e-6)
    assert {"Z_x", "Z_y"} <= defined(odd)


@pytest.mark.parametrize(("gain", "start"), [(1e-9, 0.5), (1e-15, 0), (10, 0), (1, 0.5)])
def test_a_weak_or_resting_input_keeps_its_response(gain, start):
    """For y' = −2y, which acts on x with this gain, Zy' = 2 Zy − gain · Zx, and so do the means."""
    source = x(t) if gain == 1e-9 else 0
    model = dc.Model({x: HUTCHINSON + gain * y(t), y: source - 2 * y(t)}, history=[0.5, start])
    reduction = dc.reduce(model, 0)
    means = reduction.response(np.arange(200) * reduction.period / 200)[:, 0].mean(axis=0)
    assert means[0] and means[1] / gain == pytest.approx(means[0] / 2, rel=1e-3)
    assert {"Z_x", "Z_y"} <= defined(reduction)


@pytest.mark.parametrize("start", [0, 0.5])
def test_an_input_whose_slope_is_zero_on_the_cycle_has_no_response(start):
    model = dc.Model({x: HUTCHINSON + y(t) ** 2, y: -2 * y(t)}, history=[0.5, start])
    assert defined(dc.reduce(model, 0)) == {"Z_x"}
