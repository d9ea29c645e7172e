"""A delayed oscillator with a cubic nonlinearity, whose cycle is exactly sin t."""

import sympy as sp

from delaycc import Model, states, t

x = states("x")
epsilon, tau = sp.symbols("epsilon tau")

model = Model(
    {x: -x(t - tau) + epsilon * x(t) * (1 - x(t) ** 2 - x(t - tau) ** 2)},
    parameters={epsilon: 0.05, tau: sp.pi / 2},
    history={x: 0.5},
)
