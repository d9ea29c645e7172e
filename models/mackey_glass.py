"""The Mackey-Glass equation of blood cell production, with a negative multiplier."""

import sympy as sp

from delaycc import Model, states, t

x = states("x")
beta, gamma, n, tau = sp.symbols("beta gamma n tau")

model = Model(
    {x: beta * x(t - tau) / (1 + x(t - tau) ** n) - gamma * x(t)},
    parameters={beta: 2, gamma: 1, n: 10, tau: 0.8},
    history={x: 0.5},
)
