"""Results that pass between models, and runs that start at another time or value."""

import pickle

import numpy as np
import pytest
import sympy as sp
from oscillators import x, y

import delaycc as dc
from delaycc import Model, t
from delaycc.cli import main

u, v, r = *sp.symbols("u v", cls=sp.Function), sp.Symbol("r")
TURNING = {x: y(t - 1), y: -x(t)}
DRIVEN = Model({x: -x(t) + 0.5 * x(t - 1) + sp.sin(t)}, history=0)
OSCILLATOR = {x: r * x(t) * (1 - x(t - 1)), y: 10 * x(t) - y(t)}


def swapped(equations):
    return dict(reversed(equations.items()))


@pytest.fixture(scope="module")
def turning():
    return dc.simulate(Model(TURNING, history={x: 1, y: 0}), [3])


@pytest.fixture(scope="module")
def cycle():
    return dc.limit_cycle(Model(OSCILLATOR, {r: 1.8}, history=[0.5, 5]))


def test_a_trajectory_is_matched_by_name(turning):
    other = Model(swapped(TURNING))
    carried = pickle.loads(pickle.dumps(Model(swapped(TURNING), history=turning)))
    for run in (
        dc.simulate(other, [2], turning),
        dc.simulate(other, [3], turning.history(2)),
        dc.simulate(other, [2], {x: turning, y: turning}),
        dc.simulate(carried, [2]),
    ):
        assert run["x"][-1] == pytest.approx(-3.7138640873, abs=1e-7)


def test_other_names_go_by_position_with_a_warning(turning):
    with pytest.warns(dc.DelayccWarning, match="matched by position"):
        run = dc.simulate(Model({u: v(t - 1), v: -u(t)}), [2], turning)
    assert run["u"][-1] == pytest.approx(-3.7138640873, abs=1e-7)


def test_a_result_may_have_more_or_fewer_states(turning):
    assert dc.simulate(Model({y: -y(t - 1)}), [0], turning).x[0, 0] == turning["y"][-1]
    larger = {u: -u(t), **TURNING}
    run = dc.simulate(Model(larger, history=7), [0], turning)
    assert run.x[0].tolist() == [7, *turning.x[-1]]
    with pytest.raises(dc.ModelError, match="has 2 states"):
        dc.simulate(Model(larger), [0], turning)


def test_a_saved_model_keeps_the_match(tmp_path):
    smooth = dc.History(lambda s: np.column_stack([np.cos(s), 2 + s]), states=("x", "y"))
    with pytest.warns(dc.DelayccWarning, match="samples"):
        dc.save(Model(swapped(TURNING), history=smooth), tmp_path / "model.dcc")
    assert dc.simulate(dc.load(tmp_path / "model.dcc"), [0]).x[0].tolist() == [2, 1]


def test_guesses_are_matched_by_name(cycle):
    other = Model(swapped(OSCILLATOR), {r: 1.8})
    late = dc.simulate(cycle, [-70], cycle, start=-100)
    for guess in (cycle, cycle.history(1), late):
        assert dc.limit_cycle(other, guess).maximum == pytest.approx(cycle.maximum[::-1], rel=1e-8)
    far = dc.limit_cycle(other.with_parameters(r=2.2), cycle)
    assert far.period == pytest.approx(dc.limit_cycle(cycle.system.with_parameters(r=2.2)).period)


def test_phases_are_matched_by_name_on_any_clock(cycle):
    reduction = dc.reduce(cycle, modes=0)
    other = Model(swapped(OSCILLATOR), {r: 1.8})
    run = dc.simulate(other, [50.5, 52], reduction.history(1.0), start=50)
    assert reduction.track(run).phase == pytest.approx([1.5, 3], abs=1e-7)
    assert reduction.locate(run).phase == pytest.approx(3, abs=1e-7)
    assert dc.asymptotic_phase(cycle, run, "direct") == pytest.approx(3, abs=1e-6)


