"""Find the limit cycle, its Floquet modes and the phase-amplitude equations.

examples:
  delaycc reduce gene
  delaycc reduce mine.py --set tau=1.2 --report mine.html
  delaycc reduce cubic --frame isostable --order 8 --format json
  delaycc reduce gene --forcing "x=0.1*sin(2.5*t)" --format xppaut --output gene.ode
  delaycc reduce gene --format latex --standalone --output gene.tex
  delaycc reduce gene --modes auto --format latex --style short
  delaycc reduce gene --validate errors.png
"""

from __future__ import annotations

import argparse
import os
import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any

from delaycc.cli import common
from delaycc.errors import ArgumentError, ModelError, warn
from delaycc.files import replacing

if TYPE_CHECKING:
    from delaycc.analysis.validation import Validation
    from delaycc.model.arguments import ForcingLike
    from delaycc.model.model import Model
    from delaycc.reduction.result import Reduction

_FORMATS = ("text", "latex", "sympy", "json", "python", "xppaut")
_PICTURES = (".png", ".pdf", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    add = parser.add_argument_group("the reduction").add_argument
    add("--frame", choices=("floquet", "isostable"), default="floquet", help="default: floquet")
    add(
        "--order",
        type=common.whole_or_auto,
        default=3,
        metavar="N",
        help="highest power of the amplitude, or auto if isostable (default: 3)",
    )
    add(
        "--modes",
        type=common.whole_or_auto,
        metavar="M",
        help="amplitudes to keep; 0 is the phase alone, auto the slow ones (default: the slowest)",
    )
    add = parser.add_argument_group("the equations").add_argument
    add(
        "--forcing",
        action="append",
        metavar="STATE=EXPR",
        help="added to a state's equation; may be repeated (default: a general G)",
    )
    add(
        "--tol",
        type=float,
        help="relative error at which Fourier series are cut; 0 is full accuracy",
    )
    add("--format", choices=_FORMATS, default="text", help="default: text")
    add(
        "--style",
        choices=("long", "short"),
        default="long",
        help="with --format latex: short names the functions, for a paper (default: long)",
    )
    add("--standalone", action="store_true", help="with --format latex: a whole document")
    common.keep_abbreviations(parser, "--standalone", "--st", action="store_true")
    add = parser.add_argument_group("files and checks").add_argument
    add("-o", "--output", metavar="FILE", help="write to this file, not to the terminal")
    add("--report", metavar="FILE.html", help="also write a page with equations and plots")
    add("--save", metavar="FILE", help="also save the reduction, for delaycc.load")
    add(
        "--validate",
        nargs="?",
        const="",
        metavar="PICTURE",
        help="compare with the full equation, and plot to a .png, .pdf or .svg",
    )


def run(arguments: argparse.Namespace) -> None:
    _check(arguments)
    # A history function may print.
    with redirect_stdout(sys.stderr):
        text = _result(arguments)
    with common.output_to(arguments.output) as file:
        print(text.rstrip("\n"), file=file)


def _result(arguments: argparse.Namespace) -> str:
    """Reduce, write the files that were asked for on the side, and give the main output."""
    import delaycc as dc

    model, is_data = common.oscillator_from(arguments)
    if is_data and not model.is_autonomous:
        model = _without_time(model)
    forcing = common.assignments(arguments.forcing, model) or None
    # A slip in the forcing is refused before the long work.
    model.perturbation(forcing)
    reduction = dc.reduce(model, arguments.modes, arguments.frame, arguments.order)
    if arguments.save:
        dc.save(reduction, arguments.save)
    accuracy = {} if arguments.tol is None else {"tol": arguments.tol}
    validation = None if arguments.validate is None else dc.validate(reduction, forcing)
    if arguments.validate:
        from delaycc.output.figures import drawn

        with replacing(arguments.validate) as partial:
            drawn(dc.plot.validation, validation).savefig(partial)
    if arguments.report:
        dc.report(reduction, arguments.report, forcing, **accuracy)
    return _written(reduction, forcing, accuracy, validation, arguments)


def _without_time(model: Model) -> Model:
    """A published model as it runs freely, or else under its periodic force, with a warning."""
    from delaycc.model import clocks

    try:
        return clocks.free_running(model)
    except ModelError:
        period = clocks.forcing_period(model)
        if period is None:
            raise
    driven = clocks.with_clock(model, period)
    sources = clocks.time_sources(model)
    hold = (
        f"hold {sources[0]} fixed, as with --set {sources[0]}=0"
        if sources
        else "set the force to 0"
    )
    warn(
        f"The model is driven by a force of period {period:g}, so it has no free-running cycle. "
        f"What follows is its locked response, with the force's phase in the states "
        f"{' and '.join(driven.state_names[-2:])}. The period is set by the force, and the phase "
        f"response of every other state is 0. For the oscillator's own cycle, {hold}."
    )
    return driven


def _check(arguments: argparse.Namespace) -> None:
    if arguments.standalone and arguments.format != "latex":
        raise ArgumentError("--standalone makes a LaTeX document. Add --format latex.")
    if arguments.style == "short" and arguments.format != "latex":
        raise ArgumentError("--style short is a form of the LaTeX. Add --format latex.")
    if arguments.tol is not None and not 0 <= arguments.tol <= 0.5:
        raise ArgumentError(f"--tol must be between 0 and 0.5, not {arguments.tol:g}.")
    if arguments.order == "auto" and arguments.frame != "isostable":
        raise ArgumentError("--order auto is for the isostable frame. Add --frame isostable.")
    if arguments.validate and os.path.splitext(arguments.validate)[1].lower() not in _PICTURES:
        raise ArgumentError(
            f"--validate cannot plot to {arguments.validate}. End its name in .png, .pdf or .svg."
        )
    common.check_outputs(
        arguments, arguments.output, arguments.report, arguments.save, arguments.validate or None
    )


def _written(
    reduction: Reduction,
    forcing: ForcingLike | None,
    accuracy: dict[str, Any],
    validation: Validation | None,
    arguments: argparse.Namespace,
) -> str:
    from delaycc.output import plain, summary
    from delaycc.reduction.equations.export import EXPORT_TOLERANCE, export_of
    from delaycc.reduction.result import frame_of

    if arguments.format == "json":
        checks: dict[str, Any] = {}
        if validation is not None:
            checks = {"validation": validation.errors, "validated_call": validation.recommendation}
        return common.as_json(summary.as_data(reduction) | checks)
    if arguments.format == "text":
        export = export_of(
            frame_of(reduction), forcing, "nonlinear", accuracy.get("tol", EXPORT_TOLERANCE), None
        )
        return summary.as_text(reduction, export) + (f"\n\n{validation}" if validation else "")
    if validation is not None:
        print(validation, file=sys.stderr)
    if arguments.format == "latex":
        return reduction.latex(
            forcing, standalone=arguments.standalone, style=arguments.style, **accuracy
        )
    if arguments.format == "sympy":
        equations = reduction.equations(forcing, **accuracy)
        return plain.sympy_source(equations, [equations.note, *reduction.notes], summary.WIDTH)
    write = reduction.python if arguments.format == "python" else reduction.xppaut
    return write(forcing=forcing, **accuracy)
