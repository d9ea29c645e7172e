"""Networks of cubic oscillators with ten neighbours each: time and memory against the edges."""

import math
import statistics
import time
import tracemalloc

import numpy as np
from scipy import sparse

import delaycc as dc

NEIGHBOURS = 10
STRENGTH = 0.001  # with ten neighbours, the units synchronize within the 100 periods


def run(coupling: dc.Coupling, size: int, periods: int, level: str) -> None:
    """Build a random network whose delays differ by 0.1%, and simulate it from random phases."""
    random = np.random.default_rng(0)
    rows = np.arange(size).repeat(NEIGHBOURS)
    columns = (rows + random.integers(1, size, rows.size)) % size
    graph = sparse.coo_array((np.ones(rows.size), (rows, columns)), shape=(size, size))
    delays = math.pi / 2 * (1 + 1e-3 * random.standard_normal(size))
    network = coupling.network(graph, STRENGTH, {"tau": delays})
    times = np.linspace(0, periods * coupling.period, periods + 1)
    network.simulate(times, random.uniform(0, coupling.period, size), level=level)


def seconds(*arguments: object, repeats: int = 3) -> float:
    durations = []
    for _ in range(repeats):
        start = time.perf_counter()
        run(*arguments)
        durations.append(time.perf_counter() - start)
    return statistics.median(durations)


def megabytes(*arguments: object) -> float:
    tracemalloc.start()
    run(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure() -> list[tuple[str, float, float, str]]:
    coupling = dc.couple(dc.reduce("cubic", frame="isostable"), {"x": dc.other("x")(dc.t)})
    for level in ("averaged", "reduced", "dde"):
        run(coupling, 20, 1, level)  # compile
    rows = []
    for size in (2_500, 10_000, 40_000):
        what, arguments = (
            f"{size:,} units, 100 periods, averaged",
            (coupling, size, 100, "averaged"),
        )
        rows.append((what, seconds(*arguments), 10.0 if size == 10_000 else math.nan, "s"))
        rows.append((f"{what}: peak memory", megabytes(*arguments), math.nan, "MB"))
    for level in ("reduced", "dde"):
        duration = seconds(coupling, 1_000, 10, level, repeats=1)
        rows.append((f"1,000 units, 10 periods, {level}", duration, math.nan, "s"))
    return rows


if __name__ == "__main__":
    for what, measured, target, unit in measure():
        print(f"{what}: {measured:.3g} {unit}" + f" (target {target:g})" * (not math.isnan(target)))
