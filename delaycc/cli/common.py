"""What the commands share: the model, expressions in its names, and where output goes."""

from __future__ import annotations

import argparse
import json
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any, TextIO

from delaycc.errors import ArgumentError, warn
from delaycc.files import path_name, replacing, require_writable
from delaycc.model.readers.bundled import MODEL_SUFFIXES

if TYPE_CHECKING:
    import sympy as sp

    from delaycc.model.model import Model
    from delaycc.model.readers.draft import Draft

_PICTURES = (".png", ".pdf", ".svg")


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """MODEL and --set."""
    files = "a .py, SBML, Antimony or XPPAUT file, or a bundled model's name"
    parser.add_argument("model", metavar="MODEL", help=files)
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a parameter, as in tau=1.2 or tau=pi/2; may be repeated",
    )


def keep_abbreviations(
    parser: argparse.ArgumentParser, option: str, shortest: str, **settings: Any
) -> None:
    """Keep each start of `option`, from `shortest` on, though a newer option starts alike.

    argparse takes any start that fits only one option, so a new option can break old commands.
    `settings` say how the option is read.
    """
    starts = [option[:length] for length in range(len(shortest), len(option))]
    name = option.removeprefix("--").replace("-", "_")
    hidden = argparse.SUPPRESS
    parser.add_argument(*starts, dest=name, default=hidden, help=hidden, **settings)


def model_from(arguments: argparse.Namespace) -> Model:
    """The model with the values of --set. What its file prints goes to stderr."""
    return model_and_draft_from(arguments)[0]


def model_and_draft_from(arguments: argparse.Namespace) -> tuple[Model, Draft | None]:
    """The same, and the form in which its file wrote it, unless that is Python."""
    from delaycc.model.readers.loading import model_and_draft

    with redirect_stdout(sys.stderr):
        model, draft = model_and_draft(arguments.model)
    settings = [split(item, "--set tau=1.2") for item in arguments.set]
    if draft is not None:
        # A definition that is set becomes a parameter, and so does a state that only events change.
        held = {n: expression_from(text, model) for n, text in settings if n in draft.holdable()}
        if held:
            draft = draft.holding(held)
            model = draft.model(model.name)
    values = {}
    for name, text in settings:
        if name in model.state_names:
            raise ArgumentError(
                f"{name} is a state, and --set changes parameters. For its start, use --history "
                "with simulate, or edit the model's file."
            )
        symbol = model.parameter(name)
        if symbol in values:
            raise ArgumentError(f"{name} is set twice. Keep one value.")
        values[symbol] = expression_from(text, model)
    return model.with_parameters(values) if values else model, draft


def oscillator_from(arguments: argparse.Namespace) -> tuple[Model, bool]:
    """The model for a command that needs a cycle, and whether it is from a file that is data.

    Such a file is not the user's to edit, so its states that only accumulate are left out here.
    """
    from delaycc.model.readers.accumulators import accumulators, without_states
    from delaycc.printing.names import listing

    model, draft = model_and_draft_from(arguments)
    idle = [] if draft is None else accumulators(model)
    if 0 < len(idle) < len(model.state_names):
        warn(
            f"Left out: {listing(idle)}. No other state depends on what accumulates there, so the "
            "cycle and its phase response are the same without it."
        )
        model = without_states(model, idle)
    return model, draft is not None


def split(item: str, example: str) -> tuple[str, str]:
    """The two sides of NAME=VALUE."""
    name, _, value = item.partition("=")
    if not (name.strip() and value.strip()):
        raise ArgumentError(f"{item!r} needs a name, = and a value, with no space: {example}.")
    return name.strip(), value.strip()


def expression_from(text: str, model: Model, extra: Iterable[sp.Symbol] = ()) -> sp.Expr:
    """An expression in t, the model's states and parameters, and the symbols in `extra`."""
    from delaycc.cli.expressions import parse

    return parse(text, model, extra)


def assignments(
    items: Iterable[str] | None, model: Model, extra: Iterable[sp.Symbol] = ()
) -> dict[str, sp.Expr]:
    """The expression of each STATE=EXPR, by the state's name. A lone state needs no name."""
    names = model.state_names
    extra = tuple(extra)
    result: dict[str, sp.Expr] = {}
    for item in items or ():
        if len(names) == 1 and "=" not in item.replace("<=", "").replace(">=", ""):
            name, text = names[0], item
        else:
            name, text = split(item, f'"{names[0]}=EXPRESSION"')
        name = names[model.index(name)]
        if name in result:
            raise ArgumentError(f"{name} is given twice. Write one expression for it.")
        result[name] = expression_from(text, model, extra)
    return result


def as_json(data: Mapping[str, Any]) -> str:
    """Strict JSON: a complex number is a pair, and a number that is not finite is null."""
    return json.dumps(_plain(data), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def check_outputs(arguments: argparse.Namespace, *paths: str | None) -> None:
    """Before the long work: each file can be written, and is neither the model nor another."""
    # The suffix of the model's file may have been left out.
    stem = os.path.expanduser(arguments.model)
    files = (stem + suffix for suffix in ("", *MODEL_SUFFIXES))
    taken = {os.path.realpath(next(filter(os.path.isfile, files), stem + ".py")): "the model"}
    for path in paths:
        if path is not None and path != "-":
            require_writable(path)
            place = os.path.realpath(path_name(path))
            if place in taken and (os.path.exists(place) or taken[place] != "the model"):
                raise ArgumentError(f"Writing {path} would overwrite {taken[place]}. Rename it.")
            taken[place] = "another output"


@contextmanager
def output_to(path: str | None) -> Iterator[TextIO]:
    """A UTF-8 file that appears only when it is complete, or stdout if the path is None or -."""
    if path is None or path == "-":
        yield sys.stdout
    else:
        with replacing(path) as partial, open(partial, "w", encoding="utf-8", newline="") as file:
            yield file


def require_picture(path: str | None) -> None:
    """Before the long work: a name for --plot says what kind of picture it is."""
    if path is not None and not path.lower().endswith(_PICTURES):
        raise ArgumentError(f"--plot needs a name that ends in {', '.join(_PICTURES)}.")


def draw(path: str, plot: Callable[..., object], *arguments: Any, **options: Any) -> None:
    """Write one of `delaycc.plot` to a file, which appears only when it is complete."""
    from delaycc.output.figures import drawn

    with replacing(path) as partial:
        drawn(plot, *arguments, **options).savefig(partial)


def whole_or_auto(text: str) -> int | str:
    """The type of a flag that takes a whole number or the word auto."""
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number or auto, not {text!r}")
    return text if text == "auto" else int(text)


def as_cell(name: str) -> str:
    """A name for CSV. A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name
