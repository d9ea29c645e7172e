"""dc.validate with its defaults, on each bundled model. The reduction is not timed."""

import warnings
from pathlib import Path

from timing import seconds, show

import delaycc as dc


def measure():
    warnings.simplefilter("ignore")
    # This loads the engine's loops.
    dc.validate(dc.reduce("hutchinson"))
    for path in sorted((Path(__file__).parents[1] / "models").glob("*.py")):
        yield f"{path.stem}: validate", seconds(dc.validate, dc.reduce(path.stem)), 1, "s"


if __name__ == "__main__":
    show(measure())
