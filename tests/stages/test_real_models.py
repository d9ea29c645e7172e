"""Models as researchers write them, against closed forms and equivalent formulations."""

import pickle

import mpmath
import numpy as np
import pytest
import sympy as sp
from oscillators import gram_matrix, relative_error, s, x, y, z

import delaycc as dc
from delaycc import Model, t
from delaycc.codegen.fields import FieldCode
from delaycc.engine.grid import GridField
from delaycc.engine.series.monomials import monomials

a, b, k = sp.symbols("a b k")
V = x(t)


def cubic(state, delay=1):
    return -2 * state(t - delay) - state(t) ** 3


@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        (0.1 * (V + 40) / (1 - sp.exp(-(V + 40) / 10)), lambda w: -w / mpmath.expm1(-w)),
        ((-40 - V) / (sp.exp(-0.1 * (V + 40)) - 1) / 10, lambda w: -w / mpmath.expm1(-w)),
        (a * (V - b) / (sp.exp((V - b) / k) - 1), lambda w: 3 * w / mpmath.expm1(w)),
        (sp.sinc((V - b) / k), mpmath.sinc),
    ],
)
@pytest.mark.parametrize("w", [0, 1e-9, -0.01, 2.9, -3.1, 12])
def test_a_rate_is_smooth_through_zero_over_zero(rate, exact, w):
    grid = GridField(FieldCode([x], [rate]).bind({a: 0.3, b: -40.0, k: 10.0}))
    taps = np.zeros((1, 9, 1))
    taps[0, :2, 0] = 10 * w - 40, 10
    with mpmath.workdps(60):
        centre = mpmath.mpf(w) + mpmath.mpf(10) ** -20
        expected = np.array(mpmath.taylor(exact, centre, 8), dtype=float)
    values, slopes = grid.series(monomials(1, 8), np.zeros(1), taps, True)
    assert values[0, :, 0] == pytest.approx(expected, rel=1e-9, abs=1e-15)
    assert 10 * slopes[0, :8, 0] == pytest.approx(expected[1:] * range(1, 9), rel=1e-9, abs=1e-15)
    assert not grid.field.function.switches


def test_a_quotient_with_a_true_pole_is_left_alone():
    grid = GridField(FieldCode([x], [(V + 41) / (1 - sp.exp(-(V + 40) / 10))]).bind({}))
    assert grid.values(np.zeros(1), np.array([[-39.0]]))[0, 0] == pytest.approx(-2 / np.expm1(-0.1))


def test_hodgkin_huxley_has_a_slow_manifold():
    m, h, n = map(sp.Function, "mhn")
    current = 120 * m(t) ** 3 * h(t) * (V - 50) + 36 * n(t) ** 4 * (V + 77) + 0.3 * (V + 54.4)
    gates = {
        m: (0.1 * (V + 40) / (1 - sp.exp(-(V + 40) / 10)), 4 * sp.exp(-(V + 65) / 18)),
        h: (0.07 * sp.exp(-(V + 65) / 20), 1 / (1 + sp.exp(-(V + 35) / 10))),
        n: (0.01 * (V + 55) / (1 - sp.exp(-(V + 55) / 10)), 0.125 * sp.exp(-(V + 65) / 80)),
    }
    equations = {x: 10 - current + 0.05 * (x(t - 5) - V)}
    equations |= {gate: up * (1 - gate(t)) - down * gate(t) for gate, (up, down) in gates.items()}
    model = Model(equations, history=[-40, 0.05, 0.6, 0.32])
    reduction = dc.reduce(model, frame="isostable", order=5)
    times = np.linspace(0, 20, 50)
    full = dc.simulate(model, times, lambda sigma: reduction.state(1.0, 3.0, sigma), rtol=1e-12)
    assert relative_error(reduction.simulate(times, (1.0, 3.0)).states, full.x) < 1e-8


def radial(growth, radius):
    """r' = growth(r²) · r, turning at the rate 1."""
    rate = growth(x(t) ** 2 + y(t) ** 2)
    return Model({x: rate * x(t) - y(t), y: rate * y(t) + x(t)}, history=[radius, 0])


@pytest.mark.parametrize("radius", [0.25, 0.3, 0.35, 0.44, 0.46, 1.5])
def test_a_subcritical_cycle_is_found_only_from_its_basin(radius):
    model = radial(lambda q: -0.01 * (q - 0.2) * (q - 0.8), radius)
    if radius**2 > 0.2:
        assert dc.limit_cycle(model).maximum[0] ** 2 == pytest.approx(0.8)
    else:
        with pytest.raises(dc.NoCycleError, match="decays"):
            dc.limit_cycle(model)


@pytest.mark.parametrize("offset", [1e7, 1e8])
def test_a_tiny_oscillation_on_a_large_offset(offset):
    def cycle(level):
        rate = level - x(t) - 3 * sp.tanh(x(t - 1) - level)
        return dc.limit_cycle(Model({x: rate}, history=level + 0.5))

    far, near, phi = cycle(offset), cycle(0), np.linspace(0, 3, 20)
    assert far.period == pytest.approx(near.period, rel=1e-8)
    assert relative_error(far(phi) - offset, near(phi)) < 10 * far.error < 1e-6


