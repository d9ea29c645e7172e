"""Rotation numbers, against closed forms and against cycles counted in a simulation."""

import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t

SINE = sp.sin(dc.theta)


@pytest.fixture(scope="module")
def cubic():
    return dc.entrain("cubic", {"x": SINE})


@pytest.fixture(scope="module")
def adler():
    """An angle with φ' = 1 + ε sin(θ − φ), whose lag slips at the rate √(Δ² − ε²) if |Δ| > ε."""
    x, y = dc.states("x y")
    growth = 1 - x(t) ** 2 - y(t) ** 2
    model = dc.Model({x: growth * x(t) - y(t), y: growth * y(t) + x(t)}, history=[1, 0])
    pull = SINE * x(t) - sp.cos(dc.theta) * y(t)
    return dc.entrain(dc.reduce(model, 0), {x: -pull * y(t), y: pull * x(t)})


@pytest.mark.parametrize("level", ["dde", "reduced", "averaged"])
def test_adler_equation_has_its_closed_form(adler, level):
    ratios = np.array([0.5, 0.85, 0.899, 0.901, 1, 1.05, 1.101, 1.5, 2])
    found = adler.rotation([0, 0.1], ratios, level)
    slip = np.sign(1 - ratios) * np.sqrt(np.maximum((1 - ratios) ** 2 - 0.01, 0))
    assert found.dims == ("strength", "ratio")
    assert (found.values[0] == 1 / ratios).all()
    np.testing.assert_allclose(found.values[1], 1 + slip / ratios, rtol=0, atol=3e-6)
    assert ((found.values[1] == 1) == (slip == 0)).all()
    assert ((found.status.values[1] == "locked") == (slip == 0)).all()


def test_a_weak_force_at_a_rational_ratio_is_not_taken_for_locked(cubic):
    found = cubic.rotation(1e-4, [1.25, 1.5])
    np.testing.assert_allclose(found.values[0], [4 / 5, 2 / 3], atol=2e-6)
    assert (found.values[0] != [4 / 5, 2 / 3]).all()
    assert (found.status == "unlocked").all()


def test_a_slowly_relaxing_cycle_is_counted_as_a_simulation_counts_it():
    gene = dc.entrain("gene", {"x": SINE})
    cycle = gene.reduction.cycle
    found = gene.rotation(0.4, [0.9911, 1.04, 2]).values[0]
    times = np.linspace(500, 4000, 70_001)
    x = dc.simulate(cycle.system, times, cycle, gene.forcing(0.4, 1.04), rtol=1e-7).x[:, 0]
    rises = times[1:][(x[:-1] < x.mean()) & (x[1:] >= x.mean())]
    assert found[[0, 2]].tolist() == [1, 1 / 2]
    assert found[1] == pytest.approx(cycle.period / 1.04 / np.diff(rises).mean(), abs=1e-4)


def test_runs_side_by_side_agree_with_the_closed_form_and_with_single_runs(adler, cubic):
    strengths, ratios = np.linspace(0.02, 0.3, 8), np.array([0.6, 0.93, 1, 1.17])
    found = adler.rotation(strengths, ratios).values
    slip = np.sqrt(np.maximum((1 - ratios) ** 2 - strengths[:, None] ** 2, 0))
    np.testing.assert_allclose(found, 1 + np.sign(1 - ratios) * slip / ratios, rtol=0, atol=3e-6)
    assert ((found == 1) == (slip == 0)).all()

    together = cubic.rotation(strengths / 3, [1.02, 1.25]).values
    alone = [cubic.rotation(strength / 3, [1.02, 1.25]).values[0] for strength in strengths[::3]]
    np.testing.assert_allclose(together[::3], alone, rtol=0, atol=3e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["spikes", "resets"])
def test_spikes_and_resets_are_counted_under_a_slow_strong_force(kind):
    v, w = dc.states("v w")
    if kind == "spikes":
        sides = {v: v(t) - v(t) ** 3 / 3 - w(t) + 0.34, w: 0.08 * (v(t) + 0.7 - 0.8 * w(t))}
        model, strength, level = dc.Model(sides, history=[2, 0]), 0.05, 1
    else:
        model = dc.Model({v: 1.2 - v(t)}, events=[dc.Event(v(t) > 1, {v: 0})], history=[0])
        strength, level = 0.9, 0.6
    cycle = dc.limit_cycle(model)
    entrainment = dc.entrain(dc.reduce(cycle, 0), {v: SINE})
    times = cycle.period / 0.2 * np.linspace(12, 24, 12_001)
    above = dc.simulate(model, times, cycle, entrainment.forcing(strength, 0.2)).x[:, 0] > level
    falls = np.count_nonzero(above[:-1] & ~above[1:])
    assert falls / 12 != 5
    assert entrainment.rotation(strength, 0.2).item() == falls / 12


def test_the_plots_name_the_tongues(adler):
    found = adler.rotation([0.1, 0.2], [0.7, 0.95, 1.05])
    for part in found, found[0]:
        assert [text.get_text() for text in dc.plot.rotation_numbers(part).texts] == ["1:1"]


def test_a_run_that_blows_up_is_marked_and_the_others_are_kept():
    x = dc.states("x")
    entrainment = dc.entrain("cubic", {x: x(t) ** 3 * (1 + SINE)})
    with pytest.warns(dc.DelayccWarning, match="At 1 of the 2 points the run blows up"):
        found = entrainment.rotation([0.001, 5], [1.3])
    assert found.status.values.ravel().tolist() == ["unlocked", "failed"]
    assert np.isfinite(found.values).ravel().tolist() == [True, False]


def test_an_oscillation_that_dies_is_marked():
    x = dc.states("x")
    entrainment = dc.entrain("cubic", {x: -x(t) * (1 + SINE / 10)})
    with pytest.warns(dc.DelayccWarning, match="dies out"):
        assert entrainment.rotation(0.2, 1.3).status.item() == "quenched"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(([], [1]), "strengths"), (([1], [0, 1]), "positive"), (([1], [1], "full"), "level")],
)
def test_bad_arguments_are_named(cubic, arguments, message):
    with pytest.raises(dc.ArgumentError, match=message):
        cubic.rotation(*arguments)


def test_executors_change_no_number(cubic):
    noise = dc.noise(cubic.reduction, {"x": 0.01})
    histories = [0.3, sp.cos(t), lambda time: 1 + time / 5]

    def results(executor):
        runs = dc.simulate_ensemble("cubic", [0, 3], histories, {"x": sp.sin(t)}, executor=executor)
        paths = noise.simulate([0, 5], paths=70, seed=3, level="dde", executor=executor)
        rotation = cubic.rotation([0.05, 0.1], [1, 1.2], executor=executor)
        return [run.x for run in runs], paths.phase, rotation.values

    here = results(None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        for pool in ThreadPoolExecutor(3), ProcessPoolExecutor(2, get_context("fork")):
            with pool:
                np.testing.assert_equal(results(pool), here)
