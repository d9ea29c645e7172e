"""dc.validate with its defaults, on each bundled model. The reduction is not timed."""

import time
import warnings
from pathlib import Path

from timing import show

import delaycc as dc


def measure():
    warnings.simplefilter("ignore")
    # This loads the engine's loops.
    dc.validate(dc.reduce("hutchinson"))
    for path in sorted((Path(__file__).parents[1] / "models").glob("*.py")):
        reduction = dc.reduce(path.stem)
        start = time.perf_counter()
        dc.validate(reduction)
        yield f"{path.stem}: validate", time.perf_counter() - start, 1, "s"


if __name__ == "__main__":
    show(measure())
