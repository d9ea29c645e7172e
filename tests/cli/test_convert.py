"""`delaycc convert`, and the other commands on files that are data."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

import delaycc as dc
from delaycc import t
from delaycc.cli import main
from delaycc.model.readers.bundled import bundled_files
from delaycc.model.readers.draft import draft_of
from delaycc.output.model_source.file import model_source

pytest.importorskip("libsbml")
import sbml_text as s

TIMES = np.linspace(0, 3, 7)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("growth.xml").write_text(s.HUTCHINSON, encoding="utf-8")

    def command(line, status=0):
        assert main(shlex.split(line)) == status
        return capsys.readouterr()

    return command


def again(model, folder):
    (folder / "again.py").write_text(model_source(draft_of(model), None, "x"), encoding="utf-8")
    return dc.load_model(folder / "again.py")


def test_a_converted_file_is_readable_and_gives_the_same(run):
    run("convert growth.xml --set tau=1.1")
    text = Path("growth.py").read_text(encoding="utf-8")
    assert "x: birth(t) / cell - death(t) / cell,  # größe" in text
    source = dc.load_model("growth.xml").with_parameters(tau=1.1)
    converted = dc.load_model("growth.py")
    assert (converted.rhs, converted.parameters) == (source.rhs, source.parameters)
    assert (converted.quantities, converted.history) == (source.quantities, source.history)


def test_nothing_is_overwritten_unless_forced(run):
    Path("growth.py").write_text("mine")
    assert "--force" in run("convert growth.xml", 1).err
    assert Path("growth.py").read_text() == "mine"
    run("convert growth.xml --force")
    assert run("convert growth.xml -o -").out == Path("growth.py").read_text(encoding="utf-8")
    assert "overwrite the model" in run("convert growth.xml -o growth.xml --force", 1).err


def test_names_and_notes_stay_text(run):
    code = "&quot;&quot;&quot;&#10;raise SystemExit&#13;'''\\"
    notes = f'<notes><p xmlns="http://www.w3.org/1999/xhtml">{code} coding: utf-7</p></notes>'
    names = ("lambda", "sp", "dc", "t", "model", "None", "__builtins__", "lambda_")
    parts = [s.parameter(name, k, name=code) for k, name in enumerate(names)]
    total = "<apply><plus/>" + "".join(f"<ci>{name}</ci>" for name in names) + "</apply>"
    text = s.sbml(*parts, s.parameter("x", 0), s.rate("x", total), name=code)
    Path("odd.xml").write_text(text.replace("<listOfParameters>", notes + "<listOfParameters>"))
    run("convert odd.xml")
    source, converted = dc.load_model("odd.xml"), dc.load_model("odd.py")
    assert (converted.rhs, converted.description) == (source.rhs, source.description)
    assert "raise SystemExit" in converted.description


@pytest.mark.parametrize("name", bundled_files())
def test_every_bundled_model_comes_back(name, tmp_path):
    model = dc.load_model(name)
    assert_allclose(dc.simulate(again(model, tmp_path), TIMES).x, dc.simulate(model, TIMES).x, 1e-8)


def test_every_part_of_a_model_comes_back(tmp_path):
    x, y, z = sp.Function("x"), sp.Function("y'"), sp.Function("z")
    a, b = sp.Symbol("a", positive=True), sp.Symbol("W[0, 1]")
    light = dc.sampled([0, 1, 2, 4], [0, 1, 3, 2], "cubic")
    switch = sp.Piecewise((sp.Rational(-1, 3), (x(t) > 1) & ~(t < 2) | (t < 1)), (light, True))
    model = dc.Model(
        {
            x: -z(t - 1) / 3 + switch + 0.1 * x(t - 1).diff(t),
            y: -(a**-b) * y(t - 1 / (1 + x(t) ** 2)),
        },
        {a: 0.1 + 0.2, b: 2 * a},
        {x: sp.cos(a * t), y: ([-2, -1, 0], [1, 2, 1.5])},
        definitions={z: x(t) ** sp.Rational(2, 1) / (1 + sp.exp(2000.0 * (x(t) - 0.7)))},
        events=[dc.Event(t > 1.2, {y: z(t) + 1}, delay=a, priority=2, late_values=True)],
    )
    copy = again(model, tmp_path)
    assert (copy.parameters, copy.definitions) == (model.parameters, model.definitions)
    first, second = (dc.simulate(m.with_parameters(a=0.4), TIMES) for m in (model, copy))
    assert_allclose(second.x, first.x, rtol=1e-8)
    assert_allclose(second["z"], first["z"], rtol=1e-8, atol=1e-12)


def test_a_threshold_still_sets_its_delay(tmp_path):
    x, lag = dc.states("x lag")
    age, r = sp.symbols("age r")
    condition = sp.Eq(sp.Integral(1 + x(age) ** 2, (age, t - lag(t), t)), r)
    model = dc.Model({x: -x(t - lag(t)), lag: condition}, {r: 2}, {x: 1})
    assert dc.simulate(again(model, tmp_path).with_parameters(r=3), [0, 0.1])["lag"][0] == (
        pytest.approx(1.5)
    )


def test_a_history_that_is_a_function_is_refused(tmp_path):
    with pytest.raises(dc.ModelError, match="history is a Python function"):
        again(dc.Model({"x": 1}, history=lambda time: time), tmp_path)


def test_the_commands_take_sbml(run):
    period = dc.limit_cycle(dc.load_model("hutchinson").with_parameters(r=1.9)).period
    found = json.loads(run("reduce growth --set birth_r=1.9 --set death_r=1.9 --format json").out)
    assert found["period"] == pytest.approx(period, rel=1e-9)
    assert run("simulate growth.xml --until 1 --step 1").out.startswith("t,x")
    # With its births taken away, x' = -1.8 x x(t - 1), which is -0.9 x up to t = 1.
    table = run("simulate growth.xml --until 1 --step 1 --forcing x=-birth/cell").out
    assert float(table.split()[-1].split(",")[1]) == pytest.approx(0.5 * np.exp(-0.9))
    assert "is a state" in run("reduce growth.xml --set x=1", 1).err


@pytest.mark.filterwarnings("always::delaycc.errors.DelayccWarning")
def test_a_product_that_only_accumulates_is_left_out(run):
    text = s.sbml(
        s.compartment(),
        *(s.species(name, initialConcentration=0.5) for name in ("x", "dead")),
        s.reaction("birth", [], ["x"], "1.8 * x"),
        s.reaction("death", ["x"], ["dead"], "1.8 * x * delay(x, 1)"),
        s.parameter("total"),
        s.rule("total", "x + dead"),
    )
    Path("m.xml").write_text(text)
    done = run("reduce m.xml --format json")
    assert json.loads(done.out)["period"] == pytest.approx(dc.limit_cycle("hutchinson").period)
    assert "Left out: dead" in done.err


def forced(light):
    """The oscillator of Stuart and Landau, of period 2π, with a force on x."""
    return s.sbml(
        *(s.parameter(name, value) for name, value in {"x": 1, "y": 0, "eps": 0.3}.items()),
        s.parameter("light"),
        s.rule("light", light),
        s.rate("x", "x - y - x * (x^2 + y^2) + eps * light"),
        s.rate("y", "y + x - y * (x^2 + y^2)"),
    )


@pytest.mark.parametrize("setting", ["eps=0", "light=0"])
def test_a_force_that_is_switched_off(run, setting):
    Path("m.xml").write_text(forced("sin(time^2)"))
    assert "--set light=" in run("reduce m.xml", 1).err
    found = json.loads(run(f"reduce m.xml --set {setting} --format json").out)
    assert found["period"] == pytest.approx(2 * np.pi, rel=1e-9)


@pytest.mark.filterwarnings("always::delaycc.errors.DelayccWarning")
@pytest.mark.parametrize("light", ["sin(2 * pi * time / 6.2)", "abs(rem(time, 6.2) - 3.1)"])
def test_a_periodic_force_gives_the_locked_response_with_a_warning(run, light):
    Path("m.xml").write_text(forced(light))
    done = run("reduce m.xml --format json --modes 0")
    assert json.loads(done.out)["period"] == pytest.approx(6.2, rel=1e-9)
    assert "no free-running cycle" in done.err
    assert "--set light=0" in done.err
