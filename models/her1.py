"""The her1 gene of the segmentation clock: protein p and mRNA m, with two delays."""

import sympy as sp

from delaycc import Model, states, t

p, m = states("p m")
a, b, c, k, p0, Tp, Tm = sp.symbols("a b c k p0 Tp Tm")

model = Model(
    {
        p: a * m(t - Tp) - b * p(t),
        m: k / (1 + (p(t - Tm) / p0) ** 2) - c * m(t),
    },
    parameters={a: 4.5, b: 0.23, c: 0.23, k: 33, p0: 40, Tp: 2.8, Tm: 12},
    history={p: 10, m: 1},
)
