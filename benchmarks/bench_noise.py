"""1,000 noisy paths of the gene model, over 20 periods. Run it on one core: taskset -c 0."""

import math
from functools import partial

import numpy as np
from timing import median_seconds, show

import delaycc as dc


def measure():
    reduction = dc.reduce("gene")
    times = np.linspace(0, 20 * reduction.cycle.period, 21)
    paths = partial(dc.noise(reduction, {"x": 0.001}).simulate, times, paths=1000, seed=1)
    for level in "dde", "reduced":
        seconds = median_seconds(partial(paths, level=level), 3)
        yield f"gene: 1,000 noisy paths, {level}", seconds, math.nan, "s"


if __name__ == "__main__":
    show(measure())
