"""Find the states that lock to a periodic force, and their stability.

The force is strength * waveform(theta), with theta = 2*pi * ratio * t / period. Answers are
checked against the full equation, which replaces one that fails if no equations were chosen.

examples:
  delaycc entrain gene --strength 0.4 --ratio 0.9911
  delaycc entrain gene --strength 0.4 --ratio 0.9911 --level dde --ratios 0.99 0.993 --plot gene.png
  delaycc entrain mackey_glass --strength 0.059 --strength-order auto --ratios 0.9 1.1
  delaycc entrain circadian --waveform "r_M=Heaviside(sin(theta))" --strength 0.03
  delaycc entrain gene --waveform "alpha=sin(theta)" --strength 0.3 --locking 1:2
"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from delaycc.analysis.defaults import Default
from delaycc.cli import common
from delaycc.errors import ArgumentError

if TYPE_CHECKING:
    from delaycc.analysis.entrainment import Entrainment
    from delaycc.analysis.entrainment.states import LockedState
    from delaycc.model.model import Model
    from delaycc.reduction.result import Reduction

_GENTLE = 0.01  # of the ratio: the half width of the tongue at the default strength


class _Given(int):
    """A number from the command line, which can be told from the same number as a default."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    add = parser.add_argument_group("the force").add_argument
    add(
        "--waveform",
        action="append",
        metavar="NAME=EXPR",
        help="a function of theta on a state or a parameter; may be repeated "
        "(default: sin(theta) on the first state)",
    )
    add("--strength", type=float, help="default: one that locks within about 1%% of the ratio")
    common.keep_abbreviations(parser, "--strength", "--st", type=float)
    add("--ratio", type=float, help="the force's frequency over the cycle's (default: M/N)")
    add(
        "--locking",
        type=_locking,
        default=(1, 1),
        metavar="N:M",
        help="N cycles in M periods of the force (default: 1:1)",
    )
    add = parser.add_argument_group("the equations").add_argument
    add(
        "--level",
        choices=("averaged", "reduced", "dde"),
        default=Default("averaged"),
        help="dde is the full equation (default: averaged)",
    )
    add(
        "--frame",
        choices=("floquet", "isostable"),
        default=Default("floquet"),
        help="default: floquet, or isostable with --strength-order",
    )
    add("--order", type=_given, default=3, metavar="N", help="highest power of R (default: 3)")
    add(
        "--modes",
        type=common.whole_or_auto,
        metavar="M",
        help="amplitudes to keep, or auto for the slow ones (default: the slowest)",
    )
    add(
        "--strength-order",
        type=common.whole_or_auto,
        metavar="N",
        help="order in the strength, or auto; the modes left out are then slaved",
    )
    add(
        "--tol",
        type=float,
        help="the error for --strength-order auto, as a part of the tongue's width",
    )
    add("--no-check", action="store_true", help="do not check against the full equation")
    add = parser.add_argument_group("the output").add_argument
    add(
        "--ratios",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="also list the folds and other bifurcations between these ratios",
    )
    add("--plot", metavar="PICTURE", help="draw the branches to a .png, .pdf or .svg")
    add("--format", choices=("text", "json"), default="text", help="default: text")


def _locking(text: str) -> tuple[int, int]:
    n, _, m = text.partition(":")
    if not (n.isdecimal() and m.isdecimal()):
        raise argparse.ArgumentTypeError(f"give two whole numbers, as in 1:2, not {text!r}")
    return int(n), int(m)


def _given(text: str) -> int:
    try:
        return _Given(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number, not {text!r}") from None


def _oscillator(arguments: argparse.Namespace, model: Model) -> Model | Reduction:
    """The reduction that the flags ask for, or the model itself if they ask for none."""
    import delaycc as dc

    modes, frame, order = arguments.modes, arguments.frame, arguments.order
    if isinstance(frame, Default):
        if not isinstance(order, _Given) and modes is None:
            return model
        if arguments.strength_order is not None:
            frame = "isostable"
    if modes is None and arguments.strength_order is not None:
        modes = "auto"
    return dc.reduce(model, modes, str(frame), int(order))


def run(arguments: argparse.Namespace) -> None:
    common.require_picture(arguments.plot)
    common.check_outputs(arguments, arguments.plot)
    import delaycc as dc

    model, _ = common.oscillator_from(arguments)
    n, m = arguments.locking
    level = arguments.level
    waveform = _waveform(arguments.waveform, model)
    entrainment = dc.entrain(
        _oscillator(arguments, model),
        waveform,
        locking=(n, m),
        strength_order=arguments.strength_order,
        tol=arguments.tol,
    )
    check = not arguments.no_check
    strength = _gentle(entrainment) if arguments.strength is None else arguments.strength
    ratio = m / n if arguments.ratio is None else arguments.ratio
    states, branches = entrainment.locked_states(strength, ratio, level, check=check), None
    if arguments.ratios or arguments.plot:
        half = min(0.5 * m / n, 1.5 * _width(entrainment, strength) or _GENTLE)
        around = min(0.999 * ratio, m / n - half), max(1.001 * ratio, m / n + half)
        branches = entrainment.branches(strength, arguments.ratios or around, level, check=check)
    if arguments.plot and branches is not None:
        common.draw(arguments.plot, dc.plot.branches, branches)
    if arguments.format == "json":
        data: dict[str, Any] = {
            "period": entrainment.reduction.period,
            "strength": strength,
            "ratio": ratio,
        }
        data |= {"level": states.level, "confirmed": states.confirmed}
        data |= {"locked_states": list(map(_as_data, states)), "notes": states.notes}
        if branches is not None:
            data |= {"folds": branches.folds, "hopf_points": branches.hopf_points}
            data |= {"branches_level": branches.level, "branches_confirmed": branches.confirmed}
        print(common.as_json(data))
        return
    from delaycc.analysis.entrainment.states import MARKS

    where = f"at strength {strength:g} and ratio {ratio:.10g} (level {states.level})"
    print(f"{n}:{m} locking {where}: {MARKS[states.confirmed]}")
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
    names = "stable", "phase", "amplitude", "maximum", "minimum", "exponents", "confirmed", "error"
    return {name: getattr(state, name) for name in names}
