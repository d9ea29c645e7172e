"""The HTML report, as text and in a browser."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
import sympy as sp

import delaycc as dc
from delaycc import t
from delaycc.model.readers.bundled import bundled_models
from delaycc.printing import mathml

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
STATE, PARAMETER = "<script>alert(1)</script>", "größe &amp; $x_{"


def written(folder, *arguments):
    dc.report(arguments[0], folder / "report.html", *arguments[1:])
    return (folder / "report.html").read_text("utf-8")


def formulas(page):
    """The text of each formula. Parsing shows that it is well formed."""
    return [
        "".join(ElementTree.fromstring(m).itertext()) for m in re.findall("<math.*?</math>", page)
    ]


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """The report of a model whose names are markup."""
    x, a = sp.Function(STATE), sp.Symbol(PARAMETER)
    rhs = a * x(t) * (1 - x(t - 1)) + sp.Piecewise((x(t) ** 2 / 100, x(t) > 0), (0, True))
    model = dc.Model({x: rhs}, {a: 1.8}, 0.5, name="</title><b>", description="<img src=x>")
    return written(tmp_path_factory.mktemp("report"), model)


@pytest.mark.slow
def test_the_page_holds_the_reduction_and_needs_no_network(tmp_path):
    reduction = dc.reduce("gene")
    page = written(tmp_path, reduction)
    assert all(part in page for part in ("2.458953411", "-0.025391023", "Estimated errors"))
    assert html.unescape(re.search("<pre>(.*)</pre>", page, re.S)[1]) == reduction.latex()
    text = "".join(formulas(page)).replace("\N{MINUS SIGN}", "-")
    assert all(part in text for part in ("Ω", "δ(σ+τ)", "z(t+τ)", "-0.02539"))
    pictures = re.findall(r'src="data:image/svg\+xml;base64,(.*?)"', page)
    assert len(set(pictures)) == 5
    assert all(ElementTree.fromstring(base64.b64decode(p)).tag.endswith("svg") for p in pictures)
    assert not re.search(r"https?:|href=|<script|url\(", page)


def test_names_stay_text(awkward):
    assert not re.search("<script|<b>|<img src", awkward)
    assert PARAMETER in formulas(awkward)
    assert any(STATE in formula for formula in formulas(awkward))
    assert not any("\\" in formula for formula in formulas(awkward))


@pytest.mark.parametrize("name", bundled_models())
def test_no_latex_is_left_in_the_mathml(name):
    system = dc.compile(name)
    pairs = [equation.args for equation in (*system.model.equations, *system.adjoint_equations)]
    texts = formulas(mathml.equations([*pairs, *((t, entry) for entry in system.kernel)]))
    assert len(texts) >= 2 * len(pairs)
    assert not re.search(r"[\\&^_]", "".join(texts))


def test_a_forcing_and_the_phase_alone(tmp_path):
    page = written(tmp_path, dc.reduce("cubic", 0), {"x": sp.tanh(7 * t)})
    assert "tanh(7t)" in "".join(formulas(page))
    assert page.count("<img") == 3


@pytest.mark.slow
def test_a_large_model_says_what_it_leaves_out(tmp_path):
    x, *u = sp.symbols("x u1:14", cls=sp.Function)
    chain = {b: 13 * (a(t) - b(t)) for a, b in zip([x, *u], u, strict=False)}
    model = dc.Model({x: -x(t) - 3 * sp.tanh(u[-1](t - 1))} | chain, history=0.5)
    assert "The first 12 of 14 are shown" in written(tmp_path, dc.reduce(model, 0))


MEASURE = """<script>onload = () => { document.body.textContent = JSON.stringify({
  overflow: document.documentElement.scrollWidth - innerWidth,
  pictures: [...document.images].map(image => image.naturalWidth > 0),
  stacked: [...document.querySelectorAll("mfrac")].map(({children: [above, below]}) =>
    above.getBoundingClientRect().top + 5 < below.getBoundingClientRect().top),
}) }</script>"""


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_in_a_narrow_browser_window(awkward, tmp_path):
    # The page's own policy forbids scripts, so the copy that is measured allows the one above.
    page = awkward.replace("default-src 'none'", "default-src 'none'; script-src 'unsafe-inline'")
    (path := tmp_path / "measured.html").write_text(page + MEASURE, "utf-8")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --window-size=520,800 --dump-dom"
    )
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [CHROMIUM, *flags.split(), *as_root, f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run([*command, path.as_uri()], capture_output=True, check=True, timeout=120)
    found = json.loads(re.search(rb"<body>(.*)</body>", done.stdout, re.S)[1])
    assert found["overflow"] <= 0
    assert found["pictures"] == [True] * 5
    assert set(found["stacked"]) == {True}
