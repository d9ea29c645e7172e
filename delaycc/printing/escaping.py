"""Users' text in LaTeX, where it stays text whatever it holds."""

import re
import unicodedata

from delaycc.printing.greek import GREEK_LATEX

# These signs are set in math mode, because the default text font lacks them.
_SIGNS = {
    "\\": r"\backslash",
    "{": r"\{",
    "}": r"\}",
    "$": r"\$",
    "<": "<",
    ">": ">",
    "|": "|",
    "~": r"\sim",
    "±": r"\pm",
    "×": r"\times",
    "·": r"\cdot",
    "≤": r"\le",
    "≥": r"\ge",
    "≈": r"\approx",
    "∞": r"\infty",
    "→": r"\to",
    "−": "-",
    "°": r"^\circ",
}
# This is the text-mode LaTeX for every character that cannot stand for itself.
_TEXT = {sign: rf"\ensuremath{{{command}}}" for sign, command in (GREEK_LATEX | _SIGNS).items()}
_TEXT |= {sign: "\\" + sign for sign in "&%#_"}
_TEXT |= {"^": r"\^{}", "`": r"\`{}", '"': "''", "-": "-{}", "[": "{[}", "]": "{]}"}
_TEXT |= {"–": "--{}", "—": "---{}", "‘": "{`}", "’": "'", "“": "{``}", "”": "''"}
_TEXT |= {"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "ł": r"\l{}"}
# Each combining accent has the one-character name of its LaTeX command.
_COMBINING = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_MARKS = dict(zip(_COMBINING, "`'^~=u.\"rHvc", strict=True))


def escape_text(text: str) -> str:
    """LaTeX that prints `text` literally, in ASCII and with no package.

    A character that LaTeX's own fonts lack is written as its code point, such as [U+4E2D].
    """
    escaped = "".join(map(_escape_character, unicodedata.normalize("NFC", text)))
    # The braces only keep hyphens from joining into a dash, so most of them can go.
    return re.sub(r"-\{\}(?=[\w ])", "-", escaped)


def _escape_character(character: str) -> str:
    if character in _TEXT:
        return _TEXT[character]
    if character.isspace():
        return " "
    if " " < character <= "~":
        return character
    parts = unicodedata.normalize("NFKD", character)
    base, marks = parts[0], parts[1:]
    if marks and base.isalpha() and all(mark in _MARKS for mark in marks):
        result = _escape_character(base)
        for mark in marks:
            result = f"\\{_MARKS[mark]}{{{result}}}"
        return result
    if parts != character and parts.isascii():
        return escape_text(parts)
    return f"{{[}}U+{ord(character):04X}{{]}}"
