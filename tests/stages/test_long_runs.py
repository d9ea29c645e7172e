"""Runs in which a state goes far from where it began: an angle that winds, and a deep trough."""

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t

x = dc.states("x")
s = sp.Symbol("s")


@pytest.mark.parametrize("turn", [2 * sp.pi, 1, 360])
def test_an_angle_is_as_accurate_after_many_turns_as_in_the_first(turn):
    # Adler's equation x' = (2 − sin x) has the period 2π/√3.
    unit = turn / (2 * sp.pi)
    model = dc.Model({x: unit * (2 - sp.sin(x(t) / unit))})
    period = 2 * np.pi / np.sqrt(3)
    first, late = (dc.simulate(model, [period], k * turn).x[0, 0] / turn - k for k in (0, 10**5))
    assert float(first) == pytest.approx(1, abs=1e-8)
    assert float(late) == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize(
    "read",
    [sp.sin(x(t - 1 - sp.cos(x(t)) / 9)), sp.Integral(sp.cos(x(t - s)), (s, 0, 1)), x(t - 1) % 1],
)
def test_an_angle_is_found_in_every_kind_of_read(read):
    model = dc.Model({x: 3 - read})
    turn = 1 if read.has(sp.Mod) else 2 * np.pi
    near, far = (dc.simulate(model, [10], 0.3 + k * turn).x[0, 0] - k * turn for k in (0, 10**4))
    assert far == pytest.approx(near, abs=1e-7)


def test_a_state_that_grows_from_lost_digits_is_reported():
    system = dc.compile("hutchinson").with_parameters({"r": 7})
    with pytest.warns(dc.DelayccWarning, match="fell below 1e-200 .* log x"):
        dc.simulate(system, [800])
    with pytest.raises(dc.NoCycleError, match=r"fell below 1e-200 .* log x"):
        dc.limit_cycle(system)


@pytest.mark.parametrize("atol", [None, 1e-12])
def test_states_that_die_out_and_are_kicked_are_not_reported(atol):
    y = dc.states("y")
    chain = dc.Model({x: -x(t), y: x(t) - 3 * y(t)})
    run = dc.simulate(chain, [8001], 1, {x: dc.impulses(2000, first=2000)}, atol=atol)
    assert run.x[0, 0] == pytest.approx(np.exp(-1))
