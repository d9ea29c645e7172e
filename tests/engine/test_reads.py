"""Every kind of read on a grid, against closed forms and finite differences."""

import numpy as np
import pytest
import sympy as sp
from read_kinds import KINDS, PERIOD, c, change, grid_of, past, periodic, s, system_of, t, x, y
from scipy.integrate import quad

import delaycc as dc
from delaycc.codegen import jit
from delaycc.codegen.program import Code, Program
from delaycc.engine.arrays import sum_into
from delaycc.engine.grid import GridField, read_each
from delaycc.engine.series.monomials import monomials
from delaycc.stages.system import field_of

TIMES = np.linspace(0.1, 2.9, 5)


def x_at(time):
    return past(time)[..., 0]


def y_at(time):
    return past(time)[..., 1]


def slope(function, time):
    return function(time + 1e-30j).imag * 1e30


def lagged(time):
    return time - 1 - 0.3 * x_at(time)


def integral(body, low, high):
    return quad(body, low, high, epsabs=1e-13, epsrel=1e-13, limit=200)[0]


def moving(u):
    ends = (u - lagged(u)) / 2, 2 + 0.3 * y_at(lagged(u))
    return integral(lambda s: np.exp(-s) * x_at(u - s) * y_at(u - s) * y_at(u), *ends) ** 2


VALUES = {
    "state": lambda u: x_at(lagged(u)) * y_at(u),
    "time": lambda u: np.sin(y_at(u - 1 - 0.3 * np.cos(2 * np.pi * u / 3))) * x_at(u),
    "nested": lambda u: x_at(u - 1 - 0.3 * y_at(lagged(u))) ** 2 + y_at(lagged(u)),
    "neutral": lambda u: x_at(u) * slope(y_at, u - 1) ** 2 + 0.3 * slope(x_at, u - 2) + x_at(u - 2),
    "neutral state": lambda u: slope(y_at, lagged(u)) * y_at(u),
    "lag from a slope": lambda u: y_at(u - 1 - 0.075 * slope(x_at, u - 1)),
    "lag from a window": lambda u: y_at(u - 1 - 0.3 * integral(lambda s: x_at(u - s) ** 2, 0, 1)),
    "window of a computed": lambda u: integral(
        lambda s: np.sin(x_at(u - s) * y_at(lagged(u))), 0, 1
    ),
    "moving": moving,
    "endless": lambda u: integral(lambda s: np.exp(-4 * s) * x_at(u - s) ** 2, u - lagged(u), 12),
}


@pytest.mark.parametrize("kind", KINDS)
def test_values_are_those_of_the_formula(kind):
    grid = grid_of(kind)
    values = grid.values(TIMES, grid.taps(periodic(past), TIMES))
    assert values[0] == pytest.approx(np.vectorize(VALUES[kind])(TIMES), abs=1e-10)


@pytest.mark.parametrize("winding", [None, np.array([0.0, 0.7])])
@pytest.mark.parametrize("kind", KINDS)
def test_the_linearization_matches_finite_differences(kind, winding):
    grid = grid_of(kind, winding)
    taps = grid.taps(periodic(past), TIMES, winding)
    rows, read = grid.pattern
    deviation = periodic(change)
    earlier = TIMES - grid.lags(TIMES, taps)[read]
    moved = read_each(
        [deviation, deviation.derivative()], grid.states[read], grid.orders[read], earlier
    )
    linear = sum_into(rows, grid.derivatives(TIMES, taps)[1] * moved, 2)

    def values(step):
        function = periodic(lambda times: past(times) + step * change(times))
        return grid.values(TIMES, grid.taps(function, TIMES, winding))

    step = 1e-4
    near, far = (values(k * step) - values(-k * step) for k in (1, 2))
    assert linear == pytest.approx((8 * near - far) / (12 * step), abs=2e-8)


def test_winding_adds_to_values_and_to_slopes():
    grid = grid_of("neutral state")
    values = grid.values(TIMES, grid.taps(periodic(past), TIMES, np.array([0.0, 0.6])))
    rate = 0.6 / PERIOD
    expected = (slope(y_at, lagged(TIMES)) + rate) * (y_at(TIMES) + rate * TIMES)
    assert values[0] == pytest.approx(expected, abs=1e-10)


def test_a_negative_lag_shows_in_the_bounds():
    grid = GridField(field_of(dc.System(dc.Model({x: y(t - x(t)), y: -x(t)}))))
    least, greatest = grid.lag_bounds(TIMES, grid.taps(periodic(past), TIMES))
    assert least[0] == pytest.approx(x_at(TIMES))
    assert (least == greatest).all()


def test_a_state_at_rest_has_no_slope():
    grid = grid_of("neutral")
    assert grid.values(np.zeros(1), grid.at_rest(np.array([2.0, 5.0])))[:, 0].tolist() == [2, -2]


def test_a_field_learns_its_reach_from_a_function():
    longest = 1 + 0.3 * x_at(np.linspace(0, PERIOD, 999)).max()
    assert longest < grid_of("state").field.reach() < 1.05 * longest


