"""The reduced equations as files for other programs: a Python module, and an XPPAUT model."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from itertools import count

import sympy as sp

from delaycc.errors import LimitError, ModelError
from delaycc.model.symbols import t
from delaycc.model.tables import Lookup, Table
from delaycc.reduction.equations.export import Export
from delaycc.reduction.equations.statements import Language, Names, Statements

_SHARED = ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sign")
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RELATIONS = ("<", "<=", ">", ">=", "==")
_PYTHON = Language("Python", {
    **{name: f"np.{name}({{0}})" for name in (*_SHARED, "floor", "expm1", "log1p")},
    **{f"a{name}": f"np.arc{name}({{0}})" for name in _INVERSES},
    **{name: f"np.vectorize(math.{name})({{0}})" for name in ("erf", "erfc")},
    **{sign: f"({{0}} {sign} {{1}})" for sign in (*_RELATIONS, "!=")},
    "atan2": "np.arctan2({0}, {1})", "Abs": "np.abs({0})", "Piecewise": "np.where({0}, {1}, {2})",
    "Max": "np.maximum({0}, {1})", "Min": "np.minimum({0}, {1})", "Not": "np.logical_not({0})",
    "And": "np.logical_and({0}, {1})", "Or": "np.logical_or({0}, {1})",
    "sinc": "np.sinc(({0})/np.pi)",
}, "**", " ", 80)  # fmt: skip
# XPPAUT takes lines of 1024 characters and compiles each into 1024 cells. A formula here is at
# most about twice `width`, which keeps both limits.
_XPPAUT = Language("XPPAUT", {
    **{name: f"{name}({{0}})" for name in (*_SHARED, "asin", "acos", "atan", "erf", "erfc")},
    **{sign: f"({{0}}{sign}{{1}})" for sign in _RELATIONS}, "!=": "not({0}=={1})",
    "atan2": "atan2({0},{1})", "Abs": "abs({0})", "Piecewise": "(if({0})then({1})else({2}))",
    "Max": "max({0},{1})", "Min": "min({0},{1})", "Not": "not({0})", "And": "({0}&{1})",
    "Or": "({0}|{1})", "floor": "flr({0})", "expm1": "(exp({0})-1)", "log1p": "log(1+({0}))",
    "asinh": "(sign({0})*log(abs({0})+sqrt(1+{0}^2)))", "acosh": "log({0}+sqrt({0}^2-1))",
    "atanh": "(log((1+{0})/(1-{0}))/2)",
}, "^", "", 400)  # fmt: skip
# A name has at most so many characters.
_PYTHON_NAME, _XPPAUT_NAME = 60, 9
# Version 6.11 of XPPAUT runs out of room a little above this many variables.
_XPPAUT_VARIABLES = 1900
# XPPAUT integrates and stores this much, until the user changes it.
_PERIODS, _ROWS_A_PERIOD = 20, 100
_LOOKUP = '''
def _lookup(table, x):
    """Sampled data: a polynomial in u, from -1 to 1, between each two edges. NaN beyond them."""
    edges, coefficients = table
    k = np.clip(np.searchsorted(edges, x, side="right") - 1, 0, len(edges) - 2)
    u = 2 * (x - edges[k]) / (edges[k + 1] - edges[k]) - 1
    value = np.polynomial.polynomial.polyval(u, coefficients[k].T, tensor=False)
    return np.where((x < edges[0]) | (x > edges[-1]), np.nan, value)
'''


class _Source:
    """What both files hold. A general forcing is the symbols `inputs`, one for each state."""

    def __init__(self, export: Export, kind: str, notes: Sequence[str]) -> None:
        frame = export.frame
        general = export.forcing is None
        self.model = model = frame.model
        self.inputs = [sp.Dummy() for _ in model.states] if general else []
        if general:
            export = Export(frame, self.inputs, export.form, export.tolerance, export.amplitude)
        self.named = export.named
        structure = export.structure(export.write_series, self.named.variables)
        self.states = [structure.on_manifold(state(t)) for state in model.states]
        kind = f"{kind}, period {frame.period:.12g}"
        values = ", ".join(f"{name} = {value:.12g}" for name, value in model.parameters.items())
        self.notes = [
            f"Reduced equations of {model.name or 'a delay equation'}, written by delaycc: {kind}.",
            *([f"They are for the parameters {values}."] if values else []),
            export.note(),
        ]
        if export.modes:
            self.notes.append(f"They hold for amplitudes in {frame.range_text}.")
        self.notes += notes


def _comment(text: str) -> list[str]:
    """Text as comment lines. Only printable ASCII is kept, and none that either language acts on.

    XPPAUT reads brackets, backslashes and # even there, and Python looks for "coding:".
    """
    stand_ins = str.maketrans({"[": "(", "]": ")", '"': "'", "±": "+/-"})
    text = " ".join(text.split()).translate(stand_ins)
    text = re.sub(
        r"(?<=coding)(?=[:=])", " ", re.sub(r"[^\w .,;:=()+*/'<>%-]", "?", text, flags=re.A)
    )
    return ["# " + line for line in textwrap.wrap(text, 96)]


def python(export: Export, kind: str, notes: Sequence[str]) -> str:
    """The source of a module with `rhs` and `state`, under comments that hold the notes."""
    source = _Source(export, kind, notes)
    frame = export.frame
    general = export.forcing is None
    named = source.named
    names = Names(_PYTHON_NAME)
    known = {symbol: names.like(symbol.name) for symbol in named.variables}
    variables = ", ".join(known.values())
    known |= {equation.lhs: names.like(equation.lhs.name) for equation in named.constants}
    functions = {eq.lhs.func: names.like(eq.lhs.func.__name__) for eq in named.definitions}
    known |= {t: "t"} | {symbol: f"G[{k}]" for k, symbol in enumerate(source.inputs)}
    tables: dict[Table, str] = {}

    def call(e: sp.Expr, arguments: list[str]) -> str:
        if isinstance(e, Lookup):
            name = tables.setdefault(e.args[0].table, f"_DATA_{len(tables) + 1}")
            return f"_lookup({name}, {arguments[0]})"
        return f"{functions[e.func]}({', '.join(arguments)})"

    def define(head: list[str], results: list[sp.Expr], ending: str) -> str:
        steps = count(1)
        block = Statements(_PYTHON, lambda: f"w{next(steps)}", [], known, call)
        texts = [block.formula(result) for result in results]
        texts = texts if len(texts) == 1 else list(map(block.named, texts))
        body = [f"{name} = {text}" for name, text in block.lines]
        return "\n    ".join([*head, *body, "return " + ending.format(", ".join(texts))])

    parts = []
    for equation in named.definitions:
        signature = call(equation.lhs, [known[argument] for argument in equation.lhs.args])
        parts.append(define([f"def {signature}:"], [equation.rhs], "{}"))
    head = ["def rhs(t, y):", f'"""The derivative of y = ({variables}), for solve_ivp."""']
    if general:
        head = [
            "def rhs(t, y, forcing=None):",
            head[1][:-3] + ' forcing(t) has one value a state."""',
            "G = np.zeros(len(STATES)) if forcing is None else np.reshape(forcing(t), len(STATES))",
        ]
    unpacked = f"[{variables}] = np.asarray(y, dtype=float)"
    parts.append(define([*head, unpacked], named.rhs, "np.array(np.broadcast_arrays({}))"))
    head = [f"def state({variables}):", '"""The states of the model, along the last axis."""']
    parts.append(define(head, source.states, "np.stack(np.broadcast_arrays({}), axis=-1)"))
    constants = [
        f"PERIOD = {frame.period!r}",
        f"STATES = {source.model.state_names!a}",
        f"VARIABLES = {tuple(export.names)!a}",
        *(f"{known[equation.lhs]} = {equation.rhs}" for equation in named.constants),
        *(
            f"{name} = np.array({table.edges.tolist()}), np.array({table.coefficients.tolist()})"
            for table, name in tables.items()
        ),
    ]
    if tables:
        parts.insert(0, _LOOKUP.strip())
    code = "\n\n\n".join(parts)
    imports = "import math\n\nimport numpy as np" if "(math." in code else "import numpy as np"
    comments = "\n".join(line for note in source.notes for line in _comment(note))
    return f"{comments}\n\n{imports}\n\n" + "\n".join(constants) + f"\n\n\n{code}\n"


