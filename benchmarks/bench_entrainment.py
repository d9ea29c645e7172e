"""Branches of locked states through both folds, at each level, with and without their check."""

import statistics
import time

import sympy as sp

import delaycc as dc

ROUNDS = 7
GENE = ("gene", 0.4, (0.99, 0.993))
MACKEY_GLASS = ("mackey_glass", 0.059, (0.9, 1.1))
ISOSTABLE = {"frame": "isostable", "order": 8}
# A case has a name, a setting, a level, the reduction's options and the order in the strength. Then
# come its targets in seconds, without the check and with it.
CASES = (
    ("averaged", GENE, "averaged", {}, None, (0.05, 1.2)),
    ("reduced, isostable order 8", GENE, "reduced", ISOSTABLE, None, (0.5, 1.7)),
    ("dde", GENE, "dde", {}, None, (1.0,)),
    ("series to order 6 in the strength", MACKEY_GLASS, "averaged", {"modes": 0}, 6, (1.0, 1.5)),
)


def measure() -> list[tuple[str, float, float, str]]:
    rows = []
    for name, (model, strength, ratios), level, options, order, targets in CASES:
        reduction = dc.reduce(model, **options)
        for check, target in zip((False, True), targets, strict=False):
            times = []
            for _ in range(1 + ROUNDS):  # the first compiles the forced equations
                start = time.perf_counter()
                # A new Entrainment each time, since one remembers its branches.
                entrainment = dc.entrain(reduction, {"x": sp.sin(dc.theta)}, strength_order=order)
                folds = entrainment.branches(strength, ratios, level, check=check).folds
                times.append(time.perf_counter() - start)
                if len(folds) != 2:
                    raise SystemExit(f"Expected two folds for {name}, but got {folds}.")
            what = f"{model}: branch of locked states through both folds, {name}"
            if check:
                what += ", checked"
            rows.append((what, statistics.median(times[1:]), target, "s"))
    return rows


if __name__ == "__main__":
    for what, measured, target, unit in measure():
        print(f"{what}: {measured:.3g} {unit} (target {target:.3g})")
