"""The reduced equations: against the paper's formulas, their export, and the DDE."""

import logging
import re
from functools import cache

import numpy as np
import pytest
import sympy as sp
from oscillators import quietly, reference_cycle, s, stuart_landau, x, y, z
from scipy.integrate import quad, solve_ivp

import delaycc as dc
from delaycc import Model, t


@cache
def reduced(name, frame="floquet", order=3):
    return quietly(dc.reduce, reference_cycle(name), frame=frame, order=order)


def integrate(equations, initial, times):
    slope = sp.lambdify((t, equations.variables), [eq.rhs for eq in equations], cse=True)
    options = {"t_eval": times, "method": "DOP853", "rtol": 1e-10, "atol": 1e-12}
    return solve_ivp(slope, (0, times[-1]), initial, **options).y.T


def test_simulation_solves_the_equations_of_the_paper():
    """The cubic model's equations, with ⟨q*, L q1⟩ by quadrature and F_nl written by hand."""
    reduction = reduced("cubic")
    cycle, (zero, one, *_), delay = reduction.cycle, reduction.spectrum, np.pi / 2
    rate = one.exponent.real

    def rhs(a, b):
        return -b + 0.05 * a * (1 - a * a - b * b)

    def slope_of_q1(phi, sigma):
        return (one.eigenfunction(phi, sigma + 1e-5) - one.eigenfunction(phi, sigma - 1e-5))[
            0
        ] / 2e-5

    def pairing(mode, phi):
        def integrand(ahead):
            kernel = -1 - 0.1 * np.sin(phi + ahead) * np.sin(phi + ahead - delay)
            return mode.adjoint(phi, ahead)[0] * kernel * slope_of_q1(phi, ahead - delay)

        return mode.adjoint(phi)[0] * slope_of_q1(phi, 0) + quad(integrand, 0, delay)[0]

    for phi, amplitude in [(0.3, 0.4), (2.0, -0.3), (5.1, 0.9)]:
        base = np.array([cycle(phi)[0], cycle(phi - delay)[0]])
        change = amplitude * one.eigenfunction(phi, [0, -delay])[:, 0]
        linear = rhs(*(base + 1e-30j * change)).imag / 1e-30
        push = rhs(*(base + change)) - rhs(*base) - linear + 0.1 * base[1] + 0.1 * change[1]
        slip = zero.adjoint(phi)[0] * push / (1 + amplitude * pairing(zero, phi))
        growth = rate * amplitude + one.adjoint(phi)[0] * push
        growth -= amplitude * (pairing(one, phi) - rate) * slip
        run = reduction.simulate([1e-3, 2e-3], (phi, amplitude), {x: 0.1 * x(t - sp.pi / 2)})
        measured = (4 * run.x[0] - run.x[1] - 3 * np.array([phi, amplitude])) / 2e-3
        assert measured == pytest.approx([1 + slip, growth], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "frame"),
    [
        ("gene", "floquet"), ("cubic", "isostable"), ("corticothalamic", "floquet"),
        ("stuart_landau_feedback", "floquet"), ("mackey_glass", "floquet"),
        ("cubic_window", "floquet"),
    ],
)  # fmt: skip
@pytest.mark.parametrize(("tol", "allowed"), [(1e-3, 2e-3), (0, 1e-7)])
def test_exported_equations_reproduce_the_simulation(name, frame, tol, allowed):
    reduction = reduced(name, frame)
    size, period = reduction.equations().amplitude, reduction.period
    strength = 0.1 * size / np.abs(reduction.response(np.linspace(0, period, 30))[:, 1, 0]).max()
    forcing = {x: strength / period * sp.sin(6.4 * t / period) * (1 + x(t - 1) / 10)}
    initial, times = [0.3, *[size / 2] * reduction.modes], np.linspace(0, 2 * period, 9)
    equations = reduction.equations(forcing, tol=tol)
    assert not any(eq.rhs.has(sp.I) for eq in equations)
    assert equations.error <= max(tol, 1e-9)
    misses = integrate(equations, initial, times) - reduction.simulate(times, initial, forcing).x
    assert np.abs(misses / [1, *[size] * reduction.modes]).max() < allowed


