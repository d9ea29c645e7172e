"""Models with many states. Each run starts from SymPy, with no compiled model in memory."""

import math
import resource
import statistics
import sys
import time

import numpy as np
import sympy as sp
from timing import show

import delaycc as dc
from delaycc import t
from delaycc.codegen import jit
from delaycc.codegen.fields import lowered
from delaycc.errors import collected_warnings

CHAIN_PERIODS = {10: 5.43396464243, 100: 5.40599086209}
GENE_RESPONSE = 0.0116112815134  # at phase 0


def forget_compiled_models():
    jit.load.cache_clear()
    lowered.cache_clear()


def cold(work, equations, history, repeats=3):
    times = []
    for _ in range(repeats):
        forget_compiled_models()
        start = time.perf_counter()
        with collected_warnings():
            work(dc.Model(equations, history=history))
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def chain(n):
    def work(model):
        reduction = dc.reduce(model)
        assert abs(reduction.period / CHAIN_PERIODS[n] - 1) < 1e-9 and reduction.coefficients

    u = [sp.Function(f"u_{k}") for k in range(n + 1)]
    stages = {u[k]: n * (u[k - 1](t) - u[k](t)) for k in range(1, n + 1)}
    return cold(work, {u[0]: -u[0](t) - 3 * sp.tanh(u[n](t - 1)), **stages}, 0.5)


def ring(n):
    def work(model):
        cycle = dc.limit_cycle(model)
        assert np.abs(n * dc.phase_response(cycle)(0.0) - GENE_RESPONSE).max() < 1e-9
        assert len(dc.floquet(cycle, 6)) == 6

    def rate(k):
        own = 1e4 / (10 + u[k](t - 1)) ** 2 - 100 * u[k](t) / (10 + u[k](t)) - 0.1 * u[k](t)
        return own + 0.2 * (u[k - 1](t) + u[(k + 1) % n](t) - 2 * u[k](t))

    u = [sp.Function(f"x_{k}") for k in range(n)]
    return cold(work, {u[k]: rate(k) for k in range(n)}, 3)


def network(n, inputs):
    random, u = np.random.default_rng(0), [sp.Function(f"x_{k}") for k in range(n)]

    def drive():
        sources = random.choice(n, inputs, replace=False)
        terms = (random.normal() * sp.tanh(u[j](t - random.uniform(0.5, 2))) for j in sources)
        return sp.Add(*terms)

    return cold(
        lambda model: dc.simulate(dc.compile(model), [0]), {x: drive() - x(t) for x in u}, 0.1
    )


def measure():
    dc.reduce("gene")
    short, long = chain(10), chain(100)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    return [
        ("chain, n = 10: compile and reduce", short, math.nan, "s"),
        ("chain, n = 100: compile and reduce", long, 5, "s"),
        ("chain, n = 100: peak memory of the process", peak, 1, "GB"),
        ("chain, n = 10 to n = 100: time", long / short, 30, "x"),
        ("ring of 20 genes: compile, cycle, phase response and six exponents", ring(20), 3, "s"),
        ("1,000 states and 10,000 delayed terms: Model and compile", network(1000, 10), 10, "s"),
    ]


if __name__ == "__main__":
    show(measure())
