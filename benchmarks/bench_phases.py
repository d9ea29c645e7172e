"""Locating 1,000 points of a forced trajectory, and one asymptotic phase by integration."""

import math
import statistics
import timeit
from functools import partial

import numpy as np
import sympy as sp

import delaycc as dc

REPEATS = 5


def measure() -> list[tuple[str, float, float, str]]:
    cycle = dc.limit_cycle("gene")
    run = dc.simulate(cycle, np.linspace(0, 100, 1000), cycle, {"x": 0.1 * sp.sin(2.5 * dc.t)})
    floquet, isostable = dc.reduce(cycle), dc.reduce(cycle, frame="isostable", order=8)
    work = [
        ("gene: track 1,000 points, Floquet frame", partial(floquet.track, run), 1.0),
        ("gene: track 1,000 points, isostable order 8", partial(isostable.track, run), 1.0),
        ("gene: direct phase", partial(dc.asymptotic_phase, cycle, 3, "direct"), math.nan),
        ("gene: extended adjoint method", partial(dc.floquet, cycle, method="adjoint"), math.nan),
    ]
    return [
        (what, statistics.median(timeit.repeat(call, number=1, repeat=REPEATS)), target, "s")
        for what, call, target in work
    ]


if __name__ == "__main__":
    for row in measure():
        print("{}: {:.4g} (target {:g}) {}".format(*row))
