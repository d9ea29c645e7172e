"""Model files that are data: encodings, wrong kinds, limits, and what they may not reach."""

import codecs
import io
import sys
import zipfile

import pytest

import delaycc as dc
from delaycc import limits

pytest.importorskip("libsbml")
pytest.importorskip("antimony")
import sbml_text as s

ANTIMONY = """// Délai, and no import "here"
/* In XPPAUT this is
par r=1.8
*/
model *growth()
  species x = 0.5
  birth: -> x; r * x
  death: x -> ; r * x * delay(x, tau)
  r = 1.8; tau = 1
  x is "nuclear import"
end
"""


def load(folder, name, content):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return dc.load_model(folder / name)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("M.XML", codecs.BOM_UTF8 + s.HUTCHINSON.encode()),
        ("m.sbml", s.HUTCHINSON.replace("\n", "\r\n").encode("utf-16")),
        ("m.xml", s.HUTCHINSON.replace("UTF-8", "UTF-16").encode("utf-16-be")),
        ("m.xml", s.HUTCHINSON.replace("\n", "\r").encode("cp1252")),
        ("m.xml", s.HUTCHINSON.replace("UTF-8", "macintosh").encode("mac-roman")),
        ("m.xml", "\n\n" + s.HUTCHINSON),
        ("download", s.HUTCHINSON.partition("\n")[2]),
    ],
    ids=range(7),
)
def test_however_sbml_was_saved(tmp_path, name, content):
    clean = load(tmp_path, "clean.xml", s.HUTCHINSON)
    model = load(tmp_path, name, content)
    assert (model.rhs, model.description) == (clean.rhs, "Croissance différée")


def test_both_formats_give_the_period_of_the_bundled_model(tmp_path):
    period = dc.limit_cycle("hutchinson").period
    saved = ANTIMONY.replace("\n", "\r\n").encode("utf-16")
    for model in (load(tmp_path, "m.xml", s.HUTCHINSON), load(tmp_path, "m.ANT", saved)):
        assert dc.limit_cycle(model).period == pytest.approx(period, rel=1e-9)


def zipped(member):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(member, "")
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "looks"),
    [
        ("m.xml", '<model xmlns="http://www.cellml.org/cellml/1.0#"/>', "CellML"),
        ("m.xml", '<?xml version="1.0"?><!-- <sbml> --><sedML/>', "SED-ML"),
        ("m.ant", "<!DOCTYPE html><html></html>", "a web page"),
        ("m.omex", zipped("manifest.xml"), "a COMBINE archive"),
        ("m.xml", zipped("a.txt"), "a zip archive"),
        ("m.dcc", zipped("result.json"), "a result that delaycc saved"),
        ("m.xml", b"%PDF-1.7", "a PDF"),
        ("m.py", s.HUTCHINSON, r"SBML. Rename it to end in \.xml"),
        ("m.ant", s.HUTCHINSON, "SBML"),
        ("m.py", "J: A -> B; k * A", "Antimony"),
        ("m.xml", "par a=1\nx'=-a*x\ndone\n", "an XPPAUT model"),
        ("m.xml", "import os\nos.mkdir('ran')\n", "Python"),
    ],
    ids=range(12),
)
def test_a_wrong_kind_of_file(tmp_path, name, content, looks):
    with pytest.raises(dc.ModelError, match=f"looks like {looks}"):
        load(tmp_path, name, content)


def test_python_that_resembles_another_language_still_runs(tmp_path):
    text = '"""\npar a=1\ndone\n"""\nmodel = __import__("delaycc").Model({"x": 1})\n'
    assert load(tmp_path, "m.py", text).rhs == (1,)


@pytest.mark.parametrize("entity", ['"1"', 'SYSTEM "value.txt"'])
def test_entities_are_never_resolved(tmp_path, entity):
    (tmp_path / "value.txt").write_text("1")
    text = s.sbml(s.parameter("x", "&v;")).replace(
        "<sbml", f"<!DOCTYPE sbml [<!ENTITY v {entity}>]><sbml"
    )
    with pytest.raises(dc.ModelError, match="Line 2 has a DOCTYPE"):
        load(tmp_path, "m.xml", text)


def test_only_the_models_folder_is_read(tmp_path):
    outside = tmp_path / "outside.xml"
    outside.write_text(s.HUTCHINSON)
    (tmp_path / "in").mkdir()
    (tmp_path / "in/link.xml").symlink_to(outside)
    for name in (
        "../outside.xml",
        "link.xml",
        outside,
        outside.as_uri(),
        "https://example.invalid/m",
    ):
        for file, text in (("in/m.xml", s.external(name)), ("in/m.ant", f'import "{name}"')):
            with pytest.raises(dc.ModelError, match="only files in its own folder"):
                load(tmp_path, file, text)