def test_a_heteroclinic_loop_is_not_called_decay():
    states = [x, y, z]
    rivals = [0.8 * states[i - 2](t) + 1.3 * states[i - 1](t) for i in range(3)]
    equations = {u: u(t) * (1 - u(t) - rival) for u, rival in zip(states, rivals, strict=True)}
    with pytest.raises(dc.NoCycleError, match="heteroclinic"):
        dc.limit_cycle(Model(equations, history=[0.5, 0.2, 0.1]))


def test_small_multipliers_of_a_stiff_model_are_polished():
    fast = (x(t) - x(t) ** 3 / 3 - y(t) + 0.1 * (x(t - 1) - x(t))) / 0.01
    cycle = dc.limit_cycle(Model({x: fast, y: x(t) + 0.9}, history=0))
    # Biorthogonality fails with an exponent that is off, as the unpolished third is by 2e-6.
    assert np.abs(gram_matrix(dc.floquet(cycle, 3), 1.0, 200) - np.eye(3)).max() < 1e-8


def test_a_jordan_block_that_is_left_out_does_not_stop_the_reduction():
    reporters = {y: x(t) - y(t), z: y(t) - z(t)}
    alone = dc.reduce(Model({x: cubic(x, 0.9)}, history=0.5))
    both = dc.reduce(Model({x: cubic(x, 0.9), **reporters}, history=0.5))
    assert dict(both.coefficients) == pytest.approx(dict(alone.coefficients), rel=1e-8)


def all_to_all(size):
    states = sp.symbols(f"u:{size}", cls=sp.Function)
    mean = sum(u(t) for u in states) / size
    return Model({u: cubic(u) + 0.1 * (mean - u(t)) for u in states}, history=0.5)


def test_repeated_modes_get_a_basis_of_ordinary_size():
    spectrum = dc.floquet(all_to_all(4))
    phi = np.linspace(0, spectrum.cycle.period, 200)
    assert max(np.abs(mode.eigenfunction(phi)).max() for mode in spectrum[1:]) < 1.001
    assert np.abs(gram_matrix(spectrum, 1.0) - np.eye(4)).max() < 1e-8


def test_many_copies_of_the_slowest_mode_are_not_all_kept():
    with pytest.warns(dc.DelayccWarning, match="gap is only a factor of 1"):
        assert dc.reduce(all_to_all(8)).modes == 1


def test_a_gamma_kernel_of_high_order():
    kernel = 8**8 * s**7 * sp.exp(-8 * s) / sp.factorial(7)
    window = sp.Integral(kernel * x(t - s), (s, 0, sp.oo))
    stages = [x, *sp.symbols("u:8", cls=sp.Function)]
    chain = {stages[i + 1]: 8 * (stages[i](t) - stages[i + 1](t)) for i in range(8)}
    one = dc.floquet(Model({x: -x(t) - 6 * sp.tanh(window)}, history=0.5), 2)
    other = dc.floquet(Model({x: -x(t) - 6 * sp.tanh(stages[8](t)), **chain}, history=0.5), 2)
    assert one.multipliers == pytest.approx(other.multipliers, abs=1e-10)


def test_a_gain_of_zero_under_an_endless_integral():
    window = sp.Integral(a * sp.exp(-s) * x(t - s), (s, 0, sp.oo))
    run = dc.simulate(Model({x: -x(t) + window}, {a: 0}, 1), [1.0])
    assert run.x[0, 0] == pytest.approx(np.exp(-1))


def test_a_slow_tail_is_a_small_gap():
    window = sp.Integral(5 * sp.exp(-5 * s) * x(t - s), (s, 0, sp.oo))
    growth = 1.5 * (1 - x(t) ** 2 - y(t) ** 2)  # the exponent is about -3, and the tail's rate 5
    equations = {x: growth * x(t) - y(t) + window / 100, y: growth * y(t) + x(t)}
    model = Model(equations, history=[1, 0])
    with pytest.warns(dc.DelayccWarning, match="endless tail does not fade"):
        dc.reduce(model)


def test_a_series_stops_before_its_terms_underflow():
    def reduction(unit):
        model = Model({x: -2 * x(t - 1) - x(t) ** 3 / unit**2}, history=unit / 2)
        return dc.reduce(model, frame="isostable", order=16)

    with pytest.warns(dc.DelayccWarning, match="range of floating point"):
        large = reduction(1e20)
    assert large.state(1.0, 1e19) / 1e20 == pytest.approx(reduction(1).state(1.0, 0.1), rel=1e-9)


def test_a_quadratic_model_with_a_negative_multiplier_needs_no_warning():
    rossler = {x: -y(t) - z(t), y: x(t) + 0.2 * y(t), z: 0.2 + z(t) * (x(t) - 4)}
    reduction = dc.reduce(Model(rossler, history=[1, 1, 0]))
    assert reduction.spectrum.multipliers[1].real < 0
    assert reduction.coefficients["b2"] == 0


def test_a_constant_guess_with_a_period():
    assert dc.limit_cycle("gene", guess=2, period=2.4).period == pytest.approx(2.458953411)


def test_a_refusal_crosses_between_processes():
    with pytest.raises(dc.NoCycleError) as caught:
        dc.limit_cycle(Model({x: -x(t) - sp.sign(x(t - 1)) + x(t - 1).diff(t) / 9}, history=0.5))
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), str(copy)) == (caught.type, str(caught.value))
