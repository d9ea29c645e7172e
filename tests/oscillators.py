"""Models and independent calculations that several test files share."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import sympy as sp

import delaycc as dc
from delaycc import Model, t
from delaycc.errors import collected_warnings

REFERENCE = json.loads(Path(__file__).with_name("reference_values.json").read_text())
x, y, z = map(sp.Function, "xyz")
s, tau = sp.symbols("s tau")


def reference_model(name):
    case = REFERENCE["fourier"][name]
    states = {state: sp.Function(state) for state in case["equations"]}
    equations = {states[k]: sp.sympify(text, states) for k, text in case["equations"].items()}
    return Model(equations, history=case["history"])


@cache
def reference_cycle(name):
    return dc.limit_cycle(reference_model(name))


def quietly(function, *args, **options):
    """Call a function whose warnings are not what the test is about."""
    with collected_warnings():
        return function(*args, **options)


def stuart_landau(gain=0, delay=0, shear=0, rate=1):
    """r' = rate·r(1 − r²) and angle' = 1 + shear·(1 − r²), with delayed feedback."""
    gap = 1 - x(t) ** 2 - y(t) ** 2
    turn = 1 + shear * gap
    return Model(
        {
            x: rate * gap * x(t) - turn * y(t) + gain * (x(t - tau) - x(t)),
            y: rate * gap * y(t) + turn * x(t) + gain * (y(t - tau) - y(t)),
        },
        {tau: delay},
        history=[0.8, 0.1],
    )


def mackey_glass(delay, beta=0.2, gamma=0.1):
    return Model({x: beta * x(t - tau) / (1 + x(t - tau) ** 10) - gamma * x(t)}, {tau: delay}, 0.5)


def chain(n):
    u = [x, *(sp.Function(f"u_{k}") for k in range(1, n + 1))]
    stages = {u[k]: n * (u[k - 1](t) - u[k](t)) for k in range(1, n + 1)}
    return Model({x: -x(t) - 3 * sp.tanh(u[n](t - 1)), **stages}, history=0.5)


def gene_ring(n, coupling=0.2):
    u = [sp.Function(f"x_{k}") for k in range(n)]

    def rate(k):
        own = 1e4 / (10 + u[k](t - 1)) ** 2 - 100 * u[k](t) / (10 + u[k](t)) - 0.1 * u[k](t)
        return own + coupling * (u[k - 1](t) + u[(k + 1) % n](t) - 2 * u[k](t))

    return Model({u[k]: rate(k) for k in range(n)}, history=3)


def relative_error(values, expected):
    return np.abs(values - np.array(expected)).max() / np.abs(expected).max()


def gram_matrix(spectrum, phi, panels=40):
    """⟨qi*, qj; phi⟩ by Gauss quadrature, with the delayed Jacobians taken by SymPy alone."""
    cycle, model = spectrum.cycle, spectrum.cycle.system.model
    rhs = sp.Matrix(model.rhs).xreplace({p: sp.Float(v) for p, v in model.parameters.items()})
    calls = list(rhs.atoms(sp.core.function.AppliedUndef))
    reads = [(model.states.index(call.func), float(t - call.args[0])) for call in calls]
    dummies = sp.symbols(f"u:{len(calls)}", real=True)
    rhs = rhs.xreplace(dict(zip(calls, dummies, strict=True)))
    gram = np.array([[a.adjoint(phi) @ b.eigenfunction(phi) for b in spectrum] for a in spectrum])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    for dummy, (state, delay) in zip(dummies, reads, strict=True):
        if delay == 0:
            continue
        ahead = ((np.arange(panels)[:, None] + (nodes + 1) / 2) * delay / panels).ravel()
        values = [cycle(phi + ahead - lag)[:, j] for j, lag in reads]
        slopes = sp.lambdify(dummies, list(rhs.diff(dummy)))(*values)
        slopes = np.array([np.broadcast_to(slope, ahead.shape) for slope in slopes]).T
        left = np.array([(mode.adjoint(phi, ahead) * slopes).sum(axis=1) for mode in spectrum])
        right = np.array([mode.eigenfunction(phi, ahead - delay)[:, state] for mode in spectrum])
        gram = gram + (left * np.tile(weights, panels) * delay / panels / 2) @ right.T
    return gram


def kicked_phase_shift(cycle, phi, state, size, periods):
    """The phase response by a central difference of two kicks to the simulated equation."""
    end = periods * cycle.period
    times = end + np.linspace(0, cycle.period, 64, endpoint=False)
    runs = [
        dc.simulate(
            cycle, times, cycle.history(phi), {state: sign * size * sp.DiracDelta(t)}, rtol=1e-13
        ).x
        for sign in (1, -1)
    ]
    tangent = quietly(dc.floquet, cycle, 1)[0].eigenfunction(phi + times)
    return np.sum((runs[0] - runs[1]) * tangent) / np.sum(tangent**2) / (2 * size)
