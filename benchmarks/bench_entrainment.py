"""The gene model's branch of locked states through both folds, at each level."""

import statistics
import time

import sympy as sp

import delaycc as dc

ROUNDS = 7
CASES = (
    ("averaged", "averaged", {}, 0.05),
    ("reduced, isostable order 8", "reduced", {"frame": "isostable", "order": 8}, 0.5),
    ("dde", "dde", {}, 1.0),
)


def measure() -> list[tuple[str, float, float, str]]:
    rows = []
    for name, level, options, target in CASES:
        reduction, times = dc.reduce("gene", **options), []
        for _ in range(1 + ROUNDS):  # the first compiles the forced equations
            start = time.perf_counter()
            # A new Entrainment each time, since one remembers its branches.
            entrainment = dc.entrain(reduction, {"x": sp.sin(dc.theta)})
            folds = entrainment.branches(0.4, (0.99, 0.993), level).folds
            times.append(time.perf_counter() - start)
            if len(folds) != 2:
                raise SystemExit(f"Expected two folds at the level {level}, but got {folds}.")
        what = f"gene: branch of locked states through both folds, {name}"
        rows.append((what, statistics.median(times[1:]), target, "s"))
    return rows


if __name__ == "__main__":
    for what, measured, target, unit in measure():
        print(f"{what}: {measured:.3g} {unit} (target {target:.3g})")
