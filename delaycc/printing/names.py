"""Users' names in messages: lists of them, and the nearest to one that is misspelt."""

import difflib
from collections.abc import Iterable

from delaycc.printing.greek import GREEK_NAMES


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists the first few."""
    names = list(known)
    by_spelling = {_spelling(other): other for other in names}
    nearest = difflib.get_close_matches(_spelling(name), by_spelling, n=1)
    if nearest:
        return f"Did you mean {by_spelling[nearest[0]]}?"
    return f"The choices are {listing(names)}." if names else "There are none."


def listing(names: Iterable[str], most: int = 12) -> str:
    """Names with commas between them, cut short after `most`."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def _spelling(name: str) -> str:
    """A form of the name in which τ_1, Tau1 and tau_1 are the same."""
    return "".join(GREEK_NAMES.get(letter, letter) for letter in name).lower().replace("_", "")
