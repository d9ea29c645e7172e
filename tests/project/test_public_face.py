"""Everything public has a NumPy-style docstring that matches its code, and real types."""

import ast
import inspect
import re
import textwrap

import pytest

import delaycc as dc

EXPORTS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (dc, dc.plot)
    for name in module.__all__
}
FUNCTIONS = {name: value for name, value in EXPORTS.items() if inspect.isroutine(value)}
CLASSES = {name: value for name, value in EXPORTS.items() if inspect.isclass(value)}
RESULTS = {name: kind for name, kind in CLASSES.items() if not issubclass(kind, Exception)}
HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}$", re.MULTILINE)


def members(kind):
    """The public members that this package defines on a class or on its bases."""
    return {
        name: member
        for base in reversed(kind.__mro__)
        if base.__module__.startswith("delaycc")
        for name, member in vars(base).items()
        if not name.startswith("_") or name == "__call__"
    }


def getter(member):
    """The function behind a property, cached or not. None for any other member."""
    wrapped = (getattr(member, name, None) for name in ("fget", "_function"))
    return next((function for function in wrapped if inspect.isfunction(function)), None)


METHODS = {
    f"{label}.{name}": getattr(kind, name)
    for label, kind in RESULTS.items()
    for name, member in members(kind).items()
    if inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
}
PROPERTIES = {
    f"{label}.{name}": getter(member)
    for label, kind in RESULTS.items()
    for name, member in members(kind).items()
    if getter(member)
}
# A `Model` is the one class that users construct. Every other is made by a function.
CALLABLES = FUNCTIONS | METHODS | {"delaycc.Model": dc.Model}


def sections(documented):
    _, *parts = HEADING.split(inspect.getdoc(documented) or "")
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(section):
    """The names in a section, each at the start of a line: `name : type`, or `first, second`."""
    lines = [line.partition(":")[0] for line in section.splitlines() if line[:1].strip()]
    return [name.strip(" *\\") for line in lines for name in line.split(",")]


def arguments(function):
    parameters = inspect.signature(function).parameters
    return {name: parameter for name, parameter in parameters.items() if name != "self"}


def definition(value):
    """The syntax tree of its source, in which an alias such as `Array` keeps its name."""
    return ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]


def fields(kind):
    """The annotation of each public field that a class adds to those of its bases."""
    return {
        statement.target.id: statement.annotation
        for statement in definition(kind).body
        if isinstance(statement, ast.AnnAssign) and not statement.target.id.startswith("_")
    }


def is_vague(annotation):
    return annotation is None or bool(re.search(r"\bAny\b", ast.unparse(annotation)))


@pytest.mark.parametrize("name", CALLABLES | CLASSES)
def test_it_has_a_docstring_of_its_own(name):
    # A dataclass or a named tuple with no docstring is given its signature as one.
    docstring = (CALLABLES | CLASSES)[name].__doc__
    assert docstring and not docstring.startswith(name.rpartition(".")[2] + "(")


@pytest.mark.parametrize("name", CALLABLES)
def test_the_docstring_names_exactly_the_parameters(name):
    documented = entries(sections(CALLABLES[name]).get("Parameters", ""))
    assert sorted(documented) == sorted(arguments(CALLABLES[name]))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_says_what_it_returns_and_has_an_example(name):
    found = sections(FUNCTIONS[name])
    if inspect.signature(FUNCTIONS[name]).return_annotation not in (None, "None"):
        assert found.get("Returns", "").strip()
    assert ">>> " in found.get("Examples", "")


@pytest.mark.parametrize("name", [name for name in RESULTS if name != "delaycc.Model"])
def test_a_result_lists_its_attributes(name):
    documented = entries(sections(RESULTS[name]).get("Attributes", ""))
    assert documented
    assert [field for field in fields(RESULTS[name]) if field not in documented] == []


@pytest.mark.parametrize("name", CALLABLES | PROPERTIES)
def test_a_signature_has_real_types(name):
    function = (CALLABLES | PROPERTIES)[name]
    tree = definition(function.__init__ if inspect.isclass(function) else function)
    annotations = {
        node.arg: node.annotation
        for node in ast.walk(tree.args)
        if isinstance(node, ast.arg) and node.arg not in ("self", "cls")
    }
    annotations["return"] = tree.returns
    assert [name for name, annotation in annotations.items() if is_vague(annotation)] == []


@pytest.mark.parametrize("name", RESULTS)
def test_the_fields_of_a_result_have_real_types(name):
    assert [field for field, kind in fields(RESULTS[name]).items() if is_vague(kind)] == []
