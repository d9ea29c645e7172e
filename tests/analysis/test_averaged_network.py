"""Networks averaged to second order: against a closed form, the full equation and the pair."""

from functools import cache

import numpy as np
import pytest
import sympy as sp
from oscillators import quietly, stuart_landau
from scipy.integrate import solve_ivp

import delaycc as dc
from delaycc import other, t
from delaycc.engine.floquet.bilinear import BilinearForm
from delaycc.stages.cycle import solved_cycle, trivial_mode

x, y, u, v = sp.symbols("x y u v", cls=sp.Function)
s = sp.Symbol("s")
THREE = np.array([[0, 1, 0.5], [0.2, 0.3, 1], [1, -0.2, 0]])
FOUR = np.array([[0, 1, 0, 0.4], [0, 0, 0.7, 0], [0.5, -0.3, 0, 0.9], [0, 0.6, 0, 0]])
START = np.array([0.0, 1.0, 2.0, 0.4])
NONLINEAR = {x: other(x)(t - 1) + x(t) * other(x)(t) ** 2 / 2}
WINDOW = {x: sp.Integral(other(x)(t - s), (s, 0.2, 1)) - x(t) * other(x)(t - 0.3)}
DIFFUSIVE = {x: other(x)(t) - x(t)}
RATE, SHEAR, LAG = 0.8, 0.6, 0.4


def couple(reduction, terms, order):
    return dc.couple(reduction, terms, strength_order=order)


@cache
def reduced(name):
    if name == "cubic":
        return dc.reduce("cubic", frame="isostable", order=7)
    if name == "mackey_glass":
        return dc.reduce("mackey_glass", 0)
    if name == "negative multiplier":
        return quietly(dc.reduce, "mackey_glass", 1, frame="isostable", order=1)
    # The cycle of a Hopf normal form drives a slowly damped resonator, which acts back.
    square = x(t) ** 2 + y(t) ** 2
    equations = {
        x: 2 * x(t) * (1 - square) - y(t) + 0.05 * u(t - 0.5),
        y: 2 * y(t) * (1 - square) + x(t),
        u: -0.05 * u(t) - 1.1 * v(t) + 0.05 * x(t),
        v: -0.05 * v(t) + 1.1 * u(t),
    }
    return dc.reduce(dc.Model(equations, history=[1, 0, 0, 0]), 2, frame="isostable", order=2)


CASES = {
    "mackey_glass": (WINDOW, FOUR, 0.02),
    "cubic": (NONLINEAR, THREE, 0.004),
    "negative multiplier": ({x: other(x)(t - 0.5)}, THREE, 0.01),
    "complex pair": ({x: other(u)(t) + other(x)(t - 1), u: other(y)(t) / 5}, THREE, 0.01),
}


@cache
def coupled(name, order):
    return couple(reduced(name), CASES[name][0], order)


@cache
def short_cubic():
    return couple(dc.reduce("cubic", frame="isostable", order=2), NONLINEAR, 2)


@cache
def hopf():
    """Stuart-Landau units, of which each gets exp(i LAG) times its neighbour's x + iy."""
    cosine, sine = np.cos(LAG), np.sin(LAG)
    terms = {
        x: cosine * other(x)(t) - sine * other(y)(t),
        y: sine * other(x)(t) + cosine * other(y)(t),
    }
    return couple(dc.reduce(stuart_landau(shear=SHEAR, rate=RATE), 0), terms, 2)


def closed_form(weights, phi):
    """The rates of the asymptotic phases, angle − β log r, where β = SHEAR / RATE.

    An edge adds (rj / ri) f(χ), with f = sin − β cos and χ = φj − φi + LAG + β log(rj / ri). To
    first order log ri is Σj wij cos(φj − φi + LAG) / (2 RATE), and f + β f' is (1 + β²) sin.
    """
    beta, angles = SHEAR / RATE, phi - phi[:, None] + LAG
    radii = (weights * np.cos(angles)).sum(axis=1) / (2 * RATE)
    second = (1 + beta**2) * np.sin(angles) * (radii - radii[:, None])
    return 1 + (weights * (np.sin(angles) - beta * np.cos(angles) + second)).sum(axis=1)


