"""The letters of the short form. Each stands for a whole family of functions, such as Z for Z_x."""

from __future__ import annotations

import re

from delaycc.model.symbols import fresh_name
from delaycc.printing.typesetting import typeset_name
from delaycc.reduction.frames.frame import Frame

# These have a component for each state.
_VECTORS = ("X", "Y", "Z", "I", "F", "G", "Q", "U", "V", "A", "K")
_OTHERS = ("a", "b", "c", "d", "f", "T", "omega", "Omega", "lambda", "Lambda")


class Notation:
    """A letter gets an accent if a name of the model starts with it, as k_on does with k."""

    def __init__(self, frame: Frame) -> None:
        names = frame.model.names
        taken = {*names, *(re.split(r"[\d_]", name)[0] for name in names)}
        self._has_vectors = len(frame.model.states) > 1
        self._letters = {letter: _free(letter, taken) for letter in (*_VECTORS, *_OTHERS)}

    def name(self, wanted: str) -> str:
        """The name in the table of what `Structure` calls `wanted`, such as I_2_x."""
        letter, mark, subscripts = wanted.partition("_")
        return self._letters[letter] + mark + subscripts

    def latex(self, wanted: str) -> str:
        """A letter with any subscript as mathematics, in bold if it is a vector of the states."""
        letter, _, subscript = wanted.partition("_")
        text = typeset_name(self._letters[letter])
        if self._has_vectors and letter in _VECTORS:
            text = rf"\boldsymbol{{{text}}}"
        return f"{{{text}}}_{{{subscript}}}" if subscript else text


def _free(letter: str, taken: set[str]) -> str:
    # SymPy's spelling keeps clear of Python's keyword.
    return fresh_name(letter.replace("lambda", "lamda"), taken)
