import ast
import shutil
import subprocess
import warnings
from functools import cache

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import delaycc as dc
from delaycc import t

x = sp.Function("x")
needs_xppaut = pytest.mark.skipif(not shutil.which("xppaut"), reason="xppaut is not installed")
SWITCHES = (
    sp.Heaviside(sp.sin(t) + 2) + sp.Max(x(t), -0.5) * sp.sech(x(t - 1)) - abs(sp.cos(t)) ** 1.5
    + sp.Piecewise((sp.erf(x(t)), (x(t) > 0) & sp.Ne(t, -1)), (-sp.asinh(x(t)), True))
    + 2 ** -sp.cos(t) / (2 + sp.sin(t)) ** 2 + sp.sinc(t) + sp.atan2(x(t), 2) + sp.floor(t / 1000)
)  # fmt: skip
CASES = [
    ("gene", {}, 0.3 * sp.sin(2.5 * t), {}),
    ("gene", {"frame": "isostable", "order": 6}, 0.3 * sp.sin(2.5 * t), {"amplitude": 1.5}),
    ("gene", {}, 0.3 * sp.sin(2.5 * t), {"form": "phase"}),
    ("cubic", {"modes": 0}, 0.05 * sp.sin(t), {}),
    ("cubic", {}, SWITCHES / 50, {}),
    ("cubic_window", {}, 0.05 * sp.sin(t) - 0.02 * x(t - 1), {}),
    ("mackey_glass", {}, 0.01 * sp.sin(t), {}),
    ("stuart_landau_feedback", {"frame": "isostable"}, 0.02 * sp.sin(t), {}),
]


@cache
def reduced(name, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The first mode left out")
        return dc.reduce(name, **options)


def module_of(text):
    imports = [n for n in ast.walk(ast.parse(text)) if isinstance(n, ast.Import | ast.ImportFrom)]
    assert {alias.name for node in imports for alias in node.names} <= {"numpy", "math"}
    exec(compile(text.encode(), "reduced.py", "exec"), namespace := {})
    return namespace


def xppaut_output(text, folder):
    assert max(map(len, text.splitlines())) < 1000
    (folder / "reduced.ode").write_text(text)
    command = ["xppaut", "reduced.ode", "-silent"]
    subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=60)
    return np.loadtxt(folder / "output.dat")


def simulated(reduction, times, forcing, form="nonlinear"):
    return reduction.simulate(times, np.zeros(1 + reduction.modes).tolist(), forcing, form=form)


@pytest.mark.parametrize(("name", "options", "force", "more"), CASES)
def test_python_file_follows_simulate(name, options, force, more):
    reduction, times = reduced(name, **options), np.linspace(0, 6, 7)
    module = module_of(reduction.python({x: force}, **more))
    expected = simulated(reduction, times, {x: force}, more.get("form", "nonlinear"))
    found = solve_ivp(
        module["rhs"], (0, 6), expected.x[0], "DOP853", times, rtol=1e-9, atol=1e-10
    ).y
    assert pytest.approx(expected.x, abs=1e-6) == found.T
    assert module["state"](*found) == pytest.approx(expected.states, abs=1e-5)


@pytest.mark.slow
@needs_xppaut
@pytest.mark.parametrize(("name", "options", "force", "more"), CASES)
def test_xppaut_file_follows_simulate(name, options, force, more, tmp_path):
    reduction = reduced(name, **options)
    rows = xppaut_output(reduction.xppaut({x: force}, **more), tmp_path)
    assert rows[-1, 0] == pytest.approx(20 * reduction.period, rel=1e-3)
    times = np.arange(400) * reduction.period / 100
    expected = simulated(reduction, times, {x: force}, more.get("form", "nonlinear"))
    # XPPAUT stores single precision.
    assert rows[:400] == pytest.approx(
        np.column_stack([times, expected.x, expected.states]), abs=1e-5
    )


def test_general_forcing_and_sampled_data_in_python():
    reduction, times = reduced("her1"), np.linspace(0, 20, 5)
    data = [0, 10, 20], [0, 0.5, 0.1]
    expected = simulated(reduction, times, {"m": data}).x
    general, fixed = (module_of(reduction.python(f))["rhs"] for f in (None, {"m": data}))
    for rhs, args in (general, [lambda t: [0, np.interp(t, *data)]]), (fixed, None):
        found = solve_ivp(rhs, (0, 20), [0, 0], "DOP853", times, args=args, rtol=1e-9, atol=1e-9)
        assert pytest.approx(expected, rel=1e-5) == found.y.T
    assert general(0, [1, 0]) == pytest.approx([1, 0], abs=1e-7)


@cache
def awkward():
    """Names that differ only in case or late on, are reserved, or try to end a comment."""
    names = ["R", "r", "pi", "long_name_one", "long_name_two", "λ", "a'''\nraise[1..3]\\"]
    first, *rest = map(sp.Function, names)
    rate = sp.Symbol("coding:utf-16\ndone")
    equations = {first: -first(t - sp.pi / 2) + rate * first(t) * (1 - first(t) ** 2)}
    equations |= {state: first(t) - (k + 2) * state(t) for k, state in enumerate(rest)}
    return dc.reduce(dc.Model(equations, {rate: 0.05}, 1), order=2)


def test_awkward_names_stay_text_in_python():
    module = module_of(awkward().python())
    assert module["STATES"] == awkward().system.model.state_names
    assert module["state"](1.0, 0.1) == pytest.approx(awkward().state(1.0, 0.1), abs=1e-7)


@needs_xppaut
def test_awkward_names_and_a_general_input_in_xppaut(tmp_path):
    text = awkward().xppaut().replace("g_R=0", "g_R=0.05*sin(t)")
    rows = xppaut_output(text, tmp_path)[:300]
    expected = simulated(awkward(), rows[:, 0], {"R": 0.05 * sp.sin(t)})
    assert rows[:, 1:] == pytest.approx(np.hstack([expected.x, expected.states]), abs=1e-5)


def test_what_cannot_be_exported(monkeypatch):
    with pytest.raises(dc.ModelError, match="Sampled data"):
        reduced("gene").xppaut({x: ([0, 1], [0, 1])})
    with pytest.raises(dc.ModelError, match="impulse"):
        reduced("gene").python({x: sp.DiracDelta(t - 1)})
    monkeypatch.setattr("delaycc.reduction.equations.code_export._XPPAUT_VARIABLES", 5)
    with pytest.raises(dc.LimitError, match="Raise tol"):
        reduced("gene").xppaut()


def test_a_call_in_a_note_keeps_its_quotes():
    enso = dc.Model({x: x(t) - x(t) ** 3 - 0.75 * x(t - 3)}, history=0.9)
    with pytest.warns(dc.DelayccWarning, match='strength_order="auto"'):
        reduction = dc.reduce(enso)
    for code in reduction.python(), reduction.xppaut():
        assert "strength_order='auto'" in code
