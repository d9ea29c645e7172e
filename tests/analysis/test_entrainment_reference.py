"""The two examples of Kotani et al. (2020) under a sine force.

The numbers come from an independent dense Fourier solver, with its own continuation.
"""

from functools import cache

import numpy as np
import pytest
import sympy as sp

import delaycc as dc

SETTINGS = {"cubic": (0.1, 1.052, (1.05, 1.06)), "gene": (0.4, 0.9911, (0.99, 0.993))}
AVERAGED = {
    "cubic": [(-2.451935, 0.101478), (-2.413516, 0.135024), (-0.742363, 0.978165)],
    "gene": [(0.452655, -0.424929), (0.338352, 0.399309), (0.250991, 0.949865)],
}
AVERAGED_FOLDS = {"cubic": [1.051994, 1.058317], "gene": [0.991078, 0.991152]}
MAXIMA = {"cubic": [1.0219323, 1.1857884, 1.6394990], "gene": [9.5230081, 10.2537166, 12.0232641]}
FOLDS = {"cubic": [1.0517164, 1.0543722], "gene": [0.9907900, 0.9911604]}
ORDER_8_MAXIMA = {"cubic": [1.0257, 1.1979, 1.6420], "gene": [9.5123, 10.2378, 11.9950]}
ORDER_8_FOLDS = {"cubic": [1.051685, 1.054315], "gene": [0.990790, 0.991160]}
PRINTED_CUBIC = {
    "lambda1": -0.029, "a0": 1.8418, "a2": 0.0436, "a3": 0.0415, "b0": 1.5353, "b2": -0.0053,
    "b3": 0.0212, "g01": -0.9622, "g02": 0, "g11": -0.8239, "g12": 0.5245,
}  # fmt: skip
both = pytest.mark.parametrize("name", SETTINGS)


@cache
def forced(name, **options):
    return dc.entrain(dc.reduce(name, **options), {"x": sp.sin(dc.theta)})


def points(states):
    return np.array([(state.phase, state.amplitude) for state in states])


def results(name, level, **options):
    (strength, ratio, ratios), entrainment = SETTINGS[name], forced(name, **options)
    states = entrainment.locked_states(strength, ratio, level, check=False)
    assert [state.stable for state in states] == [True, False, True]
    return states, entrainment.branches(strength, ratios, level, check=False).folds


@both
def test_averaged(name):
    states, folds = results(name, "averaged")
    assert points(states) == pytest.approx(np.array(AVERAGED[name]), abs=1e-6)
    assert folds == pytest.approx(AVERAGED_FOLDS[name], abs=1e-6)


@pytest.mark.slow
@both
def test_full_equation(name):
    states, folds = results(name, "dde")
    assert [state.maximum[0] for state in states] == pytest.approx(MAXIMA[name], abs=2e-7)
    assert folds == pytest.approx(FOLDS[name], abs=1e-7)


def test_the_full_equation_does_not_depend_on_the_averaged_states():
    assert len(forced("gene", modes=0).locked_states(0.4, 0.9911, check=False)) == 2
    states, _ = results("gene", "dde", modes=0)
    assert [state.maximum[0] for state in states] == pytest.approx(MAXIMA["gene"], abs=2e-7)


@pytest.mark.slow
@both
def test_isostable_order_8(name):
    states, folds = results(name, "reduced", frame="isostable", order=8)
    maxima = np.array([state.maximum[0] for state in states])
    assert folds == pytest.approx(ORDER_8_FOLDS[name], abs=1e-6)
    assert folds == pytest.approx(FOLDS[name], abs={"cubic": 1e-4, "gene": 5e-6}[name])
    assert maxima == pytest.approx(ORDER_8_MAXIMA[name], abs=1e-4)
    assert maxima[::2] == pytest.approx(MAXIMA[name][::2], rel=0.005)
    averaged, _ = results(name, "averaged", frame="isostable", order=8)
    assert points(averaged) == pytest.approx(points(states), abs=0.03)


@both
@pytest.mark.parametrize("level", ["averaged", "reduced"])
def test_no_state_is_outside_the_range_of_the_series(name, level):
    entrainment = forced(name, frame="isostable", order=8)
    low, high = entrainment.reduction.amplitude_range
    branches = entrainment.branches(SETTINGS[name][0], (0.9, 1.1), level, check=False)
    assert any("amplitude range" in branch.ends for branch in branches)
    assert all(low <= value <= high for branch in branches for value in branch.amplitude)


