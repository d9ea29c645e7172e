"""Find the cycle and its reduction over a grid of parameters.

examples:
  delaycc sweep gene --vary tau=0.8:1.3:11                  11 values, as CSV
  delaycc sweep gene --vary alpha=100,120,150 --vary tau=0.8:1.3:11 --output gene.nc
  delaycc sweep mine.py --vary tau=1:2:500 --checkpoint run.jsonl --output mine.csv
"""

from __future__ import annotations

import argparse
import csv
import sys
from typing import TYPE_CHECKING

from delaycc.cli import common
from delaycc.errors import ArgumentError

if TYPE_CHECKING:
    from delaycc.model.model import Model

_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    add = parser.add_argument
    add(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=VALUES",
        help="FIRST:LAST:COUNT, or values with commas between them; may be repeated",
    )
    add("--output", "-o", metavar="FILE", help="netCDF for FILE.nc, or else CSV (default: stdout)")
    add("--checkpoint", metavar="FILE", help="keep finished chunks here, and go on from them")
    add("--workers", type=int, metavar="N", help="processes (default: one for each core)")
    add("--modes", type=int, metavar="N", help="amplitudes to keep (default: the slowest mode)")
    add("--order", type=int, default=3, metavar="N", help="highest power of the amplitude")
    add("--tol", type=float, default=1e-10, help="tolerance of each cycle (default: 1e-10)")


def run(arguments: argparse.Namespace) -> None:
    from delaycc.analysis.sweeps import sweep
    from delaycc.analysis.sweeps.dataset import require_extra

    model, _ = common.oscillator_from(arguments)
    grid = {}
    for item in arguments.vary:
        name, text = common.split(item, "--vary tau=1:2:11")
        symbol = model.parameter(name)
        if symbol in grid:
            raise ArgumentError(f"--vary gives {name} twice. Give it one list of values.")
        grid[symbol] = _values(text, model)
    if arguments.checkpoint == "-":
        raise ArgumentError("A checkpoint is read again later, so it must be a file, not -.")
    common.check_outputs(arguments, arguments.output, arguments.checkpoint)
    netcdf = (arguments.output or "").lower().endswith(_NETCDF)
    if netcdf:
        require_extra("netCDF4")
    result = sweep(
        model,
        grid,
        workers=arguments.workers,
        checkpoint=arguments.checkpoint,
        modes=arguments.modes,
        order=arguments.order,
        tol=arguments.tol,
    )
    if netcdf:
        from delaycc.analysis.sweeps.netcdf import write_netcdf

        write_netcdf(result, arguments.output)
    else:
        with common.output_to(arguments.output) as file:
            # Quotes keep a message in one cell, whichever separator a spreadsheet expects.
            table = result.to_dataframe().reset_index()
            table.to_csv(file, index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    missed = int((result["status"] != "ok").sum())
    if missed:
        total = result["status"].size
        print(f"delaycc: {missed} of {total} points are not ok; status says why.", file=sys.stderr)


def _values(text: str, model: Model) -> list[float]:
    import numpy as np

    from delaycc.analysis.sweeps.plan import require_points
    from delaycc.model.values import evaluate

    def number(part: str) -> float:
        return evaluate(common.expression_from(part, model), model.parameters)

    if ":" not in text:
        return [number(part) for part in text.split(",")]
    *ends, count = text.split(":")
    if len(ends) != 2 or not count.strip().isdecimal() or number(count) < 2:
        raise ArgumentError(
            f"{text!r} is not FIRST:LAST:COUNT with a whole count of 2 or more, as in 1:2:11."
        )
    require_points(int(count))
    return list(np.linspace(number(ends[0]), number(ends[1]), int(count)))
