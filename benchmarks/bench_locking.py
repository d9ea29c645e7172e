"""Tongues, rotation numbers and series of locked states, on the work that people wait for."""

import warnings

import numpy as np
import sympy as sp
from timing import seconds, show

import delaycc as dc
from delaycc import t, theta


def basal_ganglia():
    """The loop of the subthalamic nucleus and the pallidum, after Nevado Holgado et al. (2010)."""
    stn, gp = dc.states("STN GP")

    def rate(drive, most, rest):
        return most / (1 + (most - rest) / rest * sp.exp(-4 * drive / most))

    equations = {
        stn: (rate(-10.7 * gp(t - 6) + 9.2 * 27, 300, 17) - stn(t)) / 6,
        gp: (rate(20 * stn(t - 6) - 12.3 * gp(t - 4) - 139.4 * 2, 400, 75) - gp(t)) / 14,
    }
    return dc.limit_cycle(dc.Model(equations, history=[10, 30]))


def light_tongue():
    light = dc.entrain("circadian", {"r_M": sp.Heaviside(sp.sin(theta))})
    return light.tongue(np.linspace(0.01, 0.2, 20), (0.8, 1.2), "dde")


def pulse_tongue():
    pulse = sp.Piecewise((1, sp.Mod(theta, 2 * sp.pi) < 2 * sp.pi * 0.013), (0, True))
    return dc.entrain(basal_ganglia(), {"STN": pulse}).tongue([5], (0.9, 1.1), "dde")


def rotation(count):
    forced = dc.entrain("gene", {"x": sp.sin(theta)})
    return forced.rotation(np.linspace(0, 2, count), np.linspace(0.5, 2, 100))


def series(name):
    model = dc.load_model(name)
    forced = dc.entrain(model, {model.states[0]: sp.sin(theta)}, strength_order=6)
    return forced.locked_states(1e-3, 1, check=False)


def measure():
    warnings.simplefilter("ignore")
    # This loads the engine's loops.
    rotation(2)
    series("hutchinson")
    few, many = seconds(rotation, 10), seconds(rotation, 100)
    return [
        ("circadian, square-wave light: the tongue at 20 strengths", seconds(light_tongue), 3, "s"),
        ("basal ganglia, narrow pulses: the tongue at one strength", seconds(pulse_tongue), 2, "s"),
        ("gene: rotation numbers on 100 x 100 points", many, 5, "s"),
        ("the same, against a tenth of the strengths", many / few, 10, "x"),
        *(
            (f"{name}: locked states to order 6 in the strength", seconds(series, name), 0.5, "s")
            for name in ("mackey_glass", "wilson_cowan", "gene")
        ),
    ]


if __name__ == "__main__":
    show(measure())
