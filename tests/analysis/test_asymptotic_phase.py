import warnings
from functools import cache

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t

x, y = sp.symbols("x y", cls=sp.Function)
reduced = cache(dc.reduce)

# From an independent Fourier solver and direct integration: model, history, estimate, direct.
REFERENCE = [
    ("cubic", sp.sin(t) + 0.1 * sp.sin(t / 2), 0.08548, 0.085005),
    ("cubic", sp.sin(t) + 0.5 * sp.sin(t / 2), 0.41368, 0.375362),
    ("cubic", sp.sin(t) - sp.sin(t / 2), None, 4.880749),
    ("gene", 3, 2.05202, 2.088212),
    ("gene", 9, 1.03324, 1.031797),
    ("gene", 5, None, 0.073614),
]


def sheared_circle(rate, shear=0.7):
    """r' = rate r (1 − r²), with x = r sin a. Its asymptotic phase is a + shear ln r."""
    excess = 1 - x(t) ** 2 - y(t) ** 2
    speed = 1 - shear * rate * excess
    equations = {x: rate * excess * x(t) + speed * y(t), y: rate * excess * y(t) - speed * x(t)}
    return dc.Model(equations, history=[0, 1])


@pytest.mark.parametrize(("name", "history", "estimate", "direct"), REFERENCE)
def test_reference_phases(name, history, estimate, direct):
    reduction = reduced(name)
    assert dc.asymptotic_phase(reduction, history, "direct") == pytest.approx(direct, abs=1e-6)
    if estimate is None:
        with pytest.raises(dc.OutOfRangeError, match="direct"):
            dc.asymptotic_phase(reduction, history)
    else:
        assert dc.asymptotic_phase(reduction, history) == pytest.approx(estimate, abs=1e-5)


def test_formula_has_the_reference_coefficients():
    """The mean, and then the size and the angle of sin(2φ + angle) and sin(4φ + angle)."""
    phi, R = sp.symbols("phi R")
    term = sp.expand((reduced("cubic").phase_formula(tol=0) - phi) / R**2)
    found = [term.as_independent(phi)[0]]
    for k in 2, 4:
        wave = complex(term.coeff(sp.sin(k * phi)), term.coeff(sp.cos(k * phi)))
        found += [abs(wave), np.angle(wave) % (2 * np.pi)]
    assert found == pytest.approx([0.754758, 0.045181, 4.150810, 0.000561, 2.699992], abs=1e-6)


def estimate_and_error(reduction, amplitude):
    history = reduction.history(1.0, amplitude)
    estimate = dc.asymptotic_phase(reduction, history)
    return estimate, estimate - dc.asymptotic_phase(reduction, history, "direct")


@pytest.mark.filterwarnings("ignore:The first mode left out")
@pytest.mark.parametrize("name", ["mackey_glass", "stuart_landau_feedback", "cubic_window"])
def test_estimate_is_third_order_and_is_its_formula(name):
    reduction = dc.reduce(name)
    amplitude = 0.005 * (np.array([0.6, 0.8]) if reduction.modes == 2 else 1)
    estimate, error = estimate_and_error(reduction, amplitude)
    assert estimate_and_error(reduction, 2 * amplitude)[1] / error == pytest.approx(8, rel=0.15)
    point = dict(zip(reduction.variables, [1.0, *np.ravel(amplitude)], strict=True))
    assert float(reduction.phase_formula(1e-4).subs(point)) == pytest.approx(estimate, abs=1e-8)


def test_estimate_includes_the_effect_of_a_kink():
    rhs = -x(t - sp.pi / 2) + 0.2 * x(t) * (1 - 2 * sp.Max(0, abs(x(t)) - 0.3))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(kink|may be off)")
        reduction = dc.reduce(dc.limit_cycle(dc.Model({x: rhs}, history=1), tol=1e-8))
        estimate, error = estimate_and_error(reduction, 0.01)
    assert abs(error) < 0.02 * abs(estimate - 1)


@pytest.mark.parametrize("phi", [0.3, 1.0, 2.5, 5.0])
def test_isostable_phase_is_the_asymptotic_one(phi):
    reduction = reduced("cubic", None, "isostable", 10)
    history = reduction.history(phi, 0.3)
    direct = dc.asymptotic_phase(reduction, history, "direct")
    assert dc.asymptotic_phase(reduction, history) == pytest.approx(direct, abs=1e-5)
    assert reduction.phase_formula() == sp.Symbol("phi")


@pytest.mark.parametrize(("rate", "radius"), [(1, 1e-6), (1, 30), (20, 0.5), (2e-4, 0.5)])
def test_direct_anywhere_in_the_basin_and_at_any_attraction(rate, radius):
    reduction = dc.reduce(sheared_circle(rate), modes=0)
    found = dc.asymptotic_phase(reduction, radius * np.array([np.sin(2), np.cos(2)]), "direct")
    assert found == pytest.approx((2 + 0.7 * np.log(radius)) % (2 * np.pi), abs=1e-6)


def test_the_cycle_itself_has_phase_zero():
    for method in "estimate", "direct":
        assert dc.asymptotic_phase(reduced("gene"), reduced("gene").cycle, method) < 1e-9


def test_outside_the_basin():
    with pytest.raises(dc.OutOfRangeError, match="equilibrium"):
        dc.asymptotic_phase(reduced("cubic"), 0, "direct")
    with pytest.raises(dc.OutOfRangeError, match="blows up"):
        dc.asymptotic_phase("hutchinson", -1, "direct")
    squared = x(t) ** 2 + y(t) ** 2
    growth = -(squared - 1) * (squared - 2) * (squared - 3) / 4
    rings = dc.Model({x: growth * x(t) + y(t), y: growth * y(t) - x(t)}, history=[0, 1])
    with pytest.raises(dc.OutOfRangeError, match="another attractor"):
        dc.asymptotic_phase(rings, [0, 1.6], "direct")


def test_an_equilibrium_up_to_rounding_has_no_phase():
    model = dc.load_model("gene")
    rest = sp.nsolve(model.rhs[0].replace(x, lambda _: t).subs(dict(model.parameters)), t, 5)
    with pytest.raises(dc.OutOfRangeError, match="equilibrium"):
        dc.asymptotic_phase(reduced("gene"), float(rest) + 1e-14, "direct")


def test_unknown_method():
    with pytest.raises(dc.ArgumentError, match='"estimate" or "direct"'):
        dc.asymptotic_phase(reduced("gene"), 3, "exact")
