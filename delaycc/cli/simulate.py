"""Integrate the delay equation from its history, and write the states as CSV.

Any named quantities of the model follow the states, one column each.

examples:
  delaycc simulate gene --until 50 --output gene.csv
  delaycc simulate mine.py --until 200 --step 0.05 --set tau=1.2
  delaycc simulate cubic --history "x=sin(t)" --forcing "x=0.3*DiracDelta(t - 10)"
"""

from __future__ import annotations

import argparse
import csv
import math
import sys
from contextlib import redirect_stdout
from decimal import Decimal

from delaycc import limits
from delaycc.cli import common
from delaycc.errors import ArgumentError

_INTERVALS = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    add = parser.add_argument
    add("--until", type=float, default=100.0, metavar="T", help="the last time (default: 100)")
    add("--start", type=float, default=0.0, metavar="T0", help="the first time (default: 0)")
    add(
        "--step",
        type=float,
        metavar="DT",
        help=f"time between rows; no effect on accuracy (default: 1/{_INTERVALS} of the run)",
    )
    common.keep_abbreviations(parser, "--step", "--st", type=float)
    add(
        "--history",
        action="append",
        metavar="STATE=EXPR",
        help="a state up to the start; may be repeated (default: the model's history)",
    )
    add(
        "--initial",
        action="append",
        metavar="STATE=EXPR",
        help="a state at the start, if that differs from its history; may be repeated",
    )
    add(
        "--forcing",
        action="append",
        metavar="STATE=EXPR",
        help="a term added to a state's equation; may be repeated",
    )
    add("--rtol", type=float, default=1e-9, help="relative tolerance (default: 1e-9)")
    add(
        "--method",
        choices=("auto", "explicit", "stiff"),
        default="auto",
        help="the integrator; auto turns to the stiff one where that is needed (default: auto)",
    )
    add("-o", "--output", metavar="FILE.csv", help="write to this file, not to the terminal")


def run(arguments: argparse.Namespace) -> None:
    common.check_outputs(arguments, arguments.output)
    import numpy as np

    import delaycc as dc

    model = common.model_from(arguments)
    history = common.assignments(arguments.history, model) or None
    initial = common.assignments(arguments.initial, model) or None
    if history is None and initial is None and model.history is None:
        raise ArgumentError(
            "The model has no history. Give one for each state, as in "
            f'--history "{model.state_names[0]}=0.5".'
        )
    forcing = common.assignments(arguments.forcing, model) or None
    times = _times(arguments.start, arguments.until, arguments.step)
    # A history function may print.
    with redirect_stdout(sys.stderr):
        trajectory = dc.simulate(
            model,
            times,
            history,
            forcing,
            arguments.rtol,
            dense=False,
            initial=initial,
            start=arguments.start,
            method=arguments.method,
        )
    names = [*model.state_names, *model.quantities]
    table = np.column_stack([trajectory.x, *(trajectory[name] for name in model.quantities)])
    with common.output_to(arguments.output) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["t", *map(common.as_cell, names)])
        writer.writerows([time, *row.tolist()] for time, row in zip(times, table, strict=True))


def _times(start: float, until: float, step: float | None) -> list[float]:
    """Decimal steps from `start`, so that the third of 0.1 is 0.3, and then `until` itself."""
    if not math.isfinite(start):
        raise ArgumentError(f"--start must be a finite number, not {start:g}.")
    if not start < until < math.inf:
        later = f"a number above --start, {start:g}" if start else "a positive number"
        raise ArgumentError(f"--until must be {later}, not {until:g}.")
    if step is not None and not 0 < step < math.inf:
        raise ArgumentError(f"--step must be a positive number, not {step:g}.")
    first = Decimal(repr(start))
    span = Decimal(repr(until)) - first
    width = span / _INTERVALS if step is None else Decimal(repr(step))
    limits.require(float(span / width), limits.MATRIX_ENTRIES, "rows", "Take a larger --step.")
    return [*(float(first + k * width) for k in range(math.ceil(span / width))), until]
