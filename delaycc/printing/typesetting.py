"""The name of a state or a parameter as mathematics: tau_1 becomes τ with the subscript 1."""

import re
import unicodedata
from functools import lru_cache

from delaycc.printing.escaping import escape_text
from delaycc.printing.greek import GREEK_LATEX

_ACCENTS = ("dddot", "ddot", "dot", "hat", "bar", "tilde", "vec")
_STYLES = "|".join((*_ACCENTS, "mathrm", "mathit", "mathbf", "text"))
_GREEK_COMMANDS = "|".join(name for name in GREEK_LATEX if name.isascii())
# A name is an item, then any subscripts and superscripts, and then any primes. An item is a word,
# which may stand in an accent or a style. A name that does not fit this grammar is set as text.
_WORD = rf"(?:\\(?:{_GREEK_COMMANDS})(?![a-zA-Z])|[^\W_]+)"
_ITEM = rf"(?:\\(?:{_STYLES})\{{{_WORD}\}}|{_WORD})"
_SCRIPT = rf"(__|_|\^)(\{{{_ITEM}(?:(?:, ?| ){_ITEM})*\}}|{_ITEM}|\*)"
_NAME = re.compile(rf"({_ITEM})((?:{_SCRIPT})*)('*)")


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
        base = numbered[1]
        lower.append(unicodedata.normalize("NFKC", numbered[2]))
    for mark, script in re.findall(_SCRIPT, match[2]):
        items = re.findall(rf"{_ITEM}|\*", script)
        scripts = lower if mark == "_" else upper
        scripts.extend(map(_typeset_item, items))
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
        if style in _ACCENTS:
            return rf"\{style}{{{_typeset_item(word)}}}"
        inner = word if word.isascii() and word.isalnum() else _typeset_item(word)
        return rf"\{'mathrm' if style == 'text' else style}{{{inner}}}"
    word = item.removeprefix("\\")
    if word in GREEK_LATEX:
        return GREEK_LATEX[word]
    if word.isascii() and (len(word) == 1 or word.isdigit()):
        return word
    accented = re.fullmatch(rf"(.+?)((?:{'|'.join(_ACCENTS)})+)", word)
    if accented and (len(accented[1]) == 1 or accented[1] in GREEK_LATEX):
        result = _typeset_item(accented[1])
        for accent in re.findall("|".join(_ACCENTS), accented[2]):
            result = rf"\{accent}{{{result}}}"
        return result
    return rf"\mathit{{{word}}}" if word.isascii() else rf"\textit{{{escape_text(word)}}}"