def as_function(equations):
    symbols = sp.symbols(f"v:{len(equations)}")
    plain = dict(zip(equations.variables, symbols, strict=True))
    return sp.lambdify([symbols], [equation.rhs.xreplace(plain) for equation in equations], "math")


@pytest.mark.slow
def test_stuart_landau_units_follow_the_closed_form():
    network, times = hopf().network(FOUR, 0.05), np.linspace(0, 100, 11)
    exact = solve_ivp(
        lambda _, phi: closed_form(0.05 * FOUR, phi),
        (0, 100),
        START,
        t_eval=times,
        rtol=1e-11,
        atol=1e-11,
    )
    assert network.simulate(times, START, rtol=1e-10).phase == pytest.approx(exact.y.T, abs=1e-7)
    written = as_function(network.equations("averaged", tol=1e-9))
    assert written(START) == pytest.approx(closed_form(0.05 * FOUR, START), abs=1e-10)


def phase_errors(name, strength, end, amplitudes=0):
    """How far the averaged phases of order 1 and 2 are from the full ones, at the time `end`.

    The ripple of the states drops out of their mean over a period against the phase's weight.
    """
    matrix = CASES[name][1]
    cycle, start = reduced(name).cycle, START[: len(matrix)]
    times = end + np.arange(128) * cycle.period / 64
    networks = [coupled(name, order).network(matrix, strength) for order in (1, 2)]
    full = networks[0].simulate(times, start, amplitudes, level="dde", rtol=1e-9)
    form, errors = BilinearForm(solved_cycle(cycle).equation), []
    for network in networks:
        run = quietly(network.simulate, times, start, amplitudes, rtol=1e-9)
        weights = form.weight(trivial_mode(cycle).adjoint, run.phase.ravel())
        misses = (weights.reshape(run.states.shape) * (run.states - full.states)).sum(axis=2)
        errors.append(np.abs(np.average(misses, axis=0, weights=np.hanning(128))).max())
    return np.array(errors)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_error_of_the_rates_falls_with_the_order(name):
    strength = CASES[name][2]
    strong, weak = (phase_errors(name, k, 1 / k) for k in (strength, strength / 4))
    # An error of the rates in K^(order + 1) adds up to one in K^order over the time 1 / K.
    assert np.log2(strong / weak) / 2 == pytest.approx([1, 2], abs=0.3)
    assert weak[1] < weak[0] / 30


def test_initial_amplitudes_act_on_the_phases():
    first, second = phase_errors("cubic", 0.004, 50, [0.2, -0.1, 0.1])
    assert second < 5e-5 < first / 50


def test_two_units_have_the_series_of_the_pair():
    times = np.linspace(0, 200, 5)
    # With a third unit, which takes no part, the network's own equations serve.
    network = coupled("mackey_glass", 2).network([[0, 1, 0], [1, 0, 0], [0, 0, 0]], 0.02)
    run = network.simulate(times, START[:3], rtol=1e-10)
    pair = coupled("mackey_glass", 2).pair(0.02).simulate(times, START[:2], rtol=1e-10)
    assert run.phase[:, :2] == pytest.approx(pair.phase, abs=1e-7)


def test_two_units_with_amplitudes_lock_as_the_pair_does():
    # The two define their averaged amplitudes apart at second order, which moves these at third.
    coupling = short_cubic()
    pair = coupling.pair(0.002).synchrony("averaged")
    network = coupling.network(np.kron(np.eye(2), [[0, 1], [1, 0]]), 0.002).synchrony("averaged")
    assert network.period == pytest.approx(pair.period, abs=1e-8)
    assert network.exponents[network.eigenvalues < 0] == pytest.approx(pair.exponents[0], abs=2e-8)


@pytest.mark.slow
@pytest.mark.parametrize("coupling", [short_cubic, lambda: coupled("complex pair", 1)])
def test_the_written_equations_are_those_that_are_simulated(coupling):
    network = coupling().network([[0, 0.6, 0.3], [0, 0, -0.8], [0, 0, 0]], 0.03)
    modes = network.coupling.reduction.modes
    amplitudes = np.squeeze(np.linspace(-0.05, 0.08, 3 * modes).reshape(3, modes))
    run = quietly(network.simulate, [0, 0.01, 0.02], START[:3], amplitudes, rtol=1e-9)
    before, now, after = np.dstack([run.phase, run.amplitude]).reshape(3, -1)
    equations = quietly(network.equations, "averaged", tol=1e-3, amplitude=0.1)
    point = dict(zip(equations.variables, map(sp.Float, now), strict=True))
    written = [float(equation.rhs.xreplace(point)) for equation in equations]
    assert equations.error < 1e-3
    assert written == pytest.approx((after - before) / 0.02, abs=2e-5)


