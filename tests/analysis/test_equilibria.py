"""Equilibria, their branches, and the curves of their Hopf points and folds.

The reference values were computed with DDE-BIFTOOL and, separately, in 30 digits.
"""

import pickle

import numpy as np
import pytest
import sympy as sp
from matplotlib.figure import Figure
from scipy.special import lambertw

import delaycc as dc
from delaycc import Model, continue_equilibrium, equilibria, t
from delaycc.analysis.bifurcations.equilibrium_curves import (
    equilibrium_curve_at,
    follow_equilibrium_curve,
)
from delaycc.plot.equilibria import roots as plot_roots
from delaycc.stages import onset
from delaycc.stages.steady import hopf_form_at

x, y, lag = dc.states("x y lag")
a, b, tau, s = sp.symbols("a b tau s")
DUFFING = Model(
    {x: y(t), y: -0.05 * y(t) - x(t) / 2 - x(t) ** 3 - b * (x(t) - x(t - tau))},
    {tau: 3, b: 0.6},
    history=[0, 0],
)
BISTABLE = Model({x: a + b * x(t - 1) - x(t) ** 3 - x(t)}, {a: 0, b: 2}, history=0.4)
GAMMA = Model(
    {x: a * x(t) * (1 - sp.Integral(4 * s * sp.exp(-2 * s) * x(t - s), (s, 0, sp.oo)))},
    {a: 3.9},
    history=0.9,
)
THRESHOLD = Model(
    [
        sp.Eq(x(t).diff(t), 2 / (1 + x(t - lag(t)) ** 6) - x(t)),
        sp.Eq(sp.Integral(1 + x(s) ** 2 / 2, (s, t - lag(t), t)), b),
    ],
    {b: 1},
    history={x: 0.9},
)


def one(model, guess, count=6):
    (found,) = equilibria(model, guess, count)
    return found


def events(branch):
    return [(point.kind, pytest.approx(point.value, abs=1e-10)) for point in branch.special]


def curve(point, name, bounds):
    frequency = np.nan_to_num(point.frequency or 0.0)
    return follow_equilibrium_curve(
        point.system, point.state, frequency, point.parameter, name, bounds
    )


def marked(track, kind):
    return track.parameters[track.kinds.index(kind)]


def test_the_roots_of_mackey_glass_are_lamberts():
    found = one(dc.load_model("mackey_glass").with_parameters(tau=2), 0.9)
    exact = lambertw(-8 * np.exp(2), [0, -1, 1, -2, 2, -3]) / 2 - 1
    assert found.state == pytest.approx([1], abs=1e-15)
    assert found.roots == pytest.approx(exact, abs=1e-13)
    assert not found.stable
    assert found.cutoff < exact[-1].real
    assert pickle.loads(pickle.dumps(found)).roots.tolist() == found.roots.tolist()
    assert dc.simulate(found.system, [0, 1], history=found)["x"] == pytest.approx([1, 1])
    grows = plot_roots(found, ax=Figure().subplots()).lines[-1]
    assert grows.get_ydata() == pytest.approx(exact[:2].imag)


def test_the_roots_of_duffing():
    upper = [0.07654635039589348 + 1.2311671257648868j, -0.2123296355787286]
    upper += [-0.8797886083241593 + 2.928801872908338j, -1.2596394417907637 + 5.070335857450668j]
    assert one(DUFFING, [0, 0], 7).roots[[0, 2, 3, 5]] == pytest.approx(upper, abs=1e-12)


def test_all_three_of_a_bistable_model_with_the_historys_first():
    found = equilibria(BISTABLE)
    assert [each.state[0] for each in found] == pytest.approx([1, 0, -1])
    assert [each.stable for each in found] == [True, False, True]


def test_all_three_of_a_switch_in_molar_units_with_no_history():
    switch = Model(
        {x: 1e-12 + a * x(t - 5) ** 4 / (b**4 + x(t - 5) ** 4) - x(t)}, {a: 4e-9, b: 1e-9}
    )
    nanomolar = np.roots([-1, 4.001, 0, 0, -1, 0.001])
    exact = np.sort(nanomolar.real[nanomolar.imag == 0])
    assert [1e9 * each.state[0] for each in equilibria(switch)] == pytest.approx(exact, rel=1e-11)


