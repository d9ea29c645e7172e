"""Noisy paths and networks with varying lags and derivatives, against plain simulation."""

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t
from delaycc.codegen.fields import lowered
from delaycc.engine.integrate.history import constant_past
from delaycc.engine.integrate.integrator import Integrator
from delaycc.engine.integrate.network import Block, network_field
from delaycc.engine.integrate.stochastic import Sampler
from delaycc.stages.runs import run
from delaycc.stages.system import field_of

x, y = dc.states("x y")
s = sp.Symbol("s")


def sampler(rhs, noise, step):
    model = dc.Model({x: rhs}, {})
    field = lowered(model.states, (*model.rhs, sp.S(noise))).bind({})
    return Sampler(field, ["x"], lambda sigma: np.cos(sigma)[:, None], step)


@pytest.mark.parametrize(
    "rhs", [-x(t - 1 - x(t) ** 2), -x(t / 2), -sp.Integral(x(t - s), (s, 0, 1 + x(t) ** 2))]
)
def test_with_no_noise_the_steps_have_order_two(rhs):
    times, random = np.linspace(0, 4, 9), np.random.default_rng(0)
    exact = dc.simulate(dc.Model({x: rhs}, {}), times, sp.cos(t)).x
    errors = [np.abs(sampler(rhs, 0, h).path(times, random)[0] - exact).max() for h in (0.02, 0.01)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.2)


def test_a_path_does_not_depend_on_how_much_was_kept():
    noisy, times = sampler(-x(t - 1 - x(t) ** 2), 0.2, 0.01), np.linspace(0, 60, 9)
    first, second = (noisy.path(times, np.random.default_rng(1))[0] for _ in range(2))
    assert np.isfinite(first).all()
    assert first == pytest.approx(second, abs=1e-9)


def test_a_negative_lag_loses_the_path():
    _, loss = sampler(-1 + x(t - x(t)) / 1e9, 0, 0.01).path(
        np.array([2.0]), np.random.default_rng(0)
    )
    assert "x(t - x(t)) turns negative at t = 1" in str(loss.error)


def test_noise_refuses_a_delayed_derivative():
    with pytest.raises(dc.ModelError, match="noisy path has no derivative"):
        sampler(x(t - 1).diff(t) / 2, 0.1, 0.01)


def test_a_network_of_units_with_every_kind_of_read():
    def unit(u):
        window = sp.Integral(u(t - s), (s, 0.5, 1 + u(t) ** 2))
        return -u(t - 1 - u(t) ** 2) + 0.3 * u(t - 0.7).diff(t) - window / 5

    nodes = np.arange(2)[:, None]
    field = field_of(dc.compile(dc.Model({x: unit(x)}, {})))
    network = network_field(np.zeros(2), np.empty(0), [Block([field], nodes, nodes)])
    history, state, times = np.array([0.5, -0.3]), np.array([0.6, -0.3]), np.linspace(0, 2.5, 8)
    solver = Integrator(network, "xy", constant_past(history, 1.0), state, rtol=1e-9)
    exact = dc.simulate(dc.Model({x: unit(x), y: unit(y)}, {}), times, history, initial=state)
    assert run(solver, times, {}, False)[0] == pytest.approx(exact.x, abs=1e-7)


def test_a_network_refuses_events():
    model = dc.Model({x: 1}, {}, events=[dc.Event(x(t) > 1, {x: 0})])
    nodes = np.arange(2)[:, None]
    with pytest.raises(dc.ModelError, match="units with events"):
        network_field(
            np.zeros(2), np.empty(0), [Block([field_of(dc.compile(model))], nodes, nodes)]
        )
