"""The curves and the diagram of the Mackey-Glass equation."""

import math
from functools import partial

from timing import median_seconds, show

import delaycc as dc


def measure():
    hopf = dc.continue_equilibrium("mackey_glass", "tau", (0.3, 1.6)).special[0]
    doubling = dc.continue_cycle(hopf, "tau", (0.3, 1.6), modes=0).special[1]
    curve = partial(dc.continue_bifurcation, parameter="beta", bounds=(1.5, 4))
    work = [
        ("the Hopf curve, beta from 1.5 to 4", partial(curve, hopf), 0.2),
        ("the curve of period doublings", partial(curve, doubling), 1),
        (
            "the diagram through two doublings",
            partial(dc.bifurcation_diagram, "mackey_glass", {"tau": (0.3, 1.6)}),
            math.nan,
        ),
    ]
    return [
        (f"mackey_glass: {what}", median_seconds(call, 3), target, "s")
        for what, call, target in work
    ]


if __name__ == "__main__":
    show(measure())