def test_angles_count_modulo_a_turn():
    model = dc.load_model("pll")
    found = equilibria(model.with_parameters(w=0.5))
    assert [each.state[0] for each in found] == pytest.approx([np.pi / 6, 5 * np.pi / 6])
    assert equilibria(model) == []


def test_a_kernel_has_the_roots_of_its_polynomial():
    exact = np.roots([1, 4, 4, 4 * 3.9])
    assert one(GAMMA, 1).roots == pytest.approx(exact[1:], abs=1e-12)


def test_a_conserved_quantity_has_the_historys_value_and_no_root():
    found = one(dc.load_model("epidemic").with_parameters(Tr=2), [1.2, 1])
    assert found.state == pytest.approx([1, (5.3 - 1) / 3])
    assert found.stable
    assert found.roots.real.max() < -0.01


def test_a_threshold_is_met_and_adds_no_root():
    found = one(THRESHOLD, {x: 1.1})
    assert found.state == pytest.approx([1, 2 / 3])
    assert found.roots[0] == pytest.approx(1.5 * lambertw(-2 * np.exp(2 / 3)) - 1, abs=1e-10)


def test_the_root_of_a_symmetry_comes_first_and_does_not_decide():
    pair = Model({x: sp.sin(y(t - 1) - x(t)), y: sp.sin(x(t - 1) - y(t))}, history=[0, 0.5])
    together, opposed = equilibria(pair)
    assert (together.trivial, together.stable, opposed.stable) == (1, True, False)
    assert together.roots[:2] == pytest.approx([0, lambertw(-np.e) - 1])


def test_an_ode_has_one_root_for_each_state():
    centre = one(Model({x: x(t) * (1 - y(t)), y: y(t) * (x(t) - 1)}), [1.1, 1.1])
    assert centre.roots == pytest.approx([1j, -1j])
    assert (centre.stable, centre.cutoff) == (False, -np.inf)


@pytest.mark.parametrize(
    ("rhs", "guess", "error", "words"),
    [
        (-sp.sign(x(t - 1)), None, dc.ModelError, "kink or a jump"),
        (-x(t) - sp.Abs(x(t - 1)) / 2, 1, dc.ModelError, "kink or a jump"),
        (sp.sin(t) - x(t - 1), None, dc.ModelError, "depends on t"),
        (1 + x(t - 1) ** 2, 1, dc.ConvergenceError, "no equilibrium from the guess"),
    ],
)
def test_refusals(rhs, guess, error, words):
    with pytest.raises(error, match=words):
        equilibria(Model({x: rhs}), guess)


def test_the_hopf_point_and_curve_of_mackey_glass():
    branch = continue_equilibrium(one("mackey_glass", 1), "tau", (0, 1))
    (hopf,) = branch.special
    assert (hopf.value, hopf.frequency, hopf.lyapunov) == pytest.approx(
        (0.4708196289360753, 3.872983346207417, -13.342516550137969), abs=1e-11
    )
    assert hopf.supercritical
    assert branch.values[[0, -1]].tolist() == [0, 1]
    assert (branch.stable == (branch.values < hopf.value)).all()
    assert "-13.342517" in branch._repr_html_()
    track = curve(hopf, "beta", (1.5, 3))
    arrays = track.parameters, track.states, track.frequency
    for beta, *expected in [
        (1.5, 0.9551852749520957, 2.1081851067789197, -24.015233085159785),
        (2.5, 0.3617394710074713, 4.898979485566356, -10.703012399370134),
    ]:
        at = equilibrium_curve_at(hopf.system, "tau", "beta", *arrays, beta)
        assert [*at.parameters[:, 0], *at.frequency, *at.lyapunov] == pytest.approx(
            expected, abs=1e-10
        )


def test_the_hopf_points_of_duffing_and_its_generalized_hopf_point():
    special = continue_equilibrium(one(DUFFING, [0, 0]), "tau", (1, 10)).special
    expected = [
        (2.4955054150976768, 1.302480421033099, 0.12630658953572663),
        (7.319520583168996, 1.302480421033099, 0.13108816281004923),
        (8.79311523512475, 0.7078451474902131, -0.4803855209399054),
    ]
    found = [(point.value, point.frequency, point.lyapunov) for point in special]
    assert np.array(found) == pytest.approx(np.array(expected), abs=1e-11)
    assert [point.supercritical for point in special] == [False, False, True]
    place = marked(curve(special[0], "b", (0.03, 0.6)), "generalized Hopf")
    assert place == pytest.approx([6.08064673416764, 0.03785237862023106], abs=1e-10)


