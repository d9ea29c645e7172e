"""The gene oscillator with the binding of its protease written out, which makes it stiff."""

import sympy as sp

from delaycc import Model, states, t

x, c = states("x c")
alpha, beta, C0, E, k_on, k_off, k_cat, tau = sp.symbols("alpha beta C_0 E k_on k_off k_cat tau")

# The protein x binds to free protease, of which there is E in all, and forms the complex c.
binding = k_on * x(t) * (E - c(t)) - k_off * c(t)

model = Model(
    {
        x: alpha * C0**2 / (C0 + x(t - tau)) ** 2 - binding - beta * x(t),
        c: binding - k_cat * c(t),
    },
    parameters={alpha: 100, beta: 0.1, C0: 10, E: 0.01, k_on: 1e4, k_off: 9e4, k_cat: 1e4, tau: 1},
    history={x: 3, c: 0},
)
