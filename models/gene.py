"""A protein that represses its own synthesis after a delay, with saturating degradation."""

import sympy as sp

from delaycc import Model, states, t

x = states("x")
alpha, beta, gamma, C0, R0, tau = sp.symbols("alpha beta gamma C_0 R_0 tau")

model = Model(
    {x: alpha * C0**2 / (C0 + x(t - tau)) ** 2 - gamma * x(t) / (R0 + x(t)) - beta * x(t)},
    parameters={alpha: 100, beta: 0.1, gamma: 100, C0: 10, R0: 10, tau: 1},
    history={x: 3},
)
