"""The reduced equations of each kind of cycle, against simulations of the full equation."""

from functools import cache

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from test_kinds_of_frames import KINDS, cycle_of

import delaycc as dc
from delaycc import t
from delaycc.engine.grid import GridField
from delaycc.output.plain import sympy_source
from delaycc.reduction.equations.native import reduced_code
from delaycc.reduction.equations.nonlinear_term import Target
from delaycc.reduction.frames.nonlinear import nonlinear_part
from delaycc.reduction.result import frame_of

pytestmark = pytest.mark.filterwarnings("ignore::delaycc.DelayccWarning")

x = sp.Function("x")
s = sp.Symbol("s")
MORE = {
    "relay": -x(t) - sp.sign(x(t - 1)),
    "window": -sp.Integral(sp.tanh(2 * x(t - s)), (s, 0.5, 1.6 + 0.2 * x(t))),
    "nested": -sp.tanh(2 * x(t - 1 - 0.2 * x(t - 0.3 - 0.1 * x(t)))) + 0.1 * x(t - 0.7).diff(t),
}
PHASE = 0.4


@cache
def reduced(kind, **arguments):
    cycle = dc.Model({x: MORE[kind]}, history=0.3) if kind in MORE else cycle_of(kind)
    return dc.reduce(cycle, **arguments)


def pulse(reduction):
    """A weak force that lasts for a period, and has a mean and a first harmonic."""
    period = reduction.period
    return sp.Piecewise(
        (1e-5 / period * (1 + sp.sin(2 * sp.pi * t / period)), t < period), (0, True)
    )


def along(kind, reduction, term):
    direction = [1] if kind in MORE else KINDS[kind][1]
    names = reduction.system.model.state_names
    return {name: size * term for name, size in zip(names, direction, strict=True) if size}


def lasting_error(reduction, forcing, form="nonlinear", periods=10):
    """The error long after a force, when the modes left out have gone, relative to its effect."""
    times = reduction.period * np.linspace(periods, periods + 1, 13)
    history = reduction.history(PHASE, 0)
    full = dc.simulate(reduction.system, times, history, forcing, rtol=1e-12).x
    start = PHASE, np.zeros(reduction.modes)
    run = reduction.simulate(times, start, forcing, form=form, rtol=1e-12)
    return np.abs(run.states - full).max() / np.abs(full - reduction.cycle(PHASE + times)).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    ["angle", "conserved", "threshold", "varying", "neutral", "modulated", "reset", *MORE],
)
def test_a_weak_force_has_the_lasting_effect_of_the_full_equation(kind):
    reduction = reduced(kind)
    assert lasting_error(reduction, along(kind, reduction, pulse(reduction))) < 1e-3


@pytest.mark.parametrize("form", ["nonlinear", "lowest", "phase"])
def test_each_form_follows_the_angle_of_a_modulated_wave(form):
    reduction = reduced("modulated", frame="isostable", order=2)
    forcing = along("modulated", reduction, pulse(reduction) + 1e-5 * sp.DiracDelta(t - 2))
    assert lasting_error(reduction, forcing, form, periods=14) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["angle", "modulated"])
def test_a_force_may_read_a_modulated_delay_and_a_derivative(kind):
    reduction = reduced(kind)
    read = x(t - 0.5 - 0.2 * sp.sin(t)) + x(t - 0.4).diff(t)
    assert lasting_error(reduction, along(kind, reduction, read * pulse(reduction))) < 1e-3


