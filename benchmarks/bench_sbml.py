"""delaycc against libroadrunner, on SBML oscillators without delays.

python benchmarks/bench_sbml.py [FILE.xml ...]

Without files it takes three textbook models. Each solver runs 100 periods from the file's initial
values, with the quickest tolerance whose error is at most 1e-8 of each species' largest value.
"""

import contextlib
import math
import statistics
import sys
import tempfile
import warnings
from pathlib import Path

import antimony
import numpy as np
import roadrunner
from timing import median_seconds, show

import delaycc as dc

ERROR = 1e-8
TOLERANCES = 10 ** -np.arange(8, 14.1, 0.5)
MODELS = {
    "Brusselator": """
        -> X; 1
        2 X + Y -> 3 X; X^2 * Y
        X -> Y; 3 * X
        X -> ; X
        X = 1; Y = 1""",
    "Goodwin": """
        -> M; 1 / (1 + R^12)
        -> P; M
        -> R; P
        M -> ; 0.2 * M
        P -> ; 0.2 * P
        R -> ; 0.2 * R
        M = 0.1; P = 0.2; R = 2""",
    "repressilator": "\n".join(
        f"""
        -> m{k}; 0.2 + 200 / (1 + p{(k + 2) % 3}^2)
        m{k} -> ; m{k}
        -> p{k}; 5 * m{k}
        p{k} -> ; 5 * p{k}
        m{k} = {1 + k}; p{k} = 1"""
        for k in range(3)
    ),
}


def textbook_files(folder):
    for name, text in MODELS.items():
        antimony.loadAntimonyString(text)
        path = Path(folder, f"{name}.xml")
        path.write_text(antimony.getSBMLString(antimony.getMainModuleName()))
        yield path


def quickest(solve, reference):
    """The time of the loosest tolerance that meets the error, or of the tightest; and its error."""
    best = math.nan, math.inf
    for tolerance in TOLERANCES:
        with contextlib.suppress(RuntimeError):
            error = (np.abs(solve(tolerance) - reference) / np.abs(reference).max(axis=0)).max()
            best = min(best, (tolerance, error), key=lambda pair: pair[1])
        if best[1] <= ERROR:
            break
    return median_seconds(lambda: solve(best[0]), 3), best[1]


def compare(path):
    system, peer = dc.compile(dc.load_model(path)), roadrunner.RoadRunner(str(path))
    times = np.linspace(0, 100 * dc.limit_cycle(system).period, 1001)
    names = [n for n in peer.model.getFloatingSpeciesIds() if n in system.model.state_names]
    start = dc.simulate(system, times, rtol=1e-14)
    amounts = np.isclose([peer[name] for name in names], [start[name][0] for name in names])
    selected = [n if amount else f"[{n}]" for n, amount in zip(names, amounts, strict=True)]
    reference = np.column_stack([start[name] for name in names])
    smallest = np.abs(reference).max(axis=0).min()

    def ours(tolerance):
        run = dc.simulate(system, times, rtol=tolerance, dense=False)
        return np.column_stack([run[name] for name in names])

    def theirs(tolerance):
        peer.resetAll()
        peer.integrator.relative_tolerance = tolerance
        peer.integrator.absolute_tolerance = tolerance * smallest
        peer.integrator.maximum_num_steps = 10**6
        return np.array(peer.simulate(0, times[-1], times.size, selected))

    return quickest(ours, reference), quickest(theirs, reference)


def measure(*paths):
    warnings.simplefilter("ignore")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for path in map(Path, paths or textbook_files(folder)):
            (ours, our_error), (theirs, their_error) = compare(path)
            what = f"{path.stem}: {1e3 * ours:.3g} ms ({our_error:.0e})"
            what += f" against {1e3 * theirs:.3g} ms ({their_error:.0e})"
            rows.append((what, theirs / ours, math.nan, "x faster"))
    median = statistics.median(row[1] for row in rows)
    return [*rows, ("100 periods against libroadrunner, the median", median, 2, "x faster")]


if __name__ == "__main__":
    show(measure(*sys.argv[1:]))