def test_a_root_that_crosses_and_returns_within_a_step():
    narrow = Model({x: (1e-6 - (a - 0.3) ** 2) * x(t) - y(t) - x(t) ** 3, y: x(t)}, {a: 0})
    branch = continue_equilibrium(one(narrow, [0, 0]), a, (0, 5))
    assert events(branch) == [("Hopf", 0.299), ("Hopf", 0.301)]


def test_two_roots_that_cross_in_opposite_directions():
    pair = Model({x: -a * x(t - 1), y: -(np.pi + 1e-4 - a) * y(t - 1)}, {a: 1})
    branch = continue_equilibrium(one(pair, [0, 0]), a, (1, 2))
    assert events(branch) == [("Hopf", np.pi / 2), ("Hopf", np.pi / 2 + 1e-4)]


def test_a_hopf_point_that_a_symmetry_doubles():
    u = dc.states("u1 u2 u3")
    ring = {
        u[i]: a * sp.tanh(u[i - 1](t - 1) + u[i - 2](t - 1)) - 3 * a * u[i](t - 1) for i in range(3)
    }
    branch = continue_equilibrium(one(Model(ring, {a: 0.2}), [0, 0, 0]), a, (0.2, 0.5))
    assert events(branch) == [("Hopf", np.pi / 8)]
    assert branch.unstable[[0, -1]].tolist() == [0, 4]
    assert branch.special[0].supercritical is None


def test_folds_and_their_cusp():
    branch = continue_equilibrium(one(BISTABLE, 1), a, (-1, 1))
    assert branch.folds == pytest.approx(np.array([-2, 2]) / 27**0.5, abs=1e-12)
    assert [stable for stable, _ in branch.stretches()] == [True, False, True]
    track = curve(branch.special[0], "b", (0, 2))
    assert marked(track, "cusp") == pytest.approx([0, 1], abs=1e-10)
    assert 27 * track.parameters[:, 0] ** 2 == pytest.approx(4 * (track.parameters[:, 1] - 1) ** 3)


def test_switching_at_a_pitchfork_and_at_a_transcritical_point():
    (pitchfork,) = continue_equilibrium(one(BISTABLE, 0), b, (0, 2)).special
    assert (pitchfork.kind, pitchfork.value) == ("branch point", pytest.approx(1, abs=1e-12))
    other = continue_equilibrium(pitchfork, b, (0, 2))
    assert other.states[:, 0] ** 2 == pytest.approx(other.values - 1, abs=1e-12)
    assert other.states[[0, -1], 0] == pytest.approx([-1, 1])
    logistic = Model({x: x(t) * (a - x(t - 1))}, {a: -0.5})
    (crossing,) = continue_equilibrium(one(logistic, 0), a, (-0.5, 0.5)).special
    other = continue_equilibrium(crossing, a, (-0.1, 2))
    assert events(other) == [("branch point", 0), ("Hopf", np.pi / 2)]


def test_a_hopf_curve_ends_at_a_bogdanov_takens_point():
    model = Model({x: y(t), y: a + b * x(t - 0.1) + x(t) ** 2 - x(t) * y(t)}, {a: 0.01, b: -0.3})
    hopf = continue_equilibrium(one(model, [0, 0]), a, (0.005, 0.01)).special[0]
    track = curve(hopf, "b", (-0.3, 1))
    assert track.ends == ("low", "Bogdanov-Takens")
    assert track.parameters[-1] == pytest.approx([0, 0], abs=1e-9)
    # Beside it ω² = −0.8 b, but for terms of relative size b.
    arrays = track.parameters, track.states, track.frequency
    near = equilibrium_curve_at(hopf.system, "a", "b", *arrays, -1e-5)
    assert near.frequency**2 == pytest.approx([0.8e-5], rel=1e-3)


