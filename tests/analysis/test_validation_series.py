import pickle
import warnings
from functools import cache

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t, theta
from delaycc.analysis.validation.periodic_input import periodic_input

h = dc.states("h")


@cache
def enso():
    return dc.reduce(dc.Model({h: -sp.tanh(3 * h(t - 0.7))}, history=1))


def validated(forcing, **options):
    return dc.validate(enso(), {h: forcing}, duration=15, orders=[], **options)


def test_the_default_input_gets_a_series_and_a_call_that_runs():
    found = dc.validate(enso(), duration=30)
    second, fourth, sixth = (found.errors[f"strength order {k}"] for k in (2, 4, 6))
    for kind in "phase", "amplitude", "state":
        assert second[kind] > 2 * fourth[kind] > 4 * sixth[kind] > 0
    assert found.errors["floquet"]["state"] > 0.01 > fourth["state"]
    assert str(pickle.loads(pickle.dumps(found))).endswith(found.recommendation)
    names = {"dc": dc, "model": enso().cycle, "waveform": {h: sp.sin(theta)}}
    made = eval(found.recommendation, names)
    assert (made.strength_order, made.reduction.modes) == (4, 0)


def test_the_error_falls_as_the_next_power_of_the_strength():
    wave = sp.sin(2 * np.pi / enso().period * t)
    strong, weak = (validated(size * wave, strength_orders=[1, 2]).errors for size in (8e-3, 4e-3))
    for order in 1, 2:
        name = f"strength order {order}"
        assert strong[name]["state"] / weak[name]["state"] == pytest.approx(2 ** (order + 1), 0.1)


def test_a_force_that_reads_the_state_near_another_resonance():
    found = validated(0.03 * h(t - 0.2) * sp.cos(4.5 * t), strength_orders=[3], tol=1e-3)
    assert found.errors["strength order 3"]["state"] < 1e-3
    assert "locking=(1, 2), strength_order=3" in found.recommendation


def test_a_slow_amplitude_is_kept():
    forcing = {"x": 0.01 * sp.sin(1.005 * t)}
    found = dc.validate("cubic", forcing, duration=60, orders=[], strength_orders=[2], tol=5e-4)
    assert found.errors["strength order 2"]["state"] < 5e-4
    assert 'modes=1, frame="isostable"' in found.recommendation


def test_the_cheapest_accurate_level_or_none():
    assert validated(1e-4 * sp.sin(t)).recommendation == "dc.reduce(model, modes=0)"
    found = validated(0.1 * sp.sin(2 * t))
    assert found.recommendation is None
    assert "No level is within 1%" in str(found)


@pytest.mark.parametrize(
    ("forcing", "period"),
    [
        (sp.sin(2 * t) + sp.cos(3 * t + 1), 2 * np.pi),
        (sp.Piecewise((1, sp.Mod(t, 2.5) < 1), (0, True)), 2.5),
        (sp.sin(t) + sp.sin(sp.sqrt(2) * t), None),
        (sp.exp(-t) * sp.sin(t), None),
        (sp.sin(t**2), None),
        (sp.S.One, None),
    ],
)
def test_the_period_is_read_from_the_forcing(forcing, period):
    found = periodic_input(enso().cycle, {"h": forcing}, None, required=False)
    if period is None:
        assert found is None
    else:
        assert enso().period / found.ratio == pytest.approx(period)


def test_a_period_may_be_given_and_is_checked():
    saw = t / 3 - sp.floor(t / 3)
    assert periodic_input(enso().cycle, {"h": saw}, 3, required=False).locking == (1, 1)
    with pytest.raises(dc.ArgumentError, match="no waveform of the period 3"):
        validated(sp.sin(t), period=3)
    with pytest.raises(dc.ArgumentError, match="period="):
        validated(sp.exp(-t), strength_orders=[2])


@pytest.mark.parametrize(("given", "doubts"), [(None, 0), ({"xdot": 0}, 0), ({}, 1)])
def test_a_forcing_on_a_position_is_doubted_only_if_the_user_wrote_it_so(given, doubts):
    x = sp.Function("x")
    damping = 0.3 * (x(t) ** 2 - 1) * x(t).diff(t)
    spring = dc.Model([x(t).diff(t, 2) + damping + x(t) - 0.1 * x(t - 1)], history=1)
    forcing = None if given is None else {x: 0.01 * sp.sin(t), **given}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = dc.validate(spring, forcing, duration=7, orders=[], strength_orders=[1])
    assert len(caught) == doubts
    assert np.isfinite(found.errors["strength order 1"]["state"])
    assert "For a force" not in found.levels[-1].note
