"""What limits the error of a reduction, and angles that swing without winding."""

from functools import cache

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t


@cache
def isostable(name, order):
    return dc.reduce(name, 1, "isostable", order)


@pytest.mark.parametrize("name", ["epidemic", "mackey_glass_varying"])
def test_with_no_input_the_error_falls_with_the_order(name):
    best = isostable(name, 6)
    start = 0.3 * min(np.abs(best.amplitude_range))
    times = np.linspace(0, best.period, 40)
    errors = []
    for order in 2, 4, 6:
        reduction = isostable(name, order)
        full = dc.simulate(reduction, times, reduction.history(0.0, start), rtol=1e-12)
        errors.append(
            np.abs(full.x - reduction.simulate(times, (0, start), rtol=1e-12).states).max()
        )
    assert errors[0] > 5 * errors[1] > 25 * errors[2]


@pytest.mark.slow
def test_the_error_of_a_stirred_mode_is_in_proportion_to_the_input_and_is_named():
    reduction = isostable("epidemic", 4)
    rows = []
    for strength in 2e-4, 2e-5:
        push = strength * sp.sin(0.39 * t)
        found = dc.validate(reduction, {"s": -push, "i": push}, duration=30, orders=[])
        rows.append(found.errors["isostable, order 4"])
    assert rows[0]["state"] / rows[1]["state"] == pytest.approx(10, rel=0.1)
    assert all("stirs modes that are left out" in row["note"] for row in rows)


def test_no_mode_is_blamed_where_none_is_left_out():
    x, y = dc.states("x y")
    model = dc.Model({x: y(t), y: 0.3 * (1 - x(t) ** 2) * y(t) - x(t)}, {}, {x: 2, y: 0})
    found = dc.validate(model, {y: 0.05 * sp.sin(t)}, duration=20, orders=[2, 4])
    second, fourth = (found.errors[f"isostable, order {order}"] for order in (2, 4))
    assert second["state"] > max(1e-6, 10 * fourth["state"])
    assert "stirs" not in second["note"] + fourth["note"]


def test_an_angle_that_swings_is_located_modulo_its_turn():
    theta = dc.states("theta")
    reduction = dc.reduce(dc.Model({theta: -1.8 * sp.sin(theta(t - 1))}, {}, {theta: 0.5}))
    cycle = reduction.cycle
    assert cycle.rotation == 0
    found = reduction.locate(lambda sigma: cycle(1 + sigma) - 4 * np.pi)
    assert (found.phase, found.amplitude) == pytest.approx((1, 0), abs=1e-7)
    direct = dc.asymptotic_phase(cycle, 0.5, "direct")
    assert dc.asymptotic_phase(cycle, 0.5 + 2 * np.pi, "direct") == pytest.approx(direct, abs=1e-7)
    times = np.linspace(0, 6, 600)
    track = reduction.track((times, cycle(times) % (2 * np.pi)), [3.0])
    assert track.phase == pytest.approx([3.0], abs=1e-6)


def test_a_run_may_start_while_a_delayed_event_waits():
    v = dc.states("v")
    events = [dc.Event(v(t) > 1, {v: 0}, delay=0.3)]
    reduction = dc.reduce(dc.Model({v: 2 - v(t)}, {}, {v: 0}, events=events), modes=0)
    for phase in np.linspace(0.05, 0.95, 5) * reduction.period:
        assert (
            dc.validate(reduction, {}, duration=3, phase=phase).errors["phase only"]["state"] < 1e-6
        )
