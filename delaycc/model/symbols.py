"""Time, the phase of a periodic force, and names that do not clash with the user's."""

import itertools
import keyword
import re
from collections.abc import Collection

import sympy as sp

from delaycc.printing.typesetting import typeset_name

t = sp.Symbol("t")
theta = sp.Symbol("theta")


def stand_in(name: str, names: Collection[str]) -> str:
    """`name`, or for "t" the name that a file's t was given, since t is time: t_, t__ and so on."""
    if name != "t":
        return name
    return max((other for other in names if re.fullmatch("t_+", other)), key=len, default=name)


def fresh_name(wanted: str, taken: Collection[str]) -> str:
    """An identifier like `wanted` that is not in `taken`, and does not typeset as one that is.

    The choices for R are R, Rtilde, Rhat, Rbar, R_1, R_2 and so on.
    """
    name = "_".join(re.findall(r"[^\W_]+", wanted))
    if not name.isidentifier():
        name = "_".join(["v", *re.findall("[A-Za-z0-9]+", name)])
    stem = re.split(r"[\d_]", name)[0]
    candidates = itertools.chain(
        (stem + accent + name[len(stem) :] for accent in ("", "tilde", "hat", "bar")),
        (f"{name}_{number}" for number in itertools.count(1)),
    )
    looks = set(map(typeset_name, taken))
    return next(
        candidate
        for candidate in candidates
        if typeset_name(candidate) not in looks and not keyword.iskeyword(candidate)
    )
