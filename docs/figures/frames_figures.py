"""Measure the tables of frames.md, and draw its pictures and that of plots.md."""

import math
import warnings
from pathlib import Path

import numpy as np
import sympy as sp
from matplotlib.figure import Figure

import delaycc as dc
from delaycc import t

IMAGES = Path(__file__).resolve().parents[1] / "images"
KICK = 1e-5
# The force is as strong as gives the phase alone a tongue of this half width.
HALF_WIDTH = 0.04
LEVELS = ("phase only", "Floquet frame", "isostable frame", "series in the strength")
x, y = dc.states("x y")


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


def glucose_insulin():
    """The ultradian model of Li, Kuang and Mason, under a constant infusion of glucose."""
    uptake = 40 + 900 / (1 + (y(t) * (1 / 11 + 1 / 20) / 80) ** -1.77)
    liver = 180 / (1 + sp.exp(0.29 * (y(t - 36) / 3 - 26)))
    glucose = 108 - 72 * (1 - sp.exp(-x(t) / 144)) - x(t) / 1e4 * uptake + liver
    insulin = 210 / (1 + sp.exp((2000 - x(t - 6) / 10) / 300)) - 0.06 * y(t)
    return dc.Model({x: glucose, y: insulin}, history={x: 1e4, y: 60})


def basal_ganglia():
    """The firing rates of the STN and the GPe, after Nevado Holgado, Terry and Bogacz."""

    def rate(drive, most, rest):
        return most / (1 + (most - rest) / rest * sp.exp(-4 * drive / most))

    stn = (rate(-10.7 * y(t - 6) + 248.4, 300, 17) - x(t)) / 6
    gpe = (rate(20 * x(t - 6) - 12.3 * y(t - 4) - 278.8, 400, 75) - y(t)) / 14
    return dc.Model({x: stn, y: gpe}, history={x: 20, y: 40})


def models():
    def scalar(rhs):
        return dc.Model({x: rhs}, history=0.5)

    hes1 = {x: 1 / (1 + (y(t - 18.5) / 100) ** 5) - 0.03 * x(t), y: x(t) - 0.03 * y(t)}
    van_der_pol = {x: y(t), y: 0.05 * ((1 - x(t) ** 2) * y(t) + 0.1 * x(t - 1)) - x(t)}
    return {
        "ENSO, gain 11": scalar(-sp.tanh(11 * x(t - 0.7))),
        "STN-GPe": basal_ganglia(),
        "Suarez-Schopf": scalar(x(t) - x(t) ** 3 - 0.75 * x(t - 6)),
        "circadian": "circadian",
        "ENSO, gain 3": scalar(-sp.tanh(3 * x(t - 0.7))),
        "Nicholson": scalar(-x(t) + 20 * x(t - 2) * sp.exp(-x(t - 2))),
        "her1": "her1",
        "mackey_glass": "mackey_glass",
        "Hutchinson": scalar(1.8 * x(t) * (1 - x(t - 1))),
        "glucose-insulin": glucose_insulin(),
        "van der Pol": dc.Model(van_der_pol, history={x: 2, y: 0}),
        "cubic": "cubic",
        "gene": "gene",
        "Hes1": dc.Model(hes1, history={x: 3, y: 100}),
    }


def edge_errors(cycle):
    """By level, the error of the worse edge of the 1:1 tongue, as a part of its width."""
    sine = {cycle.system.states[0]: sp.sin(dc.theta)}
    phase = dc.entrain(dc.reduce(cycle, 0), sine)
    strength = HALF_WIDTH / math.hypot(phase.coefficients["g01"], phase.coefficients["g02"])

    def edges(entrainment, level="averaged"):
        locked = entrainment.branches(strength, (0.8, 1.2), level, check=False).stable_ratios()
        return np.array([locked[0][0], locked[-1][1]] if locked else [np.nan, np.nan])

    truth = edges(phase, "dde")
    levels = [
        phase,
        dc.entrain(dc.reduce(cycle), sine),
        dc.entrain(dc.reduce(cycle, frame="isostable", order=4), sine),
        dc.entrain(cycle, sine, strength_order=4),
    ]
    return [np.abs(edges(level) - truth).max() / np.ptp(truth) for level in levels]


def state_errors(cycle):
    """By level, the state error under the default input of validate, at the best of its orders."""
    levels = dc.validate(cycle).levels
    return [
        np.fmin.reduce([level.state.max() for level in levels if level.name.startswith(name)])
        for name in ("phase", "floquet", "isostable", "strength")
    ]


def measure(model):
    """The size of the largest multiplier, the modes that "auto" keeps, and both kinds of error."""
    cycle = dc.limit_cycle(model)
    automatic = dc.reduce(cycle, "auto")
    size = abs(automatic.spectrum.multipliers[1])
    return size, automatic.modes, edge_errors(cycle), state_errors(cycle)


def percent(error):
    if math.isnan(error):
        return "fails"
    return "< 0.01" if error < 1e-4 else f"{float(f'{100 * error:.2g}'):g}"


def comparison(rows):
    """Print the table, and draw it. The models are in the order of their multipliers."""
    rows = dict(sorted(rows.items(), key=lambda item: item[1][0]))
    for name, (size, modes, *errors) in rows.items():
        cells = map(percent, np.ravel(errors))
        print(f"| {name} | {size:.2g} | {modes} | {' | '.join(cells)} |")

    figure = Figure(figsize=(9, 4.8), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    titles = "Edge of the tongue, in parts of its width", "State, in parts of its half range"
    fast = sum(not row[1] for row in rows.values())
    for column, (ax, title) in enumerate(zip(panels, titles, strict=True), 2):
        errors = np.array([row[column] for row in rows.values()])
        for values, level, marker in zip(errors.T, LEVELS, "xs^o", strict=True):
            ax.plot(values, range(len(rows)), marker, label=level if column == 2 else None)
        ax.axhspan(fast - 0.5, len(rows) - 0.5, color="0.92", zorder=0)
        ax.axvline(0.01, color="0.4", linestyle=":")
        ax.set(xscale="log", xlabel="error", title=title, ylim=(len(rows) - 0.5, -0.5))
        ax.grid(axis="y", color="0.85")
    labels = [f"{name} ({row[0]:.2g})" for name, row in rows.items()]
    panels[0].set_yticks(range(len(rows)), labels)
    figure.legend(loc="outside lower center", ncols=len(LEVELS), frameon=False)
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
    plots_picture()
    # Levels that fail, and the edge of the range, are visited on purpose.
    warnings.simplefilter("ignore", dc.DelayccWarning)
    comparison({name: measure(model) for name, model in models().items()})
    range_table()
