"""The values at the start and before it, which XPPAUT keeps apart.

`init x=2` sets the start alone, and the past stays 0. `x(0)=formula` sets the past to the formula,
and the start to the number with which it begins. An array `x[1..4](0)=formula` sets the start
alone, to the whole formula, and overrules the other two.
"""

import math

import sympy as sp

from delaycc.errors import ModelError
from delaycc.model.readers.expansion import calls_in
from delaycc.model.readers.sbml.operators import number
from delaycc.model.readers.xpp.formulas import Formulas
from delaycc.model.readers.xpp.statements import Listing, Start, leading_number, value_of
from delaycc.model.symbols import t

Values = dict[str, sp.Expr]


def starts_and_pasts(listing: Listing, formulas: Formulas) -> tuple[Values, Values]:
    """For the states that the file gives them, the values at t = 0 and the formulas before it."""
    last: dict[str, Start] = {}
    pasts: Values = {}
    arrays: Values = {}
    for start in listing.starts:
        line = start.line
        with line.blamed():
            entry = formulas.names[start.key]
            if entry.kind == "volterra":
                line.warn(start.key, f"{entry.name} starts where its integral equation says.")
            elif entry.kind != "state":
                raise ModelError(f"{entry.name} has no differential equation, and so no start.")
            elif start.formula is not None and line.in_array:
                arrays[entry.name] = _formula(start, formulas, formulas.start)
            else:
                last[entry.name] = start
                if start.formula is not None:
                    pasts[entry.name] = _formula(start, formulas, None)
    starts = {name: _value(name, start, pasts, formulas) for name, start in last.items()}
    return starts | arrays, pasts


def _formula(start: Start, formulas: Formulas, time: sp.Expr | None) -> sp.Expr:
    expr = formulas(start.formula, start.line, time)
    if calls_in(expr):
        raise ModelError(f"The formula for {start.key}(0) may hold only t and parameters.")
    return expr


def _value(name: str, start: Start, pasts: Values, formulas: Formulas) -> sp.Expr:
    with start.line.blamed():
        if start.formula is None:
            return number(value_of(name, start.text, start.line))
        value = leading_number(start.text)
    meant = formulas.names.at_values(pasts[name].xreplace({t: sp.S.Zero}))
    if not (meant.is_Number or meant.is_comparable) or not math.isclose(float(meant), value):
        start.line.warn(
            name,
            f"{name}(0)={start.text[:40]} starts {name} at {value:g}, as in XPPAUT, which reads "
            "only a leading number for the start. Give the start with init, on a later line.",
        )
    return number(value)


def history_of(start: sp.Expr, past: sp.Expr) -> sp.Expr:
    """One formula for the past and the start. It jumps at t = 0 if they differ."""
    if past.xreplace({t: sp.S.Zero}) == start:
        return past
    return sp.Piecewise((past, t < 0), (start, True))
