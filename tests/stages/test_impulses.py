"""Impulses whose size depends on the state, and trains of them, against closed forms."""

import math

import numpy as np
import pytest
import sympy as sp
from oscillators import s, x, y

import delaycc as dc
from delaycc import Model, t

STILL = Model({x: 0, y: 0}, {"gap": 0.5}, history=[1, 2])
RAMP = Model({x: 1, y: 0}, history=[t, 0])
delta = sp.DiracDelta


def test_a_harvested_population_follows_its_map():
    model = Model({x: x(t) * (1 - x(t))}, history=0.1)
    expected = [0.1]
    for _ in range(20):
        expected.append(0.7 / (1 + (1 / expected[-1] - 1) / math.e))
    run = dc.simulate(model, np.arange(21), forcing={x: -0.3 * x(t) * dc.impulses(1, first=1)})
    assert run["x"] == pytest.approx(expected, rel=1e-8)


def test_impulses_at_one_time_all_read_the_state_before():
    swap = {x: (y(t) - x(t)) * delta(t - 0.3), y: (x(t) - y(t)) * delta(t - 0.1 * 3)}
    assert dc.simulate(STILL, [1], forcing=swap).x[0].tolist() == [2, 1]


@pytest.mark.parametrize(
    ("size", "total"),
    [
        (t, 6),
        (sp.floor(t), 6),
        (x(t - 2.5), -4),
        (y(t - 1) + 1, 7),
        (sp.Integral(x(t - s), (s, 0, 2)), 4),
        (dc.sampled([0, 4], [0, 8]), 12),
        (sp.Piecewise((1, x(t) > 1.5), (0, True)), 2),
    ],
)
@pytest.mark.parametrize("dense", [True, False])
def test_a_size_may_read_the_time_and_the_past(size, total, dense):
    run = dc.simulate(RAMP, [3], forcing={y: size * dc.impulses(1)}, max_step=0.01, dense=dense)
    assert run["y"][-1] == pytest.approx(total, abs=1e-10)


def test_rounding_does_not_move_an_impulse_past_an_output():
    times = np.arange(100) / 10
    run = dc.simulate(STILL, times, forcing={x: dc.impulses(0.1)})
    assert run["x"].tolist() == list(range(2, 102))


@pytest.mark.parametrize(
    ("train", "start", "count"),
    [
        (dc.impulses(sp.Symbol("gap"), first=1), 0, 5),
        (dc.impulses(1, first=-10.5), 0, 3),
        (dc.impulses(1), -5, 4),
        (dc.impulses(1, first=9), 0, 0),
        (dc.impulses(1).subs(t, 2 * t), 0, 3.5),
        (sp.Piecewise((dc.impulses(1), t < 1.5), (0, True)), 0, 2),
    ],
)
def test_which_impulses_fall_in_a_run(train, start, count):
    assert dc.simulate(STILL, [3], forcing={x: train}, start=start)["x"][-1] == 1 + count


def test_a_restart_does_not_repeat_an_impulse():
    model = Model({x: -x(t - 0.7)}, history=1)
    forcing = {x: (1 - x(t) / 2) * dc.impulses(0.1)}
    whole = dc.simulate(model, [2], forcing=forcing)
    for history in (dc.simulate(model, [0.3], forcing=forcing), whole.history(0.3)):
        assert dc.simulate(model, [2], history, forcing, start=0.3).x == pytest.approx(whole.x)
    free = dc.simulate(model, [0.3])
    assert dc.simulate(model, [0.3], free, forcing, start=0.3).x == pytest.approx(1 + free.x / 2)


def test_the_work_is_linear_in_the_number_of_impulses(monkeypatch):
    """Taking one impulse out of a long sum must not walk the whole sum."""
    walks = []
    xreplace = sp.Add.xreplace
    monkeypatch.setattr(sp.Add, "xreplace", lambda *a: walks.append(len(a[0].args)) or xreplace(*a))
    kicks = sp.Add(*(k * x(t) * delta(t - k) / (k * k) for k in range(1, 101)))
    assert dc.simulate(STILL, [100], forcing={x: kicks})["x"][-1] == pytest.approx(101)
    assert sum(size >= 100 for size in walks) < 5
    assert dc.simulate(STILL, [9999], forcing={x: dc.impulses(1)})["x"][-1] == 10_001


@pytest.mark.parametrize("form", ["nonlinear", "phase"])
def test_a_reduced_harvest_follows_the_full_one(form):
    reduction = dc.reduce("gene")
    forcing = {x: -2e-4 * (x(t) + x(t - 0.5)) * dc.impulses(1.1, first=0.2)}
    full = reduction.track(dc.simulate(reduction, [10], reduction.history(0), forcing))
    reduced = reduction.simulate([10], (0, 0), forcing, form=form)
    shift = math.remainder(full.phase[0] - 10, reduction.period)
    assert abs(shift) > 1e-4
    assert reduced.phase[0] - 10 == pytest.approx(shift, rel=0.02)


def test_a_train_survives_a_saved_file(tmp_path):
    model = Model({x: -x(t) * dc.impulses(sp.Symbol("gap"), 0.25)}, {"gap": 2})
    dc.save(model, tmp_path / "model.dcc")
    assert dc.load(tmp_path / "model.dcc").rhs == model.rhs


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dc.impulses(0), "positive"),
        (lambda: dc.impulses(math.nan), "finite real"),
        (lambda: dc.impulses(1, first=x(t)), "finite real"),
        (lambda: dc.impulses(-sp.Symbol("gap")), "positive"),
        (lambda: dc.impulses(1e-12), "impulses, and the limit"),
        (lambda: dc.impulses(1) ** 2, "not a plain impulse"),
        (lambda: delta(x(t) - 1), "not a plain impulse"),
        (lambda: sp.log(-x(t)) * delta(t - 1), "not finite"),
    ],
)
def test_bad_impulses(make, message):
    with pytest.raises(dc.DelayccError, match=message):
        dc.simulate(STILL, [3], forcing={x: make()})
