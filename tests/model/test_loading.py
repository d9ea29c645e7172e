"""Model files as editors save them, errors in them, and the bundled models."""

import pickle
import subprocess
import sys

import pytest
import sympy as sp

from delaycc import Model, ModelError, load_model, t
from delaycc.model.histories.history import as_history
from delaycc.model.readers.bundled import bundled_models
from delaycc.model.readers.decoding import decode
from delaycc.model.readers.loading import READERS

HEAD = """import math
import numpy as np
import sympy as sp
from delaycc import Model, t
x = sp.Function("x")
"""
SOURCE = f'''"""Café – 5 µM.

More."""
{HEAD}é = sp.Symbol("é")
anything = Model({{x: -é * x(t - 1)}}, {{é: 2}})
'''


def write(folder, text, name="m.py"):
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(tmp_path, encoding, newline):
    path = tmp_path / "mes modèles" / "my model.py"
    path.parent.mkdir()
    path.write_bytes(SOURCE.replace("\n", newline).encode(encoding))
    model = load_model(path)
    assert (model.name, model.description) == ("my model", "Café – 5 µM.")
    assert model.rhs == (-sp.Symbol("é") * sp.Function("x")(t - 1),)


@pytest.mark.parametrize(("declared", "saved"), [("cp1253", "cp1253"), ("latin-1", "utf-8")])
def test_a_declared_encoding_counts_unless_the_file_is_utf8(tmp_path, declared, saved):
    text = f"# coding: {declared}\n{HEAD}m = Model({{x: 1}}, {{'τ': 1}})"
    (tmp_path / "m.py").write_bytes(text.encode(saved))
    assert "τ" in load_model(tmp_path / "m.py").parameters


def test_files_beside_a_model_are_its_own_and_are_read_afresh(tmp_path):
    search_path = sys.path.copy()
    for folder, rate in (("a", 1), ("b", 2), ("a", 3)):
        path = write(tmp_path / folder, f"{HEAD}from rates import k\nm = Model({{x: k}})")
        (path.parent / "rates.py").write_bytes(f"k = {rate}".encode("utf-16"))
        assert load_model(path).rhs == (rate,)
    assert sys.path == search_path
    assert "rates" not in sys.modules


def test_a_loaded_model_opens_in_another_process(tmp_path):
    write(tmp_path, "def start(sigma):\n    return 7 + sigma", "beside.py")
    text = f"""{HEAD}from beside import start
class hill(sp.Function):
    def fdiff(self, argindex=1):
        return math.pi
m = Model({{x: hill(x(t - 1))}}, history=lambda sigma: start(sigma))"""
    script = """import pickle, sys
model = pickle.load(sys.stdin.buffer)
print(model.history(-1), model.rhs, model.rhs[0].fdiff())"""
    data = pickle.dumps(load_model(write(tmp_path, text)))
    result = subprocess.run([sys.executable, "-c", script], input=data, capture_output=True)
    assert result.stdout.strip() == b"6 (hill(x(t - 1)),) 3.141592653589793", result.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("m = Model({x: -x})", r"Write x\(t\), not x"),
        ("m = Model({x: x(t - 1) * (1 - x)})", r"Write x\(t\), not x"),
        ("m = Model({x: x(t - 1) * x})", r"Write x\(t\), not x"),
        ("m = Model({x: x**2})", r"Write x\(t\), not x"),
        ("m = Model({x: sp.sin(x)})", r"Write x\(t\)"),
        ("m = Model({x: sp.exp(x)})", r"Write x\(t\)"),
        ("m = Model([sp.Eq(x.diff(t), 1)])", r"Write x\(t\)"),
        ("m = Model({x: (lambda u: sp.Heaviside(u))(x)})", r"Write x\(t\)"),
        ("m = Model({sp.diff(x, t): 1})", r"Write x\(t\)"),
        ("m = Model({x: np.sin(x(t))})", "sympy.sin"),
        ("m = Model({x: math.exp(x(t))})", "sympy.exp"),
        ("m = Model({x: 1 if x(t) > 0 else 0})", "Piecewise"),
        ("m = Model({x: max(x(t), 0)})", "sympy.Max"),
        ("m = Model({x: x(t)^2})", r"\*\*"),
        ("m = Model({x: sp.gamma * x(t)})", "one of SymPy's"),
        ("m = Model({x: sp.Symbol('y')(t)})", "must be a function"),
        ("m = Model({x: x(t + 1)})", "future"),
        ("m = Model({x: x(t) − 1})", "Retype"),
        ("m = Model({x: x(t)", "SyntaxError"),
        ("import no_such_module", "No module named"),
        ("raise SystemExit", "exits"),
    ],
)
def test_errors_show_the_users_line(tmp_path, line, message):
    path = write(tmp_path, HEAD + line)
    with pytest.raises(ModelError, match=message) as caught:
        load_model(path)
    assert str(caught.value).startswith(f"{path}, line 6:\n    {line}\n")


def test_an_error_in_a_file_beside_it_shows_that_file(tmp_path):
    write(tmp_path, "\nk = 1 / 0", "rates.py")
    with pytest.raises(ModelError, match=r"rates.py, line 2:\n    k = 1 / 0"):
        load_model(write(tmp_path, "import rates"))


