"""Two Wilson-Cowan neural populations with delayed inhibition and steep firing rates."""

import sympy as sp

from delaycc import Model, states, t

u, v = states("u v")
beta, I_u, I_v, w_uu, w_uv, w_vu, tau = sp.symbols("beta I_u I_v w_uu w_uv w_vu tau")


def firing_rate(drive):
    return 1 / (1 + sp.exp(-beta * drive))


model = Model(
    {
        u: -u(t) + firing_rate(I_u - w_uu * u(t - tau) - w_uv * v(t - tau)),
        v: -v(t) + firing_rate(I_v - w_vu * u(t - tau)),
    },
    parameters={beta: 60, I_u: 0.7, I_v: 0.5, w_uu: 1, w_uv: 0.4, w_vu: 1, tau: 0.2},
    history={u: 0.3, v: 0.3},
)
