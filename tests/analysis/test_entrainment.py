"""Other forces and other oscillators, against closed forms and direct simulation."""

import json
import pickle
from functools import cache

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import delaycc as dc
from delaycc import t, theta
from delaycc.cli import main

x, sine = sp.Function("x"), sp.sin(theta)
GAIN = 8 / (0.05 * np.pi + 4)  # the cubic model's phase response is GAIN cos φ
ISOSTABLE = {"frame": "isostable", "order": 4}
reduced = cache(dc.reduce)


def pulse(start, end):
    angle = sp.Mod(theta, 2 * sp.pi)
    return sp.Piecewise((1, (angle > start) & (angle < end)), (0, True))


def ratio_of(entrainment):
    return entrainment.locking[1] / entrainment.locking[0]


@settings(derandomize=True, max_examples=8, deadline=None)
@given(st.floats(0, 3), st.floats(-4, 0.5))
def test_a_pulse_is_averaged_exactly(start, power):
    end = start + 10**power
    own = dc.entrain(reduced("cubic"), {x: pulse(start, end)}).coefficients
    expected = np.array([np.cos(end) - np.cos(start), np.sin(end) - np.sin(start)])
    assert [own["g01"], own["g02"]] == pytest.approx(GAIN * expected / (2 * np.pi), abs=1e-11)


def test_ways_to_write_a_square_wave_agree():
    held = dc.sampled([0, np.pi, 2 * np.pi], [1, -1, -1], "previous").subs(
        t, sp.Mod(theta, 2 * sp.pi)
    )
    for wave in sp.sign(sine), 2 * sp.Heaviside(sine) - 1, 2 * pulse(0, sp.pi) - 1, held:
        own = dc.entrain(reduced("cubic"), {x: wave}).coefficients
        assert [own["g01"], own["g02"]] == pytest.approx([-2 * GAIN / np.pi, 0], abs=1e-11)


CASES = {
    "square wave": ("cubic", ISOSTABLE, {x: pulse(0, 2)}, (1, 1), 0.005),
    "light on a parameter": ("circadian", ISOSTABLE, {"r_M": sp.Heaviside(sine)}, (1, 1), 0.004),
    "nonlinear parameter": ("gene", {}, {"C_0": sine}, (1, 1), 0.002),
    "delayed state, 1:2": ("cubic", ISOSTABLE, {x: x(t - 1) * sine}, (1, 2), 0.005),
    "harmonics, 2:3": ("gene", {}, {x: sine + sp.cos(2 * theta)}, (2, 3), 0.02),
    "negative multiplier": ("mackey_glass", ISOSTABLE, {x: sine}, (1, 1), 0.002),
    "the same, 2:1": ("mackey_glass", ISOSTABLE, {x: sine + sp.sin(2 * theta)}, (2, 1), 0.001),
    "distributed delay": ("cubic_window", ISOSTABLE, {x: sine}, (1, 1), 0.003),
    "state in the angle": ("gene", {}, {x: sp.sin(theta - x(t) / 3)}, (1, 1), 0.01),
}  # fmt: skip


def check_levels(entrainment, strength):
    """The levels agree for a weak force, and a simulation stays on the full equation's state."""
    ratio, reduction = ratio_of(entrainment), entrainment.reduction
    *predictions, truth = (
        sorted(
            entrainment.locked_states(strength, ratio, level, check=False),
            key=lambda state: state.stable,
        )
        for level in ("averaged", "reduced", "dde")
    )
    assert [state.stable for state in truth] == [False, True]
    spacing, swing = reduction.period / entrainment.locking[1], reduction._frame.amplitude_unit
    for states in predictions:
        assert [state.stable for state in states] == [False, True]
        for own, true in zip(states, truth, strict=True):
            assert abs((own.phase - true.phase) / spacing + 0.5) % 1 == pytest.approx(0.5, abs=0.01)
            assert own.amplitude == pytest.approx(true.amplitude, abs=0.003 * swing)
            assert own.exponents[0].real == pytest.approx(true.exponents[0].real, rel=0.05)
    times = np.linspace(0, 4 * truth[1].period, 50)
    force = entrainment.forcing(strength, ratio)
    run = dc.simulate(reduction.system, times, truth[1].history(), force, rtol=1e-10)
    assert run.x == pytest.approx(truth[1](times), abs=1e-6 * swing)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_levels_agree(case):
    name, options, waveform, locking, strength = CASES[case]
    check_levels(dc.entrain(reduced(name, **options), waveform, locking=locking), strength)


