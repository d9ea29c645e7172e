"""How time and the memory of Python's and NumPy's objects grow at ten times the size."""

import math
import tracemalloc
import warnings
from functools import partial

import numpy as np
import sympy as sp
from timing import median_seconds, show

import delaycc as dc


def peak_memory(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def cases():
    """What grows, and the work as a function of the factor."""
    gene = dc.reduce("gene")
    period = gene.cycle.period
    train, pulse = {"x": 0.01 * dc.impulses(0.1)}, {"x": 0.1 * sp.DiracDelta(dc.t)}
    # An entrainment remembers its branches, so each run gets a new one.
    forced = partial(dc.entrain, dc.reduce("mackey_glass"), {"x": sp.sin(dc.theta)})
    return {
        "impulses": lambda k: dc.simulate("hutchinson", [100 * k], forcing=train),
        "phases of a finite stimulus": lambda k: dc.phase_shift(
            gene, pulse, np.linspace(0, period, 20 * k)
        ),
        "rotation numbers": lambda k: forced().rotation([0.05], np.linspace(0.5, 2, 100 * k)),
        "strengths of a tongue": lambda k: forced().tongue(
            np.linspace(0.01, 0.04, 3 * k), (0.8, 1.2), "dde"
        ),
        "Hopf points on a branch": lambda k: dc.continue_equilibrium(
            "mackey_glass", "tau", (0.3, 5 * k)
        ),
        "characteristic roots": lambda k: dc.equilibria("mackey_glass", count=10 * k),
        "the duration of an optimal shift": lambda k: dc.optimal_shift(
            gene, "x", period / 20, period * k
        ),
    }


def measure():
    warnings.simplefilter("ignore")
    for what, work in cases().items():
        small, large = partial(work, 1), partial(work, 10)
        slower = median_seconds(large, 1) / median_seconds(small, 3)
        yield f"ten times {what}: time", slower, math.nan, "x"
        yield f"ten times {what}: memory", peak_memory(large) / peak_memory(small), math.nan, "x"


if __name__ == "__main__":
    show(measure())
