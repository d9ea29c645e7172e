"""Networks of cubic oscillators with ten neighbours each: time and memory against the edges."""

import math
import statistics
import time
import tracemalloc

import numpy as np
import sympy as sp
from scipy import sparse

import delaycc as dc

X = sp.Function("x")
NEIGHBOURS = 10
STRENGTH = 0.001  # with ten neighbours, the units synchronize within the 100 periods
SERIES_STRENGTH = 0.0002  # the slow amplitude then stays small enough for the phase alone


def run(
    coupling: dc.Coupling, size: int, periods: int, level: str, strength: float = STRENGTH
) -> None:
    """Build a random network whose delays differ by 0.1%, and simulate it from random phases."""
    random = np.random.default_rng(0)
    rows = np.arange(size).repeat(NEIGHBOURS)
    columns = (rows + random.integers(1, size, rows.size)) % size
    graph = sparse.coo_array((np.ones(rows.size), (rows, columns)), shape=(size, size))
    delays = math.pi / 2 * (1 + 1e-3 * random.standard_normal(size))
    network = coupling.network(graph, strength, {"tau": delays})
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


def errors(coupling: dc.Coupling, strength: float) -> list[tuple[str, float, float, str]]:
    """The largest errors against the full equation over 100 periods, on a ring of 20 units."""
    random, apart = np.random.default_rng(0), np.subtract.outer(np.arange(20), np.arange(20)) % 20
    ring = (apart > 0) & (np.minimum(apart, 20 - apart) <= NEIGHBOURS // 2)
    delays = math.pi / 2 * (1 + 1e-3 * random.standard_normal(20))
    network, start = coupling.network(ring, strength, {"tau": delays}), random.uniform(0, np.pi, 20)
    times, rows = np.linspace(0, 100 * coupling.period, 1001), []
    full = network.simulate(times, start, level="dde")
    for level in ("averaged", "reduced"):
        own = network.simulate(times, start, level=level)
        for name in ("order_parameter", "states"):
            error = np.abs(getattr(own, name) - getattr(full, name)).max()
            rows.append(
                (f"20 units, strength {strength:g}, {level}: error of {name}", error, math.nan, "")
            )
    return rows


def series_cases() -> list[tuple[str, dc.Reduction, int]]:
    """The averaged networks beyond the paper's, each with its reduction and its order."""
    phase, isostable = dc.reduce("cubic", 0), dc.reduce("cubic", frame="isostable")
    return [
        ("order 2", phase, 2),
        ("order 1 with amplitudes", isostable, 1),
        ("order 2 with amplitudes", isostable, 2),
    ]


def measure() -> list[tuple[str, float, float, str]]:
    coupling = dc.couple(dc.reduce("cubic", frame="isostable"), {X: dc.other(X)(dc.t) - X(dc.t)})
    for level in ("averaged", "reduced", "dde"):
        run(coupling, 20, 1, level)  # compile
    rows = []
    for size in (5_000, 10_000, 20_000):
        what, arguments = (
            f"{size:,} units, 100 periods, averaged",
            (coupling, size, 100, "averaged"),
        )
        rows.append((what, seconds(*arguments), 10.0 if size == 10_000 else math.nan, "s"))
        rows.append((f"{what}: peak memory", megabytes(*arguments), math.nan, "MB"))
    for level in ("reduced", "dde"):
        duration = seconds(coupling, 1_000, 10, level, repeats=1)
        rows.append((f"1,000 units, 10 periods, {level}", duration, math.nan, "s"))
    for what, reduction, order in series_cases():
        series = dc.couple(reduction, coupling.terms, strength_order=order)
        run(series, 20, 1, "averaged", SERIES_STRENGTH)  # compile, and compute the terms
        duration = seconds(series, 10_000, 100, "averaged", SERIES_STRENGTH, repeats=1)
        rows.append((f"10,000 units, 100 periods, {what}", duration, math.nan, "s"))
    return rows + errors(coupling, STRENGTH / 10) + errors(coupling, STRENGTH)


if __name__ == "__main__":
    for what, measured, target, unit in measure():
        print(f"{what}: {measured:.3g} {unit}" + f" (target {target:g})" * (not math.isnan(target)))
