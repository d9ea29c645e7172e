"""A canonical expression, with a record of what it depends on."""

from typing import NamedTuple

import sympy as sp

# These bits say what an expression depends on. TIME is explicit time or another free variable,
# STATE is a state at any time, BOUND is a variable of integration, and RATE is the highest
# derivative of a state at t. NOT_FINITE is an infinity or a NaN.
TIME = 1
STATE = 2
BOUND = 4
RATE = 8
NOT_FINITE = 16


class Form(NamedTuple):
    """A canonical expression, and the bits for what it depends on."""

    expr: sp.Basic
    uses: int
