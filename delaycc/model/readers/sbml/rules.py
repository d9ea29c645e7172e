"""What an SBML model says of each of its ids: a value at the start, a rate, or a formula."""

from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from delaycc.errors import ModelError, warn
from delaycc.model.events import Event
from delaycc.model.readers.libraries import library
from delaycc.model.readers.sbml.formulas import Formulas
from delaycc.model.readers.sbml.operators import as_condition
from delaycc.model.readers.sbml.quantities import Quantities, is_point, local_parameters
from delaycc.model.symbols import t
from delaycc.printing.names import listing


@dataclass
class Rules:
    """The mathematics of a model, by name. In it, every name is a function of time.

    A name has either a formula, which always holds, or a start, which holds for t <= 0. After
    that it follows its rate and the events, or else stays. `fluxes` has the change in amount that
    the reactions give to a species. `sizes` has the compartment of each concentration.
    `declared` has the file's names in its order.
    """

    declared: list[str] = field(default_factory=list)
    starts: dict[str, sp.Expr] = field(default_factory=dict)
    formulas: dict[str, sp.Expr] = field(default_factory=dict)
    rates: dict[str, sp.Expr] = field(default_factory=dict)
    fluxes: dict[str, list[sp.Expr]] = field(default_factory=dict)
    sizes: dict[str, sp.Expr] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    labels: dict[str, str] = field(default_factory=dict)

    def assigned(self) -> set[str]:
        """The names that an event sets."""
        return {str(name) for event in self.events for name in event.assignments}


def rules_of(model: Any, quantities: Quantities) -> Rules:
    """Read every part of a libsbml model. What cannot be honoured is refused, or warned of."""
    return _Reading(model, quantities).rules


