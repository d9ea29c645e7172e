"""The stages on the two small models, and how close the integrator is to its limit."""

import math
import tracemalloc

import numba
import numpy as np
import sympy as sp
from timing import median_seconds, show

import delaycc as dc
from delaycc.engine.native import call


@numba.njit
def bare_calls(address, data, inputs, out, count):
    """Calls of the right-hand side, each of which waits for the last, as Runge-Kutta stages do."""
    for _ in range(count):
        call(address, 0.0, inputs, data, out)
        inputs[0] = 0.5 + 1e-3 * out[0]


def step_against_calls(name, end):
    system = dc.compile(name)
    seconds = median_seconds(lambda: dc.simulate(system, [end], dense=False), 5)
    step = seconds / dc.simulate(system, [end], dense=False).steps
    address, data = system._field.function.pointwise()
    arguments = address, data.ctypes.data, np.full(8, 0.5), np.zeros(8), 16 * 10**5
    calls = median_seconds(lambda: bare_calls(*arguments), 5) / 10**5
    return [
        (f"{name}: one step", 1e9 * step, math.nan, "ns"),
        (f"{name}: its 16 bare calls of the right-hand side", 1e9 * calls, math.nan, "ns"),
    ]


def long_run(end):
    def work():
        dc.simulate(system, np.linspace(0, end, 1000), sp.sin(dc.t), dense=False)

    system = dc.compile("cubic")
    seconds = median_seconds(work, 5)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


def measure():
    rows = []
    for name, parameter in ("gene", "alpha"), ("cubic", "tau"):
        system = dc.compile(name)
        guess = dc.limit_cycle(
            system.with_parameters({parameter: 1.01 * system.parameters[parameter]})
        )
        seconds = median_seconds(lambda s=system, g=guess: dc.floquet(dc.limit_cycle(s, g), 4))
        rows.append(
            (f"{name}: cycle from a guess 1% off, and four exponents", 1e3 * seconds, 10, "ms")
        )
    gene = dc.compile("gene")
    seconds = median_seconds(lambda: dc.reduce(gene).coefficients)
    rows.append(
        ("gene: dc.reduce and its coefficients, from a constant history", 1e3 * seconds, 25, "ms")
    )
    seconds = median_seconds(lambda: dc.reduce(gene, frame="isostable", order=10).amplitude_range)
    rows.append(
        (
            "gene: the same in the isostable frame, order 10, with its range",
            1e3 * seconds,
            100,
            "ms",
        )
    )
    time_ratio, memory_ratio = long_run(2e5) / long_run(2e4)
    rows.append(("a simulation 10 times as long, dense=False: time", time_ratio, 10, "x"))
    rows.append(
        ("a simulation 10 times as long, dense=False: peak memory", round(memory_ratio, 2), 1, "x")
    )
    alone, shared = (
        median_seconds(
            lambda k=k: dc.simulate_ensemble(gene, [2e4], range(1, 9), dense=False, workers=k), 3
        )
        for k in (1, None)
    )
    rows.append(
        (
            "an ensemble of 8 simulations, all cores against one",
            alone / shared,
            math.nan,
            "x faster",
        )
    )
    return rows + step_against_calls("cubic", 1e5) + step_against_calls("wilson_cowan", 5e3)


if __name__ == "__main__":
    show(measure())