@pytest.mark.parametrize(
    ("kind", "modes"),
    [("angle", 1), ("varying", 3), ("window", 1), ("nested", 1), ("modulated", 1)],
)
def test_the_written_nonlinear_term_is_that_of_the_engine(kind, modes):
    frame = frame_of(reduced(kind, modes=modes))
    code = reduced_code(frame, [sp.S.Zero] * len(frame.model.states), angles=True)
    grid = GridField(code.bind(frame.model.parameters))
    phi, amplitudes = (
        np.array([7.3]),
        np.full(modes, 0.05 * frame.amplitude_range[1]).clip(max=0.01),
    )
    rates = frame.angles.rates if frame.angles else []
    point = np.concatenate([phi, amplitudes, np.ones(len(rates))])
    free = np.concatenate([[1], frame.coordinates.linear @ amplitudes, rates])
    written = grid.values(phi, point[grid.states, None])[:, 0] - free

    whole = Target.of(frame, 1.0, 1.0).frame
    inertia = np.eye(point.size)
    if frame.angles:
        inertia = frame._inertia(phi, amplitudes)[0]
    else:
        inertia[:, 0] += frame.shear(phi, amplitudes)[0]
    expected = nonlinear_part(frame.orbit, whole, phi, amplitudes)[0]
    assert inertia @ written == pytest.approx(expected, abs=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("kind", ["angle", "varying", "neutral", "modulated", "reset"])
def test_the_exported_module_follows_the_simulation(kind):
    reduction = reduced(kind)
    forcing = along(kind, reduction, 1e-3 * sp.sin(t))
    times = np.linspace(0, 1.7 * reduction.period, 7)
    run = reduction.simulate(times, (PHASE, 0.002), forcing)
    module = {}
    exec(reduction.python(forcing), module)
    found = solve_ivp(module["rhs"], times[[0, -1]], run.x[0], t_eval=times, rtol=1e-10, atol=1e-11)
    assert module["VARIABLES"] == reduction.variables + reduction.angles
    assert module["state"](*found.y) == pytest.approx(run.states, abs=1e-6)


def test_a_nested_delay_is_exported_as_a_polynomial_in_the_amplitude():
    equations = reduced("nested").equations({})
    assert equations.error < 2e-3
    assert not any(wave.has(equations.variables[1]) for wave in equations[0].atoms(sp.sin, sp.cos))


def test_the_angle_may_be_given_or_located():
    reduction = reduced("modulated")
    history = reduction.history(PHASE, 0.001, theta=2.0)
    for start in (PHASE, 0.001, 2.0), reduction.locate(history):
        run = reduction.simulate([0, 1], start)
        assert run.states[0] == pytest.approx(reduction.state(PHASE, 0.001, theta=2.0), abs=1e-6)
        assert run.amplitude.shape == run.theta.shape == (2,)


def test_the_short_form_has_an_equation_for_the_angle():
    text = reduced("modulated").latex(style="short")
    assert r"\frac{d \theta}{d t} &= \Omega + \boldsymbol{Q}" in text
    assert len(text.splitlines()) <= 30


def test_a_jump_is_exported_in_pieces_and_a_fourier_table_admits_its_error():
    reduction = reduced("relay")
    equations = reduction.equations({x: 1}, tol=1e-6)
    phi = np.linspace(-5, 9, 101)
    found = sp.lambdify(equations.variables, equations[0].rhs - 1)(phi)
    response = reduction.response(phi)[:, 0, 0]
    assert np.abs(found - response).max() < 1e-6 * np.abs(response).max()
    with pytest.warns(dc.DelayccWarning, match="too sharp for a Fourier series"):
        reduction.fourier_table()


def test_a_force_that_changes_a_conserved_quantity_is_refused():
    reduction = reduced("conserved")
    name = reduction.system.model.state_names[0]
    with pytest.raises(dc.ModelError, match="conserved quantity"):
        reduction.equations({name: 1})
    for term in sp.sin(t), sp.DiracDelta(t - 0.5):
        with pytest.raises(dc.ModelError, match="conserved quantity"):
            reduction.simulate([0, 1], (0, 0), {name: term})
    assert "keeps the conserved quantities" in reduction.equations().note


def test_a_window_that_grows_is_refused():
    with pytest.raises(dc.ModelError, match="no longest lag"):
        reduced("varying").simulate([0, 1], (0, 0), {x: sp.Integral(x(t - s), (s, 0, t))})


def test_neutral_terms_are_printed_as_python():
    model = dc.Model({x: x(t - 1).diff(t) / 3 - x(t / 2).diff(t)}, history=1)
    module = {}
    exec(sympy_source([sp.Eq(x(t).diff(t), model.rhs[0])], [], 100), module)
    rhs = module["equations"][0].rhs.replace(module["x"], sp.sin).doit()
    assert rhs.subs(module["t"], 0.8) == pytest.approx(np.cos(0.2) / 3 - np.cos(0.4) / 2)
