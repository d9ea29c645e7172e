"""The text of a model file in any format, however an editor saved it."""

import codecs
import contextlib

# The marks of UTF-32 come first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def decode(data: bytes, declared: str | None = None) -> str:
    """A file's bytes as text, in which every line ends with a plain newline.

    The encoding is the first that fits: that of a byte-order mark, UTF-8, the one that the file
    has `declared` in the way of its format, and then Windows-1252.
    """
    for encoding in filter(None, (_evident_encoding(data), "utf-8", declared)):
        with contextlib.suppress(UnicodeError, LookupError):
            text = data.decode(encoding)
            break
    else:
        text = data.decode("cp1252", errors="replace")
    # Some Windows tools end a file with Ctrl-Z, or put a second mark before the first.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that the first bytes show, if they show one."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16 with no mark, one of the two bytes of a first character in ASCII is zero.
    if 0 in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return None