@pytest.mark.parametrize("name", ["gene", "her1"])
def test_the_named_form_that_latex_shows_is_the_same_equations(name):
    reduction = reduced(name)
    export = reduction._export({}, "nonlinear", 1e-3, None)
    named = export.named
    scope, (omega,) = {}, named.constants
    for eq in named.definitions:
        scope[eq.lhs.func.__name__] = sp.lambdify(
            eq.lhs.args, eq.rhs.subs(*omega.args), [scope, "math"]
        )
    slope = sp.lambdify((t, named.variables), named.rhs, [scope, "math"])
    initial, times = [0.3, export.amplitude / 2], [reduction.period]
    run = solve_ivp(slope, (0, times[0]), initial, t_eval=times, rtol=1e-8, atol=1e-9)
    expected = reduction.simulate(times, initial).x[0]
    assert (run.y[:, 0] - expected) / [times[0], export.amplitude] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("form", ["lowest", "phase"])
def test_the_simpler_forms(form):
    reduction, times = reduced("gene"), np.linspace(0, 10, 5)
    zero, one, *_ = reduction.spectrum

    def slope(time, point):
        push = 0.4 * np.sin(2.5 * time)
        phase = 1 + zero.adjoint(point[0])[0] * push
        return [phase, one.exponent.real * point[1] + one.adjoint(point[0])[0] * push]

    expected = solve_ivp(slope, (0, 10), [0.2, 0.5], t_eval=times, rtol=1e-11, atol=1e-12).y.T
    expected = expected[:, : 1 if form == "phase" else 2]
    forcing = {x: 0.4 * sp.sin(2.5 * t)}
    assert reduction.simulate(times, (0.2, 0.5), forcing, form=form).x == pytest.approx(
        expected, abs=1e-8
    )
    exported = integrate(reduction.equations(forcing, form=form, tol=0), expected[0], times)
    assert exported == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("frame", "order", "allowed"), [("floquet", 3, 1e-8), ("isostable", 14, 1e-7)]
)
def test_with_every_mode_kept_the_reduction_is_exact(frame, order, allowed):
    """Two coordinates are all that a planar ODE has. Impulses and feedback are included."""
    reduction = dc.reduce(stuart_landau(shear=0.5, rate=0.2), frame=frame, order=order)
    forcing = {x: 0.02 * sp.sin(1.1 * t) * y(t) + 0.05 * sp.DiracDelta(t - 3), y: 0.01 * x(t) ** 2}
    times = np.linspace(0, 20, 21)
    run = reduction.simulate(times, (0.4, 0.05), forcing)
    truth = dc.simulate(reduction, times, reduction.history(0.4, 0.05), forcing, rtol=1e-12)
    assert run.states == pytest.approx(truth.x, abs=allowed)


def test_with_a_complex_pair_as_every_other_mode_the_reduction_is_exact():
    """The Rössler system has negative multipliers; this one turns about its cycle instead."""
    gap, spin = x(t) ** 2 + y(t) ** 2 - 1, 0.3 * z(t)
    equations = {
        x: (spin - 0.1 * gap) * x(t) - (1 + 0.2 * gap) * y(t),
        y: (spin - 0.1 * gap) * y(t) + (1 + 0.2 * gap) * x(t),
        z: -0.2 * z(t) - 0.1 * gap + 0.05 * x(t),
    }
    model, times = Model(equations, history=[1, 0, 0]), np.linspace(0, 20, 21)
    for frame, order in ("floquet", 3), ("isostable", 9):
        reduction = dc.reduce(model, frame=frame, order=order)
        assert reduction.modes == 2
        forcing, start = {z: 0.005 * sp.cos(t)}, (0.4, [0.03, -0.02])
        truth = dc.simulate(model, times, reduction.history(*start), forcing, rtol=1e-12)
        assert reduction.simulate(times, start, forcing).states == pytest.approx(truth.x, abs=1e-7)


