"""The shape of the package: layers, no import circles, the seam, and results that are records."""

import ast
import dataclasses
import graphlib
import importlib
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

import delaycc
from delaycc.results import Result

PACKAGE = Path(delaycc.__file__).parent
LEVELS = [
    {"errors"}, {"limits", "files", "printing", "progress"}, {"engine", "model"},
    {"results", "codegen"}, {"stages"}, {"reduction"}, {"analysis"}, {"plot"}, {"output"}, {"cli"},
    {"__main__"},
]  # fmt: skip
LEVEL = {name: k for k, names in enumerate(LEVELS) for name in sorted(names)}
ABOVE_THE_SEAM = [name for name, level in LEVEL.items() if level >= LEVEL["stages"]]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
    if "models" not in path.parent.relative_to(PACKAGE).parts
}
# Methods that other libraries give names with an underscore, though they are public.
PROTOCOLS = {"_replace", "_asdict", "_print", "_repr_latex_", "_repr_html_"}


@cache
def nodes(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imports(path):
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def files_of(*layers):
    return [path for name, path in MODULES.items() if [*name.split("."), ""][1] in layers]


def uses(paths, *names):
    """The places where a name or an attribute is one of `names`."""
    return [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path in paths
        for node in nodes(path)
        if getattr(node, "attr", None) in names or getattr(node, "id", None) in names
    ]


def users(paths, *names):
    return {place.partition(":")[0] for place in uses(paths, *names)}


@pytest.mark.parametrize("layer", LEVEL)
def test_a_layer_imports_only_from_below(layer):
    paths = files_of(layer)
    assert paths
    for path in paths:
        for parts in (name.split(".") for name in imports(path)):
            assert (layer, parts[0]) != ("engine", "sympy"), path
            if parts[0] == "delaycc" and parts[1:] and parts[1] in LEVEL and parts[1] != layer:
                assert LEVEL[parts[1]] < LEVEL[layer], f"{path} imports {'.'.join(parts)}"


def test_every_module_is_in_a_layer():
    assert {name.split(".")[1] for name in MODULES if "." in name} == set(LEVEL)


def test_no_imports_run_in_a_circle():
    """Imports inside functions, and those for type checking only, count too."""
    graph = {
        module: {name if name in MODULES else name.rpartition(".")[0] for name in imports(path)}
        for module, path in MODULES.items()
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert set(MODULES) <= set(order)


def test_no_module_reaches_into_the_private_names_of_another():
    defined = {path: set() for path in MODULES.values()}
    for path, names in defined.items():
        for node in nodes(path):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                names.add(node.name)
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                names.add(getattr(node, "attr", None) or getattr(node, "id", None))
    ours = {name for names in defined.values() for name in names if name} - PROTOCOLS
    found = []
    for path in MODULES.values():
        found += [
            f"{path}: {name}" for name in imports(path) if re.match(r"delaycc.*\._[^_]", name)
        ]
        for node in nodes(path):
            if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr):
                inherited = ast.unparse(node.value) in ("self", "cls", "super()")
                if node.attr in ours - defined[path] and not inherited:
                    found.append(f"{path}:{node.lineno}: {ast.unparse(node)}")
    assert found == []


def test_nothing_above_the_engine_asks_for_a_delay():
    names = "delays", "delay_of", "lags", "growth", "exposure"
    # The one use hands on the argument `delays` of a network, which the user gives as numbers.
    places = [place.partition(":")[0] for place in uses(files_of(*ABOVE_THE_SEAM), *names)]
    assert places == ["analysis/coupling/result.py"]


def test_one_function_reads_a_manifold_in_the_past():
    """Such a read runs the amplitudes back, which is a substitution of their flow in a series."""
    callers = [
        str(path.relative_to(PACKAGE))
        for path in MODULES.values()
        if uses([path], "substitution") and uses([path], "flow")
    ]
    assert callers == ["engine/series/manifold.py"]


def test_one_object_owns_the_bilinear_form():
    """Its integrals over a delay are the only use of `exposure`."""
    assert users(MODULES.values(), "exposure") == {"engine/floquet/bilinear.py"}


def test_only_a_stepper_knows_its_method():
    insiders = {
        module.rpartition(".")[2]
        for module, path in MODULES.items()
        if any(re.search(r"integrate\.(tableau|dop853_)", name) for name in imports(path))
    }
    # The implicit method makes its attempts inside the explicit method's loop.
    methods = ("dop853", "radau", "jacobian", "stiffness")
    assert insiders and all(name.startswith(methods) for name in insiders)
    assert users(MODULES.values(), "Dop853") == {"engine/integrate/stiffness.py"}


def test_winding_and_breaks_belong_to_the_orbit():
    from delaycc.engine.periodic.orbits import Orbit

    assert {"winding", "breaks"} <= {field.name for field in dataclasses.fields(Orbit)}
    takers = [
        f"{path.relative_to(PACKAGE)}: {node.name}"
        for path in files_of("engine")
        for node in nodes(path)
        if isinstance(node, ast.FunctionDef)
        and "winding" in {argument.arg for argument in node.args.args}
    ]
    assert sorted(takers) == ["engine/grid.py: taps", "engine/grid.py: with_reach"]


def results():
    for module in MODULES.keys() - {"delaycc.__main__"}:
        importlib.import_module(module)
    found, pending = [], [Result]
    while pending:
        kinds = pending.pop().__subclasses__()
        found += kinds
        pending += kinds
    return found


def test_every_result_is_a_frozen_record_with_a_public_name():
    leaves = [kind for kind in results() if not kind.__subclasses__()]
    assert len(leaves) > 20
    for kind in leaves:
        assert dataclasses.is_dataclass(kind)
        assert getattr(delaycc, kind.__name__, None) is kind, kind
        with pytest.raises(AttributeError, match="cannot be changed"):
            object.__new__(kind).anything = 1


def test_a_traceback_shows_only_documented_errors():
    results()
    manual = "".join(
        page.read_text("utf-8") for page in (PACKAGE.parent / "docs").rglob("errors.md")
    )
    pending = [delaycc.DelayccError]
    while pending:
        kind = pending.pop()
        pending += kind.__subclasses__()
        assert kind.__module__ == "delaycc.errors"
        assert issubclass(kind, getattr(delaycc, kind.__qualname__))
        assert f"{kind.__name__}`" in manual


def test_every_public_name_exists_and_says_what_it_is():
    for module in (delaycc, delaycc.plot):
        for name in module.__all__:
            assert getattr(module, name).__doc__, name


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import delaycc", "numpy sympy numba"),
        ("import delaycc; delaycc.reduce('gene')", "matplotlib xarray dask scipy.optimize"),
    ],
)
def test_heavy_libraries_are_imported_only_when_needed(code, absent):
    script = f"{code}\nimport sys; print(*(m for m in {absent.split()} if m in sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