def test_antimony_imports_from_its_folder(tmp_path):
    (tmp_path / "part.xml").write_text(s.HUTCHINSON, encoding="utf-16")
    (tmp_path / "part.ant").write_text(ANTIMONY.replace("*growth", "growth"), encoding="cp1252")
    text = 'import "part.xml"\nimport "part.ant"\nA: main()\nB: growth()\n'
    assert set(load(tmp_path, "m.ant", text).state_names) == {"A_x", "B_x"}


def test_an_error_in_antimony_has_its_line(tmp_path):
    with pytest.raises(dc.ModelError, match=r"m\.ant, line 4"):
        load(tmp_path, "m.ant", "/* one\ntwo */\nx = 1\ny = 2 +* 3\n")


def doubling(kind):
    """A small file that has 2^40 terms once it is written out."""
    levels = range(1, 41)
    if kind == "functions":
        parts = [s.function(f"f{k}", f"x, f{k - 1}(x + 1) * f{k - 1}(x + 2)") for k in levels]
        return s.sbml(s.function("f0", "x, x"), *parts, s.parameter("y", 1), s.rate("y", "f40(y)"))
    if kind == "rules":
        parts = [s.rule(f"y{k}", f"sin(y{k - 1}) * cos(y{k - 1})") for k in levels]
        return s.sbml(*(s.parameter(f"y{k}", 1) for k in range(41)), s.rate("y0", "y40"), *parts)
    if kind == "cases":
        total = " + ".join(f"(y > {k})" for k in levels)
        return s.sbml(s.parameter("y", 1), s.rate("y", f"piecewise(1, {total} > 3, 0)"))
    if kind == "antimony":
        models = [f"model m{k}()\n a: m{k - 1}()\n b: m{k - 1}()\nend\n" for k in levels]
        return "".join(["model m0()\n x = 1\nend\n", *models])
    inner = [s.submodels(a=f"m{k - 1}", b=f"m{k - 1}") for k in levels]
    models = [
        s.element("comp:modelDefinition", part, id=f"m{k}") for k, part in enumerate(["", *inner])
    ]
    after = s.element("comp:listOfModelDefinitions", "".join(models))
    return s.sbml(namespaces=s.COMP, inside=s.submodels(top="m40"), after=after)


@pytest.mark.parametrize("kind", ["functions", "rules", "cases", "submodels", "antimony"])
def test_exponential_growth_is_refused(tmp_path, kind):
    with pytest.raises(dc.LimitError):
        load(tmp_path, "m.ant" if kind == "antimony" else "m.xml", doubling(kind))


@pytest.mark.parametrize("depth", [300, 100_000])
def test_deep_nesting_is_refused(tmp_path, depth):
    formula = "<apply><sin/>" * depth + "<ci>x</ci>" + "</apply>" * depth
    with pytest.raises(dc.LimitError, match="nested too deeply"):
        load(tmp_path, "m.xml", s.sbml(s.parameter("x", 1), s.rate("x", formula)))


def test_a_long_sum_is_not_deep(tmp_path):
    formula = "<apply><plus/>" + "<ci>x</ci>" * 3000 + "</apply>"
    model = load(tmp_path, "m.xml", s.sbml(s.parameter("x", 1), s.rate("x", formula)))
    assert model.rhs == (3000 * model.states[0](dc.t),)


def test_a_long_difference_is_not_deep(tmp_path):
    formula = "1" + " - x + 3 * x" * 200 + " - (x - 2)"
    model = load(tmp_path, "m.xml", s.sbml(s.parameter("x", 1), s.rate("x", formula)))
    assert model.rhs == (399 * model.states[0](dc.t) + 3,)


def test_a_model_that_contains_itself(tmp_path):
    with pytest.raises(dc.ModelError, match="contains itself"):
        load(tmp_path, "m.xml", s.external("m.xml"))
    with pytest.raises(dc.ModelError, match="imports itself"):
        load(tmp_path, "m.ant", 'import "m.ant"')


def test_a_large_or_broken_file(tmp_path, monkeypatch):
    with pytest.raises(dc.ModelError, match="not well-formed"):
        load(tmp_path, "m.xml", s.HUTCHINSON[:500])
    monkeypatch.setattr(limits, "FILE_BYTES", 100)
    with pytest.raises(dc.LimitError, match="too large"):
        load(tmp_path, "m.xml", s.HUTCHINSON)


@pytest.mark.parametrize(
    ("module", "name", "extra"),
    [
        ("libsbml", "m.xml", "sbml"),
        ("antimony", "m.ant", "antimony"),
        ("libsbml", "m.ant", "antimony"),
    ],
)
def test_a_missing_library_gives_the_command(tmp_path, monkeypatch, module, name, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(dc.MissingExtraError, match=rf'pip install "delaycc\[{extra}\]"'):
        load(tmp_path, name, s.HUTCHINSON if name == "m.xml" else ANTIMONY)
