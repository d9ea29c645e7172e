"""One small field for each way of reading the past, and a smooth past to read."""

import numpy as np
import sympy as sp

import delaycc as dc
from delaycc.engine.grid import GridField, with_reach
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.model.reads import Rate
from delaycc.stages.system import field_of

t = dc.t
x, y = sp.symbols("x y", cls=sp.Function)
s, c = sp.symbols("s c")
PERIOD = 3.0
LAG = 1 + c * x(t)
KINDS = {
    "state": x(t - LAG) * y(t),
    "time": sp.sin(y(t - 1 - c * sp.cos(2 * sp.pi * t / 3))) * x(t),
    "nested": x(t - 1 - c * y(t - LAG)) ** 2 + y(t - LAG),
    "neutral": x(t) * y(t - 1).diff(t) ** 2 + c * x(t - 2).diff(t) + x(t - 2),
    "neutral state": Rate(y(t - LAG)) * y(t),
    "lag from a slope": y(t - 1 - c * x(t - 1).diff(t) / 4),
    "lag from a window": y(t - 1 - c * sp.Integral(x(t - s) ** 2, (s, 0, 1))),
    "window of a computed": sp.Integral(sp.sin(x(t - s) * y(t - LAG)), (s, 0, 1)),
    "moving": sp.Integral(sp.exp(-s) * x(t - s) * y(t - s) * y(t), (s, LAG / 2, 2 + c * y(t - LAG)))
    ** 2,
    "endless": sp.Integral(sp.exp(-4 * s) * x(t - s) ** 2, (s, LAG, sp.oo)),
}


def system_of(kind):
    return dc.System(dc.Model({x: KINDS[kind], y: -x(t)}, {c: 0.3}))


def past(times):
    angle = 2 * np.pi * times / PERIOD
    return np.stack([np.sin(angle) / (1.6 + np.cos(angle + 1)), np.cos(angle + np.sin(angle))], -1)


def change(times):
    angle = 2 * np.pi * times / PERIOD
    return np.stack([np.cos(2 * angle) + 0.3, np.sin(angle + 0.4)], -1)


def periodic(function, intervals=16):
    mesh = Mesh(np.linspace(0, PERIOD, intervals + 1))
    return Periodic.from_points(mesh, function(mesh.points.ravel()))


def grid_of(kind, winding=None):
    return GridField(with_reach(field_of(system_of(kind)), periodic(past), winding), 0.3)
