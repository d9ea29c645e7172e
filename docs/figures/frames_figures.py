"""Measure the tables of frames.md, and draw its pictures and that of plots.md."""

import math
import warnings
from pathlib import Path

import numpy as np
import sympy as sp
from matplotlib.figure import Figure

import delaycc as dc

IMAGES = Path(__file__).resolve().parents[1] / "images"
KICK = 1e-5


def errors_at(reduction, amplitudes):
    """The largest errors of the phase, the state and the phase response, from 8 phases."""
    period, swing = reduction.period, (reduction.cycle.maximum - reduction.cycle.minimum) / 2
    times, first, rows = np.linspace(0, 3 * period, 200), reduction.system.states[0], []
    size = np.abs(reduction.response(times)[:, 0, 0]).max()

    def shift(history, phi, kick):
        kicked = dc.simulate(reduction, [0], history, {first: kick * sp.DiracDelta(dc.t)}, 1e-12)
        return math.remainder(dc.asymptotic_phase(reduction, kicked, "direct") - phi, period)

    for amplitude in amplitudes:
        for phi in (np.arange(8) + 0.5) / 8 * period:
            history = reduction.history(phi, amplitude)
            up, down = (shift(history, phi, kick * swing[0]) for kick in (KICK, -KICK))
            free = reduction.simulate(times, (phi, amplitude), {}).states
            response = reduction.response(phi, amplitude)[0, 0]
            rows.append([
                abs(up + down) / 2 / period,
                (np.abs(dc.simulate(reduction, times, history).x - free) / swing).max(),
                abs((up - down) / (2 * KICK * swing[0]) - response) / size,
            ])  # fmt: skip
    return " | ".join(f"{error:.0e}" for error in np.max(rows, axis=0))


def range_table():
    for name, orders in ("cubic", (4, 8, 16)), ("gene", (4, 8, 16)), ("her1", (8,)):
        for order in orders:
            reduction = dc.reduce(name, frame="isostable", order=order)
            ends = np.array(reduction.amplitude_range)
            span = f"{ends[0]:.3g} to {ends[1]:.3g}"
            print(f"| {name} | {order} | {span} |", end=" ")
            print(errors_at(reduction, ends), "|", errors_at(reduction, ends / 2), "|")


def frames_picture():
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    dc.plot.isochrons("gene", ax=left)
    dc.plot.validation(dc.validate("gene"), "phase", ax=right)
    figure.savefig(IMAGES / "frames.png", dpi=90)


def plots_picture():
    spectrum = dc.floquet("her1", 8)
    figure = Figure(figsize=(9, 5), layout="constrained")
    axes = figure.subplots(2, 3).ravel()
    dc.plot.time_course(dc.simulate(spectrum, np.linspace(0, 300, 600)), ax=axes[0])
    dc.plot.cycle(spectrum, ax=axes[1])
    dc.plot.multipliers(spectrum, ax=axes[2])
    dc.plot.eigenfunction(spectrum, ax=axes[3])
    dc.plot.eigenfunction(spectrum, 2, "p", ax=axes[4])
    dc.plot.response(spectrum, ax=axes[5])
    figure.savefig(IMAGES / "plots.png", dpi=90)


if __name__ == "__main__":
    for name in "cubic", "gene", "her1", "mackey_glass":
        print(name, dc.validate(name), sep="\n")
    for name, strength, ratio in ("cubic", 0.1, 1.052), ("gene", 0.4, 0.9911):
        frequency = 2 * np.pi * ratio / dc.limit_cycle(name).period
        forcing = {"x": strength * sp.sin(frequency * dc.t)}
        print(name, dc.validate(name, forcing, orders=[4, 8]), sep="\n")
    frames_picture()
    plots_picture()
    with warnings.catch_warnings():  # the edge of the range is visited on purpose
        warnings.filterwarnings("ignore", "From t = ")
        range_table()
