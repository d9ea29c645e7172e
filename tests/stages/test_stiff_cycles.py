"""Cycles and phase responses of stiff models, at default settings."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import delaycc as dc
from delaycc import Model, t

x, y, z = dc.states("x y z")


def test_van_der_pol():
    mu = 1000
    cycle = dc.limit_cycle(Model({x: y(t), y: mu * (1 - x(t) ** 2) * y(t) - x(t)}, history=[2, 0]))
    assert cycle.period == pytest.approx(1614.40112581, abs=1e-8)

    # Without a delay the response times the velocity is 1, on both of the slow branches.
    phases = cycle.period * np.array([0.1, 0.3, 0.45, 0.6, 0.8])
    position, speed = cycle(phases).T
    velocity = np.column_stack([speed, mu * (1 - position**2) * speed - position])
    response = dc.phase_response(cycle)(phases)
    assert (response * velocity).sum(axis=1) == pytest.approx(1, abs=1e-8)

    start, kick = cycle(phases[1]), np.array([1e-4, 0])
    ahead, behind = (
        dc.simulate(cycle.system, [cycle.period], start + sign * kick, rtol=1e-12)["x"][0]
        for sign in (1, -1)
    )
    assert (ahead - behind) / (2e-4 * speed[1]) == pytest.approx(response[1, 0], rel=1e-6)


def test_the_oregonator():
    def rates(a, b, c):
        fast = 77.27 * (b + a * (1 - 8.375e-6 * a - b))
        return [fast, (c - (1 + a) * b) / 77.27, 0.161 * (a - c)]

    model = Model(dict(zip((x, y, z), rates(x(t), y(t), z(t)), strict=True)), history=[1, 2, 3])
    cycle = dc.limit_cycle(model)
    start = cycle(cycle.period / 2)
    loop = solve_ivp(lambda _, u: rates(*u), (0, cycle.period), start, "LSODA", rtol=1e-12, atol=0)
    assert loop.y[:, -1] == pytest.approx(start, rel=1e-8)


def test_fast_binding_gives_the_michaelis_menten_cycle():
    # The complex holds back a share of the protein that is proportional to the amount of protease.
    model = dc.load_model("gene_enzyme")
    less = model.with_parameters(E=0.005, k_on=2e4, k_off=1.8e5, k_cat=2e4)
    first, second = (dc.limit_cycle(one).period for one in (model, less))
    assert abs(first - 2.458953411) > 1e-5
    assert 2 * second - first == pytest.approx(2.458953411, abs=1e-6)


def test_a_delayed_equation_with_diffusion():
    n = 60
    u = [sp.Function(f"u{i}") for i in range(n)]
    rates = {
        u[i]: 1e5 * (u[max(i - 1, 0)](t) - 2 * u[i](t) + u[min(i + 1, n - 1)](t))
        - 1.8 * u[i](t - 1) * (1 + u[i](t))
        for i in range(n)
    }
    cycle = dc.limit_cycle(Model(rates, history=0.1 + 0.05 * np.cos(np.arange(n) * np.pi / n)))
    # The cycle is uniform, and so is Wright's. Each site has an equal part in its response.
    assert cycle.period == pytest.approx(4.1835338564, abs=1e-9)
    single = dc.limit_cycle(Model({x: -1.8 * x(t - 1) * (1 + x(t))}, history=0.1))
    phases = np.linspace(0, 4, 9)
    expected = np.repeat(dc.phase_response(single)(phases), n, axis=1)
    assert n * dc.phase_response(cycle)(phases) == pytest.approx(expected, abs=1e-7)
