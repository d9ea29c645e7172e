"""Branches and forced orbits get their conserved quantities from the border of `solve_orbit`."""

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t
from delaycc.engine.branches.orbits import Orbits
from delaycc.engine.periodic.newton import solve_orbit
from delaycc.engine.periodic.orbits import Family
from delaycc.stages.cycle import solved_cycle
from delaycc.stages.system import field_of

EPIDEMIC = dc.compile("epidemic")


@pytest.mark.slow
def test_a_branch_keeps_the_value_that_the_history_has_at_each_parameter():
    orbit = solved_cycle(dc.limit_cycle(EPIDEMIC)).orbit

    def problem(numbers):
        return field_of(EPIDEMIC.with_parameters(Tr=numbers[1])), float(numbers[0])

    numbers = np.array([orbit.profile.period, 10.0])
    family = Family(problem, numbers, free=True, conserved=orbit.conserved.on)
    branch = Orbits(family, orbit.scale, 1e-10)
    start = branch.start(orbit.profile, numbers)
    point = branch.advance(start, 0.05)
    cold = dc.limit_cycle(EPIDEMIC.with_parameters(Tr=point.parameter))
    assert point.solution.orbit.profile.period == pytest.approx(cold.period, rel=1e-9)
    below, above = (dc.limit_cycle(EPIDEMIC.with_parameters(Tr=tr)).period for tr in (9.99, 10.01))
    tangent = start.solution.numbers
    assert tangent[0] / tangent[1] == pytest.approx((above - below) / 0.02, rel=1e-5)


def test_a_forced_orbit_keeps_a_quantity_that_the_force_keeps():
    cycle = dc.limit_cycle(EPIDEMIC)
    orbit = solved_cycle(cycle).orbit
    s, i = EPIDEMIC.states
    force = sp.sin(2 * sp.pi * t / cycle.period) * i(t) / 5
    model = EPIDEMIC.model
    equations = {s: model.rhs[0] - force, i: model.rhs[1] + force}
    forced = dc.compile(dc.Model(equations, model.parameters, [5, 0.1]))
    start = 60 * cycle.period
    run = dc.simulate(forced, [start + cycle.period], rtol=1e-12)
    mesh = orbit.profile.retimed(0.0, cycle.period).mesh.split(2)
    guess = type(orbit.profile).from_points(mesh, run(start + 0.999 * mesh.points.ravel()))
    family = Family(
        lambda _: (field_of(forced), cycle.period),
        np.empty(0),
        free=False,
        conserved=lambda _: orbit.conserved,
    )
    solved = solve_orbit(family, guess, np.empty(0), 1e-10)
    times = np.linspace(0, 15, 7)
    np.testing.assert_allclose(solved.profile(times), run(start + times), atol=1e-7)
