"""Oscillators that are not like the paper's two: each has a value that is known some other way."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from oscillators import (
    REFERENCE,
    chain,
    gene_ring,
    gram_matrix,
    kicked_phase_shift,
    mackey_glass,
    quietly,
    reference_cycle,
    relative_error,
    s,
    stuart_landau,
    x,
    y,
    z,
)  # fmt: skip
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import delaycc as dc
from delaycc import Model, t

HUTCHINSON = dc.load_model("hutchinson")
GENE = REFERENCE["fourier"]["gene"]


@pytest.mark.parametrize(("gain", "delay"), [(0, 0), (0.3, 0), (0.3, 1e-12)])
def test_stuart_landau_with_no_delay_to_speak_of(gain, delay):
    cycle = dc.limit_cycle(stuart_landau(gain, delay, shear=0.7))
    phi = np.linspace(0, 6, 7)
    radial = np.column_stack([np.sin(phi), -np.cos(phi)])
    tangent = np.column_stack([np.cos(phi), np.sin(phi)])
    assert cycle.period == pytest.approx(2 * np.pi, rel=1e-10)
    assert dc.floquet(cycle, 2).exponents == pytest.approx([0, -2], abs=1e-9)
    assert dc.phase_response(cycle)(phi) == pytest.approx(tangent - 0.7 * radial, abs=1e-9)


def test_an_ode_has_one_exponent_for_each_state():
    assert len(dc.floquet(stuart_landau(), 4)) == 2


def test_a_delay_of_many_periods():
    """Feedback over ten periods leaves the cycle alone; phase modes solve λ = K(e^(−λτ) − 1)."""
    gain, delay = 0.05, 20 * np.pi
    spectrum = dc.floquet(stuart_landau(gain, delay))
    assert spectrum.cycle.period == pytest.approx(2 * np.pi, rel=1e-10)
    roots = spectrum.exponents
    assert roots == pytest.approx(gain * (np.exp(-roots * delay) - 1), abs=1e-10)
    assert dc.phase_response(spectrum)(0.0)[0] == pytest.approx(1 / (1 + gain * delay), rel=1e-9)


def test_a_spiky_cycle_has_its_phase_response_and_no_amplitude():
    cycle = dc.limit_cycle(HUTCHINSON.with_parameters(r=3))
    response = dc.phase_response(cycle)(np.arange(4) * cycle.period / 4)[:, 0]
    assert response == pytest.approx([-3.547716, 5.690850, 12697.356, 63.60632], rel=1e-7)
    with pytest.warns(dc.DelayccWarning, match="round-off.*phase alone"):
        assert dc.reduce(cycle).modes == 0
    with pytest.warns(dc.DelayccWarning, match="Only 1 of the 4"):
        assert len(dc.floquet(cycle)) == 1


def test_a_deep_cycle_is_within_its_estimated_error():
    cycle = dc.limit_cycle(HUTCHINSON.with_parameters(r=4))
    logarithm = dc.limit_cycle(Model({x: 4 - 4 * sp.exp(x(t - 1))}, history=0.5))
    assert cycle.period == pytest.approx(logarithm.period, rel=cycle.error)


@pytest.mark.parametrize("history", [0.5, 1.0001])
def test_slow_attraction_near_a_hopf_point(history):
    """To first order in the distance from the Hopf point, λ1 is −2 times the equilibrium's rate."""
    distance = 2.8e-4
    spectrum = dc.floquet(
        dc.limit_cycle(HUTCHINSON.with_parameters(r=np.pi / 2 + distance), history)
    )
    rate = distance * (np.pi / 2) / (1 + np.pi**2 / 4)
    assert spectrum.exponents[1] == pytest.approx(-2 * rate, rel=1e-3)
    assert np.abs(gram_matrix(spectrum, 1.0) - np.eye(4)).max() < 1e-8


