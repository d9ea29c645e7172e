"""Pairs with jumps, events or a symmetry at level="dde", against direct simulation."""

import numpy as np
import pytest

import delaycc as dc
from delaycc import other, t

x, v, n, Ex, Ey = dc.states("x v n Ex Ey")
pytestmark = pytest.mark.filterwarnings(
    "ignore:The (cycle has|interaction function has|first mode left out)"
)


def simulated_rate(coupling, strength, lead, period, periods=5):
    """The growth rate of a small change in the lead. Differences drop its lasting shift in time."""
    cycle, model = coupling.cycle, coupling.pair(strength).model
    times = np.array([1, 2, 3]) * periods * period

    def first_state(extra):
        def history(s):
            return np.concatenate([cycle(s + 0.3), cycle(s + 0.3 + lead + extra)])

        return dc.simulate(model, times, history=history, rtol=1e-12).x[:, 0]

    before, after = np.diff(first_state(2e-5) - first_state(1e-5))
    return np.log(abs(after / before)) / (periods * period)


def test_relays_lock_as_they_do_in_a_simulation():
    coupling = dc.couple("relay", {x: other(x)(t) - x(t)})
    together, apart = coupling.locked_states(0.05)
    assert together.period == pytest.approx(2 * np.log(2 * np.e - 1), rel=1e-9)
    assert together.stable and together.confirmed and not apart.stable
    # In antiphase each unit is a relay with the leak 1 + 2K.
    assert apart.period == pytest.approx(2 * np.log(2 * np.exp(1.1) - 1) / 1.1, rel=1e-9)
    rate = simulated_rate(coupling, 0.05, 0.0, together.period)
    assert together.exponents[0].real == pytest.approx(rate, rel=2e-3)
    assert coupling.pair(0.05).synchrony().exponents[0].real == pytest.approx(rate, rel=2e-3)


def test_branches_of_relays_have_their_exact_periods():
    coupling = dc.couple("relay", {x: other(x)(t) - x(t)})
    together, apart = coupling.branches("strength", (0.03, 0.05), check=False).branches
    assert together.stable.all() and not apart.stable.any()
    assert apart.ends == ("low", "high")
    leak = 1 + 2 * apart.values
    periods = 2 * np.log(2 * np.exp(leak) - 1) / leak
    assert coupling.period / apart.frequency == pytest.approx(periods, rel=1e-7)
    with pytest.raises(dc.ModelError, match="averaged"):
        coupling.locking_range(0.05)


def test_cells_that_reset_together_keep_the_exponent_of_their_lead():
    coupling = dc.couple("integrate_and_fire", {v: -other("s")(t - 0.2)})
    synchrony = coupling.pair(0.05).synchrony()
    rate = simulated_rate(coupling, 0.05, 0.0, synchrony.period)
    assert synchrony.exponents[0].real == pytest.approx(rate, rel=2e-3)


def test_resets_whose_order_matters_have_one_sided_exponents():
    cell = dc.Model({v: 1.5 - v(t)}, history=0, events=[dc.Event(v(t) > 1, {v: 0})])
    coupling = dc.couple(cell, {v: other(v)(t) - v(t)})
    with pytest.warns(UserWarning, match="which is first"):
        leading = coupling.synchrony_exponents(0.05)[0]
    rate = simulated_rate(coupling, 0.05, 0.0, coupling.period)
    assert leading.real == pytest.approx(rate, rel=5e-3)
    with pytest.raises(dc.NoCycleError, match="their order"):
        coupling.network(np.ones((3, 3)), 0.05).synchrony()


@pytest.mark.slow
def test_modulated_waves_in_phase_are_one_laser_that_listens_to_itself():
    laser = dc.load_model("lang_kobayashi").with_parameters(C=-0.5)
    coupling = dc.couple(laser, {n: -(other(Ex)(t - 20) ** 2 + other(Ey)(t - 20) ** 2)})
    together, apart = coupling.locked_states(2e-4, check=False)
    assert together.stable and not apart.stable
    sides = dict(zip(laser.states, laser.rhs, strict=True))
    sides[laser.states[2]] -= 2e-4 * (Ex(t - 20) ** 2 + Ey(t - 20) ** 2)
    alone = dc.limit_cycle(dc.Model(sides, laser.parameters, history=[0.3, 0, 0]))
    assert together.period == pytest.approx(alone.period, rel=1e-8)
    # A simulation of the pair closes its lead at this rate.
    assert coupling.synchrony_exponents(2e-4)[0] == pytest.approx(-0.001262, rel=5e-3)
