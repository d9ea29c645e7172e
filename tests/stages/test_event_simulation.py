"""Events in a simulation, against closed forms and the rules of SBML."""

import math

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import Event, t

v, x, y = dc.states("v x y")
NEURON = dc.Model({v: 2 - v(t)}, {}, history=0, events=[Event(v(t) > 1, {v: 0})])


def still(*events, times=(5,), **options):
    """A run in which only the events move x and y from 0."""
    model = dc.Model({x: 0, y: 0}, {}, history=0, events=events)
    return dc.simulate(model, times, **options)


@pytest.mark.parametrize("rtol", [1e-6, 1e-12])
def test_integrate_and_fire(rtol):
    run = dc.simulate(NEURON, np.linspace(0, 20, 41), rtol=rtol, dense=False)
    assert run.event_times == pytest.approx(math.log(2) * np.arange(1, 29), rel=rtol)
    assert run.event_indices.tolist() == [0] * 28
    assert run[v] == pytest.approx(2 - 2 * np.exp(-(run.t % math.log(2))), abs=50 * rtol)


@pytest.mark.parametrize("lag", [1.5, 1.5 + y(t) / 1e30])
def test_a_delay_passes_a_reset_on(lag):
    model = dc.Model({x: 1, y: x(t - lag)}, {}, history=0, events=[Event(x(t) > 1, {x: 0})])
    run = dc.simulate(model, [10], rtol=1e-4)
    assert run[y] == pytest.approx(4 + 1 / 8, abs=1e-11)


@pytest.mark.parametrize("lag", [1, 1 + y(t) / 1e30])
def test_a_condition_may_read_a_jump_in_the_past(lag):
    run = still(Event(t >= 0.3, {x: 1}), Event(x(t - lag) > 0.5, {y: t}))
    assert run[y] == pytest.approx(1.3, abs=1e-12)


def test_a_relay_stays_exact():
    model = dc.Model({x: -x(t) - sp.sign(x(t - 1))}, {}, history=0.5, events=[Event(x(t) > 0, {})])
    period = 2 * math.log(2 * math.e - 1)
    assert np.diff(dc.simulate(model, [40]).event_times) == pytest.approx(period, abs=1e-9)


@pytest.mark.parametrize("time", [0, 0.3, 1, 7e5])
@pytest.mark.parametrize("last", [True, False])
def test_a_condition_in_t_that_is_met_at_an_output(time, last):
    times = [time] if last else [time, time + 1]
    run = still(Event(t >= time, {x: 1}, at_start=True), Event(t > time, {y: 1}), times=times)
    assert run.x.tolist() == [[1, 0], [1, 1]][: len(times)]


def test_rounding_in_the_output_times_does_not_change_the_side():
    run = still(Event(t >= 0.3, {x: 1}), Event(t > 0.3, {y: 1}), times=[0.7 - 0.4, 0.1 + 0.2, 1])
    assert run.x.tolist() == [[1, 0], [1, 0], [1, 1]]


def test_a_condition_that_is_met_where_a_step_ends_anyway():
    run = still(Event(t > 1, {y: t}), forcing={x: sp.DiracDelta(t - 1)})
    assert run[y] == pytest.approx(1, abs=1e-15)


def test_an_equality_and_a_narrow_interval():
    run = still(Event(sp.Eq(t, 0.7), {x: t}), Event((t > 2) & (t < 2 + 1e-6), {y: t}))
    assert run.x[0] == pytest.approx([0.7, 2], abs=1e-14)


def test_at_start():
    run = still(Event(x(t) < 1, {x: 0.5}), Event(y(t) < 1, {y: 0.5}, at_start=True), times=[0])
    assert run.x.tolist() == [[0, 0.5]]


@pytest.mark.parametrize(("late", "value"), [(False, 1), (True, 3)])
def test_a_delay_and_when_the_values_are_computed(late, value):
    run = still(Event(t >= 1, {x: t}, delay=2, late_values=late), times=[2.9, 3])
    assert run[x].tolist() == [0, value]


@pytest.mark.parametrize(("persistent", "count"), [(True, 3), (False, 0)])
def test_an_event_may_wait_several_times_or_be_cancelled(persistent, count):
    options = {"delay": 2.5, "persistent": persistent, "late_values": True}
    run = still(Event(sp.sin(2 * sp.pi * t) > 0.5, {x: x(t) + 1}, **options))
    assert run[x] == count


