"""Time that has no effect, and time that is periodic."""

import math

import pytest
import sympy as sp

import delaycc as dc
from delaycc import t
from delaycc.model.clocks import forcing_period, free_running

x = dc.states("x")
a, b, gap = sp.symbols("a b gap")


def forced(force):
    return dc.Model({x: 1.8 * x(t) * (1 - x(t - 1)) + force}, {a: 2, b: 2, gap: a - b}, 0.5)


@pytest.mark.parametrize(
    "force", [(a - b) * t, gap * sp.sin(t), sp.Piecewise((t, a > 3), (0, True))], ids=str
)
def test_a_force_that_is_off_takes_its_switch_with_it(force):
    cycle = dc.limit_cycle(forced(force))
    assert cycle.period == pytest.approx(dc.limit_cycle("hutchinson").period, rel=1e-9)
    assert a not in cycle.system.model.parameters
    with pytest.raises(dc.ModelError, match="depends on t explicitly"):
        free_running(forced(force).with_parameters(a=4))


@pytest.mark.parametrize(
    ("force", "period"),
    [
        (sp.ceiling(sp.sin(sp.pi * t / 12 + 0.001) / 2), 24),
        (sp.sin(a * t) + sp.cos(3 * t), math.tau),
        (sp.Piecewise((1, t - 6.2 * sp.floor(t / 6.2) < 3), (0, True)), 6.2),
        (sp.Mod(t, 5) * x(t), 5),
        (x(t - 2 - sp.sin(t)), math.tau),
        (sp.sin(t) + sp.sin(sp.sqrt(2) * t), None),
        (sp.sin(t) * sp.Heaviside(t - 500), None),
        (sp.floor(t), None),
        (sp.sin(t**2), None),
    ],
    ids=str,
)
def test_the_period_of_a_force(force, period):
    assert forcing_period(forced(force)) == pytest.approx(period)