def test_a_moving_window_of_unknown_reach_is_accurate_or_refused():
    field = field_of(system_of("moving"))
    grid = GridField(field, 0.3)
    values = grid.values(TIMES, grid.taps(periodic(past), TIMES))
    assert values[0] == pytest.approx(np.vectorize(moving)(TIMES), abs=1e-10)
    grid = GridField(field, 0.01)
    with pytest.raises(dc.ConvergenceError, match="too long for the quadrature"):
        grid.values(TIMES, grid.taps(periodic(past), TIMES))


u, v = sp.symbols("u v")
POINTS = np.array([[-0.2, 0.3], [-1.0, -2.0]])


@pytest.mark.parametrize(
    ("expression", "above", "below", "jumps"),
    [
        (abs(u) * v, u * v, -u * v, False),
        (sp.sign(u) * v**2, v**2, -(v**2), True),
        (sp.Heaviside(u) * sp.exp(u), sp.exp(u), 0 * u, True),
        (sp.Max(u, 0) ** 2, u**2, 0 * u, False),
        (sp.Piecewise((u * v, u > 0), (u**3, True)), u * v, u**3, True),
        ((sp.floor(u) + 3) * v, 3 * v, 2 * v, True),
        (sp.atan2(u, v), sp.atan(u / v) + sp.pi, sp.atan(u / v) - sp.pi, True),
    ],
)
def test_a_function_held_on_a_side_is_that_branch_continued(expression, above, below, jumps):
    function = Program(Code([expression], {u: 0, v: 1}.get), {})
    assert function.jumps().tolist() == [jumps]
    times = np.zeros(2)
    series = np.stack([POINTS, np.ones((2, 2)), np.zeros((2, 2))], axis=1)
    for side, branch in ((1, above), (-1, below), (0, expression)):
        held = function.on_sides(np.array([side]))
        expected = Program(Code([branch], {u: 0, v: 1}.get), {})
        terms = expected.series(monomials(1, 2), times, series, False)
        assert held.series(monomials(1, 2), times, series, False) == pytest.approx(terms)
        rows = held.derivatives(times, POINTS)
        assert rows[0] == pytest.approx(terms[0, 0])
        assert rows[1:].sum(axis=0) == pytest.approx(terms[0, 1])


def test_new_sides_compile_nothing_and_switches_have_a_jacobian():
    function = Program(Code([sp.sign(abs(u) - c * v)], {u: 0, v: 1}.get), {c: 0.5})
    switches = function.switch_function()
    times = np.zeros(2)
    assert switches.values(times, POINTS)[:2] == pytest.approx(function.values(times, POINTS)[1:])
    assert function.jumps().tolist() == [False, True]
    switches.on_sides(np.array([1, 1])).derivatives(times, POINTS)
    compiled = jit.load.cache_info().misses
    rows = switches.on_sides(np.array([-1, 0])).derivatives(times, POINTS)
    assert jit.load.cache_info().misses == compiled
    slopes = dict(zip(zip(*switches.pattern(), strict=True), rows[2:, 0], strict=True))
    assert slopes == {(0, 0): 1, (1, 0): -1, (1, 1): -0.5}


def test_the_switches_of_a_lag_are_the_fields_and_are_held_with_them():
    model = dc.Model({x: y(t - 1 - c * abs(x(t))), y: -sp.sign(y(t) - c)}, {c: 0.3})
    field = field_of(dc.System(model))
    assert field.function.jumps().tolist() == [True, False]
    grid = GridField(field.on_sides(np.array([0, -1])))
    taps = grid.taps(periodic(past), TIMES)
    assert grid.switches(TIMES, taps)[1] == pytest.approx(x_at(TIMES))
    assert grid.values(TIMES, taps)[0] == pytest.approx(y_at(TIMES - 1 + 0.3 * x_at(TIMES)))


def test_events_share_the_inputs_and_the_switches_of_their_field():
    events = [
        dc.Event(x(t) > 1, {x: c * y(t - 2), y: 0}),
        dc.Event(sp.Integral(y(t - s), (s, 0, 1)) < c, {y: 7}, delay=c, priority=x(t)),
    ]
    field = field_of(dc.System(dc.Model({x: 1, y: -y(t)}, {c: 0.25}, events=events)))
    assert field.reach() == 2
    inputs = np.select([field.fixed.lags == 2, field.fixed.sources < 0], [8.0, 0.5], 1.5)[:, None]
    outputs = field.events.function.values(np.zeros(1), inputs)[:, 0]
    assert outputs.tolist() == [1, 0, 0, 0.25, 0, 1.5, 2, 0, 7, 0.5, 0.25]
    assert field.function.values(np.zeros(1), inputs)[2:, 0].tolist() == [0.5, 0.25]
    assert (field.events.owners.tolist(), field.events.targets.tolist()) == ([0, 0, 1], [0, 1, 1])


def test_a_constant_may_be_nan_or_infinite():
    values = Program(Code([sp.nan, sp.oo, -sp.oo], {}.get), {}).values(
        np.zeros(1), np.zeros((0, 1))
    )
    np.testing.assert_array_equal(values[:, 0], [np.nan, np.inf, -np.inf])
