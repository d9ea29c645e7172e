"""Whole-process times of the command line."""

import math
import os
import statistics
import subprocess
import sys
import tempfile
import time

REDUCE = ["-m", "delaycc", "reduce", "gene"]
IMPORTS = ["-c", "import sympy, numba, scipy.linalg"]
HELP = ["-m", "delaycc", "--help"]
ROUNDS = 7


def measure() -> list[tuple[str, float, float, str]]:
    with tempfile.TemporaryDirectory() as cache:

        def seconds(arguments: list[str]) -> float:
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                capture_output=True,
                check=True,
            )
            return time.perf_counter() - start

        first = seconds(REDUCE)
        # Taken in turn, so that a change in the machine's load falls on all three alike.
        rounds = [[seconds(each) for each in (REDUCE, IMPORTS, HELP)] for _ in range(ROUNDS)]
    reduce, imports, help_ = map(statistics.median, zip(*rounds, strict=True))
    return [
        ("delaycc reduce gene, first run with an empty cache", first, 15.0, "s"),
        ("delaycc reduce gene, later runs", reduce, 2 * imports, "s"),
        ("a process that imports sympy, numba and scipy.linalg", imports, math.nan, "s"),
        ("delaycc --help", help_, 0.2, "s"),
    ]


if __name__ == "__main__":
    for what, measured, target, unit in measure():
        print(f"{what}: {measured:.3g} {unit}" + f" (target {target:.3g})" * (target == target))
