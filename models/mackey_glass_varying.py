"""The Mackey-Glass equation, with a delay that grows with the number of cells."""

import sympy as sp

from delaycc import Model, states, t

x = states("x")
beta, gamma, n, tau0, c = sp.symbols("beta gamma n tau0 c")

earlier = x(t - tau0 - c * x(t))
model = Model(
    {x: beta * earlier / (1 + earlier**n) - gamma * x(t)},
    parameters={beta: 2, gamma: 1, n: 10, tau0: 0.5, c: 0.3},
    history={x: 0.5},
)