def test_stiff_van_der_pol_with_delayed_feedback():
    equation = sp.Eq(x(t).diff(t, 2), 100 * (1 - x(t) ** 2) * x(t).diff(t) - x(t) + 0.1 * x(t - 1))
    cycle = dc.limit_cycle(Model([equation], history=[2, 0]))

    def slope(time, state):
        a, b = state
        return [b, 100 * (1 - a * a) * b - a + 0.1 * cycle(time - 1)[0]]

    # SciPy's implicit method, fed the delayed term, must retrace half the cycle to its mirror
    # image.
    start, end = 10.0, 10.0 + cycle.period / 2
    run = solve_ivp(slope, (start, end), cycle(start), "LSODA", rtol=1e-11, atol=1e-12)
    assert run.y[:, -1] == pytest.approx(-cycle(start), rel=1e-7)
    measured = quietly(kicked_phase_shift, cycle, 30.0, x, 1e-4, 2.1)
    assert dc.phase_response(cycle)(30.0)[0] == pytest.approx(measured, rel=1e-4)


@settings(derandomize=True, max_examples=8, deadline=None)
@given(st.integers(-12, 12), st.integers(-25, 25))
def test_any_units_give_the_scaled_answer(time_power, state_power):
    check_gene_in_units(10.0**time_power, 10.0**state_power)


def test_nanoseconds_and_molecules():
    check_gene_in_units(1e-9, 1e20)


def check_gene_in_units(second, unit):
    now, then = x(t) / unit, x(t - second) / unit
    rate = 1e4 / (10 + then) ** 2 - 100 * now / (10 + now) - 0.1 * now
    reduction = dc.reduce(Model({x: unit / second * rate}, history=3 * unit))
    phi = np.arange(8) * reduction.period / 8
    assert reduction.period / second == pytest.approx(GENE["period"], rel=1e-9)
    response = dc.phase_response(reduction)(phi) * unit / second
    assert relative_error(response, GENE["phase_response"]) < 1e-7
    for name, value in GENE["coefficients"].items():
        power = max(int(name[1]), 1) - (name[0] == "b")
        scaled = reduction.coefficients[name] * unit**power * (second if name[0] == "b" else 1)
        assert scaled == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("unit", [1e12, 1e-12])
def test_two_states_far_apart_in_size(unit):
    case = REFERENCE["fourier"]["her1"]
    equations = {
        x: 4.5 * unit * y(t - 2.8) - 0.23 * x(t),
        y: 33 / (1 + (x(t - 12) / (40 * unit)) ** 2) - 0.23 * y(t),
    }
    spectrum = dc.floquet(Model(equations, history=[10 * unit, 1]))
    phi = np.arange(8) * case["period"] / 8
    assert relative_error(spectrum[0].adjoint(phi) * [unit, 1], case["phase_response"]) < 1e-7
    assert relative_error(spectrum[1].eigenfunction(phi) * [1, unit], case["q1"]) < 1e-6


@pytest.mark.parametrize("rest", [0, 2])
def test_a_first_state_that_rests(rest):
    model = Model(
        {y: rest - y(t), x: 1.8 * x(t) * (1 - x(t - 1)) + y(t) - rest}, history=[rest + 0.5, 0.5]
    )
    spectrum, case = dc.floquet(model, 3), REFERENCE["fourier"]["hutchinson"]
    phi = np.arange(8) * case["period"] / 8
    assert spectrum.exponents == pytest.approx([0, case["exponents"][1][0], -1], abs=1e-9)
    assert relative_error(spectrum.cycle(phi)[:, 1:], case["cycle"]) < 1e-7
    assert relative_error(spectrum[1].eigenfunction(phi)[:, 1:], case["q1"]) < 1e-6
    assert np.abs(gram_matrix(spectrum, 0.4) - np.eye(3)).max() < 1e-8


@pytest.mark.parametrize(("size", "count"), [(4, 8), (12, 6)])
def test_a_symmetric_ring_has_repeated_exponents_with_a_biorthonormal_basis(size, count):
    spectrum = dc.floquet(gene_ring(size), count)
    phi = np.arange(8) * GENE["period"] / 8
    assert (
        relative_error(size * spectrum[0].adjoint(phi), np.tile(GENE["phase_response"], size))
        < 1e-7
    )
    copies = (np.abs(spectrum.exponents[:, None] - spectrum.exponents) < 1e-9).sum(axis=1)
    assert copies.max() == 2
    assert np.abs(gram_matrix(spectrum, 0.9) - np.eye(count)).max() < 1e-8