def test_with_two_negative_multipliers_as_every_other_mode_the_reduction_is_exact():
    model = Model(
        {x: -y(t) - z(t), y: x(t) + 0.2 * y(t), z: 0.2 + z(t) * (x(t) - 2.5)}, history=[1, 0, 0.5]
    )
    reduction, times = quietly(dc.reduce, model, modes=2), np.linspace(0, 20, 21)
    assert (reduction.spectrum.multipliers[1:].real < 0).all()
    forcing, start = {x: 1e-3 * sp.cos(t)}, (0.4, [0.01, 0.001])
    truth = dc.simulate(model, times, reduction.history(*start), forcing, rtol=1e-12)
    assert reduction.simulate(times, start, forcing).states == pytest.approx(truth.x, abs=1e-7)


def test_the_default_export_is_short_and_states_its_error():
    text = reduced("gene").latex()
    assert len(text) < 5000
    assert "Truncation error: at most" in text
    assert len(reduced("gene").latex(tol=0)) > 2 * len(text)


def test_a_general_perturbation_for_each_state():
    names = {
        f.func.__name__ for f in reduced("corticothalamic").equations()[0].rhs.atoms(sp.Function)
    }
    assert {"G_x", "G_v", "phi", "R"} <= names


def test_our_symbols_never_merge_with_the_models():
    R, (phi, G, omega) = sp.Function("R"), sp.symbols("phi G omega")
    model = Model({R: phi * R(t) * (G - R(t - omega))}, {phi: 1.8, G: 1, omega: 1}, 0.5)
    reduction, times = dc.reduce(model), np.array([0, 5.0])
    assert not set(reduction.variables) & {"R", "phi"}
    forcing = {R: 0.01 * phi * R(t) * sp.sin(omega * t)}
    exported = integrate(reduction.equations(forcing, tol=0), [0, 0.1], times)
    plain = reduced("hutchinson").simulate(times, (0, 0.1), {x: 0.018 * x(t) * sp.sin(t)})
    assert exported == pytest.approx(plain.x, abs=1e-7)
    assert sp.Function("G")(t) not in reduction.equations()[0].rhs.atoms(sp.Function)


def test_a_forcing_with_a_distributed_delay():
    reduction, times = reduced("cubic"), [8.0]
    forcing = {x: 0.05 * sp.Integral(x(t - s), (s, 0, 1))}
    expected = {
        x: 0.05
        * sum(
            w / 2 * x(t - (1 + a) / 2)
            for a, w in zip(*np.polynomial.legendre.leggauss(8), strict=True)
        )
    }
    runs = [reduction.simulate(times, (0, 0.1), f).x for f in (forcing, expected)]
    assert runs[0] == pytest.approx(runs[1], abs=1e-9)


def test_state_broadcasts_and_is_the_papers_sum():
    reduction = reduced("her1")
    phi, amplitude, sigma = (
        np.linspace(0, 40, 3)[:, None, None],
        np.array([[-5], [20.0]]),
        [0, -3, -12, -7],
    )
    expected = reduction.cycle(phi + sigma) + amplitude[..., None] * reduction.spectrum[
        1
    ].eigenfunction(phi, sigma)
    assert reduction.state(phi, amplitude, sigma).shape == (3, 2, 4, 2)
    assert reduction.state(phi, amplitude, sigma) == pytest.approx(expected, rel=1e-10)


def test_phase_only():
    reduction = dc.reduce(reference_cycle("cubic"), modes=0)
    (equation,) = reduction.equations({x: 0.1}, tol=0)
    gain = 0.8 / (0.05 * np.pi + 4)
    assert float(equation.rhs.subs(equation.lhs.expr, 1)) == pytest.approx(1 + gain * np.cos(1))
    assert reduction.simulate([5.0], 0.25).x[0, 0] == pytest.approx(5.25)


def test_a_pair_is_never_split_and_a_small_gap_is_reported():
    cycle = reference_cycle("stuart_landau_feedback")
    with pytest.warns(dc.DelayccWarning, match=r"not clearly faster.*1\.79"):
        assert dc.reduce(cycle).modes == 2
    with pytest.raises(dc.ArgumentError, match="split the complex pair"):
        dc.reduce(cycle, modes=1)


