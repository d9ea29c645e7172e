"""The interaction function, synchrony of a pair, and its locked states."""

import pickle

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import delaycc as dc
from delaycc import other, t

x, p, m = sp.symbols("x p m", cls=sp.Function)
d, s, tau = sp.symbols("d s tau")
C = 8 / (0.05 * np.pi + 4)  # the cubic model's phase response is exactly C cos φ
PSI = np.linspace(-3, 9, 41)
DIFFUSIVE = {x: other(x)(t) - x(t)}


@pytest.fixture(scope="module")
def cubic():
    return dc.reduce("cubic")


@pytest.fixture(scope="module")
def delayed(cubic):
    return dc.couple(cubic, {x: other(x)(t - 1)})


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0, 20))
def test_a_delay_shifts_the_interaction(cubic, delay):
    coupling = dc.couple(cubic, {"x": other("x")(t - d)}, {d: delay})
    assert coupling.interaction(PSI) == pytest.approx(C / 2 * np.sin(PSI - delay), abs=1e-10)


@pytest.mark.parametrize(
    ("term", "exact"),
    [
        (other(x)(t - tau), -C / 2 * np.cos(PSI)),
        (other(x(t)) - x(t - 1), C / 2 * (np.sin(PSI) + np.sin(1))),
        (x(t) * other(x)(t) ** 2, C / 8 * np.sin(2 * PSI)),
        (sp.Integral(other(x)(t - s), (s, 0, 2)), C / 2 * (np.cos(PSI - 2) - np.cos(PSI))),
        (sp.Abs(other(x)(t)) + other(x)(t), C / 2 * np.sin(PSI)),
    ],
)
def test_interaction_meets_closed_forms(cubic, term, exact):
    assert dc.couple(cubic, {x: term}).interaction(PSI) == pytest.approx(exact, abs=1e-9)


def test_series_is_the_interaction():
    coupling = dc.couple("her1", {m: 1 / (1 + (other(p)(t - 5) / 400) ** 2)})
    psi = np.linspace(0, coupling.period, 50)
    exact = coupling.interaction(psi)
    for tol in (1e-2, 1e-7):
        series = sp.lambdify(s, coupling.series(s, tol=tol))
        assert np.abs(series(psi) - exact).max() < tol * np.abs(exact).max()


# From an independent dense Fourier solver: phase only, phase and amplitude, and the full equation.
@pytest.mark.parametrize("frame", ["floquet", "isostable"])
@pytest.mark.parametrize(
    ("name", "strength", "averaged", "reduced", "dde"),
    [
        ("cubic", 0.002, -0.003849, -0.004290, -0.00428841),
        ("cubic", 0.03, -0.057733, -0.031678 + 0.040034j, -0.03158918 + 0.03985296j),
        ("gene", 0.03, -0.004851, -0.006444, -0.00641800),
    ],
)
def test_synchrony_meets_the_reference(frame, name, strength, averaged, reduced, dde):
    coupling = dc.couple(dc.reduce(name, frame=frame), DIFFUSIVE)
    first_order = coupling.synchrony_exponents(strength, level="averaged", check=False)
    assert abs(first_order[0] - averaged) < 1e-6
    assert abs(coupling.synchrony_exponents(strength)[0] - reduced) < 1e-6
    assert abs(coupling.synchrony_exponents(strength, level="dde")[0] - dde) < 1e-8


def test_delayed_pair_has_its_own_orbit(delayed):
    """The pair as one model: its spectrum holds the transverse exponents."""
    cycle = dc.limit_cycle(delayed.pair(0.01).model, guess=[sp.sin(t)] * 2)
    whole = dc.floquet(cycle).exponents
    assert abs(cycle.period - 2 * np.pi) > 0.05
    assert delayed.synchrony_exponents(0.01, "dde")[:2] == pytest.approx(whole[1:3], abs=1e-8)
    assert delayed.synchrony_exponents(0.01)[:2] == pytest.approx(whole[1:3], rel=0.01)
    together, apart = delayed.locked_states(0.01, "dde")
    assert together.period == pytest.approx(cycle.period, abs=1e-8)
    assert together.exponents[:3] == pytest.approx(whole[1:], abs=1e-8)
    assert (together.phase_difference, together.stable, apart.stable) == (0, True, False)


