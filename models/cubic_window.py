"""The cubic oscillator with a distributed delay: a window of width w about tau."""

import sympy as sp

from delaycc import Model, states, t

x = states("x")
epsilon, tau, w, s = sp.symbols("epsilon tau w s")

# The divisor makes the window pass sin t with unit gain, so that the cycle is still sin t.
past = sp.Integral(x(t - s), (s, tau - w / 2, tau + w / 2)) / (2 * sp.sin(w / 2))

model = Model(
    {x: -past + epsilon * x(t) * (1 - x(t) ** 2 - past**2)},
    parameters={epsilon: 0.05, tau: sp.pi / 2, w: 1},
    history={x: 0.5},
)
