"""A circadian clock: mRNA M makes protein P after a delay, and P represses M."""

import sympy as sp

from delaycc import Model, states, t

M, P = states("M P")
r_M, r_P, q_M, q_P, k, n, m, tau = sp.symbols("r_M r_P q_M q_P k n m tau")

model = Model(
    {
        M: r_M / (1 + (P(t) / k) ** n) - q_M * M(t),
        P: r_P * M(t - tau) ** m - q_P * P(t),
    },
    parameters={r_M: 1, r_P: 1, q_M: 0.21, q_P: 0.21, k: 1, n: 2, m: 3, tau: 4},
    history={M: 1, P: 1},
)