@pytest.mark.parametrize("name", ["mackey_glass", "cubic"])
def test_synchrony_meets_the_full_equation_to_third_order(name):
    errors = []
    for strength in (0.004, 0.002):
        network = coupled(name, 2).network(THREE / THREE.sum(axis=1, keepdims=True), strength)
        averaged, full = network.synchrony("averaged"), network.synchrony("dde")
        assert averaged.stable == full.stable
        errors.append(
            [abs(averaged.exponents - full.exponents).max(), averaged.period - full.period]
        )
    assert (np.divide(*errors) > 7).all()


def test_diffusive_synchrony_with_unequal_row_sums():
    network = couple(reduced("mackey_glass"), DIFFUSIVE, 2).network(FOUR, 0.01)
    full = network.synchrony("dde").exponents
    assert network.synchrony("averaged").exponents == pytest.approx(full, rel=3e-4)


def test_first_order_with_the_phase_alone_is_the_plain_averaged_network():
    plain = dc.couple(reduced("mackey_glass"), WINDOW).network(
        FOUR, 0.01, {"tau": 0.8 + START / 500}
    )
    series = coupled("mackey_glass", 1).network(FOUR, 0.01, plain.parameters)
    expected = plain.simulate([100], START, rtol=1e-10).phase
    assert series.simulate([100], START, rtol=1e-10).phase == pytest.approx(expected, abs=1e-7)


def test_uncoupled_units_keep_their_detuning_and_decay():
    delays = np.pi / 2 + np.array([0, 0.004, -0.006])
    network = coupled("cubic", 2).network(np.zeros((3, 3)), 0.1, {"tau": delays})
    run = network.simulate([0, 10], START[:3], 0.1, rtol=1e-10)
    decay = reduced("cubic").spectrum.exponents[1].real
    assert run.phase[1] == pytest.approx(START[:3] + 10 * (1 + network.detuning))
    assert run.amplitude[1] == pytest.approx(0.1 * np.exp(10 * decay))
    assert run.states[0, :, 0] == pytest.approx(reduced("cubic").state(START[:3], 0.1)[:, 0])


def test_latex_has_terms_in_three_phases():
    latex = hopf().network([[0, 1, 0], [0, 0, 1], [0, 0, 0]], 0.05).latex("averaged")
    assert any(all(f"phi_{{{k}}}" in line for k in range(3)) for line in latex.splitlines())
    with pytest.raises(dc.LimitError, match="sines and cosines"):
        hopf().network(np.ones((40, 40)), 1e-3).equations("averaged")


def test_warnings_where_the_equations_do_not_hold():
    with pytest.warns(dc.DelayccWarning, match="terms of second order are"):
        hopf().network(FOUR, 0.3).simulate([1], START)
    with pytest.warns(dc.DelayccWarning, match="use strength_order=2"):
        coupled("mackey_glass", 1).network(FOUR, 0.1).simulate([1], START)
    with pytest.warns(dc.DelayccWarning, match="tau is 20% from"):
        coupled("mackey_glass", 2).pair(0.01, {"tau": [0.8, 0.96]}).simulate([1], 0)
    with pytest.warns(dc.DelayccWarning, match="amplitude leaves the range"):
        coupled("cubic", 2).network(THREE, 0.001).simulate([1], 0, [0, 0, 0.8])


def test_a_kink_has_only_the_first_order():
    terms = {x: abs(other(x)(t) - x(t))}
    plain = dc.couple(reduced("mackey_glass"), terms).network(FOUR, 0.01).simulate([100], START)
    first = couple(reduced("mackey_glass"), terms, 1).network(FOUR, 0.01).simulate([100], START)
    assert first.phase == pytest.approx(plain.phase, abs=1e-4)
    with pytest.raises(dc.ModelError, match="kink"):
        couple(reduced("mackey_glass"), terms, 2).network(FOUR, 0.01).simulate([1], 0)
