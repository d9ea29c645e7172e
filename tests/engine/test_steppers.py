"""The integrator works with any stepper that keeps to the protocol."""

import math
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc.engine.integrate.dop853 import Dop853
from delaycc.engine.integrate.history import constant_past
from delaycc.engine.integrate.integrator import Breakdown, Integrator
from delaycc.engine.integrate.past import states_at
from delaycc.engine.integrate.stepper import Failure, Status
from delaycc.stages.runs import run
from delaycc.stages.system import field_of

x, t = sp.Function("x"), dc.t


class Heun:
    """Heun's method of order 2, with one step size, for fixed delays no shorter than the step."""

    def __init__(self, problem, step):
        self.problem, self.step = problem, step

    def slope(self, past, time, state):
        field, count = self.problem.field, self.problem.clocks[0]["pieces"]
        filled = type(past)(past.times[: count + 1], past.rates[:count], past.pieces[:count])
        sources, lags = field.fixed.sources, field.fixed.lags
        inputs = states_at(filled, time - lags)[np.arange(lags.size), sources]
        inputs[: field.size] = state
        return field.function.values(np.array([time]), inputs[:, None])[: field.size, 0]

    def advance(self, past, end, most_steps, most_work):
        clock, state, peaks = self.problem.clocks[0], self.problem.state, self.problem.peaks
        while clock["time"] < end:
            time, k = clock["time"], clock["pieces"]
            if k == past.rates.size or clock["steps"] >= most_steps:
                return Status.PAUSED
            h = min(self.step, end - time)
            first = h * self.slope(past, time, state)
            second = h * self.slope(past, time + h, state + first)
            self.finite = np.isfinite(second)
            if not self.finite.all():
                return Status.STUCK
            past.pieces[k] = 0
            past.pieces[k, :, :3] = np.column_stack([state, first, (second - first) / 2])
            past.rates[k] = 1 / h
            past.times[k + 1] = clock["time"] = time + h
            state += (first + second) / 2
            np.maximum(peaks, np.abs(state), out=peaks)
            clock["pieces"] += 1
            clock["steps"] += 1
        return Status.ARRIVED

    def failure(self):
        return Failure(int(np.argmin(self.finite)), finite=False)


def integrator(rhs, stepper=Dop853, **options):
    """x' = rhs, from the history 1."""
    field, state = field_of(dc.compile(dc.Model({x: rhs}, {}))), np.ones(1)
    past = constant_past(state, 1.0)
    return Integrator(field, ["x"], past, state, rtol=1e-10, stepper=stepper, **options)


def exact(times):
    """The solution of x' = −x(t − 1) from the history 1, by the method of steps."""
    return np.array(
        [
            float(sum((k - 1 - s) ** k / math.factorial(k) for k in range(int(s) + 2)))
            for s in map(Fraction, times)
        ]
    )


def test_a_second_stepper_shows_its_order_between_its_steps_too():
    times, errors = np.linspace(0, 5, 38), []
    for step in (1 / 16, 1 / 32):
        values, _ = run(integrator(-x(t - 1), partial(Heun, step=step)), times, {}, True)
        errors.append(np.abs(values[:, 0] - exact(times)).max())
    assert errors[0] < 1e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("dense", [True, False])
def test_the_integrator_grows_and_drops_the_past_for_it(dense):
    solver = integrator(-x(t - 1), partial(Heun, step=1 / 256))
    times = np.linspace(0, 10, 21)
    values, stored = run(solver, times, {}, dense)
    assert values[:, 0] == pytest.approx(exact(times), abs=3e-6)
    assert solver.count("steps") == 2560
    assert stored.past.rates.size == 2561 if dense else stored.past.rates.size < 1000


def test_it_sees_a_jump_of_the_state():
    solver = integrator(-x(t - 1), partial(Heun, step=1 / 8))
    values, _ = run(solver, np.array([0.25, 1.0]), {0.5: lambda state: state + 2}, True)
    assert values[:, 0] == pytest.approx([0.75, 2.0], abs=1e-14)


def test_the_integrator_explains_its_failure():
    solver = integrator(-1 - sp.sqrt(x(t)), partial(Heun, step=1 / 64))
    with pytest.raises(Breakdown, match=r"for x is NaN or infinite at t = 0\.6"):
        solver.advance(2.0)


@pytest.mark.parametrize("stepper", [Dop853, partial(Heun, step=1 / 8)])
def test_steps_per_call(stepper):
    solver = integrator(-x(t - 1), stepper, steps_per_call=3)
    for steps in (3, 6):
        assert not solver.advance(50.0)
        assert solver.count("steps") == steps


@pytest.mark.parametrize(("most_tracked", "tracked"), [(2, True), (1, False)])
def test_discontinuities_are_not_passed_on_through_too_many_lags(most_tracked, tracked):
    solver = integrator(-x(t - 1) - x(t - 0.7), most_tracked=most_tracked)
    assert solver.advance(2.0)
    assert (np.abs(solver.past.times - 1.7).min() < 1e-14) == tracked
