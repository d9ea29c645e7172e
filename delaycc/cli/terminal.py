"""Messages and characters as a terminal should get them."""

from __future__ import annotations

import codecs
import io
import logging
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from delaycc.errors import DelayccWarning

_SIGNS = {"±": "+-", "−": "-", "–": "-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "≈": "~"}


def tolerate_any_encoding() -> None:
    """Spell out the characters that the terminal's encoding lacks: φ becomes phi."""
    codecs.register_error("delaycc", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="delaycc")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


def _spelling(character: str) -> str:
    match unicodedata.name(character, "").split():
        case ["GREEK", case, "LETTER", name]:
            name = name.lower().replace("lamda", "lambda")
            return name.capitalize() if case == "CAPITAL" else name
    return _SIGNS.get(character) or character.encode("ascii", "backslashreplace").decode()


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show warnings, and the package's notes on what it is compiling, as plain lines on stderr."""
    logger = logging.getLogger("delaycc")
    level = logger.level
    handler = logging.StreamHandler(sys.stderr)
    # The times of the stages are for programmers, and would bury the warnings.
    handler.addFilter(lambda record: not hasattr(record, "stage"))
    handler.setFormatter(logging.Formatter("delaycc: %(message)s"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"delaycc: warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            if not sys.warnoptions:
                warnings.simplefilter("always", DelayccWarning)
            warnings.showwarning = show
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