def test_ordinary_python_runs_unchanged(tmp_path):
    text = f"""{HEAD}from dataclasses import dataclass
class Base:
    def rate(self, k): return 2 * k
@dataclass
class Unit(Base):
    k: "float"
    def rate(self, k): return super().rate(k) + eval("k")
m = Model({{x: Unit(1).rate(*[2]) * sp.exp(x(t)).replace(x, sp.sin)}})"""
    assert load_model(write(tmp_path, text)).rhs == (6 * sp.exp(sp.sin(t)),)


def test_which_model_is_taken(tmp_path):
    two = f"{HEAD}a = Model({{x: 1}})\nb = Model({{x: 2}}, name='mine')\n"
    chosen = load_model(write(tmp_path, two + "model = b"))
    assert (chosen.rhs, chosen.name) == ((2,), "mine")
    with pytest.raises(ModelError, match=r"several models \(a, b\)"):
        load_model(write(tmp_path, two))
    with pytest.raises(ModelError, match="holds no Model"):
        load_model(write(tmp_path, f"{HEAD}if __name__ == '__main__':\n    m = Model({{x: 1}})"))
    with pytest.raises(ModelError, match="Did you mean mackey_glass"):
        load_model("mackey-glass")
    with pytest.raises(ModelError, match="is a folder"):
        load_model(tmp_path)


# The equations and histories for which the reference periods and exponents were computed.
WINDOW = "Integral(x(t-s), (s, pi/2-1/2, pi/2+1/2))/(2*sin(1/2))"
BUNDLED = {
    "circadian": {"M": ("1/(1+P(t)**2) - 0.21*M(t)", 1), "P": ("M(t-4)**3 - 0.21*P(t)", 1)},
    "corticothalamic": {
        "x": ("v(t)", 0.05),
        "v": ("-2*v(t) - 0.039*x(t) - 0.4*x(t-8) - 10*x(t)**3", 0),
    },
    "cubic": {"x": ("-x(t-pi/2) + 0.05*x(t)*(1 - x(t)**2 - x(t-pi/2)**2)", 0.5)},
    "cubic_window": {"x": (f"-{WINDOW} + 0.05*x(t)*(1 - x(t)**2 - ({WINDOW})**2)", 0.5)},
    "gene": {"x": ("100*10**2/(10 + x(t-1))**2 - 100*x(t)/(10 + x(t)) - 0.1*x(t)", 3)},
    "her1": {
        "p": ("4.5*m(t-2.8) - 0.23*p(t)", 10),
        "m": ("33/(1 + (p(t-12)/40)**2) - 0.23*m(t)", 1),
    },
    "hutchinson": {"x": ("1.8*x(t)*(1 - x(t-1))", 0.5)},
    "mackey_glass": {"x": ("2*x(t-0.8)/(1 + x(t-0.8)**10) - x(t)", 0.5)},
    "stuart_landau_feedback": {
        "x": ("x(t) - y(t) - (x(t)**2 + y(t)**2)*x(t) + 0.3*(x(t-6) - x(t))", 1),
        "y": ("x(t) + y(t) - (x(t)**2 + y(t)**2)*y(t) + 0.3*(y(t-6) - y(t))", 0),
    },
    "wilson_cowan": {
        "u": ("-u(t) + 1/(1 + exp(-60*(0.7 - u(t-0.2) - 0.4*v(t-0.2))))", 0.3),
        "v": ("-v(t) + 1/(1 + exp(-60*(0.5 - u(t-0.2))))", 0.3),
    },
}


@pytest.mark.parametrize("name", BUNDLED)
def test_bundled_models(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = load_model(name)
    assert model.state_names == tuple(BUNDLED[name])
    assert model.description == bundled_models()[name] != ""
    texts, history = zip(*BUNDLED[name].values(), strict=True)
    assert tuple(as_history(model, None).constant) == history
    for rhs, text in zip(model.rhs, texts, strict=True):
        difference = rhs.xreplace(dict(model.parameters)) - sp.parse_expr(text)
        for k, state in enumerate(model.states):
            difference = difference.replace(state, lambda time, k=k: 0.5 + (time + k) / 20)
        assert abs(difference.subs(t, 0.3).doit().evalf()) < 1e-12


def test_listing_the_bundled_models_does_not_import_sympy():
    script = """import sys
from delaycc.model.readers.bundled import bundled_models
assert "gene" in bundled_models() and "sympy" not in sys.modules"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_format_is_one_entry_in_the_table_of_readers(tmp_path, monkeypatch):
    def read_rate(path):
        return Model({"x": int(decode(path.read_bytes()))})

    monkeypatch.setitem(READERS, ".rate", read_rate)
    (tmp_path / "upper.RATE").write_bytes("3\r\n".encode("utf-16"))
    write(tmp_path, "4", "lower.rate")
    model = load_model(tmp_path / "upper.RATE")
    assert (model.name, model.rhs) == ("upper", (3,))
    assert load_model(tmp_path / "lower").rhs == (4,)


def test_a_file_with_another_suffix_is_python(tmp_path):
    assert load_model(write(tmp_path, f"{HEAD}m = Model({{x: 5}})", "m.txt")).rhs == (5,)