@pytest.mark.parametrize("dense", [True, False])
def test_the_clock_carries_on(dense):
    first = dc.simulate(DRIVEN, [10], dense=dense)
    run = dc.simulate(DRIVEN, [20], first, start=10, dense=dense)
    assert run.x[0, 0] == pytest.approx(0.03491284, abs=1e-8)


def test_a_reset_clock_draws_a_warning_only_where_it_matters(turning):
    model = turning.system
    for forcing in ({x: sp.sin(t)}, {x: sp.DiracDelta(t - 4)}):
        with pytest.warns(dc.DelayccWarning, match="start=3"):
            dc.simulate(model, [1], turning, forcing)
        dc.simulate(model, [1], turning, forcing, start=0)
    with pytest.warns(dc.DelayccWarning, match="start=10"):
        dc.simulate(DRIVEN, [1], dc.simulate(DRIVEN, [10]))
    dc.simulate(model, [1], turning, {x: y(t - 1)})


@pytest.mark.parametrize("start", [-7.3, -1, 0, 1000.1])
def test_an_expression_is_on_the_clock_and_a_function_is_not(start, tmp_path):
    model, times = Model({x: -sp.pi / 2 * x(t - 1)}), start + np.linspace(0, 9, 10)
    histories = [sp.sin(sp.pi * t / 2), lambda sigma: np.sin(np.pi * (start + sigma) / 2)]
    for run in dc.simulate_ensemble(model, times, histories, start=start):
        dc.save(run, tmp_path / "run.dcc")
        loaded = dc.load(tmp_path / "run.dcc")
        assert loaded.start == start
        assert run.x[:, 0] == pytest.approx(np.sin(np.pi * times / 2), abs=1e-8)
        assert loaded(times - 0.7)[:, 0] == pytest.approx(
            np.sin(np.pi * (times - 0.7) / 2), abs=1e-8
        )


def test_nothing_comes_before_the_start():
    model = Model({x: 1 / t})
    run = dc.simulate(model, [4], sp.log(t - 1), start=2)
    assert run.x[0, 0] == pytest.approx(np.log(2))
    with pytest.raises(dc.OutOfRangeError, match="covers t = 2 to 4"):
        run(1.5)
    with pytest.raises(dc.ArgumentError, match="starts at t = 2"):
        dc.simulate(model, [1, 4], 0, start=2)
    with pytest.warns(dc.DelayccWarning, match="rounded"):
        dc.simulate(Model({x: 1}), [1e12 + 1], 0, start=1e12)


def test_initial_values():
    model = Model({x: -x(t - 1), y: x(t)}, {r: 3}, history=[0, 5])
    for initial in ({x: r}, {"x": 3}, [3, 5], np.array([3, 5])):
        run = dc.simulate(model, [0, 2], initial=initial)
        assert run.x == pytest.approx(np.array([[3, 5], [0, 9.5]]))
    assert run(-0.5).tolist() == [0, 5]
    for initial in ([1, 2, 3], {"z": 1}, np.nan, x(t), np.sin):
        with pytest.raises(dc.ModelError):
            dc.simulate(model, [1], initial=initial)


def test_an_initial_value_stands_in_for_a_missing_history():
    model = Model({x: -x(t - 1), y: -y(t)})
    assert dc.simulate(model, [1], {x: 2}, initial={y: 1}).x[0] == pytest.approx([0, np.exp(-1)])
    assert dc.simulate(model, [1], initial=[2, 1]).x[0] == pytest.approx([0, np.exp(-1)])
    with pytest.raises(dc.ModelError, match="no value for x"):
        dc.simulate(model, [1], initial={y: 1})


def test_the_command_line_takes_a_start_and_initial_values(capsys):
    line = "simulate hutchinson --start -1 --until 0 --step 0.5 --history x=0 --initial x=2"
    assert main([*line.split(), "--set", "r=1"]) == 0
    rows = np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=",")
    assert rows[:, 0].tolist() == [-1, -0.5, 0]
    assert rows[:, 1] == pytest.approx(2 * np.exp([0, 0.5, 1]))
