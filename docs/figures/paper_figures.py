"""Redraw the six figures and the video of Kotani et al. (2020) with delaycc's public interface.

python docs/figures/paper_figures.py [FOLDER]      the default is docs/images
"""

import sys
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import sympy as sp
from matplotlib import pyplot as plt
from matplotlib.animation import FuncAnimation, PillowWriter

import delaycc as dc
from delaycc import t

SINE = {"x": sp.sin(dc.theta)}
PHI = r"$\phi$"


def panels(rows, columns, width=3.4):
    figure, grid = plt.subplots(
        rows, columns, figsize=(width * columns, 2.7 * rows), layout="constrained"
    )
    for letter, ax in zip("abcdef", grid.ravel(), strict=False):
        ax.set_title(f"({letter})", loc="left")
    return figure, grid.ravel()


def velocity(trajectory, times, step=1e-4):
    return (trajectory(times + step) - trajectory(times - step))[:, 0] / (2 * step)


def centred(difference, period):
    return (difference + period / 2) % period - period / 2


def draw_convergence(reduction, history, end, course, plane):
    trajectory = dc.simulate(reduction.system, np.linspace(0, end, 8000), history)
    dc.plot.time_course(trajectory, ax=course, linewidth=0.6)
    times = trajectory.t[1:-1]
    plane.plot(trajectory(times)[:, 0], velocity(trajectory, times), linewidth=0.5)
    plane.set(xlabel="$x$", ylabel="d$x$/d$t$")


def draw_mode(spectrum, mode, ax, gain=1):
    dc.plot.eigenfunction(spectrum, mode, ax=ax, label=f"$q_{mode}$")
    if gain == 1:
        dc.plot.response(spectrum, mode, ax=ax, label=f"$q_{mode}^*$")
    else:
        phi = np.linspace(0, spectrum.cycle.period, 200)
        ax.plot(phi, gain * spectrum[mode].adjoint(phi), label=f"{gain} $q_{mode}^*$")
    ax.set_ylabel("")
    ax.legend(fontsize="small")


def draw_phases(reduction, history, values, ax, start):
    """The phase, and the estimated and the direct asymptotic phase, of a family of histories."""
    rows = []
    for value in values:
        direct = dc.asymptotic_phase(reduction, history(value), method="direct")
        try:
            with warnings.catch_warnings():  # the figure shows how the estimate fails far out
                warnings.filterwarnings("ignore", "The located phase")
                own = reduction.locate(history(value)).phase
                rows.append([own, dc.asymptotic_phase(reduction, history(value)), direct])
        except dc.OutOfRangeError:  # the orthogonality condition has no root
            rows.append([np.nan, np.nan, direct])
    phases = (np.array(rows) - start) % reduction.period + start
    for column, color, text in (0, "C0", PHI), (1, "C3", r"$\hat\Phi$, estimate"):
        leaps = np.abs(np.diff(phases[:, column], prepend=np.nan)) > reduction.period / 4
        ax.plot(values, np.where(leaps, np.nan, phases[:, column]), color=color, label=text)
    ax.plot(values[::2], phases[::2, 2], "k.", markersize=4, label=r"$\Phi$, direct")
    ax.set(xlabel="$p$", ylabel="phase")
    ax.legend(fontsize="small")


def draw_branches(entrainment, strength, ratios, ax):
    for level, color, text in ("averaged", "k", "averaged"), ("dde", "C0", "full DDE"):
        found = entrainment.branches(strength, ratios, level, check=False)
        dc.plot.branches(found, "amplitude", ax=ax, color=color, label=text, linewidth=1.1)
    ax.set_title(f"$G_0$ = {strength}", fontsize="medium")
    ax.legend(fontsize="small")