class _Reading:
    """An element without its formula has no effect, as level 3 version 2 says."""

    def __init__(self, model: Any, quantities: Quantities) -> None:
        self.rules = Rules()
        self._model = model
        self._ids = quantities
        self._formulas = Formulas(model, quantities.calls)
        self._zeros: list[str] = []
        self._ones: list[str] = []
        self._lawless: list[str] = []
        self._local: dict[str, Any] = {}
        for rule in model.getListOfRules():
            self._read_rule(rule)
        for assignment in model.getListOfInitialAssignments():
            self._read_initial_assignment(assignment)
        for reaction in model.getListOfReactions():
            self._read_reaction(reaction)
        for event in model.getListOfEvents():
            self._read_event(event)
        for key, element in quantities.elements.items():
            self._declare(quantities.name(key), element)
        for name, parameter in self._local.items():
            self._declare(name, parameter)
        self._warn()

    def _read_rule(self, rule: Any) -> None:
        if not rule.isSetMath():
            return
        if rule.isAlgebraic():
            what = f"the algebraic rule {rule.getIdAttribute() or rule.getMetaId()}".strip()
            raise ModelError(
                f"It has {self._ids.place(rule, what)}, 0 = {rule.getFormula()[:200]}, and "
                "algebraic rules are not supported. Solve it for one id, as an assignment rule."
            )
        where = self._ids.place(rule, f"the rule for {rule.getVariable()}")
        name = self._ids.name(self._ids.target(rule.getVariable(), where))
        if name in self.rules.rates or name in self.rules.formulas:
            raise ModelError(f"There is another rule beside {where}. Keep one.")
        kind = self.rules.rates if rule.isRate() else self.rules.formulas
        kind[name] = self._formulas.number(rule.getMath(), where)

    def _read_initial_assignment(self, assignment: Any) -> None:
        if not assignment.isSetMath():
            return
        where = self._ids.place(assignment, f"the initial assignment to {assignment.getSymbol()}")
        name = self._ids.name(self._ids.target(assignment.getSymbol(), where))
        if name in self.rules.starts:
            raise ModelError(f"There is another initial assignment beside {where}. Keep one.")
        if name in self.rules.formulas:
            warn(f"An assignment rule holds at the start too, so {where} is ignored.")
        else:
            self.rules.starts[name] = self._formulas.number(assignment.getMath(), where)

    def _read_reaction(self, reaction: Any) -> None:
        where = self._ids.place(reaction)
        if reaction.isSetFast() and reaction.getFast():
            raise ModelError(
                f"Fast reactions are not supported, and {where} is one. Give it a kinetic law "
                'with large rate constants, and fast="false".'
            )
        law = reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            self._lawless.append(reaction.getId())
            rate = sp.S.Zero
        else:
            local = {}
            for parameter in local_parameters(law):
                name = self._ids.local_name(reaction, parameter)
                self._local[name] = parameter
                self.rules.labels[name] = f"of {reaction.getName() or reaction.getId()}"
                local[parameter.getId()] = sp.Function(name)(t)
            rate = self._formulas.number(law.getMath(), f"the kinetic law of {where}", local)
        self.rules.formulas[self._ids.name(reaction.getId())] = rate
        flux = self._ids.calls[reaction.getId()]
        for reference in reaction.getListOfReactants():
            self._add_flux(reference, -flux, where)
        for reference in reaction.getListOfProducts():
            self._add_flux(reference, flux, where)

    def _add_flux(self, reference: Any, flux: sp.Expr, where: str) -> None:
        key = reference.getSpecies()
        species = self._ids.elements.get(key)
        if species is None or species.getElementName() != "species":
            raise ModelError(f"There is no species {key} for {where}. Declare it.")
        stoichiometry = self._stoichiometry(reference, where)
        name = self._ids.name(key)
        if species.getBoundaryCondition():
            return
        if species.getConstant() or name in self.rules.rates or name in self.rules.formulas:
            warn(
                f"The species {key} is constant or has a rule, so {where} does not change it. "
                'Valid SBML says so with boundaryCondition="true".'
            )
            return
        factor = species.getConversionFactor() or self._model.getConversionFactor()
        if factor:
            flux *= self._ids.calls[self._ids.target(factor, f"the conversion factor {factor}")]
        self.rules.fluxes.setdefault(name, []).append(stoichiometry * flux)

    def _stoichiometry(self, reference: Any, where: str) -> sp.Expr:
        what = f"the stoichiometry of {reference.getSpecies()} in {where}"
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            formula = self._formulas.number(reference.getStoichiometryMath().getMath(), what)
            if not reference.isSetId():
                return formula
            self.rules.formulas[self._ids.name(reference.getId())] = formula
        if reference.isSetId():
            return self._ids.calls[reference.getId()]
        value = self._ids.given_value(reference)
        if value is None:
            self._ones.append(what)
        return sp.S.One if value is None else value

    def _read_event(self, event: Any) -> None:
        where = self._ids.place(event)
        trigger = event.getTrigger()
        if trigger is None or not trigger.isSetMath():
            return
        values = {}
        for assignment in event.getListOfEventAssignments():
            if assignment.isSetMath():
                what = f"the assignment to {assignment.getVariable()} in {where}"
                name = self._ids.name(self._ids.target(assignment.getVariable(), what))
                if name in self.rules.formulas or name in values:
                    raise ModelError(f"A rule or another assignment contradicts {what}. Keep one.")
                values[name] = self._formulas.number(assignment.getMath(), what)
        if not values:
            return
        options = {
            option: self._formulas.number(part.getMath(), f"the {option} of {where}")
            for option, part in (("delay", event.getDelay()), ("priority", event.getPriority()))
            if part is not None and part.isSetMath()
        }
        self.rules.events.append(
            Event(
                as_condition(self._formulas(trigger.getMath(), f"the trigger of {where}")),
                values,
                persistent=trigger.getPersistent(),
                at_start=not trigger.getInitialValue(),
                late_values=not event.getUseValuesFromTriggerTime(),
                **options,
            )
        )

    def _declare(self, name: str, element: Any) -> None:
        """Record an element's label and compartment, and its start unless it has one already."""
        self.rules.declared.append(name)
        if element.isSetName() and element.getName() != element.getId():
            self.rules.labels[name] = element.getName()
        if name in self.rules.formulas:
            return
        if self._ids.is_concentration(element):
            self.rules.sizes[name] = self._ids.size(element)
        if name in self.rules.starts:
            return
        value = self._ids.given_value(element)
        if value is None:
            is_factor = element.getElementName() in ("compartment", "speciesReference")
            value = sp.S.One if is_factor else sp.S.Zero
            if not is_point(element):
                (self._ones if is_factor else self._zeros).append(name)
        self.rules.starts[name] = value

    def _warn(self) -> None:
        for names, value in ((self._zeros, 0), (self._ones, 1)):
            if names:
                warn(
                    f"The file gives no initial value for {listing(names)}, so {value} is used. "
                    "If that is not meant, set the parameter or give the state a history."
                )
        if self._lawless:
            warn(f"There is no kinetic law for {listing(self._lawless)}, so the rate 0 is used.")
        constraints = [
            self._ids.place(constraint, library("libsbml").formulaToL3String(constraint.getMath()))
            for constraint in self._model.getListOfConstraints()
            if constraint.isSetMath()
        ]
        if constraints:
            warn(
                f"The file's constraints are not checked: {listing(constraints, 4)}. "
                "Results hold only while they are true."
            )
