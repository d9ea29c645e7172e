"""Negative feedback through a relay with delay. At tau = 1 the period is 2 ln(2e - 1)."""

import sympy as sp

from delaycc import Model, states, t

x, tau = states("x"), sp.Symbol("tau")

model = Model({x: -x(t) - sp.sign(x(t - tau))}, parameters={tau: 1}, history={x: 0.5})
