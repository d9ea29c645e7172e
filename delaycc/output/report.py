"""The report: one HTML page about a reduction, which needs no network and runs no script."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import sympy as sp

from delaycc import __version__, plot
from delaycc.errors import ModelError
from delaycc.files import PathName, require_writable, write_text
from delaycc.model.arguments import ForcingLike
from delaycc.model.model import Model, states_of
from delaycc.model.symbols import fresh_name, t
from delaycc.output import summary
from delaycc.output.figures import drawn
from delaycc.output.summary import MOST_SHOWN, Rows
from delaycc.printing import mathml
from delaycc.printing.latex import aligned, latex
from delaycc.progress import clocked
from delaycc.reduction.driver import ReductionLike, reduce
from delaycc.reduction.equations.export import EXPORT_TOLERANCE, export_of
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.system import System

# So many of the model's equations, and of those derived from it, show the pattern of the rest.
_MOST_EQUATIONS = 12
_MOST_PLOTTED_MODES = 4
# The browser itself then refuses to load or run anything, whatever the page holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@clocked
def report(
    reduction: ReductionLike,
    path: PathName,
    forcing: ForcingLike | None = None,
    *,
    tol: float = EXPORT_TOLERANCE,
) -> None:
    """Write a page with the model, its cycle, spectrum and responses, and the reduced equations.

    Parameters
    ----------
    reduction : Reduction, Cycle, System, Model or str
        The reduction, or anything that `reduce` takes.
    path : str or path
        The HTML file to write. The page needs no network and runs no script.
    forcing, tol
        As in `Reduction.equations`.

    Raises
    ------
    FileAccessError
        If the file cannot be written.

    Examples
    --------
    >>> report("gene", "gene.html")  # doctest: +SKIP
    """
    require_writable(path)
    reduced = reduction if isinstance(reduction, Reduction) else reduce(reduction)
    model = reduced.system.model
    export = export_of(frame_of(reduced), forcing, "nonlinear", tol, None)
    title = escape(model.name or "A delay oscillator")
    equations = export.readable()
    body = [
        f"<h1>{title}</h1>",
        f"<p>{escape(model.description or '')}</p>",
        _table(summary.overview(reduced)),
        *(f'<p class="note">{escape(note)}</p>' for note in reduced.notes),
        *_model(reduced.system),
        *_oscillation(reduced),
        *_reduced(reduced, equations, export.note()),
        "<h2>Estimated errors</h2>",
        "<p>Each is relative to the size of what it describes.</p>",
        _table([*summary.errors(reduced), ("Fourier series on this page", f"{export.error:.1e}")]),
        '<p class="aside">These are numerical errors. The error of leaving modes out depends on '
        "the forcing: <code>delaycc reduce --validate</code> measures it.</p>",
        f"<footer>Made by delaycc {__version__}, with the method of Kotani, Ogawa, Shirasaka, "
        "Akao, Jimbo and Nakao, “Nonlinear phase-amplitude reduction of delay-induced "
        "oscillations” (2020).</footer>",
    ]
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{title}: phase-amplitude reduction</title>",
        f"<style>\n{Path(__file__).with_suffix('.css').read_text('utf-8')}</style>",
    ]
    page = ["<!DOCTYPE html>", '<html lang="en">', "<head>", *head, "</head>", "<body>", *body]
    write_text(path, "\n".join([*page, "</body>", "</html>", ""]))


def _model(system: System) -> list[str]:
    model = system.model
    sigma = latex(sp.Symbol(fresh_name("sigma", model.names)))
    entries = [
        (mathml.mathml(rf"\overline{{\Omega}}_{{{i + 1},{j + 1}}}({sigma})"), value)
        for (i, j), value in sorted(system.kernel.todok().items())
    ]
    values = [
        f"<span>{mathml.expression(symbol)} = {value:.10g}</span>"
        for symbol, value in model.parameters.items()
    ]
    return [
        "<h2>Model</h2>",
        _equations([equation.args for equation in model.equations]),
        *_definitions_and_events(model),
        f'<p class="values">{"".join(values[:MOST_SHOWN])}</p>',
        _left_out(len(values), MOST_SHOWN),
        _equations(list(model.definitions.items())),
        "<h2>Linearization</h2>",
        "<p>The entries of the kernel that are not zero. The states stand for the cycle.</p>",
        _equations(entries),
        *_adjoint(system),
    ]


def _adjoint(system: System) -> list[str]:
    try:
        equations = system.adjoint_equations
    except ModelError as error:
        return [f'<p class="aside">{escape(str(error))}</p>']
    return [
        "<p>The adjoint equations, whose Floquet solutions are the responses.</p>",
        _equations([equation.args for equation in equations]),
    ]


def _definitions_and_events(model: Model) -> list[str]:
    parts = []
    thresholds = [(residual, sp.S.Zero) for residual in states_of(model).thresholds.values()]
    if thresholds:
        parts += ["<p>The thresholds, which set their delays.</p>", _equations(thresholds)]
    if model.quantities:
        rows = [(sp.Function(name)(t), formula) for name, formula in model.quantities.items()]
        parts += ["<p>The definitions, which are written into the equations.</p>", _equations(rows)]
    for event in model.events[:MOST_SHOWN]:
        later = "" if event.delay == 0 else f", then {mathml.expression(event.delay)} later"
        parts += [
            f"<p>When {mathml.expression(event.condition)} turns true{later}, these are set:</p>",
            _equations([(state(t), value) for state, value in event.assignments.items()]),
        ]
    if model.events:
        parts.append(_left_out(len(model.events), MOST_SHOWN))
    return parts


def _oscillation(reduction: Reduction) -> list[str]:
    cycle = reduction.cycle
    first = reduction.spectrum.trivial
    amplitudes = frame_of(reduction).kept[1 : 1 + _MOST_PLOTTED_MODES]
    ranges = zip(reduction.system.model.state_names, cycle.minimum, cycle.maximum, strict=True)
    extrema: Rows = [(name, f"{low:.8g}", f"{high:.8g}") for name, low, high in ranges]
    responses = [_figure("The phase response to a unit kick.", plot.response, reduction)]
    for k, name in enumerate(reduction.angles[:_MOST_PLOTTED_MODES], 1):
        caption = f"The response of the angle {escape(name)}, which is mode {k}."
        responses.append(_figure(caption, plot.response, reduction, mode=k))
    for k, mode in enumerate(amplitudes, first):
        if not mode.conjugate:
            responses += [
                _figure(f"The response of mode {k}.", plot.response, reduction, mode=k),
                _figure(f"The eigenfunction of mode {k}.", plot.eigenfunction, reduction, mode=k),
            ]
    return [
        "<h2>Cycle and spectrum</h2>",
        '<div class="figures">',
        _figure("The limit cycle over one period.", plot.cycle, cycle),
        _figure("The Floquet multipliers.", plot.multipliers, reduction.spectrum),
        "</div>",
        _table([("state", "minimum", "maximum"), *extrema[:_MOST_EQUATIONS]], headed=True),
        _left_out(len(extrema), _MOST_EQUATIONS),
        _table(summary.exponents(reduction), headed=True),
        "<h2>Responses</h2>",
        f'<div class="figures">{"".join(responses)}</div>',
    ]


def _reduced(reduction: Reduction, equations: Sequence[sp.Eq], note: str) -> list[str]:
    means = [f"<span>{name} = {value}</span>" for name, value in summary.coefficients(reduction)]
    heading = ["<h3>Averaged coefficients of the Floquet frame</h3>"] if means else []
    count = len(reduction.variables) + len(reduction.angles)
    return [
        "<h2>Reduced equations</h2>",
        _equations([equation.args for equation in equations], count + MOST_SHOWN),
        f"<p>{escape(frame_of(reduction).legend)}</p><p>{escape(note)}</p>",
        *heading,
        f'<p class="values">{"".join(means)}</p>',
        "<h3>LaTeX</h3>",
        "<p>All of the equations, for amsmath. One click selects them, ready to copy.</p>",
        f"<pre>{escape(aligned(equations, [note, *reduction.notes]))}</pre>",
    ]


def _equations(pairs: Sequence[Any], most: int = _MOST_EQUATIONS) -> str:
    return mathml.equations(pairs[:most]) + _left_out(len(pairs), most) if pairs else ""


def _left_out(count: int, most: int) -> str:
    return f'<p class="aside">The first {most} of {count} are shown.</p>' if count > most else ""


def _table(rows: Rows, headed: bool = False) -> str:
    """A table with headings along its top, or else down its side."""

    def cell(row: int, column: int, text: str) -> str:
        tag = "td" if (row if headed else column) else "th"
        return f"<{tag}>{escape(text)}</{tag}>"

    lines = ["".join(cell(i, j, text) for j, text in enumerate(row)) for i, row in enumerate(rows)]
    return f'<div class="scroll"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>'


def _figure(caption: str, draw: Callable[..., object], result: object, **options: int) -> str:
    picture = io.BytesIO()
    drawn(draw, result, **options).savefig(picture, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
    return (
        f'<figure><img alt="{caption}" src="{source}"><figcaption>{caption}</figcaption></figure>'
    )
