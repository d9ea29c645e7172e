"""A gene that its own protein represses, with the rate of transcription as a named quantity."""

import sympy as sp

from delaycc import Model, states, t

m, p, transcription = states("m p transcription")
alpha, n, b, tau = sp.symbols("alpha n b tau")

model = Model(
    {m: transcription(t - tau) - m(t), p: b * (m(t) - p(t))},
    parameters={alpha: 10, n: 3, b: 1, tau: 2},
    history={m: 1, p: 1},
    definitions={transcription: alpha / (1 + p(t) ** n)},
)
