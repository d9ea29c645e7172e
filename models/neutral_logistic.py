"""A neutral equation: logistic growth, in which earlier growth also uses up food."""

import sympy as sp

from delaycc import Model, states, t

x = states("x")
r, c, tau = sp.symbols("r c tau")

model = Model(
    {x: r * x(t) * (1 - x(t - tau) - c * x(t - tau).diff(t))},
    parameters={r: 1.85, c: 0.1, tau: 1},
    history={x: 0.8},
)