def test_multipliers_under_a_square_wave_are_the_decay_of_a_simulation():
    entrainment = dc.entrain(reduced("cubic"), {x: sp.sign(sine)})
    state, system = entrainment.locked_states(0.01, 1.001, "dde")[-1], entrainment.reduction.system
    times = state.period * np.array([70, 80])
    history = lambda sigma: state(sigma) + 1e-3  # noqa: E731
    run = dc.simulate(system, times, history, entrainment.forcing(0.01, 1.001), rtol=1e-12)
    early, late = (run.x - state(times))[:, 0]
    assert np.log(late / early) / np.ptp(times) == pytest.approx(state.exponents[0].real, rel=0.02)


@settings(derandomize=True, max_examples=6, deadline=None)
@given(st.integers(2, 4), st.floats(0.01, 1.5), st.floats(0.998, 1.002))
def test_no_averaged_state_is_missed(harmonic, strength, ratio):
    """Each cell of a fine grid around which the flow winds holds one locked state."""
    entrainment = dc.entrain(reduced("gene"), {x: sine / 20 + sp.cos(harmonic * theta)})
    equations, half = entrainment.equations(), entrainment.reduction.period / 2
    flow = sp.lambdify([*equations.variables, *entrainment.symbols], [e.rhs for e in equations])
    grid = np.meshgrid(np.linspace(-half, half, 500), np.linspace(-2.5, 3, 500))
    slip, growth = flow(*grid, strength, ratio)
    z = slip + 1j * growth
    corners = z[:-1, :-1], z[:-1, 1:], z[1:, 1:], z[1:, :-1]
    windings = np.rint(sum(np.angle(corners[k] / corners[k - 1]) for k in range(4)) / (2 * np.pi))
    states = entrainment.locked_states(strength, ratio, check=False)
    assert sum(-2.5 < state.amplitude < 3 for state in states) == np.abs(windings).sum()


@pytest.mark.slow
def test_a_complex_pair():
    with pytest.warns(dc.DelayccWarning, match="not clearly faster"):
        reduction = dc.reduce("stuart_landau_feedback", frame="isostable")
    entrainment = dc.entrain(reduction, {reduction.system.states[0]: sine})
    assert entrainment.locked_states(0.01, 1)[0].amplitude.shape == (2,)
    check_levels(entrainment, 0.01)


def test_a_modulated_parameter_is_that_parameter_in_time():
    entrainment = dc.entrain(reduced("gene"), {"C_0": sine})
    model, times = entrainment.reduction.system.model, np.linspace(0, 10, 11)
    wave = 10 + 2 * sp.sin(2 * np.pi * 1.1 * t / entrainment.reduction.period)
    values = {**model.parameters, model.parameter("C_0"): wave}
    direct = dc.simulate(dc.Model({x: model.rhs[0].xreplace(values)}), times, 3)
    assert dc.simulate(model, times, 3, entrainment.forcing(2, 1.1)).x == pytest.approx(direct.x)


def test_the_phase_alone_is_adlers_equation():
    entrainment = dc.entrain(reduced("cubic", modes=0), {x: sine})
    half = 0.1 * GAIN / 2
    assert entrainment.branches(0.1, (0.5, 1.5), check=False).folds == pytest.approx(
        [1 - half, 1 + half]
    )
    (stable,) = (
        state for state in entrainment.locked_states(0.1, 1.03, check=False) if state.stable
    )
    assert (stable.phase, stable.amplitude) == pytest.approx((np.arcsin(-0.03 / half), 0))


def test_a_tongue_that_averaging_misses():
    entrainment = dc.entrain(reduced("gene", **ISOSTABLE), {x: sine}, locking=(2, 1))
    with pytest.warns(dc.DelayccWarning, match="averages to nothing"):
        assert entrainment.locked_states(0.2, 0.5) == []
    widths = [np.ptp(entrainment.branches(s, (0.49, 0.51), "dde").folds) for s in (0.1, 0.2)]
    assert widths[1] == pytest.approx(4 * widths[0], rel=0.01)


def test_the_models_own_names_stay_its_own():
    model = dc.load_model("cubic")
    renamed = {model.parameter("epsilon"): theta, model.parameter("tau"): sp.Symbol("ratio")}
    clashing = dc.Model(
        {x: model.rhs[0].xreplace(renamed)}, {"theta": 0.05, "ratio": np.pi / 2}, 0.5
    )
    entrainment = dc.entrain(clashing, {x: sine})
    assert entrainment.symbols[1].name != "ratio"
    assert entrainment.locked_states(0.1, 1.052, "dde")[0].maximum == pytest.approx([1.0219323])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"order": 2}, {"order": 5}, ISOSTABLE])
