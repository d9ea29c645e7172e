"""Noisy paths that are stepped side by side are those that are stepped one at a time."""

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t
from delaycc.codegen.fields import lowered
from delaycc.engine.integrate.stochastic import Sampler

x, y = dc.states("x y")
STEP = 0.01


def sampler(drift, noise):
    model = dc.Model(dict(zip((x, y), drift, strict=True)))
    terms = [term for vector in noise for term in model.perturbation(vector)]
    field = lowered(model.states, (*model.rhs, *terms)).bind({})
    return Sampler(field, "xy", lambda s: np.column_stack([np.cos(s), 1 + s / 9]), STEP)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0.3 * STEP, STEP, 0.777, 13.0])
def test_paths_side_by_side_are_those_taken_alone(delay):
    drift = sp.cos(t) - sp.tanh(x(t - delay)) - x(t), sp.Abs(x(t)) - y(t - 0.25)
    paths = sampler(drift, [{x: 0.2, y: 0.1 * x(t - delay)}, {y: 0.3 * y(t)}])
    times = np.array([0, 0.004, 0.005, 3, 10, 21.333])
    seeds = np.random.SeedSequence(1).spawn(35)
    for seed, (values, loss) in zip(seeds, paths.paths(times, seeds), strict=True):
        assert loss is None
        assert values == pytest.approx(paths.path(times, np.random.default_rng(seed))[0], abs=1e-9)


def test_a_lost_path_leaves_its_neighbours_alone():
    paths = sampler((1 - sp.sqrt(x(t)), -y(t - 1)), [{x: 0.6}])
    times = np.arange(6.0)
    seeds = np.random.SeedSequence(2).spawn(20)
    drawn = paths.paths(times, seeds)
    assert 0 < sum(loss is not None for _, loss in drawn) < len(seeds)
    for seed, (values, loss) in zip(seeds, drawn, strict=True):
        alone, its_loss = paths.path(times, np.random.default_rng(seed))
        assert (loss is None) == (its_loss is None)
        assert values == pytest.approx(alone, abs=1e-9, nan_ok=True)
