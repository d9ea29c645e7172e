"""Which forces keep a conserved quantity."""

import pytest
import sympy as sp

import delaycc as dc
from delaycc import t
from delaycc.stages.conserving import require_conserving


def test_a_sum_is_kept_only_by_a_transfer():
    cycle = dc.limit_cycle("epidemic")
    state = cycle.system.model.states[0]
    late = sp.Piecewise((1, (t > 500) & (t < 500.001)), (0, True))
    for term in sp.sin(t) * state(t - 1), late, sp.DiracDelta(t - 3), sp.Symbol("strength"):
        require_conserving(cycle, [term, -term])
        for unbalanced in [term, 0], [term, -0.999 * term], [term, -term * sp.cos(t)]:
            with pytest.raises(dc.ModelError, match="changes a conserved quantity"):
                require_conserving(cycle, unbalanced)


def test_a_radius_is_kept_only_by_a_turn():
    c, s = dc.states("c s")
    speed = 1 - 0.3 * s(t - 1)
    cycle = dc.limit_cycle(dc.Model({c: -speed * s(t), s: speed * c(t)}, history=[1, 0]))
    require_conserving(cycle, [-sp.sin(t) * s(t), sp.sin(t) * c(t)])
    with pytest.raises(dc.ModelError, match="The noise on c, s changes"):
        require_conserving(cycle, [s(t), c(t)], "noise")