@pytest.mark.parametrize("split", [0, 1e-9, 1e-7, 1e-5])
def test_nearly_repeated_exponents(split):
    equations = {
        x: 1.8 * x(t) * (1 - x(t - 1)),
        y: x(t) - 0.1 * y(t),
        z: x(t) ** 2 - (0.1 + split) * z(t),
    }
    spectrum = dc.floquet(Model(equations, history=0.5))
    assert spectrum.exponents[1:3] == pytest.approx([-0.1, -0.1 - split], abs=1e-10)
    assert np.abs(gram_matrix(spectrum, 0.9) - np.eye(4)).max() < 1e-8


def test_a_jordan_block_has_exponents_but_no_modes():
    equations = {x: 1.8 * x(t) * (1 - x(t - 1)), y: x(t) - 0.1 * y(t), z: y(t) - 0.1 * z(t)}
    spectrum = dc.floquet(Model(equations, history=0.5))
    assert spectrum.exponents[1:3] == pytest.approx([-0.1, -0.1], rel=1e-9)
    for call in (lambda: spectrum[1].eigenfunction(0.0), lambda: dc.reduce(spectrum)):
        with pytest.raises(dc.ConvergenceError, match="Jordan block"):
            call()


def test_a_long_chain_is_solved_matrix_free():
    spectrum = dc.floquet(chain(10))
    assert spectrum.cycle.period == pytest.approx(5.43396464243, rel=1e-10)
    assert np.abs(gram_matrix(spectrum, 2.0) - np.eye(4)).max() < 1e-8


def test_a_gamma_kernel_is_its_chain_of_odes():
    mean = sp.Integral(4**4 * s**3 * sp.exp(-4 * s) / 6 * x(t - 1 - s), (s, 0, sp.oo))
    window = dc.reduce(Model({x: -x(t) - 3 * sp.tanh(mean)}, history=0.5))
    stages, phi = dc.reduce(chain(4)), np.linspace(0, 5, 9)
    assert window.period == pytest.approx(stages.period, rel=1e-10)
    assert window.spectrum.multipliers == pytest.approx(stages.spectrum.multipliers, abs=1e-9)
    assert window.response(phi)[..., 0] == pytest.approx(stages.response(phi)[..., 0], abs=1e-8)
    assert dict(window.coefficients) == pytest.approx(dict(stages.coefficients), rel=1e-7, abs=1e-9)


def test_an_exponential_kernel_with_a_nonlinear_integrand():
    mean = sp.Integral(2 * sp.exp(-2 * s) * sp.tanh(x(t - 2 - s)), (s, 0, sp.oo))
    window = dc.limit_cycle(Model({x: -x(t) - 3 * mean}, history=0.5))
    stages = dc.limit_cycle(
        Model({x: -x(t) - 3 * y(t), y: 2 * sp.tanh(x(t - 2)) - 2 * y(t)}, history=0.5)
    )
    assert window.period == pytest.approx(stages.period, rel=1e-10)
    assert dc.phase_response(window)(1.0)[0] == pytest.approx(
        dc.phase_response(stages)(1.0)[0], rel=1e-8
    )


def test_a_kernel_with_a_heavy_tail_is_refused():
    with pytest.raises(dc.ModelError, match="does not decay fast enough"):
        dc.compile(Model({x: -sp.Integral(x(t - s) / (1 + s) ** 3, (s, 0, sp.oo))}))


UNSTABLE = REFERENCE["biftool"]["mackey_glass_classic_tau17_unstable"]["period"]


@pytest.mark.parametrize("kind", ["trajectory", "expression", "samples", "function"])
def test_an_unstable_cycle_from_each_kind_of_guess(kind):
    model, times = mackey_glass(17), np.linspace(0, 47, 30)
    options = {
        "trajectory": lambda: {"guess": dc.simulate(model, [2000])},
        "expression": lambda: {"guess": 0.9 + 0.3 * sp.sin(2 * sp.pi * t / 47)},
        "samples": lambda: {"guess": (times, 0.9 + 0.3 * np.sin(2 * np.pi * times / 47))},
        "function": lambda: {"guess": lambda a: 0.9 + 0.3 * np.sin(a / 7.5), "period": 47},
    }[kind]()
    cycle = dc.limit_cycle(model, **options)
    assert cycle.period == pytest.approx(UNSTABLE, rel=1e-9)
    assert not cycle.stable
    with pytest.raises(dc.NoCycleError, match=r"unstable, with the multiplier -1\.643"):
        dc.reduce(cycle)


