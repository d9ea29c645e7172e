"""From an SBML file to the draft of a model."""

import html
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from delaycc.errors import ModelError
from delaycc.model.readers.data_files import read_text
from delaycc.model.readers.draft import Draft
from delaycc.model.readers.sbml.amounts import balance
from delaycc.model.readers.sbml.document import parsed
from delaycc.model.readers.sbml.quantities import Quantities
from delaycc.model.readers.sbml.rates import resolve_rates
from delaycc.model.readers.sbml.roles import drafted
from delaycc.model.readers.sbml.rules import rules_of
from delaycc.model.readers.sbml.submodels import flattened, has_submodels


def read_sbml(path: Path) -> Draft:
    """The model in an SBML file."""
    document = parsed(read_text(path))
    if has_submodels(document):
        return draft_from(parsed(flattened(document, path)), has_lines=False)
    return draft_from(document, has_lines=True)


def draft_from(document: Any, has_lines: bool) -> Draft:
    """The model in a document without submodels. Messages give lines only if they are a file's."""
    model = document.getModel()
    quantities = Quantities(model, has_lines)
    if not quantities.elements:
        raise ModelError("Its model is empty. Name a file with species, parameters or reactions.")
    try:
        rules = rules_of(model, quantities)
        balance(rules, quantities.fresh)
        resolve_rates(rules)
        draft = drafted(rules, quantities.fresh("no_state"))
    except (TypeError, ValueError) as error:
        # SymPy raises these when a value that is put into a comparison is not a real number.
        raise ModelError(
            f"A formula cannot be worked out at the start: {error}. Look for a division by zero."
        ) from None
    description = " ".join(model.getName().split()) or None
    return replace(draft, description=description, notes=_paragraphs(model.getNotesString()))


def _paragraphs(notes: str) -> tuple[str, ...]:
    """The text of XHTML notes."""
    blocks = re.split(r"</(?:\w+:)?(?:p|div|h\d|li|tr|title|pre)>", notes)
    texts = (" ".join(html.unescape(re.sub("<[^<>]*>", " ", block)).split()) for block in blocks)
    return tuple(filter(None, texts))