def xppaut(export: Export, kind: str, notes: Sequence[str]) -> str:
    """The text of an .ode file.

    XPPAUT allows few functions, so each call is written out in fixed variables.
    """
    source = _Source(export, kind, notes)
    frame = export.frame
    general = export.forcing is None
    named, states = source.named, source.model.state_names
    names = Names(_XPPAUT_NAME)
    variables = [names.like(symbol.name) for symbol in named.variables]
    known = dict(zip(named.variables, variables, strict=True)) | {t: "t"}
    known |= {equation.lhs: names.like(equation.lhs.name) for equation in named.constants}
    outputs = [
        names.like(f"x_{name}" if re.search("[A-Za-z0-9]", name) else "x_0") for name in states
    ]
    known |= {
        symbol: names.like("g" + x[1:]) for symbol, x in zip(source.inputs, outputs, strict=False)
    }
    definitions = {equation.lhs.func: equation for equation in named.definitions}
    lines: list[tuple[str, str]] = []
    calls: dict[tuple[sp.Basic | str, ...], str] = {}

    def call(e: sp.Expr, arguments: list[str]) -> str:
        if isinstance(e, Lookup):
            raise ModelError(
                "Sampled data cannot go into an XPPAUT file. Export with no forcing, and define "
                "the input there from a table."
            )
        key = (e.func, *arguments)
        if key not in calls:
            definition = definitions[e.func]
            given = dict(zip(definition.lhs.args, map(block.named, arguments), strict=True))
            text = Statements(_XPPAUT, names.step, lines, known | given, call).formula(
                definition.rhs
            )
            calls[key] = names.like(f"f{e.func.__name__}")
            lines.append((calls[key], text))
        return calls[key]

    block = Statements(_XPPAUT, names.step, lines, known, call)
    slopes, values = ([block.formula(e) for e in part] for part in (named.rhs, source.states))
    total = len(lines) + len(slopes) + 2 * len(states)
    if total > _XPPAUT_VARIABLES:
        raise LimitError(
            f"These equations need {total:,} variables in XPPAUT, which has room for about "
            f"{_XPPAUT_VARIABLES:,}. Raise tol, lower the order, or export to Python."
        )
    step = frame.period / _ROWS_A_PERIOD
    text = [line for note in source.notes for line in _comment(note)]
    text += [f"number {known[equation.lhs]}={equation.rhs}" for equation in named.constants]
    if general:
        text += ["", "# The input to each state. Put a formula in t in place of 0."]
        text += [f"{known[symbol]}=0" for symbol in source.inputs]
    text += ["", *(f"{name}={formula}" for name, formula in lines), ""]
    text += [f"{name}'={slope}" for name, slope in zip(variables, slopes, strict=True)]
    for name, output, value in zip(states, outputs, values, strict=True):
        text += [*_comment(f"The model's state {name}"), f"aux {output}={value}"]
    text += ["", *(f"init {name}=0" for name in variables)]
    text += [
        f"@ total={_PERIODS * _ROWS_A_PERIOD * step:.12g},dt={step:.12g},meth=83dp",
        f"@ toler=1e-10,atoler={1e-12 * min(frame.amplitude_unit, frame.period):.1g}",
        f"@ bounds=1e30,maxstor=100000,xp=t,yp={outputs[0]}",
        f"@ xhi={_PERIODS * frame.period:.6g},ylo={frame.cycle.minimum[0]:.6g},"
        f"yhi={frame.cycle.maximum[0]:.6g}",
    ]
    return "\n".join([*text, "done", ""])
