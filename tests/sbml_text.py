"""Small SBML files for the tests, from short descriptions. Formulas are in libsbml's infix form."""

import libsbml

CORE = {
    2: "http://www.sbml.org/sbml/level2/version4",
    3: "http://www.sbml.org/sbml/level3/version{}/core",
}
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    "assignmentRule": "Rules",
    "rateRule": "Rules",
    "algebraicRule": "Rules",
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}


def math(formula):
    if formula.startswith("<"):
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{formula}</math>'
    tree = libsbml.parseL3Formula(formula)
    assert tree is not None, libsbml.getLastParseL3Error()
    return " ".join(libsbml.writeMathMLToString(tree).partition("?>")[2].split())


def element(tag, inside="", **attributes):
    written = "".join(
        f' {key}="{str(value).lower() if isinstance(value, bool) else value}"'
        for key, value in attributes.items()
        if value is not None
    )
    return f"<{tag}{written}>{inside}</{tag}>"


def listed(name, items):
    return element(f"listOf{name}", "\n".join(items)) if items else ""


def compartment(id="cell", size=1):
    return element("compartment", id=id, size=size, constant=False)


def species(id, **attributes):
    usual = {"compartment": "cell", "hasOnlySubstanceUnits": False, "boundaryCondition": False}
    return element("species", id=id, **usual | {"constant": False} | attributes)


def parameter(id, value=None, **attributes):
    return element("parameter", id=id, value=value, constant=False, **attributes)


def function(id, formula):
    return element("functionDefinition", math(f"lambda({formula})"), id=id)


def initially(id, formula):
    return element("initialAssignment", math(formula), symbol=id)


def rule(id, formula):
    return element("assignmentRule", math(formula), variable=id)


def rate(id, formula):
    return element("rateRule", math(formula), variable=id)


def reference(species, stoichiometry=1, **attributes):
    attributes |= {"species": species, "stoichiometry": stoichiometry, "constant": False}
    return element("speciesReference", **attributes)


def reaction(id, reactants, products, law, local=None, **attributes):
    inside = ""
    for name, side in (("Reactants", reactants), ("Products", products)):
        inside += listed(name, [item if item[0] == "<" else reference(item) for item in side])
    constants = [element("localParameter", id=key, value=v) for key, v in (local or {}).items()]
    if law:
        inside += element("kineticLaw", math(law) + listed("LocalParameters", constants))
    return element("reaction", inside, id=id, reversible=False, **attributes)


def event(trigger, values, delay=None, priority=None, early=True, initial=True, persistent=True):
    inside = element("trigger", math(trigger), initialValue=initial, persistent=persistent)
    for tag, formula in (("delay", delay), ("priority", priority)):
        inside += element(tag, math(formula)) if formula else ""
    assignments = [element("eventAssignment", math(v), variable=key) for key, v in values.items()]
    inside += listed("EventAssignments", assignments)
    return element("event", inside, useValuesFromTriggerTime=early)


def body(*parts):
    groups = {name: [] for name in LISTS.values()}
    for part in parts:
        groups[LISTS[part[1:].replace(">", " ").split()[0]]].append(part)
    return "\n".join(listed(name, items) for name, items in groups.items() if items)


def sbml(*parts, level=3, version=2, namespaces="", inside="", after="", **attributes):
    version = 4 if level == 2 else version
    model = element("model", f"\n{body(*parts)}{inside}\n", id="main", **attributes)
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<sbml xmlns="{CORE[level].format(version)}" level="{level}" version="{version}" '
        f"{namespaces}>\n{model}\n{after}</sbml>\n"
    )


def submodels(**models):
    items = [f'<comp:submodel comp:id="{id}" comp:modelRef="{to}"/>' for id, to in models.items()]
    return element("comp:listOfSubmodels", "".join(items))


def external(source):
    """A model whose only submodel, sub, is the model in another file."""
    definition = f'<comp:externalModelDefinition comp:id="part" comp:source="{source}"/>'
    after = element("comp:listOfExternalModelDefinitions", definition)
    return sbml(namespaces=COMP, inside=submodels(sub="part"), after=after)


# This is x' = 1.8 x (1 - x(t - 1)), the bundled model hutchinson, in a tiny compartment.
HUTCHINSON = sbml(
    compartment(size=1e-15),
    species("x", initialConcentration=0.5, name="größe"),
    parameter("tau", 1),
    reaction("birth", [], ["x"], "cell * r * x", {"r": 1.8}),
    reaction("death", ["x"], [], "cell * r * x * delay(x, tau)", {"r": 1.8}),
    name="Croissance différée",
)
