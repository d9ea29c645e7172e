"""LaTeX keeps names as text, keeps the meaning of a broken line, and fits the page."""

import re
import shutil
import subprocess

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from delaycc import load_model, t
from delaycc.codegen.derivation import printed as derivation
from delaycc.model.readers.bundled import bundled_models
from delaycc.printing.latex import aligned, document, escape_text, latex
from delaycc.printing.linebreaks import lines

phi, R = sp.symbols("phi R")
needs_pdflatex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is missing")
NAMES = {
    "tau": r"\tau",
    "τ_1": r"\tau_{1}",
    "C_0": "C_{0}",
    "p0": "p_{0}",
    "lambda": r"\lambda",
    r"\alpha": r"\alpha",
    r"\hat{x}": r"\hat{x}",
    "k_{on}": r"k_{\mathit{on}}",
    "x_1_2": "x_{1,2}",
    "W[0, 1]": "W_{0,1}",
    "xdot_1": r"\dot{x}_{1}",
    "alarm": r"\mathit{alarm}",
    "a&b": r"\text{a\&b}",
    "50%": r"\text{50\%}",
    "é": r"\textit{\'{e}}",
}


def series(harmonics, digits=4):
    terms = [
        sp.Float((-0.7) ** k / 3, digits) * wave(sp.Float(2.555 * k, digits) * phi)
        for k in range(1, harmonics + 1)
        for wave in (sp.cos, sp.sin)
    ]
    return sp.Add(sp.Float(0.25, digits), *terms)


def typeset(folder, body):
    """The number of pages. An error, a missing character or an overfull line fails."""
    (folder / "page.tex").write_text(document(body, "50% of a_b & c"), encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=100)
    assert result.returncode == 0, result.stdout[-1500:]
    log = (folder / "page.log").read_text(encoding="latin-1")
    assert not re.findall("Overfull.*|Missing character.*|.*invalid in math mode", log)
    return int(re.search(r"\((\d+) page", log)[1])


@pytest.mark.parametrize("name", NAMES)
def test_names(name):
    assert latex(sp.Symbol(name)) == NAMES[name]
    assert latex(sp.Function(name)(t - 1)) == NAMES[name] + r"{\left(t - 1\right)}"


@settings(derandomize=True, max_examples=300, database=None)
@given(st.lists(st.sampled_from([*"\\{}_^%$&# xτé1", r"\input", r"\hat", r"\tau"]), min_size=1))
def test_a_name_is_never_a_command(parts):
    source = latex(sp.Symbol("".join(parts)))
    allowed = ["text", "textit", "mathit", "ensuremath", "backslash", "hat", "tau"]
    assert set(re.findall(r"\\([a-zA-Z]+)", source)) <= set(allowed)
    bare = re.sub(r"\\.", "", source)
    assert bare.count("{") == bare.count("}")
    assert not set(bare) & set("%$&#")


def test_fourier_terms_are_in_order_with_their_own_digits():
    source = latex(series(12))
    assert source.startswith(r"0.25 - 0.2333 \cos{\left(2.555 \phi \right)} - 0.2333 \sin")
    frequencies = [float(number) for number in re.findall(r"\(([\d.]+) \\phi", source)]
    assert frequencies == pytest.approx([2.555 * (k // 2) for k in range(2, 26)], rel=1e-3)
    assert latex(sp.Float(1 / 3, 12)) == "0.333333333333"


def test_broken_lines_keep_every_term_and_sign():
    def bare(source):
        return re.sub(r"\s", "", source)

    long = series(30)
    assert len(lines(long, 300)) > 10
    assert bare("".join(lines(long, 300))) == bare(latex(long))
    broken = bare("".join(lines(1 - R**2 * long / (1 + R), 300))).replace(r"\times", r"\,")
    assert broken == bare(rf"1 - \frac{{R^{{2}}}}{{R + 1}} \, \Bigl( {latex(long)} \Bigr)")
    broken = bare("".join(lines(-R / long**2, 300)))
    assert broken == bare(rf"- R \Big/ \Bigl( {latex(long)} \Bigr)^{{2}}")


@needs_pdflatex
def test_long_equations_fit_and_cross_pages(tmp_path):
    short = series(6)
    sides = [
        1 + (R**2 * series(40) + R**3 * short) / (1 + R * series(30, 15)),
        -R * short / (1 + R) - sp.exp(short) + sp.sqrt(short) + abs(short) + sp.Max(short, R),
        sp.Piecewise((short, short > 0), (0, True)) + sp.Integral(short, (phi, 0, 1)) ** 2,
    ]
    body = aligned([sp.Eq(R, side, evaluate=False) for side in sides], ["Error ≤ 1e-3. " * 20])
    assert typeset(tmp_path, body) >= 3


@needs_pdflatex
def test_any_name_compiles(tmp_path):
    odd = (
        r"\input{x} \end{document} x^* a^b^c x__ x^{2}' { } $ #1 ~ ^^M \\ 中 Straße Δt x₁ ǘ ő ç 😀"
    )
    names = [*NAMES, *odd.split(), "two\n\nlines", *map(chr, range(1, 256))]
    equations = [
        sp.Eq(sp.Symbol(name) ** 2, sp.Function(name)(t) ** 2, evaluate=False) for name in names
    ]
    assert typeset(tmp_path, aligned(equations, names)) > 1
    assert escape_text("a_b 5%") == r"a\_b 5\%"


@pytest.mark.slow
@needs_pdflatex
def test_every_bundled_model_fits(tmp_path):
    parts = []
    for model in map(load_model, bundled_models()):
        derived = [*derivation.kernel(model), *derivation.nonlinear_term(model, 2)]
        equations = model.equations + derivation.adjoint_equations(model)
        equations += [sp.Eq(R, entry, evaluate=False) for entry in derived]
        parts.append(aligned(equations, [model.description]))
    assert typeset(tmp_path, "\n\n".join(parts)) > 1
