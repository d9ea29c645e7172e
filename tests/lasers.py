"""Models with a continuous symmetry, in the forms in which users write them."""

import sympy as sp

import delaycc as dc
from delaycc import t

SCALED = {"pump": 0.1, "eta": 0.005, "tau": 100, "alpha": 4, "epsilon": 0.005}
# The feedback phases of a rotating wave and of a modulated wave.
ROTATING, MODULATED = -1.5, -0.5
pump, eta, tau, alpha, epsilon, phi = sp.symbols("pump eta tau alpha epsilon phi")


def field_rates(x, y, n, delayed_x, delayed_y):
    """The rates of a laser's field and carriers, with some light coming in."""
    return (
        n * (x - alpha * y) + eta * (sp.cos(phi) * delayed_x - sp.sin(phi) * delayed_y),
        n * (alpha * x + y) + eta * (sp.sin(phi) * delayed_x + sp.cos(phi) * delayed_y),
        epsilon * (pump - n - (2 * n + 1) * (x**2 + y**2)),
    )


def cartesian(phase, field=1, carriers=1, threshold=0, second=1, **values):
    """The Lang-Kobayashi laser, with units for its field, its carriers and time."""
    Ex, Ey, n = dc.states("Ex Ey n")
    rates = field_rates(
        Ex(t) / field,
        Ey(t) / field,
        (n(t) - threshold) / carriers,
        Ex(t - tau * second) / field,
        Ey(t - tau * second) / field,
    )
    units = field, field, carriers
    equations = {
        x: unit * rate / second for x, unit, rate in zip((Ex, Ey, n), units, rates, strict=True)
    }
    return dc.Model(equations, SCALED | {"phi": phase} | values, [0.3 * field, 0, threshold])


def in_si_units(phase):
    return cartesian(phase, field=3e10, carriers=1.3e24, threshold=2e24, second=2e-12)


def polar(phase):
    R, theta, n = dc.states("R theta n")
    lag = theta(t - tau) - theta(t) + phi
    equations = {
        R: n(t) * R(t) + eta * R(t - tau) * sp.cos(lag),
        theta: alpha * n(t) + eta * R(t - tau) / R(t) * sp.sin(lag),
        n: epsilon * (pump - n(t) - (2 * n(t) + 1) * R(t) ** 2),
    }
    return dc.Model(equations, SCALED | {"phi": phase}, [0.3, 0, 0])


def complex_form(phase):
    E, n = dc.states("E n")
    equations = {
        E: (1 + sp.I * alpha) * n(t) * E(t) + eta * sp.exp(sp.I * phi) * E(t - tau),
        n: epsilon * (pump - n(t) - (2 * n(t) + 1) * sp.Abs(E(t)) ** 2),
    }
    return dc.Model(equations, SCALED | {"phi": phase}, {E: 0.3, n: 0})


def two_lasers(phase, **values):
    """Two lasers that shine into each other, and so share one symmetry."""
    x1, y1, n1, x2, y2, n2 = states = dc.states("x1 y1 n1 x2 y2 n2")
    first = field_rates(x1(t), y1(t), n1(t), x2(t - tau), y2(t - tau))
    second = field_rates(x2(t), y2(t), n2(t), x1(t - tau), y1(t - tau))
    equations = dict(zip(states, first + second, strict=True))
    return dc.Model(equations, SCALED | {"phi": phase} | values, [0.3, 0, 0, 0.28, 0.05, 0])


def stuart_landau(frequency, gain=0.3, delay=1.0, phase=0.0, delayed=None):
    """z' = (1 + i frequency − |z|²) z + gain (exp(i phase) z(t − delay) − z)."""
    x, y = dc.states("x y")
    delayed = delayed or (lambda state: state(t - delay))
    growth = 1 - gain - x(t) ** 2 - y(t) ** 2
    cos, sin = gain * sp.cos(phase), gain * sp.sin(phase)
    equations = {
        x: growth * x(t) - frequency * y(t) + cos * delayed(x) - sin * delayed(y),
        y: growth * y(t) + frequency * x(t) + sin * delayed(x) + cos * delayed(y),
    }
    return dc.Model(equations, history=[1, 0])


def modulated():
    """The intensity obeys Hutchinson's equation, and the field turns at the mean rate w + 1."""
    x, y = dc.states("x y")
    r, w, leak = sp.symbols("r w leak")
    gain = r / 2 * (1 - x(t - 1) ** 2 - y(t - 1) ** 2)
    speed = w + x(t) ** 2 + y(t) ** 2
    equations = {x: gain * x(t) - speed * y(t) + leak, y: gain * y(t) + speed * x(t)}
    return dc.Model(equations, {r: 1.8, w: 1.3, leak: 0}, [0.8, 0])
