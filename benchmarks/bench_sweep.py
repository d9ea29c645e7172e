"""A 32 × 32 sweep of the gene model with full reductions, from a new interpreter each time."""

import math
import statistics
import subprocess
import sys

REPEATS = 3
SCRIPT = """
import time
start = time.perf_counter()
import numpy as np, delaycc as dc
grid = {"alpha": np.linspace(80, 160, 32), "tau": np.linspace(0.8, 1.3, 32)}
result = dc.sweep("gene", grid, workers=2)
solved = result.status == "ok"
assert all(text.startswith(("ok", "no cycle")) for text in result.status.values.ravel())
assert (np.isfinite(result.b3) == solved).all()
print(time.perf_counter() - start, int(solved.sum()))
"""


def measure() -> list[tuple[str, float, float, str]]:
    command = [sys.executable, "-c", SCRIPT]
    runs = [subprocess.check_output(command, text=True).split() for _ in range(REPEATS)]
    seconds = statistics.median(float(run[0]) for run in runs)
    return [
        ("32 × 32 gene sweep on 2 workers, imports included", seconds, 15, "s"),
        ("points of that sweep with a cycle", float(runs[0][1]), math.nan, "points"),
    ]


if __name__ == "__main__":
    for row in measure():
        print("{}: {:.4g} (target {:g}) {}".format(*row))
