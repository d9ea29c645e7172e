"""The short LaTeX and its table are the equations of the long form, and fit a page."""

import csv
import io
import re
import shutil
import subprocess
from collections import defaultdict
from functools import cache

import numpy as np
import pytest
import sympy as sp
from matplotlib.figure import Figure
from oscillators import chain, mackey_glass, quietly, stuart_landau, x, y

import delaycc as dc
from delaycc import t
from delaycc.printing.latex import aligned, document
from delaycc.reduction.equations import short

SCRIPT, FORMULA = "<b>&$x_{", '=1+1,"\n'


def awkward():
    u, v, (a, big) = sp.Function(SCRIPT), sp.Function(FORMULA), sp.symbols("a Z_0")
    equations = {u: a * u(t) * (1 - u(t - 1)) + v(t) / 10, v: u(t) - big * v(t)}
    return dc.Model(equations, {a: 1.8, big: 5}, 0.5)


# Each case has a model, the arguments of `reduce`, and those of the export.
CASES = {
    "forced": (lambda: "gene", {}, {"forcing": {x: x(t - 0.5) * sp.sin(2.5 * t)}}),
    "two states": (lambda: "circadian", {}, {}),
    "lowest": (lambda: "circadian", {}, {"form": "lowest"}),
    "phase": (lambda: "gene", {}, {"form": "phase"}),
    "free": (lambda: "cubic", {"frame": "isostable"}, {"forcing": {}}),
    "high order": (lambda: "cubic", {"frame": "isostable", "order": 9}, {}),
    "pair": (lambda: "stuart_landau_feedback", {}, {"forcing": {y: sp.cos(t)}}),
    "many modes": (lambda: "cubic", {"modes": 5}, {"tol": 0.05}),
    "negative multiplier": (lambda: mackey_glass(12), {}, {"tol": 0.02}),
    "distributed": (lambda: "cubic_window", {}, {}),
    "many states": (lambda: chain(7), {}, {"tol": 0.02}),
    "symmetric": (stuart_landau, {}, {}),
}


@cache
def case(name):
    model, arguments, options = CASES[name]
    return quietly(dc.reduce, model(), **arguments), options


def functions_of(text, omega):
    """The functions in a CSV file, by name."""
    terms = defaultdict(list)
    for name, *numbers in list(csv.reader(io.StringIO(text)))[1:]:
        terms[name].append(list(map(float, numbers)))

    def function(rows):
        *powers, k, cos, sin = np.array(rows).T

        def value(phi, *amplitudes):
            factor = np.prod([r**p for r, p in zip(amplitudes, powers, strict=False)], axis=0)
            return np.sum(factor * (cos * np.cos(k * omega * phi) + sin * np.sin(k * omega * phi)))

        return value

    return {name: function(rows) for name, rows in terms.items()}


def as_python(row):
    """The right-hand side of a printed equation, for vectors and matrices over modes and states."""
    for pattern, replacement in [
        (r".*&= | \\\\$|\\left|\\right", ""),
        (r"\\boldsymbol\{(\w)\}", r"\1"),
        (r"\\lambda R|\\sum_\{l\} \{\\Lambda\}_\{j,l\} R_\{l\}", "rates @ R"),
        (r"\(\\phi(, R)?\)", ""),
        (r"\{(\w)\}_\{0\}", r"\g<1>0"),
        (r"\{(\w)\}_\{[j1]\}", r"\1"),
        (r" \(\\frac\{d \\phi\}\{d t\}", " * (speed"),
        (r"\\frac\{(.*)\}\{(.*)\}", r"(\1) / (\2)"),
        (r"\\cdot|\\,", "@"),
    ]:
        row = re.sub(pattern, replacement, row)
    return row


def number_in(text):
    return float(text.replace(r" \cdot 10^{", "e").rstrip("}"))


def rebuilt(text, table, states, time, point, push):
    """(φ', R') from the printed equations and numbers, the CSV file and the table's formulas."""
    phi, *amplitudes = point
    omega = number_in(re.search(r"2 \\pi / T = (.*?)\$", text)[1]) if table.rows else 0
    functions = functions_of(table.csv(), omega)
    values = defaultdict(float, {name: f(phi, *amplitudes) for name, f in functions.items()})
    values |= {
        f"G_{state}" if states[1:] else "G": g for state, g in zip(states, push, strict=True)
    }
    for equation in table.formulas:
        symbols = [t, *map(sp.Symbol, table.variables)]
        values[equation.lhs.name] = sp.lambdify(symbols, equation.rhs, [functions, "math"])(
            time, *point
        )
    for i, j, number in re.findall(r"\$\\[lL]ambda(?:_\{(\d),(\d)\})? = (.*?)\$", text):
        values[f"Lambda_{i or 1}_{j or 1}"] = number_in(number)
    modes = range(1, len(point))
    rows = [f"_{j}" if len(modes) > 1 else "" for j in modes]
    columns = [f"_{state}" if states[1:] else "" for state in states]
    names = {letter: np.array([values[letter + c] for c in columns]) for letter in "ZFG"} | {
        "I": np.array([[values[f"I{row}{c}"] for c in columns] for row in rows]),
        "a": values["a"],
        "b": np.array([values[f"b{row}"] for row in rows]),
        "f0": values["f_0"],
        "f": np.array([values[f"f_{j}"] for j in modes]),
        "rates": np.array([[values[f"Lambda_{i}_{j}"] for j in modes] for i in modes]),
        "R": np.array(amplitudes),
    }
    first, *rest = map(as_python, text.partition("\n\\end")[0].splitlines()[1:])
    speed = eval(first, names)
    return np.hstack([speed, *(eval(row, names | {"speed": speed}) for row in rest)])


