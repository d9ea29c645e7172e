"""What the benchmarks share."""

import statistics
import time


def seconds(work, *arguments):
    """The wall time of one call."""
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def median_seconds(work, repeats=15):
    """The median wall time of a call, after one call that is not timed."""
    work()
    return statistics.median(seconds(work) for _ in range(repeats))


def show(rows):
    """Print rows of (what, measured, target, unit). A target is an upper bound, or NaN for none.

    With the unit "x faster" it is a lower bound.
    """
    for what, measured, target, unit in rows:
        met = measured >= target if unit == "x faster" else measured <= target
        verdict = "" if target != target else f"target {target:g}: {'met' if met else 'MISSED'}"
        print(f"{what:<84} {measured:>9.3g} {unit:<9} {verdict}", flush=True)
