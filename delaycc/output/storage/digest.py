"""A digest of the equations that a saved result came from, by which an edit of them shows.

Not every result can be checked against its equations: a trajectory's forcing is not saved.
"""

from __future__ import annotations

import hashlib
import json
from typing import Any

# No saved number depends on these parts of a model.
_FREE_TO_EDIT = ("name", "description", "history")
# A result that was made from another holds it under one of these keys.
_SOURCES = ("reduction", "spectrum", "cycle")
# These kinds are lists of results, each of which has its own model.
_PARTS = {"unequal_coupling": ("units",), "diagram": ("equilibria", "cycles", "curves")}


def model_digest(kind: str, content: Any) -> str | None:
    """The digest for the JSON content of a file, or None if nothing in it comes from a model."""
    if kind == "system" or not isinstance(content, dict):
        return None
    if kind in _PARTS:
        lists = [content[key] for key in _PARTS[kind] if isinstance(content.get(key), list)]
        digests = [model_digest("", part) for parts in lists for part in parts]
        return hashlib.sha256("".join(map(str, digests)).encode()).hexdigest()
    # Of the analyses, only noise stores a number that comes from its terms.
    terms = content.get("terms") if kind == "noise" else None
    for key in _SOURCES:
        if isinstance(content.get(key), dict):
            content = content[key]
    model = content.get("model")
    if not isinstance(model, dict):
        return None
    parts = {key: part for key, part in model.items() if key not in _FREE_TO_EDIT}
    text = json.dumps(_whole([parts, terms]), sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _whole(value: Any) -> Any:
    """With each whole number as an integer, since other programs write 1.0 as 1."""
    if isinstance(value, dict):
        return {key: _whole(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_whole(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