@pytest.mark.parametrize("name", CASES)
def test_with_its_table_it_is_the_long_form(name, monkeypatch):
    reduction, options = case(name)
    text, deferred = reduction.latex(style="short", **options), reduction.fourier_table(**options)
    assert len(reduction.latex(style="short", standalone=True, **options).splitlines()) <= 30
    # With no room, all the definitions come as SymPy. Those that had room must be in the text.
    monkeypatch.setattr(short, "_MOST_ROWS", -1)
    table = reduction.fourier_table(**options)
    assert aligned([e for e in table.formulas if e not in deferred.formulas]) in text
    # The Python export holds the very definitions that the long form prints.
    long = {}
    exec(reduction.python(**{"tol": 1e-3} | options), long)
    states, random = reduction.system.model.state_names, np.random.default_rng(0)
    for _ in range(3):
        amplitudes = table.amplitude * random.uniform(-0.3, 0.3, len(table.variables) - 1)
        point = [random.uniform(0, 2 * reduction.period), *amplitudes]
        if "forcing" in options:
            push, expected = np.zeros(len(states)), long["rhs"](0.7, point)
        else:
            push = random.normal(size=len(states))
            expected = long["rhs"](0.7, point, lambda _, push=push: push)
        assert rebuilt(text, table, states, 0.7, point, push) == pytest.approx(expected, rel=1e-9)


def test_the_cases_cover_halves_projections_and_long_definitions():
    def table(name):
        reduction, options = case(name)
        return reduction.fourier_table(**options)

    assert 0.5 in {row.harmonic for row in table("negative multiplier").rows}
    assert "f_0" in {row.function for row in table("distributed").rows}
    assert "Lambda_5_5" in {equation.lhs.name for equation in table("many modes").formulas}


def test_the_latex_table_has_the_numbers_of_the_rows():
    table = case("two states")[0].fourier_table(tol=1e-6)
    found = {}
    for block in re.findall(r"\\begin\{tabular\}.*?\n(.*?)\n\\hline", table.latex(), re.S):
        headings, _, *lines = block.splitlines()
        names = [re.sub(r"[{}]|,.*", "", h) for h in re.findall(r"\$(.*?)\$", headings)]
        for line in lines:
            k, *cells = (number_in(cell.strip(" $\\") or "0") for cell in line.split("&"))
            pairs = zip(names, cells[::2], cells[1::2], strict=True)
            found |= {(name, k): (cos, sin) for name, cos, sin in pairs if cos or sin}
    assert found == {(row.function, row.harmonic): (row.cos, row.sin) for row in table.rows}


@pytest.fixture(scope="module")
def odd():
    return quietly(dc.reduce, awkward())


def test_names_stay_text_and_keep_clear_of_the_models(odd):
    table = odd.fourier_table()
    names = {row[0] for row in csv.reader(io.StringIO(table.csv()))}
    assert {f"Ztilde_{SCRIPT}", f"I_{FORMULA}", "atilde"} <= names
    assert all(name[0].isalpha() for name in names)
    assert "<b>" not in table._repr_html_() and "&lt;b&gt;&amp;$x_{" in table._repr_html_()
    text = odd.latex(style="short")
    assert r"\boldsymbol{\tilde{Z}}(\phi)" in text and r"1 + \tilde{a}(\phi, R)" in text
    dc.plot.harmonics(table, ax=Figure(dpi=30).subplots()).figure.savefig(io.BytesIO())


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is missing")
def test_all_of_it_compiles_and_fits(odd, tmp_path):
    parts = []
    for reduction, options in [*map(case, CASES), (odd, {}), (case("phase")[0], {"tol": 0})]:
        parts += [
            reduction.latex(style="short", **options),
            reduction.fourier_table(**options).latex(),
        ]
    (tmp_path / "page.tex").write_text(document("\n".join(parts)), encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=100)
    assert result.returncode == 0, result.stdout[-1500:]
    assert not re.findall("Overfull.*|Missing character.*", result.stdout)


def test_the_figure_shows_the_one_harmonic_of_the_cubic_response():
    ax = dc.plot.harmonics(dc.reduce("cubic", 0), ax=Figure().subplots())
    assert ax.images[0].get_array().filled(0).tolist() == [[0, 1]]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["$Z$"]


def test_refusals():
    reduction, options = case("free")
    with pytest.raises(dc.ArgumentError, match="short"):
        reduction.latex(style="brief")
    with pytest.raises(dc.ArgumentError, match="no periodic function"):
        dc.plot.harmonics(reduction.fourier_table(**options))
