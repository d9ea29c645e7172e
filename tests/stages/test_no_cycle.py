"""Where there is no cycle, the error says why."""

import numpy as np
import pytest
import sympy as sp
from oscillators import gene_ring, mackey_glass, x, y

import delaycc as dc
from delaycc import Model, limits, t

HUTCHINSON = dc.load_model("hutchinson")


def logistic(state, delay=1):
    return 1.8 / delay * state(t) * (1 - state(t - delay))


CASES = {
    "decay": (HUTCHINSON.with_parameters(r=1), r"equilibrium x = 1,.*-0\.3181 ± 1\.337i"),
    "slow decay": (HUTCHINSON.with_parameters(r=np.pi / 2 - 1e-7), r"x = 1,.*-4\.53e-08 ± 1\.571i"),
    "monotone decay": (Model({x: -1e-7 * x(t - 1)}, history=1), r"x = 0,.*root is -1e-07"),
    "algebraic decay": (
        Model({x: -(x(t - 1) ** 3)}, history=0.5),
        "decays to the equilibrium x = 0",
    ),
    "no history": (Model({x: -x(t - 1)}), "no history.*decays"),
    "blow-up": (Model({x: x(t) ** 2 + x(t - 1)}, history=1), r"blows up at t = 0\.785398, where x"),
    "growth": (Model({x: -2 * x(t - 1)}, history=1), "blows up"),
    "nan": (Model({x: sp.sqrt(x(t - 1)) / 10 - 1}, history=1), r"NaN.* at t = 2\.11.*x = -0\.93"),
    "chaos": (mackey_glass(17), "is chaotic"),
    "torus": (
        Model({x: logistic(x) + y(t) / 1000, y: logistic(y, 1.37) + x(t) / 1000}, history=0.5),
        "torus",
    ),
    "symmetry": (Model({x: logistic(x), y: logistic(y)}, history=[0.5, 0.7]), "second multiplier"),
    "centre": (Model({x: x(t) * (1 - y(t)), y: y(t) * (x(t) - 1)}, history=[2, 1]), "second multi"),
    "drift": (Model({x: logistic(x), y: x(t)}, history=0.5), "y drifts"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_cause_is_named(name):
    model, message = CASES[name]
    with pytest.raises(dc.NoCycleError, match=message):
        dc.reduce(model)


def test_a_guess_that_collapses_is_not_reported_as_a_cycle():
    with pytest.raises(dc.NoCycleError, match="equilibrium x = 1"):
        dc.limit_cycle(HUTCHINSON.with_parameters(r=1.5), guess=dc.limit_cycle(HUTCHINSON))


def test_an_unstable_symmetric_cycle_is_left_with_a_warning():
    with pytest.warns(dc.DelayccWarning, match=r"unstable cycle of period 2\.45895"):
        cycle = dc.limit_cycle(gene_ring(2, -0.02))
    assert cycle.stable
    assert np.ptp(cycle(0.0)) > 0.1


def test_explicit_time_points_to_forcing():
    with pytest.raises(dc.ModelError, match="forcing"):
        dc.reduce(Model({x: -x(t - 1) + sp.sin(t)}, history=1))


@pytest.mark.parametrize(
    "call",
    [
        lambda: dc.reduce("gene", order=limits.ORDER + 1),
        lambda: dc.reduce("gene", modes=10, frame="isostable", order=10),
        lambda: dc.floquet("gene", 10**9),
        lambda: dc.simulate("cubic", [1e12], dense=False),
    ],
)
def test_work_past_a_limit_is_refused(call):
    with pytest.raises(dc.LimitError, match="limit"):
        call()
