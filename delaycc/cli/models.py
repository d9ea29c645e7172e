"""List the bundled models, or print the file of one.

examples:
  delaycc models
  delaycc models her1
"""

from __future__ import annotations

import argparse

from delaycc.errors import ArgumentError
from delaycc.model.readers.bundled import bundled_files, bundled_models
from delaycc.printing.names import suggestion


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the model to print")


def run(arguments: argparse.Namespace) -> None:
    if arguments.name is not None:
        print(source_of(arguments.name), end="")
        return
    models = bundled_models()
    width = max(map(len, models))
    for name, description in models.items():
        print(f"{name:{width}}  {description}")


def source_of(name: str) -> str:
    """The text of a bundled model's file."""
    files = bundled_files()
    if name not in files:
        raise ArgumentError(f"There is no bundled model {name}. {suggestion(name, files)}")
    return files[name].read_text(encoding="utf-8")
