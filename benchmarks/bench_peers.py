"""delaycc against JiTCDDE, which needs a C compiler. With a path, also the work-precision plot.

python benchmarks/bench_peers.py [docs/images/work-precision.png]

The cubic model from the history sin t has the solution sin t, so errors are measured, as the
largest at t = 1, 2, ... 1000. Each solver gets the quickest tolerance that meets a given error.
"""

import contextlib
import io
import math
import statistics
import sys
import time
import warnings
from functools import partial

import jitcdde
import numpy as np
import sympy as sp
from bench_large import forget_compiled_models
from timing import median_seconds, show

import delaycc as dc

TIMES = np.arange(1.0, 1001.0)
x = sp.Function("x")


def cubic(now, then):
    return -then + 0.05 * now * (1 - now**2 - then**2)


def compile_ours():
    forget_compiled_models()
    return dc.compile(dc.Model({x: cubic(x(dc.t), x(dc.t - math.pi / 2))}))


def compile_theirs():
    rhs = cubic(jitcdde.y(0), jitcdde.y(0, jitcdde.t - math.pi / 2))
    solver = jitcdde.jitcdde([rhs], max_delay=math.pi / 2, verbose=False)
    with contextlib.redirect_stdout(io.StringIO()):
        solver.compile_C()
    return solver


def run_ours(system, tolerance):
    def work():
        return dc.simulate(system, TIMES, sp.sin(dc.t), rtol=tolerance, atol=tolerance).x[:, 0]

    return median_seconds(work), np.abs(work() - np.sin(TIMES)).max()


def run_theirs(solver, tolerance):
    """Only the integration is timed. The history is given exactly, on a fine grid."""
    seconds = []
    for _ in range(3):
        solver.purge_past()
        for at in np.linspace(-math.pi / 2, 0, 400):
            solver.add_past_point(at, [math.sin(at)], [math.cos(at)])
        solver.set_integration_parameters(rtol=tolerance, atol=tolerance, first_step=0.01)
        solver.initial_discontinuities_handled = True
        solver.integrate(0.0)
        start = time.perf_counter()
        values = [solver.integrate(at)[0] for at in TIMES]
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), np.abs(values - np.sin(TIMES)).max()


def varying_delay():
    """Rows for Mackey and Glass's equation with the delay 0.5 + 0.3 x, from a constant history.

    Errors are measured from delaycc's tightest run, to which JiTCDDE's converge.
    """
    system = dc.compile("mackey_glass_varying")
    times = TIMES
    reference = dc.simulate(system, times, rtol=1e-14).x[:, 0]
    then = jitcdde.y(0, jitcdde.t - 0.5 - 0.3 * jitcdde.y(0))
    solver = jitcdde.jitcdde([2 * then / (1 + then**10) - jitcdde.y(0)], max_delay=2, verbose=False)
    with contextlib.redirect_stdout(io.StringIO()):
        solver.compile_C()

    def ours(tolerance):
        return dc.simulate(system, times, rtol=tolerance, atol=tolerance).x[:, 0]

    def theirs(tolerance):
        solver.purge_past()
        solver.constant_past([0.5])
        solver.set_integration_parameters(
            rtol=tolerance, atol=tolerance, first_step=1e-4, min_step=1e-14
        )
        solver.adjust_diff(1e-9)
        return np.array([solver.integrate(at)[0] for at in times])

    rows = []
    what = "a delay that depends on the state, to t = 1000, error at most 1e-08"
    for name, solve in ("delaycc", ours), ("JiTCDDE", theirs):
        for tolerance in 10 ** -np.arange(8, 13.1, 0.25):
            error = np.abs(solve(tolerance) - reference).max()
            if error <= 1e-8:
                break
        seconds = median_seconds(partial(solve, tolerance), 5)
        rows.append((f"{what}: {name} ({error:.1e})", 1e3 * seconds, math.nan, "ms"))
    return [*rows, (what, rows[1][1] / rows[0][1], 30, "x faster")]


def plot(curves, path):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    for name, points in curves.items():
        ax.loglog(points[:, 1], 1e3 * points[:, 0], "o-", markersize=3, label=name)
    ax.set(xlabel="largest error", ylabel="time (ms)", title="cubic model, t = 0 to 1000")
    ax.invert_xaxis()
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(path, dpi=110)


def measure(picture=None):
    warnings.simplefilter("ignore")
    ours, theirs = median_seconds(compile_ours), median_seconds(compile_theirs, 5)
    rows = [
        ("compile cubic: delaycc", 1e3 * ours, math.nan, "ms"),
        ("compile cubic: JiTCDDE", 1e3 * theirs, math.nan, "ms"),
        ("compile cubic", theirs / ours, 10, "x faster"),
    ]
    system, solver = compile_ours(), compile_theirs()
    curves = {
        "delaycc": np.array([run_ours(system, tol) for tol in 10 ** -np.arange(4, 13.1, 0.25)]),
        "JiTCDDE": np.array([run_theirs(solver, tol) for tol in 10 ** -np.arange(4, 11.6, 0.25)]),
    }
    for error, target in (1e-8, 50), (1e-4, 30):
        best = {name: min(map(tuple, c[c[:, 1] <= error])) for name, c in curves.items()}
        what = f"cubic to t = 1000, error at most {error:g}"
        rows += [
            (f"{what}: {name} ({e:.1e})", 1e3 * s, math.nan, "ms") for name, (s, e) in best.items()
        ]
        rows.append((what, best["JiTCDDE"][0] / best["delaycc"][0], target, "x faster"))
    if picture:
        plot(curves, picture)
    return rows + varying_delay()


if __name__ == "__main__":
    show(measure(*sys.argv[1:]))
