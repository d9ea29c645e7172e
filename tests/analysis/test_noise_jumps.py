"""Noisy paths of cycles with jumps, whose steps must be short or else be refused."""

import numpy as np
import pytest

import delaycc as dc


def test_paths_of_a_relay_have_its_phase_diffusion():
    noise = dc.noise(dc.reduce("relay", 0), {"x": 0.005})
    period = noise.reduction.period
    run = noise.simulate([0, period, 4 * period], paths=256, seed=1, level="dde")
    growth = np.var(run.phase[2] - run.phase[1]) / (3 * period)
    assert growth == pytest.approx(2 * noise.diffusion, rel=0.25)
    with pytest.warns(dc.DelayccWarning, match="do not locate the cycle's jumps"):
        noise.simulate([1], level="dde", step=period / 500)


def test_paths_with_events_are_refused_with_the_reason():
    noise = dc.noise(dc.reduce("integrate_and_fire", 0), {"v": 0.01})
    with pytest.raises(dc.ModelError, match="do not locate an event"):
        noise.simulate([1], level="dde")