@pytest.mark.parametrize(
    ("name", "modes", "count"),
    [("mackey_glass", 1, 2), ("stuart_landau_feedback", 2, 3), ("cubic_window", 1, 2),
     ("wilson_cowan", 2, 3), ("gene", 0, 1)],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:The first mode left out")
def test_reduced_pair_follows_the_full_one(name, modes, count):
    reduction = dc.reduce(name, modes=modes)
    u, period = reduction.system.states[0], reduction.period
    coupling, strength = (
        dc.couple(reduction, {u: other(u)(t - period / 9) - u(t)}),
        (0.002 if modes else 2e-4) / period,
    )
    reduced, full = (coupling.synchrony_exponents(strength, level) for level in ("reduced", "dde"))
    assert reduced == pytest.approx(full[:count], rel=0.01)
    if name == "mackey_glass":  # a negative multiplier
        assert reduced[1].imag == pytest.approx(np.pi / period, rel=1e-3)


@pytest.mark.parametrize("level", ["averaged", "reduced", "dde"])
def test_states_out_of_phase(cubic, level):
    """H = C/2 sin ψ − C/2 sin 2ψ locks at 0, π and ±π/3."""
    coupling = dc.couple(cubic, {x: other(x)(t) - 4 * x(t) * other(x)(t) ** 2})
    states = coupling.locked_states(2e-5, level)
    differences = [state.phase_difference for state in states]
    close = 1e-9 if level == "averaged" else 5e-3
    assert differences == pytest.approx(np.pi * np.array([0, 1 / 3, 1, 5 / 3]), abs=close)
    assert [state.stable for state in states] == [False, True, False, True]


def test_common_frequency_is_that_of_a_simulation(delayed):
    together = delayed.locked_states(0.01)[0]
    phase = (
        delayed.pair(0.01).simulate([0, 1000, 1000 + 5 * together.period], 0, level="reduced").phase
    )
    assert phase[2] - phase[1] == pytest.approx([10 * np.pi] * 2, abs=1e-5)
    assert together.frequency == pytest.approx(2 * np.pi / together.period)


@pytest.mark.slow
def test_branches_over_the_delay_change_stability_where_the_exponent_does(cubic):
    coupling = dc.couple(cubic, {x: other(x)(t)})
    branches = coupling.branches("delay", (1.3, 1.9), strength=0.005, level="dde")
    (_, first, antiphase), (kind, second, in_phase) = branches.special
    assert (kind, in_phase, antiphase) == ("branch point", 0, pytest.approx(np.pi))
    there = dc.couple(cubic, {x: other(x)(t - second)})
    assert abs(there.synchrony_exponents(0.005, "dde")[0]) < 1e-7
    link = branches.branches[2]  # of unstable states, from one branch point to the other
    assert [link.values.min(), link.values.max()] == pytest.approx([first, second], abs=1e-3)
    assert not link.stable.any()
    ax = dc.plot.pair_branches(branches, Figure().subplots())
    assert {line.get_linestyle() for line in ax.lines} >= {"-", "--"}


def test_branches_over_the_strength(delayed):
    together = delayed.branches("strength", (0.002, 0.004), check=False).branches[0]
    assert together.frequency[-1] == pytest.approx(
        delayed.locked_states(0.004)[0].frequency, abs=1e-8
    )


def test_a_long_delay_is_no_phase_shift(cubic):
    coupling = dc.couple(cubic, {x: other(x)(t - 20 * sp.pi) - x(t)})
    with pytest.warns(dc.DelayccWarning, match="phase shift"):
        shifted = coupling.synchrony_exponents(0.005, "averaged")[0]
    reduced, full = (coupling.synchrony_exponents(0.005, level)[0] for level in ("reduced", "dde"))
    assert abs(reduced - full) < 0.02 * abs(full) and abs(shifted - full) > 0.1 * abs(full)


def test_an_even_interaction_is_neutral(cubic):
    with pytest.warns(dc.DelayccWarning, match="even"):
        states = dc.couple(cubic, {x: other(x)(t - tau)}).locked_states(0.001, "averaged")
    assert [state.stable for state in states] == [False, False]


def test_the_derivative_of_a_neighbour_of_second_order():
    model = dc.Model([x(t).diff(t, 2) - (1 - x(t) ** 2) * x(t).diff(t) / 5 + x(t)], history=1)
    velocity = model.states[1]
    coupling = dc.couple(model, {velocity: other(x)(t).diff(t)})
    assert coupling.terms == {velocity.__name__: other(velocity)(t)}


def test_rebuilt_and_pickled(cubic):
    coupling = dc.couple(cubic, {x: other(x)(t - d)}, {"d": 2})
    rebuilt = dc.couple(coupling.reduction, coupling.terms, coupling.parameters)
    for copy in (rebuilt, pickle.loads(pickle.dumps(coupling))):
        assert copy.interaction(PSI) == pytest.approx(C / 2 * np.sin(PSI - 2), abs=1e-10)
    line = dc.plot.interaction(coupling, Figure().subplots()).lines[1]
    assert line.get_ydata() == pytest.approx(C / 2 * np.sin(line.get_xdata() - 2), abs=1e-10)


@pytest.mark.parametrize(
    ("coupling", "message"),
    [
        ({x: other("y")(t)}, "no state y"),
        ({"y": other(x)(t)}, "no state y"),
        ({x: p(t) + other(x)(t)}, "no state p"),
        ({x: other(x)}, "bare function"),
        ({x: other(x)(t + 1)}, "future"),
        ({x: other(x)(t - d)}, r"parameters=\{'d'"),
        ({x: sp.sin(t) * other(x)(t)}, "depends on t"),
        ({x: x(t)}, "does not read the neighbour"),
        (other(x)(t), "mapping"),
    ],
)
def test_a_bad_coupling_is_refused(cubic, coupling, message):
    with pytest.raises(dc.ModelError, match=message):
        dc.couple(cubic, coupling)


def test_other_refusals(cubic, delayed):
    for call, message in [
        (lambda: other(3), "one state"),
        (lambda: dc.couple(cubic, DIFFUSIVE, {"tau": 1}), "already uses"),
        (lambda: dc.couple(cubic, {x: sp.log(other(x)(t))}).interaction(0), "NaN"),
        (lambda: dc.couple(cubic, {x: sp.sign(other(x)(t))}).synchrony_exponents(0.01), "jumps"),
        (lambda: delayed.synchrony_exponents(0.1, "phase"), "level"),
        (lambda: delayed.locked_states(0), "Uncoupled"),
        (lambda: delayed.branches("strength", (0, 1)), "must not reach 0"),
        (lambda: delayed.branches("delay", (-1, 1), strength=0.01), "future"),
        (lambda: delayed.branches("tau", (1, 2), strength=0.01), "Branches run over"),
        (
            lambda: dc.couple(cubic, {x: other(x)(t - tau) - x(t)}).synchrony_exponents(0.1, "dde"),
            "death",
        ),
    ]:
        with pytest.raises(dc.DelayccError, match=message):
            call()
