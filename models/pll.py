"""A phase-locked loop with delay, detuned too far to lock, so that its phase error winds."""

import sympy as sp

from delaycc import Model, states, t

theta = states("theta")
w, K, tau = sp.symbols("w K tau")

model = Model(
    {theta: w - K * sp.sin(theta(t - tau))},
    parameters={w: 1.5, K: 1, tau: 1},
    history={theta: 0},
)