def figure_1(cubic):
    figure, ax = panels(2, 3)
    draw_convergence(cubic, 0.2, 200, ax[0], ax[1])
    # The linearization about sin t, less its part along q0 = cos t, which is all that lasts.
    y, (epsilon, tau) = dc.states("y"), (cubic.system.parameters[k] for k in ("epsilon", "tau"))
    rate = -2 * epsilon * sp.sin(t) ** 2 * y(t) + (epsilon * sp.sin(2 * t) - 1) * y(t - tau)
    linear = dc.simulate(dc.Model({y: rate}), [0, 150 * cubic.period], 1 + t, rtol=1e-11)
    times = np.linspace(0, 20 * cubic.period, 4001)[:-1]
    decaying = linear(times)[:, 0] - linear.x[-1, 0] * np.cos(times)
    peaks = decaying.reshape(20, -1).argmax(axis=1) + 200 * np.arange(20)
    exponent = np.polyfit(times[peaks[5:]], np.log(decaying[peaks[5:]]), 1)[0]
    ax[2].semilogy(times[peaks], decaying[peaks], "k.")
    ax[2].semilogy(times[peaks[5:]], decaying[peaks[5:]], "s", color="C3", markersize=4)
    ax[2].set(xlabel="$t$", ylabel="peaks of $Y$", title=rf"$\lambda_1$ = {exponent:.6f}")
    ax[3].plot(times, np.exp(-exponent * times) * decaying, linewidth=0.7)
    ax[3].set(xlabel="$t$", ylabel=r"$\exp(-\lambda_1 t)\,Y$")
    spectrum = dc.floquet(cubic.cycle, 2, method="adjoint")
    phi = np.linspace(0, cubic.period, 21)
    exact = np.outer(np.cos(phi), [1, 8 / (epsilon * np.pi + 4)])
    ax[4].plot(phi, exact, "k.", markersize=4, zorder=3, label=["exact", "_"])
    for mode in 0, 1:
        draw_mode(spectrum, mode, ax[4 + mode])
    return figure


def figure_2(cubic):
    figure, ax = panels(2, 2, 3.9)
    phi, amplitude = np.meshgrid(np.linspace(0, cubic.period, 21), np.linspace(-0.4, 0.6, 9))
    histories = list(map(cubic.history, phi.ravel(), amplitude.ravel()))
    direct = [dc.asymptotic_phase(cubic, history, method="direct") for history in histories]
    direct = centred(np.reshape(direct, phi.shape) - phi, cubic.period)
    formula = sp.lambdify(sp.symbols(cubic.variables), cubic.phase_formula())
    estimate = formula(phi, amplitude) - phi
    titles = r"$\Phi - \phi$", r"$\hat\Phi - \phi$", r"$|\Phi - \hat\Phi|$"
    for own, values, title in zip(
        ax, (direct, estimate, abs(direct - estimate)), titles, strict=False
    ):
        figure.colorbar(own.contourf(phi, amplitude, values, np.linspace(0, 0.3, 16)))
        own.set(xlabel=PHI, ylabel="$R$", title=title)
    values = np.linspace(-0.5, 0.8, 53)
    draw_phases(cubic, lambda p: sp.sin(t) + p * sp.sin(t / 2), values, ax[3], -np.pi)
    return figure


def figure_3(cubic):
    figure, ax = panels(1, 2, 3.9)
    entrainment = dc.entrain(cubic, SINE)

    def largest(strength, ratio, level="averaged"):
        return entrainment.locked_states(strength, ratio, level, check=False)[-1]

    sweeps = (
        ("$G_0$", np.linspace(1e-6, 0.1, 41), lambda value: (value, 1), 0, 0),
        ("$r$", np.linspace(0.96, 1.04, 41), lambda value: (0.1, value), 20, 1),
    )
    for own, (name, values, settings, at, which) in zip(ax, sweeps, strict=True):
        states = [largest(*settings(value)) for value in values]
        base, slope = states[at], states[at].sensitivity()[which]
        line = base.maximum[0] + base.sensitivity("maximum")[which][0] * (values - values[at])
        full = [largest(*settings(value), "dde").maximum[0] for value in values[::4]]
        own.plot(values, line, "C3", label=rf"linear, $\partial R/\partial${name} = {slope:.4g}")
        own.plot(values, [state.maximum[0] for state in states], "k", label="averaged")
        own.plot(values[::4], full, "o", color="C0", markersize=4, label="full DDE")
        own.set(xlabel=name, ylabel="maximum of $x$")
        own.legend(fontsize="small")
    return figure


def figure_4(cubic):
    figure, ax = panels(2, 2, 3.9)
    entrainment = dc.entrain(cubic, SINE)
    draw_branches(entrainment, 0.02, (0.97, 1.03), ax[0])
    draw_branches(entrainment, 0.1, (1.03, 1.07), ax[1])
    dc.plot.phase_plane(entrainment, 0.1, 1.052, amplitudes=(-0.45, 1.3), ax=ax[2])
    for start in (-2, 0), (-2.5, 0):
        path = entrainment.simulate(np.linspace(0, 3000, 3000), start, 0.1, 1.052)
        ax[2].plot(*path.T, "k", linewidth=0.9)
    ax[2].set_xlim(-np.pi, 0.5)
    times, force = np.linspace(1470, 1500, 400), entrainment.forcing(0.1, 1.052)
    for start, color in (-1.5, "C1"), (-2.5, "C2"):
        trajectory = dc.simulate(cubic.system, times, cubic.history(start), force)
        dc.plot.time_course(trajectory, ax=ax[3], color=color)
    return figure