def test_a_cycle_with_many_unstable_modes():
    rates = 0.1 * np.arange(6, 0, -1)
    growing = {
        u: rate * u(t) for u, rate in zip(sp.symbols("u:6", cls=sp.Function), rates, strict=True)
    }
    model = Model({x: 1.8 * x(t) * (1 - x(t - 1)), **growing})
    cycle = dc.limit_cycle(model, guess=[1 + 0.8 * sp.sin(1.5 * t), *[0] * 6], period=4.19)
    assert cycle.period == pytest.approx(4.18353385642, rel=1e-9)
    assert not cycle.stable
    assert dc.floquet(cycle, 7).exponents == pytest.approx([0, *rates], abs=1e-9)


def test_the_period_is_the_least():
    cycle = reference_cycle("mackey_glass_1.2")
    thrice = dc.limit_cycle(cycle.system, guess=cycle, period=3 * cycle.period)
    assert thrice.period == pytest.approx(cycle.period, rel=1e-10)
    assert dc.limit_cycle(mackey_glass(13.2)).period < 40  # its multiplier is −0.99


@pytest.mark.parametrize(
    "name", ["cubic", "gene", "her1", "circadian", "wilson_cowan", "corticothalamic"]
)
def test_with_no_history_the_cycle_is_searched_for(name):
    model = dc.load_model(name)
    cycle = dc.limit_cycle(Model(model.equations, dict(model.parameters)))
    assert cycle.period == pytest.approx(REFERENCE["fourier"][name]["period"], rel=1e-9)


def test_a_history_on_an_unstable_equilibrium():
    assert dc.limit_cycle(HUTCHINSON, 1).period == pytest.approx(4.18353385642, rel=1e-9)


def test_other_origins():
    plain = reference_cycle("her1")
    assert dc.limit_cycle(plain, origin=5)(1.0) == pytest.approx(plain(6.0), rel=1e-9)
    assert dc.limit_cycle(plain, origin=("maximum", "m"))(0)[1] == pytest.approx(plain.maximum[1])
    mean = plain(np.linspace(0, plain.period, 500, endpoint=False))[:, 1].mean()
    assert dc.limit_cycle(plain, origin="m")(0)[1] == pytest.approx(mean)


@pytest.mark.parametrize("tol", [1e-4, 1e-7, 1e-12])
def test_the_error_estimate_covers_the_error(tol):
    exact = REFERENCE["biftool"]["lewis_her1"]
    cycle = dc.limit_cycle("her1", tol=tol)
    assert abs(cycle.period / exact["period"] - 1) <= max(cycle.error, 1e-13) <= tol


def test_a_model_with_a_kink():
    cycle = dc.limit_cycle(Model({x: -sp.Abs(x(t)) * x(t) - 2 * x(t - 1)}, history=0.5))
    run = dc.simulate(cycle, [200], rtol=1e-12)
    grid = np.linspace(190, 200, 200)
    rises = grid[:-1][np.diff(np.sign(run(grid)[:, 0])) > 0]
    first, second = (brentq(lambda time: run(time)[0], a, a + 0.06, xtol=1e-13) for a in rises[:2])
    assert cycle.period == pytest.approx(second - first, rel=1e-9)
    with pytest.warns(dc.DelayccWarning, match="crosses a kink.*estimated error"):
        reduction = dc.reduce(cycle)
    measured = kicked_phase_shift(cycle, 0.5, x, 1e-5, 50)
    assert reduction.response(0.5)[0, 0] == pytest.approx(measured, rel=1e-6)
    with pytest.raises(dc.ModelError, match="no power series"):
        dc.reduce(cycle, frame="isostable")


@pytest.mark.slow
def test_coefficients_at_a_kink_are_the_limit_of_smooth_ones():
    def coefficients(rectifier):
        model = Model({x: -0.3 * rectifier(x(t) - 0.5) * 4 - 1.7 * x(t - 1)}, history=0.5)
        return dict(quietly(lambda: dc.reduce(model).coefficients))

    kinked = coefficients(lambda a: sp.Max(a, 0))
    smooth = coefficients(lambda a: (a + sp.sqrt(a**2 + 1e-8)) / 2)
    assert kinked == pytest.approx(smooth, rel=1e-3)
