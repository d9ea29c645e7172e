"""Reduce delay oscillators to phase-amplitude equations.

examples:
  delaycc reduce gene                   period, exponents and equations of a bundled model
  delaycc new mine                      write mine.py, a model file to start from
  delaycc reduce mine.py --set tau=1.2 --report mine.html
  delaycc reduce clock.xml              the same for SBML, Antimony (.ant) or XPPAUT (.ode)
  delaycc simulate gene --until 50 --output gene.csv
  delaycc COMMAND --help                the options of one command
"""

from __future__ import annotations

import argparse
import gc
import importlib
import os
import sys
from collections.abc import Sequence
from typing import Any

from delaycc import __version__
from delaycc.cli.terminal import plain_messages, tolerate_any_encoding
from delaycc.errors import DelayccError, DelayccWarning

COMMANDS = ("reduce", "simulate", "prc", "entrain", "diagram", "sweep", "models", "new", "convert")
# What a shell reports for a process that SIGINT or SIGPIPE ended.
_INTERRUPTED, _PIPE_CLOSED = 130, 141
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    tolerate_any_encoding()
    try:
        parser = _parser()
        arguments = parser.parse_args(argv)
        if arguments.command is None:
            parser.print_help()
        else:
            with plain_messages():
                arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        _discard_output()
        return _PIPE_CLOSED
    except KeyboardInterrupt:
        return _INTERRUPTED
    except (DelayccError, DelayccWarning) as error:
        return _fail(str(error))
    except OSError as error:
        place = f"{os.fsdecode(error.filename)}: " if isinstance(error.filename, str) else ""
        return _fail(f"{place}{error.strerror or error}")
    except MemoryError:
        return _fail("There is not enough memory. Ask for less.")
    except RecursionError:
        return _fail("An expression is nested too deeply for SymPy. Write it flatter.")
    return 0


def run_as_program() -> int:
    """`main`, for a process that ends with it."""
    # Importing SymPy and numba makes many objects that all stay. Searching them for garbage,
    # again and again and once more at the exit, would take a fifth of a short command's time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = main()
    gc.freeze()
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="delaycc", **_help(__doc__))
    parser.add_argument("--version", action="version", version=f"delaycc {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f"delaycc.cli.{name}")
        texts = _help(module.__doc__)
        command = commands.add_parser(name, help=texts["description"], **texts)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _help(docstring: str | None) -> dict[str, Any]:
    """A docstring's first line goes above the options, and the rest of it below them."""
    summary, _, rest = (docstring or "").partition("\n")
    return {
        "description": summary,
        "epilog": rest.strip("\n"),
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }


def _fail(message: str) -> int:
    print(f"delaycc: error: {message}", file=sys.stderr)
    try:
        sys.stdout.flush()
    except OSError:
        _discard_output()
    return 1


def _discard_output() -> None:
    """Python flushes stdout again at exit, and would report the same failure with a traceback."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
