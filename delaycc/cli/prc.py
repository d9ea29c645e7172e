"""Write a phase response curve as CSV: the infinitesimal one, or that of a stimulus.

Phases and shifts are in units of time, and an advance is positive. Without --stimulus, the column
of each state has the advance per unit of a small kick to it.

examples:
  delaycc prc gene --output gene.csv --plot gene.png
  delaycc prc circadian --stimulus "M=0.5*DiracDelta(t)" --phases 0 6 12 18
  delaycc prc circadian --stimulus "r_M=0.5*Heaviside(3 - t)" --points 24 --plot light.png
"""

from __future__ import annotations

import argparse
import csv
import sys
from typing import TYPE_CHECKING, Any

from delaycc import limits
from delaycc.cli import common
from delaycc.errors import ArgumentError

if TYPE_CHECKING:
    import sympy as sp

    from delaycc.analysis.control.shifts import PhaseShift
    from delaycc.model.model import Model

# A phase of the infinitesimal curve costs nothing, and one of a finite curve takes a simulation.
_POINTS, _FINITE_POINTS = 200, 48


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    add = parser.add_argument
    add(
        "--stimulus",
        action="append",
        metavar="NAME=EXPR",
        help="a function of t that ends, on a state or a parameter; may be repeated",
    )
    add(
        "--level",
        choices=("dde", "reduced", "phase"),
        help="the equations for a stimulus (default: dde, the full equation)",
    )
    where = parser.add_mutually_exclusive_group().add_argument
    where(
        "--points",
        type=int,
        metavar="N",
        help=f"evenly spaced phases (default: {_POINTS}, or {_FINITE_POINTS} with a stimulus)",
    )
    where("--phases", type=float, nargs="+", metavar="PHASE", help="these phases instead")
    add("-o", "--output", metavar="FILE.csv", help="write to this file, not to the terminal")
    add("--plot", metavar="PICTURE", help="draw the curve to a .png, .pdf or .svg")


def run(arguments: argparse.Namespace) -> None:
    common.require_picture(arguments.plot)
    if arguments.level and not arguments.stimulus:
        raise ArgumentError("--level chooses the equations for a stimulus. Add --stimulus.")
    count = arguments.points
    if count is None:
        count = _FINITE_POINTS if arguments.stimulus else _POINTS
    if count < 1:
        raise ArgumentError(f"--points must be at least 1, not {count}.")
    limits.require(count, limits.MATRIX_ENTRIES, "rows", "Take fewer --points.")
    common.check_outputs(arguments, arguments.output, arguments.plot)
    import numpy as np

    import delaycc as dc

    model, _ = common.oscillator_from(arguments)
    stimulus = _stimulus(arguments.stimulus or [], model)
    cycle = dc.limit_cycle(model)
    phases = np.array(arguments.phases or np.arange(count) * cycle.period / count)
    if stimulus:
        result = dc.phase_shift(cycle, stimulus, phases, arguments.level or "dde")
        head, rows = _finite_table(result)
    else:
        head = ["phase", *model.state_names]
        rows = np.column_stack([phases, dc.phase_response(cycle)(phases)]).tolist()
    with common.output_to(arguments.output) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([list(map(common.as_cell, head)), *rows])
    if arguments.plot and stimulus:
        common.draw(arguments.plot, dc.plot.phase_shift, result)
    elif arguments.plot:
        common.draw(arguments.plot, dc.plot.response, cycle)
    if stimulus and result.type is not None:
        print(f"period {cycle.period:.10g}, resetting of type {result.type}", file=sys.stderr)


def _stimulus(items: list[str], model: Model) -> dict[str, sp.Expr]:
    """The expression of each NAME=EXPR. A lone state needs no name."""
    first = model.state_names[0]
    result = {}
    for item in items:
        if len(model.states) == 1 and "=" not in item.replace("<=", "").replace(">=", ""):
            name, text = first, item
        else:
            name, text = common.split(item, f'--stimulus "{first}=0.1*DiracDelta(t)"')
        if name in result:
            raise ArgumentError(f"{name} is given twice. Write one stimulus for it.")
        result[name] = common.expression_from(text, model)
    return result


def _finite_table(result: PhaseShift) -> tuple[list[str], list[list[Any]]]:
    """The head and the rows. The last column says why a phase has no shift."""
    import numpy as np

    modes = result.reduction.modes
    amplitudes = ["amplitude"] if modes == 1 else [f"amplitude_{k + 1}" for k in range(modes)]
    numbers = np.column_stack([result.phases, result.shift, result.new_phase, result.amplitude])
    rows = [[*row, reason] for row, reason in zip(numbers.tolist(), result.reasons, strict=True)]
    return ["phase", "shift", "new_phase", *amplitudes, "note"], rows
