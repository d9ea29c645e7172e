"""From text to a libsbml document that holds nothing that we would misread."""

import re
from typing import Any

from delaycc.errors import ModelError, warn
from delaycc.model.readers.libraries import library
from delaycc.model.readers.sbml.markup import checked_xml

# These packages have no bearing on the equations.
_DECORATIVE = ("layout", "render", "groups")
_SUPPORTED = ("comp", "l3v2extendedmath")
# Published files often break libsbml's rules on metaids and SBO terms, on annotations, and on
# units and notes. None of those changes the equations. These are the numbers of the rules.
_HARMLESS_RULES = (range(10307, 10310), range(10401, 10600), range(10701, 10900))
# Nor does it matter if one of these attributes is missing.
_HARMLESS_GAP = re.compile(r"attribute '(constant|reversible|fast)' is missing")


def parsed(text: str) -> Any:
    """The document in a text. Malformed SBML and unsupported packages are refused."""
    text, packages = checked_xml(text)
    document = library("libsbml").readSBMLFromString(text)
    for package, place in packages.items():
        if package not in (*_DECORATIVE, *_SUPPORTED):
            _refuse_package(document, package, place)
    for error in map(document.getError, range(document.getNumErrors())):
        if _matters(error):
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())
            raise ModelError(
                f"Line {error.getLine()} is not valid SBML: {error.getShortMessage()}. {detail} "
                "Correct it, or export the model again."
            )
    if document.getModel() is None:
        # A file may hold only the definitions that other files use.
        document.createModel()
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        raise ModelError("It is SBML level 1, and libsbml cannot convert it. Export level 2 or 3.")
    return document


def _refuse_package(document: Any, package: str, place: str) -> None:
    """Refuse a package, unless the file says that its kinetic model is whole without it."""
    model = document.getModel()
    reactions = [] if model is None else list(model.getListOfReactions())
    is_kinetic = reactions and all(reaction.isSetKineticLaw() for reaction in reactions)
    if document.getPackageRequired(package) or package != "fbc" or not is_kinetic:
        raise ModelError(
            f"It uses the SBML package {package} ({place}), which is not supported. "
            "Export the model with core SBML and comp alone."
        )
    warn(f"The SBML package {package} ({place}) is ignored. The kinetic laws are used.")


def _matters(error: Any) -> bool:
    if not (error.isError() or error.isFatal()):
        return False
    if error.getPackage() in (*_DECORATIVE, "fbc") or _HARMLESS_GAP.search(error.getMessage()):
        return False
    # A package that is declared as required, but is never used, does no harm.
    if error.getErrorId() == library("libsbml").RequiredPackagePresent:
        return False
    return not any(error.getErrorId() in rules for rules in _HARMLESS_RULES)
