import json
import warnings
from functools import cache

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t, theta
from delaycc.cli import main
from delaycc.output import summary
from delaycc.reduction.worth import displacement
from delaycc.stages.spectrum import modes_of_spectrum

x, y, z = dc.states("x y z")


def enso(gain=3):
    return -sp.tanh(gain * x(t - 0.7))


@cache
def enso_cycle(gain):
    return dc.limit_cycle(dc.Model({x: enso(gain)}, history=1))


def circle(rate, speed=1, unit=1, radius=None):
    """A cycle of angular frequency `speed`, whose amplitude has the exponent −rate · speed."""
    squared = (x(t) / unit) ** 2 + y(t) ** 2
    growth = rate / 2 * (1 - squared) if radius is None else radius(squared)
    equations = {x: growth * x(t) - unit * y(t), y: growth * y(t) + x(t) / unit}
    return dc.Model({k: speed * rhs for k, rhs in equations.items()}, history={x: unit, y: 0})


@pytest.mark.parametrize(
    ("name", "count"),
    [("cubic", 1), ("gene", 1), ("mackey_glass", 0), ("stuart_landau_feedback", 0)],
)
def test_bundled_models(name, count):
    reduction = dc.reduce(name, modes="auto")
    assert (reduction.modes, reduction.frame, reduction.notes) == (count, "floquet", ())


@pytest.mark.parametrize(("speed", "unit"), [(1, 1), (50, 1e3)])
def test_the_displacement_has_its_closed_form_in_any_units(speed, unit):
    """A force that changes φ' by h on the unit circle moves the radius by h / |λ|."""
    spectrum = dc.floquet(circle(0.04, speed, unit), 2)
    found = displacement(spectrum.cycle, *modes_of_spectrum(spectrum))
    assert found == pytest.approx(0.05 / 0.04, rel=1e-6)


@pytest.mark.parametrize(
    ("equations", "count"),
    [
        ({x: enso(), y: -0.01 * y(t)}, 0),
        ({x: enso() * (1 + y(t)), y: 0.05 * (x(t) ** 2 - y(t))}, 1),
        ({x: enso() + 0.2 * y(t), y: z(t), z: -1.7 * y(t) - 0.1 * z(t) - 0.2 * x(t)}, 2),
    ],
    ids=["uncoupled", "adaptation", "pair"],
)
def test_a_slow_mode_is_kept_whole_if_it_is_coupled(equations, count):
    history = dict.fromkeys(equations, 0) | {x: 0.5}
    reduction = dc.reduce(dc.Model(equations, history=history), modes="auto")
    assert abs(reduction.spectrum.multipliers[1]) > 0.8
    assert reduction.modes == count


def test_many_slow_modes_are_bounded():
    filters = dc.states("a b c d e")
    equations = {f: (0.05 + 0.02 * k) * (x(t) ** 2 - f(t)) for k, f in enumerate(filters)}
    model = dc.Model({x: enso(), **equations}, history=0.1)
    with pytest.warns(dc.DelayccWarning, match="at most 4.*modes=5"):
        assert dc.reduce(model, "auto", order=1).modes == 4


def test_the_summary_recommends_a_call_only_where_the_mode_is_of_no_use():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fast, slow = dc.reduce(enso_cycle(3)), dc.reduce("cubic")
    assert fast.modes == 1
    assert 'strength_order="auto"' in str(summary.overview(fast))
    assert "0.16" in summary.as_data(fast)["recommendation"]
    assert "Recommended" not in json.dumps(summary.overview(slow))


def test_the_call_in_the_warning_gives_the_tongue():
    """The edges are those of level="dde", which a stroboscopic simulation confirms."""
    with pytest.warns(dc.DelayccWarning, match="not clearly faster") as caught:
        dc.reduce(enso_cycle(11))
    message = str(caught[0].message)
    assert "modes=3" not in message
    assert 'dc.entrain(model, waveform, strength_order="auto")' in message
    force = {x: sp.cos(theta)}
    entrainment = dc.entrain(enso_cycle(11), force, locking=(1, 3), strength_order=3)
    assert entrainment.reduction.modes == 0
    edges = entrainment.branches(0.3, (2.3, 3.7)).stable_ratios()
    assert np.array(edges) == pytest.approx(np.array([[2.8335, 3.1611]]), abs=3e-3)


def test_a_series_in_the_strength_keeps_a_slow_mode_unless_it_has_no_frame():
    force = {x: sp.sin(theta)}
    kept = dc.entrain("cubic", force, strength_order=2).reduction
    assert (kept.modes, kept.frame) == (1, "isostable")
    kinked = circle(0, radius=lambda squared: 0.02 * (1 - squared) * (1 + abs(x(t)) / 2))
    with pytest.warns(dc.DelayccWarning) as caught:
        assert dc.entrain(kinked, force, strength_order=1).reduction.modes == 0
    assert any("It is slaved" in str(warning.message) for warning in caught)


def test_the_command_line(capsys):
    main(["reduce", "mackey_glass", "--modes", "auto", "--format", "latex", "--style", "short"])
    assert (
        capsys.readouterr().out.strip() == dc.reduce("mackey_glass", 0).latex(style="short").strip()
    )


def test_another_word_is_refused():
    with pytest.raises(dc.ArgumentError, match="auto"):
        dc.reduce("cubic", modes="slow")
