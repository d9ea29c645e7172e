"""Hutchinson's equation: logistic growth of a population, with delayed crowding."""

import sympy as sp

from delaycc import Model, states, t

x = states("x")
r, tau = sp.symbols("r tau")

model = Model(
    {x: r * x(t) * (1 - x(t - tau))},
    parameters={r: 1.8, tau: 1},
    history={x: 0.5},
)