def test_the_exported_equations_have_the_locked_states(options):
    entrainment = dc.entrain(reduced("gene", **options), {x: sp.sign(sine) * x(t - 0.5)})
    equations = entrainment.equations(tol=0)
    rhs = sp.Matrix([equation.rhs for equation in equations])
    assert rhs.free_symbols == {t, *entrainment.symbols}
    arguments = [*equations.variables, *entrainment.symbols]
    both = sp.lambdify(arguments, [rhs, rhs.jacobian(equations.variables)])
    states = entrainment.locked_states(0.003, 1.0001)
    assert len(states) == 2
    for state in states:
        values, jacobian = both(state.phase, state.amplitude, 0.003, 1.0001)
        assert np.abs(values).max() < 1e-11
        assert np.sort_complex(np.linalg.eigvals(jacobian))[::-1] == pytest.approx(state.exponents)
    assert r"\frac{d" in entrainment.latex() and "G_{0}" in entrainment.latex()


def test_nullclines_and_trajectories():
    entrainment = dc.entrain(reduced("cubic"), {x: sine})
    equations = entrainment.equations(tol=0)
    for equation, curves in zip(
        equations, entrainment.nullclines(0.1, 1.052, (-0.5, 1.5)), strict=True
    ):
        rate = sp.lambdify([*equations.variables, *entrainment.symbols], equation.rhs)
        assert np.abs(rate(*np.vstack(curves).T, 0.1, 1.052)).max() < 1e-8
    end = entrainment.simulate([0, 3000], (-2, 0), 0.1, 1.052)[-1]
    assert end == pytest.approx([-0.742363, 0.978165], abs=1e-6)
    with pytest.raises(dc.OutOfRangeError, match="pole"):
        entrainment.simulate([0, 10], (0, -0.6), 0.1, 1.052)


@pytest.mark.slow
def test_results_can_be_pickled():
    entrainment = dc.entrain(reduced("cubic"), {x: x(t) * sine}, locking=(1, 2))
    branches = entrainment.with_coefficients(a2=0.05).branches(0.02, (1.9, 2.1))
    copy = pickle.loads(pickle.dumps(branches))
    assert copy.entrainment.branches(0.02, (1.9, 2.1)).folds == pytest.approx(
        branches.folds, abs=1e-12
    )
    assert copy[0].maximum == pytest.approx(branches[0].maximum)


