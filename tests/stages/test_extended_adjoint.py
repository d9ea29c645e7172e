import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t
from delaycc.engine.floquet import modes, polishing

x, y = sp.symbols("x y", cls=sp.Function)


def circle(sign):
    growth = sign * (1 - x(t) ** 2 - y(t) ** 2) / 10
    return dc.Model({x: growth * x(t) + y(t), y: growth * y(t) - x(t)})


@pytest.mark.parametrize(
    "name", ["cubic", "gene", "mackey_glass", "her1", "stuart_landau_feedback", "cubic_window"]
)
def test_agrees_with_the_default_method_without_using_it(name, monkeypatch):
    cycle = dc.limit_cycle(name)
    phi = np.linspace(0, cycle.period, 23)

    def functions(spectrum):
        return [f(phi) for mode in spectrum for f in (mode.eigenfunction, mode.adjoint)]

    default = dc.floquet(cycle)
    expected = functions(default)
    # The default method finds all of its modes and adjoints with this function.
    monkeypatch.delattr(modes, "null_space")
    monkeypatch.delattr(polishing, "null_space")
    found = dc.floquet(cycle, method="adjoint")
    assert found.exponents == pytest.approx(default.exponents, abs=1e-9)
    for relaxed, other in zip(functions(found), expected, strict=True):
        assert np.abs(relaxed - other).max() < 1e-6 * np.abs(other).max()


def test_closed_forms_of_the_cubic_model():
    spectrum, phi = dc.floquet("cubic", 2, method="adjoint"), np.linspace(0, 6, 7)
    exact = 8 * np.cos(phi) / (0.05 * np.pi + 4)
    assert spectrum[0].adjoint(phi)[:, 0] == pytest.approx(exact, abs=1e-9)


def test_close_multipliers_of_a_long_delay():
    cycle = dc.limit_cycle(dc.load_model("stuart_landau_feedback").with_parameters(tau=25))
    found = dc.floquet(cycle, 7, method="adjoint")
    assert found.exponents == pytest.approx(dc.floquet(cycle, 7).exponents, abs=1e-9)


def test_repeated_multipliers_get_biorthogonal_modes():
    u, v = sp.symbols("u v", cls=sp.Function)
    growth = 1 - x(t) ** 2 - y(t) ** 2
    equations = {x: growth * x(t) + y(t), y: growth * y(t) - x(t)}
    model = dc.Model(equations | {u: x(t) - u(t) / 4, v: y(t) - v(t) / 4}, history=1)
    spectrum = dc.floquet(model, method="adjoint")
    assert spectrum.exponents == pytest.approx([0, -0.25, -0.25, -2], abs=1e-9)
    gram = [[a.adjoint(1.0) @ b.eigenfunction(1.0) for b in spectrum] for a in spectrum]
    assert np.array(gram) == pytest.approx(np.eye(4), abs=1e-7)


def test_an_unstable_cycle_keeps_the_trivial_mode_first():
    cycle = dc.limit_cycle(circle(-1), guess=[sp.sin(t), sp.cos(t)], period=6.28)
    assert dc.floquet(cycle, method="adjoint").exponents == pytest.approx([0, 0.2], abs=1e-9)


def test_multipliers_below_round_off_are_not_reported():
    with pytest.warns(dc.DelayccWarning, match="round-off"):
        spectrum = dc.floquet("circadian", method="adjoint")
    assert spectrum.exponents == pytest.approx([0, -0.082471571842], abs=1e-9)
