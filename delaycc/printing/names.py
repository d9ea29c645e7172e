"""Users' names in messages and in LaTeX, where they stay text whatever they hold."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

_GREEK_LETTERS = dict(
    zip(
        "αβγδεϵζηθϑικλμµνξπϖρϱσςτυφϕχψωΓΔΘΛΞΠΣΥΦΨΩℓ",
        re.findall(
            r"\w+",
            "alpha beta gamma delta epsilon epsilon zeta eta theta vartheta iota kappa lambda mu "
            "mu nu xi pi varpi rho varrho sigma varsigma tau upsilon phi phi chi psi omega Gamma "
            "Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega ell",
        ),
        strict=True,
    )
)
_GREEK = {name: rf"\{name}" for name in (*_GREEK_LETTERS.values(), "varepsilon", "varphi")}
_GREEK |= {letter: rf"\{name}" for letter, name in _GREEK_LETTERS.items()}
_GREEK |= {"lamda": r"\lambda", "Lamda": r"\Lambda"}
_GREEK |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))

_ACCENTS = ("dddot", "ddot", "dot", "hat", "bar", "tilde", "vec")
_STYLES = "|".join((*_ACCENTS, "mathrm", "mathit", "mathbf", "text"))
_WORD = rf"(?:\\(?:{'|'.join(name for name in _GREEK if name.isascii())})(?![a-zA-Z])|[^\W_]+)"
_ITEM = rf"(?:\\(?:{_STYLES})\{{{_WORD}\}}|{_WORD})"
_SCRIPT = rf"(__|_|\^)(\{{{_ITEM}(?:(?:, ?| ){_ITEM})*\}}|{_ITEM}|\*)"
_NAME = re.compile(rf"({_ITEM})((?:{_SCRIPT})*)('*)")

_SIGNS = dict(
    zip(
        "\\{}$<>|~±×·≤≥≈∞→−°",
        re.findall(
            r"\S+",
            r"\backslash \{ \} \$ < > | \sim \pm \times \cdot \le \ge \approx \infty \to - ^\circ",
        ),
        strict=True,
    )
)
_TEXT = {sign: rf"\ensuremath{{{command}}}" for sign, command in (_GREEK | _SIGNS).items()}
_TEXT |= {sign: "\\" + sign for sign in "&%#_"}
_TEXT |= {"^": r"\^{}", "`": r"\`{}", '"': "''", "-": "-{}", "[": "{[}", "]": "{]}"}
_TEXT |= {"–": "--{}", "—": "---{}", "‘": "{`}", "’": "'", "“": "{``}", "”": "''"}
_TEXT |= {"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "ł": r"\l{}"}
_MARKS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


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
    return "".join(_GREEK_LETTERS.get(letter, letter) for letter in name).lower().replace("_", "")


def escape_text(text: str) -> str:
    """LaTeX that prints `text` literally, in ASCII and with no package.

    A character that LaTeX's own fonts lack is written as its code point, such as [U+4E2D].
    """
    escaped = "".join(map(_escape_character, unicodedata.normalize("NFC", text)))
    return re.sub(r"-\{\}(?=[\w ])", "-", escaped)  # the braces only keep hyphens from joining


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


@lru_cache(maxsize=2**16)
def typeset_name(name: str) -> str:
    """Math-mode LaTeX for a name. Only Greek letters, accents and scripts act as commands."""
    indexed = re.fullmatch(r"(\w+)\[([\d, ]+)\]", name)
    plain = f"{indexed[1]}_{{{indexed[2]}}}" if indexed else name
    match = _NAME.fullmatch(unicodedata.normalize("NFC", plain))
    if match is None:
        return rf"\text{{{escape_text(name)}}}"
    base = match[1]
    lower: list[str] = []
    upper: list[str] = []
    numbered = re.fullmatch(r"([^\W\d_]+?)([0-9₀-₉]+)", base)
    if numbered:
        base, lower = numbered[1], [unicodedata.normalize("NFKC", numbered[2])]
    for mark, script in re.findall(_SCRIPT, match[2]):
        items = re.findall(rf"{_ITEM}|\*", script)
        (lower if mark == "_" else upper).extend(map(_typeset_item, items))
    above = ",".join(upper) + r"\prime" * len(match[5])
    result = _typeset_item(base)
    if above:
        result += f"^{{{above}}}"
    if lower:
        result += f"_{{{','.join(lower)}}}"
    return result


def _typeset_item(item: str) -> str:
    styled = re.fullmatch(r"\\(\w+)\{(.*)\}", item)
    if styled:
        style, word = styled.groups()
        inner = word if word.isascii() and word.isalnum() else _typeset_item(word)
        if style in _ACCENTS:
            return rf"\{style}{{{_typeset_item(word)}}}"
        return rf"\{'mathrm' if style == 'text' else style}{{{inner}}}"
    word = item.removeprefix("\\")
    if word in _GREEK:
        return _GREEK[word]
    if word.isascii() and (len(word) == 1 or word.isdigit()):
        return word
    accented = re.fullmatch(rf"(.+?)((?:{'|'.join(_ACCENTS)})+)", word)
    if accented and (len(accented[1]) == 1 or accented[1] in _GREEK):
        result = _typeset_item(accented[1])
        for accent in re.findall("|".join(_ACCENTS), accented[2]):
            result = rf"\{accent}{{{result}}}"
        return result
    return rf"\mathit{{{word}}}" if word.isascii() else rf"\textit{{{escape_text(word)}}}"
