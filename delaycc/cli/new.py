"""Write a model file to start from. An existing file is never overwritten.

examples:
  delaycc new mine
  delaycc new clock --from circadian
"""

from __future__ import annotations

import argparse
import os
import shlex

from delaycc.cli.models import source_of
from delaycc.errors import ArgumentError
from delaycc.files import path_name

_TEMPLATE = '''\
"""Delayed negative feedback: y is made from x, and represses x after a delay."""

import sympy as sp

from delaycc import Model, states, t

# States are functions of time, and parameters are symbols.
x, y = states("x y")
k, n, tau = sp.symbols("k n tau")

model = Model(
    # The time derivative of each state. Write a delay as y(t - tau), and take functions from
    # SymPy: sp.exp, sp.tanh. A distributed delay is sp.Integral(y(t - s), (s, 0, tau)).
    {
        x: k / (1 + y(t - tau) ** n) - x(t),
        y: x(t) - y(t),
    },
    parameters={k: 4, n: 4, tau: 2},
    # The states for t <= 0: numbers, or expressions in t.
    history={x: 0.5, y: 0.5},
)
'''


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the file to write, with or without .py")
    parser.add_argument("--from", dest="source", metavar="MODEL", help="copy this bundled model")


def run(arguments: argparse.Namespace) -> None:
    text = _TEMPLATE if arguments.source is None else source_of(arguments.source)
    path = path_name(arguments.name).removesuffix(".py") + ".py"
    if os.path.basename(path) == ".py":
        raise ArgumentError(f"{arguments.name} names no file. Add a name, such as mine.py.")
    try:
        with open(path, "x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise ArgumentError(f"{path} exists, and is left as it is. Choose another name.") from None
    print(f"Wrote {path}. Edit it, and then run: delaycc reduce {shlex.quote(path)}")