def test_a_curve_of_folds_at_which_a_whole_equation_vanishes():
    model = Model(
        {x: a + x(t - 0.3) ** 2, y: (b + x(t)) * y(t) - 2 * y(t - 1)}, {a: -0.01, b: -0.7}
    )
    fold = continue_equilibrium(one(model, [-0.1, 0]), a, (-0.01, 0.01)).special[0]
    place = marked(curve(fold, "b", (-0.8, -0.5)), "zero-Hopf")
    assert place[0] == pytest.approx(0, abs=1e-12)
    assert lambertw(-2 * np.exp(-place[1])).real == pytest.approx(-place[1], abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "guess", "name", "bounds"),
    [
        (dc.load_model("mackey_glass_varying").with_parameters(tau0=0.2), 1, "tau0", (0.1, 0.2)),
        ("neutral_logistic", 1, "r", (1.7, 1.85)),
        (THRESHOLD, {x: 1}, "b", (1, 1.02)),
    ],
    ids=["state-dependent", "neutral", "threshold"],
)
def test_the_lyapunov_coefficient_gives_the_size_of_small_cycles(model, guess, name, bounds):
    """|z|² = −Re λ / Re c1, with an error in proportion to the distance from the Hopf point."""
    (hopf,) = continue_equilibrium(one(model, guess), name, bounds).special
    size = abs(hopf_form_at(hopf.system, hopf.state, hopf.frequency).vector[0])
    phases = np.arange(32) / 32
    estimates = []
    for distance in (4e-3, 2e-3):
        system = hopf.system.with_parameters({name: hopf.value * (1 + distance)})
        cycle = dc.limit_cycle(system)
        harmonic = np.mean(cycle(phases * cycle.period)[:, 0] * np.exp(-2j * np.pi * phases))
        growth = one(system, hopf.state).roots[0].real
        estimates.append(-growth / abs(harmonic / size) ** 2 / hopf.frequency)
    assert 2 * estimates[1] - estimates[0] == pytest.approx(hopf.lyapunov, rel=1e-4)


def test_the_hopf_point_of_a_kernel():
    """Its characteristic equation is λ (λ + 2)² + 4a = 0."""
    (hopf,) = continue_equilibrium(one(GAMMA, 1), a, (3.9, 4.05)).special
    assert (hopf.value, hopf.frequency, hopf.lyapunov) == pytest.approx((4, 2, -0.05), abs=1e-10)


def test_a_branch_that_stops_early_says_why_and_keeps_its_points():
    shrinking = Model({x: a - x(t - 1 - x(t))}, {a: 0})
    with pytest.warns(dc.DelayccWarning, match=r"stops early \(negative delay\) at a = -1"):
        branch = continue_equilibrium(one(shrinking, 0), a, (-2, 0))
    assert branch.ends == ("negative delay", "high")
    assert branch.states[:, 0] == pytest.approx(branch.values)


def test_the_error_about_decay_names_the_onset_only_when_it_is_read(monkeypatch):
    searches = []
    search = onset.nearby_onset
    monkeypatch.setattr(onset, "nearby_onset", lambda *given: searches.append(1) or search(*given))
    with pytest.raises(dc.NoCycleError) as caught:
        dc.limit_cycle(dc.load_model("mackey_glass").with_parameters(tau=0.02))
    assert not searches
    assert "oscillates just beyond it, for tau > 0.4708196." in str(caught.value)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    assert searches == [1]


def test_the_onset_may_lie_below():
    damped = Model({x: -a * x(t) - 2 * sp.tanh(x(t - 1))}, {a: 1}, history=0.1)
    with pytest.raises(dc.NoCycleError, match=r"for a < (0\.\d+)\.$") as caught:
        dc.limit_cycle(damped)
    value = float(str(caught.value).rpartition("< ")[2][:-1])
    assert lambertw(-2 * np.exp(value)).real == pytest.approx(value, abs=1e-6)


def test_the_singular_point_of_a_ratio_is_no_equilibrium():
    # In May's predator and prey, y/x has no limit at the origin. The others have x = y or y = 0.
    prey, predator = dc.states("prey predator")
    rates = {
        prey: prey(t) * (1 - prey(t - 1)) - prey(t) * predator(t) / (prey(t) + 1),
        predator: predator(t) * (1 - predator(t) / prey(t)) / 2,
    }
    found = dc.equilibria(dc.Model(rates, history=[0.5, 0.5]))
    golden = (np.sqrt(5) - 1) / 2
    expected = [[golden, golden], [1, 0], [-1 - golden, -1 - golden]]
    assert np.array([one.state for one in found]) == pytest.approx(np.array(expected), abs=1e-12)
