"""A brain rhythm: a damped cortical field with delayed feedback from the thalamus."""

import sympy as sp

from delaycc import Model, states, t

x, v = states("x v")
alpha, beta, gamma, kappa, tau = sp.symbols("alpha beta gamma kappa tau")

model = Model(
    {
        x: v(t),
        v: -gamma * v(t) - alpha * x(t) - beta * x(t - tau) - kappa * x(t) ** 3,
    },
    parameters={alpha: 0.039, beta: 0.4, gamma: 2, kappa: 10, tau: 8},
    history={x: 0.05, v: 0},
)
