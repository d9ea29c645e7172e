"""The search tells a double multiplier from weak attraction, and judges by the whole memory."""

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import Model, t

x, y, z = dc.states("x y z")
p = sp.Symbol("p")
LAGGED = x(t - sp.pi / 2)
# The cycles are a·cos t with a² = 1 ± √p, and they meet in a fold at p = 0.
FOLD = Model({x: -LAGGED + ((x(t) ** 2 + LAGGED**2 - 1) ** 2 - p) * x(t)}, {p: 0})


@pytest.mark.parametrize("guess", [sp.cos(t), 0.9])
@pytest.mark.parametrize("tol", [1e-10, 1e-6])
def test_a_double_multiplier_is_refused(guess, tol):
    with pytest.raises(dc.NoCycleError, match="second multiplier at 1"):
        dc.limit_cycle(FOLD, guess, tol)


def test_so_is_one_where_the_period_changes_with_the_amplitude():
    off = x(t) ** 2 + y(t) ** 2 - 1
    speed = 1 + 3 * off
    model = Model({x: -speed * y(t) - off**2 * x(t), y: speed * x(t) - off**2 * y(t)})
    with pytest.raises(dc.NoCycleError, match="second multiplier at 1"):
        dc.limit_cycle(model, [1.1, 0])


@pytest.mark.parametrize("distance", [1e-8, 1e-10, 1e-12])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_cycle_near_the_fold_has_an_honest_error(distance, side):
    root = side * np.sqrt(distance)
    cycle = dc.limit_cycle(FOLD.with_parameters(p=distance), (1 + root) * sp.cos(t))
    assert cycle.stable == (side < 0)
    assert abs(cycle.maximum[0] - np.sqrt(1 + root)) / 2 < 2 * cycle.error < 2e-7


def test_weak_attraction_is_not_refused():
    cycle = dc.limit_cycle(dc.load_model("cubic").with_parameters(epsilon=1e-7))
    assert abs(cycle.maximum[0] - 1) / 2 < 2 * cycle.error < 1e-7


def test_a_pulse_that_returns_after_a_long_delay_is_a_cycle():
    """Yamada's laser with feedback. A method of steps has pulses at 1125.0, 2242.5 and 3359.9."""
    equations = {
        x: 0.04 * (6.5 - x(t) - x(t) * z(t)),
        y: 0.04 * (5.8 - y(t) - 1.8 * y(t) * z(t)),
        z: (x(t) - y(t) - 1) * z(t) + 0.01 * z(t - 1100),
    }
    cycle = dc.limit_cycle(Model(equations, history=[6.5, 5.8, 2 * sp.Heaviside(t)]))
    assert cycle.period == pytest.approx(1117.5, abs=0.1)


def test_a_pulse_that_dies_out_over_many_long_delays_is_decay():
    model = Model({x: -x(t) + x(t - 500) / 2}, history=sp.Heaviside(t))
    with pytest.raises(dc.NoCycleError, match="decays to the equilibrium x = 0"):
        dc.limit_cycle(model)


@pytest.mark.slow
def test_implicit_steps_pass_a_very_long_delay_and_conclude_nothing():
    with pytest.raises(dc.DelayccError, match="had not begun to repeat"):
        dc.limit_cycle(dc.load_model("gene").with_parameters(tau=1e9))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tau"),
    [("stuart_landau_feedback", 1e9), ("stuart_landau_feedback", 1e300), ("gene", 1e300)],
)
def test_nothing_is_concluded_before_the_delay_has_passed(name, tau):
    with pytest.raises(dc.NoCycleError, match="too soon to tell"):
        dc.limit_cycle(dc.load_model(name).with_parameters(tau=tau))
