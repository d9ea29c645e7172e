"""The ids of an SBML model that have values, their names here, and what the file gives them."""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

import sympy as sp

from delaycc.errors import ModelError
from delaycc.model.readers.sbml.operators import number
from delaycc.model.symbols import t

_KINDS = {"speciesReference": "species reference", "localParameter": "parameter"}


class Quantities:
    """Each compartment, species, parameter, reaction and species reference, by id.

    Every one is at first a function of time, `calls[id]`. Which are constant is found later.
    A name is the id, but for t, which is time. `has_lines` is False if the SBML was generated.
    """

    def __init__(self, model: Any, has_lines: bool) -> None:
        self._has_lines = has_lines
        self.elements: dict[str, Any] = {}
        for element in _valued(model):
            if element.getId() in self.elements:
                raise ModelError(f"The id of {self.place(element)} is used twice. Rename one.")
            self.elements[element.getId()] = element
        self._taken = set(self.elements)
        self.calls = {key: sp.Function(key)(t) for key in self.elements if key != "t"}
        local = [p.getId() for law in _laws(model) for p in local_parameters(law)]
        self._local_uses = Counter(local)
        if "t" in self.elements:
            self.calls["t"] = sp.Function(self._stand_in([*self._taken, *local]))(t)

    def name(self, key: str) -> str:
        """The name in the model of an id."""
        return str(self.calls[key].name)

    def fresh(self, wanted: str) -> str:
        """A name that nothing else has."""
        while wanted in self._taken or wanted in self._local_uses:
            wanted += "_"
        self._taken.add(wanted)
        return wanted

    def local_name(self, reaction: Any, parameter: Any) -> str:
        """The id of a local parameter if nothing else has it, and otherwise reaction_id."""
        key: str = parameter.getId()
        if self._local_uses[key] == 1 and key not in self._taken and key != "t":
            return key
        return self.fresh(f"{reaction.getId()}_{key}")

    def place(self, element: Any, what: str | None = None) -> str:
        """A phrase for a message, such as "the species S1 (line 12)"."""
        if what is None:
            kind = element.getElementName()
            what = f"the {_KINDS.get(kind, kind)} {element.getId()}".strip()
        return f"{what} (line {element.getLine()})" if self._has_lines else what

    def target(self, key: str, where: str) -> str:
        """The id that a rule or an assignment sets, which must be one that can be set."""
        if key not in self.elements or self.elements[key].getElementName() == "reaction":
            raise ModelError(
                f"The target of {where} is no species, compartment, parameter or species "
                "reference. Declare it."
            )
        return key

    def size(self, species: Any) -> sp.Expr:
        """The size of a species' compartment."""
        key = species.getCompartment()
        if key not in self.elements or self.elements[key].getElementName() != "compartment":
            raise ModelError(f"There is no compartment {key} for {self.place(species)}. Add it.")
        return self.calls[key]

    def is_concentration(self, element: Any) -> bool:
        """Whether an id stands for the amount of a species over the size of its compartment."""
        if element.getElementName() != "species" or element.getHasOnlySubstanceUnits():
            return False
        self.size(element)
        compartment = self.elements[element.getCompartment()]
        return not (is_point(compartment) and not compartment.isSetSize())

    def given_value(self, element: Any) -> sp.Expr | None:
        """The value at the start that an element's attributes give to its id, if they give one."""
        kind = element.getElementName()
        if kind == "species":
            if element.isSetInitialAmount():
                amount = number(element.getInitialAmount())
                return amount / self.size(element) if self.is_concentration(element) else amount
            if element.isSetInitialConcentration():
                level = number(element.getInitialConcentration())
                return level if self.is_concentration(element) else level * self.size(element)
            return None
        if kind == "compartment":
            return number(element.getSize()) if element.isSetSize() else None
        if kind == "speciesReference":
            if element.getLevel() < 3:
                return number(element.getStoichiometry()) / element.getDenominator()
            return number(element.getStoichiometry()) if element.isSetStoichiometry() else None
        return number(element.getValue()) if element.isSetValue() else None

    def _stand_in(self, taken: Collection[str]) -> str:
        """The name for the id t. It is the longest of its form, which is how t finds it."""
        alike = [len(name) for name in taken if name.rstrip("_") == "t"]
        return self.fresh("t" + "_" * max(alike))


def is_point(element: Any) -> bool:
    """Whether an element is a compartment of no dimensions, which needs no size."""
    is_compartment = element.getElementName() == "compartment"
    return bool(is_compartment and element.getSpatialDimensionsAsDouble() == 0)


def local_parameters(law: Any) -> list[Any]:
    """The parameters of a kinetic law, which level 3 renamed."""
    return list(law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())


def _laws(model: Any) -> list[Any]:
    return [r.getKineticLaw() for r in model.getListOfReactions() if r.isSetKineticLaw()]


def _valued(model: Any) -> Iterator[Any]:
    yield from model.getListOfCompartments()
    yield from model.getListOfSpecies()
    yield from model.getListOfParameters()
    for reaction in model.getListOfReactions():
        yield reaction
        references = (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        yield from (reference for reference in references if reference.isSetId())
