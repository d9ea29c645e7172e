"""Draw the bifurcation diagram: equilibria and cycles, or curves in two parameters.

It prints the special points. With no other output, the picture goes to MODEL-diagram.png.

examples:
  delaycc diagram mackey_glass --vary tau=0.3:1.6
  delaycc diagram mackey_glass --vary tau=0.3:1.6 --vary beta=1.5:3 --plot curves.pdf
  delaycc diagram mine.py --vary tau=0:5 --output points.csv --save mine.dcc
"""

from __future__ import annotations

import argparse
import csv
import math
import re
import sys
from typing import TYPE_CHECKING, Any, TextIO

from delaycc.cli import common
from delaycc.errors import ArgumentError

if TYPE_CHECKING:
    from delaycc.analysis.bifurcations.diagram import Diagram, Part
    from delaycc.model.model import Model

_FORMATS = ("text", "csv", "json")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    add = parser.add_argument
    add(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=LOW:HIGH",
        help="a parameter's range; a second one gives the curves of bifurcations",
    )
    add("--plot", metavar="PICTURE", help="draw the diagram to a .png, .pdf or .svg")
    add("--state", metavar="NAME", help="the state to draw (default: the first)")
    add("-o", "--output", metavar="FILE", help="write all the points to a .csv or .json")
    add("--format", choices=_FORMATS, help="of the output, or else of what is printed")
    add("--save", metavar="FILE.dcc", help="save the result, for dc.load")
    add("--doublings", type=int, default=2, metavar="N", help="doublings to pass (default: 2)")


def run(arguments: argparse.Namespace) -> None:
    picture, output = arguments.plot, None if arguments.output == "-" else arguments.output
    common.require_picture(picture)
    form = _format(arguments)
    model, _ = common.oscillator_from(arguments)
    vary = _ranges(arguments.vary, model)
    state = model.state_names[model.index(arguments.state) if arguments.state else 0]
    if not (picture or arguments.output or arguments.format or arguments.save):
        picture = re.sub(r"[^\w-]+", "_", model.name or "model") + "-diagram.png"
    common.check_outputs(arguments, picture, output, arguments.save)
    import delaycc as dc

    diagram = dc.bifurcation_diagram(model, vary, doublings=arguments.doublings)
    if form == "text" or output:
        print(diagram)
    if form != "text":
        with common.output_to(output) as file:
            (_write_json if form == "json" else _write_csv)(diagram, file)
    if arguments.save:
        dc.save(diagram, arguments.save)
    if picture:
        common.draw(picture, dc.plot.diagram, diagram, state=state)
        if not arguments.plot:
            print(f"delaycc: The picture is in {picture}.", file=sys.stderr)


def _format(arguments: argparse.Namespace) -> str:
    if not arguments.output:
        return str(arguments.format or "text")
    suffix = "csv" if arguments.output == "-" else arguments.output.rpartition(".")[2].lower()
    form = arguments.format or suffix
    if form not in ("csv", "json"):
        raise ArgumentError(
            "--output writes the points, and needs a name that ends in .csv or .json, or --format "
            "csv or json. For a picture use --plot, and for the whole result --save."
        )
    return str(form)


def _ranges(items: list[str], model: Model) -> dict[Any, list[float]]:
    from delaycc.model.values import evaluate

    if len(items) > 2:
        raise ArgumentError("A diagram has one or two parameters. Give --vary at most twice.")
    ranges = {}
    for item in items:
        name, text = common.split(item, "--vary tau=0.3:1.6")
        symbol, ends = model.parameter(name), text.split(":")
        if symbol in ranges:
            raise ArgumentError(f"--vary gives {name} twice. Give it one range.")
        if len(ends) != 2:
            raise ArgumentError(f"{text!r} is not LOW:HIGH, as in --vary {name}=0.3:1.6.")
        ranges[symbol] = [
            evaluate(common.expression_from(e, model), model.parameters) for e in ends
        ]
    return ranges


def _points(diagram: Diagram, part: Part) -> list[dict[str, Any]]:
    """A record for each row of a branch or a curve. What a row does not have is NaN."""
    import numpy as np

    import delaycc as dc

    unknown = np.full(len(part), np.nan)
    varying = {part.parameter: part.values}
    if isinstance(part, dc.CycleBranch):
        least, largest, period = part.minimum, part.maximum, part.period
    elif isinstance(part, dc.EquilibriumBranch):
        least, largest, period = part.states, part.states, 2 * np.pi / part.frequency
    else:
        varying, period = part.parameters, part.period
        least, largest = (
            np.array([getattr(cycle, side) for cycle in part.cycles])
            if part.states is None
            else part.states
            for side in ("minimum", "maximum")
        )
    lyapunov = np.array(getattr(part, "lyapunov", unknown))
    for point in part.special:
        lyapunov[point.row] = point.lyapunov
    names, fixed = diagram.system.model.state_names, diagram.system.parameters
    return [
        {
            "parameters": {
                name: float(varying[name][row] if name in varying else fixed[name])
                for name in diagram.bounds
            },
            "point": part.kinds[row],
            "stable": bool(part.stable[row]),
            "period": float(period[row]),
            "lyapunov": float(lyapunov[row]),
            "minimum": dict(zip(names, least[row].tolist(), strict=True)),
            "maximum": dict(zip(names, largest[row].tolist(), strict=True)),
        }
        for row in range(len(part))
    ]


def _kind(name: str, part: Part) -> str:
    """What a part is made of: "equilibria", "cycles", or a kind of bifurcation."""
    return str(getattr(part, "kind", name.split()[0]))


def _write_json(diagram: Diagram, file: TextIO) -> None:
    parts = [
        {
            "name": name,
            "kind": _kind(name, part),
            "ends": part.ends,
            "points": _points(diagram, part),
        }
        for name, part in diagram.parts.items()
    ]
    document = {"bounds": diagram.bounds, "branches": parts, "notes": diagram.notes}
    print(common.as_json(document), file=file)


def _write_csv(diagram: Diagram, file: TextIO) -> None:
    states = diagram.system.model.state_names
    plain = "point", "stable", "period", "lyapunov"
    extrema = [f"{side}({name})" for side in ("min", "max") for name in states]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(common.as_cell, ["branch", "kind", *diagram.bounds, *plain, *extrema]))
    for name, part in diagram.parts.items():
        for one in _points(diagram, part):
            cells = [name, _kind(name, part), *one["parameters"].values(), *map(one.get, plain)]
            cells += [*one["minimum"].values(), *one["maximum"].values()]
            writer.writerow("" if isinstance(c, float) and math.isnan(c) else c for c in cells)
