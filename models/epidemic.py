"""An epidemic with temporary immunity, which conserves its population."""

import sympy as sp

from delaycc import Model, states, t

# These are the susceptible and the infected. The immune are those who recovered within the last
# Tr, so s + i + gamma * (the integral of i over that time) keeps the value of the history.
s, i = states("s i")
beta, gamma, Ti, Tr = sp.symbols("beta gamma Ti Tr")

model = Model(
    {
        s: -beta * s(t) * i(t - Ti) + gamma * i(t - Tr),
        i: beta * s(t) * i(t - Ti) - gamma * i(t),
    },
    parameters={beta: 1, gamma: 1, Ti: 1, Tr: 10},
    history={s: 5, i: 0.1},
)