@pytest.mark.parametrize(
    ("waveform", "message"),
    [
        ({x: theta}, "not periodic in theta"),
        ({x: sp.sin(theta / 2)}, "not periodic in theta"),
        ({x: sp.Piecewise((1, theta < sp.pi), (0, True))}, r"Mod\(theta"),
        ({x: sp.sin(t)}, "depends on t"),
        ({x: 1}, "does not vary"),
        ({x: sp.tan(theta)}, "infinite or NaN"),
        ({x: sp.log(sine)}, "infinite or NaN"),
        ({x: sp.DiracDelta(sine)}, "impulse"),
        ({x: x(t - 2 - sine)}, "Delays must be constant"),
        ({x: sp.Heaviside(x(t)) * sine}, "jumps as a function of the state"),
        ({x: x(t - 2 - sine) * sine}, "make its parameter a key"),
        ({"y": sine}, "In the waveform"),
        ({x: sine, "x": sine}, "twice"),
        (sine, "maps a state or a parameter"),
    ],
)
def test_bad_waveforms(waveform, message):
    with pytest.raises(dc.ModelError, match=message):
        dc.entrain(reduced("cubic"), waveform)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.locked_states(0.1, 1, "full"), "level must be"),
        (lambda e: e.locked_states(0.1, -1), "must be positive"),
        (lambda e: e.locked_states(0, 1), "every phase is locked"),
        (lambda e: e.locked_states(np.nan, 1), "finite"),
        (lambda e: e.locked_states(0.1, 1e6, "dde"), "locking="),
        (lambda e: e.branches(0.1, (1.1, 1)), "low < high"),
        (lambda e: e.tongue([0.2, 0.1], (1, 1.1)), "rising"),
        (lambda e: e.with_coefficients(a7=1), "no coefficient 'a7'"),
        (lambda e: dc.entrain(e, e.waveform, locking=(2, 4)), r"\(1, 2\)"),
        (lambda e: dc.entrain(e, e.waveform, locking=2), "must be a pair"),
        (lambda e: dc.plot.branches(e), "entrainment.branches"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(dc.DelayccError, match=message):
        call(dc.entrain(reduced("cubic"), {x: sine}))


@pytest.mark.slow
def test_plots():
    entrainment, axes = dc.entrain(reduced("cubic"), {x: sine}), Figure().subplots(3)
    branches = entrainment.branches(0.1, (1.05, 1.0555))
    assert dc.plot.branches(branches, ax=axes[0]) is axes[0]
    dashed = [line for line in axes[0].lines if line.get_linestyle() == "--"]
    assert min(min(line.get_xdata()) for line in dashed) == branches.folds[0]
    dc.plot.phase_plane(entrainment, 0.1, 1.052, ax=axes[1])
    marked = {line.get_label(): len(line.get_xdata()) for line in axes[1].lines}
    assert (marked["stable"], marked["unstable"], axes[1].get_xlabel()) == (2, 1, r"$\psi$")
    dc.plot.tongue(entrainment.tongue([0, 0.02, 0.1], (0.9, 1.1), check=False), ax=axes[2])
    assert "bistable" in axes[2].get_legend_handles_labels()[1]


@pytest.mark.slow
def test_the_command(capsys, tmp_path):
    command = ["entrain", "gene", "--strength", "0.4", "--ratio", "0.9911"]
    assert main([*command, "--plot", str(tmp_path / "a.png")]) == 0
    assert "0.94986" in capsys.readouterr().out and (tmp_path / "a.png").stat().st_size
    assert main([*command, "--format", "json", "--ratios", "0.99", "0.993"]) == 0
    data = json.loads(capsys.readouterr().out)
    assert [state["stable"] for state in data["locked_states"]] == [True, False, True]
    assert data["folds"] == pytest.approx([0.991078, 0.991152], abs=1e-6)
    assert main(["entrain", "gene", "--waveform", "x=theta"]) == 1
    assert "not periodic" in capsys.readouterr().err


@pytest.mark.slow
def test_stability_does_not_depend_on_the_units():
    def exponents(time, size):
        model = dc.Model({x: 1.75 / time * x(t) * (1 - x(t - time) / size)}, history=size / 2)
        states = dc.entrain(model, {x: sine}).locked_states(0.005 * size / time, 1.001, "reduced")
        assert [state.stable for state in states] == [False, True]
        return np.array([state.exponents for state in states]) * time

    assert exponents(1e-9, 1e20) == pytest.approx(exponents(1, 1), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("level", ["averaged", "reduced", "dde"])
def test_the_shaken_equilibrium_is_not_a_locked_state(level):
    """Stuart and Landau's equation has a small repelling orbit at every ratio."""
    y = sp.Function("y")
    growth = (1 - x(t) ** 2 - y(t) ** 2) / 10
    model = dc.Model({x: growth * x(t) - y(t), y: growth * y(t) + x(t)}, history=[1, 0])
    entrainment = dc.entrain(model, {x: sine})  # Adler's tongue is |ratio − 1| < strength / 2
    assert entrainment.locked_states(0.02, 1.03, level) == []
    assert [s.stable for s in entrainment.locked_states(0.02, 1.003, level)] == [False, True]


def test_an_orbit_of_another_locking_does_not_count():
    """Two cycles in a period of the force have that period too, but are not locked 1:1."""
    own, force = reduced("hutchinson"), {x: sine + sp.sin(2 * theta)}
    assert any(s.stable for s in dc.entrain(own, force, locking=(2, 1)).locked_states(0.02, 0.5))
    assert dc.entrain(own, force).locked_states(0.02, 0.5, "dde") == []


@pytest.mark.slow
def test_a_branch_around_a_false_cycle_of_the_averaged_equations_is_reported():
    y = sp.Function("y")
    equations = {x: 1 / (1 + y(t - 3) ** 5) - x(t) / 2, y: x(t - 0.7) - 0.6 * y(t)}
    entrainment = dc.entrain(dc.Model(equations, history=[0.5, 0.3]), {x: sine})
    assert len(entrainment.branches(0.003, (0.99, 1.01)).folds) == 2
    branches = entrainment.branches(0.003, (0.98, 1.01))
    assert len(branches.folds) == 4
    assert [fold.confirmed for fold in branches.special] == [False, False, True, True]
    assert len(entrainment.branches(0.003, (0.98, 1.01), "dde").folds) == 2
