"""Write a model as a Python file, to read and to carry on from.

examples:
  delaycc convert clock.xml                       writes clock.py in this folder
  delaycc convert neuron.ode --output mine.py
  delaycc convert clock.xml --set vs=1.2 --force  replaces an existing clock.py
  delaycc convert clock.ant --output -            prints it
"""

from __future__ import annotations

import argparse
import os
import shlex
from dataclasses import replace
from pathlib import Path

from delaycc.cli import common
from delaycc.errors import ArgumentError
from delaycc.files import path_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    add = parser.add_argument
    add("-o", "--output", metavar="FILE.py", help="the file to write, or - (default: MODEL.py)")
    add("--force", action="store_true", help="replace the file if it exists")


def run(arguments: argparse.Namespace) -> None:
    from delaycc.model.readers.draft import draft_of
    from delaycc.output.model_source.file import model_source

    origin = Path(arguments.model)
    path = f"{origin.stem}.py" if arguments.output is None else path_name(arguments.output)
    model, written = common.model_and_draft_from(arguments)
    if path != "-" and os.path.isfile(path) and not arguments.force:
        raise ArgumentError(
            f"{path} exists, and is left as it is. Name another file with --output, or replace "
            "it with --force."
        )
    common.check_outputs(arguments, path)
    current = draft_of(model)
    draft = current if written is None else replace(written, parameters=current.parameters)
    text = model_source(draft, model.name, origin.name)
    with common.output_to(path) as file:
        file.write(text)
    if path != "-":
        print(f"Wrote {path}. To use it, run: delaycc reduce {shlex.quote(path)}")
