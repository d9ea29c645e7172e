"""Find the states that lock to a periodic force, and their stability.

The force is strength * waveform(theta), with theta = 2*pi * ratio * t / period.

examples:
  delaycc entrain gene --strength 0.4 --ratio 0.9911
  delaycc entrain gene --strength 0.4 --ratio 0.9911 --level dde --ratios 0.99 0.993 --plot gene.png
  delaycc entrain circadian --waveform "r_M=Heaviside(sin(theta))" --strength 0.03
  delaycc entrain gene --waveform "alpha=sin(theta)" --strength 0.3 --locking 1:2
"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from delaycc.cli import common
from delaycc.errors import ArgumentError
from delaycc.files import replacing

if TYPE_CHECKING:
    from delaycc.analysis.entrainment import Entrainment
    from delaycc.analysis.entrainment.states import LockedState
    from delaycc.model.model import Model

_PICTURES = (".png", ".pdf", ".svg")
_GENTLE = 0.01  # of the ratio: the half width of the tongue at the default strength


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    add = parser.add_argument_group("the force").add_argument
    add("--waveform", action="append", metavar="NAME=EXPR",
        help="a function of theta on a state or a parameter; may be repeated "
        "(default: sin(theta) on the first state)")  # fmt: skip
    add("--strength", type=float, help="default: one that locks within about 1%% of the ratio")
    add("--ratio", type=float, help="the force's frequency over the cycle's (default: M/N)")
    add("--locking", type=_locking, default=(1, 1), metavar="N:M",
        help="N cycles in M periods of the force (default: 1:1)")  # fmt: skip
    add = parser.add_argument_group("the equations").add_argument
    add("--level", choices=("averaged", "reduced", "dde"), default="averaged",
        help="dde is the full equation (default: averaged)")  # fmt: skip
    add("--frame", choices=("floquet", "isostable"), default="floquet", help="default: floquet")
    add("--order", type=int, default=3, metavar="N", help="highest power of R (default: 3)")
    add("--modes", type=int, metavar="M", help="number of amplitudes (default: the slowest mode)")
    add = parser.add_argument_group("the output").add_argument
    add("--ratios", type=float, nargs=2, metavar=("LOW", "HIGH"),
        help="also list the folds and other bifurcations between these ratios")  # fmt: skip
    add("--plot", metavar="PICTURE", help="draw the branches to a .png, .pdf or .svg")
    add("--format", choices=("text", "json"), default="text", help="default: text")


def _locking(text: str) -> tuple[int, int]:
    n, _, m = text.partition(":")
    if not (n.isdecimal() and m.isdecimal()):
        raise argparse.ArgumentTypeError(f"give two whole numbers, as in 1:2, not {text!r}")
    return int(n), int(m)


def run(arguments: argparse.Namespace) -> None:
    if arguments.plot is not None and not arguments.plot.lower().endswith(_PICTURES):
        raise ArgumentError(f"--plot needs a name that ends in {', '.join(_PICTURES)}.")
    common.check_outputs(arguments, arguments.plot)
    import delaycc as dc

    model, (n, m), level = common.model_from(arguments), arguments.locking, arguments.level
    waveform = _waveform(arguments.waveform, model)
    reduction = dc.reduce(model, arguments.modes, arguments.frame, arguments.order)
    entrainment = dc.entrain(reduction, waveform, locking=(n, m))
    strength = _gentle(entrainment) if arguments.strength is None else arguments.strength
    ratio = m / n if arguments.ratio is None else arguments.ratio
    states, branches = entrainment.locked_states(strength, ratio, level), None
    if arguments.ratios or arguments.plot:
        half = min(0.5 * m / n, 1.5 * _width(entrainment, strength) or _GENTLE)
        around = min(0.999 * ratio, m / n - half), max(1.001 * ratio, m / n + half)
        branches = entrainment.branches(strength, arguments.ratios or around, level)
    if arguments.plot and branches is not None:
        from delaycc.output.figures import drawn

        with replacing(arguments.plot) as partial:
            drawn(dc.plot.branches, branches).savefig(partial)
    if arguments.format == "json":
        data = {"period": reduction.period, "strength": strength, "ratio": ratio, "level": level}
        data |= {"locked_states": list(map(_as_data, states)), "notes": states.notes}
        if branches is not None:
            data |= {"folds": branches.folds, "hopf_points": branches.hopf_points}
        print(common.as_json(data))
        return
    print(f"{n}:{m} locking at strength {strength:g} and ratio {ratio:.10g} (level {level})")
    print(states or "No locked state.", *states.notes, sep="\n")
    if branches is not None:
        print(f"\n{branches}")


def _waveform(items: list[str] | None, model: Model) -> dict[str, Any]:
    from delaycc.model.symbols import theta

    result = {}
    for item in items or ["sin(theta)"]:
        named = (
            item
            if "=" in item.replace("<=", "").replace(">=", "")
            else f"{model.state_names[0]}={item}"
        )
        name, text = common.split(named, f'--waveform "{model.state_names[0]}=sin(theta)"')
        if name in result:
            raise ArgumentError(f"{name} is given twice. Write one waveform for it.")
        result[name] = common.expression_from(text, model, [theta])
    return result


def _width(entrainment: Entrainment, strength: float) -> float:
    from delaycc.analysis.entrainment.result import problem_of

    return problem_of(entrainment).first_order.width(strength)


def _gentle(entrainment: Entrainment) -> float:
    width, (cycles, beats) = _width(entrainment, 1.0), entrainment.locking
    if not width:
        raise ArgumentError("This force averages to nothing, so give its --strength.")
    return float(f"{_GENTLE * beats / cycles / width:.1g}")


def _as_data(state: LockedState) -> dict[str, Any]:
    names = "stable", "phase", "amplitude", "maximum", "minimum", "exponents"
    return {name: getattr(state, name) for name in names}