def test_the_pole_of_the_floquet_frame_is_an_error():
    with pytest.raises(dc.OutOfRangeError, match="break down at t = 0,"):
        reduced("cubic").simulate([1], (0, -0.9))
    with pytest.raises(dc.OutOfRangeError, match="break down"):
        reduced("cubic").simulate([50], (0, 0), {x: -0.3 * sp.sin(t + 1)})


def test_results_cannot_be_changed():
    with pytest.raises(AttributeError, match="cannot be changed"):
        reduced("gene").cycle.period = 1
    with pytest.raises(ValueError, match="read-only"):
        reduced("gene").spectrum.exponents[0] = 1


def test_tabulated_windows_agree_with_the_gauss_sums_of_the_export():
    """One window is linear, and so tabulated for simulation. The other is not."""
    reduction, times = reduced("cubic_window"), np.linspace(0, 6, 4)
    linear, square = (sp.Integral(s * x(t - s) ** k, (s, 0, 0.5)) for k in (1, 2))
    forcing = {x: 0.2 * linear * sp.cos(t) + 0.1 * square}
    exported = integrate(reduction.equations(forcing, tol=1e-7), [0.3, 0.1], times)
    assert reduction.simulate(times, (0.3, 0.1), forcing).x == pytest.approx(exported, abs=1e-6)


def test_the_equations_of_the_paper_run_away_for_the_forced_gene():
    """The values are from a dense Fourier solver and quadratures of the bilinear form."""
    reduction = reduced("gene")
    forcing = {"x": 0.4 * sp.sin(2 * np.pi * 0.9911 / reduction.period * t)}
    end = reduction.simulate([0, 100], (0, 0), forcing).x[-1]
    assert end == pytest.approx([99.0141708, 3.9700221], abs=1e-6)
    with pytest.raises(dc.OutOfRangeError, match=r"t = 149\.7.*singular"):
        reduction.simulate([0, 200], (0, 0), forcing)


@pytest.mark.slow
def test_a_hill_function_of_an_endless_kernel_is_exported():
    """Its Gauss sum has hundreds of terms, and its Taylor series in R converges too slowly."""
    mean = sp.Integral(3**6 / 120 * s**5 * sp.exp(-3 * s) * x(t - s), (s, 0, sp.oo))
    reduction = dc.reduce(Model({x: 4 / (1 + mean**8) - x(t)}, history=0.5))
    forcing, times = {x: 0.02 * sp.sin(t)}, np.linspace(0, 2, 3)
    equations = reduction.equations(forcing)
    assert equations.error <= 1e-3
    own = reduction.simulate(times, (0, 0.15), forcing).x
    assert integrate(equations, [0, 0.15], times) == pytest.approx(own, abs=2e-4)


def test_reduce_logs_each_stage_with_its_time(caplog):
    cycle = reference_cycle("gene")
    with caplog.at_level(logging.INFO, logger="delaycc"):
        dc.reduce(cycle)
    records = [record for record in caplog.records if hasattr(record, "stage")]
    assert [r.stage for r in records] == ["arguments", "cycle", "modes", "responses", "frame"]
    for record in records:
        assert (record.name, record.levelno) == ("delaycc", logging.INFO)
        assert re.fullmatch(rf"reduce: {record.stage} took \d+\.\d+ s", record.getMessage())


def test_a_kink_on_the_cycle_leaves_the_series_of_the_mode_short():
    """F_nl jumps at the kink. Chasing that jump would take a thousand harmonics, and minutes."""
    past = x(t - sp.pi / 2)
    rhs = -past + 0.05 * x(t) * (1 - x(t) ** 2 - past**2) + 0.02 * sp.Abs(x(t))
    reduction = quietly(dc.reduce, Model({x: rhs}, history=1))
    export = reduction._export(None, "nonlinear", 1e-3, None)
    (deviation,) = [eq.rhs for eq in export.named.definitions if eq.lhs.func.__name__ == "Y"]
    assert len(deviation.atoms(sp.sin, sp.cos)) < 40
    assert export.error < 0.03