def test_priorities_and_simultaneous_values():
    def events(**options):
        return [Event(t >= 1, {x: 10 * x(t) + k}, priority=k, **options) for k in (1, 3, 2)]

    assert still(*events(late_values=True))[x] == 321
    assert still(*events())[x] == 1
    assert still(Event(t >= 1, {x: y(t) + 1, y: x(t) + 2})).x.tolist() == [[1, 2]]


def test_ties_are_broken_at_random_but_repeatably():
    tick = sp.sin(2 * sp.pi * t) > 0.5
    events = [Event(tick, {x: k}, priority=1) for k in range(2)]
    first, second = (still(*events, times=[200]).event_indices for _ in range(2))
    assert 70 < first[::2].sum() < 130
    assert first.tolist() == second.tolist()


def test_a_cascade_and_an_impulse_that_triggers_it():
    events = Event(y(t) > 1, {x: 7}), Event(x(t) > 0.5, {y: 2})
    run = still(*events, times=[1], forcing={x: sp.DiracDelta(t - 1)})
    assert run.x.tolist() == [[7, 2]]
    assert run.event_indices.tolist() == [1, 0]


def test_an_endless_cascade_is_refused():
    with pytest.raises(dc.ConvergenceError, match="At t = 1 the events trigger each other"):
        still(Event((t >= 1) & (x(t) < 1), {x: 2}), Event(x(t) > 1, {x: 0}))


@pytest.mark.parametrize("bounce", [0.05, 0.5, 0.97])
def test_a_bouncing_ball_is_refused_where_its_bounces_pile_up(bounce):
    floor = Event(x(t) < 0, {v: -bounce * v(t)})
    ball = dc.Model({x: v(t), v: -2}, {}, history={x: 1, v: 0}, events=[floor])
    end = (1 + bounce) / (1 - bounce)
    times = dc.simulate(ball, [0.999 * end]).event_times
    assert times == pytest.approx(end - 2 * bounce ** np.arange(1, times.size + 1) / (1 - bounce))
    with pytest.raises(dc.ConvergenceError, match=f"without end as t nears {end:.6g},"):
        dc.simulate(ball, [2 * end])


def test_a_thermostat_with_no_gap_is_refused():
    events = Event(x(t) > 1, {v: -1}), Event(x(t) < 1, {v: 1})
    model = dc.Model({x: v(t), v: 0}, {}, history={x: 0, v: 1}, events=events)
    with pytest.raises(dc.ConvergenceError, match="without end as t nears 1,"):
        dc.simulate(model, [2])


def test_bad_values_and_delays_are_refused():
    with pytest.raises(dc.ConvergenceError, match=r"At t = 1, Event.* makes y NaN or inf"):
        still(Event(t >= 1, {y: 1 / x(t)}))
    with pytest.raises(dc.ConvergenceError, match="has the delay -1 at t = 1"):
        still(Event(t >= 1, {y: 1}, delay=x(t) - 1))


def test_a_restart_carries_the_events_on_after_saving(tmp_path):
    events = Event(t >= 0, {x: x(t) + 1}, at_start=True), Event(t >= 1, {y: t}, delay=2)
    first = still(*events, times=[2])
    dc.save(first, tmp_path / "run.zip")
    loaded = dc.load(tmp_path / "run.zip")
    assert loaded.event_times.tolist() == [0]
    for history, start in ((loaded, 2), (still(*events).history(2.5), 2.5)):
        second = still(*events, times=[4], history=history, start=start)
        assert second.x.tolist() == [[1, 1]]
        assert second.event_times.tolist() == [3]


def test_data_in_a_condition_must_cover_the_run():
    event = Event(dc.sampled([0, 4], [0, 2]) > 1, {x: t})
    assert still(event, times=[4])[x] == pytest.approx(2)
    with pytest.raises(dc.OutOfRangeError, match="cover t = 0 to 4"):
        still(event)


def test_a_reset_comes_back_in_a_neutral_equation():
    rhs = {x: 1, y: x(t - 0.25).diff(t)}
    model = dc.Model(rhs, {}, history={x: t, y: -0.25}, events=[Event(x(t) >= 1, {x: 0})])
    run = dc.simulate(model, [1.2, 1.25, 3.5])
    assert run[y] == pytest.approx([0.95, 0, 0.25], abs=1e-12)
