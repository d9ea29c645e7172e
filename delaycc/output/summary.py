"""What the command line and the report say about a reduction."""

from __future__ import annotations

import math
import textwrap
from typing import Any

from delaycc import __version__
from delaycc.output.plain import equation_text
from delaycc.printing.names import listing
from delaycc.printing.tables import number, text_table
from delaycc.reduction.advice import Advice, advice
from delaycc.reduction.equations.export import Export
from delaycc.reduction.modes import without_angles
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.cycle import solved_cycle
from delaycc.stages.spectrum import modes_of_spectrum

Rows = list[tuple[str, ...]]
WIDTH = 100
# A summary of a large model shows this many of each kind of thing. The other formats hold all.
MOST_SHOWN = 30


def gap(reduction: Reduction) -> float | None:
    """How many times as fast the first mode left out decays as the last one kept."""
    rates, kept = (
        reduction.spectrum.exponents.real[reduction.spectrum.trivial - 1 :],
        reduction.modes,
    )
    return float(rates[kept + 1] / rates[kept]) if 0 < kept < len(rates) - 1 else None


def recommendation(reduction: Reduction) -> Advice | None:
    """What to call instead, if the amplitudes that were kept are of no use."""
    modes = without_angles(reduction.cycle, modes_of_spectrum(reduction.spectrum))
    return advice(reduction.cycle, modes, reduction.modes)


def overview(reduction: Reduction) -> Rows:
    """The main figures, each with its name."""
    kept = reduction.modes
    phase, *amplitudes = reduction.variables
    others = f"{listing(amplitudes)} (amplitude)" if kept else "no amplitude"
    if reduction.angles:
        others += f", {listing(reduction.angles)} (angle)"
    rows: Rows = [
        ("Period", f"{reduction.period:.12g}"),
        *_structure(reduction),
        ("Frame", f"{reduction.frame}, order {reduction.order}"),
        ("Variables", f"{phase} (phase), {others}"),
    ]
    if not kept:
        return rows
    ratio = gap(reduction)
    if ratio is None:
        separation = "no faster mode exists, or none can be resolved"
    else:
        last = reduction.spectrum.trivial - 1 + kept
        separation = f"mode {last + 1} decays {ratio:.4g} times as fast as mode {last}"
    low, high = reduction.amplitude_range
    if not math.isfinite(min(-low, high)):
        span = "any amplitude"
    elif kept == 1:
        span = f"{low:.4g} < {amplitudes[0]} < {high:.4g}"
    else:
        span = f"|({listing(amplitudes)})| < {high:.4g}"
    rows += [("Spectral gap", separation), (frame_of(reduction).range_title, f"for {span}")]
    better = recommendation(reduction)
    if better:
        rows += [("Modes", f"{better.reason}."), *(("Recommended", call) for call in better.calls)]
    return rows


def _structure(reduction: Reduction) -> Rows:
    """What sets the cycle apart from a smooth closed loop."""
    solved = solved_cycle(reduction.cycle)
    orbit = solved.orbit
    rows: Rows = []
    if orbit.winding is not None or orbit.generators:
        rows.append(("Rotation", f"{reduction.cycle.rotation:.12g}"))
    if orbit.conserved is not None:
        held = "held at the history's value, which a forcing must keep"
        rows.append(("Conserved quantities", f"{orbit.conserved.count}, {held}"))
    if orbit.itinerary is not None:
        phases = sorted(orbit.itinerary.times % reduction.period)
        # A jump at the origin may lie a rounding error to either side of it.
        shown = [f"{round(phi / reduction.period, 9) % 1 * reduction.period:.6g}" for phi in phases]
        rows.append(("Jumps", f"at the phases {listing(shown)}"))
    if orbit.grid.field.neutral:
        radius = solved.multipliers.essential
        rows.append(("Neutral terms", f"the multipliers gather at the radius {radius:.4g}"))
    return rows


