"""A Stuart-Landau oscillator with delayed feedback, whose slowest modes are a complex pair."""

import sympy as sp

from delaycc import Model, states, t

x, y = states("x y")
K, tau = sp.symbols("K tau")

radius_squared = x(t) ** 2 + y(t) ** 2

model = Model(
    {
        x: x(t) - y(t) - radius_squared * x(t) + K * (x(t - tau) - x(t)),
        y: x(t) + y(t) - radius_squared * y(t) + K * (y(t - tau) - y(t)),
    },
    parameters={K: 0.3, tau: 6},
    history={x: 1, y: 0},
)