def figure_5(gene):
    figure, ax = panels(2, 2, 3.9)
    draw_convergence(gene, 3, 150, ax[0], ax[1])
    spectrum = dc.floquet(gene.cycle, 2, method="adjoint")
    draw_mode(spectrum, 0, ax[2], gain=100)
    draw_mode(spectrum, 1, ax[3])
    return figure


def figure_6(gene):
    figure, ax = panels(2, 2, 3.9)
    entrainment = dc.entrain(gene, SINE)
    draw_phases(gene, float, np.linspace(1, 14, 79), ax[0], 0.5)
    draw_branches(entrainment, 0.05, (0.998, 1.002), ax[1])
    draw_branches(entrainment, 0.4, (0.989, 0.993), ax[2])
    times = np.linspace(1490, 1500, 400)
    for part, color in (0.6, "C3"), (0.2, "C0"):
        history = gene.history(part * gene.period)
        trajectory = dc.simulate(gene.system, times, history, entrainment.forcing(0.4, 0.9911))
        dc.plot.time_course(trajectory, ax=ax[3], color=color, label=f"from {part}$T$")
    force = 0.4 * np.sin(2 * np.pi * 0.9911 * times / gene.period)
    ax[3].plot(times, force, "C2", label="force")
    ax[3].set_ylim(-1, 15.5)
    ax[3].legend(fontsize="small", ncols=3, loc="upper center", columnspacing=0.8)
    return figure


def video(gene, path, frames=51):
    """Fifteen oscillators under one force. Frames are eight periods of the force apart."""
    force, beat = dc.entrain(gene, SINE).forcing(0.4, 0.9911), gene.period / 0.9911
    histories = [gene.history(k * gene.period / 15) for k in range(1, 16)]
    runs = dc.simulate_ensemble(gene.system, [0, 1010], histories, force)
    figure, (plane, course) = panels(1, 2)
    times, moments = np.linspace(0, 4 * beat, 200), 0.01 + 8 * beat * np.arange(frames)
    colors = ["0.45"] * 15
    colors[6], colors[2] = "m", "b"
    loops = [plane.plot([], [], color=color, linewidth=0.5)[0] for color in colors]
    for k in 6, 2:
        loops[k].set(zorder=2.5, linewidth=1)
    dots = plane.scatter(np.zeros(15), np.zeros(15), c=colors, s=18, zorder=3)
    plane.set(xlabel="$x$", ylabel="d$x$/d$t$", xlim=(0, 14), ylim=(-18, 18))
    lines = {k: course.plot([], [], color=colors[k])[0] for k in (6, 2)}
    course.set(xlabel="$s$", ylabel="$x(t + s)$", xlim=(0, 4 * beat), ylim=(0, 14), title=" ")
    figure.draw_without_rendering()
    figure.set_layout_engine("none")

    def draw(now):
        loop = now + np.linspace(0, beat, 60)
        for line, run in zip(loops, runs, strict=True):
            line.set_data(run(loop)[:, 0], velocity(run, loop))
        dots.set_offsets([line.get_xydata()[0] for line in loops])
        for k, line in lines.items():
            line.set_data(times, runs[k](now + times)[:, 0])
        course.set_title(f"$t$ = {now:.0f}")

    FuncAnimation(figure, draw, moments).save(path, PillowWriter(fps=7), dpi=70)
    plt.close(figure)


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    cubic, gene = dc.reduce("cubic"), dc.reduce("gene")
    drawings = figure_1, figure_2, figure_3, figure_4, figure_5, figure_6
    for number, draw in enumerate(drawings, 1):
        figure = draw(cubic if number <= 4 else gene)
        figure.savefig(folder / f"paper_{number}.png", dpi=90)
        plt.close(figure)
    video(gene, folder / "paper_video.gif")


if __name__ == "__main__":
    matplotlib.use("agg")
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).resolve().parents[1] / "images")
