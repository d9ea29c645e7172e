"""A semiconductor laser with delayed optical feedback (Lang and Kobayashi), whose field rotates."""

import sympy as sp

from delaycc import Model, states, t

# The field is E = Ex + i Ey, and n is the excess of carriers. Time is in photon lifetimes.
Ex, Ey, n = states("Ex Ey n")
pump, eta, C, tau, alpha, epsilon = sp.symbols("pump eta C tau alpha epsilon")

# The light comes back after the time tau, with the strength eta and the phase C.
back_x = eta * (sp.cos(C) * Ex(t - tau) - sp.sin(C) * Ey(t - tau))
back_y = eta * (sp.sin(C) * Ex(t - tau) + sp.cos(C) * Ey(t - tau))

model = Model(
    {
        Ex: n(t) * (Ex(t) - alpha * Ey(t)) + back_x,
        Ey: n(t) * (alpha * Ex(t) + Ey(t)) + back_y,
        n: epsilon * (pump - n(t) - (2 * n(t) + 1) * (Ex(t) ** 2 + Ey(t) ** 2)),
    },
    # The intensity is constant here. At C = -0.5 it oscillates, and the cycle is a modulated wave.
    parameters={pump: 0.1, eta: 0.005, C: -1.5, tau: 100, alpha: 4, epsilon: 0.005},
    history={Ex: 0.3, Ey: 0, n: 0},
)