def test_a_state_beyond_the_range_is_warned_of():
    with pytest.warns(dc.DelayccWarning, match="may be missing at the ratio 1.05"):
        assert forced("cubic", frame="isostable", order=8).locked_states(0.3, 1.05) == []
    assert forced("cubic").locked_states(0.3, 1.05, "dde")[-1].stable


def test_first_harmonics():
    cubic, gene = forced("cubic").coefficients, forced("gene").coefficients
    assert cubic["g01"] == pytest.approx(-4 / (0.05 * np.pi + 4), abs=1e-10)
    assert [cubic[k] for k in ("g02", "g11", "g12", "a0")] == pytest.approx(
        [0, -0.800336, 0.517987, 1.841573], abs=1e-6
    )
    assert [gene["g01"], gene["g02"]] == pytest.approx([-0.007569, -0.029643], abs=1e-6)


def test_the_printed_coefficients_give_the_printed_states():
    printed = forced("cubic").with_coefficients(PRINTED_CUBIC)
    stable = points(state for state in printed.locked_states(0.1, 1.052) if state.stable)
    assert stable == pytest.approx(np.array([(-2.647, -0.064), (-0.722, 0.992)]), abs=0.005)
    assert stable == pytest.approx(np.array([(-2.6489, -0.0659), (-0.7246, 0.9903)]), abs=1e-4)
    swapped = forced("gene").with_coefficients(g01=-0.0296, g02=-0.00757)
    assert len(swapped.locked_states(0.4, 0.9911, check=False)) == 1


def test_the_gene_model_settles_on_either_oscillation():
    entrainment = forced("gene")
    cycle, times = entrainment.reduction.cycle, np.linspace(3995, 4000, 4001)
    for part, maximum in (0.2, MAXIMA["gene"][0]), (0.6, MAXIMA["gene"][2]):
        history = cycle.history(part * cycle.period)
        run = dc.simulate(cycle.system, times, history, entrainment.forcing(0.4, 0.9911))
        assert run.x.max() == pytest.approx(maximum, abs=1e-4)


def test_a_branch_says_that_it_ends_at_the_pole():
    branches = forced("cubic").branches(0.1, (1.0, 1.1))
    (branch,) = branches
    end = branch.states[-branch.ends.index("pole")]
    assert end.amplitude == pytest.approx(-1 / 1.841573, abs=1e-5)
    assert "1 + a0*R reaches 0" in repr(branches)
    (hopf,) = (state for state in branches.special if state.kind == "Hopf")
    assert branches.hopf_points == [hopf.ratio]
    assert hopf.exponents.real == pytest.approx([0, 0], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("level", ["averaged", "reduced", "dde"])
def test_outside_the_tongue_there_is_nothing(level):
    assert forced("gene", frame="isostable", order=8).locked_states(0.05, 1.004, level) == []
    assert forced("cubic").locked_states(0.1, 1.3, level) == []


def test_sensitivities():
    entrainment = forced("cubic")
    own, exponent = entrainment.coefficients, entrainment.reduction.spectrum.exponents[1].real
    weak = entrainment.locked_states(1e-7, 1)[-1]
    assert weak.sensitivity().strength == pytest.approx(-own["g12"] / exponent, rel=1e-4)
    for level in "averaged", "dde":
        a, b, c = (
            entrainment.locked_states(0.1, r, level, check=False)[-1] for r in (0.9999, 1, 1.0001)
        )
        assert b.sensitivity().ratio == pytest.approx((c.amplitude - a.amplitude) / 2e-4, rel=1e-4)
    with pytest.raises(dc.OutOfRangeError, match="bifurcation"):
        entrainment.branches(0.1, (1.05, 1.06)).special[0].sensitivity()


def test_the_tongue():
    tongue = forced("gene").tongue([0, 0.001, 0.4], (0.985, 1.02), check=False)
    half = 0.001 * np.hypot(0.007569, 0.029643)
    assert tongue.locked[0] == ((1, 1),)
    assert np.array(tongue.locked[1]) == pytest.approx(np.array([[1 - half, 1 + half]]), abs=1e-7)
    assert tongue.bistable[:2] == ((), ())
    assert np.ravel(tongue.bistable[2]) == pytest.approx(AVERAGED_FOLDS["gene"], abs=1e-6)
