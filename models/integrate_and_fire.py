"""An integrate-and-fire neuron that inhibits itself through a delayed synapse."""

import sympy as sp

from delaycc import Event, Model, states, t

v, s = states("v s")
drive, g, decay, tau = sp.symbols("drive g decay tau")

model = Model(
    {v: drive - v(t) - g * s(t - tau), s: -decay * s(t)},
    parameters={drive: 1.5, g: 0.5, decay: 1, tau: 0.5},
    history={v: 0, s: 0},
    events=[Event(v(t) > 1, {v: 0, s: s(t) + 1})],
)