def exponents(reduction: Reduction) -> Rows:
    """The spectrum, under a row of headings."""
    roles = ["phase", *["angle"] * len(reduction.angles), *["amplitude"] * reduction.modes]
    roles += ["left out"] * len(reduction.spectrum)
    rows = [
        (str(k), number(mode.exponent, 10), number(mode.multiplier, 10), roles[k])
        for k, mode in enumerate(reduction.spectrum)
    ]
    return [("mode", "exponent", "multiplier", "role"), *rows]


def coefficients(reduction: Reduction) -> Rows:
    return [(name, f"{value:.10g}") for name, value in reduction.coefficients.items()]


def errors(reduction: Reduction) -> Rows:
    return [
        ("Cycle and period", f"{reduction.cycle.error:.1e}"),
        ("Modes and responses", f"{frame_of(reduction).mode_error:.1e}"),
    ]


def as_text(reduction: Reduction, export: Export) -> str:
    """The summary for a terminal."""
    model = reduction.system.model
    equations = export.readable()
    values = [f"{symbol}={value:.10g}" for symbol, value in model.parameters.items()]
    shown = len(export.names) + MOST_SHOWN
    written = [_shortened(equation_text(equation, WIDTH - 2)) for equation in equations[:shown]]
    if len(equations) > shown:
        written.append(f"... and {len(equations) - shown} more, which the other formats hold.")
    means = coefficients(reduction)
    if len(means) > MOST_SHOWN:
        means[MOST_SHOWN:] = [("...", f"and {len(means) - MOST_SHOWN} more in --format json")]
    sections = {
        ": ".join(filter(None, [model.name or "Model", model.description])): _filled(
            f"States: {listing(model.state_names)}",
            *([f"Parameters: {listing(values, MOST_SHOWN)}"] if values else []),
        ),
        "Reduction": text_table(overview(reduction)),
        "Floquet exponents": text_table(exponents(reduction)),
        "Averaged coefficients of the Floquet frame": text_table(means),
        "Estimated relative errors": text_table(errors(reduction)),
        "Reduced equations": "\n".join(
            [*written, "", _filled(frame_of(reduction).legend, export.note())]
        ),
        "Notes": _filled(*reduction.notes),
    }
    return "\n\n".join(
        f"{title}\n{textwrap.indent(body, '  ')}" for title, body in sections.items() if body
    )


def _shortened(text: str) -> str:
    """A function with a jump has a thousand harmonics, which would bury the rest."""
    lines = text.split("\n")
    if len(lines) > MOST_SHOWN + 1:
        lines[MOST_SHOWN:] = [f"    ... and {len(lines) - MOST_SHOWN} more lines in other formats"]
    return "\n".join(lines)


def _filled(*paragraphs: str) -> str:
    return "\n".join(textwrap.fill(text, WIDTH - 2, subsequent_indent="  ") for text in paragraphs)


def as_data(reduction: Reduction) -> dict[str, Any]:
    """The figures at full precision, for programs."""
    model = reduction.system.model
    better = recommendation(reduction)
    orbit = solved_cycle(reduction.cycle).orbit
    rotation = {}
    if orbit.winding is not None or orbit.generators:
        rotation = {"rotation": reduction.cycle.rotation, "angles": reduction.angles}
    return {
        "delaycc": __version__,
        "model": model.name,
        "states": model.state_names,
        "parameters": model.parameters,
        "frame": reduction.frame,
        "order": reduction.order,
        "modes": reduction.modes,
        "variables": reduction.variables,
        "period": reduction.period,
        **rotation,
        "exponents": reduction.spectrum.exponents,
        "multipliers": reduction.spectrum.multipliers,
        "gap": gap(reduction),
        "coefficients": reduction.coefficients,
        "amplitude_range": reduction.amplitude_range,
        "errors": {"cycle": reduction.cycle.error, "modes": frame_of(reduction).mode_error},
        "notes": reduction.notes,
        "recommendation": str(better) if better else None,
    }
